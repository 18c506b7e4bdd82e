"""The differentiable likelihood of a histogram of pixel values under a model of the gain register.

A register stage doubles an electron with the chance P, and makes a clock-induced charge (CIC) with the chance
Q. The distribution of pixel values comes from an FFT, whose length and other static choices are an `FFTGrid`.
"""

import copy
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.histogram.counts import NO_OFFSET
from jaxcic.histogram.guesses import Guess, guesses
from jaxcic.histogram.public import Histogram
from jaxcic.models.fft_grid import LOW_PASS, FFTGrid, Readout
from jaxcic.models.observed import LevelTerms, ModelInputs, Observed, log_likelihood, probabilities
from jaxcic.models.paper_spectrum import MIN_GAIN as MIN_PAPER_GAIN
from jaxcic.models.planner import Planner, enclosing, fallback_grid
from jaxcic.models.precision import as_floats, is_traced, require_float64
from jaxcic.models.readout import Cells
from jaxcic.params import DEFAULT_STAGES, HotStages, Params, check_model, check_stages, stage_probability

# A starting gain stays clear of its bounds: 1 (or the paper model's least) below, and 2 per stage above.
_LEAST_START_GAIN, _LEAST_PAPER_START_GAIN, _MOST_START_STAGE_GAIN = 1.2, 1.25 * MIN_PAPER_GAIN, 1.9


