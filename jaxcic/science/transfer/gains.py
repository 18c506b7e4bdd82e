"""Absolute gains from the same light at several commanded gains: the ratio of the signals.

The noise gives each gain a second time, whatever the light. That finds the flat at gain 1 that had the
same light, and shows whether the lamp kept steady. Flats from the conventional output count the
light's electrons just as well, but say nothing of the EM output's e⁻/DN, so they give the gain only in DN.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.errors import InputError
from jaxcic.params import DEFAULT_STAGES
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN, SeriesGain
from jaxcic.science.transfer.characteristics import measure_bias, product
from jaxcic.science.transfer.curve import Curve
from jaxcic.science.transfer.levels import FlatLevel
from jaxcic.science.transfer.points import CurvePoint, converter_limits, measure_points
from jaxcic.science.transfer.recordings import listed
from jaxcic.significance import critical_sigmas, significant

# Register charge and the register's non-linearity move the noise by about this much.
_NOISE_MODEL_ERROR = 0.03
_MOST_GAP = 0.25  # Two gains that differ by more are of different light, however large their errors.


class _Signal(NamedTuple):
    """A level's mean above its bias, and its points."""

    level: FlatLevel
    mean: Estimate
    points: list[CurvePoint]


def measure_series(
    levels: list[FlatLevel],
    curve: Curve,
    points: list[CurvePoint],
    parameters: dict[str, Estimate],
    saturation: float | None,
    conventional: bool,
) -> tuple[tuple[SeriesGain, ...], list[Diagnostic]]:
    """Return the gain at each commanded gain above 1 that has lit frames, and what was found on the way.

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
    references = []
    for level in dict.fromkeys(each.level for each in curve.points if not each.level.recording.dark):
        own = [each for each in points if each.level is level]
        if all(each in curve.points for each in own):
            references.append(_signal(own, bias))
    series, found = [], []
    if conventional:
        message = (
            "e⁻/DN is the conventional output's, so the EM output's gain is known only in DN per electron; "
            "for the rest, take the flats through the EM output"
        )
        found.append(info("gain_in_dn_only", message))
    for setting in sorted({each.recording.gain for each in lit}):
        here = [each for each in levels if each.recording.gain == setting]
        unmeasured = f"commanded gain {setting:g} is not measured"
        own_bias = shifted = measure_bias(here)[0]
        if not np.isfinite(own_bias.value):
            if conventional:
                message = f"{unmeasured}: the EM output has a bias of its own, so add darks at this gain"
                found.append(warning("gain_needs_darks", message, commanded=setting))
                continue
            # The bias moves with the gain, on the scale of the read noise.
            shifted = Estimate(bias.value, float(np.hypot(bias.error, np.nan_to_num(read_noise.value))))
            message = f"no darks at commanded gain {setting:g}: its bias is taken as {shifted} DN"
            found.append(info("bias_from_gain_1", message, commanded=setting))
        measured = {one: measure_points(one, converter_limits([one], saturation), None) for one in here}
        flats = [own for one, own in measured.items() if own and one in lit]
        if not flats:
            message = f"{unmeasured}: it needs two frames of one light"
            found.append(warning("gain_needs_pair", message, commanded=setting))
            continue
        floor = curve.line.coefficients[0]
        if conventional:
            dark_points = [each for own in measured.values() for each in own if each.level.recording.dark]
            floor = min((each.variance for each in dark_points), default=0)
        clear = [_signal(own, shifted) for own in flats if not any(each.clipped for each in own)]
        noises = [_from_noise(each, curve, floor, setting if conventional else None) for each in clear]
        ratios = [_ratio(each, references, noise) for each, noise in zip(clear, noises, strict=True)]
        ratio = _combined(ratios)
        check, gain_dn = _combined(noises), product(ratio, curve.slope)
        gains = (UNKNOWN, UNKNOWN) if conventional else (ratio, check)
        series.append(SeriesGain(setting, *gains, own_bias, gain_dn))
        if not clear:
            message = f"{unmeasured}: its frames are saturated or clipped"
            found.append(warning("gain_saturated", message, commanded=setting))
        elif np.isnan(ratio.value):
            noise = f"{product(check, curve.slope)} DN per electron" if conventional else str(check)
            found.append(_unmatched(setting, noise, [*clear, *references]))
    return tuple(series), found


def _unmatched(setting: float, noise: str, signals: list[_Signal]) -> Diagnostic:
    """Return the reason why no ratio of signals agrees with the gain from the `noise`."""
    message = (
        f"commanded gain {setting:g} is not measured: no flat at gain 1 had the same light, judging by the "
        f"noise, which gives {noise}"
    )
    if untimed := [each.level.recording.name for each in signals if each.level.recording.exposure is None]:
        message += (
            f". No exposure is known for {listed(untimed)}, so all were taken as equal; give --exposures"
        )
        return warning("exposures_unknown", message, commanded=setting)
    message += "; the lamp changed, the register saturated, or the light was too faint"
    return warning("light_differs", message, commanded=setting)


def _signal(points: list[CurvePoint], bias: Estimate) -> _Signal:
    """Return a level's signal. Its error allows for lamp drift, by the scatter of stretches of frames."""
    level = points[0].level
    stretches = [part.mean() for part in np.array_split(level.means, min(len(level.means), 8))]
    noise = np.mean([each.variance for each in points]) / (level.good.sum() * len(level.means))
    error = np.sqrt(max(np.var(stretches, ddof=1), noise) + bias.error**2)
    return _Signal(level, Estimate(level.means.mean() - bias.value, float(error)), points)


