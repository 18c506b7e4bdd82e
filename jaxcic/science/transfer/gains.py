"""Absolute gains from the same light at several commanded gains: the ratio of the signals.

Variance over signal gives a second estimate, whatever the light. It picks the flat at gain 1 that had the
same light, and shows whether the lamp kept steady. Flats from the conventional output count the
light's electrons just as well, but say nothing of the EM output's e⁻/DN, so they give the gain only in DN.

The commanded gain is the one set on the camera. A level is a set of frames of one illumination and gain, and
a point is a bin of its pixels of like brightness. `curve` is the photon transfer curve at gain 1.
"""

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.errors import InputError
from jaxcic.params import DEFAULT_STAGES
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN, SeriesGain
from jaxcic.science.lines import product
from jaxcic.science.transfer.characteristics import measure_bias
from jaxcic.science.transfer.curve import Curve
from jaxcic.science.transfer.levels import FlatLevel
from jaxcic.science.transfer.points import CurvePoint, converter_limits, measure_points
from jaxcic.science.transfer.recordings import listed
from jaxcic.significance import critical_sigmas, significant

# Register charge and the register's non-linearity move the gain from the noise by about this share.
_NOISE_MODEL_ERROR = 0.03
_MOST_GAP = 0.25  # Gains that differ by a larger share are of different light, whatever their errors.
_Signals = dict[FlatLevel, Estimate]  # Each level's mean above the bias, in DN.


def measure_series(
    levels: list[FlatLevel],
    curve: Curve,
    points: list[CurvePoint],
    parameters: dict[str, Estimate],
    saturation: float | None,
    conventional: bool,
) -> tuple[tuple[SeriesGain, ...], list[Diagnostic]]:
    """Return the gain at each commanded gain above 1 that has lit frames, and the diagnostics.

    `conventional` says that the flats at gain 1 came through another output than the rest.
    """
    lit = [each for each in levels if each.recording.gain > 1 and not each.recording.dark]
    if not lit:
        return (), []
    bias, read_noise = parameters["bias_dn"], parameters["read_noise_dn"]
    if not np.isfinite(bias.value):
        raise InputError(
            f"{lit[0].recording.name}: multiplication is on. Its gain follows from the same light at gain 1 "
            "only if the bias is known: add darks or a bias map (--dark), or leave it out."
        )
    references = {level: _signal(run, bias) for level, run in curve.fully_fitted_flats(points).items()}
    series, diagnostics = [], []
    if conventional:
        message = (
            "e⁻/DN is the conventional output's, so the EM output's gain is known only in DN per electron; "
            "for the rest, take the flats through the EM output"
        )
        diagnostics.append(info("gain_in_dn_only", message))

    def unmeasured(setting: float, code: str, cause: str) -> None:
        message = f"commanded gain {setting:g} is not measured: {cause}"
        diagnostics.append(warning(code, message, commanded=setting))

    for setting in sorted({each.recording.gain for each in lit}):
        at_setting = [each for each in levels if each.recording.gain == setting]
        measured_bias = used_bias = measure_bias(at_setting)[0]
        if np.isnan(measured_bias.value) and conventional:
            cause = "the EM output has a bias of its own, so add darks at this gain"
            unmeasured(setting, "gain_needs_darks", cause)
            continue
        if np.isnan(measured_bias.value):
            # The bias moves with the gain, on the scale of the read noise.
            used_bias = Estimate(bias.value, float(np.hypot(bias.error, np.nan_to_num(read_noise.value))))
            message = f"no darks at commanded gain {setting:g}: its bias is taken as {used_bias} DN"
            diagnostics.append(info("bias_from_gain_1", message, commanded=setting))
        runs = {
            one: measure_points(one, converter_limits([one], saturation), pattern=None) for one in at_setting
        }
        if not (flats := {level: run for level, run in runs.items() if run and level in lit}):
            unmeasured(setting, "gain_needs_pair", "it needs two frames of one light")
            continue
        dark_variances = [each.variance for level in runs.keys() - lit for each in runs[level]]
        # The variance without light. The curve's intercept holds only for the output that it was measured on.
        floor = min(dark_variances, default=0) if conventional else curve.line.coefficients[0]
        signals, from_noise, ratios = {}, [], []
        for level, run in flats.items():
            if not any(each.clipped for each in run):
                signals[level] = signal = _signal(run, used_bias)
                from_noise.append(_from_noise(run, signal, curve, floor, setting if conventional else None))
                ratios.append(_ratio(level.recording.exposure, signal, references, from_noise[-1]))
        ratio, check = _combined(ratios), _combined(from_noise)
        gains = (UNKNOWN, UNKNOWN) if conventional else (ratio, check)
        series.append(SeriesGain(setting, *gains, measured_bias, product(ratio, curve.slope)))
        if not signals:
            unmeasured(setting, "gain_saturated", "its frames are saturated or clipped")
        elif np.isnan(ratio.value):
            shown = f"{product(check, curve.slope)} DN per electron" if conventional else str(check)
            unmeasured(setting, *_unmatched(shown, [*signals, *references]))
    return tuple(series), diagnostics


