"""Read out sites that are either bright or dark in each frame, such as trapped atoms and ions.

A site's readings (its pixels' values in each frame) are a mixture of two states, which is fitted by
expectation-maximisation (EM). Each frame then gets a log-likelihood ratio, and the site a read-out fidelity:
1 minus the mean of the two error rates. A pixel's flux is its mean number of e⁻ in a frame.
"""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.regions import resolve_region
from jaxcic.readers.source import Camera
from jaxcic.results.fit_result import Estimate
from jaxcic.results.movie import Site
from jaxcic.science.given_maps import one_image
from jaxcic.science.movies.conversion import Conversion
from jaxcic.science.movies.probabilities import BinnedTable

# The mixture is fitted to a sample of about this many readings, but of at least this many frames.
_READINGS, _MIN_FRAMES = 1 << 20, 400
_MAX_PIXELS = 1 << 16  # All the sites together may hold this many, which bounds the tables in memory.
_MAX_ITERATIONS, _CONVERGED = 100, 1e-4  # EM stops when the states' probabilities change by less on average.
# The likelihood-ratio test for two states: 2·Δln L must exceed the mean of a χ², with one degree of freedom
# for each pixel, by this many σ plus this margin.
_SIGMAS, _MARGIN = 3, 10
_MIN_SEPARATION = 0.05  # Uncertain states widen the fluxes' errors by at most the inverse of this.
_FLOOR = 1e-10  # This is added to every probability, to limit the weight of any one reading.
_BINS, _REACH = 1 << 13, 10.0  # The grid for the distribution of a sum: its size, and its half-width in σ.
_Sites = dict[str, np.ndarray]  # Each site's name, and the flat indices of its pixels.
_Signals = Callable[[int], Iterator[np.ndarray]]  # Yields the frames at a given stride, in DN above the bias.


def site_pixels(given: Any, shape: tuple[int, ...]) -> _Sites:
    """Return the flat indices of each site's pixels, from boxes, or from an image of labels or its file."""
    # A string is a file's name unless it has a comma after a colon, as the box "Y0:Y1,X0:X1" does.
    if isinstance(given, os.PathLike) or (isinstance(given, str) and "," not in given.partition(":")[2]):
        given = one_image(given, "the sites' labels")[0]
    if isinstance(given, np.ndarray):
        sites = _labelled(given, shape)
    else:
        one_box = not isinstance(given, list | tuple) or (given and isinstance(given[0], slice))
        boxes = [resolve_region(each, shape, Camera(), "site") for each in ([given] if one_box else given)]
        index = np.arange(math.prod(shape)).reshape(shape)
        sites = {",".join(f"{s.start}:{s.stop}" for s in box): index[box].ravel() for box in boxes}
    if not 0 < (total := sum(map(len, sites.values()))) <= _MAX_PIXELS:
        raise InputError(f"the sites must hold from 1 to {_MAX_PIXELS:,} pixels, not {total:,}")
    return sites


def _labelled(labels: np.ndarray, shape: tuple[int, ...]) -> _Sites:
    from scipy import ndimage

    if labels.shape != shape:
        raise InputError(f"the sites' labels have shape {labels.shape}, but the frames have {shape}")
    if labels.dtype.kind not in "biuf" or not np.all((labels >= 0) & (np.modf(labels)[0] == 0)):
        raise InputError("the sites' labels must be whole numbers, with 0 outside the sites")
    labels = ndimage.label(labels)[0] if np.unique(labels[labels > 0]).size == 1 else labels.astype(int)
    return {str(name): at[0] for name, at in ndimage.value_indices(labels.ravel(), ignore_value=0).items()}


