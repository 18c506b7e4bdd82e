"""The checks that decide whether a photon transfer curve is valid.

`curve.line` is the fitted variance with the neighbours' covariances added, `curve.single` is that without
them, and `curve.third` is the third cumulant: all against the mean. `name` names the flats in messages.
"""

import numpy as np

from jaxcic.diagnostics import Diagnostic, error, warning
from jaxcic.errors import InputError
from jaxcic.science.lines import product
from jaxcic.science.transfer.curve import Curve
from jaxcic.science.transfer.points import CurvePoint

# Skew here is the third cumulant's slope over the square of the variance's slope. It has these values for
# Poisson noise, and after exponential multiplication in an EM register.
_SHOT_SKEW, _EM_SKEW = 1.0, 1.5
# Twice the log-likelihood ratio of the two skews that refuses the frames, and that makes them suspect.
_STRONG_EVIDENCE, _WEAK_EVIDENCE = 12.0, 4.0
# Without multiplication a converter's step holds more electrons than this: in an EMCCD, and in any camera.
_FEWEST_IN_EMCCD, _FEWEST_IN_ANY = 0.5, 0.05
# An EM output is built for large charges. Fewer e⁻ to a step mean the conventional output, or multiplication.
_FEWEST_AT_EM_OUTPUT = 2.0
# Steady flats stay far below the next four shares, and a scene that moves or blinks passes them.
_MOST_OUTLIERS = 0.01  # Of the readings, those far from their pixel's other values.
_MOST_MISFIT = 0.05  # Of the variance, the points' rms scatter about the curve beyond their errors.
_MOST_SHARED = 1 / 3  # Of the slope, the part that comes from the neighbours' covariances.
_MOST_BEND = 0.25  # Of the linear term, the quadratic term at the brightest point.
# Shot noise is seen if the slope is this many σ, and the variance rises by this factor over the curve.
_SLOPE_SIGMAS, _LEAST_RISE = 5, 1.1
_MORE_LEVELS = "Give flats at several levels of light, or one uneven scene in three frames or more."


def fittable(
    name: str, points: list[CurvePoint], usable: list[CurvePoint], multiplied: bool
) -> list[CurvePoint]:
    """Return the `usable` (unsaturated) points that have a variance; raise `InputError` if too few do."""
    if all(each.level.recording.dark for each in points):
        raise InputError(
            f"{name}: no two consecutive frames of the same light were found, or they hold too few pixels. "
            "Noise is measured between frames, so take at least two at each level."
        )
    noisy = [each for each in usable if each.variance > 0]
    if len({each.mean for each in noisy}) < 2:
        # `multiplied` says that frames with EM gain were given too.
        cause = "there is one level of light" + (" without multiplication" if multiplied else "")
        if len(noisy) < len(points):
            cause = "fewer than two levels are free of saturation and clipping, and hold noise"
        raise InputError(f"{name}: {cause}. {_MORE_LEVELS}")
    return noisy


def check_multiplication(name: str, curve: Curve, stated: bool, bias_known: bool) -> Diagnostic | None:
    """Refuse frames with EM gain, or report that they may have it. `stated` says that gain 1 was stated."""
    if curve.slope.value <= 0:
        return None
    skew = product(curve.third.estimate(1), curve.single.estimate(1), -2)
    evidence = ((skew.value - _SHOT_SKEW) ** 2 - (skew.value - _EM_SKEW) ** 2) / skew.error**2
    skewed = f"the noise is {skew} times as skewed as shot noise, and a register makes that {_EM_SKEW}"
    remedy = "Multiplied noise gives gain and e⁻/DN only as a ratio; take steady flats at gain 1."
    if evidence > _STRONG_EVIDENCE:
        raise InputError(f"{name}: multiplication is on, or the light flashes: {skewed}. {remedy}")
    e_per_step = (min(each.level.step for each in curve.points) or 1) / curve.slope.value
    fewest = _FEWEST_IN_ANY if stated else _FEWEST_IN_EMCCD
    if e_per_step < fewest and curve.slope.value > _SLOPE_SIGMAS * curve.slope.error:
        if e_per_step > _FEWEST_IN_ANY:
            remedy += " If both are ruled out, say so with --commanded 1."
        raise InputError(
            f"{name}: multiplication is on, or the scene moves: the noise gives {1 / curve.slope.value:.2g} "
            f"e⁻/DN, too few for a camera's output. {remedy}"
        )
    if stated or evidence < -_STRONG_EVIDENCE:
        return None
    say = "If it was off, say so with --commanded 1, or --amplifier conventional."
    if evidence > _WEAK_EVIDENCE:
        sign = skewed
    elif evidence + _faint_evidence(curve, bias_known) > _WEAK_EVIDENCE:
        sign = "the faintest flats' noise is more skewed than shot noise can be, whatever the read noise"
    elif e_per_step < _FEWEST_AT_EM_OUTPUT and evidence > -_WEAK_EVIDENCE:
        sign = f"{1 / curve.slope.value:.2g} e⁻/DN is too few for an EM output at gain 1"
    else:
        return warning(
            "multiplication_not_ruled_out",
            "e⁻/DN holds only if multiplication was off: no header says so, and the noise's skew cannot tell "
            f"for sure. A gain g would make it 2g − 1 times too low. {say}",
            skew=skew.value,
        )
    message = f"multiplication may be on, which would make e⁻/DN far too low: {sign}. {say}"
    return error("multiplication_suspected", message, skew=skew.value)


