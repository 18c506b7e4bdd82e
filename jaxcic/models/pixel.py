"""ln p(reading | flux) for one camera, tabulated once from its `Output` distribution and then interpolated.

With x the reading and λ the flux, the table holds p₀ (`empty`) and H (`lit`), which are defined by

    p(x | λ) = exp(−decay·λ)·p₀(x) + λ·H(x, λ)

`grid.decay` exceeds the rate at which the flux depletes the empty pixels, so that H is positive. The first
term keeps the slope and curvature right down to no flux, where ln p is nearly singular and ln H is smooth.
ln H is a cubic spline in the flux. Plane 0 of the table holds p(x), and plane 1 holds P(x or more) likewise.
Rows are fluxes, and columns are signals (readings less the bias). Each column is split into `SPLIT` points.

In tails that are lost in round-off, H follows the Poisson-Erlang formula (an exponential gain distribution),
matched in value and slope. So a fit that starts far from the data still has a gradient that leads to them.
"""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import i1e

from jaxcic.models.output import Moments, Output
from jaxcic.models.pixel_grid import SPLIT, Grid, nodes_at, piece, spline

# Where a tail's probability is below this, the round-off of an `Output` passes 1 %.
_RESOLVED = 1e-12
# The greatest |ln(p₀/H)|. The curvature at no flux holds the ratio's square, which must fit in float32.
_MOST_LOG_RATIO = 40.0


class Table(NamedTuple):
    """ln p₀, with shape (2, points), and the `spline` of ln H, with shape (2, points, rows + 2).

    The first axis is the plane. Tables may be stacked along leading axes.
    """

    empty: Any
    lit: Any


class Readings(NamedTuple):
    """Where readings lie in a `Table`.

    Attributes:
        point: The tabulated point below each reading, as a flat index through all the planes.
        share: The fraction of the way from that point to the next.
        empty: The reading's ln p₀.
    """

    point: Any
    share: Any
    empty: Any


def probabilities(xp: ModuleType, grid: Grid, output: Output, signals: np.ndarray) -> Any:
    """Return the probability of each of `signals`, and of that or more, with their slopes by the flux.

    `output` must not include the converter's rounding. The result's axes are (plane, value or slope, signal).
    """
    low, high = output.at(xp, signals - grid.step / 2), output.at(xp, signals + grid.step / 2)
    return xp.stack([low - high, low])


def known_table(grid: Grid, output_at: Callable[[float], Output]) -> Table:
    """Return the table of a camera whose parameters are not traced, given its output at any flux."""
    signals = grid.signals()
    rows = np.array([probabilities(np, grid, output_at(flux), signals) for flux in grid.resolved_fluxes()])
    return tabulate(np, grid, rows, output_at(0.0))


def tabulate(xp: ModuleType, grid: Grid, rows: Any, dark: Output) -> Table:
    """Return the table, given the `probabilities` at `grid.resolved_fluxes` and the output at no flux."""
    fluxes, signals, points = grid.fluxes()[:, None], grid.signals(), grid.signals(SPLIT)
    values, slopes = rows[:, :, 0], rows[:, :, 1]  # Their axes are (flux, plane, signal).
    flux, at_zero = fluxes[1 : len(rows), None], slopes[:1] + grid.decay * values[:1]
    lit = xp.concatenate([at_zero, (values[1:] - np.exp(-grid.decay * flux) * values[0]) / flux])
    exactly, or_more = values[:, 0], values[:, 1]
    # Whether each tail is resolved. H at no flux comes from a slope, so row 1's upper tail is used for it.
    upper = or_more[np.maximum(np.arange(len(rows)), 1)] > _RESOLVED
    lower = 1 - or_more + exactly > _RESOLVED
    resolved = xp.stack([upper & lower, upper], axis=1) & (lit > 0)
    logs, asymptote = xp.log(xp.where(resolved, lit, 1.0)), _erlang(xp, dark.moments, signals, fluxes)
    planes = xp.stack([_extrapolated(xp, logs[:, k], resolved[:, k], asymptote[k]) for k in (0, 1)])

    empty = probabilities(xp, grid, dark, points)[:, 0]
    resolved = (empty[1] > _RESOLVED) & (empty[0] > 0)
    # Past the last resolved point, p₀ (register CIC) falls off as H at no flux (one electron) does.
    single = xp.stack([xp.interp(points, signals, each) for each in planes[:, 0]])
    ratio = xp.log(xp.where(resolved, empty, 1.0)) - single
    empty = single + ratio[:, xp.clip(np.arange(len(points)), *_first_and_last_true(xp, resolved))]
    return Table(empty, spline(xp, planes))


