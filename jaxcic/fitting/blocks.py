"""One histogram's model and derivatives, some groups at a time, on an FFT that follows the parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxcic.compiled import as_results, compiling, stored
from jaxcic.fitting.engine.derivatives import TableLayout, damped_with_slopes, inputs_at, statistics, unpacked
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import effects_in, observed_in, with_effects
from jaxcic.models.fft_grid import FFTGrid, Window, place
from jaxcic.models.observed import ModelInputs, Observed
from jaxcic.models.planner import Planner
from jaxcic.models.readout import Cells
from jaxcic.params import HotStages, Params

# Blocks have up to about this many cells, so that memory does not grow with the number of groups.
_BLOCK_CELLS = 2**15
# Scenes have any number of levels; blocks of one size let them share their compilations.
_LEVELS_AT_ONCE = 8
# An FFT this many times longer than the histogram stands for parameters that put its pixels nowhere near.
_LONGEST = 16
_SMALL_HISTOGRAM_BINS = 1500

# Two programs, because the second serves every model, and only it changes with the converter's edges.
_damped_with_slopes, _statistics = stored(damped_with_slopes), stored(statistics)


def _idle_statistics(shape: tuple[int, ...], *rest: Any) -> None:
    _statistics(None, *as_results((np.zeros(shape[::2]), np.zeros(shape))), *rest)


@dataclass
class Block:
    """Counts and model for some groups, of shape (groups, bins + 2): below the bins, in each, and above them.

    `slopes` has a leading axis for the parameters.
    """

    groups: slice
    _counts: Cells
    _found: Any

    def statistics(self) -> list[np.ndarray]:
        """Each group's log-likelihood, its round-off, its gradient, and the Fisher information."""
        return [np.asarray(each)[: self.groups.stop - self.groups.start] for each in self._found[0]]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.concatenate([each[self.groups] for each in self._counts], axis=1)

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self._unpadded(self._found[1])

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._unpadded(self._found[2]).swapaxes(0, 1)

    def _unpadded(self, values: Any) -> np.ndarray:
        values = np.asarray(values)[: self.groups.stop - self.groups.start]
        return np.concatenate([values[..., : self._counts.bins.shape[1] + 1], values[..., -1:]], axis=-1)


class Blocks:
    """One histogram's likelihood as a function of a table of parameters."""

    def __init__(
        self,
        hist: Histogram,
        model: str,
        stages: int,
        method: str,
        cic_is_ratio: bool,
        shape: TableLayout,
        tail: Mapping[str, Any],
    ) -> None:
        observed = observed_in(hist, model)
        observed = observed._replace(readout=observed.readout._replace(**tail))
        common = {"deferred", "offset_weights"}
        self._scene = hist.levels is not None
        # Small histograms cost little on any grid, so they take few, and the program with the common defects.
        coarse = self._scene or (len(hist.counts) <= 8 and hist.counts.shape[1] <= _SMALL_HISTOGRAM_BINS)
        if model == "exact" and (coarse or effects_in(observed) & common):
            observed = with_effects(observed, common)
        self.observed, self.cic_is_ratio, self.shape = observed, cic_is_ratio, shape
        longest = _LONGEST * max(hist.counts.shape[1], 2048)
        self._planner = Planner(model, stages, observed.readout, method, longest, coarse)
        self._grid: FFTGrid | None = None
        self._latest: tuple[np.ndarray, list[Block]] | None = None

    def params(self, table: np.ndarray) -> tuple[Params, HotStages | None]:
        """The parameters, with a bias, and perhaps a flux, for each group."""
        return unpacked(np, table, self.cic_is_ratio, self._planner.stages, self.shape)

    def at(self, table: np.ndarray) -> Iterator[Block]:
        if self._latest is not None and np.array_equal(self._latest[0], table):
            yield from self._latest[1]
            return
        grid, window = self._place(table)
        rows = self._rows(grid)
        # The verdict goes through the last blocks several times.
        keep, kept = rows >= len(table) or self.observed.counts.bins.size <= 4 * _BLOCK_CELLS, []
        for first in range(0, len(table), rows):
            index, plain, counts, readout = self._inputs(first, rows, grid.size)
            here = Window(window.start[index], window.rate)
            some, rest = table[index], (here, counts, readout)
            kind = grid.size, some.shape, counts.bins.shape, readout.edges is None
            with compiling(kind, partial(_idle_statistics, (*some.shape, grid.size), *rest)):
                damped = _damped_with_slopes((grid, self.shape), some, self.cic_is_ratio, here, plain)
            found = _statistics(None, *damped, *rest)
            block = Block(slice(first, min(first + rows, len(table))), self.observed.counts, found)
            if keep:
                kept.append(block)
            yield block
        if keep:
            self._latest = table, kept

    def roomy_grid(self, table: np.ndarray) -> FFTGrid:
        """Return an FFT grid with room to spare, for a compiled loop, which cannot change it on the way."""
        point = self._point(table)
        return replace(self._planner, readout=point.readout).smallest([point.params], point.hot, slack=1.6)

    def _rows(self, grid: FFTGrid) -> int:
        """Return how many groups a block holds. Each such number is compiled separately, so there are few."""
        if self._scene:
            return _LEVELS_AT_ONCE
        groups, most = len(self.observed.counts.bins), _BLOCK_CELLS // max(grid.size, grid.frequencies)
        return 32 if groups > 8 and most >= 32 else 4 if groups > 1 and most >= 4 else 1

    def _inputs(self, first: int, rows: int, size: int) -> tuple[Any, ...]:
        """Return a block's groups, and for each program only what it reads, so that few are compiled."""
        # Repeating the last group gives every block one shape.
        index = np.minimum(np.arange(first, first + rows), len(self.observed.counts.bins) - 1)
        some = self.observed.groups(index).padded(size)
        readout = some.readout._replace(deferred=None, signal_variance=None, low_pass=None, long_tail=None)
        plain = Observed(
            some.counts._replace(bins=None),
            some.offset_weights,
            some.readout._replace(edges=None),
            some.variance_within,
            None,
        )
        return index, plain, some.counts, readout

    def _point(self, table: np.ndarray) -> ModelInputs:
        model, stages = self._planner.model, self._planner.stages
        return inputs_at(np, model, stages, self.shape, table, self.cic_is_ratio, self.observed)

    def _place(self, table: np.ndarray) -> tuple[FFTGrid, Window]:
        point = self._point(table)
        if self._grid is not None:
            window, covered = place(np, self._grid, *point)
            if covered:
                return self._grid, window
        kind = 0 if self._scene else int(np.searchsorted([1, 8], len(table)))
        purpose = ("slopes", kind, self.shape, self.observed.offset_weights is None)
        planner = replace(self._planner, readout=point.readout._replace(edges=None))
        self._grid = planner.reusable([point.params], purpose, point.hot)
        return self._grid, place(np, self._grid, *point)[0]
