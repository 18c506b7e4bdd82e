"""The line of variance against mean, up to saturation. Its slope is DN per electron.

A level is a set of frames of one illumination, and a point is a bin of its pixels of like brightness.
Charge that spreads to neighbours lowers a pixel's variance, so their covariances are added back. A window is
the pixels over which covariances are summed, and a ring is what a window adds to the next smaller one.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN
from jaxcic.science.lines import Line, fit_line
from jaxcic.science.transfer.levels import FlatLevel
from jaxcic.science.transfer.points import CurvePoint
from jaxcic.significance import critical_sigmas, significant

# The variance sags well before its peak, so only this share of the range up to the full well is fitted.
_BELOW_FULL_WELL = 0.75
# A point is past the full well if its variance lies this many σ below this share of the highest variance.
_COLLAPSED_SIGMAS, _COLLAPSED = 5, 0.7
_TOP = 0.85  # Points above this share of the range are tested for a sag.
_SAG_SIGMAS, _LEAST_SAG = 4, 0.05  # A sag lies both this many σ and this share below the curve.
_END_SHARE = 0.1  # A point within this share of the range from either end is not a third level of light.
_MISFIT_SIGMAS = 4  # Only the χ² that lies more than this many σ above its mean counts as misfit.


@dataclass(frozen=True, eq=False)
class Curve:
    """The photon transfer curve, in powers of (mean − `origin`): the bias, or else the faintest level.

    Attributes:
        points: The points that were fitted.
        shares: The weight of each window in the fitted variance. Window 0 is the pixel alone.
        line: The fit to that variance. It is a parabola if the curvature is significant.
        slope: The slope at the origin. Its error allows for neighbours' covariance too weak to detect.
        single: The same fit to single pixels' variances, without the neighbours' covariances.
        curvature: The coefficient of the square, whether or not `line` holds it.
        neighbour_share: The fraction of the slope that comes from the neighbours' covariances.
        misfit: The rms of the points' relative residuals, beyond their errors.
        third: The line of single pixels' third cumulants against the mean, which gives the skew.
    """

    points: list[CurvePoint]
    origin: float
    shares: np.ndarray
    line: Line
    slope: Estimate
    single: Line
    curvature: Estimate
    neighbour_share: Estimate
    misfit: float
    third: Line

    def variances(self, points: list[CurvePoint]) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' variances, with as much covariance as the fit counts, and their errors."""
        relative_variance = [abs(self.shares @ each.relative_covariance @ self.shares) for each in points]
        values = np.array([each.windows @ self.shares for each in points])
        return values, np.sqrt(relative_variance) * [each.variance for each in points]

    @property
    def dark_point(self) -> CurvePoint | None:
        return next((each for each in self.points if each.level.recording.dark), None)

    def fully_fitted_flats(self, points: list[CurvePoint]) -> dict[FlatLevel, list[CurvePoint]]:
        """Return the lit levels none of whose `points` was left out of the fit, each with its points."""
        runs = {level: list(run) for level, run in groupby(points, lambda each: each.level)}
        whole = {level: run for level, run in runs.items() if set(run) <= set(self.points)}
        return {level: run for level, run in whole.items() if not level.recording.dark}


def below_saturation(points: list[CurvePoint]) -> tuple[list[CurvePoint], Estimate | None]:
    """Return the points that are neither clipped nor near the full well, and the well in raw DN if seen."""
    usable = sorted((each for each in points if not each.clipped), key=lambda each: each.mean)
    if len(usable) < 3:
        return usable, None
    x, y = np.array([(each.mean, each.variance) for each in usable]).T
    relative_variance = np.array([each.relative_covariance[0, 0] for each in usable])
    relative_error = np.sqrt(relative_variance)
    # The peak is the point whose variance has the highest lower confidence limit, so noise cannot make one.
    peak = int(np.argmax(y * (1 - critical_sigmas() * relative_error)))
    collapsed = (x > x[peak]) & (y * (1 + _COLLAPSED_SIGMAS * relative_error) < _COLLAPSED * y[peak])
    end = int(np.argmax(collapsed)) if collapsed.any() else len(x)
    # The sag may have begun without the variance having turned over.
    while (start := _sag_start(x[:end] - x[0], y[:end], relative_variance[:end])) is not None:
        end = start
    if end == len(x):
        return usable, None
    # The well lies between the variance's peak and the first point that has fallen.
    rising = x[min(peak, end - 1)]
    well = Estimate((rising + x[end]) / 2, (x[end] - rising) / 2)
    safe = x[:end] - x[0] <= _BELOW_FULL_WELL * (x[end] - x[0])
    return usable[: max(int(safe.sum()), 2)], well


