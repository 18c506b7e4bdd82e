"""A histogram as a pytree in electrons, and its log-likelihood as a compiled function.

A group is one row of the histogram: a frame or, in a scene (uneven light), the pixels at one brightness
level. Its cells are its bins, and the two censored ranges below and above them. `cic_per_flux` is the charge
that the register adds in proportion to the light, as a fraction of the signal. A `Window` says which bins
an FFT covers, and by what exponential the distribution is damped so that its tail cannot wrap round.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.models.fft_grid import FFTGrid, Readout, Window, place
from jaxcic.models.readout import Cells, half_spectrum, to_cells
from jaxcic.params import HotStages, Params

# Groups are taken in blocks of about this many cells, so that memory does not grow with their number.
_BLOCK_CELLS = 2**18


class LevelTerms(NamedTuple):
    """What was measured of each brightness level of a scene, in electrons.

    Attributes:
        excess: The level's mean reading, less that of all pixels.
        variance: The variance of the expected signal, gain × flux, between the level's pixels.
        scale: The width of the Gaussian prior that a fit centres on the measured `variance`.
    """

    excess: Any
    variance: Any
    scale: Any

    def fluxes(self, params: Params, cic_per_flux: Any = None) -> Any:
        """Return each level's flux. A single `params.flux` is taken as their mean."""
        if np.ndim(params.flux):
            return params.flux
        signal_per_flux = params.gain * (1 if cic_per_flux is None else 1 + cic_per_flux)
        return (params.flux + self.excess / signal_per_flux).clip(0.0)


class ModelInputs(NamedTuple):
    """All that the model depends on. Bias, flux and the signal's variance may have shape (groups, 1)."""

    params: Params
    readout: Readout
    hot: HotStages | None


class Observed(NamedTuple):
    """A histogram in electrons. Every array with an axis of groups has it first.

    Attributes:
        offset_weights: For each group, the distribution of the bias offsets left in its pixels (±½ bin).
        variance_within: The variance of the expected signal within each group. Where each group has its own
            flux it replaces `readout.signal_variance`, which includes the differences between groups.
        levels: None under even light.
    """

    counts: Cells
    offset_weights: Any
    readout: Readout
    variance_within: Any
    levels: LevelTerms | None

    def inputs(
        self, params: Params, hot: HotStages | None, cic_per_flux: Any = None, signal_variance: Any = None
    ) -> ModelInputs:
        """Return the model's inputs, with a row for each group. A given variance replaces the measured."""
        if signal_variance is None:
            signal_variance = self.variance_within if np.ndim(params.flux) else self.readout.signal_variance
        if np.ndim(signal_variance):
            signal_variance = signal_variance.reshape(-1, 1)
        flux = params.flux if self.levels is None else self.levels.fluxes(params, cic_per_flux)
        bias = params.bias.reshape(-1, 1) + np.zeros(self.counts.below.shape)
        readout = self.readout._replace(signal_variance=signal_variance, cic_per_flux=cic_per_flux)
        return ModelInputs(params._replace(bias=bias, flux=flux.reshape(-1, 1)), readout, hot)

    def damped(self, grid: FFTGrid, window: Window, point: ModelInputs) -> Array:
        """Return the inverse FFT of the damped spectrum, which `to_cells` turns into probabilities."""
        spectrum = half_spectrum(grid, window, point.params, point.readout, self.offset_weights, point.hot)
        return jnp.fft.irfft(spectrum, grid.size)

    def cells(self, grid: FFTGrid, window: Window, point: ModelInputs) -> Cells:
        return to_cells(self.damped(grid, window, point), window, self.readout, self.counts.bins.shape[1])

    def padded(self, length: int) -> "Observed":
        """Append empty bins up to `length`, so that different histograms have one shape. NumPy only."""
        bins, edges = int(self.readout.bins), self.readout.edges
        counts = np.zeros((len(self.counts.bins), length))
        counts[:, :bins] = self.counts.bins[:, :bins]
        if edges is not None:
            edges = np.pad(edges[: bins + 1], (0, length - bins), "edge")
        return self._replace(
            counts=self.counts._replace(bins=counts), readout=self.readout._replace(edges=edges)
        )

    def groups(self, index: Any) -> "Observed":
        def pick(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, tree)

        readout = self.readout._replace(signal_variance=pick(self.readout.signal_variance))
        counts, weights, within = pick((self.counts, self.offset_weights, self.variance_within))
        return Observed(counts, weights, readout, within, pick(self.levels))


def by_group(compute: Callable[[Any], Any], groups: int, cells: int) -> Any:
    """Return `compute(index)` for all groups, of `cells` values each, in batches that bound the memory."""
    rows = max(_BLOCK_CELLS // cells, 1)
    if groups <= rows:
        return compute(slice(None))
    one = jax.checkpoint(lambda group: jax.tree.map(lambda leaf: leaf[0], compute(group[None])))
    return jax.lax.map(one, jnp.arange(groups), batch_size=rows)


@jax.custom_batching.custom_vmap
def _all_in_batch(flag: Array) -> Array:
    """Return `flag`; under `vmap`, whether it holds for the whole batch, so that `cond` runs one branch."""
    return flag


_all_in_batch.def_vmap(lambda size, batched, flag: (_all_in_batch(jnp.all(flag)), False))


def on_first_accurate_grid(
    grids: tuple[FFTGrid, ...], compute: Callable[[FFTGrid, Window], Any], point: ModelInputs
) -> Any:
    """Return `compute(grid, window)` on the first grid that is accurate at the point, or NaN if none is."""
    grid = grids[0]
    window, covered = place(jnp, grid, *jax.lax.stop_gradient(point))
    if len(grids) == 1:
        # A product, so that the gradient is NaN too.
        return jax.tree.map(lambda leaf: leaf * jnp.where(covered, 1.0, jnp.nan), compute(grid, window))
    slow = jax.checkpoint(lambda: on_first_accurate_grid(grids[1:], compute, point))
    return jax.lax.cond(_all_in_batch(covered), lambda: compute(grid, window), slow)


def log_probability(counts: Array, probabilities: Array) -> Array:
    """Return Σ count·ln(probability) over the last axis. An empty cell adds 0, whatever its probability."""
    return (counts * jnp.log(jnp.where(counts > 0, probabilities, 1.0))).sum(axis=-1)


@partial(jax.jit, static_argnums=0)
def log_likelihood(grids: tuple[FFTGrid, ...], observed: Observed, point: ModelInputs) -> Array:
    """Return Σ count·ln(probability) over all cells, on the first of `grids` that is accurate."""
    groups = len(observed.counts.bins)

    def compute(grid: FFTGrid, window: Window) -> Array:
        def of_groups(index: Any) -> Array:
            def pick(leaf: Any) -> Any:
                return leaf[index] if np.shape(leaf) == (groups, 1) else leaf

            picked = observed.groups(index)
            cells = picked.cells(grid, *jax.tree.map(pick, (window, point)))
            return jnp.stack(list(map(log_probability, picked.counts, cells))).sum(axis=0)

        return by_group(of_groups, groups, grid.size).sum()

    return on_first_accurate_grid(grids, compute, point)


@partial(jax.jit, static_argnums=0)
def probabilities(grids: tuple[FFTGrid, ...], observed: Observed, point: ModelInputs) -> Array:
    return on_first_accurate_grid(grids, lambda grid, window: observed.cells(grid, window, point).bins, point)
