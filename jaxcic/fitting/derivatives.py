"""A likelihood's cells and their derivatives, from which the score and the Fisher information follow."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.histogram.public import Histogram
from jaxcic.histogram.rows import NO_OFFSET
from jaxcic.likelihood import readout_of
from jaxcic.models.fft_grid import LOW_PASS, FFTGrid, Readout, Window, place, power_of_two
from jaxcic.models.planner import Planner
from jaxcic.models.readout import Cells, half_spectrum, normalised, undamped, undamping
from jaxcic.params import HotStages, Params

# The columns of a table of parameters, in electrons, with a row for each group. CIC is Q/P, whose bounds are
# a box, unless Q itself is fixed. Where the light spans a range, `cic_per_flux` and the signal's variance
# follow. Hot stages come last: their positions, then their rates.
BIAS, NOISE, CIC, GAIN, FLUX, PER_FLUX, SPREAD = range(7)
# Groups are taken in blocks of about this many cells, so that memory does not grow with their number.
_BLOCK_CELLS = 2**15
# Scenes have any number of levels; blocks of one size let them share their compilations.
_LEVELS_AT_ONCE = 8
# An FFT this many times longer than the histogram stands for parameters that put its pixels nowhere near.
_LONGEST = 16


class Block(NamedTuple):
    """Counts and model for some groups, of shape (groups, bins + 2): below the bins, in each, and above them.

    `slopes` has a leading axis for the parameters.
    """

    groups: slice
    counts: np.ndarray
    probabilities: np.ndarray
    slopes: np.ndarray

    def statistics(self) -> tuple[np.ndarray, ...]:
        """Each group's log-likelihood, its round-off, its gradient, and the Fisher information."""
        safe = np.where(self.probabilities > 0, self.probabilities, 1.0)
        inverse, slopes = 1 / safe, self.slopes.transpose(1, 0, 2)
        surprise = self.counts * inverse
        value = np.vecdot(self.counts, np.log(safe))
        # The FFT's error is a fraction of the peak, and so matters for pixels far out in the tails.
        round_off = 1e-16 * self.probabilities.max(axis=1) * surprise.sum(axis=1) - 1e-14 * value
        information = np.vecdot((slopes * inverse[:, None])[:, :, None], slopes[:, None])
        pixels = self.counts.sum(axis=1)[:, None, None]
        return value, round_off, np.vecdot(slopes, surprise[:, None]), pixels * information


class Shape(NamedTuple):
    """What a table holds: a flux for each group or for all, and the two columns of the light or not."""

    flux_per_group: bool
    lit: bool

    @property
    def first_hot(self) -> int:
        return SPREAD + 1 if self.lit else PER_FLUX


