"""Warn where frames do not match their calibration, or a map that is used with them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.readers.agreement import MUST_AGREE, same_setting
from jaxcic.results.reading_record import BiasRecord
from jaxcic.science.calibration import Calibration

Settings = dict[str, dict[str, Any]]
_TITLES = MUST_AGREE | {"temperature": "temperature", "subarray": "sub-array"}
# The range of observed over calibrated read noise that draws no warning. Light makes the peak seem narrower.
_NOISE_RATIOS = (0.85, 1.08)
_NOTABLE_WIDENING = 1.03  # Raising the read noise by a smaller factor is not reported.
# An unmeasured bias is reported if that happens this often for each measured frame, and if the faint pixels
# hold under this many read noises, so that a drift of one would change their flux by a per cent.
_OFTEN, _FAINT_NOISES = 0.1, 100


def differing_settings(
    header: Settings, saved: Settings, keys: Iterable[str], name: str
) -> Iterator[Diagnostic]:
    """Yield a warning for each of `keys` in which the frames differ from what `name` was made at."""
    for key in keys:
        if key in header and key in saved and not same_setting(key, header[key], saved[key]):
            ours, theirs = header[key]["value"], saved[key]["value"]
            message = (
                f"the frames' {_TITLES[key]} is {ours} ({header[key]['source']}), but {name}'s is "
                f"{theirs}, so {name} may not apply. Use one that was made at the frames' settings"
            )
            yield warning("settings_differ", message, setting=key, frames=ours, saved=theirs, of=name)


def of_settings(camera: Calibration, header: Settings, less_dark: bool) -> Iterator[Diagnostic]:
    """Warn of settings that differ from the calibration's. The exposure matters only to its dark flux."""
    if "processed" in header:
        steps = header["processed"]["value"]
        yield warning("frames_not_raw", f"the frames are not raw: their header names {steps}", steps=steps)
    saved = camera.result.provenance.get("camera") or {}
    keys = [key for key in _TITLES if key not in ("exposure", "subarray")]
    yield from differing_settings(header, saved, keys, "the calibration")
    if less_dark:
        yield from differing_settings(header, saved, ["exposure"], "the subtracted dark flux")


def of_empty_pixels(
    camera: Calibration, bias: BiasRecord, widening: float, flux: np.ndarray, bias_given: bool
) -> Iterator[Diagnostic]:
    """Warn of a bias that was not measured, or a read noise that differs or was raised by `widening`."""
    remedy = "Check the read-out settings, or remove patterns with --master-bias"
    if widening >= _NOTABLE_WIDENING:
        message = (
            f"empty pixels scatter about {widening:.2f} times as much as in the calibration, so their own "
            f"noise was used. {remedy}"
        )
        yield warning("read_noise_raised", message, ratio=widening)
    flux = flux[np.isfinite(flux)]
    faint = np.quantile(flux, 0.1) if flux.size else np.inf
    often = bias.assumed or bias.carried > _OFTEN * bias.measured
    if often and not bias_given and faint * camera.gain < _FAINT_NOISES * camera.noise:
        message = (
            f"the bias could not be measured in {bias.carried + bias.assumed} frames, which show no clear "
            "peak of empty pixels that matches the calibration's; each DN that it is off adds about "
            f"{1 / camera.gain:.2g} e⁻ to the flux. Give it with --bias-dn if you know it"
        )
        yield warning("bias_not_measured", message, frames=bias.carried + bias.assumed)
    if (faint < 1 and bias.noise_ratio < _NOISE_RATIOS[0]) or bias.noise_ratio > _NOISE_RATIOS[1]:
        message = (
            f"empty pixels scatter about {bias.noise_ratio:.1f} times as much as in the calibration, which "
            f"biases faint fluxes. {remedy}"
        )
        yield warning("read_noise_differs", message, ratio=bias.noise_ratio)
