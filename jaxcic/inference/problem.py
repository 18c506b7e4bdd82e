"""One or more likelihoods as a function of a single bounded parameter vector, with score and information."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.data.histogram import Histogram
from jaxcic.inference.information import Layout
from jaxcic.likelihood import Block, Likelihood, readout_of
from jaxcic.models.grid import MAX_TERMS, MIN_NOISE_BINS, Grid, Readout
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.readout import cell_probabilities
from jaxcic.params import ASSUMED_E_PER_DN, HotStages, Params, stage_probability

# A group's parameters, in electrons. CIC is Q/P, whose bounds are a box, unless Q itself is fixed.
# Hot stages follow: their positions, then their rates.
BIAS, NOISE, CIC, GAIN, FLUX = range(5)


class Evaluation(NamedTuple):
    """The log-likelihood with its round-off, its gradient, and each group's Fisher information."""

    value: float
    round_off: float
    score: np.ndarray
    information: np.ndarray


class Cells(NamedTuple):
    """Counts and model for some groups, each of shape (groups, cells); `slopes` has a leading parameter axis."""

    groups: np.ndarray
    counts: np.ndarray
    probabilities: np.ndarray
    slopes: np.ndarray


@dataclass
class DataSet:
    """A histogram with the parameters that are fixed for it, in electrons and by the names in `Params`.

    `fixed` may name `cic_ratio` in place of `register_cic`.
    """

    histogram: Histogram
    fixed: Mapping[str, float]

    @property
    def working(self) -> Histogram:
        """The histogram at the conversion factor that the models run at."""
        hist = self.histogram
        return replace(hist, e_per_dn=ASSUMED_E_PER_DN) if hist.e_per_dn is None else hist


class Problem:
    """What the optimiser sees. `share` and `per_group` hold columns, such as `GAIN`; bias is always per group."""

    def __init__(
        self,
        sets: Sequence[DataSet],
        model: str,
        stages: int,
        share: Collection[int] = (),
        per_group: Collection[int] = (),
        hot_stages: int = 0,
    ) -> None:
        self.sets, self.model, self.stages, self.hot_stages = sets, model, stages, hot_stages
        self.likelihoods = [Likelihood(each.working, model, stages) for each in sets]
        self._readouts = [readout_of(each.working, model) for each in sets]
        self._flux_per_group = FLUX in per_group
        self._grids: list[Grid | None] = [None] * len(sets)
        self._latest: dict[int, tuple[np.ndarray, Cells]] = {}
        self.index = self._number_entries(share, {BIAS, *per_group})
        self.layout = Layout(np.concatenate(self.index))
        self.column = np.empty(self.layout.size, int)
        self.column[self.layout.index] = np.arange(self.layout.index.shape[1])
        self.lower, self.upper = np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf)
        self.free = np.ones(self.layout.size, bool)
        # The gain that each flux and CIC entry is tied to along the likelihood's ridge.
        self.gain_of = np.arange(self.layout.size)
        for each, index in zip(sets, self.index, strict=True):
            self._bound(each, index)
            self.gain_of[index] = index[:, GAIN, None]

    def _number_entries(self, share: Collection[int], per_group: Collection[int]) -> list[np.ndarray]:
        tables: list[np.ndarray] = []
        count = 0
        for each in self.sets:
            table = np.empty((len(each.histogram.counts), 5 + 2 * self.hot_stages), int)
            for column in range(table.shape[1]):
                if column in share and tables:
                    table[:, column] = tables[0][0, column]
                else:
                    new = len(table) if column in per_group and column not in share else 1
                    table[:, column] = count + np.arange(new)
                    count += new
            tables.append(table)
        return tables

    def _bound(self, data: DataSet, index: np.ndarray) -> None:
        hist = data.working
        assert hist.e_per_dn is not None
        width, paper = hist.step * hist.e_per_dn, self.model == "paper"
        least_gain = MIN_PAPER_GAIN if paper else 1.0
        least_gain = max(least_gain, (1 + data.fixed.get("register_cic", 0.0)) ** self.stages)
        most_gain = min(2.0 ** min(self.stages, 100), 100 * width * (hist.counts.shape[1] + 100))
        lower = [-np.inf, MIN_NOISE_BINS * width, 0, least_gain, 0]
        upper = [np.inf, np.inf, 1, max(most_gain, least_gain), 0.75 * MAX_TERMS if paper else 1e7]
        hot = self.hot_stages
        self.lower[index] = np.maximum(self.lower[index], lower + [1] * hot + [0] * hot)
        self.upper[index] = np.minimum(self.upper[index], upper + [self.stages] * hot + [0.45] * hot)
        for name, value in data.fixed.items():
            self.hold(index[:, CIC if name == "cic_ratio" else Params._fields.index(name)], value)

    def hold(self, entries: np.ndarray | int, value: float) -> None:
        self.lower[entries] = self.upper[entries] = value
        self.free[entries] = False

    def cic_is_ratio(self, number: int) -> bool:
        return not self.sets[number].fixed.get("register_cic")

    def vector(self, points: Sequence[Params], hot: HotStages | None = None) -> np.ndarray:
        """The vector, within bounds, nearest to one `Params` for each data set. The first wins shared entries."""
        x = np.zeros(self.layout.size)
        for point, index in zip(points[::-1], self.index[::-1], strict=True):
            ratio = point.register_cic / max(stage_probability(point.gain, self.stages), 1e-300)
            extra = () if hot is None else (*hot.stage, *hot.rate)
            for column, value in enumerate((*point._replace(register_cic=ratio), *extra)):
                x[index[:, column]] = value
        return np.clip(x, self.lower, self.upper)

    def params(self, x: np.ndarray, number: int = 0) -> tuple[Params, HotStages | None]:
        """One data set's parameters, with a bias, and perhaps a flux, for each group."""
        return _unpack(
            np, x[self.index[number]], self.cic_is_ratio(number), self.stages, self._flux_per_group
        )

    def evaluate(self, x: np.ndarray) -> Evaluation:
        parts = [part for number in range(len(self.sets)) for _, part in self._run(x, number)]
        values, round_off, scores, information = (np.concatenate(each) for each in zip(*parts, strict=True))
        return Evaluation(float(values.sum()), float(round_off.sum()), self.layout.total(scores), information)

    def cells(self, x: np.ndarray, number: int = 0) -> Iterator[Cells]:
        """One data set's counts beside the model, a block of groups at a time."""
        if number in self._latest and np.array_equal(self._latest[number][0], x):
            return iter([self._latest[number][1]])
        return (cells for cells, _ in self._run(x, number))

    def _run(self, x: np.ndarray, number: int) -> Iterator[tuple[Cells, list[np.ndarray]]]:
        likelihood, table = self.likelihoods[number], x[self.index[number]]
        grid = self._grids[number] = likelihood.grid_for(*self.params(x, number), self._grids[number])
        readout, is_ratio = self._readouts[number], np.bool_(self.cic_is_ratio(number))
        for groups, block in likelihood.blocks(grid):
            output = _derivatives(grid, self._flux_per_group, table[groups], is_ratio, readout, block)
            real = groups[-1] - groups[0] + 1
            slopes, probabilities, *sums = map(np.asarray, output)
            cells = Cells(groups[:real], block.counts[:real], probabilities[:real], slopes[:, :real])
            if real == len(table):
                self._latest[number] = x, cells
            yield cells, [each[:real] for each in sums]


