"""Save the read-out response, saturation and bias pattern with a calibration, as JSON, and restore them.

The response's `taps` are the shares of a pixel's signal that are read with it and with each later pixel.
Undoing (deconvolving) it scales the read noise's variance by `noise_ratio`. `error` is that of the first tap.
"""

import base64
import zlib
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.detector import Detector
from jaxcic.frames.response.response import ReadoutResponse

_KEY_OF_AXIS = ("row_bias_dn", "column_bias_dn")


def saved_detector(detector: Detector, grid: ConverterGrid, first: Cutout) -> dict[str, Any]:
    """Return the detector as JSON values. `grid` is in DN, and `first` is one of the measured frames."""
    response, saved = detector.response, dict[str, Any]()
    if response.direction is not None:
        saved["response"] = {
            "taps": list(response.taps),
            "direction": response.direction,
            "error": response.error,
            "noise_ratio": response.noise_ratio,
            "undone": detector.undo,
        }
    _, ceiling = detector.limits
    if ceiling is not None:
        saved["saturation_dn"] = float(grid.value(ceiling))
    patterns: dict[str, Any] = {
        _KEY_OF_AXIS[axis]: (grid.step * pattern.offsets.ravel()).round(3).tolist()
        for axis, pattern in detector.lines.steady.items()
    }
    pixels = None if detector.fixed_pattern is None else detector.fixed_pattern.offsets
    if first.small and patterns:
        # Small frames are flattened and stacked as rows, so the column pattern is that of their pixels.
        pixels = detector.lines.steady[1].offsets
        patterns = {}
    if pixels is not None:
        packed = zlib.compress((grid.step * pixels).astype("<f2").tobytes())
        patterns["pixel_bias_dn"] = base64.b64encode(packed).decode()
    if patterns:
        saved["frame_shape"] = list(first.whole_shape)
        saved["corner"], saved["shape"] = list(first.corner), list(first.shape)
    return saved | patterns


def saved_response(saved: dict[str, Any], deferred: float) -> ReadoutResponse:
    """Return the response that the saved gain assumes. `deferred` is the CTI in its fit's model, or 0."""
    entry = saved.get("response", {})
    if "taps" not in entry:
        # Older files give only the deferred share, and perhaps a direction. Read noise arises after the
        # deferral, so undoing it multiplies the variance by the sum of the inverse filter's squared weights.
        taps = (1 - deferred, deferred)
        return ReadoutResponse(taps, entry.get("direction"), noise_ratio=1 / (1 - 2 * deferred))
    if not (entry["undone"] or deferred or entry["taps"][0] > 1):  # A first tap above 1 is an overshoot.
        # The calibration neither undid nor modelled the deferred charge, so it is ignored here too.
        return ReadoutResponse()
    return ReadoutResponse(tuple(entry["taps"]), entry["direction"], entry["error"], entry["noise_ratio"])


def saved_pattern(saved: dict[str, Any], cutout: Cutout) -> np.ndarray | None:
    """Return the saved bias pattern of this frame's region, in DN, or None. A master bias replaces it."""
    if "shape" not in saved or tuple(saved["frame_shape"]) != cutout.whole_shape or cutout.master is not None:
        return None
    start = np.subtract(cutout.corner, saved["corner"])
    if np.any(start < 0) or np.any(start + cutout.shape > saved["shape"]):
        return None
    pattern = np.zeros(saved["shape"], np.float32)
    try:
        pattern += np.array(saved.get("column_bias_dn", 0.0))
        if cutout.prescan is None:  # A prescan has already removed each row's bias.
            pattern += np.reshape(saved.get("row_bias_dn", 0.0), (-1, 1))
        if "pixel_bias_dn" in saved:
            packed = zlib.decompress(base64.b64decode(saved["pixel_bias_dn"]))
            pattern += np.frombuffer(packed, "<f2").reshape(pattern.shape)
    except (ValueError, TypeError, zlib.error) as error:
        raise InputError(f"the calibration's bias pattern is damaged: {error}") from error
    return pattern[start[0] :, start[1] :][: cutout.shape[0], : cutout.shape[1]]
