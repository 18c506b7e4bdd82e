"""Pixel counts in bins aligned with the converter's codes, with all that a likelihood must know of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np

from jaxcic.diagnostics import Diagnostic, Finding, findings_in, messages
from jaxcic.errors import InputError
from jaxcic.histogram.levels import Levels

# The bias offsets, in bins, at which `Counts.offset_weights` is tabulated, and the weights for no offset.
OFFSET_NODES = np.linspace(-0.5, 0.5, 17)
NO_OFFSET = (OFFSET_NODES == 0).astype(float)
_Kind = TypeVar("_Kind", bound="Counts")


class Limit(NamedTuple):
    """The outermost code. Pixels beyond it are dropped (cut), only counted (censored) or absent (open)."""

    code: int
    kind: Literal["open", "cut", "censored"] = "open"


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts of pixel values, with one row for each group of pixels.

    A group is a frame. In a scene, whose light is uneven or varies, it is the pixels of one brightness level.

    Attributes:
        counts: Shape (groups, bins).
        first: Centre of the first bin, DN.
        underflow: Shape (groups,). Pixels known only to lie below the first bin, as when clipped at zero.
        overflow: Shape (groups,). Pixels known only to lie above the last bin, as when saturated.
        step: Bin width, DN.
        e_per_dn: Conversion factor, or None where it is unknown.
        cut_below: Pixels below the first bin were dropped, so a model must be renormalised.
        cut_above: The same, above the last bin.
        offset_weights: Shape (groups, 17), rows summing to 1, or None. Bias patterns are taken out in whole
            bins; this is the distribution over `OFFSET_NODES` of the part that stays in the pixels.
        noise_scale: The σ of the histogram's Gaussian noise, divided by the camera's read noise. It differs
            from 1 because the bias offsets that were subtracted are estimates, with noise of their own.
        deferred: The share of each pixel's signal that the read-out gives to later pixels.
        signal_variance: Variance of the expected signal within a frame, DN². Uneven light makes it positive.
        diagnostics: What was found in the frames. An error means that no gain from them can be trusted.
        camera: Header values by name (`gain`, `e_per_dn`, `exposure`, `amplifier`, `temperature`), each as
            {"value", "source"}.
        files: The files that were read.
        options: The options that they were read with, as JSON values.
        group_variance: Variance of the mean signal between frames, DN². Varying light makes it positive.
        levels: For a scene, what was measured of each row's light, and which rows share a bias; else None.
        edges: Shape (bins + 1,). The true positions of the bins' edges, in bin widths from the first bin's
            nominal lower edge. None if the bins are equally wide.
        code_scatter: The relative rms of the random errors in the bins' widths. It widens a fit's errors.
        code_parameters: The degrees of freedom that a χ² test loses if `edges` were fitted to the counts.
        crosstalk: The same share as `deferred`, where it is negative, as when the amplifier overshoots.
        crosstalk_error: The error of `passed_on`, even where that is 0. It adds to the gain's error.
        e_per_dn_error: The error of `e_per_dn`.
        response_removed: The part of `passed_on` that was taken out of the frames before they were counted.
        detector: What was measured of the camera, as the JSON values that a calibration saves.
        frames_read: The number of frames counted, which may be a sample. It is 0 for a ready-made histogram.
        gain_in_time: Shape (periods, 4): first frame, last frame, gain relative to the mean, and its error.
    """

    counts: np.ndarray
    first: float
    underflow: np.ndarray
    overflow: np.ndarray
    step: float = 1.0
    e_per_dn: float | None = None
    cut_below: bool = False
    cut_above: bool = False
    offset_weights: np.ndarray | None = None
    noise_scale: float = 1.0
    deferred: float = 0.0
    signal_variance: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()
    camera: dict[str, dict[str, Any]] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    group_variance: float = 0.0
    levels: Levels | None = None
    edges: np.ndarray | None = None
    code_scatter: float = 0.0
    code_parameters: float = 0.0
    crosstalk: float = 0.0
    crosstalk_error: float = 0.0
    e_per_dn_error: float = 0.0
    response_removed: float = 0.0
    detector: dict[str, Any] = field(default_factory=dict)
    frames_read: int = 0
    gain_in_time: np.ndarray | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The defects that were found."""
        return findings_in(self.diagnostics)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know before trusting a fit."""
        return messages(self.diagnostics, "warning")

    @property
    def faults(self) -> tuple[str, ...]:
        """Why no gain from these counts can be trusted."""
        return messages(self.diagnostics, "error")

    @property
    def passed_on(self) -> float:
        """The share of a pixel's signal that is read with a neighbour, for whatever reason."""
        return self.deferred + self.crosstalk

    @property
    def response_left(self) -> float:
        """The part of `passed_on` that is still in the counts, and which the likelihood allows for."""
        return self.passed_on - self.response_removed

    @property
    def values(self) -> np.ndarray:
        """Bin centres, DN."""
        return self.first + self.step * np.arange(self.counts.shape[1])

    @property
    def group_pixels(self) -> np.ndarray:
        """Pixels in each group, censored ones included."""
        return self.counts.sum(axis=1, dtype=np.int64) + self.underflow + self.overflow

    @property
    def pixels(self) -> int:
        return int(self.group_pixels.sum())

    def between(self, start: int, stop: int) -> Self:
        """Return the bins from `start` up to `stop`. An end that moves loses its underflow or overflow."""
        (low, high), (start, stop, _) = limits_of(self), slice(start, stop).indices(self.counts.shape[1])
        low = Limit(start, "cut") if start > 0 else low
        return rebinned(self, low, Limit(stop - 1, "cut") if stop <= high.code else high)

    def select(self, groups: int | slice | Sequence[int] | np.ndarray) -> Self:
        """Return the chosen groups: an index, a slice, a list of indices (repeats allowed) or a Boolean mask.

        Findings and measured defects still describe the whole.
        """
        total = len(self.counts)
        try:
            index = np.atleast_1d(np.arange(total)[list(groups) if isinstance(groups, tuple) else groups])
        except IndexError as error:
            raise InputError(f"cannot select {groups!r} from {total} groups") from error
        if index.ndim != 1 or not index.size:
            raise InputError(f"{groups!r} selects no list of groups")
        return replace(
            self,
            counts=self.counts[index],
            underflow=self.underflow[index],
            overflow=self.overflow[index],
            offset_weights=None if self.offset_weights is None else self.offset_weights[index],
            levels=self.levels and self.levels.select(index, self.group_pixels),
        )

    def pooled(self) -> Self:
        """Return the same pixels as one group, with one bias."""
        weights = self.offset_weights
        return replace(
            self,
            counts=self.counts.sum(axis=0, keepdims=True, dtype=np.int64),
            underflow=self.underflow.sum(keepdims=True),
            overflow=self.overflow.sum(keepdims=True),
            offset_weights=None if weights is None else np.average(weights, 0, self.group_pixels)[None],
            signal_variance=self.signal_variance + self.group_variance,
            group_variance=0.0,
            levels=None,
        )


