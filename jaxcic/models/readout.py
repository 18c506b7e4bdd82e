"""From a model's charge to the probability of every converter bin: one inverse FFT, which adds read noise.

`half_spectrum` goes into the FFT, and `to_cells` takes what comes out. The spectrum is the Laplace transform
at t = damping + i·frequency. Damping tilts the distribution, so that its long tail cannot wrap round.

A group is one row of the histogram: a frame, or pixels of like brightness. In the `exact` model, 1 − u is the
transform of one electron's output. The `paper` model is that of Ludwick (2025).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcic.models import exact, paper_direct, paper_spectrum, standard
from jaxcic.models.fft_grid import BLOCK, FFTGrid, Readout, Window
from jaxcic.models.interpolation import NODES, frequency_interpolation
from jaxcic.params import HotStages, Params

# An outlier component, a little above the FFT's round-off, that keeps every logarithm finite.
BIN_FLOOR = 1e-14
# The same for the cells below and above the bins, which collect the round-off of many.
_EDGE_FLOOR = 1e-12


class Cells(NamedTuple):
    """A value for all that lies below a histogram's bins, one for each bin, and one for all above them."""

    below: Any
    bins: Any
    above: Any


def half_spectrum(
    grid: FFTGrid,
    window: Window,
    params: Params,
    readout: Readout,
    offset_weights: ArrayLike | None = None,
    hot: HotStages | None = None,
) -> Array:
    """Return the spectrum whose `irfft` of length `grid.size` is each bin's probability, damped and periodic.

    `params.bias` has shape (groups, 1), and `params.flux` may too. `offset_weights` gives each group's
    distribution of leftover bias offsets, from −½ to ½ bin. The result is accurate only where
    `fft_grid.place` says so.
    """
    shift = (params.bias - readout.first) / readout.width
    noise = params.read_noise * readout.noise_scale / readout.width

    pmf = paper_direct.output_pmf(grid, params) if grid.electrons else None

    def laplace_variable(index: ArrayLike) -> Array:
        return window.rate + jnp.asarray(index) * (2j * np.pi / grid.size)

    def spectrum(index: Array) -> Array:
        def smooth(function: Callable[[Array], Array]) -> Array:
            """Evaluate a function that is smooth in frequency, by interpolation if the grid allows it."""
            if not grid.interpolate:
                return function(laplace_variable(index) / readout.width)
            nodes, matrix = frequency_interpolation(grid.frequencies, NODES[grid.model])
            values = function(laplace_variable(nodes) / readout.width)
            return jax.lax.complex(*(jnp.stack([values.real, values.imag]) @ matrix))

        t = laplace_variable(index)
        exponent = (noise * t) ** 2 / 2 - t * shift + window.rate * window.start
        if readout.low_pass is not None:  # An eighth-order filter, which changes no lower moment.
            exponent -= (t / readout.low_pass) ** 8
        if grid.model == "standard":
            exponent += standard.log_transform(t / readout.width, params, readout.signal_variance)
        elif grid.model == "exact":
            u_ratio, log_cic = smooth(lambda t: _exact_register(t, grid, params, readout, hot))
            u = u_ratio * _approximate_u(t / readout.width, params)
            exponent += exact.log_poisson(u, params, readout.signal_variance, readout.long_tail) + log_cic
        values = _binned(exponent, t, offset_weights)
        if pmf is not None:
            angle = 2 * np.pi / grid.size / readout.width
            values *= paper_direct.transform(pmf, t[0] / readout.width, angle, len(index))
        elif grid.model == "paper":
            values *= paper_spectrum.poisson_transform(t / readout.width, params, grid.terms)
            values *= smooth(lambda t: paper_spectrum.register_transform(t, params, grid.stages))
        return values

    return _folded(spectrum, grid)


