"""The nodes in reading and flux at which ln p(reading | flux) is tabulated, and splines between them."""

import math
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError

# The greatest flux, in e⁻, which fills 16 bits at 0.13 DN/e⁻. The table grows with the flux, to 80 MB here.
_MOST_FLUX = 5e5
FULL_SCALE = 2**16 - 1
# Rows lie at whole values of 8·r + 1.5·r², with r = (flux + 0.01)^¼: 0.015 e⁻ apart at no flux, and less than
# a standard deviation apart in bright light.
_FAINT_ROWS, _BRIGHT_NODES, _KNEE = 8.0, 1.5, 0.01
# Columns lie at whole values of 20·ln w + 1.5·√(w/gain), with w = (x + √(x² + (4σ)²))/2 for a signal x: a
# fifth of the read noise σ apart at the bias, and as far apart as the rows in bright light.
_FAINT_COLUMNS, _PEAK_WIDTH = 20.0, 4.0
# Each column is subdivided into this many points. Linear interpolation between them is off by at most 0.002
# in ln p; the error falls as the square of this number, and the table's size grows in proportion.
SPLIT = 6
# With both in input electrons, √reading scatters about √flux with a standard deviation of at most √½. Less
# than 1e-14 of the readings lie further out than this.
_REACH = 5.7
# Less than 1e-11 of the readings lie more than this many read noises below the bias.
LOWEST = 6.8


def reach(flux: Any, noise: Any) -> Any:
    """Return an upper limit on the readings at this flux and read noise, all in e⁻ entering the register."""
    floor = noise**2 / 2  # The flux whose variance, 2·flux, equals the read noise's.
    return ((flux + floor) ** 0.5 + _REACH) ** 2 - floor


class Grid(NamedTuple):
    """The nodes of a table: a row for each flux, and a column for each signal. It is static under `jit`.

    A signal is a reading less the bias, in any unit that `noise`, `gain` and `step` share.

    Attributes:
        noise, gain: The read noise, and the signal of one electron, that set the nodes' spacing.
        step: The converter's step.
        decay: An upper limit on the mean number of avalanches (multiplied charges) for each electron of flux.
            It counts the electron itself and the register CIC that grows with the light, plus 1 to spare.
        least_signal, most_signal: The range of the columns. The rows go from 0 to `most_flux`.
    """

    noise: float
    gain: float
    step: float
    decay: float
    least_signal: float
    most_signal: float
    most_flux: float

    @classmethod
    def of(cls, noise: float, gain: float, step: float, events: float, signal: float, flux: float) -> Self:
        """Return the grid up to this signal and flux. An electron of flux starts `events` avalanches."""
        if signal > _MOST_FLUX * gain:
            raise InputError(
                f"a pixel of {signal / gain:.3g} e⁻ spans too many values; {_MOST_FLUX:g} e⁻ is the most"
            )
        flux = min(flux, reach(_MOST_FLUX, noise / gain))
        return cls(*map(float, (noise, gain, step, events + 1, -LOWEST * noise - step / 2, signal, flux)))

    def row(self, xp: ModuleType, flux: Any) -> Any:
        """Return the fractional row of a flux."""
        root = xp.sqrt(flux + _KNEE)
        return _FAINT_ROWS * (xp.sqrt(root) - _KNEE**0.25) + _BRIGHT_NODES * (root - _KNEE**0.5)

    def fluxes(self) -> np.ndarray:
        """Return the flux of every row, by solving `row` as a quadratic in (flux + `_KNEE`)^¼."""
        rows = np.arange(math.ceil(self.row(np, self.most_flux)) + 1)
        slope = _FAINT_ROWS + 2 * _BRIGHT_NODES * _KNEE**0.25
        rise = (np.sqrt(slope**2 + 4 * _BRIGHT_NODES * rows) - slope) / (2 * _BRIGHT_NODES)
        return np.where(rows > 0, (_KNEE**0.25 + rise) ** 4 - _KNEE, 0.0)

    def resolved_fluxes(self) -> np.ndarray:
        """Return the fluxes of the first rows, beyond which every column lies in the far tail."""
        fluxes = self.fluxes()
        return fluxes[: fluxes.searchsorted(reach(self.most_signal / self.gain, self.noise / self.gain)) + 1]

    def _place(self, xp: ModuleType, signal: Any) -> Any:
        """Return the fractional column of a signal, up to a constant."""
        positive = (signal + xp.sqrt(signal**2 + (_PEAK_WIDTH * self.noise) ** 2)) / 2
        return _FAINT_COLUMNS * xp.log(positive) + _BRIGHT_NODES * xp.sqrt(positive / self.gain)

    def column(self, xp: ModuleType, signal: Any) -> Any:
        """Return the fractional column of a signal, clipped to the range of the columns."""
        place = self._place(xp, xp.clip(signal, self.least_signal, self.most_signal))
        # Round-off must not make the column negative, which would index another part of the table.
        return xp.maximum(place - float(self._place(np, self.least_signal)), 0)

    def signals(self, split: int = 1) -> np.ndarray:
        """Return the signal of every column, with `split` points to each. Wright's ω inverts `_place`."""
        from scipy.special import wrightomega

        columns = np.arange((int(self.column(np, self.most_signal)) + 2) * split) / split
        scale = 2 * _FAINT_COLUMNS * self.gain**0.5 / _BRIGHT_NODES
        place = (columns + self._place(np, self.least_signal)) / (2 * _FAINT_COLUMNS)
        positive = (scale * wrightomega(place - math.log(scale))) ** 2
        return positive - (_PEAK_WIDTH * self.noise) ** 2 / (4 * positive)


