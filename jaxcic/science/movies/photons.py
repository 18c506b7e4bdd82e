"""`photons`: convert a movie of raw frames to a movie of electrons.

The first pass takes out the bias and any charge that the read-out spreads to later pixels, and keeps the
frames in a scratch file. The second pass converts them, which needs their number, their saturation and the
fluxes of any sites: regions, such as trapped atoms, that are either bright or dark in each frame.
"""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, error, warning
from jaxcic.errors import InputError
from jaxcic.frames.parallel import mapped
from jaxcic.output import PathLike
from jaxcic.results.fit_result import Estimate
from jaxcic.results.movie import PhotonMovie, Site
from jaxcic.results.movie_file import CUBES, movie_paths
from jaxcic.results.products import input_files, names_of
from jaxcic.science import thresholds
from jaxcic.science.calibration import Calibration
from jaxcic.science.flat_field import FlatField
from jaxcic.science.given_maps import DARK_SETTINGS, GivenMaps
from jaxcic.science.movies.conversion import Conversion
from jaxcic.science.movies.probabilities import BinnedTable, ElectronPosterior
from jaxcic.science.movies.sites import read_sites, site_pixels
from jaxcic.science.reading.stream import FrameReader

_MIN_FLUX = 1e-4  # The floor of a measured flux map, in e⁻, where the calibration has no dark flux.
_FLUX_SETTINGS = (*DARK_SETTINGS, "exposure")


