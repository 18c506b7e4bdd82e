"""Evidence that the likelihood did not use: frame differences, third cumulants, tails, and the header."""

from numbers import Real

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.light.sorting import GAINS
from jaxcic.histogram.counts import Counts
from jaxcic.histogram.guesses import cumulants
from jaxcic.results.fit_result import FitResult

# No camera without multiplication gives more codes to an electron than this.
_MOST_CODES = 15.0
# Real gains lie within this factor of a calibrated setting, and a fit that does not is suspect.
_LOOSE = 4.0
# Cameras have at least this many electrons to a DN.
_LEAST_E_PER_DN = 0.5


def multiplication(hist: Counts, gain: float, bias: float | None, read_noise: float | None) -> float:
    """χ² without multiplication less χ² with it, from each group's first three cumulants. Units are DN.

    Variance rises with the signal at some slope either way. The third cumulant rises with the variance at
    the same slope without multiplication, and at 1.5 times that slope with it.
    """
    from scipy.optimize import least_squares

    hist = hist if hist.levels else hist.pooled()
    mean, variance, third, variance_error, third_error = cumulants(hist)
    spread = np.zeros(1)
    if hist.levels is not None:
        spread, scale = hist.levels.signal_variance, hist.levels.signal_variance_scale
        # The spread of light has a skew of its own, which is not measured.
        third_error = np.hypot(third_error, 2 * (np.abs(spread) + scale) ** 1.5)
        variance_error = np.hypot(variance_error, scale)
    # A cut or censored tail leaves the cumulants short.
    whole = (hist.underflow + hist.overflow + hist.counts[:, -1] * hist.cut_above) <= 1e-4 * hist.group_pixels
    noise, c, dark = variance - spread, hist.passed_on, int(mean.argmin())
    shape = ((1 - c) ** 3 + c**3) / ((1 - c) ** 2 + c**2) ** 2
    least, deviation = max(noise[dark], 1e-9), np.sqrt(variance[dark])

    def misses(point: np.ndarray, ratio: float) -> np.ndarray:
        slope = 2 * gain * np.exp(point[0])
        floor = point[1] * least if read_noise is None else read_noise**2
        start = floor + slope * (mean[dark] - bias) if bias is not None else least + point[2] * deviation**2
        line = start + slope * (mean - mean[dark])
        skew = ratio * shape * slope * (line - floor) + 3 * slope * (variance - line) * bool(hist.levels)
        errors = np.hypot(variance_error, 0.01 * noise), np.hypot(third_error, 0.05 * third)
        return np.concatenate([whole * (noise - line) / errors[0], whole * (third - skew) / errors[1]])

    bounds = ([-5.0, 0.0, -1.0], [5.0, 1.0, 1.0])
    none, multiplied = (
        least_squares(misses, [0.0, 0.2, 0.0], bounds=bounds, args=(ratio,), max_nfev=60).cost
        for ratio in (1.0, 1.5)
    )
    # Where neither fits, the difference is inflated as χ² is.
    return float(2 * (none - multiplied) / max(min(none, multiplied) / len(mean), 1.0))


def multiplication_is_stated(result: FitResult) -> bool:
    """Whether the header or the scale of the codes rules out a camera without multiplication."""
    hist, gain = result.histogram, result.parameters["gain_dn"]
    assert hist is not None
    least = gain.value - 3 * gain.error
    if hist.e_per_dn is not None:
        return least * hist.e_per_dn > 1.5
    code = np.inf if hist.levels is None else float(hist.levels.code_width)
    return _commanded_gain(hist) > 1.5 or 2 * least > _MOST_CODES * code


def _commanded_gain(hist: Counts) -> float:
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
    hist, gain = result.histogram, result.parameters["gain_dn"]
    assert hist is not None and result.maximum is not None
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
    hist = result.histogram
    assert hist is not None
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
    hist, gain = result.histogram, result.parameters["gain_dn"]
    assert hist is not None
    commanded, k = _commanded_gain(hist), hist.e_per_dn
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
        return [f"{found}: {k:g} e⁻/DN looks inverted (DN per electron). Give --e-per-dn {1 / k:.4g}"], []
    doubt = [f"{found}. Check e⁻/DN, and whether that setting is a calibrated gain"]
    return (doubt, []) if gain.value * k > commanded and not plain else ([], doubt)
