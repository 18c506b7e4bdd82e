"""The parameters' bounds, and steps that follow the likelihood's ridge.

The data fix the mean signal, flux × gain, far better than either factor. So the likelihood has a curved
ridge, which a step that is straight in flux and gain would soon leave.

A table has a row for each group of pixels, such as a frame, and a column for each kind of parameter. `CIC` is
Q/P: the chance that a stage makes a charge over the chance of doubling. `PER_FLUX` is its rise with the flux.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.fitting.engine.derivatives import CIC, FLUX, GAIN, NOISE, PER_FLUX
from jaxcic.fitting.engine.information import Ties
from jaxcic.histogram.guesses import LIT_FLUX
from jaxcic.models.fft_grid import MIN_NOISE_BINS, MIN_NOISE_BINS_OF_A_SCENE, Readout
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.planner import MAX_TERMS

# The flux's bound, in electrons a pixel, is far above any full well: it only keeps a runaway step finite.
_MOST_FLUX = 1e7
# One step lowers the read noise by at most this factor, which keeps its variance positive.
_MOST_NOISE_FALL = 3.0


class Space(NamedTuple):
    """The bounds of a table of parameters, and its `ties` (which cells are one parameter), as a pytree.

    Attributes:
        lower, upper: The bounds, in the table's shape. They are equal where a cell is fixed.
        data_set: The number of each row's data set. `ties` has at least one shared parameter for each set.
        lit: Whether the table has the columns for uneven light, such as `cic_per_flux`.
    """

    ties: Ties
    lower: Any
    upper: Any
    data_set: Any
    lit: Any

    @property
    def free(self) -> Any:
        return self.lower < self.upper

    def within(self, table: Array) -> Array:
        """Clip the table to the bounds. Unlike `jnp.clip`, this has a derivative of 1 on a bound itself."""
        return jnp.where(table < self.lower, self.lower, jnp.where(table > self.upper, self.upper, table))

    def is_in(self, *columns: int) -> np.ndarray:
        return np.isin(np.arange(self.lower.shape[1]), columns)


def limits(
    xp: ModuleType, model: str, stages: int, readout: Readout, rate: Any
) -> tuple[list[Any], list[Any]]:
    """Return the bounds (lower, upper) of bias, read noise, Q/P, gain and flux. `rate` is a fixed Q, or 0."""
    paper = model == "paper"
    least_gain = xp.maximum(MIN_PAPER_GAIN if paper else 1.0, (1 + rate) ** stages)  # Since P ≥ Q.
    # A stage at most doubles the charge, and no histogram shows a gain of 100 times its span plus 100 bins.
    most_gain = xp.minimum(2.0 ** min(stages, 100), 100 * readout.width * (readout.bins + 100))
    even_light = readout.low_pass is None  # It is set in uneven light, where bins may dwarf the read noise.
    least_noise = (MIN_NOISE_BINS if even_light else MIN_NOISE_BINS_OF_A_SCENE) * readout.width
    # The model of Ludwick (2025) sums a Poisson series, whose terms must reach well past the flux.
    most_flux = 0.75 * MAX_TERMS if paper else _MOST_FLUX
    lower = [-np.inf, least_noise, 0.0, least_gain, 0.0]
    return lower, [np.inf, np.inf, 1.0, xp.maximum(most_gain, least_gain), most_flux]


def along_ridge(space: Space, x: Array, step: Array, pinned: Array) -> Array:
    """Step `x` in a straight line in flux·gain, CIC·gain and ln gain, but for cells `pinned` at a bound."""
    moving = space.free & ~pinned
    growth = jnp.where(moving, step, 0.0)[:, GAIN, None] / x[:, GAIN, None]
    new = jnp.where(moving & space.is_in(FLUX, CIC), (x + step + x * growth) * jnp.exp(-growth), x + step)
    new = jnp.where(moving & space.is_in(GAIN), x * jnp.exp(growth), new)
    return _keeping_moments(space, x, step, space.within(space.ties.tied(new)))


def _keeping_moments(space: Space, x: Array, step: Array, new: Array) -> Array:
    """Adjust the fluxes and read noise in `new`, so that the pixels' means and variance change linearly.

    Under bright light the data fix those moments far better than any one parameter.
    """
    # JAX needs a static number of data sets, and the number of shared parameters is an upper limit to it.
    in_data_set = space.data_set[:, None] == np.arange(space.ties.shared.shape[2])
    darkest = jnp.where(in_data_set, x[:, FLUX, None], jnp.inf).argmin(axis=0)[space.data_set]
    light, light_step = x[darkest, FLUX], step[darkest, FLUX]

    def setting(table: Array, column: int, values: Array) -> Array:
        """Set a column in uneven light, or where even the darkest group has next to no empty pixels."""
        wanted = (space.lit | (light > LIT_FLUX))[:, None] & space.is_in(column)
        return space.within(space.ties.tied(jnp.where(wanted, values[:, None], table)))

    per_flux, per_flux_step = (
        jnp.where(space.lit, each[:, PER_FLUX], 0.0) if x.shape[1] > PER_FLUX else 0.0 for each in (x, step)
    )
    gain, noise, growth = x[:, GAIN], x[:, NOISE], step[:, GAIN] / x[:, GAIN]
    # The mean is gain·flux·(1 + cic_per_flux). Set the fluxes so that it takes its first-order value.
    signal = (x[:, FLUX] * (1 + growth) + step[:, FLUX]) * (1 + per_flux) + x[:, FLUX] * per_flux_step
    new = setting(new, FLUX, signal * gain / (new[:, GAIN] * (1 + per_flux + per_flux_step)))
    # The darkest group's variance is noise² + gain²·(flux·(2 + cic_per_flux) + Q/P). Set the noise likewise.
    before = (light * (2 + per_flux) + x[:, CIC]) * (1 + 2 * growth)
    wanted = gain**2 * (before + light_step * (2 + per_flux) + light * per_flux_step + step[:, CIC])
    shot = new[:, GAIN] ** 2 * (new[darkest, FLUX] * (2 + per_flux + per_flux_step) + new[:, CIC])
    variance = noise * (noise + 2 * step[:, NOISE]) + wanted - shot
    return setting(new, NOISE, jnp.sqrt(jnp.maximum(variance, (noise / _MOST_NOISE_FALL) ** 2)))