def photons(
    data: Any,
    calibration: Any,
    out: PathLike | None = None,
    *,
    mode: str | None = None,
    threshold_dn: float | None = None,
    flux_map: Any = None,
    sites: Any = None,
    bright: Any = None,
    dark: Any = None,
    subtract_dark: bool = False,
    flat: Any = None,
    quantum_efficiency: float | None = None,
    bias_dn: float | None = None,
    cosmic_rays: bool | None = None,
    deferred_to: str | None = None,
    **options: Any,
) -> PhotonMovie:
    """Turn each frame into the electrons that entered the gain register.

    Args:
        data: A cube (frames first), a list or an iterator of frames, or one or more paths.
        calibration: A `FitResult`, a `Posterior`, or a path to either, made at the same settings.
        out: A .fits or .tif file, which is written frame by frame. Without it the movie stays in memory.
        mode: "electrons", unbiased in every frame, with errors; "threshold", counts of 0 or 1; or
            "posterior", each reading's expected electrons and its chance of holding any, given `flux_map`.
            By default "electrons", unless `threshold_dn` or `flux_map` is given.
        threshold_dn: A count is a raw value above this, at the calibration's bias. By default 5 σ.
        flux_map: The posterior's prior, in e⁻ including dark flux: a number, image, `FluxMap` or file.
        sites: Regions that are bright or dark in each frame: boxes like "Y0:Y1,X0:X1" in the output's own
            pixels, or an image of labels or its file. With only one label, each connected patch is a site.
        bright: Each pixel's flux while its site is bright, given like `flux_map`, and `dark` while it is not.
            By default both are learnt from the movie; with `bright` alone, `dark` is the calibration's.
        subtract_dark: This, `flat` and `quantum_efficiency` are as for `count`, in the mode "electrons".
        options: These, `bias_dn`, `cosmic_rays` and `deferred_to` are as for `count`.
    """
    camera = Calibration.of(calibration)
    mode = _checked_mode(mode, threshold_dn, flux_map)
    if mode != "electrons" and (subtract_dark or flat is not None or quantum_efficiency is not None):
        raise InputError(f"the mode {mode} takes no dark flux, flat or quantum efficiency")
    if (sites is None and bright is not None) or (bright is None and dark is not None):
        raise InputError("bright needs sites, and dark needs bright")
    threshold_dn = thresholds.chosen_dn(camera, threshold_dn) if mode == "threshold" else None
    level = None if threshold_dn is None else thresholds.level_of(camera, threshold_dn)  # DN above the bias.
    reader = FrameReader(data, camera, bias_dn, cosmic_rays, deferred_to, options, per_frame=True)
    fluxes = {"flux_map": flux_map, "bright": bright, "dark": dark}
    named = names_of(**fluxes, sites=sites, flat=flat)
    if bright is not None and dark is None:
        fluxes["dark"] = camera.known_dark()
    given = {key: GivenMaps.flux_or_image(each, key) for key, each in fluxes.items() if each is not None}
    maps = {key: _flux_image(each, reader) for key, each in given.items()}
    dark_flux = camera.known_dark() if subtract_dark else 0.0
    flat_field = FlatField.of(flat, quantum_efficiency, reader)
    sites = None if sites is None else site_pixels(sites, reader.shape)
    inputs = input_files(reader.files, camera, reader.settings.record() | named)
    paths = [] if out is None else movie_paths(out, mode, inputs)

    # Sites and checks are in each pixel's own electrons, with no dark flux subtracted and no flat field.
    uncorrected = Conversion.of(reader.camera, reader.step, 0.0, FlatField())
    conversion = Conversion.of(reader.camera, reader.step, dark_flux, flat_field)
    with _scratch_file(out) as scratch:
        frame_means = _first_pass(reader, level, scratch, conversion.scale)
        signals = partial(_stored_frames, scratch, reader)
        # The fluxes and signals at which probabilities are tabulated, built only where they are needed.
        grid = partial(reader.camera.grid, reader.step, float(reader.highest.max()) - reader.bias.lowest)
        results: tuple[Site, ...] = ()
        if sites is not None:
            table = BinnedTable(reader.camera, grid())
            states = None if bright is None else [maps["dark"], maps["bright"]]
            results = read_sites(signals, reader.frames, sites, table, uncorrected, states)
        # Each converter makes one cube of the output from a frame's DN above the bias.
        errors = partial(conversion.errors, ceiling=reader.saturated_above - reader.bias.highest)
        converters: list[Callable[[np.ndarray], np.ndarray]] = [conversion.electrons, errors]
        if level is not None:
            converters = [lambda signal: np.heaviside(signal - np.float32(level), np.float32(0))]
        elif mode == "posterior":
            posterior = ElectronPosterior(reader.camera, grid(), maps["flux_map"])
            converters = [posterior.electrons, posterior.probability]

        readings, image = reader.readings, conversion.electrons(reader.mean_dn)
        overall_dn = float(np.nansum(reader.mean_dn * readings) / readings.sum())
        diagnostics = [*reader.warnings(uncorrected.electrons(reader.mean_dn), subtract_dark)]
        diagnostics += _diagnostics(reader, results)
        for each in given.values():
            diagnostics += each.differences(reader.header, _FLUX_SETTINGS)
        diagnostics += flat_field.warnings(reader, float(uncorrected.electrons(overall_dn)), subtract_dark)
        weights = readings / readings.sum(where=np.isfinite(image))
        scale = float(np.nansum(weights * conversion.scale))
        flat_factor = scale / float(uncorrected.scale)
        variance = max(np.nansum(weights**2 * conversion.variance_of_mean(image, np.maximum(readings, 1))), 0)
        mean_error = math.hypot(variance**0.5, scale * reader.bias.error)
        chosen = {"subtract_dark": bool(subtract_dark), "quantum_efficiency": quantum_efficiency}
        movie = PhotonMovie(
            **reader.record(named | chosen),
            mean_image=image,
            light_curve=(frame_means - conversion.offset) * scale,
            mode=mode,
            shape=(reader.frames, *reader.shape),
            mean_flux=Estimate(float(np.nansum(weights * image)), mean_error),
            calibration_error=_calibration_error(reader, overall_dn, subtract_dark) * flat_factor,
            sites=results,
            threshold_dn=threshold_dn,
            deferred_to=reader.response.direction,
            written=tuple(map(str, paths)),
            diagnostics=tuple(diagnostics),
        )
        if paths:
            movie._write(paths, [mapped(convert, signals()) for convert in converters])
            return movie
        cubes: dict[str, Any] = {key: np.empty(movie.shape, np.float32) for key, _, _ in CUBES[mode]}
        for index, signal in enumerate(signals()):
            for cube, convert in zip(cubes.values(), converters, strict=True):
                cube[index] = convert(signal)
    return replace(movie, **cubes)


