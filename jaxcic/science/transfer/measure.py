"""`transfer`: e⁻/DN and what comes with it, from flats."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNITS, UNKNOWN, SeriesGain, TransferResult
from jaxcic.science.transfer import figures, gains, verdict
from jaxcic.science.transfer.curve import Curve, below_saturation, fit_curve
from jaxcic.science.transfer.levels import Level, find_levels
from jaxcic.science.transfer.points import Point, measure_points
from jaxcic.science.transfer.recordings import Recording, gather, listed
from jaxcic.version import __version__

_OPTIONS = ("region", "prescan", "mask", "saturation", "read", "mixed_settings")
_AMPLIFIERS = ("EM", "conventional")


def transfer(
    flats: Any, *, darks: Any = None, commanded: Any = None, amplifier: str | None = None, **options: Any
) -> TransferResult:
    """Measure e⁻/DN from the way that noise grows with light, in frames with no multiplication.

    Args:
        flats: Files, folders, globs or arrays (frames, rows, columns), alone or in a list: two frames or
            more at each of several levels, or three or more of one steady uneven scene. The same light at
            higher commanded gains may be among them, and gives those gains.
        darks: Dark frames or a bias map, in the same forms. They give the bias and the read noise.
        commanded: The commanded gain of all of `flats`, or of each entry, where no header gives it.
        amplifier: "EM" or "conventional", where no header says which output was used.
        **options: `region`, `prescan`, `mask`, `saturation`, `read` and `mixed_settings`, as for `fit`.
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise InputError(f"transfer has no option {unknown[0]!r}; its data options are {', '.join(_OPTIONS)}")
    if amplifier not in (None, *_AMPLIFIERS):
        raise InputError(f'amplifier must be "EM" or "conventional", not {amplifier!r}')
    chosen = DataOptions.from_keywords(options)
    found = gather(flats, darks, commanded, chosen)
    settings = _settings(found.items, chosen, amplifier)
    amplifier = settings.camera.get("amplifier", {}).get("value")
    plain_flats = [each for each in found.items if each.gain == 1 and not each.dark]
    name, notes = listed([each.name for each in plain_flats]), found.notes
    levels = find_levels(found.items, chosen)
    plain = [each for each in levels if each.recording.gain == 1]
    bias, pattern = figures.bias(plain)
    ends = _ends(plain, chosen)
    points = [point for level in plain for point in measure_points(level, ends, pattern)]
    if pattern is None and np.isfinite(bias.value):
        # The prescan follows the bias from level to level.
        points = [replace(each, mean=each.mean - each.level.prescan + bias.value) for each in points]
    usable, well = below_saturation(points)
    usable = verdict.fittable(name, points, usable, len(plain) < len(levels))
    curve = fit_curve(usable, bias.value if np.isfinite(bias.value) else None)
    stated = amplifier == "conventional" or all(each.commanded is not None for each in plain_flats)
    doubt = verdict.check_multiplication(name, curve, stated)
    faults = verdict.faults(name, curve)
    warnings = [*found.warnings, *settings.warnings.values()]
    parameters = dict.fromkeys(UNITS, UNKNOWN) | figures.parameters(curve, points, bias, well, ends[1])
    series = _series(levels, curve, points, parameters, chosen, notes, warnings)
    # A gain that the signal and the noise agree on shows that the reference had none.
    if doubt and not any(np.isfinite(each.gain.value) for each in series):
        (faults if doubt.grave else warnings).append(doubt.message)
    if amplifier is None and (series or any(each.camera.gain for each in plain_flats)):
        amplifier = "EM"
    notes += figures.remarks(levels, points, curve, parameters)
    if amplifier is None:
        notes.append(
            "e⁻/DN belongs to the output, pre-amplifier and rate used; --amplifier records the output"
        )
    provenance = {
        "version": __version__,
        "files": list(dict.fromkeys(found.files)),
        "options": chosen.record(),
    }
    return TransferResult(
        not faults,
        amplifier,
        sum(len(each.means) for each in levels),
        parameters,
        curve.line.goodness,
        _arrays(points, curve),
        series,
        tuple(notes),
        (*faults, *warnings),
        provenance | {"camera": settings.camera},
    )


