"""Array operations that several steps share. They take much of the time of processing a frame."""

import numpy as np


def box_sums(values: np.ndarray, rows: int, columns: int, mirrored: bool = False) -> np.ndarray:
    """Sum over a box of odd size around each element of the last two axes, padding with zeros or a mirror.

    This is `scipy.ndimage.uniform_filter` times the area, but several times quicker, and exact for integers.
    """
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
    """Sum `terms` elements that lie `stride` apart. Recursive doubling takes O(log terms) passes."""
    if terms == 1:
        return flat
    half = _running_sums(flat, terms // 2, stride)
    sums = half[: -stride * (terms // 2)] + half[stride * (terms // 2) :]
    if terms % 2:
        sums = sums[:-stride]
        sums += flat[stride * (terms - 1) :]
    return sums


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    """Return the binary dilation of the mask by `margin` pixels."""
    return box_sums(mask, 2 * margin + 1, 2 * margin + 1).copy()


def run_starts(ordered: np.ndarray) -> np.ndarray:
    """Return the index at which each run of equal values begins."""
    starts = np.ones(ordered.size, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return np.flatnonzero(starts)


def concatenated(arrays: list[np.ndarray | None]) -> np.ndarray | None:
    """Join arrays of one shape along their first axis, with zeros for each None. All None gives None."""
    example = next((array for array in arrays if array is not None), None)
    if example is None:
        return None
    return np.concatenate([np.zeros_like(example) if array is None else array for array in arrays])
