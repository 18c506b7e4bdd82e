"""Read out sites that are either bright or dark in each frame, such as trapped atoms and ions.

A site's readings are a mixture of two states, fitted by expectation-maximisation (EM). Each frame then gets a
log-likelihood ratio, and the site a read-out fidelity: 1 minus the mean of the two error rates.
"""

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
from jaxcic.science.movies.conversion import Conversion
from jaxcic.science.movies.probabilities import BinnedTable, log_probability
from jaxcic.science.movies.spool import Spool

# The mixture is fitted to a sample of about this many readings, but of at least this many frames.
_READINGS, _MIN_FRAMES = 1 << 20, 400
_MAX_PIXELS = 1 << 16  # In all the sites together.
_MAX_ITERATIONS, _CONVERGED = 100, 1e-4  # EM stops when the states' probabilities change by less on average.
# The likelihood-ratio test for two states: 2·Δln L must exceed the mean of a χ², with one degree of freedom
# for each pixel, by this many σ plus this margin.
_SIGMAS, _MARGIN = 3, 10
_MIN_SEPARATION = 0.05  # Uncertain states widen the fluxes' errors by at most the inverse of this.
_BINS, _REACH = 1 << 13, 10.0  # The grid for the distribution of a sum: its size, and its half-width in σ.
_Images = list[np.ndarray]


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
        if not 0 < sizes.sum() <= _MAX_PIXELS:
            raise InputError(f"the sites must hold from 1 to {_MAX_PIXELS:,} pixels, not {sizes.sum():,}")
        return cls(list(found), np.concatenate(list(found.values())), sizes)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sums over each site's pixels, along the last axis."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def per_pixel(self, values: np.ndarray) -> np.ndarray:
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


