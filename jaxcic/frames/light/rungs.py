"""From the sums on the ladder's rungs to levels of light, and what is measured on each."""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.light.sorting import RUNGS, SUMS

# Variances of the predicted light within a level, over its noise: the least worth a level, and the most.
_TOLERANCES = 0.004 * 1.4 ** np.arange(10)
_WIDEST, _MOST_RUNGS = 0.15, 14
_FEWEST_PIXELS = 1500


@dataclass(frozen=True, eq=False)
class Level:
    """Some neighbouring rungs, and the totals of their `SUMS`, of shape (sums, halves). Units are codes."""

    rungs: np.ndarray
    sums: np.ndarray

    @property
    def pixels(self) -> float:
        return float(self.sums[0].sum())

    @property
    def busy(self) -> bool:
        return bool(self.rungs[0] >= RUNGS)

    def mean(self, name: str) -> float:
        return float(self.sums[SUMS.index(name)].sum() / self.pixels)

    @property
    def signal(self) -> float:
        return self.mean("light") + self.mean("r")

    @property
    def noise(self) -> float:
        """The variance that the cells' contrasts show."""
        return max(self.mean("rd") - self.mean("r") * self.mean("d"), 1e-6)

    @property
    def predicted_variance(self) -> float:
        return self.mean("light2") - self.mean("light") ** 2

    @property
    def spread(self) -> float:
        """The variance that neighbours share: all of it, less the noise."""
        covariance = self.mean("r_light") - self.mean("r") * self.mean("light")
        return self.mean("r2") - self.mean("r") ** 2 + 2 * covariance + self.predicted_variance - self.noise

    @property
    def spread_error(self) -> float:
        # Each product of two readings is counted from both of them.
        return float(
            np.sqrt(2 * max(self.mean("cross2"), self.mean("r2") * self.mean("rest2"), 1e-6) / self.pixels)
        )

    @property
    def plain_noise(self) -> tuple[float, float]:
        """The variance that the plain differences show, and its error."""
        product = self.mean("u_step")
        error = np.sqrt(max(2 * (self.mean("u_step2") - product**2), 1e-6) / self.pixels)
        return product - self.mean("u") * self.mean("step"), float(error)

    def half(self, number: int) -> "Level":
        return Level(self.rungs, self.sums[:, number : number + 1])


def gather_levels(sums: np.ndarray, most: int) -> list[Level]:
    """Join rungs into the narrowest levels of which there are about `most`, darkest first."""
    filled = np.flatnonzero(sums[0].sum(axis=0))
    names = [SUMS.index(name) for name in ("one", "light", "light2", "rd")]
    totals = sums[names][:, :, filled].sum(axis=1).T.tolist()
    pixels = sums[0].sum()
    fewest = min(max(_FEWEST_PIXELS, pixels / 2000), pixels / 4)
    for tolerance in _TOLERANCES:
        runs = (
            np.split(filled, _run_starts(filled.tolist(), totals, tolerance, fewest)) if filled.size else []
        )
        runs = [run for run in runs if sums[0][:, run].sum() >= fewest / 3]
        if len(runs) <= most:
            break
    return sorted(
        (Level(run, sums[:, :, run].sum(axis=2)) for run in runs), key=lambda each: each.mean("light")
    )


def _run_starts(rungs: list[int], totals: list[list[float]], tolerance: float, fewest: float) -> list[int]:
    """Where a new level begins. `totals` holds each rung's pixels, light, its square, and noise."""
    starts, first, level = [], rungs[0], totals[0]
    for place, (rung, own) in enumerate(zip(rungs[1:], totals[1:], strict=True), 1):
        both = pixels, light, square, noise = [a + b for a, b in zip(level, own, strict=True)]
        allowed = _WIDEST if min(level[0], 20 * own[0]) < fewest else tolerance
        near = rung - first <= _MOST_RUNGS and rung // RUNGS == first // RUNGS
        if near and square - light**2 / pixels <= allowed * noise:
            level = both
        else:
            starts.append(place)
            first, level = rung, own
    return starts


def noise_slope(levels: list[Level]) -> float:
    """The rise of the noise with the signal: about twice the gain."""
    signal, noise, pixels = np.array([(each.signal, each.noise, each.pixels) for each in levels]).T
    weights = pixels / np.maximum(noise, np.median(noise) / 4) ** 2
    signal -= np.average(signal, weights=weights)
    return max(float((weights * signal) @ noise / ((weights * signal) @ signal + 1e-12)), 0.0)


def halves_difference(levels: list[Level]) -> tuple[float, float]:
    """How much noisier the second half of the data is than the first at equal light, relatively; ± what."""
    slope, pulls, weights = noise_slope(levels), 0.0, 0.0
    for level in levels:
        first, second = level.half(0), level.half(1)
        if min(first.pixels, second.pixels) >= 300:
            variance = 2 * (level.mean("rd2") / level.noise**2 - 1) * (1 / first.pixels + 1 / second.pixels)
            weight = 1 / max(variance, 1e-12)
            pulls += (
                weight * (second.noise - first.noise - slope * (second.signal - first.signal)) / level.noise
            )
            weights += weight
    return (pulls / weights, weights**-0.5) if weights else (0.0, 0.0)
