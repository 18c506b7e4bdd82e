"""The gain's error budget: every term that is added to the error from the Fisher information.

The terms are independent, so their squares add up to the square of the quoted error. Those that a fit can
compute for itself are listed in `quoted_covariance`. Those that need a second fit are added by `with_term`.

A formal error is from the Fisher information alone. A scene is frames of uneven light, sorted into levels of
brightness. `PER_FLUX` (`cic_per_flux`) is the growth of the register's own charge with the flux, and `SPREAD`
the variance of the signal within a level. In einsum, k is a parameter, g a group, n a bin and q a quantity.
"""

import math
from dataclasses import replace

import numpy as np

from jaxcic.fitting.engine.derivatives import CIC, FLUX, GAIN, NOISE, PER_FLUX, SPREAD
from jaxcic.fitting.solving import Solution
from jaxcic.histogram.guesses import FEW_EMPTY_FLUX
from jaxcic.histogram.levels import PRNU
from jaxcic.results.fit_result import FitResult, Goodness
from jaxcic.significance import critical_sigmas

# A smooth misfit can move a parameter by about the root of its excess χ², in formal errors. The excess in
# wide bins is taken to lie in this many independent shapes, one of which moves the gain.
_SMOOTH_MODES = 6
# Parts of the data whose agreement has a lower p-value scale the errors by the Birge ratio, √(χ²/dof).
# Scaling too often costs little, so this is looser than the p-value at which a misfit is reported.
_BIRGE_P_VALUE = 0.02
# With e⁻/DN unknown, so is the excess noise factor 2 − 1/gain. From 3 to 30 e⁻/DN that moves a gain taken
# from the variance by this many DN per electron (rms).
_UNKNOWN_CONVERSION = 0.05
# A term below this share of the formal error would raise it by under 0.005 %, and is left out.
_NEGLIGIBLE = 0.01
# The diagnostics that give the gain's relative rms `scatter`, through the recording and across the chip.
GAIN_VARIES = ("gain_drift", "gain_across_chip")


def quoted_covariance(
    solution: Solution, influence: np.ndarray, formal: np.ndarray, fit: Goodness, checks: dict[str, Goodness]
) -> tuple[np.ndarray, dict[str, float]]:
    """Return the covariance to quote for one data set's quantities, and the gain's error budget in DN.

    Args:
        influence: The covariance of each fitted parameter (rows) with each reported quantity (columns). The
            quantities are bias, read noise, register CIC, gain and flux in e⁻, then the same five in DN.
        formal: The quantities' covariance from the Fisher information alone.
        fit, checks: The overall χ² test, and further ones by name; see `misfit_factor`.
    """
    problem, hist, variances = solution.problem, solution.histogram, np.abs(formal.diagonal())
    # The part of each variance that is due to the priors on register CIC, whose 1/σ² is `precision`.
    on_register = problem.precision * np.isin(problem.column, (CIC, PER_FLUX))
    from_priors = np.minimum(on_register @ influence**2, variances)
    # A drift has a term of its own, so the test between the recording's halves must not count it again.
    if any(each.code == "gain_drift" for each in hist.diagnostics):
        checks = {name: test for name, test in checks.items() if name != "halves"}
    # A misfit makes the priors no less certain.
    from_misfit = (misfit_factor(fit, checks, hist.levels is not None) - 1) * (variances - from_priors)
    if fit.rejected and hist.levels is None:
        from_misfit = np.maximum(from_misfit, _sandwich(solution, influence) - variances)
    # These terms are variances of every quantity, and leave the correlations as they are.
    scatter = {
        "statistical": variances - from_priors,
        "register_cic": from_priors,
        "misfit": from_misfit,
        "converter_codes": _from_code_widths(solution, influence),
    }
    # These terms are shifts of the gain, in electrons, which the other quantities follow.
    gain, k = solution.index[0, GAIN], solution.data.e_per_dn
    changes = [each for each in hist.diagnostics if each.code in GAIN_VARIES]
    shifts = {
        "intensity_variance": _from_intensity_variance(solution, influence[:, GAIN]),
        "intensity_skew": _from_intensity_skew(solution),
        "response_scatter": _from_response_scatter(solution, influence[:, GAIN]),
        "readout_response": _from_readout_response(solution),
        "gain_variation": solution.x[gain] * math.hypot(*(each.values["scatter"] for each in changes)),
        "unknown_conversion": _UNKNOWN_CONVERSION * k if hist.levels and hist.e_per_dn is None else 0.0,
    }
    # A gain that is fixed, or on which there is no information, has no variance and takes no shift.
    least = _NEGLIGIBLE * math.sqrt(variances[GAIN])
    shifts = {name: abs(size) for name, size in shifts.items() if abs(size) > least > 0}

    inflation = np.divide(sum(scatter.values()), variances, out=np.ones(len(formal)), where=variances > 0)
    quoted = formal * np.outer(np.sqrt(inflation), np.sqrt(inflation))
    if shifts:
        shift = math.hypot(*shifts.values()) * influence[gain] / influence[gain, GAIN]
        quoted += np.outer(shift, shift)
    if hist.response_removed and variances[NOISE]:
        # The read-out's crosstalk was undone, which rescales the read noise with about twice its error.
        noise = solution.x[solution.index[0, NOISE]] * formal[NOISE] / formal[NOISE, NOISE]
        shift = 2 * hist.crosstalk_error * noise * (np.arange(len(noise)) % 5 == NOISE)
        quoted += np.outer(shift, shift)
    terms = {name: math.sqrt(each[GAIN]) for name, each in scatter.items()} | shifts
    return quoted, {name: float(size / k) for name, size in terms.items() if size or name == "statistical"}