def _unmatched(from_noise: str, levels: list[FlatLevel]) -> tuple[str, str]:
    seen = f"no flat at gain 1 had the same light, judging by the noise, which gives {from_noise}"
    if untimed := listed([each.recording.name for each in levels if each.recording.exposure is None]):
        cause = f"No exposure is known for {untimed}, so all were taken as equal; give --exposures"
        return "exposures_unknown", f"{seen}. {cause}"
    return "light_differs", f"{seen}; the lamp changed, the register saturated, or the light was too faint"


def _signal(points: list[CurvePoint], bias: Estimate) -> Estimate:
    """Return a level's signal. Its error includes lamp drift: the scatter between up to 8 periods of time."""
    means = points[0].level.statistics["mean"]
    periods = [part.mean() for part in np.array_split(means, min(len(means), 8))]
    noise = np.mean([each.variance for each in points]) / (points[0].level.good.sum() * len(means))
    error = np.sqrt(max(np.var(periods, ddof=1), noise) + bias.error**2)
    return Estimate(means.mean() - bias.value, float(error))


def _from_noise(
    points: list[CurvePoint], signal: Estimate, curve: Curve, floor: float, commanded: float | None
) -> Estimate:
    """Return g, from variance = `floor` + F²·g·(DN per electron at gain 1)·signal.

    F is the excess noise factor. If the curve is of the conventional output, g is the gain times the ratio of
    the two outputs' DN per electron, so F is computed from the `commanded` gain instead.
    """
    pixels = np.array([each.pixels for each in points])
    shares, (variances, errors) = pixels / pixels.sum(), curve.variances(points)
    shot = Estimate(shares @ variances - floor, float(np.linalg.norm(shares * errors)))
    if shot.value <= 0 or signal.value <= 0:
        return UNKNOWN
    noisy = product(product(shot, signal, -1), curve.slope, -1)
    # `noisy` is F²g = g + (g − 1)(1 − P)/(1 + P), with P the chance of multiplication in a stage. `excess` is
    # (1 − P)/(1 + P), from (1 + P)^stages = g. It hardly depends on g, so F²g / 2 can stand in for that.
    excess = 2 / (commanded or max(noisy.value / 2, 1)) ** (1 / DEFAULT_STAGES) - 1
    if commanded:
        return Estimate(noisy.value / (1 + excess * (1 - 1 / commanded)), noisy.error / (1 + excess))
    return Estimate((noisy.value + excess) / (1 + excess), noisy.error / (1 + excess))


def _ratio(exposure: float | None, signal: Estimate, references: _Signals, check: Estimate) -> Estimate:
    """Return the signal over that of the flats at gain 1, if it agrees with `check`, the gain from noise.

    Signals are scaled by their exposures, but flats of the same exposure are preferred.
    """
    agreeing = []
    for level, reference in references.items():
        if not significant(reference.value, reference.error) or not check.value > 0:
            continue
        other, ratio = level.recording.exposure, product(signal, reference, -1)
        gain, error = np.array([ratio.value, ratio.error]) * (other / exposure if other and exposure else 1)
        allowed, gap = np.hypot(error, check.error), gain - check.value
        tolerance = critical_sigmas() * allowed + _NOISE_MODEL_ERROR * check.value
        if abs(gap) < min(tolerance, _MOST_GAP * check.value):
            # A gap that the errors do not explain may be the lamp's.
            error = np.sqrt(error**2 + max(gap**2 - allowed**2, 0))
            agreeing.append((other == exposure, Estimate(gain, error)))
    return _combined([each for same, each in agreeing if same] or [each for _, each in agreeing])


def _combined(estimates: list[Estimate]) -> Estimate:
    """Return a weighted mean. The estimates share their errors, so its error is at least the smallest."""
    finite = [(each.value, each.error) for each in estimates if np.isfinite(each.value)]
    if not finite:
        return UNKNOWN
    values, errors = np.array(finite).T
    mean = np.average(values, weights=errors**-2)
    scatter = np.average((values - mean) ** 2, weights=errors**-2)
    return Estimate(float(mean), float(np.sqrt(errors.min() ** 2 + scatter)))
