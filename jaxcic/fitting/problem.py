"""One or more likelihoods as a function of a single bounded parameter vector, with score and information."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcic.fitting.derivatives import BIAS, CIC, FLUX, GAIN, Block, Derivatives
from jaxcic.fitting.derivatives import NOISE as NOISE
from jaxcic.fitting.information import Layout
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import Likelihood
from jaxcic.models.fft_grid import MIN_NOISE_BINS
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.planner import MAX_TERMS
from jaxcic.params import ASSUMED_E_PER_DN, HotStages, Params, stage_probability


class Evaluation(NamedTuple):
    """The log-likelihood with its round-off, its gradient, and each group's Fisher information."""

    value: float
    round_off: float
    score: np.ndarray
    information: np.ndarray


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
    """What the optimiser sees. `share` and `per_group` hold columns, such as `GAIN`. Bias is per group."""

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
        self._models = [
            Derivatives(each.working, model, stages, not each.fixed.get("register_cic"), FLUX in per_group)
            for each in sets
        ]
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

    @property
    def likelihoods(self) -> list[Likelihood]:
        """The same likelihoods as differentiable functions of `Params`."""
        return [Likelihood(each.working, self.model, self.stages) for each in self.sets]

    def cic_is_ratio(self, number: int) -> bool:
        return self._models[number].cic_is_ratio

    def vector(self, points: Sequence[Params], hot: HotStages | None = None) -> np.ndarray:
        """The vector, within bounds, nearest to one `Params` a data set. The first wins shared entries."""
        x = np.zeros(self.layout.size)
        for point, index in zip(points[::-1], self.index[::-1], strict=True):
            ratio = point.register_cic / max(stage_probability(point.gain, self.stages), 1e-300)
            extra = () if hot is None else (*hot.stage, *hot.rate)
            for column, value in enumerate((*point._replace(register_cic=ratio), *extra)):
                x[index[:, column]] = value
        return np.clip(x, self.lower, self.upper)

    def params(self, x: np.ndarray, number: int = 0) -> tuple[Params, HotStages | None]:
        """One data set's parameters, with a bias, and perhaps a flux, for each group."""
        return self._models[number].params(x[self.index[number]])

    def evaluate(self, x: np.ndarray) -> Evaluation:
        parts = [block.statistics() for number in range(len(self.sets)) for block in self.blocks(x, number)]
        values, round_off, scores, information = (np.concatenate(each) for each in zip(*parts, strict=True))
        return Evaluation(float(values.sum()), float(round_off.sum()), self.layout.total(scores), information)

    def blocks(self, x: np.ndarray, number: int = 0) -> Iterator[Block]:
        """One data set's counts beside the model, some groups at a time."""
        return self._models[number].blocks(x[self.index[number]])
