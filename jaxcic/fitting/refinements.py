"""Refit to allow for defects that only a first fit's residuals can show.

Each refinement returns the refitted solution, or else the same one. A scene is frames of uneven light, and
its levels are groups of pixels of nearly equal brightness. A level's empty pixels show its bias level.
"""

from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.errors import InputError
from jaxcic.fitting.converter import with_measured_codes
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.judging.goodness import summed_counts
from jaxcic.fitting.solving import Solution, solve
from jaxcic.histogram.counts import Limit, limits_of, rebinned
from jaxcic.histogram.public import Histogram
from jaxcic.results.fit_result import FitResult, Goodness, relative_error

# The rise in log-likelihood that shows a tail to have been cut off; chance gives it once in 20,000 fits.
_CUT_EVIDENCE = 10.0
_MISSING_PIXELS = 4  # A cut is tested if more pixels are expected beyond the last filled bin: P(none) = 2 %.
_PIXELS_INSIDE_CUT = 30  # It is confirmed in the outermost remaining bins that expect this many in all.
_SUSPECT_P_VALUE = 0.01  # A poorer fit prompts a search for ADC codes of unequal width (DNL).
_EMPTY_FOR_A_BIAS = 200  # A level shows the bias if it is expected to have more empty pixels than this.
# The levels that show the bias count as dark if they hold under this many times the dark frames' pixels.
_DARK_FRAME_MARGIN = 1.5
# The shares of a scene's levels to try keeping, and the factor by which that must shrink the gain's error.
_KEPT_SHARES, _WORTH_A_CUT = (0.2, 0.3, 0.42, 0.55, 0.7, 0.85), 0.7


def allowing_for_dark_frames(solution: Solution, result: FitResult) -> Solution:
    """Give the lit levels their own bias if only other, darker frames show one.

    The two biases may differ, which would pass for gain or for register charge that grows with the light.
    """
    hist, shown = solution.histogram, _levels_that_show_the_bias(solution, result)
    if hist.levels is None or not 0 < shown.size < len(hist.counts):
        return solution
    # A frame is lit if its mean is over one electron a pixel above every level that shows the bias.
    lit = hist.levels.frame_mean > hist.levels.mean[shown].max() + result.parameters["gain_dn"].value
    in_dark_frames = (~lit).mean() * hist.pixels
    if not lit.any() or hist.group_pixels[shown].sum() > _DARK_FRAME_MARGIN * in_dark_frames:
        return solution
    lit_levels = np.isin(np.arange(len(hist.counts)), shown, invert=True)
    refit = _with_biases(solution, lit_levels.astype(int), lit.astype(int))
    return refit if refit.converged else solution


def allowing_for_biases(solution: Solution, result: FitResult) -> Solution:
    """Give each level with enough empty pixels its own bias, if that fits significantly better.

    The levels lie in different parts of the chip. The other levels take the bias of the nearest in flux.
    """
    levels, shown = solution.histogram.levels, _levels_that_show_the_bias(solution, result)
    if levels is None or shown.size < 2 or not result.goodness.rejected:
        return solution
    flux = result.levels["flux"]
    nearest = shown[np.abs(flux[:, None] - flux[shown]).argmin(axis=1)]
    largest = shown[result.levels["pixels"][shown].argmax()]
    # `frame_group` numbers each frame's bias, and is 0 here. So all frames take that of the largest level.
    refit = _with_biases(solution, nearest, levels.frame_group + largest)
    better = refit.converged and Goodness.of(2 * (refit.value - solution.value), shown.size - 1).rejected
    return refit if better else solution


def _levels_that_show_the_bias(solution: Solution, result: FitResult) -> np.ndarray:
    """Return the numbers of a scene's levels that have enough empty pixels, if all share one free bias."""
    levels = solution.histogram.levels
    if levels is None or "bias" in solution.data.fixed or levels.bias_group.any():
        return np.zeros(0, int)
    flux, pixels = result.levels["flux"], result.levels["pixels"]
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    # Electrons add about flux·noise/gain pixels within one read noise of the bias for each empty pixel.
    peak_is_clear = flux * noise < gain
    return np.flatnonzero((pixels * np.exp(-flux) > _EMPTY_FOR_A_BIAS) & peak_is_clear)


def _with_biases(solution: Solution, of_levels: np.ndarray, of_frames: np.ndarray) -> Solution:
    """Refit a scene in which levels and frames of the same number share a bias."""
    hist = solution.histogram
    assert hist.levels is not None
    levels = replace(hist.levels, bias_group=of_levels, frame_group=of_frames)
    problem = solution.problem.with_histogram(replace(hist, levels=levels))
    return solve(problem, problem.vector([solution.problem.maximum(solution.x)]))


