"""The distribution of one pixel's output at a given flux: its moments, and the chance of exceeding any level.

A level is an output value above the bias. P and Q are the chances that a register stage doubles an electron
and makes a new one. The `paper` model is that of Ludwick (2025), and `exact` is free of its approximations.

A histogram's FFT can be sized to its data. Here one compiled kernel must serve any gain and any flux, so the
models' Laplace transforms are inverted on a few nested windows of output level, each several times longer
than the last. Short ones resolve the read noise. Long ones blur it, which is harmless far from the peak.
"""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxcic.compiled import stored
from jaxcic.errors import InputError
from jaxcic.models import exact, paper_spectrum, standard
from jaxcic.models.fft_grid import poisson_terms, series_are_accurate
from jaxcic.models.paper.numerics import derivatives_at_zero
from jaxcic.models.register import SERIES_LIMIT, USUAL_MAX_GAIN
from jaxcic.params import Params, stage_probability

# The number of windows, and of points and frequencies in each. Interpolation is then right to about 1e-5.
_WINDOWS, _POINTS, _FREQUENCIES = 6, 256, 384
# Only the first quarter of each FFT is used. Damping leaves exp(−_DAMPING) of wrap-around there.
_PADDING = 4
_DAMPING = 30.0
# The windows span this many standard deviations about the mean, plus this many times the gain for the tail.
_REACH, _TAIL_GAINS = 9.0, 30
# The numbers of Poisson terms for which the `paper` model is compiled, and the flux assumed if it is traced.
_PAPER_TERMS, _USUAL_MAX_FLUX = (64, 256, 2048, 16384), 100.0


class Register(NamedTuple):
    """The static choices behind one compilation.

    Attributes:
        terms: The length of the `paper` model's Poisson sum.
        direct: Whether the `exact` model visits every stage, in place of its closed form.
    """

    model: str
    stages: int
    terms: int = 0
    direct: bool = False


class Extras(NamedTuple):
    """The `exact` model's parameters beyond `Params`. None leaves a term out of the compiled code.

    Attributes:
        deferred: The fraction of charge that is read with the next pixel.
        neighbour: The flux of the pixel that defers charge to this one, as a multiple of this one's.
        cic_per_flux: The rise of Q/P for each electron of flux.
        light: The flux that sets that rise, or NaN for `Params.flux`. With a `Params.flux` of 0, it gives
            a lit pixel that happened to collect no electron.
    """

    deferred: Any = None
    neighbour: Any = 1.0
    cic_per_flux: Any = None
    light: Any = np.nan


class Moments(NamedTuple):
    """Mean (e⁻ above the bias) and variance (e⁻²) of the output, and their derivatives by the flux."""

    mean: Any
    variance: Any
    mean_slope: Any
    variance_slope: Any


class Output(NamedTuple):
    """The output's distribution at rising `levels`, in e⁻ above the bias. Some levels repeat.

    Attributes:
        above: Shape (2, levels): the probability of exceeding each level, and its derivative by the flux.
        density: The same shape: minus the derivative of `above` by the level.
    """

    levels: Any
    above: Any
    density: Any
    moments: Moments

    def at(self, xp: ModuleType, level: Any) -> Any:
        """Return `above` at any levels, with shape (2, *level.shape), by cubic Hermite interpolation."""
        level = xp.clip(level, self.levels[0], self.levels[-1])
        left = xp.minimum(xp.searchsorted(self.levels, level, side="right"), len(self.levels) - 1) - 1
        width = self.levels[left + 1] - self.levels[left]
        s = (level - self.levels[left]) / width
        low, high = self.above[:, left], self.above[:, left + 1]
        bend = (1 - s) * self.density[:, left] - s * self.density[:, left + 1]
        return low + (high - low) * s * s * (3 - 2 * s) - width * s * (1 - s) * bend


def register_for(model: str, stages: int, gain: float | None, flux: float | None) -> Register:
    """Return the `Register` for this gain and flux. None stands for a traced value in the usual range."""
    if model == "exact":
        probability = stage_probability(USUAL_MAX_GAIN if gain is None else gain, stages)
        return Register(model, stages, direct=bool(probability > SERIES_LIMIT))
    if model == "standard":
        return Register(model, stages)
    if gain is not None:
        paper_spectrum.check_paper_gain(gain)
    for terms in _PAPER_TERMS:
        if poisson_terms(np, _USUAL_MAX_FLUX if flux is None else flux) <= terms:
            return Register(model, stages, terms)
    raise InputError(f"the paper model cannot be computed at a flux of {flux:.3g} e⁻; use the exact model")


