"""One or more likelihoods as a function of a single bounded parameter vector, with score and information.

A group is a frame or, in a scene (frames of uneven light), a brightness level. A data set's table has a row
for each group and a column for each kind of parameter. Register CIC is the chance Q that a stage makes a
charge; `cic_ratio` is Q over the chance P of doubling, and `cic_per_flux` the rise in Q/P per e⁻ of flux.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting.blocks import Block, Blocks
from jaxcic.fitting.covariance import Layout
from jaxcic.fitting.engine.derivatives import BIAS, CIC, FLUX, PER_FLUX, SPREAD, TableLayout, Trial
from jaxcic.fitting.engine.space import limits
from jaxcic.histogram.guesses import guesses
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import rough_params
from jaxcic.params import ASSUMED_E_PER_DN, HotStages, Params, stage_probability
from jaxcic.results.fit_result import Maximum

COLUMNS = dict(zip(Params._fields, range(5), strict=True)) | {"cic_ratio": CIC, "cic_per_flux": PER_FLUX}
# The σ of the Gaussian priors, centred on 0, for register CIC where bright light hides it. They are as wide
# as real cameras' values: three have shown a cic_per_flux of 0.06 to 0.1, and a cic_ratio far below 0.2.
CIC_PER_FLUX_PRIOR, CIC_RATIO_PRIOR = 0.07, 0.2
# The greatest chance of a charge in one hot stage. From ½ up, its generating function has a zero in the unit
# disc, and the model takes that function's logarithm.
_MOST_HOT_RATE = 0.45


def column_of(name: str) -> int:
    """Return the column of a parameter, under its name in electrons or in DN."""
    return COLUMNS[name.removesuffix("_dn")]


class Evaluation(NamedTuple):
    """The log-likelihood with its round-off, its gradient, and each group's information and gradient."""

    value: float
    round_off: float
    score: np.ndarray
    information: np.ndarray
    group_scores: np.ndarray


@dataclass
class DataSet:
    """A histogram with the parameters that are fixed for it, in electrons and by the names in `Params`.

    `fixed` may name `cic_ratio` in place of `register_cic`, and `cic_per_flux`.
    """

    histogram: Histogram
    fixed: Mapping[str, float]

    @property
    def e_per_dn(self) -> float:
        """The conversion factor that the models run at: the known one, or else an assumed one."""
        return self.histogram.e_per_dn or ASSUMED_E_PER_DN

    @property
    def working(self) -> Histogram:
        """The histogram with `e_per_dn` set to the factor that the models run at."""
        return replace(self.histogram, e_per_dn=self.e_per_dn)


def has_one_maximum(gain: float, read_noise: float, flux: float) -> bool:
    """Return whether the bias peak and the electrons' tail are distinct enough to allow only one maximum.

    The limits are a judgement: most electrons clear the read noise, and over a third of the pixels are empty.
    """
    return bool(gain >= 4 * read_noise and flux <= 1)


def starting_points(data: DataSet, model: str, stages: int) -> Iterator[Params]:
    """Yield starting values from the data alone, likeliest first, adjusted to the fixed parameters."""
    hist, fixed = data.working, data.fixed
    bias, noise = (fixed[name] / data.e_per_dn if name in fixed else None for name in ("bias", "read_noise"))
    for guess in guesses(hist, bias, noise):
        point = rough_params(guess, hist, model, stages)
        signal = point.flux * point.gain
        if "gain" in fixed:
            point = point._replace(gain=fixed["gain"], flux=signal / fixed["gain"])
        elif fixed.get("flux", 0) > 1 and hist.levels is None:
            # In bright light the mean signal then gives the gain. A start must have some multiplication.
            point = point._replace(gain=max(signal / fixed["flux"], 2.0))
        yield point


