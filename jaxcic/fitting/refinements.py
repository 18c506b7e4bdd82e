"""What only a first fit's residuals can show. Each step returns a wider problem, solved, or the same one."""

from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import info
from jaxcic.fitting.converter import with_measured_codes
from jaxcic.fitting.judging.goodness import summed_counts, tested
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution, solve
from jaxcic.results.fit_result import FitResult

# The rise in log-likelihood that shows a tail to have been cut off; chance gives it once in 20,000 fits.
_CUT_EVIDENCE = 10.0
_EMPTY_FOR_A_BIAS = 200


def allowing_for_biases(problem: Problem, state: Solution, result: FitResult) -> tuple[Problem, Solution]:
    """Levels lie in different places, so those with enough empty pixels may show biases of their own."""
    data = problem.sets[0]
    levels = data.histogram.levels
    if levels is None or "bias" in data.fixed or not result.goodness.rejected or levels.bias_group.any():
        return problem, state
    flux, gain, noise = (
        result.levels["flux"],
        *(result.parameters[name].value for name in ("gain_dn", "read_noise_dn")),
    )
    shown = np.flatnonzero(
        (result.levels["pixels"] * np.exp(-flux) > _EMPTY_FOR_A_BIAS) & (flux * noise < gain)
    )
    if len(shown) < 2:
        return problem, state
    nearest = shown[np.abs(flux[:, None] - flux[shown]).argmin(axis=1)]
    own = replace(
        levels,
        bias_group=nearest,
        frame_group=levels.frame_group + shown[result.levels["pixels"][shown].argmax()],
    )
    trial = problem.with_histogram(replace(data.histogram, levels=own))
    new = solve(trial, trial.vector([problem.maximum(state.x)]))
    return (
        (trial, new)
        if new.converged and tested(2 * (new.value - state.value), len(shown) - 1).rejected
        else (problem, state)
    )


def allowing_for_codes(problem: Problem, state: Solution, result: FitResult) -> tuple[Problem, Solution]:
    hist = problem.sets[0].histogram
    wanted = hist.options.get("converter_codes", True) and hist.options.get("clean", True)
    suspect = result.goodness.p_value < 0.01 or any(each.kind == "converter_codes" for each in hist.findings)
    return with_measured_codes(problem, state) if wanted and suspect and state.converged else (problem, state)


def allowing_for_cuts(problem: Problem, state: Solution, _: FitResult) -> tuple[Problem, Solution]:
    """Renormalise and refit if the pixels stop abruptly where the model expects more: someone cut them."""
    hist = problem.sets[0].histogram
    observed, expected = summed_counts(problem, state.x)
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
        new = solve(trial, state.x)
        if new.value - state.value > _CUT_EVIDENCE and _reaches_the_cut(trial, new, side):
            hist, problem, state = cut, trial, new
            observed, expected = summed_counts(problem, state.x)
    return problem, state


def _reaches_the_cut(problem: Problem, state: Solution, side: str) -> bool:
    """A model whose tail is merely too long also gains by a cut, but expects too much just inside it."""
    observed, expected = (
        each[1:-1][:: 1 if side == "below" else -1] for each in summed_counts(problem, state.x)
    )
    inside = slice(int(np.cumsum(expected).searchsorted(30)) + 1)
    return bool(observed[inside].sum() > expected[inside].sum() / 2)


REFINEMENTS = (allowing_for_cuts, allowing_for_biases, allowing_for_codes)
