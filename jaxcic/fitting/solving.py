"""Maximise a `Problem`. Python takes the steps, so that the model's FFT can change size between them.

Compiled code sees the parameters as a table, with a row for each group of pixels, such as a frame.
"""

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from jaxcic.compiled import compiling, stored
from jaxcic.errors import InputError
from jaxcic.fitting.blocks import Block
from jaxcic.fitting.covariance import Covariance
from jaxcic.fitting.engine.derivatives import PER_FLUX, SPREAD, Trial, trial_at
from jaxcic.fitting.engine.information import Ties
from jaxcic.fitting.engine.maximisation import run_optimizer
from jaxcic.fitting.engine.scoring import DISTANCE_GOAL, NEAR_TIE, ScoringState, scoring_step
from jaxcic.fitting.engine.space import Space
from jaxcic.fitting.problem import DataSet, Evaluation, Problem
from jaxcic.histogram.public import Histogram
from jaxcic.models.fft_grid import FFTGrid

# Rows and shared parameters are padded to these times a power of four, so that fits share compiled code.
_LEAST_ROWS, _LEAST_SHARED = 32, 12
# Beyond this many rows memory matters more, so the rows are padded only to a multiple of it.
_MANY_ROWS = 2048
# An optax optimiser cannot change the FFT as it runs, so it is restarted on a new one, at most this often.
_MOST_GRIDS = 4

# Called after every evaluation, for a progress bar.
on_step: ContextVar[Callable[[], object]] = ContextVar("on_step", default=lambda: None)


@dataclass(frozen=True, eq=False)
class Solution:
    """The best point `x` that was found for a problem, and the likelihood's evaluation there.

    Attributes:
        distance: How far the log-likelihood is estimated to lie below its maximum.
        number: The data set that `data`, `histogram`, `index` and `blocks` describe.
    """

    problem: Problem
    x: np.ndarray
    best: Evaluation
    distance: float
    number: int = 0

    @property
    def value(self) -> float:
        return self.best.value

    @property
    def converged(self) -> bool:
        return self.distance < DISTANCE_GOAL

    @cached_property
    def covariance(self) -> Covariance:
        """The inverse Fisher information. Entries on a bound count as free, so errors allow for them."""
        return Covariance(self.problem.layout, self.best.information, self.problem.free)

    @property
    def data(self) -> DataSet:
        return self.problem.sets[self.number]

    @property
    def histogram(self) -> Histogram:
        return self.data.histogram

    @property
    def index(self) -> np.ndarray:
        return self.problem.index[self.number]

    def blocks(self) -> Iterator[Block]:
        return self.problem.blocks(self.x, self.number)


def solve(problem: Problem, start: np.ndarray, near_enough: float = 0.0) -> Solution:
    """Maximise from `start`, in float64 mode. Fisher scoring stops early at a `distance` of `near_enough`."""
    if problem.optimizer is not None:
        return _with_optimizer(problem, start)
    return _by_scoring(problem, start, near_enough)


def best_of(solutions: list[Solution]) -> Solution:
    """Return the solution of highest likelihood, preferring a converged one in a near tie."""
    return max(solutions, key=lambda each: each.value + NEAR_TIE * each.converged)


def _at_start(problem: Problem, start: np.ndarray) -> Solution:
    here = problem.evaluate(start)
    if not all(np.isfinite(part).all() for part in here):
        raise InputError("the likelihood is not finite at the starting values; check the fixed parameters")
    return Solution(problem, start, here, np.inf)


def _by_scoring(problem: Problem, start: np.ndarray, near_enough: float) -> Solution:
    tables = _Tables(problem)
    state = ScoringState.before(tables.padded(start))
    step = partial(_step, None, tables.space)
    idle_step = partial(step, state, tables.padded(start), tables.trial(None))  # It is run only to compile.
    with compiling(tables.space.ties.shared.shape, idle_step):
        solution = _at_start(problem, start)
    x, here = start, solution.best
    while True:
        on_step.get()()
        *fields, proposal = map(np.asarray, step(state, tables.padded(x), tables.trial(here)))
        state = ScoringState(*fields)
        if state.found == state.evaluations:  # The latest point is the best so far.
            solution = Solution(problem, x, here, float(state.distance))
        if state.finished or solution.distance < near_enough:
            return solution
        x = tables.vector(proposal)
        try:
            here = problem.evaluate(x)
        except InputError:
            # The step left the region that the model can compute: a shorter one follows.
            here = here._replace(value=-np.inf)


