"""Fit one data set by maximum likelihood: maximise, refine, then judge."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import CIC
from jaxcic.fitting.engine.maximisation import check_optimizer
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging import alternatives, verdict
from jaxcic.fitting.judging.failures import is_gross
from jaxcic.fitting.judging.multiplication import no_register_in_header
from jaxcic.fitting.problem import DataSet, Problem, column_of, has_one_maximum, starting_points
from jaxcic.fitting.profile_likelihood import ProfileLikelihood, interval_end
from jaxcic.fitting.refinements import REFINEMENTS
from jaxcic.fitting.solving import Solution, best_of, solve
from jaxcic.frames.inputs import are_paths
from jaxcic.histogram.conversion import conversion_factor, error_of
from jaxcic.histogram.public import Histogram
from jaxcic.params import DEFAULT_STAGES, Params, check_model, check_stages
from jaxcic.results.fit_result import FitResult, fitted_histogram

if TYPE_CHECKING:
    from optax import GradientTransformation

# Near zero flux, a relative error of the gain above this is checked against the profile likelihood.
_SUSPECT_CURVATURE = 0.1


def fit(
    data: Any,
    model: str = "exact",
    *,
    fix: Mapping[str, float] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    optimizer: "GradientTransformation | None" = None,
    method: str = "fast",
    **options: Any,
) -> FitResult:
    """Fit a camera's parameters by maximum likelihood, with a bias for each frame.

    Args:
        data: A `Histogram`, an array of frames in DN, one or more paths, or a result that still holds its
            histogram. The frames may be darks, flats, or a scene: one whose light is uneven.
        model: "exact" follows the register stage by stage, "paper" is the approximation of Ludwick (2025),
            and "standard" has no clock-induced charge in the register.
        fix: Values to hold, by the names in `Params` (electrons) or as `bias_dn`, `read_noise_dn`, `gain_dn`,
            `cic_ratio` or `cic_per_flux`.
        stages: The gain register's length.
        e_per_dn: The conversion factor, or a JSON file that `jaxcic transfer` wrote. Without it, only the
            results in DN and the flux are given.
        optimizer: An optax optimiser, as for `maximise`, in place of Fisher scoring.
        method: "fast", or "direct" for the `paper` model's slower reference computation; see `Likelihood`.
        options: For arrays and paths, the options of `Histogram.from_files`.
    """
    check_model(model, method)
    check_optimizer(optimizer)
    check_stages(stages)
    hist = as_histogram(data, e_per_dn, **options)
    with naming_files(hist), jax.enable_x64(True):
        fixed = fixed_in_electrons(fix, model, hist.e_per_dn, stages)
        result = _fit(DataSet(hist, fixed), model, int(stages), method=method, optimizer=optimizer)
    held = {name: float(value) for name, value in (fix or {}).items()}
    asked = {"model": model, "stages": int(stages), "fix": held}
    if method != "fast":
        asked["method"] = method
    return replace(result, provenance=result.provenance | {"options": hist.options | asked})


def as_histogram(data: Any, e_per_dn: float | None = None, **options: Any) -> Histogram:
    """Return a histogram from whatever `fit` takes."""
    if isinstance(data, FitResult):
        data = fitted_histogram(data)
    if isinstance(data, Histogram):
        if options:
            names = ", ".join(options)
            raise InputError(f"{names}: give these when the Histogram is made; it is too late now")
        if (e_per_dn := conversion_factor(e_per_dn)) is None:
            return data
        if data.e_per_dn not in (None, e_per_dn):
            raise InputError(f"e_per_dn is {e_per_dn:g} here but {data.e_per_dn:g} in the histogram")
        error = error_of(e_per_dn) or data.e_per_dn_error
        return replace(data, e_per_dn=float(e_per_dn), e_per_dn_error=error)
    read = Histogram.from_files if are_paths(data) else Histogram.from_frames
    return read(data, e_per_dn, **options)


def described(hist: Histogram) -> str:
    """Return the start of an error message, naming the histogram's files."""
    more = f" and {len(hist.files) - 1} more" if len(hist.files) > 1 else ""
    return f"{hist.files[0]}{more}: " if hist.files else ""


