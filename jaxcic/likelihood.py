"""The one differentiable likelihood: a model and a histogram."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.data.histogram import Histogram
from jaxcic.data.rough import Rough, guesses
from jaxcic.errors import InputError
from jaxcic.models import grid as grids
from jaxcic.models.grid import Grid, Readout
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.precision import require_float64
from jaxcic.models.readout import cell_probabilities
from jaxcic.params import DEFAULT_STAGES, HotStages, Params, check_model, check_stages, stage_probability

# Groups are taken in blocks of about this many cells, so that memory does not grow with their number.
_BLOCK_CELLS = 2**16
# Grids already in use. Taking one again, where it will do, saves a compilation.
_used_grids: defaultdict[tuple[Any, ...], set[Grid]] = defaultdict(set)


class Block(NamedTuple):
    """Some groups of a histogram, laid out as `cell_probabilities` lays out its result."""

    counts: Any
    offset_weights: Any


@jax.tree_util.register_pytree_node_class
class Likelihood:
    """The log-likelihood of a histogram, as a function from `Params` (in electrons) to a scalar.

    It is Σ count·ln(probability) over the converter's bins and the censored ends, renormalised over the
    histogram's range. It works under `jit`, `vmap` and `grad`, and is itself a pytree. `bias` and `flux` may
    hold one value per group (frame); for the `exact` model `register_cic` may hold one per stage.

    Concrete parameters always get an FFT of the size that they need. Traced ones get the FFT that suits the
    data, or else a slower and wider one; where even that would be inaccurate the result is NaN.
    """

    def __init__(self, histogram: Histogram, model: str = "exact", stages: int = DEFAULT_STAGES) -> None:
        check_model(model)
        check_stages(stages)
        if histogram.e_per_dn is None:
            raise InputError("Likelihood takes parameters in electrons, so the histogram needs e_per_dn")
        self.model, self.stages = model, int(stages)
        self._histogram: Histogram | None = histogram
        self._counts = (histogram.counts, histogram.underflow, histogram.overflow)
        self._offset_weights = histogram.offset_weights
        self._readout = readout_of(histogram, model)
        self._grids: tuple[Grid, ...] = ()
        self._pinned = False

    def __call__(self, params: Params, hot_stages: HotStages | None = None) -> Array:
        require_float64()
        params, tiers = self._prepare(params, hot_stages)
        return _log_likelihood(tiers, params, self._readout, self._counts, self._offset_weights, hot_stages)

    def probabilities(self, params: Params, hot_stages: HotStages | None = None) -> Array:
        """The probability of each of the histogram's bins, with the shape of its counts."""
        require_float64()
        params, tiers = self._prepare(params, hot_stages)
        bins = self._counts[0].shape[1]
        return _probabilities(tiers, bins, params, self._readout, self._offset_weights, hot_stages)

    def near(self, *points: Params) -> "Likelihood":
        """A copy whose one FFT is sized for these concrete points. It compiles sooner, and is NaN far from them."""
        each = [self._choose(point, slack=1.1) for point in points]
        size = max(grid.size for grid in each)
        frequencies = grids.round_up(max(grid.frequencies * size / grid.size for grid in each))
        grid = each[0]._replace(
            size=size,
            frequencies=frequencies,
            terms=max(grid.terms for grid in each),
            direct=any(grid.direct for grid in each),
            interpolate=self.model == "paper" and grids.can_interpolate(size, frequencies, self._readout),
        )
        pinned = copy.copy(self)
        pinned._grids, pinned._pinned = (grid,), True
        return pinned

    def spanning(self, points: Sequence[Params]) -> "Likelihood":
        """Like `near`, for passing to compiled code: histograms of one kind get the same shapes and FFT.

        The counts are padded with empty bins to the FFT's length, and so is the result of `probabilities`.
        """
        pinned = self.near(*points)
        new = pinned._grids[0]
        used = _used_grids["spanning", self.model, self.stages, new.direct, new.interpolate]
        for grid in sorted(used):
            pinned._grids = (grid,)
            if (
                grid.size <= 2 * new.size
                and grid.frequencies <= 3 * new.frequencies
                and pinned.covers(points)
            ):
                break
        else:
            pinned._grids = (new,)
            used.add(new)
        counts, underflow, overflow = (np.asarray(each, float) for each in self._counts)
        padding = pinned._grids[0].size - 2 - counts.shape[1]
        pinned._counts = (np.pad(counts, ((0, 0), (0, padding))), underflow, overflow)
        return pinned

    def covers(self, points: Sequence[Params]) -> bool:
        """Whether the first FFT that compiled code tries is accurate at all of these concrete points."""
        grid, readout = self._tiers()[0], self._readout
        return grid.size >= readout.bins + 2 and all(
            grids.covers(np, grid, grids.reach(np, self.model, self.stages, point, readout), point, readout)
            for point in points
        )

    def _prepare(self, params: Params, hot: HotStages | None) -> tuple[Params, tuple[Grid, ...]]:
        """Give `bias` and `flux` their group axis, and pick the grids to try in turn."""
        groups = len(self._counts[0])
        shapes = {"bias": groups, "flux": groups, "register_cic": self.stages if self.model == "exact" else 1}
        params = Params(
            *(jnp.asarray(value, float) if _traced(value) else np.asarray(value, float) for value in params)
        )
        for name, value in params._asdict().items():
            if value.shape != () and (
                value.shape != (shapes.get(name),) or (name, value.size) == ("register_cic", 1)
            ):
                allowed = f" or shape ({shapes[name]},)" if shapes.get(name, 1) > 1 else ""
                raise InputError(
                    f"{name} must be a scalar{allowed}, not shape {value.shape}; use vmap for batches"
                )
        if hot is not None and self.model != "exact":
            raise InputError(f"hot stages need the exact model, not {self.model}")
        if not self._pinned and not _traced((params, hot, self._readout)):
            tiers: tuple[Grid, ...] = (self.grid_for(params, hot),)
        else:
            per_stage = params.register_cic.ndim > 0
            tiers = tuple(grid._replace(direct=grid.direct or per_stage) for grid in self._tiers())
        bias = params.bias.reshape(-1, 1) + np.zeros((groups, 1))
        return params._replace(bias=bias, flux=params.flux.reshape(-1, 1)), tiers

    def _tiers(self) -> tuple[Grid, ...]:
        if not self._grids:
            assert self._histogram is not None
            guess = rough_params(guesses(self._histogram)[0], self._histogram, self.model, self.stages)
            grid = self._choose(guess, slack=1.3)
            self._grids = (grid, grids.widest(grid))
        return self._grids

    def _choose(self, params: Params, slack: float, hot: HotStages | None = None) -> Grid:
        where = grids.reach(np, self.model, self.stages, params, self._readout, hot)
        return grids.choose(self.model, self.stages, where, params, self._readout, slack)

    def grid_for(self, params: Params, hot: HotStages | None = None, current: Grid | None = None) -> Grid:
        """A grid that covers concrete parameters: `current`, or another in use, or else a new one."""
        if (
            not all(np.isfinite(value).all() for value in params)
            or params.gain <= 0
            or params.read_noise <= 0
        ):
            raise InputError(f"parameters must be finite, with a positive gain and read noise, not {params}")
        readout = self._readout
        where = grids.reach(np, self.model, self.stages, params, readout, hot)
        if current is not None and grids.covers(np, current, where, params, readout):
            return current
        new = grids.choose(self.model, self.stages, where, params, readout, slack=1.1)
        kind = (self.model, self.stages, new.direct, new.interpolate, self._block_rows(new))
        used = _used_grids[(*kind, jax.tree.structure((readout, self._offset_weights)))]
        for grid in sorted(used):
            affordable = grid.size <= 2 * new.size and grid.frequencies <= 3 * new.frequencies
            if (
                affordable
                and grid.size >= readout.bins + 2
                and grids.covers(np, grid, where, params, readout)
            ):
                return grid
        used.add(new)
        return new

    def blocks(self, grid: Grid) -> Iterator[tuple[np.ndarray, Block]]:
        """Blocks of equal shape, each with its groups' indices. Padding repeats the last group, with no counts."""
        counts, underflow, overflow = self._counts
        rows, groups = self._block_rows(grid), len(counts)
        for first in range(0, groups, rows):
            real = slice(first, first + rows)
            index = np.minimum(np.arange(first, first + rows), groups - 1)
            cells = np.zeros((rows, grid.size))
            filled = cells[: groups - first]
            filled[:, : counts.shape[1]], filled[:, -2], filled[:, -1] = (
                counts[real],
                underflow[real],
                overflow[real],
            )
            yield index, Block(cells, None if self._offset_weights is None else self._offset_weights[index])

    def _block_rows(self, grid: Grid) -> int:
        groups = len(self._counts[0])
        most = max(_BLOCK_CELLS // max(grid.size, grid.frequencies), 1)
        return min(1 << (groups - 1).bit_length(), 1 << (most.bit_length() - 1))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self._counts, self._offset_weights, self._readout), (self._tiers(), self._pinned)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Likelihood":
        self = object.__new__(cls)
        self._counts, self._offset_weights, self._readout = leaves
        self._grids, self._pinned = static
        self.model, self.stages, self._histogram = self._grids[0].model, self._grids[0].stages, None
        return self