def _erlang(xp: ModuleType, moments: Moments, signals: np.ndarray, fluxes: np.ndarray) -> Any:
    """Return both planes of ln H, up to a constant for each column, in the Poisson-Erlang approximation."""
    from scipy import special

    # `height` and `events` are the signal and the flux, in exponential avalanches that have the right mean
    # and variance. `floor` is the flux whose shot noise would equal the noise in the dark.
    scale = 2 * moments.mean_slope**2 / moments.variance_slope
    floor = moments.variance / moments.variance_slope
    height = scale * xp.maximum((signals - moments.mean) / moments.mean_slope + floor, 1e-9)
    events = scale * (fluxes + floor)
    # Once the flux has passed a reading, P(that or more) stays at 1.
    capped = xp.stack(xp.broadcast_arrays(events, xp.minimum(events, height)))
    z = 2 * xp.sqrt(capped * height)
    bessel = (i1e if xp is jnp else special.i1e)(z) / z
    return xp.log(bessel * capped / events) - (xp.sqrt(capped) - xp.sqrt(height)) ** 2


def _first_and_last_true(xp: ModuleType, resolved: Any) -> tuple[Any, Any]:
    return xp.argmax(resolved, axis=0), len(resolved) - 1 - xp.argmax(resolved[::-1], axis=0)


def _extrapolated(xp: ModuleType, logs: Any, resolved: Any, asymptote: Any) -> Any:
    """Extrapolate each column of `logs` beyond its `resolved` rows, as `asymptote` plus a straight line."""
    # A column with no resolved row, at either edge, follows the nearest column that has some.
    columns = xp.clip(np.arange(resolved.shape[1]), *_first_and_last_true(xp, resolved.any(axis=0)))
    excess = (logs - asymptote[: len(logs)])[:, columns]
    first, last = _first_and_last_true(xp, resolved[:, columns])
    rows = np.arange(len(asymptote))[:, None]
    nearest = xp.clip(rows, first, last)
    inner = xp.clip(nearest + xp.sign(nearest - rows), first, last)
    edge, before = (xp.take_along_axis(excess, each, axis=0) for each in (nearest, inner))
    return asymptote + edge + (edge - before) * xp.abs(rows - nearest)


def locate(xp: ModuleType, grid: Grid, table: Table, signal: Any, plane: Any) -> Readings:
    """Return where readings lie in the table, given each one's `signal` and `plane`."""
    place = SPLIT * grid.column(xp, signal)
    point, share = (plane * table.empty.shape[-1] + xp.floor(place)).astype(np.int32), place - xp.floor(place)
    low, high = (xp.take(table.empty, point + each, mode="clip") for each in (0, 1))
    return Readings(point, share, low + (high - low) * share)


def log_probability(grid: Grid, table: Table, readings: Readings, flux: Array, used: Any = True) -> Array:
    """Return ln p of each reading at its flux: 0 where it is not `used`, and NaN at a negative flux."""
    nodes, row = nodes_at(grid, table.lit, readings.point, readings.share, flux)
    return _log_probability(grid, used, row, nodes, readings.empty.astype(flux.dtype), flux)


def _terms(grid: Grid, used: Any, row: Array, nodes: Array, empty: Array, flux: Array) -> tuple[Array, ...]:
    """Return ln p, its slope by the flux, and the shares of p in its `empty` and `lit` terms."""
    lit, lit_slope = piece(grid, row, nodes, flux)
    # Masking comes before the logarithm, which XLA can then fuse with the caller's sum.
    lit = jnp.where(used, lit, 0)
    ratio = jnp.exp(jnp.clip(empty - grid.decay * flux - lit, -_MOST_LOG_RATIO, _MOST_LOG_RATIO))
    total = jnp.where(flux < 0, jnp.nan, ratio + flux)
    slopes = (1 + flux * lit_slope - grid.decay * ratio, ratio, flux)
    value = lit + jnp.log(jnp.where(used, total, 1))
    return value, *(jnp.where(used, each / total, 0) for each in slopes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_probability(grid: Grid, *arguments: Any) -> Array:
    return _terms(grid, *arguments)[0]


@partial(_log_probability.defjvp, symbolic_zeros=True)
def _log_probability_jvp(grid: Grid, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # The tangents `nodes`, `empty` and `change` are those of the spline, ln p₀ and the flux.
    # Written out, the gradient takes two thirds of the time that reverse mode does.
    (_, row, _, _, flux), (_, _, nodes, empty, change) = primals, tangents
    value, slope, empty_share, lit_share = _terms(grid, *primals)
    lit = nodes if isinstance(nodes, SymbolicZero) else piece(grid, row, nodes, flux)[0]
    parts = (slope, change), (empty_share, empty), (lit_share, lit)
    return value, sum(weight * each for weight, each in parts if not isinstance(each, SymbolicZero))


@partial(jax.jit, static_argnums=(0, 1))
def draw(
    grid: Grid, shape: tuple[int, ...], key: Array, table: Table, plane: Any, bias: Any, flux: Any
) -> Array:
    """Draw readings in converter steps, by bisection on the survival function that `plane` holds."""

    def log_tail(value: Array) -> Array:
        return log_probability(grid, table, locate(jnp, grid, table, value * grid.step - bias, plane), flux)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        above = log_tail(middle) > target
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    lowest = jnp.broadcast_to(jnp.floor((bias + grid.least_signal) / grid.step).astype(int), shape)
    target = log_tail(lowest) - jax.random.exponential(key, shape)
    span = math.ceil((grid.most_signal - grid.least_signal) / grid.step)
    return jax.lax.fori_loop(0, span.bit_length(), halve, (lowest, lowest + span))[0]
