"""The signs that frames do not suit their calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcic.readers.agreement import MUST_AGREE, same_setting
from jaxcic.science.calibration import Calibration
from jaxcic.science.reading.bias import BiasRecord

# Lit pixels make the peak's low side seem narrower, so there is more room below 1.
_NOISE_RATIOS = (0.85, 1.08)
_NOTABLE_WIDENING = 1.03


def of_settings(camera: Calibration, header: dict[str, dict[str, Any]], less_dark: bool) -> Iterator[str]:
    """The exposure matters only where the calibration's dark flux is taken off."""
    calibrated = camera.result.provenance.get("camera") or {}
    if "processed" in header:
        yield f"the frames are not raw: their header names {header['processed']['value']}"
    for key, title in (MUST_AGREE | {"temperature": "temperature"}).items():
        if key not in header or key not in calibrated or (key == "exposure" and not less_dark):
            continue
        if not same_setting(key, header[key], calibrated[key]):
            result = "the dark flux that was subtracted" if key == "exposure" else "the calibration"
            yield (
                f"the frames' {title} is {header[key]['value']} ({header[key]['source']}), but the "
                f"calibration's is {calibrated[key]['value']}, so {result} may not apply"
            )


def of_empty_pixels(
    camera: Calibration, bias: BiasRecord, widening: float, flux: np.ndarray, bias_given: bool
) -> Iterator[str]:
    """`camera` has had its read noise raised by the factor `widening`. `flux` is of each pixel."""
    remedy = "Check the read-out settings, or remove patterns with --master-bias"
    if widening >= _NOTABLE_WIDENING:
        yield (
            f"empty pixels scatter about {widening:.2f} times as much as in the calibration, so their own "
            f"noise was used. {remedy}"
        )
    flux = flux[np.isfinite(flux)]
    faint = np.quantile(flux, 0.1) if flux.size else np.inf
    often = bias.assumed or bias.carried > 0.1 * bias.measured
    # Only where a drift of one read noise would change some fluxes by a per cent.
    if often and not bias_given and faint * camera.gain < 100 * camera.noise:
        yield (
            f"the bias could not be measured in {bias.carried + bias.assumed} frames, which show no clear "
            "peak of empty pixels that matches the calibration's; each DN that it is off adds about "
            f"{1 / camera.gain:.2g} e⁻ to the flux. Give it with --bias-dn if you know it"
        )
    if bias.noise_ratio < _NOISE_RATIOS[0] * (faint < 1) or bias.noise_ratio > _NOISE_RATIOS[1]:
        yield (
            f"empty pixels scatter about {bias.noise_ratio:.1f} times as much as in the calibration, which "
            f"biases faint fluxes. {remedy}"
        )
