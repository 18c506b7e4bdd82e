"""Absolute gains from the same light at several commanded gains: the ratio of the signals.

The noise gives each gain a second time, whatever the light. That finds the flat at gain 1 that had the
same light, and shows whether the lamp kept steady.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.params import DEFAULT_STAGES
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN, SeriesGain
from jaxcic.science.transfer.curve import SIGNIFICANT, Curve
from jaxcic.science.transfer.levels import Level
from jaxcic.science.transfer.points import Point

# Register charge and the register's non-linearity move the noise by about this much.
_NOISE_MODEL = 0.03


class Signal(NamedTuple):
    """A level's mean above its bias, and its points."""

    level: Level
    mean: Estimate
    points: list[Point]


def signal(level: Level, points: list[Point], bias: Estimate) -> Signal:
    """The error of the mean allows for a lamp that wanders, by the scatter of stretches of frames."""
    stretches = [part.mean() for part in np.array_split(level.means, min(len(level.means), 8))]
    noise = np.mean([each.variance for each in points]) / (level.good.sum() * len(level.means))
    error = np.sqrt(max(np.var(stretches, ddof=1), noise) + bias.error**2)
    return Signal(level, Estimate(level.means.mean() - bias.value, float(error)), points)


def series_gain(
    signals: list[Signal], references: list[Signal], curve: Curve, read_variance: float, bias: Estimate
) -> tuple[SeriesGain, str | None]:
    """One commanded gain from its levels and those at gain 1; and the reason, if it cannot be measured."""
    commanded = signals[0].level.recording.gain
    clear = [each for each in signals if not any(point.clipped for point in each.points)]
    noises = [_from_noise(each, curve, read_variance) for each in clear]
    ratios = [_ratio(each, references, noise) for each, noise in zip(clear, noises, strict=True)]
    result = SeriesGain(commanded, _combined(ratios), _combined(noises), bias)
    if np.isfinite(result.gain.value):
        return result, None
    if not clear:
        return result, "its frames are saturated or clipped"
    return result, (
        f"no flat at gain 1 had the same light, judging by the noise, which gives {result.from_noise}; "
        "the lamp changed, the register saturated, or the light was too faint"
    )


def _from_noise(lit: Signal, curve: Curve, read_variance: float) -> Estimate:
    """Variance = read noise² + F² × gain × signal × DN per electron, with F² of the register."""
    pixels = np.array([each.pixels for each in lit.points])
    shares, (variances, errors) = pixels / pixels.sum(), curve.variances(lit.points)
    total, spread = shares @ variances - read_variance, shares**2 @ errors**2
    if total <= 0 or lit.mean.value <= 0:
        return UNKNOWN
    noisy_gain = total / lit.mean.value / curve.slope.value
    # F²g = g + (g − 1)(1 − P)/(1 + P), and P hardly depends on the gain.
    excess = 2 / max(noisy_gain / 2, 1) ** (1 / DEFAULT_STAGES) - 1
    parts = np.sqrt(spread) / total, lit.mean.error / lit.mean.value, curve.slope.error / curve.slope.value
    return Estimate(
        (noisy_gain + excess) / (1 + excess), noisy_gain / (1 + excess) * float(np.linalg.norm(parts))
    )


def _ratio(lit: Signal, references: list[Signal], check: Estimate) -> Estimate:
    exposure, agreeing = lit.level.recording.exposure, []
    for each in references:
        other = each.level.recording.exposure
        if each.mean.value <= SIGNIFICANT * each.mean.error or not check.value > 0:
            continue
        gain = lit.mean.value / each.mean.value * (other / exposure if other and exposure else 1)
        error = gain * np.hypot(lit.mean.error / lit.mean.value, each.mean.error / each.mean.value)
        allowed, gap = np.hypot(error, check.error), gain - check.value
        if abs(gap) < min(SIGNIFICANT * allowed + _NOISE_MODEL * check.value, 0.25 * check.value):
            # A gap that the errors do not explain may be the lamp's.
            agreeing.append(
                (other == exposure, Estimate(gain, np.sqrt(error**2 + max(gap**2 - allowed**2, 0))))
            )
    return _combined([each for same, each in agreeing if same] or [each for _, each in agreeing])


def _combined(estimates: list[Estimate]) -> Estimate:
    """A weighted mean. The estimates share their errors, so it is no surer than the best of them."""
    known = [(each.value, each.error) for each in estimates if np.isfinite(each.value)]
    if not known:
        return UNKNOWN
    values, errors = np.array(known).T
    mean = np.average(values, weights=errors**-2)
    scatter = np.average((values - mean) ** 2, weights=errors**-2)
    return Estimate(float(mean), float(np.sqrt(errors.min() ** 2 + scatter)))
