"""What only a first fit's residuals can show. Each step returns a wider problem, solved, or the same one."""

from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.errors import InputError
from jaxcic.fitting.converter import with_measured_codes
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.judging.goodness import summed_counts
from jaxcic.fitting.problem import Problem, starting_points
from jaxcic.fitting.solving import Solution, solve
from jaxcic.histogram.public import Histogram
from jaxcic.results.fit_result import FitResult, Goodness, relative_error

# The rise in log-likelihood that shows a tail to have been cut off; chance gives it once in 20,000 fits.
_CUT_EVIDENCE = 10.0
_EMPTY_FOR_A_BIAS = 200  # A level shows the bias if it is expected to have more empty pixels than this.
# Levels that show the bias come mostly from the dark frames if they have under this multiple of their pixels.
_MOSTLY = 1.5
# The shares of a scene's levels that are tried, and the factor by which fewer must shrink the gain's error.
_KEPT_SHARES, _WORTH_A_CUT = (0.2, 0.3, 0.42, 0.55, 0.7, 0.85), 0.7


def allowing_for_dark_frames(
    problem: Problem, solution: Solution, result: FitResult
) -> tuple[Problem, Solution]:
    """Give the lit levels their own bias if only other, darker frames show one.

    Nothing says that those frames share it, and a difference would pass for `cic_per_flux` or for gain.
    """
    hist, shown = problem.sets[0].histogram, _levels_that_show_the_bias(problem, result)
    if hist.levels is None or not 0 < shown.size < len(hist.counts):
        return problem, solution
    lit = hist.levels.frame_mean > hist.levels.mean[shown].max() + result.parameters["gain_dn"].value
    if not lit.any() or hist.group_pixels[shown].sum() > _MOSTLY * (~lit).mean() * hist.pixels:
        return problem, solution
    groups = np.isin(np.arange(len(hist.counts)), shown, invert=True)
    trial, new = _with_biases(problem, solution, groups.astype(int), lit.astype(int))
    return (trial, new) if new.converged else (problem, solution)


def allowing_for_biases(problem: Problem, solution: Solution, result: FitResult) -> tuple[Problem, Solution]:
    """Levels lie in different places, so those with enough empty pixels may show biases of their own."""
    levels, shown = problem.sets[0].histogram.levels, _levels_that_show_the_bias(problem, result)
    if levels is None or shown.size < 2 or not result.goodness.rejected:
        return problem, solution
    flux = result.levels["flux"]
    nearest = shown[np.abs(flux[:, None] - flux[shown]).argmin(axis=1)]
    usual = levels.frame_group + shown[result.levels["pixels"][shown].argmax()]
    trial, new = _with_biases(problem, solution, nearest, usual)
    better = new.converged and Goodness.of(2 * (new.value - solution.value), shown.size - 1).rejected
    return (trial, new) if better else (problem, solution)


def _levels_that_show_the_bias(problem: Problem, result: FitResult) -> np.ndarray:
    """Return those of a scene that have enough empty pixels; none unless all share one free bias."""
    levels = problem.sets[0].histogram.levels
    if levels is None or "bias" in problem.sets[0].fixed or levels.bias_group.any():
        return np.zeros(0, int)
    flux, pixels = result.levels["flux"], result.levels["pixels"]
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    return np.flatnonzero((pixels * np.exp(-flux) > _EMPTY_FOR_A_BIAS) & (flux * noise < gain))


def _with_biases(
    problem: Problem, solution: Solution, of_levels: np.ndarray, of_frames: np.ndarray
) -> tuple[Problem, Solution]:
    """Refit a scene in which levels and frames of the same number share a bias."""
    hist = problem.sets[0].histogram
    assert hist.levels is not None
    levels = replace(hist.levels, bias_group=of_levels, frame_group=of_frames)
    trial = problem.with_histogram(replace(hist, levels=levels))
    return trial, solve(trial, trial.vector([problem.maximum(solution.x)]))


