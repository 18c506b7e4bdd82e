"""Maximum-likelihood fits."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting import verdict
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.goodness import expected_beyond
from jaxcic.fitting.held_maxima import HeldMaxima, interval_end
from jaxcic.fitting.problem import DataSet, Problem
from jaxcic.fitting.scoring import ScoringState, best_of, maximise
from jaxcic.frames.findings import Finding
from jaxcic.histogram.guesses import guesses
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import rough_params
from jaxcic.params import DEFAULT_STAGES, Params, check_e_per_dn, check_model, check_stages
from jaxcic.results.fit_result import FitResult

# The rise in log-likelihood that shows a tail to have been cut off; chance gives it once in 20,000 fits.
_CUT_EVIDENCE = 10.0


def fit(
    data: Any,
    model: str = "exact",
    *,
    fix: Mapping[str, float] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    **options: Any,
) -> FitResult:
    """Fit a camera's parameters by maximum likelihood, with a bias for each frame.

    Args:
        data: A `Histogram`, an array of frames in DN, or one or more paths.
        model: "exact", "paper" or "standard".
        fix: Values to hold, by the names in `Params` (electrons) or as `bias_dn`, `read_noise_dn`, `gain_dn`
            or `cic_ratio`.
        stages: The gain register's length.
        e_per_dn: The conversion factor. Without it, only the results in DN and the flux are given.
        options: For arrays and paths, the options of `Histogram.from_files`.
    """
    check_model(model)
    check_stages(stages)
    hist = as_histogram(data, e_per_dn, **options)
    with naming_files(hist), jax.enable_x64(True):
        fixed = fixed_in_electrons(fix, model, hist.e_per_dn, stages)
        result = _fit(DataSet(hist, fixed), model, int(stages))
    asked = {
        "model": model,
        "stages": int(stages),
        "fix": {name: float(value) for name, value in (fix or {}).items()},
    }
    return replace(result, provenance=result.provenance | {"options": hist.options | asked})


def as_histogram(data: Any, e_per_dn: float | None = None, **options: Any) -> Histogram:
    """A histogram from whatever `fit` takes."""
    if isinstance(data, Histogram):
        if options:
            raise InputError(
                f"{', '.join(options)}: give these when the Histogram is made; it is too late now"
            )
        if e_per_dn is None:
            return data
        check_e_per_dn(e_per_dn)
        if data.e_per_dn not in (None, e_per_dn):
            raise InputError(f"e_per_dn is {e_per_dn:g} here but {data.e_per_dn:g} in the histogram")
        return replace(data, e_per_dn=float(e_per_dn))
    first = data[0] if isinstance(data, list | tuple) and data else data
    read = Histogram.from_files if isinstance(first, str | os.PathLike) else Histogram.from_frames
    return read(data, e_per_dn, **options)


def described(hist: Histogram) -> str:
    """The start of an error message, naming the histogram's files."""
    more = f" and {len(hist.files) - 1} more" if len(hist.files) > 1 else ""
    return f"{hist.files[0]}{more}: " if hist.files else ""