def readout_of(hist: Histogram, model: str) -> Readout:
    """The histogram's bins in electrons. Only `exact` models deferred charge and uneven light."""
    assert hist.e_per_dn is not None
    k, exact = float(hist.e_per_dn), model == "exact"
    return Readout(
        first=np.float64(hist.first * k),
        width=np.float64(hist.step * k),
        bins=np.float64(hist.counts.shape[1]),
        cut_below=np.bool_(hist.cut_below),
        cut_above=np.bool_(hist.cut_above),
        noise_scale=np.float64(hist.noise_scale),
        deferred=np.float64(hist.deferred) if exact and hist.deferred else None,
        signal_variance=np.float64(hist.signal_variance * k**2) if exact and hist.signal_variance else None,
    )


def rough_params(guess: Rough, hist: Histogram, model: str, stages: int) -> Params:
    """A guess in DN as parameters in electrons that the model can take."""
    assert hist.e_per_dn is not None
    k = hist.e_per_dn
    gain = float(
        np.clip(guess.gain * k, 1.25 * MIN_PAPER_GAIN if model == "paper" else 1.2, 1.9 ** min(stages, 100))
    )
    rate = guess.cic_ratio * stage_probability(gain, stages) if model == "exact" else 0.0
    return Params(guess.bias * k, guess.read_noise * k, rate, gain, guess.flux * guess.gain * k / gain)


