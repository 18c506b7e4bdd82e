"""The one differentiable likelihood: a model and a histogram."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.histogram.guesses import Guess, guesses
from jaxcic.histogram.public import Histogram
from jaxcic.models.fft_grid import LOW_PASS, FFTGrid, Readout, Window, place
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.planner import Planner, widest
from jaxcic.models.precision import require_float64
from jaxcic.models.readout import Cells, half_spectrum, normalised, undamped, undamping
from jaxcic.params import DEFAULT_STAGES, HotStages, Params, check_model, check_stages, stage_probability

# Groups are taken in blocks of about this many cells, so that memory does not grow with their number.
_BLOCK_CELLS = 2**18


class _LevelTerms(NamedTuple):
    """A scene's measurements in electrons: each level's mean about that of all pixels, and its spread."""

    excess: Any
    variance: Any
    scale: Any

    @classmethod
    def of(cls, hist: Histogram) -> "_LevelTerms | None":
        if (levels := hist.levels) is None or (k := hist.e_per_dn) is None:
            return None
        share, rest = levels.left_out
        mean = (1 - share) * np.average(levels.mean, weights=hist.group_pixels) + share * rest
        return cls(
            (levels.mean - mean) * k, levels.signal_variance * k**2, levels.signal_variance_scale * k**2
        )

    def fluxes(self, params: Params, cic_per_flux: Any = None) -> Any:
        if np.ndim(params.flux):
            return params.flux
        response = params.gain * (1 if cic_per_flux is None else 1 + cic_per_flux)
        return (params.flux + self.excess / response).clip(0.0)


@jax.tree_util.register_pytree_node_class
class Likelihood:
    """The log-likelihood of a histogram, as a function from `Params` (in electrons) to a scalar.

    It is Σ count·ln(probability) over the converter's bins and the censored ends, renormalised over the
    histogram's range. It works under `jit`, `vmap` and `grad`, and is itself a pytree. `bias` and `flux` may
    hold one value per group (frame); for the `exact` model `register_cic` may hold one per stage.

    In a scene the groups are levels of light. One `flux` is then their mean, about which the levels keep
    their measured differences. The calls also take `cic_per_flux`, and `signal_variance` (e⁻², by level)
    in place of the measured one, whose measurement then counts in the log-likelihood.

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
        self._variance_within = readout_of(histogram, model, flux_per_group=True).signal_variance
        self._levels = _LevelTerms.of(histogram)
        self._grids: tuple[FFTGrid, ...] = ()
        self._pinned = False

    def __call__(
        self,
        params: Params,
        hot_stages: HotStages | None = None,
        *,
        cic_per_flux: Any = None,
        signal_variance: Any = None,
    ) -> Array:
        require_float64()
        params, tiers, readout = self._prepare(params, hot_stages, cic_per_flux, signal_variance)
        value = _log_likelihood(tiers, params, readout, self._counts, self._offset_weights, hot_stages)
        if signal_variance is None or self._levels is None:
            return value
        return value - jnp.sum(((signal_variance - self._levels.variance) / self._levels.scale) ** 2) / 2

    def probabilities(
        self,
        params: Params,
        hot_stages: HotStages | None = None,
        *,
        cic_per_flux: Any = None,
        signal_variance: Any = None,
    ) -> Array:
        """The probability of each of the histogram's bins, with the shape of its counts."""
        require_float64()
        params, tiers, readout = self._prepare(params, hot_stages, cic_per_flux, signal_variance)
        bins = self._counts[0].shape[1]
        return _probabilities(tiers, bins, params, readout, self._offset_weights, hot_stages)

    def near(self, *points: Params) -> "Likelihood":
        """A copy with one FFT, sized for concrete points. It compiles sooner, and is NaN far from them."""
        return self._pinned_to(self._planner().smallest(self._by_level(points)))

    def spanning(self, points: Sequence[Params], **light: Any) -> "Likelihood":
        """Like `near`, for passing to compiled code: histograms of one kind get the same shapes and FFT.

        The counts are padded with empty bins to the FFT's length, and so is the result of `probabilities`.
        `light` is the greatest `cic_per_flux` and `signal_variance` that the calls will be given.
        """
        grid = self._planner(**light).familiar(self._by_level(points), "spanning")
        pinned = self._pinned_to(grid)
        counts, underflow, overflow = (np.asarray(each, float) for each in self._counts)
        bins = int(self._readout.bins)
        pinned._counts = (np.pad(counts[:, :bins], ((0, 0), (0, grid.size - bins))), underflow, overflow)
        if (edges := self._readout.edges) is not None:
            pinned._readout = self._readout._replace(
                edges=np.pad(edges[: bins + 1], (0, grid.size - bins), "edge")
            )
        return pinned

    def covers(self, points: Sequence[Params], **light: Any) -> bool:
        """Whether the first FFT that compiled code tries is accurate at all of these concrete points."""
        return self._planner(**light).covers(self._tiers()[0], self._by_level(points))

    @property
    def cells(self) -> int:
        """The bins and frequencies, over all groups, of one compiled evaluation: a measure of its cost."""
        grid = self._tiers()[0]
        return len(self._counts[0]) * (grid.size + grid.frequencies)

    def _planner(self, **light: Any) -> Planner:
        return Planner(self.model, self.stages, self._readout._replace(**light))

    def _by_level(self, points: Sequence[Params]) -> list[Params]:
        levels = self._levels
        return [point if levels is None else point._replace(flux=levels.fluxes(point)) for point in points]

    def _pinned_to(self, grid: FFTGrid) -> "Likelihood":
        pinned = copy.copy(self)
        pinned._grids, pinned._pinned = (grid,), True
        return pinned

    def _prepare(
        self, params: Params, hot: HotStages | None, cic_per_flux: Any, signal_variance: Any
    ) -> tuple[Params, tuple[FFTGrid, ...], Readout]:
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
        if cic_per_flux is not None and self.model != "exact":
            raise InputError(f"cic_per_flux needs the exact model, not {self.model}")
        variance = self._variance_within if params.flux.size > 1 else self._readout.signal_variance
        if signal_variance is not None:
            if self._levels is None or self.model == "paper" or np.shape(signal_variance) != (groups,):
                raise InputError(
                    "signal_variance needs a value for each level of a scene, and not the paper model"
                )
            variance = signal_variance if _traced(signal_variance) else np.asarray(signal_variance, float)
        readout = self._readout._replace(signal_variance=variance, cic_per_flux=cic_per_flux)
        if self._levels is not None:
            params = params._replace(flux=self._levels.fluxes(params, cic_per_flux))
        if not self._pinned and not _traced((params, hot, readout)):
            tiers: tuple[FFTGrid, ...] = (
                Planner(self.model, self.stages, readout).familiar([params], "concrete", hot),
            )
        else:
            per_stage = params.register_cic.ndim > 0
            tiers = tuple(grid._replace(direct=grid.direct or per_stage) for grid in self._tiers())
        bias = params.bias.reshape(-1, 1) + np.zeros((groups, 1))
        if np.ndim(variance):
            readout = readout._replace(signal_variance=variance.reshape(-1, 1))
        return params._replace(bias=bias, flux=params.flux.reshape(-1, 1)), tiers, readout

    def _tiers(self) -> tuple[FFTGrid, ...]:
        if not self._grids:
            assert self._histogram is not None
            guess = rough_params(next(guesses(self._histogram)), self._histogram, self.model, self.stages)
            grid = self._planner().smallest([guess], slack=1.3)
            self._grids = (grid, widest(grid))
        return self._grids

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self._counts, self._offset_weights, self._readout, self._variance_within, self._levels), (
            self._tiers(),
            self._pinned,
        )

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Likelihood":
        self = object.__new__(cls)
        self._counts, self._offset_weights, self._readout, self._variance_within, self._levels = leaves
        self._grids, self._pinned = static
        self.model, self.stages, self._histogram = self._grids[0].model, self._grids[0].stages, None
        return self


