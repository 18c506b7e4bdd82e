"""Evidence that the likelihood did not use: frame differences, tails, and the header."""

from numbers import Real

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.light.ladder import GAINS
from jaxcic.frames.settings import INVERTED
from jaxcic.histogram.counts import Counts
from jaxcic.results.fit_result import FitResult, fitted_histogram

# Real gains lie within this factor of a calibrated setting, and a fit that does not is suspect.
_LOOSE = 4.0
# Cameras have at least this many electrons to a DN.
_LEAST_E_PER_DN = 0.5


def commanded_gain(hist: Counts) -> float:
    """0 where the header gives no number."""
    value = hist.camera.get("gain", {}).get("value")
    return float(value) if isinstance(value, Real) else 0.0


def subtracted_dark(hist: Counts) -> list[str]:
    """Multiplication makes a tail on one side only."""
    low = high = pixels = 0.0
    for row in hist.counts[: 1 if hist.levels else 16]:
        codes = np.flatnonzero(row)
        tally = CodeCounts(codes, row[codes].astype(np.int64))
        peak = tally.peak
        low, high = (
            low + tally.below(peak.level - 5.5 * peak.noise),
            high + tally.above(peak.level + 5.5 * peak.noise),
        )
        pixels += tally.total
    if low < max(20, 1e-4 * pixels, 0.1 * high):
        return []
    return [
        "the pixels have a tail below their peak as well as above it, so another frame, such as a dark, was "
        "subtracted from them. Fit the raw frames: the bias is found without that"
    ]


def processed(hist: Counts) -> list[str]:
    """What the header says was done to the pixels, beyond a change of offset or of a few of them."""
    done = str(hist.camera.get("processed", {}).get("value", "")).split(", ")
    harmful = [each for each in done if each and each not in ("background subtraction", "blemish correction")]
    if not harmful:
        return []
    return [
        f"the pixels went through {' and '.join(harmful)}, so they no longer show the gain. Fit raw frames"
    ]


def unsorted_light(result: FitResult) -> list[str]:
    """Counts that are known to hold a spread of light, but not where."""
    hist, gain = fitted_histogram(result), result.parameters["gain_dn"]
    assert result.maximum is not None
    flux = np.mean(result.maximum.params.flux)
    if hist.levels is None:
        spread = hist.signal_variance + hist.group_variance * ("flux" not in result.frames)
        remedy = "Fit the frames themselves, as files, a list or a cube, and not pooled"
    else:
        spread = np.average(hist.levels.signal_variance, weights=hist.group_pixels) * (
            result.model == "paper"
        )
        remedy = "Use the exact model"
    if gain.fixed or spread / (2 * gain.value * max(flux, 1e-9)) < gain.error / 2:
        return []
    return [f"the light is uneven, which this fit cannot tell from a higher gain. {remedy}"]


def against_differences(result: FitResult) -> list[str]:
    """Changing light can only add to the noise between frames or neighbours, so the fit's cannot be more."""
    hist = fitted_histogram(result)
    if hist.levels is None or result.parameters["gain_dn"].fixed:
        return []
    levels, fitted = hist.levels, result.levels["noise_dn2"]
    weights = (fitted / np.hypot(levels.noise_error, 0.02 * fitted)) ** 2
    ratio = np.average(levels.noise / fitted, weights=weights)
    if 1 - ratio > max(0.15, 5 / np.sqrt(weights.sum())):
        return [
            f"the fit needs {1 / max(ratio, 1e-3):.2g} times the noise that there is between "
            "successive frames or neighbours, so it has taken a pattern for noise. "
            "Give a --master-bias, or choose a smoother --region"
        ]
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    light = gain**2 * np.average(result.levels["flux"], weights=hist.group_pixels)
    if (
        np.average(levels.signal_variance - 2 * levels.signal_variance_error, weights=hist.group_pixels)
        > light
    ):
        return [
            "neighbouring pixels share more variance than the fitted light can have, so the light is too "
            "patchy to be sorted. Use more frames, or choose an even --region"
        ]
    if GAINS * levels.screened_gain + 4 * noise < 7 * gain and np.min(result.levels["flux"]) < 1:
        return [
            "the light spans too little range to tell single electrons from cosmic rays while sorting. "
            "Choose an even --region"
        ]
    return []


def against_header(result: FitResult, plain: bool) -> tuple[list[str], list[str]]:
    """Faults and warnings. A header's gain is a label, so it cannot overrule a `plain` peak and tail."""
    hist, gain = fitted_histogram(result), result.parameters["gain_dn"]
    commanded, k = commanded_gain(hist), hist.e_per_dn
    if gain.fixed or commanded <= 1:
        return [], []
    said = f"the header's commanded gain ({hist.camera['gain']['source']}) is {commanded:g}"
    if k is None:
        code = hist.step if hist.levels is None else float(hist.levels.code_width)
        if plain or not (gain.value - 3 * gain.error) / code * _LEAST_E_PER_DN > _LOOSE * commanded:
            return [], []
        return [
            f"{said}, which cannot give {gain.value:.3g} DN per electron. Choose an even or a darker --region"
        ], []
    miss, inverted = (abs(np.log(gain.value * each / commanded)) for each in (k, 1 / k))
    if miss < np.log(_LOOSE) + 3 * gain.error / gain.value:
        return [], []
    found = f"the gain comes out as {gain.value * k:.3g}, but {said}"
    if inverted < np.log(2):
        return [f"{found}: {k:g} e⁻/DN {INVERTED} (DN per electron). Give --e-per-dn {1 / k:.4g}"], []
    doubt = [f"{found}. Check e⁻/DN, and whether that setting is a calibrated gain"]
    return (doubt, []) if gain.value * k > commanded and not plain else ([], doubt)