def header_value(hist: Counts, name: str) -> Any:
    """Return one of the values in `camera`, or None if the header gives none."""
    return hist.camera.get(name, {}).get("value")


def shot_variance_left(hist: Counts) -> float:
    """Return the factor on the shot noise's variance from the share of signal that the next pixel takes."""
    return (1 - hist.response_left) ** 2 + hist.response_left**2


def limits_of(hist: Counts, start: int = 0) -> tuple[Limit, Limit]:
    """Return a histogram's lower and upper limits, with its bins numbered from `start`."""

    def limit(code: int, cut: bool, censored: np.ndarray) -> Limit:
        return Limit(code, "cut" if cut else "censored" if censored.any() else "open")

    last = start + hist.counts.shape[1] - 1
    return limit(start, hist.cut_below, hist.underflow), limit(last, hist.cut_above, hist.overflow)


def bin_count(low: Limit, high: Limit, factor: int) -> int:
    """Return how many bins of `factor` codes fit. A partial last bin counts only if that end is open."""
    span = high.code - low.code + 1
    return math.ceil(span / factor) if high.kind == "open" else span // factor


def rebinned(hist: _Kind, low: Limit, high: Limit, factor: int = 1) -> _Kind:
    """Return the histogram between limits given as indices of its bins, with every `factor` bins joined."""
    old, size = hist.counts, factor * bin_count(low, high, factor)
    left, right = np.clip((low.code, low.code + size), 0, old.shape[1])
    counts = np.zeros((len(old), size), old.dtype)
    counts[:, left - low.code : right - low.code] = old[:, left:right]
    underflow = hist.underflow + old[:, :left].sum(axis=1)
    overflow = hist.overflow + old[:, right:].sum(axis=1)
    edges, weights = hist.edges, hist.offset_weights
    if edges is not None:
        # Bins that are added have the nominal width.
        even, new = np.arange(len(edges)), np.arange(0, size + 1, factor)
        edges = (new + np.interp(low.code + new, even, edges - even)) / factor
    if weights is not None and factor > 1:
        weights = np.array([node_weights(OFFSET_NODES / factor, row) for row in weights])
    return replace(
        hist,
        counts=counts if factor == 1 else counts.reshape(len(old), -1, factor).sum(axis=2),
        first=hist.first + (low.code + (factor - 1) / 2) * hist.step,
        step=hist.step * factor,
        underflow=np.zeros_like(underflow) if low.kind == "cut" else underflow,
        overflow=np.zeros_like(overflow) if high.kind == "cut" else overflow,
        cut_below=low.kind == "cut",
        cut_above=high.kind == "cut",
        edges=edges,
        offset_weights=weights,
    )


def without_empty_groups(histogram: Counts) -> Counts:
    """Return the histogram without rows that have no counts. Refuse it if under two bins are filled."""
    if np.count_nonzero(histogram.counts.any(axis=0)) < 2:
        raise InputError("fewer than two different values are left inside the range")
    filled = histogram.counts.any(axis=1)
    return histogram if filled.all() else histogram.select(np.flatnonzero(filled))


def node_weights(offsets: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the distribution of sub-bin offsets over `OFFSET_NODES`, by linear interpolation."""
    nodes = len(OFFSET_NODES)
    position = (offsets.ravel() + 0.5).clip(0, 1) * (nodes - 1)
    lower = np.minimum(position.astype(np.intp), nodes - 2)
    share = np.full(position.size, 1 / position.size) if weights is None else weights
    upper_part = share * (position - lower)
    return np.bincount(lower, share - upper_part, nodes) + np.bincount(lower + 1, upper_part, nodes)
