"""Sites that are either bright or dark in each frame, such as atoms and ions: states and fidelity."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.regions import resolve_region
from jaxcic.readers.source import Camera
from jaxcic.results.fit_result import Estimate
from jaxcic.results.movie import Site
from jaxcic.science.given_maps import one_image
from jaxcic.science.movies.probabilities import BinnedTable, log_probability
from jaxcic.science.movies.scale import Scale
from jaxcic.science.movies.spool import Spool

# The states' fluxes are learnt from about this many readings, but from no fewer frames than this.
_READINGS, _LEAST_FRAMES = 1 << 20, 400
_MOST_PIXELS = 1 << 16
_ROUNDS = 100
# The grid on which the distribution of a sum is found, and its reach in standard deviations.
_BINS, _REACH = 1 << 13, 10.0


class SitePixels(NamedTuple):
    """The sites' names, the flat indices of their pixels one site after another, and how many each has."""

    names: list[str]
    pixels: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, given: Any, shape: tuple[int, ...]) -> "SitePixels":
        """Return the sites given by boxes, or by an image of labels or its file."""
        if isinstance(given, os.PathLike) or (isinstance(given, str) and "," not in given.partition(":")[2]):
            given = one_image(given, "the sites' labels")[0]
        if isinstance(given, np.ndarray):
            found = _labelled(given, shape)
        else:
            one = not isinstance(given, list | tuple) or (given and isinstance(given[0], slice))
            boxes = [resolve_region(each, shape, Camera(), "site") for each in ([given] if one else given)]
            index = np.arange(math.prod(shape)).reshape(shape)
            found = {",".join(f"{s.start}:{s.stop}" for s in box): index[box].ravel() for box in boxes}
        sizes = np.array([len(each) for each in found.values()], int)
        if not 0 < sizes.sum() <= _MOST_PIXELS:
            raise InputError(f"the sites must hold from 1 to {_MOST_PIXELS:,} pixels, not {sizes.sum():,}")
        return cls(list(found), np.concatenate(list(found.values())), sizes)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sums over each site's pixels, along the last axis."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return each site's value for each of its pixels."""
        return np.repeat(values, self.sizes, axis=-1)


def _labelled(labels: np.ndarray, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    from scipy import ndimage

    if labels.shape != shape:
        raise InputError(f"the sites' labels have shape {labels.shape}, but the frames have {shape}")
    if labels.dtype.kind not in "biuf" or not np.all((labels >= 0) & (labels == np.rint(labels * 1.0))):
        raise InputError("the sites' labels must be whole numbers, with 0 outside the sites")
    labels = ndimage.label(labels)[0] if np.unique(labels[labels > 0]).size == 1 else labels.astype(int)
    return {str(name): at[0] for name, at in ndimage.value_indices(labels.ravel(), ignore_value=0).items()}


class _States:
    """A sample of the sites' readings, and the fluxes that explain them as a mixture of two states."""

    def __init__(self, readings: np.ndarray, places: SitePixels, chances: BinnedTable, scale: Scale) -> None:
        self.places, self._chances, self._scale = places, chances, scale
        self._good, self._cells = np.isfinite(readings), chances.cells(readings)
        self._electrons = np.nan_to_num(scale.electrons(readings))

    def _log_chance(self, flux: np.ndarray) -> np.ndarray:
        return self.places.total(log_probability(self._chances.at(flux), self._cells) * self._good)

    def _flux(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's weighted mean, and the variance of each site's sum.

        The means are drawn towards their site's as far as their scatter is noise, which would otherwise
        pass for structure, blunt the ratio and flatter the fidelity.
        """
        places, weights = self.places, self.places.spread(weights) * self._good
        frames = np.maximum(weights.sum(axis=0), 1.0)
        flux = (weights * self._electrons).sum(axis=0) / frames
        level = places.spread(places.total(flux) / places.sizes)
        variance = places.total((self._scale.variance + self._scale.growth * np.maximum(level, 0)) / frames)
        noise = variance * (1 - 1 / places.sizes) / (places.total((flux - level) ** 2) + 1e-30)
        flux = level + places.spread(np.maximum(1 - noise, 0)) * (flux - level)
        return np.maximum(flux, places.spread(np.sqrt(variance) / places.sizes / 2)), variance

    def _settle(self, log_chances: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find each frame's probability of being bright, by expectation-maximisation with `log_chances`.

        Returns the sites' bright shares, and the weights before and after the last round.
        """
        from scipy.special import expit

        sums = self.places.total(self._electrons)
        weights = (sums > sums.mean(axis=0)) * 1.0
        for _ in range(_ROUNDS):
            share = np.clip(weights.mean(axis=0), 1e-9, 1 - 1e-9)
            dark, bright = log_chances(weights)
            before, weights = weights, expit(bright - dark + np.log(share / (1 - share)))
            if np.abs(weights - before).mean(axis=0).max() < 1e-4:
                break
        return share, before, weights

    def shares(self, fluxes: np.ndarray) -> np.ndarray:
        """Return how often each site is bright, where the dark and the bright fluxes are known."""
        logs = [self._log_chance(each) for each in fluxes]
        return self._settle(lambda _: logs)[0]

    def learn(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return dark and bright fluxes, the errors of their sums, and bright shares (NaN for one state)."""
        share, before, weights = self._settle(
            lambda bright: [self._log_chance(self._flux(each)[0]) for each in (1 - bright, bright)]
        )
        fluxes, variances = map(np.array, zip(self._flux(1 - before), self._flux(before), strict=True))
        logs = [self._log_chance(each) for each in fluxes]
        mixed = np.logaddexp(logs[0] + np.log1p(-share), logs[1] + np.log(share))
        gain = 2 * (mixed - self._log_chance(self._flux(np.ones_like(weights))[0])).sum(axis=0)
        shown = gain > self.places.sizes + 3 * np.sqrt(2 * self.places.sizes) + 10
        shown &= np.diff(self.places.total(fluxes), axis=0)[0] > 0
        # Frames whose state is uncertain say less about either.
        clear = np.maximum(weights.var(axis=0) / (share * (1 - share)), 0.05)
        return fluxes, np.sqrt(variances) / clear, np.where(shown, share, np.nan)


def read_sites(
    spool: Spool, places: SitePixels, chances: BinnedTable, scale: Scale, given: list[np.ndarray] | None
) -> tuple[Site, ...]:
    """Return each site's states. `given` holds images of the dark and the bright flux, if they are known."""
    every = max(spool.frames // max(_READINGS // len(places.pixels), _LEAST_FRAMES), 1)
    sample = np.array([frame.take(places.pixels) for frame in spool.read(every)])
    states = _States(sample, places, chances, scale)
    if given is None:
        fluxes, errors, shares = states.learn()
    else:
        fluxes = np.array([each.take(places.pixels) for each in given])
        if np.isnan(fluxes).any():
            raise InputError("bright and dark must have a flux in every pixel of the sites")
        if (equal := np.flatnonzero(np.diff(places.total(fluxes), axis=0)[0] <= 0)).size:
            raise InputError(f"site {places.names[equal[0]]}: its bright flux is not above its dark flux")
        errors, shares = np.zeros((2, len(places.sizes))), states.shares(fluxes)

    dark, bright = (chances.at(each) for each in fluxes)
    ratios = np.empty((spool.frames, len(places.sizes)))
    for row, frame in zip(ratios, spool.read(), strict=True):
        readings = frame.take(places.pixels)
        cells = chances.cells(readings)
        ratio = log_probability(bright, cells) - log_probability(dark, cells)
        row[:] = places.total(ratio * np.isfinite(readings))
    # A pixel that is always masked adds nothing to the fidelity either.
    seen = np.isfinite(sample).any(axis=0)
    ends = np.cumsum(places.sizes)
    sites = []
    for number, (name, size) in enumerate(zip(places.names, places.sizes.tolist(), strict=True)):
        part = slice(ends[number] - size, ends[number])
        own = fluxes[:, part][:, seen[part]]
        if np.isnan(shares[number]) or not own.size:
            nan, blank = math.nan, np.full(spool.frames, np.nan)
            sites.append(Site(name, size, nan, nan, nan, Estimate(nan, nan), nan, nan, blank))
            continue
        found = _fidelities(chances, scale, own, errors[:, number])
        low, high = own.sum(axis=1).tolist()
        sites.append(Site(name, size, high, low, float(shares[number]), *found, ratios[:, number]))
    return tuple(sites)


def _fidelities(
    chances: BinnedTable, scale: Scale, fluxes: np.ndarray, errors: np.ndarray
) -> tuple[Estimate, float, float]:
    """Return the fidelities of the likelihood ratio and of the best threshold, and that threshold."""

    def tables(states: np.ndarray) -> list[np.ndarray]:
        return [chances.at(each) + 1e-14 for each in states]

    def of_ratio(states: np.ndarray) -> float:
        dark, bright = tables(states)
        return best_split(np.log((bright + 1e-10) / (dark + 1e-10)), dark, bright)[0]

    value = of_ratio(fluxes)
    # Each state's flux is moved by its error towards the other's, where the fidelity changes most.
    factors = np.clip(1 + np.diag(errors * (1, -1) / np.maximum(fluxes.sum(axis=1), 1e-9)), 0, 10)
    changes = [of_ratio(fluxes * each[:, None]) - value for each in factors] if errors.any() else []
    sums = np.repeat(scale.electrons(chances.values)[:, None], fluxes.shape[1], axis=1)
    return Estimate(value, math.hypot(*changes)), *best_split(sums, *tables(fluxes))


def best_split(scores: np.ndarray, dark: np.ndarray, bright: np.ndarray) -> tuple[float, float]:
    """Return the highest fidelity of any threshold on the summed scores, and that threshold.

    Fidelity is 1 less the mean of the two chances of error. Each argument has the shape (cells, pixels): a
    reading's score, and its chance in each state. The sum's distribution is a convolution of the pixels'.
    """
    chances = np.array([each / each.sum(axis=0) for each in (dark, bright)])
    means = (chances * scores).sum(axis=1)
    spreads = np.sqrt((chances * (scores - means[:, None]) ** 2).sum(axis=(1, 2)))
    # One rare reading can reach further than many standard deviations of the sum.
    furthest = np.abs((scores - means[:, None]) * (chances > 1e-8)).max(axis=(1, 2))
    reach, centres = _REACH * spreads + furthest + 1e-9, means.sum(axis=1)
    low = (centres - reach).min()
    width = ((centres + reach).max() - low) / _BINS
    spectra = np.ones((2, _BINS // 2 + 1), complex)
    for pixel in range(scores.shape[1]):
        below, share = np.divmod((scores[:, pixel] - low * (pixel == 0)) / width, 1)
        index = np.append(below, below + 1).astype(np.intp) % _BINS
        weights = np.hstack([chances[..., pixel] * (1 - share), chances[..., pixel] * share])
        spectra *= np.fft.rfft([np.bincount(index, each, _BINS) for each in weights])
    gap = np.cumsum(np.fft.irfft(spectra[0] - spectra[1]))
    # Where the states lie far apart, take the middle of the thresholds that are as good.
    best = np.flatnonzero(gap > gap.max() - 1e-9)
    return float(min(0.5 + gap.max() / 2, 1.0)), float(low + (np.median(best) + 0.5) * width)