def without_departing_levels(
    problem: Problem, solution: Solution, result: FitResult
) -> tuple[Problem, Solution]:
    """Leave out the brightest levels if they depart from the rest, as by non-linearity, flicker or PRNU.

    A misfit widens the gain's error and fewer levels do too, so the cut is where that error is least.
    """
    hist, agreement = problem.sets[0].histogram, result.checks.get("levels")
    if hist.levels is None or agreement is None or not agreement.rejected:
        return problem, solution
    order = np.argsort(hist.levels.mean)
    least, best = _WORTH_A_CUT * relative_error(result.parameters["gain_dn"]), (problem, solution)
    for kept in sorted({round(len(order) * share) for share in _KEPT_SHARES} - {0, 1, len(order)}):
        trial = problem.with_histogram(_faintest(hist, np.sort(order[:kept])))
        try:
            new = solve(
                trial, trial.vector([next(starting_points(trial.sets[0], trial.model, trial.stages))])
            )
        except InputError:
            continue
        fewer = summarise(trial, new)
        if new.converged and (error := relative_error(fewer.parameters["gain_dn"])) < least:
            least, best = error, (trial, new)
        elif best[0] is not problem and "misfit" in fewer.error_budget:
            break
    return best


def _faintest(hist: Histogram, kept: np.ndarray) -> Histogram:
    """Return these levels of a scene, with a warning that says where the others begin."""
    assert hist.levels is not None
    fewer, first = hist.select(kept), float(np.delete(hist.levels.mean, kept).min())
    # The bins that only the brighter levels filled would make every evaluation slow.
    bins = int(np.flatnonzero(fewer.counts.any(axis=0))[-1]) + 1
    if not fewer.overflow.any():
        fewer = replace(fewer.between(0, bins), cut_above=False)
    message = (
        f"From a mean value of {first:.0f} DN up, the noise departs from that of fainter pixels, as with "
        "non-linearity, flickering light or uneven response (PRNU). The gain is that of the fainter ones, "
        "and may not hold above that. If the camera is not linear, give --nonlinearity."
    )
    found = warning("bright_levels_depart", message, from_dn=first, pixels=hist.pixels - fewer.pixels)
    return replace(fewer, diagnostics=(*hist.diagnostics, found))


def allowing_for_codes(problem: Problem, solution: Solution, result: FitResult) -> tuple[Problem, Solution]:
    hist = problem.sets[0].histogram
    wanted = hist.options.get("converter_codes", True) and hist.options.get("clean", True)
    suspect = result.goodness.p_value < 0.01 or any(each.kind == "converter_codes" for each in hist.findings)
    return (
        with_measured_codes(problem, solution)
        if wanted and suspect and solution.converged
        else (problem, solution)
    )


def allowing_for_cuts(problem: Problem, solution: Solution, _: FitResult) -> tuple[Problem, Solution]:
    """Renormalise and refit if the pixels stop abruptly where the model expects more: someone cut them."""
    hist = problem.sets[0].histogram
    observed, expected = summed_counts(problem, solution.x)
    for side in ("below", "above"):
        first, last = np.flatnonzero(hist.counts.any(axis=0))[[0, -1]]
        beyond = expected[: first + 1] if side == "below" else expected[last + 2 :]
        if beyond.sum() <= 4 or observed[0 if side == "below" else -1]:
            continue
        level = hist.values[first if side == "below" else last]
        message = (
            f"the pixels stop abruptly, with none {side} {level:g} DN, so the model was renormalised there"
        )
        cut = hist.between(first, hist.counts.shape[1]) if side == "below" else hist.between(0, last + 1)
        cut = replace(cut, diagnostics=(*hist.diagnostics, info("cut_tail", message, pixels=0)))
        cut = replace(cut, cut_below=True) if side == "below" else replace(cut, cut_above=True)
        trial = problem.with_histogram(cut)
        new = solve(trial, solution.x)
        if new.value - solution.value > _CUT_EVIDENCE and _reaches_the_cut(trial, new, side):
            hist, problem, solution = cut, trial, new
            observed, expected = summed_counts(problem, solution.x)
    return problem, solution


def _reaches_the_cut(problem: Problem, solution: Solution, side: str) -> bool:
    """A model whose tail is merely too long also gains by a cut, but expects too much just inside it."""
    observed, expected = (
        each[1:-1][:: 1 if side == "below" else -1] for each in summed_counts(problem, solution.x)
    )
    inside = slice(int(np.cumsum(expected).searchsorted(30)) + 1)
    return bool(observed[inside].sum() > expected[inside].sum() / 2)


# Unequal biases can make levels disagree, so they come before any is left out. Unequal codes come last,
# since they would otherwise absorb the kink that non-linearity leaves in the histogram.
REFINEMENTS = (
    allowing_for_cuts,
    allowing_for_dark_frames,
    allowing_for_biases,
    without_departing_levels,
    allowing_for_codes,
)
