"""Detection efficiency and false counts against the photon-counting threshold.

A threshold is given as `raw` DN, with the bias in it, or as a `level` in DN above the bias. σ is the read
noise. False counts come from it and from register CIC, the clock-induced charge made in the gain register.
"""

from bisect import bisect_left
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.results.threshold_result import CURVES, Threshold, Thresholds
from jaxcic.science.calibration import Calibration, checked
from jaxcic.science.prediction import best_threshold, counting_information, summary

_USUAL_SIGMAS = 5.0  # The customary threshold, in read noises above the bias.
_LEAST_RATE = 1e-9  # Rarer false counts come too near the round-off in the model's probabilities.
_LEAST_FLUX = 1e-6  # Lower fluxes, in e⁻, are raised to this: without any charge, no threshold is best.
_NOTABLE_DRIFT = 0.1  # A bias that moves by this many read noises, rms, raises noise counts at 5 σ by 14 %.


def threshold(
    calibration: Any,
    flux: float = 0.0,
    *,
    false_rate: float | None = None,
    threshold_dn: float | None = None,
    dark: float | None = None,
) -> Thresholds:
    """Choose a photon-counting threshold, and compare it with the usual 5 σ.

    Args:
        calibration: A `FitResult`, a `Posterior`, or a path to either.
        flux: The source's e⁻ per pixel and frame, without the dark flux. 0 is a source far fainter than that.
        false_rate: Also find the lowest threshold with at most so many false counts per pixel and frame.
        threshold_dn: Also describe this threshold: a count is a raw value above it.
        dark: The dark flux, e⁻ per pixel and frame, if it is not the calibration's.
    """
    camera, flux = Calibration.of(calibration).with_dark(dark), checked(flux, "flux")
    chosen = {"best": best_dn(camera, flux + camera.dark), "five_sigma": chosen_dn(camera, None)}
    if false_rate is not None:
        chosen["false_rate"] = _for_false_rate(camera, flux, checked(false_rate, "false_rate", most=1))
    if threshold_dn is not None:
        chosen["given"] = chosen_dn(camera, threshold_dn)
    # The curves reach 12σ, 4 gains (98 % of single electrons) and 30 % beyond every chosen threshold. Their
    # 200 points are evenly spaced up to about 4σ, and logarithmically beyond.
    reach = max(12 * camera.noise, 4 * camera.gain, 1.3 * (max(chosen.values()) - camera.bias))
    heights = 4 * camera.noise * np.sinh(np.linspace(0, np.arcsinh(reach / (4 * camera.noise)), 200))
    grid = np.unique(np.append(_whole_dn(camera, camera.bias + heights), list(chosen.values())))
    values, errors = camera.with_errors(lambda each: _curves(each, flux, grid))
    levels = level_of(camera, grid)
    choices = {}
    for name, raw in chosen.items():
        place, level = grid.searchsorted(raw), level_of(camera, raw)
        rates = map(Estimate, values[:, place].tolist(), errors[:, place].tolist())
        choices[name] = Threshold(raw, level, level / camera.noise, level * camera.e_per_dn, *rates)
    curves = {"threshold_dn": grid, "above_bias_dn": levels, "sigmas": levels / camera.noise}
    for name, value, error in zip(CURVES, values, errors, strict=True):
        curves |= {name: value, f"{name}_error": error}
    return Thresholds(choices, flux, camera.dark, curves, (*camera.warnings(), *_drift(camera)), camera)


def level_of(camera: Calibration, raw: Any) -> Any:
    """Return the level, in DN over the bias, that an unrounded value passes if its code exceeds `raw`."""
    return raw + camera.step / 2 - camera.bias


def _whole_dn(camera: Calibration, raw: Any) -> Any:
    return np.floor(raw / camera.step) * camera.step


def chosen_dn(camera: Calibration, raw: Any) -> float:
    """Return the user's threshold, or else the usual 5 σ, as a whole raw DN."""
    raw = camera.bias + _USUAL_SIGMAS * camera.noise if raw is None else raw
    lowest, highest = camera.bias - camera.step, camera.bias + 1e12  # The upper limit refuses absurd values.
    if not isinstance(raw, int | float | np.number) or not lowest < raw < highest:
        raise InputError(
            f"the threshold is in raw DN, and must be above the bias of {camera.bias:.6g}, not {raw}"
        )
    return float(_whole_dn(camera, raw))


def best_dn(camera: Calibration, flux: float) -> float:
    """Return the whole raw DN at which counts hold the most Fisher information on this total flux."""
    lit = camera.response(max(flux, _LEAST_FLUX))
    near = _whole_dn(camera, camera.bias + best_threshold(np, lit)) + camera.step * np.arange(-1, 2)
    return float(near[np.argmax(counting_information(np, *lit.at(np, level_of(camera, near))))])


def _for_false_rate(camera: Calibration, flux: float, rate: float) -> float:
    """Return the lowest whole raw DN that gives no more false counts than `rate`."""
    if not _LEAST_RATE <= rate < 0.5:
        raise InputError(f"false_rate must be from {_LEAST_RATE:g} to below 0.5, not {rate:g}")
    unlit = camera.response(0.0, light=flux + camera.dark)
    lowest, highest = map(int, (camera.bias + unlit.levels[[0, -1]]) // camera.step)

    def meets_rate(code: int) -> bool:
        return unlit.at(np, level_of(camera, code * camera.step))[0] <= rate

    return camera.step * (lowest + bisect_left(range(lowest, highest + 1), True, key=meets_rate))


def _curves(camera: Calibration, flux: float, raw: np.ndarray) -> np.ndarray:
    """Return rows of efficiency, false counts (all, from read noise, from CIC), and the flux's noise."""
    from scipy.special import ndtr

    levels = level_of(camera, raw)
    total = flux + camera.dark
    lit, unlit = camera.response(max(total, _LEAST_FLUX)), camera.response(0.0, light=total)
    rates = summary(np, lit, unlit, levels)
    noise_rate = ndtr(-levels / camera.noise)
    # Without register CIC the difference would be interpolation error alone.
    has_cic = camera.cic_ratio or camera.cic_per_flux
    cic_rate = np.maximum(rates.false_count_rate - noise_rate, 0) if has_cic else np.zeros_like(levels)
    return np.array([rates.efficiency, noise_rate + cic_rate, noise_rate, cic_rate, rates.noise_threshold])


def _drift(camera: Calibration) -> list[str]:
    """Return a warning if the bias moved between the calibration's frames by more than their errors."""
    frames = camera.result.frames
    excess = np.var(frames["bias_dn"]) - np.mean(frames.get("bias_dn_error", 0.0) ** 2)
    if not excess > (_NOTABLE_DRIFT * camera.noise) ** 2:
        return []
    return [
        f"the bias moved by {excess**0.5:.2g} DN (rms) between the calibration's frames; these rates hold "
        "only for a threshold that follows each frame's bias, as that of `jaxcic count` does"
    ]