def _coefficients(values: Any) -> Any:
    """Return the coefficients of the cubic B-spline through the last axis: one more at each end."""
    size = values.shape[-1] + 2
    matrix = (np.eye(size, k=-1) + 4 * np.eye(size) + np.eye(size, k=1)) / 6
    # Not-a-knot at the start. The last piece is a parabola, since it is extrapolated beyond the table.
    matrix[0, :5], matrix[-1, -4:] = (1, -4, 6, -4, 1), (-1, 3, -3, 1)
    return values @ np.linalg.inv(matrix)[:, 1:-1].T


def spline(xp: ModuleType, values: Any) -> Any:
    """Turn values at (..., rows, columns) into a spline for each point, as (..., points, rows + 2).

    A NumPy result is float32, which halves the memory that an evaluation reads.
    """
    nodes = _coefficients(xp.swapaxes(_coefficients(values), -1, -2))
    nodes, s = nodes.astype(np.float32 if xp is np else float), np.arange(SPLIT)[:, None] / SPLIT
    nodes = xp.concatenate([nodes, nodes[..., -1:, :]], axis=-2)
    # The four cubic B-splines at the fractions s of a column.
    weights = np.hstack([(1 - s) ** 3, 4 - 3 * s * s * (2 - s), 4 - 3 * (1 - s) ** 2 * (1 + s), s**3]) / 6
    # A twelfth of the curvature is taken off, so that straight lines between the points are right on average.
    weights -= np.hstack([1 - s, 3 * s - 2, 1 - 3 * s, s]) / (12 * SPLIT**2)
    windows = xp.stack([nodes[..., k : k + values.shape[-1], :] for k in range(4)], axis=-2)
    return (weights.astype(nodes.dtype) @ windows).reshape(*values.shape[:-2], -1, nodes.shape[-1])


def nodes_at(grid: Grid, coefficients: Any, point: Any, share: Any, flux: Array) -> tuple[Array, Array]:
    """Return the four `spline` coefficients for each flux, `share` of the way past `point`, and their row."""
    rows, flat = coefficients.shape[-1], jnp.ravel(coefficients)
    row = jax.lax.stop_gradient(jnp.clip(jnp.floor(grid.row(jnp, flux)), 0, rows - 4))
    start = (point * rows + row.astype(np.int32))[..., None]
    # Slices are several times quicker to gather than single values.
    layout = jax.lax.GatherDimensionNumbers((start.ndim - 1,), (), (0,))
    low, high = (jax.lax.gather(flat, start + each, layout, (4,), mode="clip") for each in (0, rows))
    return low + jnp.asarray(share, flat.dtype)[..., None] * (high - low), row


def piece(grid: Grid, row: Array, nodes: Array, flux: Array) -> tuple[Array, Array]:
    """Return the spline's value and its slope by the flux, given the results of `nodes_at`."""
    a, b, c, d = (nodes[..., k].astype(flux.dtype) for k in range(4))
    t, root = grid.row(jnp, flux) - row, jnp.sqrt(flux + _KNEE)
    # The coefficients of t, t² and t³. Beyond the last row, where t > 1, the piece is a parabola.
    first, second = (c - a) * 0.5, (a + c) * 0.5 - b
    third = jnp.where(t > 1, 0.0, (d - a) * (1 / 6) + (b - c) * 0.5)
    rows_per_flux = (_FAINT_ROWS / 4 + _BRIGHT_NODES / 2 * jnp.sqrt(root)) / (root * jnp.sqrt(root))
    value = b + second * (1 / 3) + t * (first + t * (second + t * third))
    return value, (first + t * (2 * second + 3 * t * third)) * rows_per_flux