def to_cells(damped: Array, window: Window, readout: Readout, length: int) -> Cells:
    """Undo the damping, and return the probabilities of `length` bins. A side that was cut away has none."""
    # The FFT is periodic; each of its points stands for the one bin that lies in the window.
    size = damped.shape[-1]
    index = jnp.arange(size, dtype=float)
    # The added quarter of a bin keeps round-off from moving the window's first bin by a whole period.
    position = index - size * jnp.floor((index - window.start) * (1 / size) + 0.25 / size)
    weight = jnp.exp(window.rate * (position - window.start))
    is_bin = (position == index) & (index < readout.bins)
    bins = (damped * jnp.where(is_bin, weight, 0.0))[:, :length]
    below = jnp.vecdot(damped, jnp.where(position < 0, weight, 0.0))[:, None]
    above = 1 - below - bins.sum(axis=-1, keepdims=True)
    if readout.edges is not None:
        lower, bins, upper = between_edges(bins, readout.edges)
        below, above = below + lower, above + upper
    return _normalised(Cells(below, bins, above), readout)


def between_edges(even: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Rebin the probabilities of `even` bins: return those below `edges`, between each two, and above them.

    Uneven `edges` describe both DNL and non-linearity. They are in bins, from the first bin's lower end. The
    cumulative distribution is a cubic Hermite spline, with fourth-order slopes, limited to keep it rising.
    """
    padded = jnp.concatenate([even[..., :1]] * 2 + [even] + [even[..., -1:]] * 2, axis=-1)
    left, right = jnp.maximum(padded[..., 1:-2], 1e-15), jnp.maximum(padded[..., 2:-1], 1e-15)
    smooth = (7 * (left + right) - padded[..., :-3] - padded[..., 3:]) / 12
    # In a steep tail that polynomial fails, and the harmonic mean of the two bins is close. Up to three times
    # the lesser bin, the spline is monotonic (Fritsch and Carlson 1980).
    density = smooth.clip(2 * left * right / (left + right), 3 * jnp.minimum(left, right))
    total = jnp.cumsum(even, axis=-1)
    index = jnp.clip(jnp.floor(edges), 0, even.shape[-1] - 1).astype(int)
    u = jnp.clip(edges - index, 0.0, 1.0)
    slope_term = (1 - u) * density[..., index] - u * density[..., index + 1]
    below = total[..., index] + (u * u * (3 - 2 * u) - 1) * even[..., index] + u * (1 - u) * slope_term
    return below[..., :1], jnp.diff(below, axis=-1), total[..., -1:] - below[..., -1:]


def _normalised(cells: Cells, readout: Readout) -> Cells:
    """Add the floors and the outliers, and renormalise over the cells that were not cut away."""

    def floored(probability: Any, floor: Any) -> Any:
        return jnp.where(probability > -floor / 2, probability, -floor / 2) + floor

    below = jnp.where(readout.cut_below, 0.0, floored(cells.below, _EDGE_FLOOR))
    above = jnp.where(readout.cut_above, 0.0, floored(cells.above, _EDGE_FLOOR))
    in_use = jnp.arange(cells.bins.shape[-1]) < readout.bins  # The rest are padding.
    bins = floored(cells.bins, in_use * BIN_FLOOR) + in_use * (readout.outliers / readout.bins)
    total = bins.sum(axis=-1, keepdims=True) + below + above
    # The floors are taken out of the total, so that they lower no other bin, unless they are most of it.
    open_sides = jnp.where(readout.cut_below, 0.0, 1.0) + jnp.where(readout.cut_above, 0.0, 1.0)
    floors = readout.bins * BIN_FLOOR + open_sides * _EDGE_FLOOR
    total = total - floors * (1 - floors / total)
    return Cells(below / total, bins * (1 / total), above / total)


def _exact_register(
    t: Array, grid: FFTGrid, params: Params, readout: Readout, hot: HotStages | None
) -> Array:
    """Return two rows: u over `_approximate_u`, and the logarithm of the register CIC's transform."""
    # With deferred charge, a reading is a share of its own pixel plus a share of an independent neighbour.
    shares = jnp.ones(1) if readout.deferred is None else jnp.stack([1 - readout.deferred, readout.deferred])
    u, log_cic = exact.register_terms(
        shares[:, None] * t,
        params,
        grid.stages,
        direct=grid.direct,
        hot=hot,
        cic_per_flux=readout.cic_per_flux,
    )
    return jnp.stack([u.sum(axis=0) * (1 / _approximate_u(t, params)), log_cic.sum(axis=0)])


def _approximate_u(t: Array, params: Params) -> Array:
    """Return u for an exponential gain distribution.

    The flux multiplies any error in the true u. Its ratio to this one is near 1, and so interpolates better.
    """
    scaled = t * jax.lax.stop_gradient(params.gain) + 1e-30
    return scaled / (1 + scaled)


@jax.custom_jvp
def _binned(exponent: Array, t: Array, offset_weights: Any) -> Array:
    """Return exp(exponent) times the transforms of the converter's bin and of the leftover bias offsets.

    It is differentiable in the exponent alone. Each `lax.map` over an array's two halves only keeps XLA from
    fusing the exponentials into every derivative, where it would compute them again.
    """
    exp_half_t = jax.lax.map(jnp.exp, (t / 2).reshape(2, -1)).reshape(t.shape)
    # The bin's transform is sinh(t/2)/(t/2), which needs its Taylor series near 0.
    small = t.real**2 + t.imag**2 < 1e-3
    series = 1 + t**2 * (1 / 24 + t**2 * (1 / 1920 + t**2 * (1 / 322560)))
    inverse = t.conj() * (1 / jnp.where(small, 1.0, t.real**2 + t.imag**2))
    factor = jnp.where(small, series, (exp_half_t - exp_half_t.conj() * jnp.exp(-t.real)) * inverse)
    if offset_weights is not None:
        # The offsets are evenly spaced from −½ to ½.
        nodes = offset_weights.shape[-1]
        step = jnp.exp(-t / (nodes - 1))
        shifted = jax.lax.scan(lambda row, _: (row * step, row), factor * exp_half_t, length=nodes)[1]
        factor = jax.lax.complex(offset_weights @ shifted.real, offset_weights @ shifted.imag)
    halves = [each.reshape(2, -1) for each in jnp.broadcast_arrays(exponent, factor)]
    return jax.lax.map(lambda pair: jnp.exp(pair[0]) * pair[1], halves).reshape(exponent.shape)


@_binned.defjvp
def _binned_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value = _binned(*primals)
    return value, value * tangents[0]


def _folded(spectrum: Callable[[Array], Array], grid: FFTGrid) -> Array:
    """Return the half spectrum for `irfft`, with frequencies past the Nyquist frequency aliased into it."""
    size, count = grid.size, grid.frequencies

    def block(index: Array) -> Array:
        # Zero frequency counts half here, because its mirror image is added below.
        return spectrum(index) * jnp.where(index == 0, 0.5, 1.0)

    if count > max(BLOCK, size):  # Too many to hold at once, so sum them one period at a time.
        from_start = jax.checkpoint(lambda first: block(first + jnp.arange(size)))
        empty = jnp.zeros_like(jax.eval_shape(from_start, 0.0))
        starts = np.arange(0.0, count, size)
        values, _ = jax.lax.scan(lambda total, first: (total + from_start(first), None), empty, starts)
    else:
        values = jnp.pad(block(jnp.arange(count, dtype=float)), ((0, 0), (0, -count % size)))
        values = values.reshape(len(values), -1, size).sum(axis=1)
    # Negative frequencies are the conjugates of positive ones.
    mirror = jnp.concatenate([values[:, :1], values[:, : size // 2 - 1 : -1]], axis=1)
    return values[:, : size // 2 + 1] + mirror.conj()