@jax.tree_util.register_pytree_node_class
class Likelihood:
    """The log-likelihood of a histogram, as a function from `Params` (in electrons) to a scalar.

    It is Σ count·ln(probability) over the bins, the underflow and the overflow, renormalised if pixels beyond
    an end were dropped. It works under `jit`, `vmap` and `grad`, and is itself a pytree. `bias` and `flux`
    may hold one value per group (frame); for the `exact` model `register_cic` may hold one per stage.

    In a scene, whose light is uneven or varies, the groups are brightness levels. A single `flux` is then
    their mean, about which the levels keep their measured differences. The calls also take `cic_per_flux`,
    the rise of Q/P per electron of flux, and `signal_variance`, the variance (e⁻²) of gain × flux between
    each level's pixels. If that is given, a Gaussian term ties it to the measured variance.

    Concrete parameters always get an FFT of the size that they need. Traced ones get the FFT that suits the
    data, or else a slower and wider one; where even that would be inaccurate the result is NaN.

    Args:
        histogram: It must have `e_per_dn`.
        model: "exact" treats every stage as a branching process. "paper" is the model of Ludwick (2025), and
            "standard" the Poisson-Gamma-normal model, which has no register CIC.
        stages: The gain register's length.
        method: "fast", or for the `paper` model "direct", which gives the same numbers by evaluating the
            published equations one by one, over whole electrons.
    """

    def __init__(
        self,
        histogram: Histogram,
        model: str = "exact",
        stages: int = DEFAULT_STAGES,
        *,
        method: str = "fast",
    ) -> None:
        check_model(model, method)
        check_stages(stages)
        if histogram.e_per_dn is None:
            raise InputError("Likelihood takes parameters in electrons, so the histogram needs e_per_dn")
        self.model, self.stages, self.method = model, int(stages), method
        self._histogram: Histogram | None = histogram
        self._observed = observed_in(histogram, model)
        self._grids: tuple[FFTGrid, ...] = ()
        self._fixed_grid = False

    def __call__(
        self,
        params: Params,
        hot_stages: HotStages | None = None,
        *,
        cic_per_flux: Any = None,
        signal_variance: Any = None,
    ) -> Array:
        grids, point = self._prepare(params, hot_stages, cic_per_flux, signal_variance)
        value, levels = log_likelihood(grids, self._observed, point), self._observed.levels
        if signal_variance is None or levels is None:
            return value
        return value - jnp.sum(((signal_variance - levels.variance) / levels.scale) ** 2) / 2

    def probabilities(
        self,
        params: Params,
        hot_stages: HotStages | None = None,
        *,
        cic_per_flux: Any = None,
        signal_variance: Any = None,
    ) -> Array:
        """Return the probability of each of the histogram's bins, with the shape of its counts."""
        grids, point = self._prepare(params, hot_stages, cic_per_flux, signal_variance)
        return probabilities(grids, self._observed, point)

    def near(self, *points: Params) -> "Likelihood":
        """Return a copy with one FFT, sized for these concrete points.

        It compiles sooner, and is NaN far from them.
        ."""
        return self._with((self._planner().smallest(self._with_level_fluxes(points)),), self._observed, True)

    def spanning(self, points: Sequence[Params], **light: Any) -> "Likelihood":
        """Return a copy as `near` does, but in shapes that similar histograms share, to spare compilations.

        The counts are padded with empty bins to the FFT's length, and so is the result of `probabilities`.
        `light` is the greatest `cic_per_flux` and `signal_variance` that the calls will be given.
        """
        grid = self._planner(**light).reusable(self._with_level_fluxes(points), "spanning")
        return self._with((grid,), self._observed.padded(grid.size), True)

    def covers(self, points: Sequence[Params], **light: Any) -> bool:
        """Return whether the first FFT that compiled code tries is accurate at all these concrete points."""
        return self._planner(**light).covers(self._fft_grids()[0], self._with_level_fluxes(points))

    @staticmethod
    def stack(likelihoods: Sequence["Likelihood"]) -> "Likelihood":
        """Join likelihoods in one pytree with a leading axis, for `jax.vmap`. Their bins may differ."""
        kinds = {
            (each.model, each.stages, each.method, len(each._observed.counts.bins), not each._observed.levels)
            for each in likelihoods
        }
        if len(kinds) != 1:
            raise InputError(
                "stack needs one or more likelihoods with the same model, stages and method, "
                "and the same number of frames or of levels"
            )
        grid = enclosing([each._fft_grids()[0] for each in likelihoods])
        fixed_grid = all(each._fixed_grid for each in likelihoods)
        effects = set().union(*(effects_in(each._observed) for each in likelihoods))
        alike = [with_effects(each._observed, effects).padded(grid.size) for each in likelihoods]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *alike)
        grids = (grid,) if fixed_grid else (grid, fallback_grid(grid))
        return likelihoods[0]._with(grids, stacked, fixed_grid)

    def _planner(self, **light: Any) -> Planner:
        return Planner(self.model, self.stages, self._observed.readout._replace(**light), self.method)

    def _with_level_fluxes(self, points: Sequence[Params]) -> list[Params]:
        levels = self._observed.levels
        return [point if levels is None else point._replace(flux=levels.fluxes(point)) for point in points]

    def _with(self, grids: tuple[FFTGrid, ...], observed: Observed, fixed_grid: bool) -> "Likelihood":
        other = copy.copy(self)
        other._grids, other._observed, other._fixed_grid = grids, observed, fixed_grid
        return other

    def _prepare(
        self, params: Params, hot: HotStages | None, cic_per_flux: Any, signal_variance: Any
    ) -> tuple[tuple[FFTGrid, ...], ModelInputs]:
        """Return the grids to try in turn, and the checked arguments."""
        require_float64()
        params = checked_shapes(params, self._observed, self.stages if self.model == "exact" else 1)
        if self.model != "exact" and (hot is not None or cic_per_flux is not None):
            subject = "cic_per_flux needs" if hot is None else "hot stages need"
            raise InputError(f"{subject} the exact model, not {self.model}")
        if signal_variance is not None:
            levels = self._observed.levels
            if levels is None or self.model == "paper" or np.shape(signal_variance) != levels.variance.shape:
                raise InputError(
                    "signal_variance needs a value for each level of a scene, and not the paper model"
                )
            signal_variance = as_floats(signal_variance)
        point = self._observed.inputs(params, hot, cic_per_flux, signal_variance)
        if not self._fixed_grid and not is_traced(point):
            planner = Planner(self.model, self.stages, point.readout, self.method)
            return (planner.reusable([point.params], "concrete", hot),), point
        per_stage = params.register_cic.ndim > 0  # That needs `direct`, the recursion stage by stage.
        return tuple(grid._replace(direct=grid.direct or per_stage) for grid in self._fft_grids()), point

    def _fft_grids(self) -> tuple[FFTGrid, ...]:
        """Return the grids for traced parameters: one that suits the data, then a fallback."""
        if not self._grids:
            assert self._histogram is not None
            guess = rough_params(next(guesses(self._histogram)), self._histogram, self.model, self.stages)
            grid = self._planner().smallest([guess], slack=1.3)  # The guess is rough, so leave 30 % to spare.
            self._grids = (grid, fallback_grid(grid))
        return self._grids

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self._observed,), (self._fft_grids(), self._fixed_grid)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Likelihood":
        self = object.__new__(cls)
        (self._observed,), (self._grids, self._fixed_grid), self._histogram = leaves, static, None
        grid = self._grids[0]  # Its count of tabulated `electrons` is 0 except in the "direct" method.
        self.model, self.stages, self.method = grid.model, grid.stages, "direct" if grid.electrons else "fast"
        return self


def parts_of(likelihood: Likelihood) -> tuple[tuple[FFTGrid, ...], Observed]:
    """Return the grids that compiled code tries in turn, and the histogram in electrons."""
    return likelihood._fft_grids(), likelihood._observed


def cost_of(likelihood: Likelihood) -> int:
    """Return the relative cost of one evaluation: the groups' FFTs, plus the "direct" method's sum."""
    (grid, *_), observed = parts_of(likelihood)
    return len(observed.counts.bins) * (grid.size + grid.frequencies) + grid.electrons * grid.terms


