"""Turn the frames at one level of illumination into points of the photon transfer curve.

Noise is measured within blocks of successive frames, so the pixels' unequal response (PRNU) drops out. Pixels
are binned by a brightness that their measured noise does not enter. In each bin an offset and a multiple of
the scene (the image of the light) are subtracted from each frame, so a drifting lamp or bias drops out too.
"""

from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from scipy.ndimage import correlate

from jaxcic.frames.arrays import grown
from jaxcic.science.transfer import neighbours
from jaxcic.science.transfer.levels import FlatLevel

_BLOCK, _BATCH_PIXELS = 8, 1 << 20  # The frames that share one mean image, and the pixels read at a time.
_CLIP_SIGMAS = 6.0  # Cuts out cosmic rays, but too little of Gaussian noise to lower its variance.
_ONE_SIGMA_SHARE = 0.68  # This share of Gaussian values lies within 1σ.
_FEWEST_PIXELS, _FEWEST_READINGS = 6, 100  # A bin needs these. 100 readings give its variance to 14 %.
# A bin is clipped if over this share of its readings, and over this many, lie at a limit of the converter. A
# smaller share lowers its variance by under 0.1 %.
_PILE_UP, _FEW = 3e-4, 5
# A bin is the flat indices of its pixels, and an orthonormal basis for an offset and a multiple of the scene.
_Bins = list[tuple[np.ndarray, np.ndarray]]
_Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """One bin of one level, in DN.

    Attributes:
        mean: The mean raw value. The bias is still in it, but its fixed pattern is not.
        variance: The variance of a single pixel.
        windows: The variance alone, and then plus the neighbours' covariances in ever wider neighbourhoods.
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


def converter_limits(levels: list[FlatLevel], saturation: float | None) -> _Limits:
    """Return the lowest and the highest raw DN, at which values pile up if they are clipped."""
    highest = max(each.statistics["highest"].max() for each in levels) if saturation is None else saturation
    return min(each.statistics["lowest"].min() for each in levels), highest


def measure_points(level: FlatLevel, limits: _Limits, pattern: np.ndarray | None) -> list[CurvePoint]:
    """Return a level's points. `limits` are the converter's, and `pattern` is the bias about its mean."""
    count, good, frames = len(level.sources), level.good, level.frames()
    if count < 2:
        return []
    # At least one frame is set aside to show the scene, unless that is dark or would leave no pair.
    usable = count if count == 2 or level.recording.dark else count - 1
    blocks = max(usable // _BLOCK, 1)
    length = usable // blocks
    set_aside = list(islice(frames, count - blocks * length))
    batch = length * max(_BATCH_PIXELS // (length * good.size), 1)
    stacks = (np.stack([frame, *islice(frames, batch - 1)]) for frame in frames)
    first = next(stacks)
    scene = np.median(set_aside, axis=0) if set_aside else first.mean(axis=0)
    # With no frame set aside, a pixel's own mean holds its noise, so its neighbours give its brightness.
    brightness = scene if set_aside else _mean_of_corners(scene, good)
    change = np.diff(first[: 2 + 2000 // good.size][:, good], axis=0)  # Some 2000 differences, or one pair.
    scatter = np.abs(change - np.median(change, axis=1, keepdims=True))
    noise = np.quantile(scatter, _ONE_SIGMA_SHARE) / np.sqrt(2)
    noise = np.inf if level.recording.dark else max(noise, level.step, 1e-6)  # A dark needs only one bin.
    fewest = max(_FEWEST_PIXELS, _FEWEST_READINGS // (blocks * (length - 1)))
    bins, used = _bins(brightness, scene, good, noise, fewest)
    if not bins:
        return []
    order = np.concatenate([pixels for pixels, _ in bins])
    starts = np.cumsum([0] + [len(pixels) for pixels, _ in bins[:-1]])
    totals: dict[str, np.ndarray] = {}
    for stack in chain([first], stacks):
        images = _pixel_sums(stack.reshape(-1, length, good.size), bins, used, brightness, limits, level.step)
        for name, image in images.items():
            totals[name] = totals.get(name, 0) + np.add.reduceat(image.take(order, -1), starts, -1, float)
    points = []
    for number, (pixels, basis) in enumerate(bins):
        sums = {name: each[..., number] for name, each in totals.items()}
        if sums["kept"] or sums["stuck"]:
            offset = 0.0 if pattern is None else pattern.take(pixels).mean()
            # This matrix turns covariances into expected `ring_products`. [0, 0] is the degrees of freedom.
            response = neighbours.ring_response(used, pixels, basis)
            points.append(_point(level, sums, response, (blocks, length, len(pixels)), offset))
    return points


def _mean_of_corners(image: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return the mean of each pixel's diagonal neighbours. The nearest ones may share its noise."""
    kernel = np.array([[1.0, 0, 1], [0, 0, 0], [1, 0, 1]])
    if 1 in image.shape:
        # A single line has no corners, so the next pixels but one stand in for them.
        kernel = np.array([1.0, 0, 0, 0, 1]).reshape([1 if length == 1 else 5 for length in image.shape])
    total, number = (correlate(each, kernel, mode="constant") for each in (image, good.astype(float)))
    return np.where(number > 0, total / np.maximum(number, 1), image[good].mean())


