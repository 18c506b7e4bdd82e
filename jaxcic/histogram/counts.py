"""Pixel counts in bins aligned with the converter's codes, with all that a likelihood must know of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from jaxcic.diagnostics import Diagnostic, Finding, findings_in, messages
from jaxcic.errors import InputError
from jaxcic.histogram.levels import Levels

# Sub-bin offsets, in bins, at which `Histogram.offset_weights` is tabulated.
OFFSET_NODES = np.linspace(-0.5, 0.5, 17)


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts of pixel values, one row for each group of pixels: a frame, or in a scene a level of light.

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
        noise_scale: Gaussian noise in the histogram over the camera's read noise. Estimated offsets carry
            noise of their own, which moves this from 1.
        deferred: The share of each pixel's signal that the read-out gives to later pixels.
        signal_variance: Variance of the expected signal within a frame, DN². Uneven light makes it positive.
        diagnostics: What was found in the frames. An error means that no gain from them can be trusted.
        camera: Header values by name (`gain`, `e_per_dn`, `exposure`, `amplifier`, `temperature`), each as
            {"value", "source"}.
        files: The files that were read.
        options: The options that they were read with, as JSON values.
        group_variance: Variance of the mean signal between frames, DN². Varying light makes it positive.
        levels: For a scene, what was measured of each row's light; else None. Levels share one bias.
        edges: Shape (bins + 1,), or None if they are even: where each bin's edges truly lie, in bins from
            the lower end of the first.
        code_scatter: The random part of the bins' widths, relatively (rms). It widens a fit's errors.
        code_parameters: The degrees of freedom that measuring the edges took.
        crosstalk: The same share as `deferred`, where it is negative, as when the amplifier overshoots.
        crosstalk_error: The error of that share, also where none was found. It counts in the gain's.
        e_per_dn_error: The error of `e_per_dn`.
        response_removed: The part of `passed_on` that was taken out of the frames before they were counted.
        detector: What was measured of the camera, as the JSON values that a calibration saves.
        frames_read: The number of frames counted, which may be a sample. It is 0 for a ready-made histogram.
        gain_in_time: A row for each period: its first and last frame, its gain over the mean, and the error.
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
        """Return the bins from `start` up to `stop`. At an end that moves, censored pixels are cut too."""
        below, above = start > 0 or self.cut_below, stop < self.counts.shape[1] or self.cut_above
        return replace(
            self,
            counts=self.counts[:, start:stop],
            first=self.first + start * self.step,
            underflow=np.zeros_like(self.underflow) if below else self.underflow,
            overflow=np.zeros_like(self.overflow) if above else self.overflow,
            cut_below=below,
            cut_above=above,
            edges=None if self.edges is None else self.edges[start : stop + 1] - start,
        )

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
