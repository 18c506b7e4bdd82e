"""The gain's error budget: every term that is added to the error from the Fisher information.

The terms are independent, so their squares add up to the square of the quoted error. Those that a fit can
compute for itself are listed in `quoted_covariance`. Those that need a second fit are added by `with_term`.
"""

import math
from dataclasses import replace

import numpy as np

from jaxcic.fitting.covariance import Covariance
from jaxcic.fitting.engine.derivatives import CIC, FLUX, GAIN, NOISE, PER_FLUX, SPREAD
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution
from jaxcic.histogram.counts import Counts
from jaxcic.results.fit_result import FitResult, Goodness
from jaxcic.significance import critical_sigmas

# A smooth misfit can move a parameter by about the root of its excess χ², in formal errors. The excess in
# wide bins is taken to lie in this many independent shapes, one of which moves the gain.
_SMOOTH_MODES = 6
# Parts of the data whose agreement has a lower p-value scale the errors by the Birge ratio, √(χ²/dof). This
# is no detection: scaling too often costs little, so the level is looser than that of significance.
_BIRGE_LEVEL = 0.02
# With e⁻/DN unknown, so is the excess noise factor 2 − 1/gain. From 3 to 30 e⁻/DN that moves a gain taken
# from the variance by this many DN per electron (rms).
_UNKNOWN_CONVERSION = 0.05
# The photo-response non-uniformity (PRNU, rms) that is allowed for where only one frame was taken.
PRNU = 0.01
# From this flux under 2 % of the pixels are empty.
_NO_EMPTY_PIXELS = 4.0
# A term below this share of the formal error would raise it by under 0.005 %, and is left out.
_NEGLIGIBLE = 0.01


def quoted_covariance(
    problem: Problem,
    solution: Solution,
    number: int,
    covariance: Covariance,
    influence: np.ndarray,
    formal: np.ndarray,
    tests: tuple[Goodness, dict[str, Goodness]],
) -> tuple[np.ndarray, dict[str, float]]:
    """Return the covariance to quote for one data set's quantities, and the gain's error budget in DN.

    Args:
        influence: `covariance` times the quantities' gradients, of shape (entries, quantities).
        formal: The quantities' covariance from the Fisher information alone.
        tests: The goodness of fit, and the further checks.
    """
    x, data, variances = solution.x, problem.sets[number], np.abs(formal.diagonal())
    on_register = problem.precision * np.isin(problem.column, (CIC, PER_FLUX))
    from_priors = np.minimum(on_register @ influence**2, variances)
    # These terms are variances of every quantity, and leave the correlations as they are.
    scatter = {
        "statistical": variances - from_priors,
        "register_cic": from_priors,
        "misfit": _from_misfit(problem, x, number, influence, variances, from_priors, tests),
        "converter_codes": _from_code_widths(problem, x, influence),
    }
    # These terms are shifts of the gain, in electrons, which the other quantities follow.
    gain = problem.index[number][0, GAIN]
    shifts = {
        "intensity_variance": _from_intensity_variance(problem, x, covariance, influence[:, GAIN]),
        "intensity_skew": _from_intensity_skew(problem, x, number),
        "response_scatter": _from_response_scatter(problem, solution, influence[:, GAIN]),
        "readout_response": _from_readout_response(problem, x, number),
        "gain_variation": x[gain] * _relative_gain_scatter(data.histogram),
        "unknown_conversion": _from_unknown_conversion(problem, number),
    }
    # A gain that is fixed, or on which there is no information, has no variance and takes no shift.
    least = _NEGLIGIBLE * math.sqrt(variances[GAIN])
    shifts = {name: abs(size) for name, size in shifts.items() if abs(size) > least > 0}

    scale = np.sqrt(
        np.divide(sum(scatter.values()), variances, out=np.ones(len(formal)), where=variances > 0)
    )
    quoted = formal * np.outer(scale, scale)
    if shifts:
        shift = math.hypot(*shifts.values()) * influence[gain] / influence[gain, GAIN]
        quoted += np.outer(shift, shift)
    if data.histogram.response_removed and variances[NOISE]:
        # The inverse filter scales the read noise by a factor that is about half as well known as the taps.
        noise = x[problem.index[number][0, NOISE]] * formal[NOISE] / formal[NOISE, NOISE]
        shift = 2 * data.histogram.crosstalk_error * noise * (np.arange(len(noise)) % 5 == NOISE)
        quoted += np.outer(shift, shift)
    terms = {name: math.sqrt(each[GAIN]) for name, each in scatter.items()} | shifts
    k = data.working.e_per_dn or 1.0
    return quoted, {name: float(size / k) for name, size in terms.items() if size or name == "statistical"}


