"""From the register's input to the read-out: register CIC, the Poisson mixture and read noise.

pⁿ(x) is the chance that n electrons leave a register of gain g as x. Each stage makes a charge of its own
with probability Q, and q⁰(x) is the chance that these come to x. λ is the flux, the mean of n.
"Eq. name" is the equation with that LaTeX label in the source of Ludwick (2025), arXiv:2405.17622.
`checked` takes "whole" for any integer, and "count" for one that is ≥ 0.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcic.errors import InputError
from jaxcic.models.paper.arguments import checked, concrete, grid_size, rounded_up, static_length
from jaxcic.models.paper.multiplication import gain_pmf
from jaxcic.models.paper.numerics import Method, convolve, look_up, poisson, zero_where
from jaxcic.models.paper.register_charge import charges_needed, checked_register, q0_values
from jaxcic.params import DEFAULT_STAGES, Params, check_stages

# A Gaussian underflows float64 within this many standard deviations.
_REACH = 40
# Products of the read-noise sum that are held in memory at once.
_PRODUCTS = 1 << 20


def poisson_pmf(n: ArrayLike, flux: ArrayLike) -> Array:
    """Return the chance that n electrons enter at a mean of `flux` (Eq. Poisson). The arguments broadcast."""
    return poisson(checked("n", n, "count"), checked("flux", flux, "non-negative"))


def qn_pmf(
    x: ArrayLike,
    n: ArrayLike,
    register_cic: ArrayLike,
    gain: ArrayLike,
    stages: int = DEFAULT_STAGES,
    *,
    size: int | None = None,
    method: Method = "fft",
) -> Array:
    """Return qⁿ = q⁰ * pⁿ, the chance that n electrons leave as x when the register adds its own charge.

    Args:
        x, n: whole numbers of electrons, which broadcast.
        register_cic, gain: Q and g; scalars.
        size, method: as in `output_pmf`.
    """
    points, entering = checked("x", x, "whole"), checked("n", n, "count")
    rate, mean_gain = checked_register(register_cic, gain, scalar=True)
    size = grid_size(points, size)
    multiplied = gain_pmf(np.arange(size), entering[..., None], mean_gain)
    return _qn_pmf(points, entering, multiplied, _q0_grid(size, rate, mean_gain, stages), method)


def output_pmf(
    x: ArrayLike,
    register_cic: ArrayLike,
    gain: ArrayLike,
    flux: ArrayLike,
    stages: int = DEFAULT_STAGES,
    *,
    size: int | None = None,
    terms: int | None = None,
    method: Method = "fft",
) -> Array:
    """Return the chance that a pixel leaves the register with x electrons, for Poisson input (Eq. P_Pg).

    Args:
        x: whole numbers of electrons, of any shape.
        register_cic, gain, flux: Q, g and λ; scalars.
        size: the electron grid's length, above every x. Needed only if x is traced.
        terms: the Poisson terms to sum: at least m + 8√m + 12, where m = max(λ, √(2·λ·size/g)). Needed
            only if `flux` or `gain` is traced.
        method: "fft", the paper's, has an error of about 1e-16 of the peak, so far tails may be negative;
            "direct" keeps their relative accuracy, in a time that grows as size².

    Too small a `size` or `terms` raises InputError, or gives NaN if the values are traced.
    """
    points = checked("x", x, "whole")
    rate, mean_gain = checked_register(register_cic, gain, scalar=True)
    mean = checked("flux", flux, "non-negative", scalar=True)
    size = grid_size(points, size)
    known_flux, known_gain = concrete(mean), concrete(mean_gain)
    needed = None if known_flux is None or known_gain is None else _terms(np, known_flux, known_gain, size)
    advice = f"at least m + 8√m + 12, where m = max(flux, √({2 * size}·flux/gain))"
    terms = static_length("terms", terms, needed, advice)
    return _output_pmf(points, mean, mean_gain, _q0_grid(size, rate, mean_gain, stages), terms, method)


def convolve_read_noise(x: ArrayLike, pmf: ArrayLike, bias: ArrayLike, read_noise: ArrayLike) -> Array:
    """Return the density per electron, at real x, of a charge plus Gaussian read noise (Eqs. P_rPg, P_rn).

    `pmf[k]` is the chance of k electrons, and is taken as 0 beyond its end. x and `bias` (e⁻) broadcast;
    `read_noise` (e⁻) is a positive scalar.
    """
    offset = checked("x", x, "real") - checked("bias", bias, "real")
    noise = checked("read_noise", read_noise, "positive", scalar=True)
    masses = checked("pmf", pmf, "real")
    if masses.ndim != 1 or not masses.size:
        raise InputError(f"pmf must hold one value per electron count, not an array of shape {masses.shape}")
    known = concrete(noise)
    window = masses.size if known is None else min(masses.size, rounded_up(2 * _REACH * float(known) + 2))
    return _convolve_read_noise(offset, masses, noise, window)


def readout_pdf(
    x: ArrayLike,
    params: Params,
    stages: int = DEFAULT_STAGES,
    *,
    size: int | None = None,
    terms: int | None = None,
    method: Method = "fft",
) -> Array:
    """Return the paper's whole model: the density per electron of a reading of x electrons (Eq. P_rPg).

    Args:
        x: real values of any shape, e⁻.
        params: scalars, except that `bias` may broadcast against x.
        size: the electron grid's length, at least x − bias + 40·read_noise for every x. Needed only if one
            of those is traced; an x that it does not cover then gives NaN.
        terms, method: as in `output_pmf`.
    """
    offset = checked("x", x, "real") - checked("bias", params.bias, "real")
    noise = checked("read_noise", params.read_noise, "positive", scalar=True)
    reach = offset + _REACH * noise
    known = concrete(reach)
    needed = None if known is None else known.max(initial=1)
    size = static_length("size", size, needed, f"at least the largest x − bias + {_REACH}·read_noise")
    register = params.register_cic, params.gain, params.flux, stages
    pmf = output_pmf(np.arange(size), *register, size=size, terms=terms, method=method)
    return convolve_read_noise(offset, pmf, 0.0, noise) * jnp.where(reach <= size, 1.0, jnp.nan)


def _q0_grid(size: int, rate: Array, gain: Array, stages: int) -> Array:
    check_stages(stages)
    return q0_values(np.arange(float(size)), rate, gain, stages, charges_needed(size, rate, gain, stages))


def _terms(xp: Any, flux: Any, gain: Any, size: int) -> Any:
    """Return how many Poisson terms the grid needs. Far above the mean, the likeliest n is √(λx/g), not λ."""
    # The 2 under the root is a margin. To that n are added 8 standard deviations, and 12 for small means.
    likeliest = xp.maximum(flux, xp.sqrt(2 * flux * size / gain))
    return xp.minimum(likeliest + 8 * xp.sqrt(likeliest) + 12, size)


@partial(jax.jit, static_argnums=4)
def _qn_pmf(x: Array, n: Array, multiplied: Array, q0: Array, method: Method) -> Array:
    tables = jnp.vectorize(lambda pmf: convolve(q0, pmf, method), signature="(k)->(k)")(multiplied)
    return zero_where(x < n, look_up(tables, x))


@partial(jax.jit, static_argnums=(4, 5))
def _output_pmf(x: Array, flux: Array, gain: Array, q0: Array, terms: int, method: Method) -> Array:
    @jax.checkpoint
    def add_term(total: Array, n: Array) -> tuple[Array, None]:
        return total + poisson(n, flux) * gain_pmf(jnp.arange(q0.size), n, gain), None

    mixture, _ = lax.scan(add_term, jnp.zeros_like(q0), jnp.arange(terms + 1.0))
    enough = terms >= _terms(jnp, flux, gain, q0.size)
    return look_up(convolve(q0, mixture, method), x) * jnp.where(enough, 1.0, jnp.nan)


@partial(jax.jit, static_argnums=3)
def _convolve_read_noise(offset: Array, pmf: Array, noise: Array, window: int) -> Array:
    @jax.checkpoint
    def density(point: Array) -> Array:
        start = jnp.clip(jnp.round(point) - window // 2, 0, pmf.size - window).astype(int)
        distance = (point - start - jnp.arange(window)) / noise
        nearby = pmf if window == pmf.size else lax.dynamic_slice_in_dim(pmf, start, window)
        return nearby @ jnp.exp(-(distance**2) / 2)

    sums = lax.map(density, offset.ravel(), batch_size=max(1, _PRODUCTS // window))
    return sums.reshape(offset.shape) / (math.sqrt(2 * math.pi) * noise)
