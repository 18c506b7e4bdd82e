"""Counting rates and the noise of each flux estimator, as differentiable functions of `Params`.

Register CIC is clock-induced charge that arises inside the gain register. Q/P is a stage's chance of making
such a charge, over its chance of doubling an electron. An `Output` holds, as `above`, a pixel's chance of
exceeding each of its output `levels` and that chance's derivative by the flux. `xp` is NumPy or `jax.numpy`.
"""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcic.errors import InputError
from jaxcic.models.output import Extras, Output, output_distribution, register_for
from jaxcic.models.precision import require_float64
from jaxcic.params import DEFAULT_STAGES, RESOLUTION, Params, check_model, check_params, check_stages

ESTIMATORS = ("analogue", "threshold", "likelihood")


class Prediction(NamedTuple):
    """What one pixel gives in one frame, as a JAX pytree of scalars.

    Each `noise_` is the standard deviation of an estimate of the flux, in e⁻ entering the register, scaled
    to one frame: over N frames a signal of S e⁻ per frame has an SNR of S·√N / noise.

    Attributes:
        mean: Mean output above the bias, e⁻, with register CIC.
        variance: Variance of the output, e⁻², with register CIC, read noise and the converter's rounding.
        excess_noise_factor: F, where multiplication makes the variance of the signal F²·gain²·flux.
        threshold: The level that a count must exceed, e⁻ above the bias.
        efficiency: The chance of a count where exactly one electron enters the register.
        false_count_rate: The chance of a count where none does: read noise, and register CIC at this flux.
        count_rate: The chance of a count at this flux.
        noise_analogue: The noise of the mean of the raw values.
        noise_threshold: The noise of the count rate, corrected for efficiency, coincidence and false counts.
        noise_likelihood: The noise of maximum likelihood on the raw values: the Cramér–Rao bound.
    """

    mean: Any
    variance: Any
    excess_noise_factor: Any
    threshold: Any
    efficiency: Any
    false_count_rate: Any
    count_rate: Any
    noise_analogue: Any
    noise_threshold: Any
    noise_likelihood: Any


def predict(
    params: Params,
    threshold: Any = None,
    *,
    model: str = "exact",
    stages: int = DEFAULT_STAGES,
    e_per_dn: Any = 0.0,
    deferred: Any = None,
    cic_per_flux: Any = None,
) -> Prediction:
    """Predict one pixel's statistics. It works under `jit`, `grad` and `vmap`, and needs float64 mode.

    Args:
        params: Scalars, in e⁻. `flux` is all that enters the register, dark flux included.
        threshold: In e⁻ above the bias. By default the one that makes `noise_threshold` least.
        e_per_dn: The converter's step, whose rounding counts as uniform noise; 0 for an ideal converter.
        deferred: For the `exact` model, the fraction of charge that is read with the next pixel, which is
            taken to have the same flux.
        cic_per_flux: For the `exact` model, the rise of Q/P for each electron of flux.

    Impossible values raise `InputError`. Traced ones give NaN where they cannot be computed, as does a traced
    flux above 100 or so in the `paper` model.
    """
    require_float64()
    check_model(model)
    check_stages(stages)
    given = params._asdict() | {"threshold": threshold, "e_per_dn": e_per_dn, "deferred": deferred}
    concrete = _concrete(given | {"cic_per_flux": cic_per_flux})
    for name, value in {"deferred charge": deferred, "cic_per_flux": cic_per_flux}.items():
        if value is not None and model != "exact":
            raise InputError(f"{name} needs the exact model, not {model}")
    if all(name in concrete for name in Params._fields):
        check_params(params, stages)
    register = register_for(model, stages, concrete.get("gain"), concrete.get("flux"))
    # The pixel beside a neighbour at the same flux; and two empty pixels, with that flux's register CIC.
    cases = [
        (params, e_per_dn, Extras(deferred, 1.0, cic_per_flux)),
        (params._replace(flux=0.0), e_per_dn, Extras(deferred, 0.0, cic_per_flux, params.flux)),
    ]
    cases = jax.tree.map(lambda value: jnp.asarray(value, float), cases)
    lit, unlit = (output_distribution(register, *case) for case in cases)
    return _compiled_summary(lit, unlit, threshold)