def with_term(result: FitResult, name: str, size_dn: float) -> FitResult:
    """Return the result with one more term in its budget, and the gain's error and covariances widened."""
    budget = result.error_budget | {name: math.hypot(result.error_budget.get(name, 0.0), size_dn)}
    ratio = math.hypot(*budget.values()) / result.parameters["gain_dn"].error
    parameters = dict(result.parameters)
    for key in ("gain", "gain_dn"):
        if np.isfinite((gain := parameters[key]).value):
            wider, formal = ratio * gain.error, gain.formal_error or gain.error
            parameters[key] = replace(gain, error=wider, robust_error=wider, formal_error=formal)
    scale = np.where(np.arange(5) == GAIN, ratio, 1.0)
    return replace(
        result,
        error_budget=budget,
        parameters=parameters,
        covariance=result.covariance * np.outer(scale, scale),
        covariance_dn=result.covariance_dn * np.outer(scale, scale),
    )


def rescaled(budget: dict[str, float], formal: float, total: float) -> dict[str, float]:
    """Return a fit's budget scaled to a posterior, whose error is `formal` before widening, `total` after."""
    in_posterior = {name: size for name, size in budget.items() if name in ("statistical", "register_cic")}
    added = {name: size for name, size in budget.items() if name not in in_posterior}
    if not added or total <= formal:
        return _scaled_to(in_posterior, total)
    return _scaled_to(in_posterior, formal) | _scaled_to(added, math.sqrt(total**2 - formal**2))


def _scaled_to(terms: dict[str, float], total: float) -> dict[str, float]:
    length = math.hypot(*terms.values())
    if not 0 < length < math.inf:
        return {next(iter(terms)): total}
    return {name: size * total / length for name, size in terms.items()}


def misfit_factor(goodness: Goodness, checks: dict[str, Goodness], scene: bool) -> float:
    """Return the factor by which failed χ² tests multiply the variances; 1 if none failed.

    `checks` may hold "summed" (all frames as one), "wide" (a few merged bins), and the tests of whether the
    "levels", or the "halves" of the recording, agree on the gain.
    """
    factors = [1.0]
    for name, test in {"all": goodness, **checks}.items():
        failed = test.p_value < _BIRGE_P_VALUE if name in ("levels", "halves") else goodness.rejected
        if name == "wide" and test.rejected and scene:
            # Each level's own flux and variance hide more of a misfit, so all χ² beyond 3σ of chance counts.
            factors.append(max(test.chi2 / test.dof, test.chi2 - test.dof - 3 * math.sqrt(2 * test.dof)))
        elif name == "wide" and test.rejected:
            factors.append(1 + (test.chi2 - test.dof) / min(test.dof, _SMOOTH_MODES))
        elif test.dof and failed:
            factors.append(test.chi2 / test.dof)
    return max(factors)


