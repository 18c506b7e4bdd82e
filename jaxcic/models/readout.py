"""From a model's charge to the probability of every converter bin: one inverse FFT (Eq. P_rPg)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcic.models import exact, paper_spectrum, standard
from jaxcic.models.grid import BLOCK, Grid, Readout, damping, reach
from jaxcic.params import HotStages, Params

# An outlier component, a little above the FFT's round-off, that keeps every logarithm finite.
BIN_FLOOR = 1e-14
_EDGE_FLOOR = 1e-12


def cell_probabilities(
    grid: Grid,
    params: Params,
    readout: Readout,
    offset_weights: ArrayLike | None = None,
    hot: HotStages | None = None,
) -> Array:
    """Probabilities of shape (groups, grid.size) that sum to 1 along each row.

    A row holds the histogram's bins, then zeros, and in its last two places all that lies below and above
    the bins (zero where that side was cut away). `params.bias` has shape (groups, 1), and `params.flux` may
    too. The result is meaningful only where `grid.covers` holds.
    """
    fixed = jax.lax.stop_gradient((params, readout, hot))
    where = reach(jnp, grid.model, grid.stages, *fixed)
    rate = damping(jnp, where, grid.size)
    shift = (params.bias - readout.first) / readout.width
    noise = params.read_noise * readout.noise_scale / readout.width

    def spectrum(index: Array) -> Array:
        t = jax.lax.complex(jnp.full(index.shape, rate), index * (2 * np.pi / grid.size))
        log_charge, charge = _charge_transform(grid, t / readout.width, rate, params, readout, hot)
        exponent = log_charge + (noise * t) ** 2 / 2 - t * shift + rate * where.start
        return jnp.exp(exponent) * (charge * _bin_transform(t, offset_weights))

    damped = jnp.fft.irfft(_folded(spectrum, grid), grid.size)

    # The FFT is periodic; each of its points stands for the one bin that lies in the model's window.
    index = jnp.arange(grid.size, dtype=float)
    in_window = index - where.start - grid.size * jnp.floor((index - where.start) / grid.size)
    position = where.start + in_window
    used = jnp.where(position < readout.bins, jnp.exp(rate * in_window), 0.0) * damped
    is_bin = index < readout.bins
    bins = jnp.where(is_bin, _floored(jnp.where(position == index, used, 0.0), BIN_FLOOR), 0.0)
    before = jnp.where(position < 0, used, 0.0).sum(axis=-1, keepdims=True)
    after = 1 - used.sum(axis=-1, keepdims=True)
    below = jnp.where(readout.cut_below, 0.0, _floored(before, _EDGE_FLOOR))
    above = jnp.where(readout.cut_above, 0.0, _floored(after, _EDGE_FLOOR))
    total = bins.sum(axis=-1, keepdims=True) + below + above
    # The floors count towards the total only where they are much of it, so they bias no other bin.
    floors = readout.bins * BIN_FLOOR + (2 - 1.0 * readout.cut_below - 1.0 * readout.cut_above) * _EDGE_FLOOR
    total = total - floors * (1 - floors / total)
    cells = jnp.where(index == grid.size - 2, below, jnp.where(index == grid.size - 1, above, bins))
    return cells * (1 / total)


def _floored(probability: Array, floor: float) -> Array:
    return jnp.where(probability > -floor / 2, probability, -floor / 2) + floor


def _charge_transform(
    grid: Grid, t: Array, rate: Array, params: Params, readout: Readout, hot: HotStages | None
) -> tuple[ArrayLike, ArrayLike]:
    """E[exp(−t·charge)] as exp(first)·second, so that bright pixels neither underflow nor need a logarithm."""
    if grid.model == "standard":
        return standard.log_transform(t, params), 1.0
    if grid.model == "paper":
        if grid.interpolate:
            nodes, matrix = paper_spectrum.frequency_interpolation(grid.frequencies)
            at_nodes = (rate + nodes * (2j * np.pi / grid.size)) / readout.width
            values = paper_spectrum.register_transform(at_nodes, params, grid.stages)
            register = jax.lax.complex(*(jnp.stack([values.real, values.imag]) @ matrix.T))
        else:
            register = paper_spectrum.register_transform(t, params, grid.stages, direct=grid.direct)
        return 0.0, register * paper_spectrum.poisson_transform(t, params, grid.terms)
    # With deferred charge a pixel is the sum of two independent ones, scaled.
    shares = jnp.ones(1) if readout.deferred is None else jnp.stack([1 - readout.deferred, readout.deferred])
    u, log_cic = exact.register_terms(shares[:, None] * t, params, grid.stages, direct=grid.direct, hot=hot)
    return exact.log_poisson(u.sum(axis=0), params, readout.signal_variance) + log_cic.sum(axis=0), 1.0


def _bin_transform(t: Array, offset_weights: ArrayLike | None) -> Array:
    """The converter's bin, and the offsets within it that were left in the pixels."""
    half = jnp.exp(t / 2)
    small = t.real**2 + t.imag**2 < 1e-3
    series = 1 + t**2 / 24 * (1 + t**2 / 80 * (1 + t**2 / 168))
    box = jnp.where(small, series, (half - 1 / half) / jnp.where(small, 1.0, t))
    if offset_weights is None:
        return box
    weights = jnp.asarray(offset_weights)
    return box * (weights @ jnp.exp(-np.linspace(-0.5, 0.5, weights.shape[-1])[:, None] * t))


def _folded(spectrum: Callable[[Array], Array], grid: Grid) -> Array:
    """The half spectrum that `irfft` takes, with frequencies past the Nyquist frequency aliased into it."""
    size, count = grid.size, grid.frequencies
    if count > max(BLOCK, size):
        index = jnp.arange(size, dtype=float)
        block = jax.checkpoint(lambda first: spectrum(first + index))
        empty = jnp.zeros_like(jax.eval_shape(block, 0.0))
        starts = np.arange(0.0, count, size)
        values, _ = jax.lax.scan(lambda total, first: (total + block(first), None), empty, starts)
        at_zero = spectrum(jnp.zeros(1))
    else:
        values = spectrum(jnp.arange(count, dtype=float))
        if count <= size // 2:
            return values
        at_zero = values[:, :1]
        values = jnp.pad(values, ((0, 0), (0, -count % size))).reshape(len(values), -1, size).sum(axis=1)
    # Negative frequencies are the conjugates of positive ones; zero must count once.
    mirror = jnp.concatenate([values[:, :1] - at_zero, values[:, : size // 2 - 1 : -1]], axis=1)
    return values[:, : size // 2 + 1] + mirror.conj()
