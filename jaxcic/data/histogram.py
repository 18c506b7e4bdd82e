"""Pixel counts on the converter's own grid, with all that a likelihood must know about them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Sub-bin offsets, in bins, at which `Histogram.offset_weights` is tabulated.
OFFSET_NODES = np.linspace(-0.5, 0.5, 17)


@dataclass(frozen=True)
class Finding:
    """One defect that was found: its kind, how many pixels it touches, and what was done about it."""

    kind: str
    pixels: int
    message: str


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts of pixel values, one row for each group of pixels that shares a bias (usually a frame).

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
        deferred: Fraction of each pixel's charge that is read out with the next pixel.
        signal_variance: Variance of the expected signal between the pixels of one group, DN². Uneven
            illumination makes it positive.
        findings: The defects that were found.
        warnings: What the user should know before trusting a fit.
        camera: Header values by name (`gain`, `e_per_dn`, `exposure`, `amplifier`, `temperature`), each as
            {"value", "source"}.
        files: The files that were read.
        options: The options that they were read with, as JSON values.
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
    findings: tuple[Finding, ...] = ()
    warnings: tuple[str, ...] = ()
    camera: dict[str, dict[str, Any]] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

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

    def pooled(self) -> "Histogram":
        """The same pixels as one group, with one bias."""
        from dataclasses import replace

        weights = self.offset_weights
        return replace(
            self,
            counts=self.counts.sum(axis=0, keepdims=True, dtype=np.int64),
            underflow=self.underflow.sum(keepdims=True),
            overflow=self.overflow.sum(keepdims=True),
            offset_weights=None if weights is None else np.average(weights, 0, self.group_pixels)[None],
        )
