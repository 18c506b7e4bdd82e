"""Small operations on images that every frame needs.

SciPy and NumPy have them all, but take several times as long, and `scipy.ndimage` is slow to import.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np


def box_sums(values: np.ndarray, rows: int, columns: int, mirrored: bool = False) -> np.ndarray:
    """Sums over boxes of odd size about each place on the last two axes. Outside lie zeros, or a mirror."""
    *others, height, width = values.shape
    if mirrored:
        pads = [(0, 0)] * len(others) + [(rows // 2,) * 2, (columns // 2,) * 2]
        padded = np.ascontiguousarray(np.pad(values, pads, "symmetric"))
    else:
        padded = np.zeros((*others, height + rows - 1, width + columns - 1), values.dtype)
        padded[..., rows // 2 : rows // 2 + height, columns // 2 : columns // 2 + width] = values
    # In the flat array every shift is contiguous. What wraps round falls in the padding, which is cut off.
    sums = _running_sums(_running_sums(padded.ravel(), rows, padded.shape[-1]), columns, 1)
    padded.ravel()[: sums.size] = sums
    return padded[..., :height, :width]


def _running_sums(flat: np.ndarray, terms: int, stride: int) -> np.ndarray:
    """By doubling, so that the time grows with the logarithm of `terms`."""
    if terms == 1:
        return flat
    half = _running_sums(flat, terms // 2, stride)
    sums = half[: -stride * (terms // 2)] + half[stride * (terms // 2) :]
    if terms % 2:
        sums = sums[:-stride]
        sums += flat[stride * (terms - 1) :]
    return sums


def row_counts(mask: np.ndarray) -> np.ndarray:
    """How many are true in each row."""
    return mask.view(np.uint8).sum(axis=1, dtype=np.min_scalar_type(mask.shape[1])).astype(np.int64)


def true_places(mask: np.ndarray) -> np.ndarray:
    """`np.flatnonzero`, which is slow on a sparse mask: so the empty bytes of its bits are dropped first."""
    packed = np.packbits(mask)
    occupied = (packed != 0).nonzero()[0]
    bits = np.unpackbits(packed.take(occupied)).view(bool).nonzero()[0]
    # Each byte's bits move on by the empty bytes before it.
    bits += (8 * (occupied - np.arange(occupied.size))).take(bits >> 3)
    return bits


def run_starts(ordered: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins."""
    starts = np.empty(ordered.size, bool)
    starts[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return true_places(starts)


def quantiles(values: np.ndarray, shares: Sequence[float]) -> Any:
    """`np.quantile` along the last axis, for finite values."""
    ordered, last = np.sort(values).T, values.shape[-1] - 1
    places = [(int(share * last), share * last % 1) for share in shares]
    return [
        ordered[at] * np.float64(1 - rest) + ordered[min(at + 1, last)] * np.float64(rest)
        for at, rest in places
    ]


def median(values: np.ndarray) -> float:
    ordered, size = np.sort(values, axis=None), values.size
    return (ordered.item((size - 1) // 2) + ordered.item(size // 2)) / 2 if size else np.nan


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    """With a margin of so many pixels about every true one."""
    return box_sums(mask, 2 * margin + 1, 2 * margin + 1).copy()


def patch_numbers(mask: np.ndarray) -> np.ndarray:
    """For each true pixel in turn, the number of its patch, from 0. Pixels join along rows and columns."""
    width = mask.shape[1] + 1
    padded = np.pad(mask, ((0, 0), (0, 1))).ravel()
    starts, stops = np.flatnonzero(np.diff(padded, prepend=False)).reshape(-1, 2).T
    # Each run along a row touches the runs from `first` up to `end` in the next row.
    first, end = stops.searchsorted(starts + width, "right"), starts.searchsorted(stops + width)
    upper = np.repeat(np.arange(starts.size), end - first)
    lower = np.arange(upper.size) + np.repeat(end - np.cumsum(end - first), end - first)
    roots = np.arange(starts.size)
    while np.any(roots[upper] != roots[lower]):
        ends = np.sort([roots[upper], roots[lower]], axis=0)
        np.minimum.at(roots, ends[1], ends[0])
        while np.any(roots != roots[roots]):
            roots = roots[roots]
    numbers = np.cumsum(roots == np.arange(starts.size)) - 1
    return numbers[roots].repeat(stops - starts)