@stored
def _step(_: None, space: Space, state: ScoringState, x: Any, trial: Trial) -> tuple[Any, ...]:
    """Return the new state's fields, then the point to try next. `stored` needs a static first argument."""
    state, x = scoring_step(space, state, x, trial)
    return *state, x


class _Tables:
    """Converts between a problem's vector and the compiled step's tables, whose padding is fixed at 1."""

    def __init__(self, problem: Problem) -> None:
        self._layout = layout = problem.layout
        groups, columns = len(layout.index), np.arange(layout.index.shape[1])
        # Only uneven light (`lit`) uses `PER_FLUX` and `SPREAD`, but all fits get them, to compile alike.
        columns[PER_FLUX:] += SPREAD + 1 - problem.first_hot  # Any later columns move up past them.
        rows = min(_padded(groups, _LEAST_ROWS), math.ceil(groups / _MANY_ROWS) * _MANY_ROWS)
        self._shape, self._used = (rows, max(columns[-1], SPREAD) + 1), (slice(groups), columns)
        # Each cell of the padding is a parameter by itself.
        index = layout.size + np.arange(math.prod(self._shape)).reshape(self._shape)
        index[self._used] = layout.index
        data_set = np.full(rows, -1)
        data_set[:groups] = np.repeat(np.arange(len(problem.index)), list(map(len, problem.index)))
        # `Space` also numbers the data sets along the axis of the shared parameters, so that must be longer.
        shared = max(layout.ties.shared.shape[2], len(problem.index) + 1)
        shared = shared if rows > _MANY_ROWS else _padded(shared, _LEAST_SHARED)
        bounds = self.padded(problem.lower), self.padded(problem.upper)
        self.space = Space(Ties.of(index, shared), *bounds, data_set, np.bool_(problem.lit))

    def padded(self, x: np.ndarray) -> np.ndarray:
        table = np.ones(self._shape)
        table[self._used] = x[self._layout.index]
        return table

    def vector(self, table: np.ndarray) -> np.ndarray:
        return self._layout.entries(table[self._used])

    def trial(self, here: Evaluation | None) -> Trial:
        scores, information = np.zeros(self._shape), np.zeros((*self._shape, self._shape[1]))
        if here is None:
            return Trial(np.float64(0), np.float64(0), scores, information)
        groups, columns = self._used
        scores[self._used] = here.group_scores
        information[groups, columns[:, None], columns] = here.information
        return Trial(np.float64(here.value), np.float64(here.round_off), scores, information)


def _padded(count: int, least: int) -> int:
    return least if count <= least else _padded(count, 4 * least)


def _with_optimizer(problem: Problem, start: np.ndarray) -> Solution:
    """Maximise one data set wholly on the device, where an optimiser's line search needs the likelihood."""
    (blocks,), (index,), layout = problem.models, problem.index, problem.layout
    bounds = problem.lower[index], problem.upper[index]
    space = Space(Ties.of(index, 1), *bounds, np.zeros(len(index), int), problem.lit)
    priors = problem.centre[index], layout.parts(problem.precision)
    solution = _at_start(problem, start)
    tried: set[FFTGrid] = set()
    while not solution.converged and len(tried) < _MOST_GRIDS:
        if (grid := blocks.roomy_grid(solution.x[index])) in tried:
            break
        tried.add(grid)
        on_step.get()()
        static, data = (problem.optimizer, (grid,), blocks.shape), blocks.observed.padded(grid.size)
        state = _maximised(static, blocks.cic_is_ratio, data, priors, space, solution.x[index])
        x = layout.entries(np.asarray(state.x))
        solution = Solution(problem, x, problem.evaluate(x), float(state.distance))
    return solution


@partial(jax.jit, static_argnums=0)
def _maximised(
    static: Any, is_ratio: Any, observed: Any, priors: Any, space: Space, start: Any
) -> ScoringState:
    optimizer, grids, shape = static

    def evaluate(x: Any) -> Trial:
        return trial_at(grids, shape, is_ratio, observed, x).with_priors(x, *priors)

    return run_optimizer(optimizer, evaluate, space, start)