def _traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.custom_batching.custom_vmap
def _all_in_batch(flag: Array) -> Array:
    """Under `vmap`, one flag for the whole batch; else `cond` would run both of its branches."""
    return flag


_all_in_batch.def_vmap(lambda size, batched, flag: (_all_in_batch(jnp.all(flag)), False))


def _on_first_fit(tiers: tuple[Grid, ...], compute: Any, params: Params, readout: Readout, hot: Any) -> Array:
    """`compute(grid, params, hot)` on the first grid that covers the parameters, and NaN if none does."""
    grid = tiers[0]
    fixed, fixed_readout, fixed_hot = jax.lax.stop_gradient((params, readout, hot))
    where = grids.reach(jnp, grid.model, grid.stages, fixed, fixed_readout, fixed_hot)
    covered = grids.covers(jnp, grid, where, fixed, fixed_readout)
    if len(tiers) == 1:
        # A product, so that the gradient is NaN too.
        return compute(grid, params, hot) * jnp.where(covered, 1.0, jnp.nan)
    slow = jax.checkpoint(lambda params, hot: _on_first_fit(tiers[1:], compute, params, readout, hot))
    return jax.lax.cond(_all_in_batch(covered), partial(compute, grid), slow, params, hot)


@partial(jax.jit, static_argnums=0)
def _log_likelihood(
    tiers: tuple[Grid, ...],
    params: Params,
    readout: Readout,
    counts: tuple[Array, ...],
    weights: Any,
    hot: Any,
) -> Array:
    def on_groups(grid: Grid, params: Params, hot: Any, counts: tuple[Array, ...], weights: Any) -> Array:
        cells = cell_probabilities(grid, params, readout, weights, hot)
        pairs = zip(counts, (cells[:, : counts[0].shape[1]], cells[:, -2], cells[:, -1]), strict=True)
        return sum(
            (jnp.sum(count * jnp.log(jnp.where(count > 0, p, 1.0))) for count, p in pairs), jnp.zeros(())
        )

    def compute(grid: Grid, params: Params, hot: Any) -> Array:
        groups, rows = len(counts[0]), max(4 * _BLOCK_CELLS // grid.size, 1)
        if groups <= rows:
            return on_groups(grid, params, hot, counts, weights)

        def on_group(group: tuple[Any, ...]) -> Array:
            bias, flux, counts, weights = jax.tree.map(lambda leaf: leaf[None], group)
            return on_groups(grid, params._replace(bias=bias, flux=flux), hot, counts, weights)

        each = (params.bias, jnp.broadcast_to(params.flux, (groups, 1)), counts, weights)
        return jax.lax.map(jax.checkpoint(on_group), each, batch_size=rows).sum()

    return _on_first_fit(tiers, compute, params, readout, hot)


@partial(jax.jit, static_argnums=(0, 1))
def _probabilities(
    tiers: tuple[Grid, ...], bins: int, params: Params, readout: Readout, weights: Any, hot: Any
) -> Array:
    def compute(grid: Grid, params: Params, hot: Any) -> Array:
        return cell_probabilities(grid, params, readout, weights, hot)[:, :bins]

    return _on_first_fit(tiers, compute, params, readout, hot)
