"""Saturation, and the signs that frames do not suit their calibration."""

import math
from typing import Any

import numpy as np

from jaxcic.science.calibration import GAIN, Calibration
from jaxcic.science.counting.bias import BiasRecord

_FULL_SCALES = (2**12 - 1, 2**14 - 1, 2**16 - 1)
# Taking out a bias pattern smears saturated values over up to this many read noises.
SMEAR = 3.0
# Lit pixels make the peak's low side seem narrower, so there is more room below 1.
_NOISE_RATIOS = (0.85, 1.08)
_LEAST_EFFICIENCY = 0.1
_LEAST_FRAMES = 5
_SETTINGS = {"gain": "gain", "e_per_dn": "e⁻/DN", "amplifier": "amplifier", "temperature": "temperature"}


def find_saturation(highest: np.ndarray, bias: float, noise: float, step: float) -> float | None:
    """From each pixel's highest raw value: the end of a converter's scale, or a level where they pile up."""
    top = float(highest.max())
    if top < bias + 20 * noise:
        return None
    for scale in _FULL_SCALES:
        if -step < top - scale < 2 * SMEAR * noise and (top == scale or top % 1):
            return float(min(scale, top))
    for band in (step, 2 * SMEAR * noise):
        pile = highest[highest > top - band]
        before = (np.count_nonzero(highest > top - 5 * band) - pile.size) / 4
        # In a sparse tail a few values may lie close together by chance.
        if pile.size >= (4 if band == step else 12) and pile.size > 1.5 * before + 6 * before**0.5:
            return float(np.median(pile))
    return None


def settings_differ(camera: Calibration, header: dict[str, dict[str, Any]], less_dark: bool) -> list[str]:
    warnings = []
    calibrated = camera.result.provenance.get("camera") or {}
    for key, title in (_SETTINGS | ({"exposure": "exposure"} if less_dark else {})).items():
        if key not in header or key not in calibrated:
            continue
        ours, theirs = header[key]["value"], calibrated[key]["value"]
        if isinstance(ours, str) or isinstance(theirs, str):
            same = ours == theirs
        else:
            same = math.isclose(ours, theirs, rel_tol=1e-3, abs_tol=3.0 if key == "temperature" else 0.0)
        if not same:
            result = "the dark flux that was subtracted" if key == "exposure" else "the calibration"
            warnings.append(
                f"the frames' {title} is {ours} ({header[key]['source']}), but the calibration's is "
                f"{theirs}, so {result} may not apply"
            )
    return warnings


def bias_doubts(camera: Calibration, bias: BiasRecord, flux: np.ndarray, chosen: bool) -> list[str]:
    """`flux` holds the finite estimates; `chosen` is whether the user fixed the bias."""
    warnings = []
    unmeasured, faint = bias.carried + bias.assumed, np.quantile(flux, 0.1) if flux.size else np.inf
    often = bias.assumed or bias.carried > 0.1 * bias.measured
    # Only where a drift of one read noise would change some fluxes by a per cent.
    if often and not chosen and faint * camera.gain < 100 * camera.noise:
        warnings.append(
            f"the bias could not be measured in {unmeasured} frames, which show no clear peak of empty "
            f"pixels that matches the calibration's; each DN that it is off adds about {1 / camera.gain:.2g} "
            "e⁻ to the flux. Give it with --bias-dn if you know it"
        )
    if bias.noise_ratio < _NOISE_RATIOS[0] * (faint < 1) or bias.noise_ratio > _NOISE_RATIOS[1]:
        warnings.append(
            f"empty pixels scatter about {bias.noise_ratio:.1f} times as much as in the calibration, which "
            "biases faint fluxes. Check the read-out settings, or remove patterns with --master-bias"
        )
    return warnings


def too_few_frames(frames: int, flux: np.ndarray) -> list[str]:
    if frames >= _LEAST_FRAMES or not np.any(flux < 10):
        return []
    return [
        f"with fewer than {_LEAST_FRAMES} frames, pixels of a few electrons or less are biased, by up to a "
        "quarter in one frame"
    ]


def threshold_doubts(camera: Calibration, level: float | None) -> list[str]:
    efficiency = 1.0 if level is None else camera.predict(0.0, level).efficiency
    if efficiency >= _LEAST_EFFICIENCY:
        return []
    return [
        f"the threshold counts only {100 * efficiency:.2g} % of single electrons, so the fluxes and errors "
        "of pixels with few counts are unreliable; use the likelihood estimator"
    ]


def unsteady(
    camera: Calibration, flux: np.ndarray, mean: np.ndarray, frames: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Compare each flux with the one that the pixel's mean value gives, which holds even if the light varies.

    Returns the pixels where the two disagree, and a warning if they do so over the whole map.
    """
    base, noise, slope, growth = camera.response(0.0, step=camera.step).moments
    analogue = (mean - base) / slope
    variance = (noise + growth * np.maximum(flux, 0)) / slope**2 / frames
    # One large avalanche can move a faint pixel's mean by many of its standard deviations.
    odd = (
        np.abs(analogue - flux)
        > 5 * np.sqrt(variance) + 15 / frames + 0.01 * np.abs(flux) + camera.noise / slope
    )
    if not flux.size:
        return odd, []
    # A few dead or struck pixels say nothing about the rest.
    if odd.mean() < 0.05:
        flux, analogue, variance = flux[~odd], analogue[~odd], variance[~odd]
    relative = 0.02 + 3 * np.nan_to_num(camera.covariance[GAIN, GAIN] ** 0.5) / camera.gain
    # Rounding moves the mean of a peak that is narrower than the converter's step.
    offset = 0.03 * camera.noise + camera.step / 3 * math.exp(
        -2 * (math.pi * camera.noise / camera.step) ** 2
    )
    allowed = 5 * np.sqrt(variance.sum()) / flux.size + relative * abs(flux.mean()) + offset / slope
    if abs(analogue.mean() - flux.mean()) <= allowed:
        return odd, []
    return odd, [
        f"the frames' mean value implies a mean flux of {analogue.mean():.3g} e⁻, but the map's is "
        f"{flux.mean():.3g}: the gain or the bias is not as assumed, or the light varies between frames"
    ]
