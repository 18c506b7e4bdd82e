"""The signs that frames do not suit their calibration."""

from typing import Any

import numpy as np

from jaxcic.readers.agreement import MUST_AGREE, same_setting
from jaxcic.science.calibration import Calibration
from jaxcic.science.counting.bias import BiasRecord

# Lit pixels make the peak's low side seem narrower, so there is more room below 1.
_NOISE_RATIOS = (0.85, 1.08)
_NOTABLE_WIDENING = 1.03
_LEAST_EFFICIENCY = 0.1


def settings_differ(camera: Calibration, header: dict[str, dict[str, Any]], less_dark: bool) -> list[str]:
    warnings = []
    calibrated = camera.result.provenance.get("camera") or {}
    if "processed" in header:
        warnings.append(f"the frames are not raw: their header names {header['processed']['value']}")
    for key, title in (MUST_AGREE | {"temperature": "temperature"}).items():
        if key not in header or key not in calibrated or (key == "exposure" and not less_dark):
            continue
        ours, theirs = header[key]["value"], calibrated[key]["value"]
        if not same_setting(key, header[key], calibrated[key]):
            result = "the dark flux that was subtracted" if key == "exposure" else "the calibration"
            warnings.append(
                f"the frames' {title} is {ours} ({header[key]['source']}), but the calibration's is "
                f"{theirs}, so {result} may not apply"
            )
    return warnings


def table_missing(camera: Calibration, given: bool) -> list[str]:
    if given or all(each.kind != "nonlinearity" for each in camera.result.findings):
        return []
    return ["the calibration was made with a table of non-linearity; give it here too, with --nonlinearity"]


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


def widened(factor: float) -> list[str]:
    if factor < _NOTABLE_WIDENING:
        return []
    return [
        f"empty pixels scatter about {factor:.2f} times as much as in the calibration, so their own noise "
        "was used. Check the read-out settings, or remove patterns with --master-bias"
    ]


def too_few_frames(least: int, rule: str) -> list[str]:
    effects = {
        "never": "pixels of a few electrons or less are biased, by up to a quarter in one frame",
        "where needed": "every flux is from the pixel's mean value, which is noisier in faint light",
    }
    return [f"with fewer than {least} frames, {effects[rule]}"] if rule in effects else []


def threshold_doubts(camera: Calibration, level: float | None) -> list[str]:
    efficiency = 1.0 if level is None else camera.predict(0.0, level).efficiency
    if efficiency >= _LEAST_EFFICIENCY:
        return []
    return [
        f"the threshold counts only {100 * efficiency:.2g} % of single electrons, so the fluxes and errors "
        "of pixels with few counts are unreliable; use the likelihood estimator"
    ]


def mean_disagrees(flux: np.ndarray, excess: float | None, rule: str) -> list[str]:
    """`excess` is how far the frames' mean value lies above the map, if that is significant."""
    if excess is None:
        return []
    mean = flux[np.isfinite(flux)].mean()
    varies = ", or the light varies between frames, which the default estimator allows for"
    return [
        f"the frames' mean value implies a mean flux of {mean + excess:.3g} e⁻, but the map's is {mean:.3g}: "
        f"the gain or the bias is not as assumed{varies if rule == 'never' and excess > 0 else ''}"
    ]
