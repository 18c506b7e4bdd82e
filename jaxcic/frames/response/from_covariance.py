"""The read-out response from the covariance of neighbouring pixels' noise, which suits lit frames.

Successive frames are subtracted, and cut into tiles. Across the axis under test, each tile is expanded in
discrete orthogonal (Gram) polynomials. Light that has passed the optics stays in the low degrees, while noise
fills all alike and keeps its correlation along the axis. The rise of that covariance with the signal is the
response's autocorrelation, whatever the read noise does. The response is the way in which the read-out
spreads a pixel's signal over the next few. A level is a brightness level: a group of tiles of similar signal.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums

LAGS = 4  # The covariance is measured between pixels up to this far apart.
_TILE = 8  # A tile's side, in pixels.
_POLYNOMIALS = np.linalg.qr(np.vander(np.linspace(-1, 1, _TILE), increasing=True))[0].T.astype(np.float32)
# Polynomials from this degree up are called fine detail. Lower degrees are used only if they hold no light.
_FINE = 4
_ALWAYS_USED = 6  # From this degree up, a polynomial changes sign at almost every pixel, as light cannot.
# Tiles are grouped into levels at these quantiles of their signal, more finely at the bright end.
_QUANTILES = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98])
_LOWER_QUANTILES = np.append(0.0, _QUANTILES)
# Tiles above this quantile may hold the cores of spots of light, whose changes may reach the finest detail.
_SPOT_CORES = 0.9
# If faint tiles have this share of the bright tiles' variance, the light is even, and all count as bright.
_NEARLY_AS_NOISY = 0.6
_JACKKNIFE_GROUPS = 48  # With this many, the errors are themselves known to about 10 %.
# White noise gives degrees 2 and 3 this many times the fine power in about 1 tile of 1000. A spot gives more.
_MAX_COARSE_TO_FINE = 3.5
_NOISIEST = 4.0  # A tile with more than this multiple of its level's median variance is weighted down.
# Two frames are not subtracted if their noise differs by more than this factor, which is 2 in variance.
_UNLIKE_NOISE = 1.4
# A response falls by over half at each lag. If the last keeps over this share, the image has stripes.
_STRIPE_RATIO = 0.75
_LEAST_GOOD_SHARE = 0.6  # A tile with a smaller share of unmasked pixels is not used.
# Successive differences share a frame, which raises the variance of a mean over them by this factor.
SHARED_FRAME_FACTOR = 1.5
_MAX_SKEW = 3.0  # Each tile's skew is clipped here, so that one cosmic ray cannot decide the direction.


class Correlations(NamedTuple):
    """The noise's autocorrelation along one axis, with errors. Each array runs over lags 0 to `LAGS`.

    Attributes:
        of_signal: That of the shot noise, which is the part that rises with the signal.
        bright: That of all the noise in the brighter tiles, whose variance is `bright_variance` codes².
        faint: The same in the fainter half of the tiles.
        asymmetry: A third moment, which has the correlation's sign if the signal moves to higher indices.
    """

    of_signal: np.ndarray
    of_signal_error: np.ndarray
    bright: np.ndarray
    bright_error: np.ndarray
    faint: np.ndarray
    faint_error: np.ndarray
    bright_variance: float
    faint_variance: float
    asymmetry: float


def correlations_along_rows(images: list[np.ndarray]) -> Correlations | None:
    """Measure the correlations in float32 images, in ADC codes and NaN where masked; None if too small."""
    height, width = images[0].shape
    if height < _TILE or width < LAGS + _TILE:
        return None
    pairs = [_tile_statistics(*_frames_to_subtract(*pair)) for pair in pairwise(images)]
    pairs = pairs or [_tile_statistics(images[0], None)]
    signal, skew, covariances = (np.concatenate(each, axis=-1) for each in zip(*pairs, strict=True))
    # Successive differences share a frame, so a tile stays in one jackknife group for eight of them. It then
    # moves on by 17 groups, a number that has no factor in common with the number of groups.
    pair, place = np.divmod(np.arange(signal.size), signal.size // len(pairs))
    groups = (place + pair // 8 * 17) % _JACKKNIFE_GROUPS
    coarse, fine = covariances[0, _FINE - 2 : _FINE].mean(axis=0), covariances[:, _FINE:].mean(axis=1)
    # Lag 0 is the variance. An edge or a cosmic ray's tail along the axis correlates the last two lags too.
    usable = (coarse < _MAX_COARSE_TO_FINE * fine[0]) & (np.abs(fine[-1] + fine[-2]) < fine[0])
    if np.count_nonzero(usable) < _JACKKNIFE_GROUPS:
        return None
    return _regression(signal[usable], skew[usable], covariances[..., usable], groups[usable])


def _frames_to_subtract(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return both frames; or only one that is far quieter, since their difference would bury its noise."""
    rows = slice(None, None, len(first) // 32 + 1)
    roughness = [np.nan_to_num(np.abs(np.diff(each[rows]))).mean() for each in (first, second)]
    if max(roughness) > _UNLIKE_NOISE * min(roughness):
        return (first, second)[np.argmin(roughness)], None
    return first, second


def _tile_statistics(image: np.ndarray, following: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Return each tile's signal and skew, and its covariances of shape (lags, degrees, tiles)."""
    change = image if following is None else (image - following) * np.float32(0.5**0.5)
    light = image if following is None else (image + following) / 2
    width = (image.shape[1] - LAGS) // _TILE * _TILE
    terms = _POLYNOMIALS @ _strips(change)  # The shape is (strips, degrees, columns).
    good = np.isfinite(terms[:, :1, :width])
    np.nan_to_num(terms, copy=False)
    share = _tile_means(good.astype(np.float32))
    products = (terms[..., :width] * terms[..., lag : width + lag] for lag in range(LAGS + 1))
    covariances = np.array([_tile_means(each) for each in products])
    covariances /= np.where(share > _LEAST_GOOD_SHARE, share, np.nan)
    # A difference of frames has no third moment, so that comes from one of them, less its smooth part.
    detail = np.nan_to_num(image - _smoothed(image), copy=False)
    first, second = (_strips(detail)[..., lag : width + lag] for lag in (0, 1))
    skew = _tile_means((first * second * (first - second)).mean(axis=1, keepdims=True))
    power = _tile_means((first * first).mean(axis=1, keepdims=True))
    signal = _tile_means(_strips(_smoothed(light))[..., :width].mean(axis=1, keepdims=True))
    return signal[0], skew[0] / (power[0] + 1e-6) ** 1.5, covariances


def _strips(image: np.ndarray) -> np.ndarray:
    return image[: len(image) // _TILE * _TILE].reshape(-1, _TILE, image.shape[1])


def _tile_means(strips: np.ndarray) -> np.ndarray:
    """Average over each tile's columns, from the shape (strips, rows, columns) to (rows, tiles)."""
    means = strips.reshape(-1, _TILE) @ np.full(_TILE, 1 / _TILE, np.float32)
    return means.reshape(*strips.shape[:2], -1).swapaxes(0, 1).reshape(strips.shape[1], -1)


def _smoothed(image: np.ndarray) -> np.ndarray:
    """Return the local mean, over a box that covers all the pixels that the response couples."""
    good = np.isfinite(image)
    filled = image if good.all() else np.where(good, image, np.median(image[good]) if good.any() else 0)
    return box_sums(filled, 3, 2 * LAGS + 1, mirrored=True) / (3 * (2 * LAGS + 1))


def _regression(
    signal: np.ndarray, skew: np.ndarray, covariances: np.ndarray, groups: np.ndarray
) -> Correlations:
    """Regress the covariances on the variance, with the signal as instrumental variable; jackknife errors."""
    level = np.searchsorted(np.quantile(signal, _QUANTILES), signal)
    # The axes are quantity, jackknife group and level. The quantities: count, signal, covariance at each lag.
    sums = np.zeros((LAGS + 3, _JACKKNIFE_GROUPS, len(_LOWER_QUANTILES)))
    light_free = _LOWER_QUANTILES < _SPOT_CORES
    for number in np.unique(level):
        tiles = covariances[..., level == number]
        fine = tiles[0, _FINE:].mean(axis=0)
        weights = np.minimum(_NOISIEST * np.median(fine) / fine, 1.0)
        lowest = _lowest_light_free_degree(tiles[0] * weights)
        light_free[number] |= lowest < _FINE
        # Skip one more degree than shows light. Faint tiles keep all fine detail, where smoothing would show.
        highest_start = _FINE if _LOWER_QUANTILES[number] < 0.5 else _ALWAYS_USED
        used = tiles[:, min(lowest + 1, highest_start) :] if lowest else tiles
        columns = [np.full(len(fine), used.shape[1]), used.shape[1] * signal[level == number]]
        for row, values in zip(sums, [*columns, *(used.sum(axis=1) * weights)], strict=True):
            row[:, number] = np.bincount(groups[level == number], values, _JACKKNIFE_GROUPS)
    total = sums.sum(axis=1, keepdims=True)
    total_pixels, _, total_power = total[:3]  # Each has the shape (1, levels).
    variance = np.maximum(total_power / np.maximum(total_pixels, 1), 1e-6)
    # The first replicate has all the groups, and each of the others lacks one.
    pixels, light, *products = np.concatenate([total, total - sums], axis=1)
    weights = np.where(light_free, 1 / variance**2, 0.0)
    centre = (weights * light).sum(axis=1, keepdims=True) / (weights * pixels).sum(axis=1, keepdims=True)
    instrument = weights * (light / np.maximum(pixels, 1) - centre)
    fainter = _LOWER_QUANTILES < 0.5
    nearly_as_noisy = variance[0] > _NEARLY_AS_NOISY * variance[0, _LOWER_QUANTILES < _SPOT_CORES].max()
    brighter = light_free & (~fainter | nearly_as_noisy)
    return Correlations(
        *_autocorrelation((instrument * products).sum(axis=2)),
        *_autocorrelation((np.where(brighter, 1 / variance, 0.0) * products).sum(axis=2)),
        *_autocorrelation((np.where(fainter, 1 / variance, 0.0) * products).sum(axis=2)),
        _harmonic_mean(variance[0, brighter], total_pixels[0, brighter]),
        _harmonic_mean(variance[0, fainter], total_pixels[0, fainter]),
        float(skew.clip(-_MAX_SKEW, _MAX_SKEW).sum()),
    )


def _harmonic_mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(weights.sum() / max(weights @ (1 / values), 1e-30))


def _lowest_light_free_degree(powers: np.ndarray) -> int:
    """Return the degree down to which tiles have no more power than in their fine detail, within 2 σ."""
    excess = powers[:_ALWAYS_USED] - powers[_ALWAYS_USED:].mean(axis=0)
    lit = excess.mean(axis=1) > 2 * excess.std(axis=1) * (SHARED_FRAME_FACTOR / powers.shape[1]) ** 0.5
    return int(np.flatnonzero(lit)[-1]) + 1 if lit.any() else 0


def _autocorrelation(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each lag's covariance over the variance, and its error: infinite if the variance is under 3σ.

    `replicates` has a row for each lag. Column 0 is from all the data, and each other lacks one group.
    """
    spread = np.sqrt(_JACKKNIFE_GROUPS - 1)  # This turns the replicates' σ into a standard error.
    if not replicates[0, 0] > 3 * spread * replicates[0, 1:].std():
        return np.zeros(LAGS + 1), np.full(LAGS + 1, np.inf)
    farthest, before = replicates[-1], replicates[-2]
    if farthest[0] > max(3 * spread * farthest[1:].std(), _STRIPE_RATIO * before[0]):
        # Stripes along the axis correlate all lags alike, whereas a response dies away.
        replicates = replicates - farthest
    ratios = replicates / replicates[0]
    errors = spread * ratios[:, 1:].std(axis=1)
    errors[-1] = max(errors[-2:])  # Subtracting stripes makes the last lag 0, with no scatter.
    return ratios[:, 0], errors