@contextmanager
def naming_files(hist: Histogram) -> Iterator[None]:
    """Put the histogram's files before the cause of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{described(hist)}{error}") from error


def starting_points(data: DataSet, model: str, stages: int) -> Iterator[Params]:
    """Starting values from the data alone, most likely first, moved to agree with the fixed parameters."""
    hist, fixed = data.working, data.fixed
    assert hist.e_per_dn is not None
    bias, noise = (fixed[name] / hist.e_per_dn if name in fixed else None for name in ("bias", "read_noise"))
    for guess in guesses(hist, bias, noise):
        point = rough_params(guess, hist, model, stages)
        signal = point.flux * point.gain
        if "gain" in fixed:
            point = point._replace(gain=fixed["gain"], flux=signal / fixed["gain"])
        elif fixed.get("flux", 0) > 1:
            point = point._replace(gain=max(signal / fixed["flux"], 2.0))
        yield point


def _fit(data: DataSet, model: str, stages: int) -> FitResult:
    amplifier = data.histogram.camera.get("amplifier", {})
    if amplifier.get("value") == "conventional" and "gain" not in data.fixed:
        reason = f"the header ({amplifier['source']}) says that the conventional amplifier was used"
        return verdict.without_gain(fit_read_noise(data, model, stages), reason)

    problem = Problem([data], model, stages)
    starts = starting_points(data, model, stages)
    state = maximise(problem, problem.vector([next(starts)]))
    result = summarise(problem, state)
    gain, noise, flux = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn", "flux"))
    # A peak and a tail that stand well apart leave no room for a second maximum.
    if not state.converged or (result.goodness.rejected and (gain < 4 * noise or flux > 1)):
        state = best_of([state, *(maximise(problem, problem.vector([point])) for point in starts)])
        result = summarise(problem, state)
    solved = _allowing_for_cuts(problem, state)
    if solved[0] is not problem:
        result = summarise(*solved)
    result = with_ridge_error(*solved, result)
    return verdict.judged(result, lambda: fit_read_noise(solved[0].sets[0], model, stages))


def with_ridge_error(problem: Problem, state: ScoringState, result: FitResult) -> FitResult:
    """Where the curvature overstates the gain's error, take half the longer side of its 2σ profile interval.

    A charge made in the first stages looks like flux. So where the flux is near 0, a change in it undoes a
    change in gain to first order, and the curvature vanishes although the gain is well bounded.
    """
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    flat = gain.error > 0.1 * gain.value and flux.value < 2 * flux.error and np.isfinite(gain.error)
    if not (
        flat and state.converged and result.parameters["cic_ratio"].value and gain.value > 2 * noise.value
    ):
        return result
    slices = HeldMaxima(problem, state, "gain")
    error = max(abs(interval_end(slices, sign, 2.0)[0] - slices.points[0].held) for sign in (-1, 1)) / 2
    return summarise(problem, state, gain_error=error) if error < slices.error else result


def fit_read_noise(data: DataSet, model: str, stages: int) -> FitResult:
    hist = data.working
    assert hist.e_per_dn is not None
    values = hist.values * hist.e_per_dn
    pixels = np.maximum(hist.counts.sum(axis=1), 1)
    means = hist.counts @ values / pixels
    variance = np.average(
        hist.counts @ (values - values[0]) ** 2 / pixels - (means - values[0]) ** 2, weights=pixels
    )
    start = Params(means, np.sqrt(max(variance, 0.0)), 0.0, 2.0, 0.0)
    kept = {name: value for name, value in data.fixed.items() if name in ("bias", "read_noise")}
    problem = Problem(
        [DataSet(data.histogram, kept | {"register_cic": 0.0, "gain": 2.0, "flux": 0.0})], model, stages
    )
    return summarise(problem, maximise(problem, problem.vector([start])))


def _allowing_for_cuts(problem: Problem, state: ScoringState) -> tuple[Problem, ScoringState]:
    """Renormalise and refit if the pixels stop where the model expects many more: someone cut them."""
    data = problem.sets[0]
    hist = data.histogram
    filled = np.flatnonzero(hist.counts.any(axis=0))
    below, above = expected_beyond(problem, state.x, int(filled[0]), int(filled[-1]))
    suspects = {
        "below": below > 4 and not hist.underflow.any(),
        "above": above > 4 and not hist.overflow.any(),
    }
    for side in (side for side, suspect in suspects.items() if suspect):
        first, last = np.flatnonzero(hist.counts.any(axis=0))[[0, -1]]
        level = hist.values[first if side == "below" else last]
        message = (
            f"the pixels stop abruptly, with none {side} {level:g} DN, so the model was renormalised there"
        )
        if side == "below":
            cut = replace(hist, counts=hist.counts[:, first:], first=level, cut_below=True)
        else:
            cut = replace(hist, counts=hist.counts[:, : last + 1], cut_above=True)
        cut = replace(cut, findings=(*hist.findings, Finding("cut_tail", 0, message)))
        trial = Problem([replace(data, histogram=cut)], problem.model, problem.stages)
        new = maximise(trial, state.x)
        if new.value - state.value > _CUT_EVIDENCE:
            hist, problem, state = cut, trial, new
    return problem, state