def readout_of(hist: Histogram, model: str, flux_per_group: bool = False) -> Readout:
    """The histogram's bins in electrons. Only `exact` has deferred charge, and `paper` no spread of light."""
    assert hist.e_per_dn is not None
    k, exact = float(hist.e_per_dn), model == "exact"
    # One flux for all groups must also stand for the light's variation between them.
    variance = hist.signal_variance + (0.0 if flux_per_group else hist.group_variance)
    spread: Any = np.float64(variance * k**2) if exact and variance else None
    if hist.levels is not None:
        spread = None if model == "paper" else hist.levels.signal_variance * k**2
    return Readout(
        first=np.float64(hist.first * k),
        width=np.float64(hist.step * k),
        bins=np.float64(hist.counts.shape[1]),
        cut_below=np.bool_(hist.cut_below),
        cut_above=np.bool_(hist.cut_above),
        noise_scale=np.float64(hist.noise_scale),
        deferred=np.float64(hist.passed_on) if exact and hist.passed_on else None,
        signal_variance=spread,
        edges=hist.edges,
        low_pass=np.float64(LOW_PASS) if hist.levels else None,
    )


def rough_params(guess: Guess, hist: Histogram, model: str, stages: int) -> Params:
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


def _on_first_fit(
    tiers: tuple[FFTGrid, ...], compute: Any, params: Params, readout: Readout, hot: Any
) -> Array:
    """`compute(grid, window, params, hot)` on the first grid that covers the parameters; NaN if none does."""
    grid = tiers[0]
    window, covered = place(jnp, grid, *jax.lax.stop_gradient((params, readout, hot)))
    if len(tiers) == 1:
        # A product, so that the gradient is NaN too.
        return compute(grid, window, params, hot) * jnp.where(covered, 1.0, jnp.nan)
    slow = jax.checkpoint(lambda params, hot: _on_first_fit(tiers[1:], compute, params, readout, hot))
    return jax.lax.cond(_all_in_batch(covered), partial(compute, grid, window), slow, params, hot)


