"""Checks of a fit against what its likelihood did not use: frame differences, tails, and the header.

A scene is frames of uneven light. Its pixels are sorted into `levels` of brightness, each with a histogram.
"""

from collections.abc import Iterator

import numpy as np

from jaxcic.diagnostics import Diagnostic, error, warning
from jaxcic.fitting.judging.multiplication import commanded_gain, header_shows_emccd, resolves_electrons
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.light.joint_histogram import OUTLIER_GAINS
from jaxcic.histogram.counts import Counts, header_value
from jaxcic.results.fit_result import FitResult, fitted_histogram
from jaxcic.significance import SCREENING_TRIALS, critical_sigmas, significant

# Real gains lie within this factor of a calibrated setting, and a fit that does not is suspect.
_SETTING_FACTOR = 4.0
# Cameras have at least this many electrons to a DN.
_LEAST_E_PER_DN = 0.5
# Cameras set the bias at 100 DN or more, so raw values stay above this.
_LEAST_RAW_DN = 30.0
# Read noise puts 2 pixels in 1e8 beyond this many of its standard deviations, so pixels there are a tail.
_TAIL_SIGMAS = 5.5
# A lower tail needs this many pixels, this share of all the pixels, and this share of the upper tail's.
_TAIL_PIXELS, _TAIL_SHARE, _TAIL_BALANCE = 20, 1e-4, 0.1
# Crosstalk in the read-out can put the variance of differences this fraction below the fitted variance.
_NOISE_SHORTFALL = 0.15
_NOISE_ACCURACY = 0.02  # No level's noise is trusted to better than this, so that none dominates the test.
_ELECTRON_REACH = 7  # One single electron in 1000 gives more than this many times the gain.


def two_sided_tails(hist: Counts) -> Iterator[Diagnostic]:
    """Yield an error if the pixels have a tail on both sides, since multiplication makes one only above."""
    low = high = pixels = 0.0
    # A scene's darkest level, or the first 16 frames, are enough. `peak.level` is the bias peak's centre.
    for row in hist.counts[: 1 if hist.levels else 16]:
        codes = np.flatnonzero(row)
        counts = CodeCounts(codes, row[codes].astype(np.int64))
        low += counts.below(counts.peak.level - _TAIL_SIGMAS * counts.peak.noise)
        high += counts.above(counts.peak.level + _TAIL_SIGMAS * counts.peak.noise)
        pixels += counts.total
    if low < max(_TAIL_PIXELS, _TAIL_SHARE * pixels, _TAIL_BALANCE * high):
        return
    seen = f"{low / pixels:.2%} of the pixels lie in a tail below the peak, which no gain register makes"
    remedy = "Fit the raw frames: the bias is found without a dark"
    # Raw values are positive, so a first bin below 0 DN shows a subtraction.
    if hist.first < 0 or header_shows_emccd(hist):
        message = f"{seen}, so another frame, such as a dark, was subtracted. {remedy}"
        yield error("dark_subtracted", message, share_below=low / pixels)
    else:
        message = (
            f"{seen}. These frames may be from an sCMOS camera, whose pixels differ in noise and which has "
            f"no EM gain. If they are an EMCCD's, a dark was subtracted and an offset added. {remedy}"
        )
        yield error("two_sided_tails", message, share_below=low / pixels)


def eight_bits(hist: Counts) -> Iterator[Diagnostic]:
    """Yield a diagnostic if the values look scaled to 8 bits: an error if they fill that range exactly.

    An EMCCD's converter has 14 or 16 bits, and its bias keeps raw values well above 0.
    """
    filled = np.flatnonzero(hist.counts.any(axis=0))[[0, -1]]
    low, high = hist.values[filled] + np.array([-0.5, 0.5]) * hist.step
    # Eight bits span 0 to 255. The limits below are loose, since bias corrections move values by a few DN.
    if low < -4 or high > 260 or hist.step < 1:
        return
    saturates = hist.overflow.any() and high > 250
    remedy = "Export the frames again at the camera's own 14 or 16 bits"
    if saturates or (low < 1 and 254 < high < 257):
        message = "the values end at 255, so the frames were scaled to 8 bits, which changes the gain"
        yield error("eight_bit", f"{message}. {remedy}")
    elif low < _LEAST_RAW_DN:
        message = f"the values run only from {max(low, 0):.0f} to {high:.0f}, as if scaled to 8 bits"
        yield warning("eight_bit", f"{message}, which would change the gain. If so: {remedy.lower()}")


def processed(hist: Counts) -> Iterator[Diagnostic]:
    """Yield an error if the header names processing, beyond a change of offset or of a few pixels."""
    done = str(header_value(hist, "processed") or "").split(", ")
    harmful = [each for each in done if each and each not in ("background subtraction", "blemish correction")]
    if harmful:
        seen = f"the header says that the pixels went through {' and '.join(harmful)}"
        yield error("processed", f"{seen}, so they no longer show the gain. Fit raw frames", steps=harmful)