def _checked_mode(mode: str | None, threshold_dn: Any, flux_map: Any) -> str:
    mode = mode or (
        "threshold" if threshold_dn is not None else "electrons" if flux_map is None else "posterior"
    )
    if mode not in CUBES:
        raise InputError(f"mode must be one of {', '.join(CUBES)}, not {mode!r}")
    if threshold_dn is not None and mode != "threshold":
        raise InputError(f"the mode {mode} takes no threshold")
    if flux_map is not None and mode != "posterior":
        raise InputError(f"the mode {mode} takes no flux map")
    if flux_map is None and mode == "posterior":
        raise InputError("the posterior needs a flux map, such as `jaxcic count` makes")
    return mode


def _flux_image(maps: GivenMaps, reader: FrameReader) -> np.ndarray:
    """Return each pixel's flux in the frames' region, dark flux included."""
    if maps.header.get("DARKSUB"):
        raise InputError(f"{maps.name}: has had its dark flux subtracted, but must hold all the flux here")
    image = maps.images["FLUX"]
    if image.ndim:
        image = image[maps.part(image.shape, reader)]
    if not np.isfinite(image).any() or (not image.ndim and image < 0):
        raise InputError(f"{maps.name}: holds no possible flux")
    # A measured map, such as `count` makes and marks with FLUXFMT, is raised to the dark flux, since its
    # faint pixels scatter to zero and below.
    measured = "FLUXFMT" in maps.header or (image < 0).any()
    least = np.fmax(reader.camera.dark, _MIN_FLUX) if measured else 0.0
    return np.maximum(np.broadcast_to(image, reader.shape), least)


@contextmanager
def _scratch_file(out: PathLike | None) -> Iterator[IO[bytes]]:
    """Open a temporary file, beside any output, since the system's temporary folder may be in memory."""
    try:
        with tempfile.TemporaryFile(dir=None if out is None else Path(out).parent) as file:
            yield file
    except OSError as fault:
        place = out or tempfile.gettempdir()
        raise InputError(f"{place}: cannot be written: {fault.strerror or fault}") from fault


def _first_pass(reader: FrameReader, threshold: float | None, scratch: IO[bytes], scale: Any) -> np.ndarray:
    """Write the frames to `scratch`, and return each one's mean DN above the bias, weighted by `scale`."""
    weights, means = np.full(reader.shape, np.nan_to_num(scale), np.float32), []
    all_weight = weights.sum(dtype=float)
    for signal, bad, _ in reader.signals(threshold):
        weight = all_weight - weights[bad].sum(dtype=float)
        means.append(float((weights * signal).sum()) / weight if weight > 0 else math.nan)
        signal[bad] = np.nan
        scratch.write(signal.data)
    return np.array(means)


def _stored_frames(scratch: Any, reader: FrameReader, stride: int = 1) -> Iterator[np.ndarray]:
    """Yield the frames that `_first_pass` wrote: DN above the bias, and NaN where masked."""
    for number in range(0, reader.frames, stride):
        frame = np.empty(reader.shape, np.float32)
        scratch.seek(number * frame.nbytes)
        scratch.readinto(frame)
        yield frame


def _calibration_error(reader: FrameReader, mean_dn: float, subtract_dark: bool) -> float:
    """Return the calibration's error in the mean flux. Its bias matters only in frames that assumed it."""
    camera, share = reader.camera, reader.assumed_bias_share

    def converted(other: Calibration) -> float:
        offset, _, slope, _ = other.response(0.0).moments
        electrons = (mean_dn - share * (other.bias - camera.bias) - offset) / slope
        return electrons - other.dark if subtract_dark else electrons

    return float(camera.with_errors(converted)[1])


def _diagnostics(reader: FrameReader, sites: tuple[Site, ...]) -> Iterator[Diagnostic]:
    if saturated := int((reader.highest > reader.saturated_above).sum()):
        message = (
            f"{saturated:,} pixels are saturated in some frames. Those values are lower limits, and their "
            "error is infinite"
        )
        yield warning("saturated_readings", message, pixels=saturated)
    if names := [each.name for each in sites if math.isnan(each.fidelity.value)]:
        message = (
            f"{len(names)} of the sites, such as {names[0]}, do not show two states, and have no likelihood "
            "ratio. Use more frames, or give the states' fluxes with --bright and --dark"
        )
        if len(names) == len(sites):
            yield error("no_site_read", message, sites=names)
        else:
            yield warning("sites_not_read", message, sites=names)