@contextmanager
def naming_files(hist: Histogram) -> Iterator[None]:
    """Put the histogram's files before the cause of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{described(hist)}{error}") from error


def _fit(data: DataSet, model: str, stages: int, **engine: Any) -> FitResult:
    hist = data.histogram
    if "gain" not in data.fixed and (cause := no_register_in_header(hist)):
        return verdict.without_gain(fit_read_noise(data, model, stages), cause)
    problem = Problem([data], model, stages, **engine)
    solution, result = _from_every_start(problem)
    # No refinement can mend a stalled optimiser, or `faults`: errors that were found in the frames.
    if hist.faults or (problem.optimizer is not None and not solution.converged):
        return verdict.assessed(result)
    for refine in REFINEMENTS:
        if (refined := refine(solution, result)) is not solution:
            solution, result = refined, summarise(refined)
    result = alternatives.with_no_register_cic(solution, with_profiled_gain_error(solution, result))
    result = verdict.judged(result, cache(lambda: fit_read_noise(solution.data, model, stages)))
    if model != "exact" and alternatives.is_valid_but_rejected(result):
        fixed = {name: value for name, value in data.fixed.items() if column_of(name) != CIC}
        return alternatives.with_exact_model(result, _fit(DataSet(hist, fixed), "exact", stages))
    return alternatives.with_longer_tail(solution, result)


def _from_every_start(problem: Problem) -> tuple[Solution, FitResult]:
    """Return the maximum from the first start if it is plainly the only one, and else the highest of all."""
    solutions: list[Solution] = []
    refusal = InputError("no start was found")
    for point in starting_points(problem.sets[0], problem.model, problem.stages):
        try:
            solutions.append(solve(problem, problem.vector([point])))
        except InputError as error:
            refusal = error
            continue
        solution = best_of(solutions)
        result = summarise(solution)
        gain, noise, flux = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn", "flux"))
        # In uneven light, the rise of the noise with the brightness also rules out a second maximum.
        unique = not result.goodness.rejected or bool(result.levels) or has_one_maximum(gain, noise, flux)
        if solution.histogram.faults or (solution.converged and unique and not is_gross(result)):
            break
    if not solutions:
        raise refusal
    return solution, result


def with_profiled_gain_error(solution: Solution, result: FitResult) -> FitResult:
    """Take the gain's error from its 2σ profile interval, if the curvature overstates it.

    A charge made in the first stages looks like flux. So where the flux is near 0, a change in it undoes a
    change in gain to first order, and the curvature vanishes although the gain is well bounded.
    """
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    loose = _SUSPECT_CURVATURE * gain.value < gain.error < np.inf
    on_ridge = flux.value < 2 * flux.error and result.parameters["cic_ratio"].value  # Flux within 2σ of 0.
    tail_is_resolved = gain.value > 2 * noise.value
    if result.levels or not (loose and on_ridge and solution.converged and tail_is_resolved):
        return result
    curve = ProfileLikelihood(solution, "gain")
    ends = [interval_end(curve, sign, sigmas=2.0) for sign in (-1, 1)]
    error = max(abs(end - curve.points[0].held) for end, _ in ends) / 2
    return summarise(solution, gain_error=error) if error < curve.error else result


def fit_read_noise(data: DataSet, model: str, stages: int) -> FitResult:
    """Fit a Gaussian to every frame, or in uneven light to the darkest brightness level."""
    hist, stand_in = data.histogram, model
    if hist.levels:
        # With no charge all models agree, so take the simplest. Other data keep the one already compiled.
        hist, stand_in = replace(hist.select(int(hist.levels.mean.argmin())), levels=None), "standard"
    values, pixels = hist.values * data.e_per_dn, np.maximum(hist.counts.sum(axis=1), 1)
    means = hist.counts @ values / pixels
    variances = hist.counts @ (values - values[0]) ** 2 / pixels - (means - values[0]) ** 2
    start = Params(means, np.sqrt(max(np.average(variances, weights=pixels), 0.0)), 0.0, 2.0, 0.0)
    fixed = {name: value for name, value in data.fixed.items() if name in ("bias", "read_noise")}
    no_charge = {"register_cic": 0.0, "gain": 2.0, "flux": 0.0}  # With no charge, any gain will do.
    problem = Problem([DataSet(hist, fixed | no_charge)], stand_in, stages)
    return replace(summarise(solve(problem, problem.vector([start]))), model=model)
