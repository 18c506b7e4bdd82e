"""Warn where frames do not match their calibration."""

from collections.abc import Iterator

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.frames.settings import SETTING_NAMES, CameraSettings, differing_settings
from jaxcic.results.reading_record import BiasRecord
from jaxcic.science.calibration import Calibration

# The range of observed over calibrated read noise that draws no warning. It reaches further down, since light
# takes pixels from the peak's upper side and so makes it seem narrower.
_MIN_NOISE_RATIO, _MAX_NOISE_RATIO = 0.85, 1.08
_NOTABLE_WIDENING = 1.03  # Raising the read noise by a smaller factor is not reported.
# An unmeasured bias is reported if there are more such frames than this for each frame where it was measured.
_UNMEASURED_SHARE = 0.1
# The bias matters only for signals under this many read noises, which a drift of one changes by over 1 %.
_FAINT_SIGNAL = 100


def of_settings(camera: Calibration, header: CameraSettings, less_dark: bool) -> Iterator[Diagnostic]:
    """Warn of settings that differ from the calibration's. The exposure matters only to its dark flux."""
    if "processed" in header:
        steps = header["processed"]["value"]
        yield warning("frames_not_raw", f"the frames are not raw: their header names {steps}", steps=steps)
    saved = camera.result.provenance.get("camera") or {}
    keys = [key for key in SETTING_NAMES if key not in ("exposure", "subarray")]
    yield from differing_settings(header, saved, keys, "the calibration")
    if less_dark:  # The calibration's dark flux is subtracted.
        yield from differing_settings(header, saved, ["exposure"], "the subtracted dark flux")


def of_empty_pixels(
    camera: Calibration, bias: BiasRecord, widening: float, flux: np.ndarray, bias_given: bool
) -> Iterator[Diagnostic]:
    """Warn of an unmeasured bias, or a read noise that differs or was raised by the factor `widening`.

    Both are measured in the peak of pixels that hold no electron. `flux` is each pixel's, in e⁻ per frame.
    """
    remedy = "Check the read-out settings, or remove patterns with --master-bias"
    if widening >= _NOTABLE_WIDENING:
        message = (
            f"empty pixels scatter about {widening:.2f} times as much as in the calibration, so their own "
            f"noise was used. {remedy}"
        )
        yield warning("read_noise_raised", message, ratio=widening)
    flux = flux[np.isfinite(flux)]
    faint = np.quantile(flux, 0.1) if flux.size else np.inf  # The flux of the faintest tenth.
    # An "assumed" bias is the calibration's or the user's, and a "carried" one is that of an earlier frame.
    often = bias.assumed or bias.carried > _UNMEASURED_SHARE * bias.measured
    if often and not bias_given and faint * camera.gain < _FAINT_SIGNAL * camera.noise:
        message = (
            f"the bias could not be measured in {bias.carried + bias.assumed} frames, which show no clear "
            "peak of empty pixels that matches the calibration's; each DN that it is off adds about "
            f"{1 / camera.gain:.2g} e⁻ to the flux. Give it with --bias-dn if you know it"
        )
        yield warning("bias_not_measured", message, frames=bias.carried + bias.assumed)
    too_narrow = faint < 1 and bias.noise_ratio < _MIN_NOISE_RATIO  # From 1 e⁻, light alone may narrow it.
    if too_narrow or bias.noise_ratio > _MAX_NOISE_RATIO:
        message = (
            f"empty pixels scatter about {bias.noise_ratio:.1f} times as much as in the calibration, which "
            f"biases faint fluxes. {remedy}"
        )
        yield warning("read_noise_differs", message, ratio=bias.noise_ratio)
