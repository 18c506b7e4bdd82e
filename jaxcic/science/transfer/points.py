"""Turn the frames at one level of light into points of the photon transfer curve.

Noise is measured between frames, so the pixels' unequal response (PRNU) drops out. Pixels are binned by a
guide image whose noise is independent of theirs. Within each bin an offset and a multiple of the scene's
image (`template`) are subtracted from each frame, so a drifting lamp or bias drops out too.
"""

from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from scipy.ndimage import correlate, maximum_filter

from jaxcic.science.transfer import neighbours
from jaxcic.science.transfer.levels import FlatLevel

_BLOCK, _BATCH_PIXELS = 8, 1 << 20  # The frames that share one mean image, and the pixels read at a time.
_CLIP_SIGMAS = 6.0  # Cuts out cosmic rays, but too little of Gaussian noise to lower its variance.
_FEWEST_PIXELS, _FEWEST_READINGS = 6, 100  # In a bin. A hundred readings give its variance to 14 %.
# Clipping this share of a bin's readings lowers its variance by under 0.1 %.
_PILE_UP = 3e-4
_Sums = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """One bin of one level, in DN.

    Attributes:
        mean: The mean raw value. The bias is still in it, but its fixed pattern is not.
        variance: The variance of a single pixel.
        windows: The variance alone, and then plus the neighbours' covariances in ever wider windows.
        relative_covariance: The sampling covariance of `windows`, over the square of the variance.
        third: (a, b, v). Once the curve's slope s is fitted, the third cumulant is a − b·s ± √(v·variance³).
        clipped: +1 if values pile up at the converter's highest code, −1 at its lowest, and else 0.
        outliers: The share of readings that lay far from the pixel's others.
    """

    level: FlatLevel
    pixels: int
    mean: float
    variance: float
    windows: np.ndarray
    relative_covariance: np.ndarray
    third: tuple[float, float, float]
    clipped: int
    outliers: float


