"""From the optimiser's last state to a `FitResult`: covariance, derived parameters and their flags."""

import numpy as np

from jaxcic.fitting.goodness import goodness, resampled_variances
from jaxcic.fitting.information import Covariance
from jaxcic.fitting.problem import BIAS, CIC, FLUX, GAIN, Problem
from jaxcic.fitting.scoring import ScoringState
from jaxcic.params import Params, stage_probability
from jaxcic.results.fit_result import DN_NAMES, UNITS, Estimate, FitResult
from jaxcic.version import __version__


def covariance_at(problem: Problem, state: ScoringState) -> Covariance:
    """The inverse Fisher information. Entries on a bound count as free, so other errors allow for them."""
    assert state.best is not None
    return Covariance(problem.layout, state.best.information, problem.free)


def means_over_groups(problem: Problem, number: int) -> np.ndarray:
    """The matrix, of shape (entries, 5), that takes the vector to one data set's mean parameters."""
    index = problem.index[number][:, :5]
    means = np.zeros((problem.layout.size, 5))
    np.add.at(means, (index, np.arange(5)), 1 / len(index))
    return means


def summarise(
    problem: Problem, state: ScoringState, number: int = 0, gain_error: float | None = None
) -> FitResult:
    """One data set's result, before any verdict on whether its gain is measurable.

    A `gain_error` replaces the curvature's, and the other errors follow it through their correlations.
    """
    assert state.best is not None
    data, index, x = problem.sets[number], problem.index[number], state.x
    hist, k = data.histogram, data.working.e_per_dn
    assert k is not None
    means, covariance = means_over_groups(problem, number), covariance_at(problem, state)
    free = problem.free[index[0, :5]]
    mean = np.where(free, x @ means, x[index[0, :5]])
    values, jacobian = _in_both_units(mean, problem.cic_is_ratio(number), k, problem.stages)
    gradients = means @ jacobian.T
    influence = covariance.times(gradients)
    if gain_error is not None:
        with_gain = influence[index[0, GAIN]]
        shrink = 1 - gain_error**2 / with_gain[GAIN]
        influence = influence - shrink * np.outer(influence[:, GAIN], with_gain / with_gain[GAIN])
    matrix = gradients.T @ influence
    matrix = (matrix + matrix.T) / 2
    variances = np.diag(matrix).copy()
    variances[np.abs(jacobian) @ (free & ~covariance.informed[index[0, :5]]) > 0] = np.inf
    if hist.e_per_dn is None:
        values[:FLUX] = variances[:FLUX] = matrix[:FLUX] = matrix[:, :FLUX] = np.nan

    quality = goodness(problem, x, number)
    robust = None
    if quality.rejected:
        scaled = variances * quality.chi2 / quality.dof
        robust = np.sqrt(np.maximum(scaled, resampled_variances(problem, x, number, influence)))

    bounded = (problem.free & ((x <= problem.lower) | (x >= problem.upper)))[index].all(axis=0)
    estimates = {}
    for row, name in enumerate((*Params._fields, *DN_NAMES)):
        fixed = not (np.abs(jacobian[row]) @ free)
        known = bool(np.isfinite(values[row]))
        robust_error = float(robust[row]) if robust is not None and known and not fixed else None
        error = float(np.sqrt(np.abs(variances[row])))
        estimates[name] = Estimate(float(values[row]), error, fixed, bool(bounded[row % 5]), robust_error)

    errors = np.sqrt(np.abs(covariance.variances()))
    frames = {"bias_dn": x[index[:, BIAS]] / k, "bias_dn_error": errors[index[:, BIAS]] / k}
    if index[0, FLUX] != index[-1, FLUX]:
        frames |= {"flux": x[index[:, FLUX]], "flux_error": errors[index[:, FLUX]]}
    return FitResult(
        model=problem.model,
        valid=state.converged,
        e_per_dn=hist.e_per_dn,
        stages=problem.stages,
        pixels=hist.pixels,
        parameters={name: estimates[name] for name in UNITS},
        log_likelihood=state.best.value
        if len(problem.sets) == 1
        else _own_log_likelihood(problem, x, number),
        goodness=quality,
        warnings=hist.warnings,
        covariance=matrix[:5, :5],
        covariance_dn=matrix[5:, 5:],
        converged=state.converged,
        distance=state.distance,
        free_parameters=int(problem.free[np.unique(index)].sum()),
        frames=frames,
        deferred=float(hist.deferred) if problem.model == "exact" else 0.0,
        findings=hist.findings,
        provenance={
            "version": __version__,
            "files": list(hist.files),
            "options": hist.options,
            "camera": hist.camera,
        },
        histogram=hist,
    )


def _in_both_units(mean: np.ndarray, is_ratio: bool, k: float, stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The five parameters in electrons and then in DN, and their Jacobian of shape (10, 5)."""
    scale = np.array([1 / k, 1 / k, 1, 1 / k, 1])
    values, jacobian = np.concatenate([mean, mean * scale]), np.vstack([np.eye(5), np.diag(scale)])
    probability = stage_probability(mean[GAIN], stages)
    slope = (1 + probability) / (stages * mean[GAIN])
    if is_ratio:
        values[CIC] *= probability
        jacobian[CIC, [CIC, GAIN]] = probability, mean[CIC] * slope
    else:
        values[5 + CIC] /= probability
        jacobian[5 + CIC, [CIC, GAIN]] = 1 / probability, -mean[CIC] * slope / probability**2
    return values, jacobian


def _own_log_likelihood(problem: Problem, x: np.ndarray, number: int) -> float:
    return float(sum(block.statistics()[0].sum() for block in problem.blocks(x, number)))