def checked_shapes(params: Params, observed: Observed, rates: int) -> Params:
    """Return the parameters as arrays, after checking their shapes. `rates` is how many Qs are allowed."""
    if observed.counts.bins.ndim != 2:
        raise InputError("this is a stack of likelihoods; map over it with jax.vmap")
    groups = len(observed.counts.bins)
    lengths = {"bias": groups, "flux": groups} | ({"register_cic": rates} if rates > 1 else {})
    params = Params(*map(as_floats, params))
    for name, value in params._asdict().items():
        if value.shape not in ((), (lengths.get(name),)):
            allowed = f" or shape ({lengths[name]},)" if lengths.get(name, 1) > 1 else ""
            raise InputError(
                f"{name} must be a scalar{allowed}, not shape {value.shape}; use vmap for batches"
            )
    return params


def observed_in(hist: Histogram, model: str) -> Observed:
    """Return the histogram in electrons, with the effects that this model has terms for.

    Only `exact` has deferred charge (`response_left`, the share that is still in the counts). The variance of
    gain × flux between pixels enters `exact`, and in a scene `standard` too. `k` is e⁻/DN.
    """
    assert hist.e_per_dn is not None
    k, exact, levels = float(hist.e_per_dn), model == "exact", None
    # The signal's `total` variance serves a fit with one flux, and `within` one with a flux for each group.
    variances = (hist.signal_variance + hist.group_variance, hist.signal_variance)
    total, within = (np.float64(each * k**2) if exact and each else None for each in variances)
    if (scene := hist.levels) is not None:
        share, mean_left_out = scene.left_out  # The share of pixels that are in no level, and their mean.
        mean = (1 - share) * np.average(scene.mean, weights=hist.group_pixels) + share * mean_left_out
        variance, scale = scene.signal_variance * k**2, scene.signal_variance_scale * k**2
        levels = LevelTerms((scene.mean - mean) * k, variance, scale)
        total = within = None if model == "paper" else variance
    readout = Readout(
        first=np.float64(hist.first * k),
        width=np.float64(hist.step * k),
        bins=np.float64(hist.counts.shape[1]),
        cut_below=np.bool_(hist.cut_below),
        cut_above=np.bool_(hist.cut_above),
        noise_scale=np.float64(hist.noise_scale),
        deferred=np.float64(hist.response_left) if exact and hist.response_left else None,
        signal_variance=total,
        edges=hist.edges,
        low_pass=np.float64(LOW_PASS) if levels else None,  # Read noise may not damp a scene's spectrum.
    )
    counts = Cells(1.0 * hist.underflow[:, None], hist.counts, 1.0 * hist.overflow[:, None])
    return Observed(counts, hist.offset_weights, readout, within, levels)


def effects_in(observed: Observed) -> set[str]:
    """Return the names of the optional terms, such as deferred charge, that this histogram's model has."""
    terms = observed.readout._asdict() | observed._asdict()
    names = ("deferred", "offset_weights", "signal_variance", "variance_within", "edges")
    return {name for name in names if terms[name] is not None}


def with_effects(observed: Observed, effects: set[str]) -> Observed:
    """Add the missing `effects` with values that change nothing, so that histograms share compiled code."""
    lacking, zero = effects - effects_in(observed), np.float64(0.0)
    changes: dict[str, Any] = {"variance_within": zero} if "variance_within" in lacking else {}
    if "offset_weights" in lacking:
        changes["offset_weights"] = np.broadcast_to(NO_OFFSET, (len(observed.counts.bins), len(NO_OFFSET)))
    terms: dict[str, Any] = dict.fromkeys(lacking & {"deferred", "signal_variance"}, zero)
    if "edges" in lacking:
        terms["edges"] = np.arange(observed.readout.bins + 1)
    return observed._replace(readout=observed.readout._replace(**terms), **changes)


def rough_params(guess: Guess, hist: Histogram, model: str, stages: int) -> Params:
    """Return a guess in DN as parameters in electrons, within the model's bounds."""
    assert hist.e_per_dn is not None
    k = hist.e_per_dn
    least = _LEAST_PAPER_START_GAIN if model == "paper" else _LEAST_START_GAIN
    # Capping the exponent avoids an overflow. If the gain is clipped, the flux changes to keep the mean.
    gain = float(np.clip(guess.gain * k, least, _MOST_START_STAGE_GAIN ** min(stages, 100)))
    rate = guess.cic_ratio * stage_probability(gain, stages) if model == "exact" else 0.0  # Q, from Q/P.
    return Params(guess.bias * k, guess.read_noise * k, rate, gain, guess.flux * guess.gain * k / gain)
