"""Evaluate one histogram's model and its derivatives, in blocks of a few groups at a time.

A group is a frame or, in a scene (frames of uneven light), a brightness level. A table of parameters has a
row for each group. The model's FFT is planned again whenever they leave the range in which it is accurate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcic.compiled import as_results, compiling, stored
from jaxcic.fitting.engine.derivatives import (
    TableLayout,
    Trial,
    damped_with_slopes,
    inputs_at,
    statistics,
    unpacked,
)
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import effects_in, observed_in, with_effects
from jaxcic.models.fft_grid import FFTGrid, Window, place
from jaxcic.models.observed import ModelInputs
from jaxcic.models.planner import Planner
from jaxcic.params import HotStages, Params

# A block has up to about this many groups × FFT points, so that memory does not grow with the groups.
_BLOCK_CELLS = 2**15
# Scenes have any number of brightness levels; blocks of one size let them share their compilations.
_LEVELS_AT_ONCE = 8
# Parameters are far from the data, and refused, if they need an FFT this many times longer than the
# histogram. A short histogram counts as having `_LEAST_BINS`.
_LONGEST, _LEAST_BINS = 16, 2048
# Up to this many groups and bins, compiling takes longer than the fit, even with a needlessly long FFT.
_SMALL_GROUPS, _SMALL_BINS = 8, 1500

# Compiled apart, because `statistics` serves every model, and only it changes with the converter's bin edges.
_damped_with_slopes, _statistics = stored(damped_with_slopes), stored(statistics)


def _compile_statistics(shape: tuple[int, ...], *rest: Any) -> None:
    """Call `_statistics` on zeros, to compile it. `shape` is (groups, parameters, FFT points)."""
    _statistics(None, *as_results((np.zeros(shape[::2]), np.zeros(shape))), *rest)


class Block(NamedTuple):
    """Counts and model for some groups, of shape (groups, bins + 2): below the bins, in each, and above them.

    `slopes` holds the probabilities' derivatives, with a leading axis for the parameters. `trial` holds the
    log-likelihood, its gradient and the Fisher information, each with a leading axis for the groups.
    """

    groups: slice
    counts: np.ndarray
    probabilities: np.ndarray
    slopes: np.ndarray
    trial: Trial


class Blocks:
    """One histogram's likelihood as a function of a table of parameters, whose columns `shape` describes.

    `cic_is_ratio` says that the table gives register CIC as a ratio to the multiplication chance per stage.
    `tail` sets fields of the model's `Readout` that lengthen the histogram's tail.
    """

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
        common = {"deferred", "offset_weights"}  # Deferred charge, and bias offsets of a fraction of a bin.
        self._scene = hist.levels is not None
        # Small histograms share a few FFT sizes, and compiled code that has terms for the common defects.
        coarse = self._scene or (len(hist.counts) <= _SMALL_GROUPS and hist.counts.shape[1] <= _SMALL_BINS)
        if model == "exact" and (coarse or effects_in(observed) & common):
            observed = with_effects(observed, common)
        self.observed, self.cic_is_ratio, self.shape = observed, cic_is_ratio, shape
        longest = _LONGEST * max(hist.counts.shape[1], _LEAST_BINS)
        self._planner = Planner(model, stages, observed.readout, method, longest, coarse)
        self._grid: FFTGrid | None = None
        self._latest: tuple[np.ndarray, list[Block]] | None = None

    def params(self, table: np.ndarray) -> tuple[Params, HotStages | None]:
        """Return the parameters, with a bias, and perhaps a flux, for each group."""
        return unpacked(np, table, self.cic_is_ratio, self._planner.stages, self.shape)

    def at(self, table: np.ndarray) -> Iterator[Block]:
        """Yield the blocks at these parameters."""
        if self._latest is not None and np.array_equal(self._latest[0], table):
            yield from self._latest[1]
            return
        grid, window = self._place(table)
        rows = self._rows(grid)
        # The tests of a fit read its last blocks several times, so they are kept unless they are large.
        keep, kept = rows >= len(table) or self.observed.counts.bins.size <= 4 * _BLOCK_CELLS, []
        for first in range(0, len(table), rows):
            block = self._block(table, grid, window, first, rows)
            if keep:
                kept.append(block)
            yield block
        if keep:
            self._latest = table, kept

    def roomy_grid(self, table: np.ndarray) -> FFTGrid:
        """Return an FFT grid with 60 % to spare, for a compiled loop, which cannot change it on the way."""
        point = self._point(table)
        return replace(self._planner, readout=point.readout).smallest([point.params], point.hot, slack=1.6)

    def _rows(self, grid: FFTGrid) -> int:
        """Return how many groups a block holds. Each size needs its own compilation, so few are used."""
        if self._scene:
            return _LEVELS_AT_ONCE
        groups, most = len(self.observed.counts.bins), _BLOCK_CELLS // max(grid.size, grid.frequencies)
        return 32 if groups > _SMALL_GROUPS and most >= 32 else 4 if groups > 1 and most >= 4 else 1

    def _block(self, table: np.ndarray, grid: FFTGrid, window: Window, first: int, rows: int) -> Block:
        groups = slice(first, min(first + rows, len(table)))
        # Repeating the last group gives every block one shape.
        index = np.minimum(np.arange(first, first + rows), len(table) - 1)
        some, window = self.observed.groups(index).padded(grid.size), Window(window.start[index], window.rate)
        # Each compiled function is given only what it reads, so that few variants are compiled.
        for_spectrum = some._replace(
            counts=some.counts._replace(bins=None), readout=some.readout._replace(edges=None), levels=None
        )
        readout = some.readout._replace(deferred=None, signal_variance=None, low_pass=None, long_tail=None)
        table, for_bins = table[index], (window, some.counts, readout)
        kind = grid.size, table.shape, some.counts.bins.shape, readout.edges is None
        with compiling(kind, partial(_compile_statistics, (*table.shape, grid.size), *for_bins)):
            damped = _damped_with_slopes((grid, self.shape), table, self.cic_is_ratio, window, for_spectrum)
        trial, probabilities, slopes = _statistics(None, *damped, *for_bins)

        def unpadded(values: Any) -> np.ndarray:
            """Drop the repeated groups, and the bins that were added to reach the FFT's size."""
            values, bins = np.asarray(values)[: groups.stop - first], self.observed.counts.bins.shape[1]
            return np.concatenate([values[..., : bins + 1], values[..., -1:]], axis=-1)

        counts = np.concatenate([each[groups] for each in self.observed.counts], axis=1)
        trial = Trial(*(np.asarray(each)[: groups.stop - first] for each in trial))
        return Block(groups, counts, unpadded(probabilities), unpadded(slopes).swapaxes(0, 1), trial)

    def _point(self, table: np.ndarray) -> ModelInputs:
        model, stages = self._planner.model, self._planner.stages
        return inputs_at(np, model, stages, self.shape, table, self.cic_is_ratio, self.observed)

    def _place(self, table: np.ndarray) -> tuple[FFTGrid, Window]:
        """Return an FFT grid that is accurate here, and the range of bins that it covers for each group."""
        point = self._point(table)
        if self._grid is not None:
            window, covered = place(np, self._grid, *point)
            if covered:
                return self._grid, window
        # Fits of the same `purpose` can reuse a compiled grid. The size classes are 1 group, a few, and many.
        size_class = 0 if self._scene else int(np.searchsorted([1, _SMALL_GROUPS], len(table)))
        purpose = ("slopes", size_class, self.shape, self.observed.offset_weights is None)
        planner = replace(self._planner, readout=point.readout._replace(edges=None))
        self._grid = planner.reusable([point.params], purpose, point.hot)
        return self._grid, place(np, self._grid, *point)[0]
