"""Merge fine bins of predicted intensity into a few brightness levels, and compute each level's moments.

The bins' `SUMS` are over readings, each one pixel of one frame. A trailing 2 is a square, and joined names
are products. `light` is the predicted signal, and r the signal less `light`. d is a difference over the
reading's 2 × 2 pixels that cancels the light, and holds the reading with weight +1. rest = d − r, and
cross = r·rest. `u` is r had the signal not been clipped at 0; `step` is the reading less a similarly lit one.
"""

from dataclasses import dataclass
from functools import cached_property
from operator import add

import numpy as np

from jaxcic.frames.light.joint_histogram import INTENSITY_BINS, SUMS

# Limits, tried in turn, on the variance of the predicted intensity within a level, over the noise variance.
_TOLERANCES = 0.004 * 1.4 ** np.arange(10)
# A level with too few pixels may grow until that ratio is 0.15, beyond which it would be rejected. No level
# spans over 14 bins, or 1.4σ of the noise: evenly filled, they have about that variance, 1.4²/12.
_WIDEST, _MOST_BINS = 0.15, 14
# A level should have 1500 pixels, which give a variance to 4 %, and 1/2000 of all; but at most a quarter.
_FEWEST_PIXELS, _MOST_LEVELS = 1500, 2000
_SPARSE_BIN = 20  # A bin with under 1/20 of that number joins the level before it, up to `_WIDEST`.


@dataclass(frozen=True, eq=False)
class LevelMoments:
    """One brightness level: some adjacent intensity `bins`, and the totals of their `SUMS`, in codes."""

    bins: np.ndarray
    sums: np.ndarray

    @cached_property
    def _totals(self) -> dict[str, float]:
        return dict(zip(SUMS, self.sums.tolist(), strict=True))

    @property
    def pixels(self) -> float:
        return self._totals["one"]

    @property
    def anomalous(self) -> bool:
        """Whether its pixels lie near unexpected light, such as a blinking spot, and so are binned apart."""
        return bool(self.bins[0] >= INTENSITY_BINS)

    def mean(self, name: str) -> float:
        return self._totals[name] / self.pixels

    @property
    def signal(self) -> float:
        return self.mean("light") + self.mean("r")

    @property
    def noise(self) -> float:
        """The noise variance, which is the covariance of r and d."""
        return max(self.mean("rd") - self.mean("r") * self.mean("d"), 1e-6)

    @property
    def predicted_variance(self) -> float:
        return self.mean("light2") - self.mean("light") ** 2

    @property
    def spread(self) -> float:
        """The variance of the true intensity within the level: the total variance less the noise."""
        covariance = self.mean("r_light") - self.mean("r") * self.mean("light")
        return self.mean("r2") - self.mean("r") ** 2 + 2 * covariance + self.predicted_variance - self.noise

    @property
    def spread_error(self) -> float:
        # The factor 2 arises because each product of two readings is counted from both of them.
        variance = max(self.mean("cross2"), self.mean("r2") * self.mean("rest2"), 1e-6)
        return float(np.sqrt(2 * variance / self.pixels))

    @property
    def difference_noise(self) -> tuple[float, float]:
        """A second estimate of the noise variance, the covariance of `u` and `step`; and its error."""
        product = self.mean("u_step")
        error = np.sqrt(max(2 * (self.mean("u_step2") - product**2), 1e-6) / self.pixels)
        return product - self.mean("u") * self.mean("step"), float(error)


def gather_levels(sums: np.ndarray, most: int) -> list[LevelMoments]:
    """Merge bins into the narrowest levels that number about `most`, darkest first.

    A level with under a third of the pixels that it should have is dropped.
    """
    filled = np.flatnonzero(sums[SUMS.index("one")])
    if not filled.size:
        return []
    totals = sums[[SUMS.index(name) for name in ("one", "light", "light2", "rd")]][:, filled]
    bin_pixels, pixels = totals[0], totals[0].sum()
    fewest = min(max(_FEWEST_PIXELS, pixels / _MOST_LEVELS), pixels / 4)
    bins = list(zip(filled.tolist(), *totals.tolist(), strict=True))
    for tolerance in _TOLERANCES:
        starts = _level_starts(bins, tolerance, fewest)
        large = np.flatnonzero(np.add.reduceat(bin_pixels, starts) >= fewest / 3)
        if len(large) <= most:
            break
    groups = np.split(filled, starts[1:])
    levels = [LevelMoments(groups[each], sums[:, groups[each]].sum(axis=1)) for each in large]
    return sorted(levels, key=lambda level: level.mean("light"))


def _level_starts(bins: list[tuple[float, ...]], tolerance: float, fewest: float) -> list[int]:
    """Return each level's first bin. A bin is its index and its totals of pixels, light, light² and noise."""
    starts, (first, *level) = [0], bins[0]
    for place, (bin_index, *added) in enumerate(bins[1:], 1):
        both = pixels, light, square, noise = list(map(add, level, added))
        (pixels_so_far, *_), (pixels_added, *_) = level, added
        allowed = _WIDEST if pixels_so_far < fewest or _SPARSE_BIN * pixels_added < fewest else tolerance
        same_kind = bin_index // INTENSITY_BINS == first // INTENSITY_BINS  # Both regular, or both anomalous.
        if same_kind and bin_index - first <= _MOST_BINS and square - light**2 / pixels <= allowed * noise:
            level = both
        else:
            starts.append(place)
            first, level = bin_index, added
    return starts