@partial(jax.jit, static_argnums=0)
def output_distribution(register: Register, params: Params, step: Any, extras: Extras) -> Output:
    """Return the output's distribution at scalar `params`, or NaN where `register` is not accurate.

    `step` is the converter's step in e⁻, whose rounding is added as uniform noise; 0 for none.
    """
    moments = _moments(register, params, step, extras)
    start, lengths = _window_start_and_lengths(*jax.lax.stop_gradient((params, moments, step)))
    index = np.arange(_FREQUENCIES)
    t = (_DAMPING + 2j * np.pi * index) / (_PADDING * lengths[:, None])
    step_t = t * jnp.where(step > 0, step, 1.0)
    readout = jnp.where(step > 0, jnp.expm1(step_t) * jnp.exp(-step_t / 2) / step_t, 1.0)  # The rounding.
    # A smooth low-pass filter, which falls from 1 to 0 over the frequencies, to within erfc(5.5) ≈ 1e-14.
    readout *= erfc(11 * (index / _FREQUENCIES - 0.5)) / 2

    def spectrum(flux: Array) -> Array:
        exponent, factor = _transform(register, t, params._replace(flux=flux), extras)
        return jnp.exp(exponent + (params.read_noise * t) ** 2 / 2 + t * start) * factor * readout

    spectra = jnp.stack(jax.jvp(spectrum, (params.flux,), (jnp.ones(()),)))
    position = np.arange(_POINTS + 1) / _POINTS
    # The axes are (cumulative distribution or density, value or derivative by the flux, window, point).
    damped = jnp.fft.irfft(jnp.stack([spectra / t, spectra]), _PADDING * _POINTS)[..., : _POINTS + 1]
    values = damped * np.exp(_DAMPING / _PADDING * position) * (_POINTS / lengths[:, None])

    # Points that a shorter, finer window covers become copies of its last point, to keep the shapes fixed.
    offsets = lengths[:, None] * position[1:]
    covered = offsets <= jnp.append(0.0, lengths[:-1])[:, None]
    values = jnp.where(covered, jnp.roll(values[..., -1:], 1, axis=-2), values[..., 1:])
    below, density = values.reshape(2, 2, -1)
    levels = start + jnp.where(covered, jnp.roll(lengths, 1)[:, None], offsets).ravel()
    possible = (params.gain >= 1) & (params.read_noise > 0)
    valid = jnp.where(possible & series_are_accurate(jnp, params, *register), 1.0, jnp.nan)
    moments = Moments(*(each * valid for each in moments))
    return Output(levels, (np.array([[1.0], [0.0]]) - below) * valid, density * valid, moments)


@stored
def stored_output(register: Register, params: Params, step: Any, extras: Extras) -> tuple[Array, ...]:
    """Return an `Output` as flat arrays, the moments last, from a program that is cached on disk."""
    return tuple(jax.tree.leaves(output_distribution(register, params, step, extras)))


def _window_start_and_lengths(params: Params, moments: Moments, step: Array) -> tuple[Array, Array]:
    spread, half_peak = jnp.sqrt(moments.variance), _REACH * params.read_noise + step / 2
    start = jnp.maximum(moments.mean - _REACH * spread - step, -half_peak)
    longest = moments.mean + _REACH * spread + step + _TAIL_GAINS * params.gain - start
    # The shortest is sized to the read-noise peak, with room to spare. The 1.5 keeps the windows distinct.
    shortest = jnp.minimum(3 * half_peak + start, longest / 1.5)
    return start, shortest * (longest / shortest) ** np.linspace(0, 1, _WINDOWS)


def _transform(register: Register, t: Any, params: Params, extras: Extras) -> tuple[Any, Any]:
    """Return (a, b) with E[exp(−t·charge)] = b·exp(a), which keeps a large exponent from underflowing."""
    if register.model == "standard":
        return standard.log_transform(t, params), 1.0
    if register.model == "paper":
        cic = paper_spectrum.register_transform(t.ravel(), params, register.stages).reshape(t.shape)
        return 0.0, cic * paper_spectrum.poisson_transform(t, params, register.terms)
    # The first axis runs over the pixel itself and any neighbour that defers charge to it.
    shares = jnp.ones(1) if extras.deferred is None else jnp.stack([1 - extras.deferred, extras.deferred])
    flux = params.flux * jnp.stack([1.0, extras.neighbour])[: len(shares), None, None]
    terms = partial(
        exact.register_terms, shares[:, None, None] * t, params, register.stages, direct=register.direct
    )
    u, log_cic = terms()  # 1 − u is the transform of one electron's output.
    if extras.cic_per_flux is not None:
        light = jnp.where(jnp.isnan(extras.light), flux, extras.light)
        log_cic -= extras.cic_per_flux * light * (terms(cic_per_flux=1.0)[0] - u)
    return (log_cic - flux * u).sum(axis=0), 1.0


def _moments(register: Register, params: Params, step: Array, extras: Extras) -> Moments:
    """Return the output's cumulants, from the derivatives at 0 of its transform's logarithm."""
    # The closed form has no derivative in t, and at a single t every stage can be visited cheaply.
    register = register._replace(direct=True)

    def cumulants(flux: Array) -> tuple[Array, Array]:
        def log_transform(t: Array) -> Array:
            exponent, factor = _transform(register, t.reshape(1, 1), params._replace(flux=flux), extras)
            return jnp.squeeze(exponent + jnp.log(factor))

        _, minus_mean, variance = derivatives_at_zero(log_transform)
        return -minus_mean, variance + params.read_noise**2 + step**2 / 12

    values, slopes = jax.jvp(cumulants, (params.flux,), (jnp.ones(()),))
    return Moments(*values, *slopes)