def read_sites(
    signals: _Signals, frames: int, sites: _Sites, table: BinnedTable, conversion: Conversion, given: Any
) -> tuple[Site, ...]:
    """Return each site's states. `given` holds images of the dark and the bright flux, or is None."""
    pixels, starts = np.concatenate(list(sites.values())), np.cumsum([0, *map(len, sites.values())])[:-1]
    stride = max(frames // max(_READINGS // len(pixels), _MIN_FRAMES), 1)
    sample = np.array([frame.take(pixels) for frame in signals(stride)])
    ratios, results, scores = np.full((frames, len(sites)), np.nan), [], []
    for name, readings, log_ratio in zip(sites, np.split(sample, starts[1:], axis=1), ratios.T, strict=True):
        fluxes = None if given is None else np.array([each.take(sites[name]) for each in given])
        if fluxes is not None and np.isnan(fluxes).any():
            raise InputError("bright and dark must have a flux in every pixel of the sites")
        if fluxes is not None and fluxes[1].sum() <= fluxes[0].sum():
            raise InputError(f"site {name}: its bright flux is not above its dark flux")
        fluxes, errors, share = _fit_mixture(readings, table, conversion, fluxes)
        # A pixel that is always masked adds nothing to the fidelity either.
        seen = fluxes[:, np.isfinite(readings).any(axis=0)]
        if math.isnan(share) or not seen.size:
            results.append(Site(name, len(sites[name]), log_ratio))
            scores.append(np.full((len(table.values), len(sites[name])), np.nan))
            continue
        dark, bright = seen.sum(axis=1).tolist()
        fidelities = _fidelities(table, conversion, seen, errors)
        results.append(Site(name, len(sites[name]), log_ratio, bright, dark, share, *fidelities))
        scores.append(_log_ratios(*map(table.at, fluxes)))
    # Every frame is read once more, to fill in the sites' `log_ratio`.
    score, columns = np.hstack(scores), np.arange(len(pixels))
    for row, readings in zip(ratios, (frame.take(pixels) for frame in signals(1)), strict=True):
        row[:] = np.add.reduceat(score[table.bins(readings), columns] * np.isfinite(readings), starts)
    return tuple(results)


def _log_ratios(dark: np.ndarray, bright: np.ndarray) -> np.ndarray:
    return np.log((bright + _FLOOR) / (dark + _FLOOR))


def _fit_mixture(
    readings: np.ndarray, table: BinnedTable, conversion: Conversion, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit one site's readings, of shape (frames, pixels), with its fluxes held if they are `given`.

    Returns the pixels' dark and bright fluxes, the errors of the two sums, and the share of the frames that
    is bright, which is NaN if they do not show two states.
    """
    from scipy.special import expit

    good, bins, size = np.isfinite(readings), table.bins(readings), readings.shape[1]
    electrons = np.nan_to_num(conversion.electrons(readings))

    def log_likelihood(flux: np.ndarray) -> np.ndarray:
        return np.log(table.at(flux) + _FLOOR)[bins, np.arange(size)].sum(axis=1, where=good)

    p_bright = (electrons.sum(axis=1) > electrons.sum(axis=1).mean()).astype(float)
    for _ in range(_MAX_ITERATIONS):
        share = float(np.clip(p_bright.mean(), 1e-9, 1 - 1e-9))
        states = [_mean_flux(electrons, good * p[:, None], conversion) for p in (1 - p_bright, p_bright)]
        fluxes = np.array([flux for flux, _ in states]) if given is None else given
        dark, bright = log_likelihood(fluxes[0]) + np.log1p(-share), log_likelihood(fluxes[1]) + np.log(share)
        before, p_bright = p_bright, expit(bright - dark)
        if np.abs(p_bright - before).mean() < _CONVERGED:
            break
    if given is not None:
        return given, np.zeros(2), share
    one_state = log_likelihood(_mean_flux(electrons, good, conversion)[0])
    twice_log_ratio = 2 * np.sum(np.logaddexp(dark, bright) - one_state)
    critical = size + _SIGMAS * (2 * size) ** 0.5 + _MARGIN
    two_states = twice_log_ratio > critical and np.diff(fluxes.sum(axis=1)) > 0
    # Frames whose state is uncertain say less about either. This is 1 if every frame's state is certain.
    separation = max(p_bright.var() / (share * (1 - share)), _MIN_SEPARATION)
    return fluxes, np.array([error for _, error in states]) / separation, share if two_states else math.nan


def _mean_flux(electrons: np.ndarray, weights: np.ndarray, conversion: Conversion) -> tuple[Any, float]:
    """Return each pixel's weighted mean over the frames, and the error of the site's sum.

    The means are shrunk towards the site's mean (James-Stein shrinkage). Their noise would otherwise pass
    for structure, which weakens the likelihood ratio and overstates the fidelity.
    """
    frames = np.maximum(weights.sum(axis=0), 1.0)
    flux = (weights * electrons).sum(axis=0) / frames
    variance = conversion.variance_of_mean(max(flux.mean(), 0), frames).sum()
    noise_share = variance * (1 - 1 / flux.size) / (flux.size * flux.var() + 1e-30)
    shrunk = flux.mean() + max(1 - noise_share, 0) * (flux - flux.mean())
    # A flux of zero would rule out a state for one stray electron, so the least is half the mean's error.
    return np.maximum(shrunk, variance**0.5 / flux.size / 2), variance**0.5


def _fidelities(
    table: BinnedTable, conversion: Conversion, fluxes: np.ndarray, errors: np.ndarray
) -> tuple[Estimate, float, float]:
    """Return the fidelities of the likelihood ratio and of the best threshold, and that threshold."""

    def of_ratio(states: np.ndarray) -> float:
        dark, bright = map(table.at, states)
        return _best_threshold(_log_ratios(dark, bright), dark, bright)[0]

    value = of_ratio(fluxes)
    # Each state's flux is moved by its error towards the other's, where the fidelity changes most. Row 0 of
    # `factors` raises the dark flux, at most tenfold, and row 1 lowers the bright flux.
    factors = np.clip(1 + np.diag(errors * (1, -1) / np.maximum(fluxes.sum(axis=1), 1e-9)), 0, 10)
    changes = [of_ratio(fluxes * each[:, None]) - value for each in factors] if errors.any() else []
    sums = np.repeat(conversion.electrons(table.values)[:, None], fluxes.shape[1], axis=1)
    return Estimate(value, math.hypot(*changes)), *_best_threshold(sums, *map(table.at, fluxes))


def _best_threshold(scores: np.ndarray, dark: np.ndarray, bright: np.ndarray) -> tuple[float, float]:
    """Return the highest fidelity of any threshold on the summed scores, and that threshold.

    Each argument has the shape (bins, pixels): a reading's score, and its probability in each state. The
    distribution of the sum is the convolution of the pixels' distributions, which is done by FFT.
    """
    pmfs = np.array([dark, bright])  # The axes are (state, bin, pixel).
    means = (pmfs * scores).sum(axis=1)
    spreads = np.sqrt((pmfs * (scores - means[:, None]) ** 2).sum(axis=(1, 2)))
    # One rare reading can reach further than many standard deviations of the sum.
    furthest = np.abs((scores - means[:, None]) * (pmfs > 1e-8)).max(axis=(1, 2))
    reach, centres = _REACH * spreads + furthest + 1e-9, means.sum(axis=1)
    low = (centres - reach).min()
    width = ((centres + reach).max() - low) / _BINS
    spectra = np.ones((2, _BINS // 2 + 1), complex)
    for pixel in range(scores.shape[1]):
        # Each score is split between two grid points. The grid's origin, `low`, is subtracted only once.
        below, share = np.divmod((scores[:, pixel] - (0 if pixel else low)) / width, 1)
        index = np.append(below, below + 1).astype(np.intp) % _BINS
        weights = np.hstack([pmfs[..., pixel] * (1 - share), pmfs[..., pixel] * share])
        spectra *= np.fft.rfft([np.bincount(index, each, _BINS) for each in weights])
    # P(sum ≤ threshold | dark) − P(sum ≤ threshold | bright), which is 2 × fidelity − 1.
    gap = np.cumsum(np.fft.irfft(spectra[0] - spectra[1]))
    # Where the states lie far apart, many thresholds are equally good, and the middle one is taken.
    best = np.flatnonzero(gap > gap.max() - 1e-9)
    return float(min(0.5 + gap.max() / 2, 1.0)), float(low + (np.median(best) + 0.5) * width)
