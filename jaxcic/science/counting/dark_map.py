"""`dark_map`: each pixel's dark current and clock-induced charge (CIC), from darks at several exposures."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, joined, warning
from jaxcic.errors import InputError
from jaxcic.frames.settings import PLACE_SETTINGS, differing_settings
from jaxcic.results.dark_map import DarkMap
from jaxcic.results.flux_map import FluxMap
from jaxcic.science.counting.count import count
from jaxcic.science.given_maps import DARK_SETTINGS

_COUNT_ONLY = {"subtract_dark", "dark_map", "exposure", "save_mask", "flat", "quantum_efficiency"}
_MUST_AGREE = PLACE_SETTINGS + DARK_SETTINGS  # The sensor, binning, sub-array, temperature and read-out rate.
_SIGMAS, _TOLERANCE = 4, 0.02  # A set's mean flux may miss the line by this many σ plus this share of itself.


def dark_map(
    sets: Sequence[Any], calibration: Any, *, exposures: Sequence[float] | None = None, **options: Any
) -> DarkMap:
    """Fit each pixel's dark flux against the exposure: the slope is dark current, and the intercept is CIC.

    Args:
        sets: Two or more stacks of darks, each at one exposure, and each as `count` takes it.
        calibration: A `FitResult`, a `Posterior`, or a path to either, made at the same settings.
        exposures: Each set's, in seconds. By default the headers'.
        options: `bias_dn`, `cosmic_rays` and the data options of `count`.
    """
    if isinstance(sets, str | os.PathLike) or not hasattr(sets, "__len__") or len(sets) < 2:
        raise InputError(
            "dark current and CIC need two or more sets of darks; of one set, `count` makes the dark map"
        )
    if exposures is not None and np.shape(exposures) != (len(sets),):
        raise InputError(f"{len(sets)} sets need as many exposures, not {exposures}")
    if stray := _COUNT_ONLY & set(options):
        raise InputError(f"dark_map has no option {stray.pop()!r}")
    maps: list[FluxMap] = []
    for number, darks in enumerate(sets):
        one = count(darks, calibration, exposure=None if exposures is None else exposures[number], **options)
        maps.append(one)
        name = one.files[0] if one.files else f"set {number + 1}"
        if one.exposure is None:
            raise InputError(f"{name}: states no exposure; give each set's with --exposures")
        if one.flux.shape != maps[0].flux.shape:
            raise InputError(
                f"{name}: has shape {one.flux.shape}, but the first set has {maps[0].flux.shape}"
            )
    times = np.array([each.exposure for each in maps], float)
    if not np.ptp(times):
        raise InputError(
            f"every set has the exposure {times[0]:g} s; of one exposure, `count` makes the dark map"
        )
    flux, variance = (np.array([getattr(each, name) for each in maps]) for name in ("flux", "variance"))
    measured = np.isfinite(flux).all(axis=0)
    if not measured.any():
        raise InputError("no pixel could be measured in every set of darks")
    # All pixels share the weights. A pixel's own errors would favour the sets where it is faint by chance.
    weights = 1 / np.median(np.array([each.error[measured] for each in maps]), axis=1)
    # Weighted least squares, as one matrix for all pixels.
    design = np.column_stack([np.ones_like(times), times])
    solution = np.linalg.pinv(design * weights[:, None]) * weights
    cic, current = np.tensordot(solution, flux, 1)
    # The axes i and j are (CIC, dark current), s is the set, and the rest are the image's.
    covariance = np.einsum("is,js,s...->ij...", solution, solution, variance)
    diagnostics = [each for one in maps for each in one.diagnostics]
    # Each header setting is taken from the first set that has it.
    settings = {key: entry for one in maps[::-1] for key, entry in one.camera.items() if key != "exposure"}
    for one in maps[1:]:
        diagnostics += differing_settings(one.camera, settings, _MUST_AGREE, "an earlier set")
    to_residuals = np.eye(len(times)) - design @ solution
    diagnostics += _not_linear(to_residuals, flux[:, measured], variance[:, measured])
    return DarkMap(
        dark_current=current,
        dark_current_error=np.sqrt(covariance[1, 1]),
        cic=cic,
        cic_error=np.sqrt(covariance[0, 0]),
        covariance=covariance[0, 1],
        exposures=tuple(times.tolist()),
        files=tuple(name for each in maps for name in each.files),
        options=maps[0].options,
        camera=settings,
        diagnostics=joined(diagnostics),
        _calibration=maps[0]._calibration,
    )


def _not_linear(to_residuals: np.ndarray, flux: np.ndarray, variance: np.ndarray) -> list[Diagnostic]:
    """Return a warning if the sets' mean fluxes are not linear in the exposure.

    `flux` and `variance` have shape (sets, pixels). `to_residuals` turns fluxes into residuals from the line.
    """
    means = flux.mean(axis=1)
    errors = np.sqrt(to_residuals**2 @ variance.sum(axis=1)) / flux.shape[1]
    misses = np.abs(to_residuals @ means)
    if np.all(misses < _SIGMAS * errors + _TOLERANCE * np.abs(means) + 1e-9):
        return []
    message = (
        f"the darks' mean flux misses a line in the exposure by up to {misses.max():.2g} e⁻, so the map "
        "may be off by as much; check the exposures, the temperature and stray light"
    )
    return [warning("darks_not_linear", message, largest_miss=float(misses.max()))]