def without_departing_levels(solution: Solution, result: FitResult) -> Solution:
    """Leave out the brightest levels if they depart from the rest, as by non-linearity, flicker or PRNU.

    A misfit widens the gain's error and fewer levels do too, so the cut is where that error is least.
    """
    hist, agreement = solution.histogram, result.checks.get("levels")
    if hist.levels is None or agreement is None or not agreement.rejected:
        return solution
    order = np.argsort(hist.levels.mean)
    least, best = _WORTH_A_CUT * relative_error(result.parameters["gain_dn"]), solution
    for kept in sorted({round(len(order) * share) for share in _KEPT_SHARES} - {0, 1, len(order)}):
        problem = solution.problem.with_histogram(_faintest(hist, np.sort(order[:kept])))
        try:
            refit = solve(problem, problem.first_start())
        except InputError:
            continue
        fewer = summarise(refit)
        if refit.converged and (error := relative_error(fewer.parameters["gain_dn"])) < least:
            least, best = error, refit
        elif best is not solution and "misfit" in fewer.error_budget:  # Departing levels are back in the fit.
            break
    return best


def _faintest(hist: Histogram, kept: np.ndarray) -> Histogram:
    """Return these levels of a scene, with a warning that says where the others begin."""
    assert hist.levels is not None
    fewer, first = hist.select(kept), float(np.delete(hist.levels.mean, kept).min())
    # The bins that only the brighter levels filled would make every evaluation slow.
    if not fewer.overflow.any():
        last = int(np.flatnonzero(fewer.counts.any(axis=0))[-1])
        fewer = rebinned(fewer, limits_of(fewer)[0], Limit(last))
    message = (
        f"From a mean value of {first:.0f} DN up, the noise departs from that of fainter pixels, as with "
        "non-linearity, flickering light or uneven response (PRNU). The gain is that of the fainter ones, "
        "and may not hold above that. If the camera is not linear, give --nonlinearity."
    )
    found = warning("bright_levels_depart", message, from_dn=first, pixels=hist.pixels - fewer.pixels)
    return replace(fewer, diagnostics=(*hist.diagnostics, found))


def allowing_for_codes(solution: Solution, result: FitResult) -> Solution:
    """Measure the converter's unequal codes, if the fit is poor or the raw counts showed some."""
    hist = solution.histogram
    wanted = hist.options.get("converter_codes", True) and hist.options.get("clean", True)
    seen = any(each.kind == "converter_codes" for each in hist.findings)
    suspect = seen or result.goodness.p_value < _SUSPECT_P_VALUE
    return with_measured_codes(solution) if wanted and suspect and solution.converged else solution


def allowing_for_cuts(solution: Solution, _: FitResult) -> Solution:
    """Renormalise the model if the histogram ends abruptly where it expects more, as if a tail was cut."""
    return _allowing_for_cut(_allowing_for_cut(solution, "below"), "above")


def _allowing_for_cut(solution: Solution, side: str) -> Solution:
    hist, inward = solution.histogram, slice(None, None, 1 if side == "below" else -1)
    observed, expected = summed_counts(solution)[:, inward]
    empty_bins = int(hist.counts[:, inward].any(axis=0).argmax())
    censored = observed[0]  # Pixels known to lie beyond the bins on this side, as when saturated.
    if censored or expected[: empty_bins + 1].sum() <= _MISSING_PIXELS:
        return solution
    last_dn, (low, high) = hist.values[inward][empty_bins], limits_of(hist)
    if side == "below":
        low = Limit(low.code + empty_bins, "cut")
    else:
        high = Limit(high.code - empty_bins, "cut")
    message = (
        f"the pixels stop abruptly, with none {side} {last_dn:g} DN, so the model was renormalised there"
    )
    diagnostics = (*hist.diagnostics, info("cut_tail", message, pixels=0))
    cut = replace(rebinned(hist, low, high), diagnostics=diagnostics)
    refit = solve(solution.problem.with_histogram(cut), solution.x)
    if not refit.value - solution.value > _CUT_EVIDENCE:
        return solution
    # A model whose tail is merely too long also gains by a cut. So half the expected pixels must be there.
    observed, expected = summed_counts(refit)[:, 1:-1][:, inward]
    inside = slice(int(np.cumsum(expected).searchsorted(_PIXELS_INSIDE_CUT)) + 1)
    return refit if observed[inside].sum() > expected[inside].sum() / 2 else solution


# Unequal biases can make levels disagree, so they come before any is left out. Unequal codes come last,
# since they would otherwise absorb the kink that non-linearity leaves in the histogram.
REFINEMENTS = (
    allowing_for_cuts,
    allowing_for_dark_frames,
    allowing_for_biases,
    without_departing_levels,
    allowing_for_codes,
)