def _faint_evidence(curve: Curve, bias_known: bool) -> float:
    """Return the evidence for multiplication in the intercept of the third cumulant, as 2·ln L ≥ 0.

    Faint flats are the most skewed, but the main test uses only slopes. Read noise adds variance and no
    skew, so the third cumulant is at most skew × DN per electron × the whole variance, and is 0 at a known
    bias. Skewed read noise would mislead this test, so it never refuses frames. With darks it adds nothing.
    """
    if curve.dark_point:
        return 0.0
    (height, rise), covariance = curve.third.coefficients, curve.third.covariance
    intercept, slope = 0.0 if bias_known else curve.single.coefficients[0], curve.single.estimate(1)
    # The third cumulant's intercept, `height`, is conditioned on the slope that each skew implies.
    regression, faintest = covariance[0, 1] / covariance[1, 1], min(each.variance for each in curve.points)
    variance = covariance[0, 0] - regression * covariance[0, 1] + (slope.error * faintest) ** 2

    def misfit(skew: float) -> float:
        fitted = height + regression * (skew * slope.value**2 - rise)
        return max(fitted - skew * slope.value * intercept, 0) ** 2 / variance

    return misfit(_SHOT_SKEW) - misfit(_EM_SKEW)


def faults(name: str, curve: Curve) -> list[Diagnostic]:
    """Return the reasons why e⁻/DN is not valid. Frames that show no shot noise at all are refused."""
    means = np.array([each.mean for each in curve.points]) - curve.origin
    pixels = [each.pixels for each in curve.points]
    diagnostics = []
    if (outliers := np.average([each.outliers for each in curve.points], weights=pixels)) > _MOST_OUTLIERS:
        message = f"{outliers:.1%} of readings are outliers: multiplication is on, or the scene blinks"
        diagnostics.append(error("transfer_outliers", message, share=float(outliers)))
    if curve.misfit > _MOST_MISFIT:
        variances, errors = curve.variances(curve.points)
        worst = curve.points[int(np.argmax((variances - curve.line.at(means)) / errors))].level.recording.name
        message = (
            f"the variances lie {curve.misfit:.0%} off one curve, and highest in {worst}: the scene moves, "
            "or multiplication or read-out settings differ between the files"
        )
        diagnostics.append(error("transfer_misfit", message, misfit=curve.misfit))
    faintest, brightest = curve.single.at(np.array([means.min(), means.max()]))
    if curve.slope.value < _SLOPE_SIGMAS * curve.slope.error or brightest < _LEAST_RISE * faintest:
        causes = "; ".join(each.message for each in diagnostics) or "darks and multiplied frames will not do"
        raise InputError(
            f"{name}: the noise does not rise measurably with the light; {causes}. {_MORE_LEVELS}"
        )
    if abs(curve.neighbour_share.value) - 2 * curve.neighbour_share.error > _MOST_SHARED:
        message = (
            f"neighbours share {curve.neighbour_share.value:.0%} of the noise: the scene moves or blinks, "
            "or the frames were filtered"
        )
        diagnostics.append(error("noise_shared", message, share=curve.neighbour_share.value))
    bend = curve.curvature.value * means.max() / curve.slope.value
    if len(curve.line.coefficients) > 2 and abs(bend) > _MOST_BEND:
        message = (
            f"the curve bends by {bend:+.0%}: the scene moves, or the output is far from linear; use "
            "less light, or --saturation"
        )
        diagnostics.append(error("transfer_bends", message, bend=float(bend)))
    return diagnostics