def _bins(
    brightness: np.ndarray, scene: np.ndarray, good: np.ndarray, noise: float, fewest: int
) -> tuple[_Bins, np.ndarray]:
    """Return the bins of like brightness that have `fewest` pixels or more, and the image of their pixels."""
    # Bins are 3 × `noise` wide if faint, and a tenth of the signal if bright.
    index = (10 * np.arcsinh((brightness[good] - brightness[good].min()) / (30 * noise))).astype(int)
    # They are joined in pairs until the full ones hold three quarters of the pixels.
    while (full := np.bincount(index) >= fewest)[index].mean() < 0.75 and index.any():
        index //= 2
    bins, used, places = [], good.copy(), np.flatnonzero(good)
    used[good] = full[index]
    for pixels in (places[index == number] for number in np.flatnonzero(full)):
        light = scene.take(pixels).astype(float)
        vectors = np.column_stack([np.ones_like(light), light - light.mean()])
        bins.append((pixels, (vectors / (np.linalg.norm(vectors, axis=0) + 1e-12)).astype(np.float32)))
    return bins, used


def _residuals(
    deviations: np.ndarray, bins: _Bins, stuck: np.ndarray, shape: tuple[int, ...], step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit an offset and a multiple of the scene to each bin in each frame, with three rounds of σ-clipping.

    Returns the residuals, the pixels that are kept in each block, and the readings that are outliers.
    """
    trend, outliers, dropped = deviations.copy(), np.zeros(deviations.shape, bool), np.zeros_like(stuck)
    for remaining in (3, 2, 1, 0):
        filled = np.where(dropped[:, None], trend, deviations)
        for pixels, basis in bins:
            trend[..., pixels] = fitted = filled.take(pixels, axis=-1) @ basis @ basis.T
            if remaining:
                sizes = np.abs(deviations.take(pixels, axis=-1) - fitted)
                # For Gaussian noise, 90 % of the values lie within 1.645σ.
                sigma = np.quantile(sizes[..., :: 1 + sizes.size // 20_000], 0.9) / 1.645
                outliers[..., pixels] = sizes > _CLIP_SIGMAS * max(sigma, step / 2)
        if not (outliers.any() or stuck.any()):
            break
        # A ray's faint rim is no outlier by itself, so its neighbours are dropped too.
        dropped = stuck | grown(outliers.any(axis=1).reshape(-1, *shape), 1).reshape(stuck.shape)
    return (deviations - trend) * ~dropped[:, None], ~dropped, outliers


def _pixel_sums(
    values: np.ndarray, bins: _Bins, used: np.ndarray, brightness: np.ndarray, limits: _Limits, step: float
) -> dict[str, np.ndarray]:
    """Return each pixel's sums over `values`, whose shape is (blocks, frames, pixels), by name.

    "kept" counts the blocks that were used. "products" has a row for each ring of neighbours: the residual
    times the sum of theirs. Row 0 is the pixel's own squared residual.
    """
    means = values.mean(axis=1, dtype=float)
    top, bottom = (values >= limits[1]).sum(axis=1), (values <= limits[0]).sum(axis=1)
    stuck = (np.maximum(top, bottom) == values.shape[1]) & used.ravel()  # Clipped in every frame of a block.
    deviations = values - means[:, None].astype(np.float32)
    residuals, kept, outliers = _residuals(deviations, bins, stuck, used.shape, step)
    squares = residuals**2
    sums = {
        "kept": kept,
        "mean": means * kept,
        "unmasked_mean": means,
        "cubes": (squares * residuals).sum(axis=1),
        # A ray that reaches the top is no sign of saturation.
        "top": top * kept,
        "bottom": bottom * kept,
        "stuck": stuck * np.where(top >= bottom, 1, -1),
        "outliers": outliers.sum(axis=1),
    }
    if values.shape[1] == 2:
        noise = (means - brightness.ravel()) * kept  # That of the pair's mean, plus the scene's detail.
        sums |= {"noise": noise, "noise2": noise**2, "by_square": noise * squares.sum(axis=1)}
        sums["by_mean"] = noise * means
    products = neighbours.ring_products(residuals.reshape(-1, *used.shape)).reshape(-1, used.size)
    return {name: each.sum(axis=0) for name, each in sums.items()} | {"products": products}


def _point(
    level: FlatLevel, sums: dict[str, np.ndarray], response: np.ndarray, shape: tuple[int, ...], offset: float
) -> CurvePoint:
    """Return the point of one bin, from the `_pixel_sums` of its readings, which have this `shape`."""
    blocks, length, pixels = shape
    kept = max(float(sums["kept"]), 1.0)
    mean, dof = float(sums["mean"]) / kept, (length - 1) * kept / pixels
    variance = float(sums["products"][0] / response[0, 0] / dof)
    if length == 2:
        # A pair's difference has no skew, but skew correlates its square with the noise of the pair's mean.
        # Real differences of brightness do so too, in proportion to the curve's slope.
        noise = sums["noise"] / kept
        by_square = (sums["by_square"] - noise * sums["products"][0]) / kept
        by_mean, noise_variance = sums["by_mean"] / kept - noise * mean, sums["noise2"] / kept - noise**2
        third = 2 * by_square, 2 * by_mean - variance, 8 * noise_variance / max(variance, 1e-12) / kept
    else:
        factor = length / ((length - 1) * (length - 2) * kept) / (response[0, 0] / pixels) ** 3
        third = sums["cubes"] * factor, 0.0, 6 * factor  # The k-statistic k₃, and its variance.
    piled = max(_FEW, _PILE_UP * kept * length)
    clipped = 1 if sums["top"] > piled else -1 if sums["bottom"] > piled else 0
    if abs(sums["stuck"]) > kept:  # Most of the bin is clipped in every frame.
        mean, clipped = float(sums["unmasked_mean"]) / (pixels * blocks), int(np.sign(sums["stuck"]))
    weights = neighbours.window_weights(response, level.good.shape)
    windows, covariance = weights @ sums["products"] / dof, 2 * weights @ response @ weights.T / dof
    outliers = float(sums["outliers"]) / (pixels * blocks * length)
    return CurvePoint(level, pixels, mean - offset, variance, windows, covariance, third, clipped, outliers)