def _unpack(
    xp: ModuleType, table: Any, is_ratio: Any, stages: int, flux_per_group: bool
) -> tuple[Params, HotStages | None]:
    first = table[0]
    rate = first[CIC] * xp.where(is_ratio, xp.expm1(xp.log(first[GAIN]) / stages), 1.0)
    flux = table[:, FLUX] if flux_per_group else first[FLUX]
    hot = HotStages(*first[5:].reshape(2, -1)) if len(first) > 5 else None
    return Params(table[:, BIAS], first[NOISE], rate, first[GAIN], flux), hot


@partial(jax.jit, static_argnums=(0, 1))
def _derivatives(
    grid: Grid, flux_per_group: bool, table: Array, is_ratio: Array, readout: Readout, block: Block
) -> tuple[Array, ...]:
    """Slopes and probabilities of the cells, then the parts of an `Evaluation` for each group."""

    def model(change: Array) -> Array:
        # Groups are independent, so one tangent serves the biases of them all.
        params, hot = _unpack(jnp, table + change, is_ratio, grid.stages, flux_per_group)
        params = params._replace(bias=params.bias[:, None], flux=params.flux.reshape(-1, 1))
        return cell_probabilities(grid, params, readout, block.offset_weights, hot)

    size = table.shape[1]
    push = partial(jax.jvp, model, (jnp.zeros(size),))
    cells, slopes = jax.vmap(lambda tangent: push((tangent,)), out_axes=(None, 0))(jnp.eye(size))
    safe = jnp.where(cells > 0, cells, 1.0)
    relative = slopes / safe
    value = (block.counts * jnp.log(safe)).sum(axis=-1)
    # The FFT's error is a fraction of the peak, and so matters for pixels far out in the tails.
    round_off = 1e-16 * cells.max(axis=-1) * (block.counts / safe).sum(axis=-1) - 1e-14 * value
    score = jnp.einsum("kgn,gn->gk", relative, block.counts)
    information = jnp.einsum("kgn,lgn->gkl", relative, slopes) * block.counts.sum(axis=-1)[:, None, None]
    return slopes, cells, value, round_off, score, information
