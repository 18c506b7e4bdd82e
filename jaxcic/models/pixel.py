"""One pixel under the `exact` model: a table of p(DN | n events), mixed by each pixel's flux."""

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
    """`probabilities[n, i]` is the chance of reading `first + i` DN after n events; flux·`events` are due.

    An event is an electron that enters the register, or a charge that the light makes inside it. Tables may
    be stacked along leading axes, which are then the flux's leading axes too.
    """

    probabilities: Array
    first: Array
    events: Array


def _events(xp: ModuleType, gain: Any, cic_per_flux: Any, stages: int) -> Any:
    """For each electron of flux: itself, and cic_per_flux·P in every stage."""
    return 1 + cic_per_flux * xp.expm1(xp.log(gain) / stages) * stages


def choose_grid(params: Params, cic_per_flux: float, e_per_dn: float, stages: int, slack: float) -> FFTGrid:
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
    where, _ = _window(np, wide, cic_per_flux, e_per_dn, stages)
    terms, size = int(_terms(np, wide, cic_per_flux, stages) + 1.01), 256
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


def _terms(xp: ModuleType, params: Params, cic_per_flux: Any, stages: int) -> Any:
    return poisson_terms(
        xp, params._replace(flux=params.flux * _events(xp, params.gain, cic_per_flux, stages))
    )


def _window(
    xp: ModuleType, params: Params, cic_per_flux: Any, e_per_dn: Any, stages: int
) -> tuple[Reach, Readout]:
    """The reach of all pixels from no flux up to the greatest."""
    readout = Readout(0.0, e_per_dn, 0.0, cic_per_flux=cic_per_flux)
    dark, bright = (
        reach(xp, "exact", stages, params._replace(flux=flux), readout) for flux in (0.0, xp.max(params.flux))
    )
    return dark._replace(events=bright.events), readout


@partial(jax.jit, static_argnums=0)
def holds(grid: FFTGrid, params: Params, cic_per_flux: Any, e_per_dn: Any) -> Array:
    """Whether the parameters are possible, and the table leaves out nothing that matters, for every pixel."""
    params, cic_per_flux = jax.lax.stop_gradient((params, cic_per_flux))
    where, readout = _window(jnp, params, cic_per_flux, e_per_dn, grid.stages)
    probability = jnp.expm1(jnp.log(params.gain) / grid.stages)
    possible = (jnp.min(params.flux) >= 0) & (params.read_noise > 0) & (probability <= 1)
    possible &= (params.register_cic >= 0) & (params.register_cic <= probability * (1 + 1e-9))
    possible &= (cic_per_flux >= 0) & (cic_per_flux <= 1)
    roomy = (damping(jnp, where, grid.size) == 0) & (
        _terms(jnp, params, cic_per_flux, grid.stages) <= grid.terms
    )
    return possible & roomy & holds_spectrum(jnp, grid, where, params, readout)


@partial(jax.jit, static_argnums=0)
def table(grid: FFTGrid, params: Params, cic_per_flux: Any, e_per_dn: Any) -> Table:
    """The table for the camera in `params`, whose flux is ignored. It is meaningful only where `holds`."""
    params = params._replace(flux=0.0)
    first = _window(jnp, jax.lax.stop_gradient(params), 0.0, e_per_dn, grid.stages)[0].start
    events = _events(jnp, params.gain, cic_per_flux, grid.stages)
    shift, noise = params.bias / e_per_dn - first, params.read_noise / e_per_dn

    def spectrum(index: Array) -> Array:
        angle = index * (2 * np.pi / grid.size)
        u, log_cic = exact.register_terms(
            1j * angle / e_per_dn, params, grid.stages, direct=grid.direct, cic_per_flux=cic_per_flux
        )
        empty = jnp.exp(log_cic - (noise * angle) ** 2 / 2 - 1j * angle * shift) * jnp.sinc(index / grid.size)
        return jax.lax.scan(lambda row, _: (row * (1 - u / events), row), empty, length=grid.terms + 1)[1]

    return Table(jnp.fft.irfft(folded(spectrum, grid), grid.size), first, events)


def poisson_weights(flux: Array, terms: int) -> Array:
    """The chances of 0 … `terms` electrons, along a new last axis, with the right slope at a flux of 0."""
    n, flux = np.arange(terms + 1.0), flux[..., None]
    # One factor of the flux stays outside the logarithm, which has no slope at 0.
    log_flux = jnp.log(jnp.maximum(flux, 1e-150))
    rest = jnp.exp(np.maximum(n - 1, 0) * log_flux - flux - jax.lax.lgamma(n + 1))
    return jnp.where(n > 0, flux, 1.0) * rest


def _aligned(camera: Table, flux: Array) -> tuple[np.ndarray, Array, Array]:
    """Which of the stacked tables each flux has, that table's first value, and the events that are due."""
    shape = camera.first.shape + (1,) * (flux.ndim - camera.first.ndim)
    which = np.arange(camera.first.size).reshape(shape)
    return which, camera.first.reshape(shape), flux * camera.events.reshape(shape)


@jax.jit
def probability(camera: Table, flux: Array, value: Array) -> Array:
    """The chance of each whole `value` in DN at its own flux, to within round-off of the peak."""
    (terms, size), (which, first, due) = camera.probabilities.shape[-2:], _aligned(camera, flux)
    place, by_value = value - first, camera.probabilities.swapaxes(-1, -2).reshape(-1, terms)
    given_events = by_value[which * size + jnp.clip(place, 0, size - 1).astype(int)]
    mixed = (poisson_weights(due, terms - 1) * given_events).sum(axis=-1)
    return jnp.where((place >= 0) & (place < size), mixed, 0.0)


@jax.jit
def moments(camera: Table, flux: Array) -> tuple[Array, Array]:
    """Mean in DN and variance in DN², the converter's rounding included."""
    (terms, size), (which, first, due) = camera.probabilities.shape[-2:], _aligned(camera, flux)
    weights, place = poisson_weights(due, terms - 1), np.arange(size, dtype=float)
    mean, square = (
        jnp.vecdot(weights, (camera.probabilities @ place**power).reshape(-1, terms)[which])
        for power in (1, 2)
    )
    return first + mean, square - mean**2


@partial(jax.jit, static_argnums=3)
def draw(key: Array, camera: Table, flux: Array, shape: tuple[int, ...]) -> Array:
    """Whole DN: a Poisson number of events, then the inverse of that row's cumulative distribution."""
    (terms, size), (which, first, due) = camera.probabilities.shape[-2:], _aligned(camera, flux)
    for_events, for_value = jax.random.split(key)
    row = which * terms + jnp.minimum(jax.random.poisson(for_events, due, shape), terms - 1)
    cumulative = jnp.cumsum(jnp.maximum(camera.probabilities, 0.0).reshape(-1, size), axis=1)
    # With row n raised by n, one sorted list serves them all.
    ladder = (cumulative / cumulative[:, -1:] + np.arange(len(cumulative))[:, None]).ravel()
    found = jnp.searchsorted(ladder, row + jax.random.uniform(for_value, shape), side="right")
    return first.astype(int) + jnp.minimum(found - row * size, size - 1)