def _from_noise(lit: _Signal, curve: Curve, floor: float, commanded: float | None) -> Estimate:
    """Return the ratio of DN per electron to the flats', from variance = `floor` + F² × that × the signal.

    Through another output that ratio is not the gain, and the `commanded` gain gives F².
    """
    pixels = np.array([each.pixels for each in lit.points])
    shares, (variances, errors) = pixels / pixels.sum(), curve.variances(lit.points)
    total, spread = shares @ variances - floor, shares**2 @ errors**2
    if total <= 0 or lit.mean.value <= 0:
        return UNKNOWN
    noisy_gain = total / lit.mean.value / curve.slope.value
    # F²g = g + (g − 1)(1 − P)/(1 + P), and P hardly depends on the gain.
    excess = 2 / (commanded or max(noisy_gain / 2, 1)) ** (1 / DEFAULT_STAGES) - 1
    parts = np.sqrt(spread) / total, lit.mean.error / lit.mean.value, curve.slope.error / curve.slope.value
    error = noisy_gain / (1 + excess) * float(np.linalg.norm(parts))
    if commanded:
        return Estimate(noisy_gain / (1 + excess * (1 - 1 / commanded)), error)
    return Estimate((noisy_gain + excess) / (1 + excess), error)


def _ratio(lit: _Signal, references: list[_Signal], check: Estimate) -> Estimate:
    """Return the signal's ratio to those flats at gain 1 for which it agrees with the gain from the noise."""
    exposure, agreeing = lit.level.recording.exposure, []
    for each in references:
        other = each.level.recording.exposure
        if not significant(each.mean.value, each.mean.error) or not check.value > 0:
            continue
        gain = lit.mean.value / each.mean.value * (other / exposure if other and exposure else 1)
        error = gain * np.hypot(lit.mean.error / lit.mean.value, each.mean.error / each.mean.value)
        allowed, gap = np.hypot(error, check.error), gain - check.value
        tolerance = critical_sigmas() * allowed + _NOISE_MODEL_ERROR * check.value
        if abs(gap) < min(tolerance, _MOST_GAP * check.value):
            # A gap that the errors do not explain may be the lamp's.
            error = np.sqrt(error**2 + max(gap**2 - allowed**2, 0))
            agreeing.append((other == exposure, Estimate(gain, error)))
    return _combined([each for same, each in agreeing if same] or [each for _, each in agreeing])


def _combined(estimates: list[Estimate]) -> Estimate:
    """Return a weighted mean. The estimates share their errors, so it is no surer than the best one."""
    known = [(each.value, each.error) for each in estimates if np.isfinite(each.value)]
    if not known:
        return UNKNOWN
    values, errors = np.array(known).T
    mean = np.average(values, weights=errors**-2)
    scatter = np.average((values - mean) ** 2, weights=errors**-2)
    return Estimate(float(mean), float(np.sqrt(errors.min() ** 2 + scatter)))