def _settings(recordings: list[Recording], options: DataOptions, amplifier: str | None) -> Settings:
    """Gain and exposure may differ between the files, but the read-out may not."""
    settings = Settings(options.mixed_settings)
    for each in recordings:
        units, processed = each.camera.units, each.camera.processed
        if units and units.value in ("electrons", "rescaled"):
            raise InputError(f"{each.name}: {units.source}, and photon transfer needs raw DN")
        if processed and not each.dark:
            raise InputError(
                f"{each.name}: {processed.value} was applied ({processed.source}), which changes the noise; "
                "photon transfer needs raw frames"
            )
        settings.add(each.name, replace(each.camera, gain=None, exposure=None, e_per_dn=None))
    if amplifier:
        settings.compare("--amplifier", {"amplifier": {"value": amplifier, "source": "--amplifier"}})
    conventional = settings.camera.get("amplifier", {}).get("value") == "conventional"
    for each in recordings:
        if conventional and each.gain > 1:
            raise InputError(f"{each.name}: has multiplication on, but the output is the conventional one")
    return settings


def _ends(levels: list[Level], options: DataOptions) -> tuple[float, float]:
    highest = max(each.highest for each in levels) if options.saturation is None else options.saturation
    return min(each.lowest for each in levels), highest


def _series(
    levels: list[Level],
    curve: Curve,
    points: list[Point],
    parameters: dict[str, Estimate],
    options: DataOptions,
    notes: list[str],
    warnings: list[str],
) -> tuple[SeriesGain, ...]:
    """The gain at each commanded gain above 1 that has lit frames."""
    lit = [each for each in levels if each.recording.gain > 1 and not each.recording.dark]
    if not lit:
        return ()
    bias, read_noise = parameters["bias_dn"], parameters["read_noise_dn"]
    if not np.isfinite(bias.value):
        raise InputError(
            f"{lit[0].recording.name}: multiplication is on. Its gain follows from the same light at gain 1 "
            "only if the bias is known: add darks or a bias map (--dark), or leave it out."
        )
    references = []
    for level in dict.fromkeys(each.level for each in curve.points if not each.level.recording.dark):
        own = [each for each in points if each.level is level]
        if all(each in curve.points for each in own):
            references.append(gains.signal(level, own, bias))
    series = []
    for setting in sorted({each.recording.gain for each in lit}):
        here = [each for each in levels if each.recording.gain == setting]
        own_bias = shifted = figures.bias(here)[0]
        if not np.isfinite(own_bias.value):
            # The bias moves with the gain, on the scale of the read noise.
            shifted = Estimate(bias.value, float(np.hypot(bias.error, np.nan_to_num(read_noise.value))))
            notes.append(f"no darks at commanded gain {setting:g}: its bias is taken as {shifted} DN")
        measured = [
            (each, measure_points(each, _ends([each], options), None)) for each in here if each in lit
        ]
        signals = [gains.signal(level, own, shifted) for level, own in measured if own]
        if not signals:
            warnings.append(f"commanded gain {setting:g} is not measured: it needs two frames of one light")
            continue
        gain, reason = gains.series_gain(signals, references, curve, curve.line.coefficients[0], own_bias)
        series.append(gain)
        if reason:
            warnings.append(f"commanded gain {setting:g} is not measured: {reason}")
    return tuple(series)


def _arrays(points: list[Point], curve: Curve) -> dict[str, np.ndarray]:
    points = sorted(points, key=lambda each: each.mean)
    means, (variances, errors) = np.array([each.mean for each in points]), curve.variances(points)
    return {
        "level_dn": means,
        "variance": variances,
        "error": errors,
        "model": curve.line.at(means - curve.origin),
        "used": np.array([each in curve.points for each in points], float),
    }