class Derivatives:
    """One histogram's model as a function of a table of parameters."""

    def __init__(self, hist: Histogram, model: str, stages: int, cic_is_ratio: bool, shape: Shape) -> None:
        readout, longest = (
            readout_of(hist, model, shape.flux_per_group),
            _LONGEST * max(hist.counts.shape[1], 2048),
        )
        if hist.levels:
            readout = readout._replace(low_pass=np.float64(LOW_PASS))
        if hist.levels and model == "exact":
            # Every scene takes the program that has all the effects.
            readout = readout._replace(deferred=np.float64(hist.passed_on))
            if hist.offset_weights is None:
                hist = replace(hist, offset_weights=np.tile(NO_OFFSET, (len(hist.counts), 1)))
        self._hist, self._planner = hist, Planner(model, stages, readout, longest, coarse=bool(hist.levels))
        self.cic_is_ratio, self.shape = cic_is_ratio, shape
        self._grid: FFTGrid | None = None
        self._latest: tuple[np.ndarray, list[Block]] | None = None

    def params(self, table: np.ndarray) -> tuple[Params, HotStages | None]:
        """The parameters, with a bias, and perhaps a flux, for each group."""
        return _unpack(np, table, self.cic_is_ratio, self._planner.stages, self.shape)

    def blocks(self, table: np.ndarray) -> Iterator[Block]:
        if self._latest is not None and np.array_equal(self._latest[0], table):
            yield from self._latest[1]
            return
        hist, readout = self._hist, self._planner.readout
        grid, window = self._place(table)
        most = max(_BLOCK_CELLS // max(grid.size, grid.frequencies), 1)
        rows = _LEVELS_AT_ONCE if hist.levels else min(power_of_two(len(table)), 1 << (most.bit_length() - 1))
        # The table has the spread of a scene, and the edges are applied outside the compiled code.
        plain = readout._replace(
            edges=None, signal_variance=None if self.shape.lit else readout.signal_variance
        )
        # The verdict goes through the last blocks several times.
        keep, kept = rows >= len(table) or hist.counts.size <= 4 * _BLOCK_CELLS, []
        for first in range(0, len(table), rows):
            groups = slice(first, min(first + rows, len(table)))
            # Repeating the last group gives every block one shape, and so one compilation.
            index = np.minimum(np.arange(first, first + rows), len(table) - 1)
            weights = None if hist.offset_weights is None else hist.offset_weights[index]
            start = window.start[index, None]
            damped = _damped_with_slopes(
                grid,
                self.shape,
                table[index],
                self.cic_is_ratio,
                Window(start, window.rate),
                plain,
                weights,
            )
            here = Window(window.start[groups, None], window.rate)
            # XLA works in the background until its result is read.
            undo = undamping(np, grid.size, here, readout, hist.counts.shape[1])
            block = self._block(groups, np.asarray(damped)[:, : groups.stop - first], undo)
            if keep:
                kept.append(block)
            yield block
        if keep:
            self._latest = table, kept

    def _place(self, table: np.ndarray) -> tuple[FFTGrid, Window]:
        params, hot = self.params(table)
        readout = _with_light(self._planner.readout, table, self._planner.model, self.shape)
        if self._grid is not None:
            window, covered = place(np, self._grid, params, readout, hot)
            if covered:
                return self._grid, window
        purpose = (
            "slopes",
            0 if self._hist.levels else power_of_two(len(table)),
            self.shape,
            self._hist.offset_weights is None,
        )
        self._grid = replace(self._planner, readout=readout._replace(edges=None)).familiar(
            [params], purpose, hot
        )
        return self._grid, place(np, self._grid, params, readout, hot)[0]

    def _block(self, groups: slice, damped: np.ndarray, undo: tuple[Any, Any]) -> Block:
        hist, readout = self._hist, self._planner.readout
        linear = undamped(np, damped, undo, readout)
        cells, total = normalised(np, Cells(*(part[0] for part in linear)), readout)
        probabilities = np.concatenate(cells, axis=1)
        slopes = np.concatenate([part[1:] for part in linear], axis=2)
        if hist.cut_below or hist.cut_above:
            slopes = (slopes - slopes.sum(axis=2, keepdims=True) * probabilities) / total
        counts = (hist.underflow[groups, None], hist.counts[groups], hist.overflow[groups, None])
        return Block(groups, np.concatenate(counts, axis=1, dtype=float), probabilities, slopes)


def _unpack(
    xp: ModuleType, table: Any, is_ratio: Any, stages: int, shape: Shape
) -> tuple[Params, HotStages | None]:
    first = table[0]
    rate = first[CIC] * xp.where(is_ratio, xp.expm1(xp.log(first[GAIN]) / stages), 1.0)
    flux = table[:, FLUX] if shape.flux_per_group else first[FLUX]
    hot = HotStages(*first[shape.first_hot :].reshape(2, -1)) if len(first) > shape.first_hot else None
    return Params(table[:, BIAS], first[NOISE], rate, first[GAIN], flux), hot


def _with_light(readout: Readout, table: Any, model: str, shape: Shape) -> Readout:
    if not shape.lit or model == "paper":
        return readout
    return readout._replace(
        signal_variance=table[slice(None) if shape.flux_per_group else 0, SPREAD],
        cic_per_flux=table[0, PER_FLUX] if model == "exact" else None,
    )


@partial(jax.jit, static_argnums=(0, 1))
def _damped_with_slopes(
    grid: FFTGrid,
    shape: Shape,
    table: Array,
    is_ratio: Array,
    window: Window,
    readout: Readout,
    weights: Any,
) -> Array:
    """The damped bins, followed along the first axis by their derivatives in each column of the table."""

    def model(change: Array) -> Array:
        # Groups are independent, so one tangent serves the biases of them all.
        params, hot = _unpack(jnp, table + change, is_ratio, grid.stages, shape)
        params = params._replace(bias=params.bias[:, None], flux=params.flux.reshape(-1, 1))
        lit = _with_light(readout, table + change, grid.model, shape)
        if lit.signal_variance is not None:
            lit = lit._replace(signal_variance=lit.signal_variance.reshape(-1, 1))
        return half_spectrum(grid, window, params, lit, weights, hot)

    size = table.shape[1]
    push = partial(jax.jvp, model, (np.zeros(size),))
    spectrum, slopes = jax.vmap(lambda tangent: push((tangent,)), out_axes=(None, 0))(np.eye(size))
    return jnp.fft.irfft(jnp.concatenate([spectrum[None], slopes]), grid.size)