def with_term(result: FitResult, name: str, size_dn: float) -> FitResult:
    """Return the result with one more term in its budget, and the gain's error and covariances widened."""
    budget = result.error_budget | {name: math.hypot(result.error_budget.get(name, 0.0), size_dn)}
    ratio = math.hypot(*budget.values()) / result.parameters["gain_dn"].error
    wider = {
        key: replace(
            each,
            error=ratio * each.error,
            robust_error=ratio * each.error,
            formal_error=each.formal_error or each.error,
        )
        for key, each in result.parameters.items()
        if key in ("gain", "gain_dn") and np.isfinite(each.value)
    }
    scale = np.where(np.arange(5) == GAIN, ratio, 1.0)
    return replace(
        result,
        error_budget=budget,
        parameters=result.parameters | wider,
        covariance=result.covariance * np.outer(scale, scale),
        covariance_dn=result.covariance_dn * np.outer(scale, scale),
    )


def rescaled(budget: dict[str, float], formal: float, total: float) -> dict[str, float]:
    """Return a fit's budget scaled to a posterior that has these errors before and after widening."""
    inner = {name: size for name, size in budget.items() if name in ("statistical", "register_cic")}
    outer = {name: size for name, size in budget.items() if name not in inner}
    if not outer or total <= formal:
        return _scaled_to(inner, total)
    return _scaled_to(inner, formal) | _scaled_to(outer, math.sqrt(total**2 - formal**2))


def _scaled_to(terms: dict[str, float], total: float) -> dict[str, float]:
    now = math.hypot(*terms.values())
    if not 0 < now < math.inf:
        return {next(iter(terms)): total}
    return {name: size * total / now for name, size in terms.items()}


def misfit_factor(goodness: Goodness, checks: dict[str, Goodness], scene: bool) -> float:
    """Return the factor by which failed tests multiply the variances; 1 if none failed."""
    factors = [1.0]
    for name, test in {"all": goodness, **checks}.items():
        if name == "wide" and test.rejected and scene:
            # Each level's own flux and variance hide more of a misfit, so all excess beyond chance counts.
            factors.append(max(test.chi2 / test.dof, test.chi2 - test.dof - 3 * math.sqrt(2 * test.dof)))
        elif name == "wide" and test.rejected:
            factors.append(1 + (test.chi2 - test.dof) / min(test.dof, _SMOOTH_MODES))
        elif test.dof and (
            test.p_value < _BIRGE_LEVEL if name in ("levels", "halves") else goodness.rejected
        ):
            factors.append(test.chi2 / test.dof)
    return max(factors)


def _from_misfit(
    problem: Problem,
    x: np.ndarray,
    number: int,
    influence: np.ndarray,
    variances: np.ndarray,
    from_priors: np.ndarray,
    tests: tuple[Goodness, dict[str, Goodness]],
) -> np.ndarray:
    """Return the variances that failed tests add. A misfit makes the priors no less certain."""
    scene = problem.sets[number].histogram.levels is not None
    # A drift has a term of its own.
    drifts = any(each.code == "gain_drift" for each in problem.sets[number].histogram.diagnostics)
    checks = {name: test for name, test in tests[1].items() if name != "halves" or not drifts}
    added = (misfit_factor(tests[0], checks, scene) - 1) * (variances - from_priors)
    if tests[0].rejected and not scene:
        return np.maximum(added, _sandwich(problem, x, number, influence) - variances)
    return added


def _sandwich(problem: Problem, x: np.ndarray, number: int, influence: np.ndarray) -> np.ndarray:
    """Return the larger of two sandwich estimates of the variances: one over bins, and one over frames."""
    by_bin: np.ndarray | float = 0.0
    by_group = []
    for block in problem.blocks(x, number):
        safe = np.where(block.probabilities > 0, block.probabilities, 1.0)
        excess = block.counts / safe - block.counts.sum(axis=1, keepdims=True)
        weights = influence[problem.index[number][block.groups]]
        pull = np.einsum("kgn,gn,gkq->gnq", block.slopes, excess, weights, optimize=True)
        by_bin = by_bin + pull.sum(axis=0)
        by_group.append(pull.sum(axis=1))
    groups = np.concatenate(by_group)
    between_groups = len(groups) * groups.var(axis=0, ddof=1) if len(groups) > 1 else 0.0
    return np.maximum(np.square(by_bin).sum(axis=0), between_groups)


