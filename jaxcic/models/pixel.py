"""One pixel under the `exact` model: a table of p(DN | n electrons), mixed by each pixel's flux."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.models import exact
from jaxcic.models.fft_grid import (
    MIN_NOISE_BINS,
    FFTGrid,
    Reach,
    Readout,
    damping,
    holds_spectrum,
    poisson_terms,
    reach,
    round_up,
)
from jaxcic.models.readout import folded
from jaxcic.models.register import SERIES_LIMIT
from jaxcic.params import Params, stage_probability

_MAX_CELLS = 2**25


class Table(NamedTuple):
    """`probabilities[n, i]` is the chance of reading `first + i` DN when n electrons enter the register."""

    probabilities: Array
    first: Array


def choose_grid(params: Params, e_per_dn: float, stages: int, slack: float) -> FFTGrid:
    """A table for concrete parameters, with a factor `slack` to spare in gain and in read noise."""
    if params.read_noise < MIN_NOISE_BINS * e_per_dn:
        raise InputError(
            f"read noise must be at least {MIN_NOISE_BINS} DN, not {params.read_noise / e_per_dn:.3g}"
        )
    flux = float(np.max(params.flux))
    wide = params._replace(gain=params.gain * slack, read_noise=params.read_noise * slack, flux=flux)
    if slack > 1:
        # Any Q up to P.
        wide = wide._replace(register_cic=stage_probability(wide.gain, stages))
    where, _ = _window(np, wide, e_per_dn, stages)
    terms, size = int(poisson_terms(np, wide) + 1.01), 256
    while damping(np, where._replace(start=where.start - 1), size) > 0:
        size = round_up(size + 1)
        if size * terms > _MAX_CELLS:
            raise InputError(
                f"a pixel with up to {flux:g} electrons at {params.gain / e_per_dn:g} DN each "
                "spans too many values"
            )
    frequencies = round_up(where.bandwidth * slack**2 * size / (2 * np.pi))
    direct = bool(stage_probability(wide.gain, stages) > SERIES_LIMIT)
    return FFTGrid("exact", stages, size, frequencies, terms, direct)


def _window(xp: ModuleType, params: Params, e_per_dn: Any, stages: int) -> tuple[Reach, Readout]:
    """The reach of all pixels from no flux up to the greatest."""
    readout = Readout(0.0, e_per_dn, 0.0)
    dark, bright = (
        reach(xp, "exact", stages, params._replace(flux=flux), readout) for flux in (0.0, xp.max(params.flux))
    )
    return dark._replace(events=bright.events), readout


@partial(jax.jit, static_argnums=0)
def holds(grid: FFTGrid, params: Params, e_per_dn: Any) -> Array:
    """Whether the parameters are possible, and the table leaves out nothing that matters, for every pixel."""
    params = jax.lax.stop_gradient(params)
    where, readout = _window(jnp, params, e_per_dn, grid.stages)
    probability = jnp.expm1(jnp.log(params.gain) / grid.stages)
    possible = (jnp.min(params.flux) >= 0) & (params.read_noise > 0) & (probability <= 1)
    possible &= (params.register_cic >= 0) & (params.register_cic <= probability * (1 + 1e-9))
    roomy = (damping(jnp, where, grid.size) == 0) & (poisson_terms(jnp, params) <= grid.terms)
    return possible & roomy & holds_spectrum(jnp, grid, where, params, readout)


@partial(jax.jit, static_argnums=0)
def table(grid: FFTGrid, params: Params, e_per_dn: Any) -> Table:
    """The table for the camera in `params`, whose flux is ignored. It is meaningful only where `holds`."""
    params = params._replace(flux=0.0)
    first = _window(jnp, jax.lax.stop_gradient(params), e_per_dn, grid.stages)[0].start
    shift, noise = params.bias / e_per_dn - first, params.read_noise / e_per_dn

    def spectrum(index: Array) -> Array:
        angle = index * (2 * np.pi / grid.size)
        u, log_cic = exact.register_terms(1j * angle / e_per_dn, params, grid.stages, direct=grid.direct)
        empty = jnp.exp(log_cic - (noise * angle) ** 2 / 2 - 1j * angle * shift) * jnp.sinc(index / grid.size)
        return jax.lax.scan(lambda row, _: (row * (1 - u), row), empty, length=grid.terms + 1)[1]

    return Table(jnp.fft.irfft(folded(spectrum, grid), grid.size), first)


def poisson_weights(flux: Array, terms: int) -> Array:
    """The chances of 0 … `terms` electrons, along a new last axis, with the right slope at a flux of 0."""
    n, flux = np.arange(terms + 1.0), flux[..., None]
    # One factor of the flux stays outside the logarithm, which has no slope at 0.
    log_flux = jnp.log(jnp.maximum(flux, 1e-150))
    rest = jnp.exp(np.maximum(n - 1, 0) * log_flux - flux - jax.lax.lgamma(n + 1))
    return jnp.where(n > 0, flux, 1.0) * rest


@jax.jit
def probability(camera: Table, flux: Array, value: Array) -> Array:
    """The chance of each whole `value` in DN at its own flux, to within round-off of the peak."""
    terms, size = camera.probabilities.shape
    place = value - camera.first
    given_electrons = camera.probabilities.T[jnp.clip(place, 0, size - 1).astype(int)]
    mixed = (poisson_weights(flux, terms - 1) * given_electrons).sum(axis=-1)
    return jnp.where((place >= 0) & (place < size), mixed, 0.0)


@jax.jit
def moments(camera: Table, flux: Array) -> tuple[Array, Array]:
    """Mean in DN and variance in DN², the converter's rounding included."""
    terms, size = camera.probabilities.shape
    weights, place = poisson_weights(flux, terms - 1), np.arange(size, dtype=float)
    mean, square = (weights @ (camera.probabilities @ place**power) for power in (1, 2))
    return camera.first + mean, square - mean**2


@partial(jax.jit, static_argnums=3)
def draw(key: Array, camera: Table, flux: Array, shape: tuple[int, ...]) -> Array:
    """Whole DN: a Poisson number of electrons, then the inverse of that row's cumulative distribution."""
    terms, size = camera.probabilities.shape
    for_electrons, for_value = jax.random.split(key)
    electrons = jnp.minimum(jax.random.poisson(for_electrons, flux, shape), terms - 1)
    cumulative = jnp.cumsum(jnp.maximum(camera.probabilities, 0.0), axis=1)
    # With row n raised by n, one sorted list serves them all.
    ladder = (cumulative / cumulative[:, -1:] + np.arange(terms)[:, None]).ravel()
    found = jnp.searchsorted(ladder, electrons + jax.random.uniform(for_value, shape), side="right")
    return camera.first.astype(int) + jnp.minimum(found - electrons * size, size - 1)