def unsorted_light(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if uneven light that the model does not include moves the gain by half its error."""
    hist, gain = fitted_histogram(result), result.parameters["gain_dn"]
    assert result.maximum is not None
    if hist.levels is None:  # The signal varies within frames, and between them (`group_variance`).
        variance = hist.signal_variance + (0.0 if "flux" in result.frames else hist.group_variance)
        remedy = "Fit the frames themselves, as files, a list or a cube, and not pooled"
    elif result.model == "paper":
        variance = np.average(hist.levels.signal_variance, weights=hist.group_pixels)
        remedy = "Use the exact model"
    else:
        return
    # The pixels' variance is 2·gain·mean, with mean = gain·flux. So extra variance raises the gain by this.
    shift = float(variance / (2 * gain.value * max(np.mean(result.maximum.params.flux), 1e-9)))
    if not gain.fixed and shift >= gain.error / 2:
        message = f"the light is uneven, which this fit cannot tell from a higher gain. {remedy}"
        yield error("unsorted_light", message, shift_dn=shift)


def against_differences(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if a scene's fit contradicts the differences between its frames or neighbours."""
    hist = fitted_histogram(result)
    if hist.levels is None or result.parameters["gain_dn"].fixed:
        return
    levels, fitted = hist.levels, result.levels["noise_dn2"]
    weights = (fitted / np.hypot(levels.noise_error, _NOISE_ACCURACY * fitted)) ** 2
    ratio = float(np.average(levels.noise / fitted, weights=weights))
    # `levels.noise` is the variance from differences. Changing light can only raise it above the fit's.
    if 1 - ratio > _NOISE_SHORTFALL and significant(1 - ratio, weights.sum() ** -0.5, SCREENING_TRIALS):
        yield error(
            "pattern_as_noise",
            f"the fit needs {1 / max(ratio, 1e-3):.2g} times the noise that there is between "
            "successive frames or neighbours, so it has taken a pattern for noise. "
            "Give a --master-bias, or choose a smoother --region",
            noise_ratio=ratio,
        )
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    # The light's variance within levels, less 2σ, must not exceed the photons' shot noise, gain²·flux.
    shared = np.average(levels.signal_variance - 2 * levels.signal_variance_error, weights=hist.group_pixels)
    if shared > gain**2 * np.average(result.levels["flux"], weights=hist.group_pixels):
        yield error(
            "patchy_light",
            "neighbouring pixels share more variance than the fitted light can have, so the light is too "
            "patchy to be sorted. Use more frames, or choose an even --region",
        )
    # When the pixels were sorted into levels, values above about this were masked as cosmic rays. It rests on
    # `screened_gain`, a first estimate of the gain, and in faint light must lie beyond the single electrons.
    masked_from = OUTLIER_GAINS * levels.screened_gain + 4 * noise
    if masked_from < _ELECTRON_REACH * gain and np.min(result.levels["flux"]) < 1:
        yield error(
            "narrow_light_range",
            "the light spans too little range to tell single electrons from cosmic rays while sorting. "
            "Choose an even --region",
        )


def against_header(result: FitResult) -> Iterator[Diagnostic]:
    """Yield a diagnostic if the gain is far from the commanded one.

    The header's gain is only a label, so it cannot overrule a bias peak with a tail of single electrons.
    """
    hist, gain = fitted_histogram(result), result.parameters["gain_dn"]
    commanded, k, resolved = commanded_gain(hist), hist.e_per_dn, resolves_electrons(result)
    if gain.fixed or commanded <= 1:
        return
    stated = f"the header's commanded gain ({hist.camera['gain']['source']}) is {commanded:g}"
    margin = critical_sigmas() * gain.error
    if k is None:
        # Even at the least e⁻/DN, is the gain too high? `code` is the converter's step, in the frames' units.
        code = hist.step if hist.levels is None else float(hist.levels.code_width)
        if not resolved and (gain.value - margin) / code * _LEAST_E_PER_DN > _SETTING_FACTOR * commanded:
            message = f"{stated}, which cannot give {gain.value:.3g} DN per electron"
            remedy = "Choose an even or a darker --region"
            yield error("commanded_gain", f"{message}. {remedy}", commanded=commanded)
        return
    miss, miss_if_inverted = (abs(np.log(gain.value * each / commanded)) for each in (k, 1 / k))
    if miss < np.log(_SETTING_FACTOR) + margin / gain.value:
        return
    seen = f"the gain comes out as {gain.value * k:.3g}, but {stated}"
    message = f"{seen}. Check e⁻/DN, and whether that setting is a calibrated gain"
    if miss_if_inverted < np.log(2):  # The reciprocal of e⁻/DN would give the commanded gain to a factor 2.
        message = f"{seen}: {k:g} e⁻/DN looks inverted (DN per electron). Give --e-per-dn {1 / k:.4g}"
        yield error("inverted_conversion", message, e_per_dn=1 / k)
    elif gain.value * k > commanded and not resolved:
        yield error("commanded_gain", message, commanded=commanded)
    else:
        yield warning("commanded_gain", message, commanded=commanded)