def _sandwich(solution: Solution, influence: np.ndarray) -> np.ndarray:
    """Return the larger of two sandwich estimates of the variances: one over bins, and one over frames."""
    by_bin: np.ndarray | float = 0.0
    by_group = []
    for block in solution.blocks():
        safe = np.where(block.probabilities > 0, block.probabilities, 1.0)
        excess = block.counts / safe - block.counts.sum(axis=1, keepdims=True)
        weights = influence[solution.index[block.groups]]
        pull = np.einsum("kgn,gn,gkq->gnq", block.slopes, excess, weights, optimize=True)
        by_bin = by_bin + pull.sum(axis=0)
        by_group.append(pull.sum(axis=1))
    groups = np.concatenate(by_group)
    between_groups = len(groups) * groups.var(axis=0, ddof=1) if len(groups) > 1 else 0.0
    return np.maximum(np.square(by_bin).sum(axis=0), between_groups)


def _from_code_widths(solution: Solution, influence: np.ndarray) -> np.ndarray:
    """Return the variances from random errors in the bins' widths (differential non-linearity, DNL)."""
    problem, variances = solution.problem, np.zeros(influence.shape[1])
    for number, data in enumerate(problem.sets):
        if not data.histogram.code_scatter:
            continue
        by_edge: np.ndarray | float = 0.0
        for block in problem.blocks(solution.x, number):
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


def _from_intensity_variance(solution: Solution, with_gain: np.ndarray) -> float:
    """Return the gain's shift from the systematic error (`signal_variance_doubt`) of the levels' `SPREAD`.

    That error is common to all levels. `with_gain` holds each parameter's covariance with the gain.
    """
    problem, shift = solution.problem, 0.0
    for data, index in zip(problem.sets, problem.index, strict=True):
        if (levels := data.histogram.levels) is not None:
            error = np.zeros(len(solution.x))
            error[index[:, SPREAD]] = levels.signal_variance_doubt * data.e_per_dn**2
            shift += with_gain * problem.precision @ error * _fitted_scale(solution, error)
    return shift


def _fitted_scale(solution: Solution, error: np.ndarray) -> float:
    """Return the multiple of the systematic `error` that the fitted variances show, less chance; at least 1.

    That error is detail too fine to measure. It grows as the light squared, and so bends the transfer curve.
    """
    pull = solution.problem.precision * error
    information = pull @ error - pull @ solution.covariance.times(pull[:, None])[:, 0]
    if not information > 0:
        return 1.0
    scale = max(pull @ (solution.x - solution.problem.centre) / information, 0.0)
    return math.sqrt(max(scale**2 - critical_sigmas() ** 2 / information, 1.0))


def _from_intensity_skew(solution: Solution) -> float:
    """Return half of what `cic_per_flux` adds to the gain, for the share of a scene that has no empty pixels.

    There it is measured only by the skew, to which blinking light adds as well. With c for `cic_per_flux`,
    variance over mean is gain·(2 + c)/(1 + c), so c accounts for about gain·c/(2·(1 + c)).
    """
    hist, table = solution.histogram, solution.x[solution.index]
    if hist.levels is None or not solution.problem.free[solution.index[0, PER_FLUX]]:
        return 0.0
    bright = np.average(table[:, FLUX] > FEW_EMPTY_FLUX, weights=hist.group_pixels)
    return bright * table[0, GAIN] * table[0, PER_FLUX] / (4 * (1 + table[0, PER_FLUX]))


def _from_response_scatter(solution: Solution, with_gain: np.ndarray) -> float:
    """Return the gain's shift from the PRNU of evenly lit single frames, which cannot tell it from noise.

    PRNU adds a Gaussian variance to the pixels, so the fit responds as to a rise in the read noise. In a
    scene it is part of the systematic error of `SPREAD`.
    """
    problem, shift = solution.problem, 0.0
    for number, (data, index) in enumerate(zip(problem.sets, problem.index, strict=True)):
        if data.histogram.levels is None and len(index) == 1 and data.histogram.frames_read <= 1:
            noise, gain, flux = solution.x[index[0, [NOISE, GAIN, FLUX]]]
            response = with_gain[index[0]] @ solution.best.information[problem.rows(number).start, :, NOISE]
            shift += response * (PRNU * gain * flux) ** 2 / (2 * noise)  # Δ(noise) = Δ(variance)/(2·noise).
    return shift


def _from_readout_response(solution: Solution) -> float:
    """Return the gain's shift from the error in the share of a pixel's signal that goes to its neighbour."""
    hist, table = solution.histogram, solution.x[solution.index]
    empty = np.exp(-table[:, FLUX]) @ hist.group_pixels / hist.pixels
    # A share s lowers a gain from single events by s, and one from variances by 3·s. `empty` weights them.
    return table[0, GAIN] * hist.crosstalk_error * (3 - 2 * empty)