def _cells(
    grid: FFTGrid, window: Window, params: Params, readout: Readout, weights: Any, hot: Any, bins: int
) -> Cells:
    damped = jnp.fft.irfft(half_spectrum(grid, window, params, readout, weights, hot), grid.size)
    return normalised(
        jnp, undamped(jnp, damped, undamping(jnp, grid.size, window, readout, bins), readout), readout
    )[0]


@partial(jax.jit, static_argnums=0)
def _log_likelihood(
    tiers: tuple[FFTGrid, ...],
    params: Params,
    readout: Readout,
    counts: tuple[Array, ...],
    weights: Any,
    hot: Any,
) -> Array:
    def compute(grid: FFTGrid, window: Window, params: Params, hot: Any) -> Array:
        def on_groups(
            start: Array, bias: Array, flux: Array, variance: Any, counts: Cells, weights: Any
        ) -> Array:
            point, own = params._replace(bias=bias, flux=flux), readout._replace(signal_variance=variance)
            cells = _cells(grid, Window(start, window.rate), point, own, weights, hot, counts.bins.shape[1])
            return jnp.sum(sum(_log_probability(count, p) for count, p in zip(counts, cells, strict=True)))

        groups, rows = len(counts[0]), max(_BLOCK_CELLS // grid.size, 1)
        cells = Cells(counts[1][:, None], counts[0], counts[2][:, None])
        if groups <= rows:
            return on_groups(window.start, params.bias, params.flux, readout.signal_variance, cells, weights)
        light = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (groups, 1)), (params.flux, readout.signal_variance)
        )
        each = (window.start, params.bias, *light, cells, weights)
        one = jax.checkpoint(lambda group: on_groups(*jax.tree.map(lambda leaf: leaf[None], group)))
        return jax.lax.map(one, each, batch_size=rows).sum()

    return _on_first_fit(tiers, compute, params, readout, hot)


def _log_probability(counts: Array, probabilities: Array) -> Array:
    return (counts * jnp.log(jnp.where(counts > 0, probabilities, 1.0))).sum(axis=-1)


@partial(jax.jit, static_argnums=(0, 1))
def _probabilities(
    tiers: tuple[FFTGrid, ...], bins: int, params: Params, readout: Readout, weights: Any, hot: Any
) -> Array:
    def compute(grid: FFTGrid, window: Window, params: Params, hot: Any) -> Array:
        return _cells(grid, window, params, readout, weights, hot, bins).bins

    return _on_first_fit(tiers, compute, params, readout, hot)