def _sag_start(x: np.ndarray, y: np.ndarray, relative_variance: np.ndarray) -> int | None:
    """Return where the top points begin, if they lie well below the curve of the rest. `x` starts at 0."""
    start = int(np.count_nonzero(x <= _TOP * x[-1]))
    # The rest must give a line: two points or more, at different means and with positive variances.
    if not 2 <= start < len(x) or x[start - 1] <= 0 or y[:start].min() <= 0:
        return None
    line, _ = _line_or_parabola(x[:start], y[:start], (relative_variance * y**2)[:start])
    weights = 1 / relative_variance[start:]
    powers = np.average(np.vander(x[start:], len(line.coefficients), increasing=True), 0, weights)
    expected = powers @ line.coefficients
    error = np.sqrt(powers @ line.covariance @ powers + expected**2 / weights.sum())
    sag = expected - np.average(y[start:], weights=weights)
    return start if sag > max(_SAG_SIGMAS * error, _LEAST_SAG * expected) else None


def _line_or_parabola(x: np.ndarray, y: np.ndarray, variances: np.ndarray) -> tuple[Line, Estimate]:
    """Return a line, or a parabola if the points call for one; and the parabola's curvature."""
    line = fit_line(x, y, variances)
    # A parabola needs three brightness levels, and a fourth point to test it. One flat's points lie together.
    margin = _END_SHARE * np.ptp(x)
    if len(x) < 4 or not ((x - x.min() > margin) & (x.max() - x > margin)).any():
        return line, UNKNOWN
    parabola = fit_line(x, y, variances, degree=2)
    curvature = parabola.estimate(2)
    return parabola if significant(abs(curvature.value), curvature.error) else line, curvature


def _window_shares(rings: list[Estimate]) -> tuple[np.ndarray, float]:
    """Return the weights of the covariance windows, and the slope's error from covariance that is left out.

    `rings` are what each wider window adds to the slope. Covariances are noisier than variances, so a ring
    counts in full only if it is significant. The first that is not is shrunk towards zero (Breiman's
    non-negative garrote), and ends the sum. Its whole error counts, since that much could go unseen.
    """
    shares = np.zeros(len(rings) + 1)
    for window, ring in enumerate(rings):
        if not significant(score := abs(ring.value) / ring.error):
            share = 1 - 2 / max(score**2, 2)  # The garrote, which drops a ring below √2 σ.
            shares[window : window + 2] = 1 - share, share
            return shares, ring.error * np.sqrt(1 - share**2)
    shares[-1] = 1
    return shares, 0.0


def fit_curve(points: list[CurvePoint], bias: float | None) -> Curve:
    """Fit the photon transfer curve. `points` must have variance, and two different means."""
    means, variances = np.array([(each.mean, each.variance) for each in points]).T
    windows = np.array([each.windows for each in points])
    # The axes are (point, window, window), and [:, 0, 0] is for the single pixel's variance.
    relative_covariance = np.array([each.relative_covariance for each in points])
    origin = means.min() if bias is None else bias
    x = means - origin
    # Weights from a point's own variance would favour the points that fell low, so a first fit sets them.
    # Weights go as 1 / variance², so the clip keeps a poor first fit from changing any by more than about 2×.
    single = _line_or_parabola(x, variances, relative_covariance[:, 0, 0] * variances**2)[0]
    expected = np.clip(single.at(x), 0.7 * variances, variances / 0.7)
    covariance = relative_covariance * expected[:, None, None] ** 2
    single = _line_or_parabola(x, variances, covariance[:, 0, 0])[0]

    def added_slope(narrow: int, wide: int) -> Estimate:
        noise = covariance[:, wide, wide] + covariance[:, narrow, narrow] - 2 * covariance[:, narrow, wide]
        # A bin whose pixels have no neighbours says nothing about them, so it gets almost no weight.
        noise = np.where(noise > 1e-6 * covariance[:, 0, 0], noise, 1e6 * covariance[:, 0, 0])
        return fit_line(x, windows[:, wide] - windows[:, narrow], noise).estimate(1)

    rings = [added_slope(window, window + 1) for window in range(windows.shape[1] - 1)]
    shares, unseen = _window_shares(rings)
    point_variances = covariance @ shares @ shares
    line, curvature = _line_or_parabola(x, windows @ shares, point_variances)
    slope, shared = line.estimate(1), added_slope(0, max(int(np.flatnonzero(shares)[-1]), 1))
    excess = max(line.goodness.chi2 - line.goodness.dof - _MISFIT_SIGMAS * np.sqrt(2 * line.goodness.dof), 0)
    misfit = float(np.sqrt(excess / np.sum(expected**2 / point_variances)))
    # A third cumulant from a pair of frames is corrected in proportion to the slope. Its error goes as σ³.
    raw_third, per_slope, third_variance = np.array([each.third for each in points]).T
    third = fit_line(x, raw_third - single.coefficients[1] * per_slope, third_variance * expected**3)
    shared = Estimate(shared.value / slope.value, shared.error / abs(slope.value))
    slope = Estimate(slope.value, float(np.hypot(slope.error, unseen)))
    return Curve(points, float(origin), shares, line, slope, single, curvature, shared, misfit, third)
