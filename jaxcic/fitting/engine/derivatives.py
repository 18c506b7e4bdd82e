"""The likelihood's value, score (gradient) and Fisher information, by forward-mode differentiation."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.models.fft_grid import FFTGrid, Readout, Window
from jaxcic.models.observed import ModelInputs, Observed, by_group, log_probability, on_first_accurate_grid
from jaxcic.models.readout import Cells, to_cells
from jaxcic.params import HotStages, Params

# The columns of a table of parameters, in electrons, with a row for each group: a frame, or in uneven light a
# brightness level. CIC is Q/P, the chance that a gain stage makes a charge over the chance that it doubles
# an electron, since its bounds do not depend on the gain; but it is Q if Q is fixed. Uneven light adds Q/P's
# rise per e⁻ of flux (PER_FLUX) and the signal's variance within a level (SPREAD). Last come the positions,
# and then the rates, of any hot stages, which make extra charge.
BIAS, NOISE, CIC, GAIN, FLUX, PER_FLUX, SPREAD = range(7)

# Round-off in float64: of an FFT, as a fraction of its largest value, and of a sum over some thousand bins.
_FFT_ROUND_OFF, _SUM_ROUND_OFF = 1e-16, 1e-14


class TableLayout(NamedTuple):
    """Whether each group has its own flux, and whether the columns `PER_FLUX` and `SPREAD` exist (`lit`)."""

    flux_per_group: bool
    lit: bool

    @property
    def first_hot(self) -> int:
        return SPREAD + 1 if self.lit else PER_FLUX


class Trial(NamedTuple):
    """The log-likelihood at one point, its round-off error, and each group's score and Fisher information."""

    value: Any
    round_off: Any
    scores: Any
    information: Any

    def with_priors(self, table: Any, centre: Any, precision: Any) -> "Trial":
        """Add a Gaussian prior for each cell of the table. A precision of 0 adds nothing."""
        prior_score = precision * (centre - table)
        return Trial(
            self.value - (prior_score * (centre - table)).sum() / 2,
            self.round_off,
            self.scores + prior_score,
            self.information + precision[:, :, None] * np.eye(table.shape[1]),
        )


def unpacked(
    xp: ModuleType, table: Any, is_ratio: Any, stages: int, shape: TableLayout
) -> tuple[Params, HotStages | None]:
    """Return a table's parameters and hot stages. `is_ratio` says whether its CIC column is Q/P or Q."""
    first = table[0]
    rate = first[CIC] * xp.where(is_ratio, xp.expm1(xp.log(first[GAIN]) / stages), 1.0)  # Q = (Q/P)·P.
    flux = table[:, FLUX] if shape.flux_per_group else first[FLUX]
    hot = HotStages(*first[shape.first_hot :].reshape(2, -1)) if len(first) > shape.first_hot else None
    return Params(table[:, BIAS], first[NOISE], rate, first[GAIN], flux), hot


def inputs_at(
    xp: ModuleType, model: str, stages: int, shape: TableLayout, table: Any, is_ratio: Any, observed: Observed
) -> ModelInputs:
    """Return all that the model depends on at the table's parameters."""
    params, hot = unpacked(xp, table, is_ratio, stages, shape)
    if not shape.lit or model == "paper":
        return observed.inputs(params, hot)
    spread = table[slice(None) if shape.flux_per_group else 0, SPREAD]
    return observed.inputs(params, hot, table[0, PER_FLUX] if model == "exact" else None, spread)


def damped_with_slopes(
    static: tuple[FFTGrid, TableLayout], table: Array, is_ratio: Any, window: Window, observed: Observed
) -> tuple[Array, Array]:
    """Return the model's damped distribution (groups, FFT points), and its slopes (groups, columns, points).

    Damping multiplies the distribution by a falling exponential, so that the tail cannot wrap round the FFT.
    """
    grid, shape = static

    def model(change: Array) -> Array:
        # Groups are independent, so one tangent serves the biases of them all.
        point = inputs_at(jnp, grid.model, grid.stages, shape, table + change, is_ratio, observed)
        return observed.damped(grid, window, point)

    size = table.shape[1]
    push = partial(jax.jvp, model, (np.zeros(size),))
    return jax.vmap(lambda tangent: push((tangent,)), out_axes=(None, 1))(np.eye(size))


def statistics(
    _: None, damped: Array, slopes: Array, window: Window, counts: Cells, readout: Readout
) -> tuple[tuple[Array, ...], Array, Array]:
    """Undo the damping, and return each group's `Trial` fields, its bins' probabilities, and their slopes."""

    def model(damped: Array) -> Array:
        return jnp.concatenate(to_cells(damped, window, readout, counts.bins.shape[1]), axis=1)

    push = partial(jax.jvp, model, (damped,))
    probabilities, slopes = jax.vmap(lambda tangent: push((tangent,)), 1, (None, 1))(slopes)
    pixels = jnp.concatenate(counts, axis=1, dtype=float)
    inverse = 1 / jnp.where(probabilities > 0, probabilities, 1.0)
    weights, value = pixels * inverse, log_probability(pixels, probabilities)
    # The FFT's error is a fraction of the peak, and so matters for pixels far out in the tails.
    round_off = _FFT_ROUND_OFF * probabilities.max(axis=1) * weights.sum(axis=1) - _SUM_ROUND_OFF * value
    information = jnp.einsum("gkn,gln->gkl", slopes * inverse[:, None], slopes)  # g: group; n: bin.
    information *= pixels.sum(axis=1)[:, None, None]
    scores = jnp.einsum("gkn,gn->gk", slopes, weights)
    return (value, round_off, scores, information), probabilities, slopes


def trial_at(
    grids: tuple[FFTGrid, ...], shape: TableLayout, is_ratio: Any, observed: Observed, table: Array
) -> Trial:
    """Evaluate the table on the first FFT grid that is accurate there. The result is NaN if none is."""

    def compute(grid: FFTGrid, window: Window) -> Trial:
        def of_groups(index: Any) -> tuple[Array, ...]:
            some, here = observed.groups(index), window._replace(start=window.start[index])
            damped = damped_with_slopes((grid, shape), table[index], is_ratio, here, some)
            trial, _, _ = statistics(None, *damped, here, some.counts, some.readout)
            return trial

        value, round_off, scores, information = by_group(of_groups, len(table), grid.size * table.shape[1])
        return Trial(value.sum(), round_off.sum(), scores, information)

    point = inputs_at(jnp, grids[0].model, grids[0].stages, shape, table, is_ratio, observed)
    return on_first_accurate_grid(grids, compute, point)
