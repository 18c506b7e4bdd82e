"""`transfer`: the conversion factor (e⁻/DN), read noise, full well and linearity, from flats."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcic.diagnostics import info, joined
from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.results.transfer_result import TransferResult
from jaxcic.science.transfer import characteristics, checks, gains
from jaxcic.science.transfer.curve import Curve, below_saturation, fit_curve
from jaxcic.science.transfer.levels import find_levels
from jaxcic.science.transfer.points import CurvePoint, converter_limits, measure_points
from jaxcic.science.transfer.recordings import Recording, gather, listed
from jaxcic.version import __version__

_OPTIONS = ("region", "prescan", "mask", "saturation", "read", "mixed_settings")
_AMPLIFIERS = ("EM", "conventional")


def transfer(
    flats: Any,
    *,
    darks: Any = None,
    commanded: Any = None,
    exposures: Any = None,
    amplifier: str | None = None,
    **options: Any,
) -> TransferResult:
    """Measure e⁻/DN from the way that noise grows with light, in frames with no multiplication.

    Args:
        flats: Files, folders, globs or arrays (frames, rows, columns), alone or in a list: two frames or
            more at each of several brightnesses, or three or more of one steady uneven scene. The same light
            at higher commanded gains may be among them, and gives those gains.
        darks: Dark frames or a bias map, in the same forms. They give the bias and the read noise.
        commanded: The EM gain set on the camera, for all of `flats` or each entry, where no header gives it.
        exposures: The exposure times in seconds, in the same form. By default from headers or file names.
        amplifier: "EM" or "conventional", where no header says which output the flats at gain 1 used.
        **options: `region`, `prescan`, `mask`, `saturation`, `read` and `mixed_settings`, as for `fit`.
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise InputError(f"transfer has no option {unknown[0]!r}; its data options are {', '.join(_OPTIONS)}")
    if amplifier not in (None, *_AMPLIFIERS):
        raise InputError(f'amplifier must be "EM" or "conventional", not {amplifier!r}')
    data_options = DataOptions.from_keywords(options)
    recordings, diagnostics = gather(flats, darks, commanded, exposures, data_options)
    settings = _settings(recordings, data_options, amplifier)
    amplifier = settings[0].camera.get("amplifier", {}).get("value")
    unit_gain_flats = [each for each in recordings if each.gain == 1 and not each.dark]
    name = listed([each.name for each in unit_gain_flats])
    # A level is a set of frames of one illumination. Each bin of its pixels of like brightness gives a point.
    levels = find_levels(recordings, data_options)
    unit_gain = [each for each in levels if each.recording.gain == 1]
    bias, pattern = characteristics.measure_bias(unit_gain)
    bias_known = bool(np.isfinite(bias.value))
    limits = _, ceiling = converter_limits(unit_gain, data_options.saturation)
    points = [point for level in unit_gain for point in measure_points(level, limits, pattern)]
    if pattern is None and bias_known:  # There are no darks, so the bias came from the prescan.
        # The prescan follows the bias from level to level.
        shifts = {level: level.statistics["prescan"].mean() - bias.value for level in unit_gain}
        points = [replace(each, mean=each.mean - shifts[each.level]) for each in points]
    usable, well = below_saturation(points)
    usable = checks.fittable(name, points, usable, len(unit_gain) < len(levels))
    curve = fit_curve(usable, bias.value if bias_known else None)
    conventional = amplifier == "conventional"
    stated = conventional or all(each.commanded is not None for each in unit_gain_flats)
    multiplication = checks.check_multiplication(name, curve, stated, bias_known)
    diagnostics += checks.faults(name, curve)
    diagnostics += [each for one in settings for each in one.diagnostics]
    parameters = characteristics.parameters(curve, points, bias, well, ceiling)
    series, notes = gains.measure_series(
        levels, curve, points, parameters, data_options.saturation, conventional
    )
    diagnostics += notes
    # If the signal and the noise agree on some higher gain, the flats at gain 1 had no multiplication.
    if multiplication and not any(np.isfinite(each.gain.value) for each in series):
        diagnostics.append(multiplication)
    if amplifier is None and (series or any(each.camera.gain for each in unit_gain_flats)):
        amplifier = "EM"
    diagnostics += characteristics.remarks(levels, points, curve, parameters)
    if amplifier is None:
        message = "e⁻/DN belongs to the output, pre-amplifier and rate used; --amplifier records the output"
        diagnostics.append(info("output_not_named", message))
    files = [each.name for each in recordings if each.path]
    files += [name for each in diagnostics for name in each.values.get("files", ())]
    return TransferResult(
        amplifier,
        sum(len(each.sources) for each in levels),
        parameters,
        curve.line.goodness,
        _arrays(points, curve),
        series,
        joined(diagnostics),
        {
            "version": __version__,
            "files": files,
            "options": data_options.record(),
            "camera": settings[0].camera,
        },
    )


def _settings(recordings: list[Recording], options: DataOptions, amplifier: str | None) -> list[Settings]:
    """Return the settings of the output amplifier of the flats at gain 1, and then of any other (EM) one.

    Gain and exposure may differ between the files, but one output's read-out may not.
    """
    outputs = [Settings(options.mixed_settings)]
    if amplifier:
        outputs[0].compare("--amplifier", {"amplifier": {"value": amplifier, "source": "--amplifier"}})
    for each in sorted(recordings, key=lambda each: each.gain > 1):
        units, processed = each.camera.units, each.camera.processed
        if units and units.value in ("electrons", "rescaled"):
            raise InputError(f"{each.name}: {units.source}, and photon transfer needs raw DN")
        if processed and not each.dark:
            raise InputError(
                f"{each.name}: {processed.value} was applied ({processed.source}), which changes the noise; "
                "photon transfer needs raw frames"
            )
        flats = outputs[0].camera
        if each.gain > 1 and len(outputs) == 1 and flats.get("amplifier", {}).get("value") == "conventional":
            outputs.append(Settings(options.mixed_settings))
            # The same light gives the same electrons only in the same pixels.
            place = {key: each for key, each in flats.items() if key in ("binning", "subarray", "serial")}
            outputs[1].compare("the flats", place)
        outputs[-1].add(each.name, replace(each.camera, gain=None, exposure=None, e_per_dn=None))
    return outputs


def _arrays(points: list[CurvePoint], curve: Curve) -> dict[str, np.ndarray]:
    """Return every point's mean DN, variance, error and fitted variance, and whether it was fitted."""
    points = sorted(points, key=lambda each: each.mean)
    means, (variances, errors) = np.array([each.mean for each in points]), curve.variances(points)
    return {
        "level_dn": means,
        "variance": variances,
        "error": errors,
        "model": curve.line.at(means - curve.origin),
        "used": np.array([each in curve.points for each in points], float),
    }