def _concrete(given: dict[str, Any]) -> dict[str, float]:
    """Return the values that JAX is not tracing, and raise `InputError` if any is impossible."""
    concrete = {}
    for name, value in given.items():
        if np.ndim(value):
            raise InputError(f"{name} must be a scalar, not shape {np.shape(value)}; use vmap for batches")
        if value is not None and not isinstance(value, jax.core.Tracer):
            concrete[name] = float(value)
            if not np.isfinite(concrete[name]):
                raise InputError(f"{name} must be finite, not {value}")
    if concrete.get("read_noise", 1) <= 0:
        raise InputError(f"read_noise must be positive, not {concrete['read_noise']:g}")
    for name in ("e_per_dn", "cic_per_flux"):
        if concrete.get(name, 0) < 0:
            raise InputError(f"{name} must be at least 0, not {concrete[name]:g}")
    if not 0 <= concrete.get("deferred", 0) <= 1:
        raise InputError(f"deferred must be a fraction from 0 to 1, not {concrete['deferred']:g}")
    return concrete


def summary(xp: ModuleType, lit: Output, unlit: Output, threshold: Any) -> Prediction:
    """Return the prediction from two distributions: `lit` at the flux, and an empty pixel's in that light."""
    if threshold is None:
        threshold = best_threshold(xp, lit)
    rate, slope = lit.at(xp, threshold)
    false_rate, false_slope = unlit.at(xp, threshold)
    mean, variance, mean_slope, _ = lit.moments
    return Prediction(
        mean=mean,
        variance=variance,
        excess_noise_factor=xp.sqrt(unlit.moments.variance_slope) / unlit.moments.mean_slope,
        threshold=threshold,
        # At no flux, the derivative of a Poisson mixture is its one-electron term less its empty one.
        efficiency=xp.clip(false_rate + false_slope, 0, 1),
        false_count_rate=xp.clip(false_rate, 0, 1),
        count_rate=xp.clip(rate, 0, 1),
        noise_analogue=xp.sqrt(variance) / mean_slope,
        noise_threshold=counting_information(xp, rate, slope) ** -0.5,
        noise_likelihood=information(xp, lit) ** -0.5,
    )


_compiled_summary = jax.jit(partial(summary, jnp))


def counting_information(xp: ModuleType, rate: Any, slope: Any) -> Any:
    """Return the Fisher information about the flux in one yes-or-no count."""
    # `slope` is d(rate)/d(flux). The two small terms keep the result positive and finite in the far tails.
    return (slope**2 + 1e-60) / (xp.abs(rate * (1 - rate)) + RESOLUTION)


def information(xp: ModuleType, lit: Output) -> Any:
    """Return the Fisher information about the flux in one raw value, per e⁻²."""

    def in_bins(stride: int) -> Any:
        chance, slope = xp.diff(lit.above[:, ::stride])
        return (slope**2 / (xp.abs(chance) + RESOLUTION / 10)).sum()

    # Bins lose information as the square of their width, so this extrapolates to no width (Richardson).
    return (4 * in_bins(1) - in_bins(2)) / 3


def best_threshold(xp: ModuleType, lit: Output) -> Any:
    """Return the level at which counts hold the most Fisher information on the flux."""
    levels = lit.levels
    best = xp.clip(xp.argmax(counting_information(xp, *lit.above)), 1, len(levels) - 2)
    # A parabola through three points, one spacing of the levels apart, refines the maximum.
    width = levels[xp.searchsorted(levels, levels[best], side="right")] - levels[best]
    before, at, after = counting_information(xp, *lit.at(xp, levels[best] + width * np.arange(-1.0, 2)))
    curvature = xp.maximum(2 * at - before - after, 1e-12 * at)
    return levels[best] + width * xp.clip((after - before) / (2 * curvature), -1, 1)