class Problem:
    """The log-likelihood of some data sets, as a function of one bounded vector of parameters.

    `share` names the columns, such as `GAIN`, that all sets have in common, and `per_group` those of which
    each frame has its own, as it always has its bias. `tail` lengthens the model's tail, by setting
    `long_tail` or `outliers` of `Readout`. `hot_stages` counts register stages that make extra charge.

    A scene's levels share a bias. Each has a flux, and a variance of the signal among its pixels (`SPREAD`),
    whose measured value gives a prior. `cic_per_flux` is free in scenes, and wherever `share` names it.

    Attributes:
        index: For each data set, the position in the vector of each (group, column) of its table.
        column: Each entry's column, such as `GAIN`; −1 for a hot stage's position or rate.
        lit: Whether the tables have the columns for uneven light, `PER_FLUX` and `SPREAD`.
        centre, precision: The mean and 1/σ² of each entry's Gaussian prior; 1/σ² is 0 where it has none.
        optimizer: An optax optimiser, for a single data set; None is Fisher scoring.
    """

    def __init__(
        self,
        sets: Sequence[DataSet],
        model: str,
        stages: int,
        share: Collection[int] = (),
        per_group: Collection[int] = (),
        hot_stages: int = 0,
        *,
        method: str = "fast",
        optimizer: Any = None,
        tail: Mapping[str, float] | None = None,
    ) -> None:
        self.method, self.optimizer = method, optimizer
        self.sets, self.model, self.stages, self.hot_stages = sets, model, stages, hot_stages
        self.lit = PER_FLUX in share or any(
            each.histogram.levels is not None or each.fixed.get("cic_per_flux") for each in sets
        )
        for each in sets:
            if each.histogram.levels and ("flux" in each.fixed or FLUX in share):
                raise InputError(
                    "the light is uneven, so it has no one flux to fix or share; choose an even --region"
                )
        own = [{FLUX, SPREAD} if each.histogram.levels else {BIAS, *per_group} for each in sets]
        self.models: list[Blocks] = []
        for data, columns in zip(sets, own, strict=True):
            is_ratio, shape = not data.fixed.get("register_cic"), TableLayout(FLUX in columns, self.lit)
            self.models.append(Blocks(data.working, model, stages, method, is_ratio, shape, tail or {}))
        self.first_hot = self.models[0].shape.first_hot
        self.index = self._number_entries(share, own)
        self.layout = Layout(np.concatenate(self.index))
        self.column = np.empty(self.layout.size, int)
        self.column[self.layout.index] = np.r_[: self.first_hot, [-1] * 2 * hot_stages]
        self.lower, self.upper = np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf)
        self.free = np.ones(self.layout.size, bool)
        self.centre, self.precision = np.zeros((2, self.layout.size))
        for each, blocks, index in zip(sets, self.models, self.index, strict=True):
            self._bound(each, blocks, index)
            if self.lit:
                self._add_light(each, index, PER_FLUX in share)

    def _number_entries(self, share: Collection[int], own: Sequence[set[int]]) -> list[np.ndarray]:
        """Return `index`. For each data set, `own` holds the columns that have a value for each group."""
        tables: list[np.ndarray] = []
        count = 0
        for each, per_group in zip(self.sets, own, strict=True):
            table = np.empty((len(each.histogram.counts), self.first_hot + 2 * self.hot_stages), int)
            levels = each.histogram.levels
            for column in range(table.shape[1]):
                if column in share and tables:
                    table[:, column] = tables[0][0, column]
                    continue
                if column in share:
                    table[:, column] = count
                elif column == BIAS and levels:
                    table[:, column] = count + np.unique(levels.bias_group, return_inverse=True)[1]
                else:
                    table[:, column] = count + np.arange(len(table) if column in per_group else 1)
                count = table[:, column].max() + 1
            tables.append(table)
        return tables

    def _bound(self, data: DataSet, blocks: Blocks, index: np.ndarray) -> None:
        rate = data.fixed.get("register_cic", 0.0)
        lower, upper = limits(np, self.model, self.stages, blocks.observed.readout, rate)
        if self.lit:
            lower, upper = [*lower, 0, -np.inf], [*upper, 1, np.inf]  # For `PER_FLUX` and `SPREAD`.
        hot = self.hot_stages  # Their positions come first, and then their rates.
        lower, upper = lower + [1] * hot + [0] * hot, upper + [self.stages] * hot + [_MOST_HOT_RATE] * hot
        self.lower[index] = np.maximum(self.lower[index], lower)
        self.upper[index] = np.minimum(self.upper[index], upper)
        for name, value in data.fixed.items():
            if self.lit or name != "cic_per_flux":
                self.hold(index[:, COLUMNS[name]], value)

    def _add_light(self, data: DataSet, index: np.ndarray, shared: bool) -> None:
        """Hold the columns for uneven light at 0, or give them priors. `signal_variance_scale` is a σ."""
        levels, per_flux, spread = data.histogram.levels, index[0, PER_FLUX], index[:, SPREAD]
        if "cic_per_flux" not in data.fixed:
            # Fixing register CIC at 0 also rules out the part that grows with the flux.
            no_cic = data.fixed.get("register_cic") == 0 or data.fixed.get("cic_ratio") == 0
            if self.model != "exact" or no_cic or not (shared or levels):
                self.hold(per_flux, 0.0)
            elif self.free[per_flux]:
                self.precision[per_flux] = CIC_PER_FLUX_PRIOR**-2
        if levels is None or self.model == "paper":
            self.hold(spread, 0.0)
            return
        self.centre[spread] = levels.signal_variance * data.e_per_dn**2
        self.precision[spread] = (levels.signal_variance_scale * data.e_per_dn**2) ** -2
        if self.free[index[0, CIC]]:
            self.precision[index[0, CIC]] = CIC_RATIO_PRIOR**-2

    def with_histogram(self, histogram: Histogram) -> "Problem":
        """Return this problem, which has one data set, for another histogram."""
        data = replace(self.sets[0], histogram=histogram)
        return Problem([data], self.model, self.stages, method=self.method, optimizer=self.optimizer)

    def first_start(self) -> np.ndarray:
        """Return the likeliest starting vector for a problem with one data set."""
        return self.vector([next(starting_points(self.sets[0], self.model, self.stages))])

    def hold(self, entries: np.ndarray | int, value: float) -> None:
        self.lower[entries] = self.upper[entries] = value
        self.free[entries] = False

    def cic_is_ratio(self, number: int) -> bool:
        return self.models[number].cic_is_ratio

    def vector(self, points: Sequence[Params | Maximum], hot: HotStages | None = None) -> np.ndarray:
        """Return the bounded vector for one point per data set. The first point sets what is shared."""
        x = np.zeros(self.layout.size)
        for given, index in zip(points[::-1], self.index[::-1], strict=True):
            point, per_flux, spread = given if isinstance(given, Maximum) else Maximum(given)
            ratio = point.register_cic / max(stage_probability(point.gain, self.stages), 1e-300)
            values = list(point._replace(register_cic=ratio))
            if self.lit:
                values += [per_flux, self.centre[index[:, SPREAD]] if spread is None else spread]
            if hot is not None:
                values += [*hot.stage, *hot.rate]
            for column, value in enumerate(values):
                x[index[:, column]] = value
        return np.clip(x, self.lower, self.upper)

    def params(self, x: np.ndarray, number: int = 0) -> tuple[Params, HotStages | None]:
        """Return one data set's parameters, with a bias, and perhaps a flux, for each group."""
        return self.models[number].params(x[self.index[number]])

    def maximum(self, x: np.ndarray, number: int = 0) -> Maximum:
        """Return one data set's `params`, with its `PER_FLUX` and `SPREAD`: the inverse of `vector`."""
        table = x[self.index[number]]
        light = (float(table[0, PER_FLUX]), table[:, SPREAD]) if self.lit else ()
        return Maximum(self.params(x, number)[0], *light)

    def evaluate(self, x: np.ndarray) -> Evaluation:
        """Return the log-likelihood of all the data sets, priors included, with its derivatives."""
        parts = [block.trial for number in range(len(self.sets)) for block in self.blocks(x, number)]
        values, round_off, scores, information = (np.concatenate(each) for each in zip(*parts, strict=True))
        layout, trial = self.layout, Trial(values.sum(), round_off.sum(), scores, information)
        if self.lit:
            precision = layout.parts(self.precision)
            trial = trial.with_priors(x[layout.index], self.centre[layout.index], precision)
        score = layout.total(trial.scores)
        return Evaluation(float(trial.value), float(trial.round_off), score, trial.information, trial.scores)

    def rows(self, number: int) -> slice:
        """Return the rows that one data set's groups take in the tables of an `Evaluation`."""
        first = sum(map(len, self.index[:number]))
        return slice(first, first + len(self.index[number]))

    def blocks(self, x: np.ndarray, number: int = 0) -> Iterator[Block]:
        """Yield one data set's counts with the model's probabilities, a few groups at a time."""
        return self.models[number].at(x[self.index[number]])