def _from_code_widths(problem: Problem, x: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """Return the variances from random errors in the bins' widths (differential non-linearity, DNL)."""
    variances = np.zeros(influence.shape[1])
    for number, data in enumerate(problem.sets):
        if not data.histogram.code_scatter:
            continue
        by_edge: np.ndarray | float = 0.0
        for block in problem.blocks(x, number):
            safe = np.maximum(block.probabilities[:, 1:-1], 1e-12)  # Without the underflow and overflow.
            weights = influence[problem.index[number][block.groups]]
            pull = np.einsum("kgn,gkq->gnq", block.slopes[..., 1:-1] / safe, weights, optimize=True)
            density = block.counts.sum(axis=1, keepdims=True) * np.sqrt(safe[:, 1:] * safe[:, :-1])
            by_edge = by_edge + np.einsum("gn,gnq->nq", density, np.diff(pull, axis=1))
        # An error in one width moves every edge above it.
        by_width = np.cumsum(np.asarray(by_edge)[::-1], axis=0)
        # A width below all the pixels moves only the bias, whose zero the codes themselves define.
        by_width = np.minimum(np.abs(by_width), np.abs(by_width - by_width[-1]))
        variances += data.histogram.code_scatter**2 * np.square(by_width).sum(axis=0)
    return variances


def _from_intensity_variance(
    problem: Problem, x: np.ndarray, covariance: Covariance, with_gain: np.ndarray
) -> float:
    """Return the gain's shift from the systematic error of the intensity variance within a scene's levels.

    That error is common to all levels. `with_gain` holds each entry's covariance with the gain.
    """
    shift = 0.0
    for data, index in zip(problem.sets, problem.index, strict=True):
        if (levels := data.histogram.levels) is not None:
            error = np.zeros(len(x))
            error[index[:, SPREAD]] = levels.signal_variance_doubt * (data.working.e_per_dn or 1.0) ** 2
            shift += with_gain * problem.precision @ error * _fitted_scale(problem, x, covariance, error)
    return shift


def _from_intensity_skew(problem: Problem, x: np.ndarray, number: int) -> float:
    """Return half of what `cic_per_flux` adds to the gain, for the share of a scene that has no empty pixels.

    There it is measured only by the skew, to which blinking light adds as well.
    """
    hist, index = problem.sets[number].histogram, problem.index[number]
    if hist.levels is None or not problem.free[index[0, PER_FLUX]]:
        return 0.0
    bright = np.average(x[index[:, FLUX]] > _NO_EMPTY_PIXELS, weights=hist.group_pixels)
    growth = x[index[0, PER_FLUX]]
    return bright * x[index[0, GAIN]] * growth / (4 * (1 + growth))


def _fitted_scale(problem: Problem, x: np.ndarray, covariance: Covariance, error: np.ndarray) -> float:
    """Return the fitted scale of the systematic error in the intensity variance, if significantly over 1.

    Variance that no neighbour shares grows as the square of the light, and so bends the noise curve.
    """
    pull = problem.precision * error
    information = pull @ error - pull @ covariance.times(pull[:, None])[:, 0]
    if not information > 0:
        return 1.0
    scale = max(pull @ (x - problem.centre) / information, 0.0)
    return math.sqrt(max(scale**2 - critical_sigmas() ** 2 / information, 1.0))


def _from_response_scatter(problem: Problem, solution: Solution, with_gain: np.ndarray) -> float:
    """Return the gain's shift from the PRNU of evenly lit single frames, which cannot tell it from noise.

    It adds a Gaussian variance to the pixels, so the fit responds to it as to a rise in the read noise.
    In a scene it is part of the error of the intensity variance.
    """
    shift, first = 0.0, 0
    for data, index in zip(problem.sets, problem.index, strict=True):
        if data.histogram.levels is None and len(index) == 1 and data.histogram.frames_read <= 1:
            noise, gain, flux = solution.x[index[0, [NOISE, GAIN, FLUX]]]
            response = with_gain[index[0]] @ solution.best.information[first, :, NOISE]
            shift += response * (PRNU * gain * flux) ** 2 / (2 * noise)
        first += len(index)
    return shift


def _from_readout_response(problem: Problem, x: np.ndarray, number: int) -> float:
    """Return the gain's shift from the error in the share of a pixel's signal that goes to its neighbour."""
    hist, index = problem.sets[number].histogram, problem.index[number]
    empty = np.exp(-x[index[:, FLUX]]) @ hist.group_pixels / hist.pixels
    # That share counts once in single events, and three times in a variance taken from differences.
    return x[index[0, GAIN]] * hist.crosstalk_error * (3 - 2 * empty)


def _relative_gain_scatter(hist: Counts) -> float:
    """Return the rms by which the gain changes through the recording and across the chip, relatively."""
    found = (each for each in hist.diagnostics if each.code in ("gain_drift", "gain_across_chip"))
    return math.hypot(*(each.values["scatter"] for each in found))


def _from_unknown_conversion(problem: Problem, number: int) -> float:
    """Return the shift of a scene's gain from not knowing e⁻/DN, in electrons at the assumed value."""
    data = problem.sets[number]
    if data.histogram.levels is None or data.histogram.e_per_dn is not None:
        return 0.0
    return _UNKNOWN_CONVERSION * (data.working.e_per_dn or 1.0)
