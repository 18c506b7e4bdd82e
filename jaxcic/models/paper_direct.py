"""The `paper` model as Ludwick (2025) published it: on a grid of whole electrons.

q⁰(x) is the chance that the register's own CIC comes to x electrons. H(r, x) is the part of q⁰(x) whose
earliest charge passes r stages. "Eq." gives a LaTeX label in the source of arXiv:2405.17622.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.models.fft_grid import FFTGrid, round_up
from jaxcic.models.interpolation import chebyshev_interpolation
from jaxcic.models.paper.multiplication import gain_pmf
from jaxcic.models.paper.numerics import convolve
from jaxcic.models.paper.readout import poisson_pmf
from jaxcic.models.paper.register_charge import H, no_charge_probability, q0_norm
from jaxcic.params import Params

# Chebyshev nodes in ln x at which the sum of H over the stages is evaluated.
_NODES = 96


def output_pmf(grid: FFTGrid, params: Params) -> Array:
    """Return the chance of 0 … `grid.electrons` − 1 electrons out of the register at each flux (Eq. P_Pg)."""
    n, x = jnp.arange(grid.terms + 1.0), jnp.arange(float(grid.electrons))  # Electrons in, and out.
    mixture = poisson_pmf(n, params.flux) @ gain_pmf(x, n[:, None], params.gain)
    q0 = jnp.pad(_register_pmf(grid, params), (0, grid.electrons - grid.register_electrons))
    return jnp.vectorize(lambda row: convolve(q0, row, "fft"), signature="(k)->(k)")(mixture)


def _register_pmf(grid: FFTGrid, params: Params) -> Array:
    """Return q⁰ (Eq. q). The sum of H over the stages is so smooth in ln x that it can be interpolated."""
    register = params.register_cic, params.gain, grid.stages
    nodes, matrix = chebyshev_interpolation(np.log(np.arange(1.0, grid.register_electrons)), _NODES)
    summed = H(jnp.arange(1.0, grid.stages + 1)[:, None], np.exp(nodes), *register).sum(axis=0)
    empty = no_charge_probability(params.register_cic, grid.stages)
    return jnp.append(empty, summed @ matrix) / q0_norm(*register)


def transform(pmf: Array, first: Array, angle: Array, count: int) -> Array:
    """Return Σ pmf[x]·exp(−t·x) at t = first + i·angle·(0 … count − 1), by Bluestein's chirp z-transform."""
    size = pmf.shape[-1]
    length = round_up(size + count)
    x, position = jnp.arange(size), jnp.arange(length)
    lag = jnp.where(position < count, position, position - length)
    chirp = jnp.exp(0.5j * angle * lag.astype(float) ** 2)
    # The mass at zero is the largest by far: keep it out of the FFT's round-off.
    weighted = jnp.where(x > 0, pmf, 0.0) * jnp.exp(-first * x - 0.5j * angle * x.astype(float) ** 2)
    both = jnp.fft.ifft(jnp.fft.fft(weighted, length) * jnp.fft.fft(chirp))
    return pmf[..., :1] + both[..., :count] * chirp[:count].conj()