class _Bins:
    """Pixels of like brightness, each bin's in one stretch of `order`."""

    def __init__(self, guide: np.ndarray, template: np.ndarray, good: np.ndarray, noise: float, fewest: int):
        # Bins are 3 × `noise` wide if faint, and a tenth of the signal if bright; wider if too few are full.
        position = 10 * np.arcsinh((guide[good] - guide[good].min()) / (30 * noise))
        while True:
            index = position.astype(int)
            full = np.bincount(index) >= fewest
            if full[index].mean() >= 0.75 or not index.any():
                break
            position /= 2
        self.labels = np.full(good.shape, -1, np.int16)
        self.labels[good] = np.where(full, np.cumsum(full) - 1, -1)[index]
        self.order = np.argsort(self.labels, axis=None, kind="stable")[(self.labels < 0).sum() :]
        self.sizes = np.bincount(self.labels.ravel()[self.order])
        self.starts = np.cumsum(self.sizes) - self.sizes
        if self.sizes.size:
            vectors = np.stack([np.ones(self.order.size), self.centred(self.take(template))])
            self.basis = (vectors / self.repeat(np.sqrt(self.sum(vectors**2)) + 1e-12)).astype(np.float32)

    def take(self, images: np.ndarray) -> np.ndarray:
        return images.reshape(*images.shape[:-2], -1).take(self.order, axis=-1)

    def images(self, values: np.ndarray) -> np.ndarray:
        flat = np.zeros((*values.shape[:-1], self.labels.size), values.dtype)
        flat[..., self.order] = values
        return flat.reshape(*values.shape[:-1], *self.labels.shape)

    def sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=-1, dtype=float)

    def repeat(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.sizes, axis=-1)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - self.repeat(self.sum(values) / self.sizes)

    def fitted_trend(self, values: np.ndarray) -> np.ndarray:
        flat, sloped = (self.repeat(self.sum(values * one).astype(np.float32)) * one for one in self.basis)
        return flat + sloped

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """Return each bin's robust σ. For Gaussian noise, 90 % of the values lie within 1.645σ."""
        parts = (part[..., :: 1 + part.size // 20_000] for part in np.split(values, self.starts[1:], axis=-1))
        return np.array([np.quantile(np.abs(part), 0.9) / 1.645 for part in parts], np.float32)


def converter_limits(levels: list[FlatLevel], saturation: float | None) -> tuple[float, float]:
    """Return the lowest and the highest raw DN, at which values pile up if they are clipped."""
    highest = max(each.highest for each in levels) if saturation is None else saturation
    return min(each.lowest for each in levels), highest


def measure_points(
    level: FlatLevel, limits: tuple[float, float], pattern: np.ndarray | None
) -> list[CurvePoint]:
    """Return a level's points. `limits` are the converter's, and `pattern` is the bias about its mean."""
    count, good, frames = len(level.means), level.good, level.frames()
    if count < 2:
        return []
    for_guide = 0 if count == 2 or level.recording.dark else 1
    blocks = max((count - for_guide) // _BLOCK, 1)
    length = (count - for_guide) // blocks
    spare = list(islice(frames, count - blocks * length))
    batch = length * max(_BATCH_PIXELS // (length * good.size), 1)
    stacks = (np.stack([frame, *islice(frames, batch - 1)]) for frame in frames)
    first = next(stacks)
    template = np.median(spare, axis=0) if spare else first.mean(axis=0)
    # Where no frame can be spared, corner neighbours are the guide: the nearest may share a pixel's noise.
    guide = template if spare else _corners(template, good)
    change = np.diff(first[: 2 + 2000 // good.size][:, good], axis=0)  # Small frames need several pairs.
    noise = np.quantile(np.abs(change - np.median(change, axis=1, keepdims=True)), 0.68) / np.sqrt(2)
    fewest = max(_FEWEST_PIXELS, _FEWEST_READINGS // (blocks * (length - 1)))
    width = np.inf if level.recording.dark else max(noise, level.step, 1e-6)  # A dark needs only one bin.
    bins = _Bins(guide, template, good, width, fewest)
    if not bins.sizes.size:
        return []
    sums: _Sums = {}
    for stack in chain([first], stacks):
        values = bins.take(stack).reshape(-1, length, bins.order.size)
        for name, each in _block_sums(values, bins, bins.take(guide), limits, level.step).items():
            sums[name] = sums.get(name, 0) + each
    offsets = np.zeros(bins.sizes.size) if pattern is None else bins.sum(bins.take(pattern)) / bins.sizes
    responses = neighbours.ring_responses(bins.labels, bins.images(bins.basis))
    return [
        _point(level, {name: each[..., n] for name, each in sums.items()}, response, blocks, length, offset)
        for n, (response, offset) in enumerate(zip(responses, offsets, strict=True))
        if sums["kept"][n] or sums["stuck"][n]
    ]


def _corners(image: np.ndarray, good: np.ndarray) -> np.ndarray:
    kernel = np.array([[1.0, 0, 1], [0, 0, 0], [1, 0, 1]])
    if 1 in image.shape:
        # A single line has no corners, so the next pixels but one stand in for them.
        kernel = np.array([1.0, 0, 0, 0, 1]).reshape([1 if length == 1 else 5 for length in image.shape])
    total, number = (correlate(each, kernel, mode="constant") for each in (image, good.astype(float)))
    return np.where(number > 0, total / np.maximum(number, 1), image[good].mean())


def _block_sums(
    values: np.ndarray, bins: _Bins, guide: np.ndarray, limits: tuple[float, float], step: float
) -> _Sums:
    """Return each bin's sums over `values` (blocks, frames, pixels), without cosmic rays and stuck pixels."""
    means = values.mean(axis=1, dtype=float)
    deviations = values - means[:, None].astype(np.float32)
    top, bottom = (values >= limits[1]).sum(axis=1), (values <= limits[0]).sum(axis=1)
    stuck = np.maximum(top, bottom) == values.shape[1]  # Clipped in every frame of the block.
    trend, dropped = bins.fitted_trend(deviations), stuck
    for _ in range(3):
        residuals = deviations - trend
        far = np.abs(residuals) > _CLIP_SIGMAS * bins.repeat(np.maximum(bins.deviation(residuals), step / 2))
        if not (far.any() or stuck.any()):
            break
        # A ray's faint rim is no outlier by itself, so its neighbours are dropped too.
        dropped = stuck | bins.take(maximum_filter(bins.images(far.any(axis=1)), 3, axes=(1, 2)))
        trend = bins.fitted_trend(np.where(dropped[:, None], trend, deviations))
    kept = ~dropped
    residuals = (deviations - trend) * kept[:, None]
    squares = residuals**2
    sums = {
        "pixels": np.ones_like(kept),
        "kept": kept,
        "mean": means * kept,
        "unmasked_mean": means,
        "cubes": (squares * residuals).sum(axis=1),
        # A ray that reaches the top is no sign of saturation.
        "top": np.where(kept, top, 0),
        "bottom": np.where(kept, bottom, 0),
        "stuck": stuck * np.where(top >= bottom, 1, -1),
        "far": far.sum(axis=1),
    }
    if values.shape[1] == 2:
        # A pair's difference has no skew, but skew correlates its square with the noise of the pair's mean.
        noise = (means - guide) * kept
        noise -= kept * bins.repeat(bins.sum(noise) / np.maximum(bins.sum(kept), 1))
        sums |= {"noise2": noise**2, "by_square": noise * squares.sum(axis=1), "by_mean": noise * means}
    products = neighbours.ring_products(bins.images(residuals).reshape(-1, *bins.labels.shape))
    totals = {name: bins.sum(each).sum(axis=0) for name, each in sums.items()}
    return totals | {"products": bins.sum(bins.take(products))}


def _point(
    level: FlatLevel, sums: _Sums, response: np.ndarray, blocks: int, length: int, offset: float
) -> CurvePoint:
    kept, pixels = max(float(sums["kept"]), 1.0), int(sums["pixels"]) // blocks
    dof = (length - 1) * kept / pixels
    variance = float(sums["products"][0] / response[0, 0] / dof)
    weights = neighbours.window_weights(response, level.good.shape)
    if length == 2:
        square, mean, noise2 = (float(sums[name]) / kept for name in ("by_square", "by_mean", "noise2"))
        third = 2 * square, 2 * mean - variance, 8 * noise2 / max(variance, 1e-12) / kept
    else:
        factor = length / ((length - 1) * (length - 2) * kept) / (response[0, 0] / pixels) ** 3
        third = float(sums["cubes"]) * factor, 0.0, 6 * factor  # The k-statistic k₃, and its variance.
    if abs(sums["stuck"]) > kept:
        mean, clipped = float(sums["unmasked_mean"] / sums["pixels"]), int(np.sign(sums["stuck"]))
    else:
        piled = max(5, _PILE_UP * kept * length)
        mean = float(sums["mean"]) / kept
        clipped = 1 if sums["top"] > piled else -1 if sums["bottom"] > piled else 0
    windows, covariance = weights @ sums["products"] / dof, 2 * weights @ response @ weights.T / dof
    outliers = float(sums["far"] / sums["pixels"]) / length
    return CurvePoint(level, pixels, mean - offset, variance, windows, covariance, third, clipped, outliers)