class _Mixture:
    """A two-state mixture model for a sample of the sites' readings, of shape (frames, pixels)."""

    def __init__(
        self, readings: np.ndarray, sites: SitePixels, table: BinnedTable, conversion: Conversion
    ) -> None:
        self.sites, self._table, self._conversion = sites, table, conversion
        self._good, self._bins = np.isfinite(readings), table.bins(readings)
        self._electrons = np.nan_to_num(conversion.electrons(readings))

    def _log_likelihood(self, flux: np.ndarray) -> np.ndarray:
        return self.sites.total(log_probability(self._table.at(flux), self._bins) * self._good)

    def _flux(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's weighted mean, and the variance of each site's sum.

        The means are shrunk towards their site's mean (James-Stein shrinkage). Their noise would otherwise
        pass for structure, which weakens the likelihood ratio and overstates the fidelity.
        """
        sites, weights = self.sites, self.sites.per_pixel(weights) * self._good
        frames = np.maximum(weights.sum(axis=0), 1.0)
        flux = (weights * self._electrons).sum(axis=0) / frames
        level = sites.per_pixel(sites.total(flux) / sites.sizes)
        one_frame = self._conversion.variance + self._conversion.variance_slope * np.maximum(level, 0)
        variance = sites.total(one_frame / frames)
        noise = variance * (1 - 1 / sites.sizes) / (sites.total((flux - level) ** 2) + 1e-30)
        flux = level + sites.per_pixel(np.maximum(1 - noise, 0)) * (flux - level)
        return np.maximum(flux, sites.per_pixel(np.sqrt(variance) / sites.sizes / 2)), variance

    def _run_em(self, log_likelihoods: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, ...]:
        """Return how often each site is bright, and each frame's probability of that in the last two rounds.

        `log_likelihoods` maps those probabilities to each frame's ln L in the dark and in the bright state.
        """
        from scipy.special import expit

        sums = self.sites.total(self._electrons)
        weights = (sums > sums.mean(axis=0)) * 1.0
        for _ in range(_MAX_ITERATIONS):
            share = np.clip(weights.mean(axis=0), 1e-9, 1 - 1e-9)
            dark, bright = log_likelihoods(weights)
            before, weights = weights, expit(bright - dark + np.log(share / (1 - share)))
            if np.abs(weights - before).mean(axis=0).max() < _CONVERGED:
                break
        return share, before, weights

    def shares(self, fluxes: np.ndarray) -> np.ndarray:
        """Return how often each site is bright, where the dark and the bright fluxes are known."""
        logs = [self._log_likelihood(each) for each in fluxes]
        return self._run_em(lambda _: logs)[0]

    def fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return dark and bright fluxes, the errors of their sums, and bright shares (NaN for one state)."""
        share, before, weights = self._run_em(
            lambda bright: [self._log_likelihood(self._flux(each)[0]) for each in (1 - bright, bright)]
        )
        fluxes, variances = map(np.array, zip(self._flux(1 - before), self._flux(before), strict=True))
        logs = [self._log_likelihood(each) for each in fluxes]
        mixed = np.logaddexp(logs[0] + np.log1p(-share), logs[1] + np.log(share))
        statistic = 2 * (mixed - self._log_likelihood(self._flux(np.ones_like(weights))[0])).sum(axis=0)
        two_states = statistic > self.sites.sizes + _SIGMAS * np.sqrt(2 * self.sites.sizes) + _MARGIN
        two_states &= np.diff(self.sites.total(fluxes), axis=0)[0] > 0
        # Frames whose state is uncertain say less about either.
        separation = np.maximum(weights.var(axis=0) / (share * (1 - share)), _MIN_SEPARATION)
        return fluxes, np.sqrt(variances) / separation, np.where(two_states, share, np.nan)


def read_sites(
    spool: Spool, sites: SitePixels, table: BinnedTable, conversion: Conversion, given: _Images | None
) -> tuple[Site, ...]:
    """Return each site's states. `given` holds images of the dark and the bright flux, if they are known."""
    every = max(spool.frames // max(_READINGS // len(sites.pixels), _MIN_FRAMES), 1)
    sample = np.array([frame.take(sites.pixels) for frame in spool.read(every)])
    states = _Mixture(sample, sites, table, conversion)
    if given is None:
        fluxes, errors, shares = states.fit()
    else:
        fluxes = np.array([each.take(sites.pixels) for each in given])
        if np.isnan(fluxes).any():
            raise InputError("bright and dark must have a flux in every pixel of the sites")
        if (equal := np.flatnonzero(np.diff(sites.total(fluxes), axis=0)[0] <= 0)).size:
            raise InputError(f"site {sites.names[equal[0]]}: its bright flux is not above its dark flux")
        errors, shares = np.zeros((2, len(sites.sizes))), states.shares(fluxes)

    dark, bright = (table.at(each) for each in fluxes)
    ratios = np.empty((spool.frames, len(sites.sizes)))
    for row, frame in zip(ratios, spool.read(), strict=True):
        readings = frame.take(sites.pixels)
        bins = table.bins(readings)
        ratio = log_probability(bright, bins) - log_probability(dark, bins)
        row[:] = sites.total(ratio * np.isfinite(readings))
    # A pixel that is always masked adds nothing to the fidelity either.
    seen = np.isfinite(sample).any(axis=0)
    ends = np.cumsum(sites.sizes)
    results = []
    for number, (name, size) in enumerate(zip(sites.names, sites.sizes.tolist(), strict=True)):
        part = slice(ends[number] - size, ends[number])
        own = fluxes[:, part][:, seen[part]]
        if np.isnan(shares[number]) or not own.size:
            nan, blank = math.nan, np.full(spool.frames, np.nan)
            results.append(Site(name, size, nan, nan, nan, Estimate(nan, nan), nan, nan, blank))
            continue
        found = _fidelities(table, conversion, own, errors[:, number])
        low, high = own.sum(axis=1).tolist()
        results.append(Site(name, size, high, low, float(shares[number]), *found, ratios[:, number]))
    return tuple(results)


def _fidelities(
    table: BinnedTable, conversion: Conversion, fluxes: np.ndarray, errors: np.ndarray
) -> tuple[Estimate, float, float]:
    """Return the fidelities of the likelihood ratio and of the best threshold, and that threshold."""

    def tables(states: np.ndarray) -> list[np.ndarray]:
        return [table.at(each) + 1e-14 for each in states]

    def of_ratio(states: np.ndarray) -> float:
        dark, bright = tables(states)
        return best_threshold(np.log((bright + 1e-10) / (dark + 1e-10)), dark, bright)[0]

    value = of_ratio(fluxes)
    # Each state's flux is moved by its error towards the other's, where the fidelity changes most.
    factors = np.clip(1 + np.diag(errors * (1, -1) / np.maximum(fluxes.sum(axis=1), 1e-9)), 0, 10)
    changes = [of_ratio(fluxes * each[:, None]) - value for each in factors] if errors.any() else []
    sums = np.repeat(conversion.electrons(table.values)[:, None], fluxes.shape[1], axis=1)
    return Estimate(value, math.hypot(*changes)), *best_threshold(sums, *tables(fluxes))


def best_threshold(scores: np.ndarray, dark: np.ndarray, bright: np.ndarray) -> tuple[float, float]:
    """Return the highest fidelity of any threshold on the summed scores, and that threshold.

    Each argument has the shape (bins, pixels): a reading's score, and its probability in each state. The
    distribution of the sum is the convolution of the pixels' distributions, which is done by FFT.
    """
    pmfs = np.array([each / each.sum(axis=0) for each in (dark, bright)])
    means = (pmfs * scores).sum(axis=1)
    spreads = np.sqrt((pmfs * (scores - means[:, None]) ** 2).sum(axis=(1, 2)))
    # One rare reading can reach further than many standard deviations of the sum.
    furthest = np.abs((scores - means[:, None]) * (pmfs > 1e-8)).max(axis=(1, 2))
    reach, centres = _REACH * spreads + furthest + 1e-9, means.sum(axis=1)
    low = (centres - reach).min()
    width = ((centres + reach).max() - low) / _BINS
    spectra = np.ones((2, _BINS // 2 + 1), complex)
    for pixel in range(scores.shape[1]):
        below, share = np.divmod((scores[:, pixel] - low * (pixel == 0)) / width, 1)
        index = np.append(below, below + 1).astype(np.intp) % _BINS
        weights = np.hstack([pmfs[..., pixel] * (1 - share), pmfs[..., pixel] * share])
        spectra *= np.fft.rfft([np.bincount(index, each, _BINS) for each in weights])
    gap = np.cumsum(np.fft.irfft(spectra[0] - spectra[1]))
    # Where the states lie far apart, many thresholds are equally good, and the middle one is taken.
    best = np.flatnonzero(gap > gap.max() - 1e-9)
    return float(min(0.5 + gap.max() / 2, 1.0)), float(low + (np.median(best) + 0.5) * width)
