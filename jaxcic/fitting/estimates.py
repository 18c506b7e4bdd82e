"""Turn the optimiser's solution into a `FitResult`, with errors in electrons and in DN.

A group is a frame or, in a scene (frames of uneven light), a brightness level. Q and P are the chances that a
register stage makes a charge, and doubles an electron. A formal error is from the Fisher information alone.
"""

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.fitting.engine.derivatives import BIAS, CIC, FLUX, GAIN, PER_FLUX
from jaxcic.fitting.judging.error_budget import quoted_covariance
from jaxcic.fitting.judging.goodness import agreement, goodness
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution
from jaxcic.histogram.counts import Counts, shot_variance_left
from jaxcic.models.register import charge_moments
from jaxcic.params import Params, stage_probability
from jaxcic.results.fit_result import ALL_UNITS, DN_NAMES, Estimate, FitResult
from jaxcic.version import __version__

# The quantities reported: bias, read noise, Q, gain and flux; the same in DN, with Q/P; Q/P's rise per e⁻.
_NAMES = (*Params._fields, *DN_NAMES, "cic_per_flux")
# An error that exceeds the formal one by this factor is reported as widened; less is round-off.
WIDENED = 1.001
# The kinds of defect whose pixels were masked, and so are missing from the histogram.
_MASKS = (
    *("bad_lines", "blank_frames", "cosmic_rays", "dead_pixels", "hot_pixels", "masked", "not_finite"),
    *("outliers", "padding", "beside_unknown", "odd_frames"),
)
_Columns = dict[str, np.ndarray]


def means_over_groups(problem: Problem, number: int) -> np.ndarray:
    """Return the matrix (vector length, 5) that averages data set `number`'s five parameters over groups."""
    index, hist = problem.index[number][:, :5], problem.sets[number].histogram
    means = np.zeros((problem.layout.size, 5))
    shares = hist.group_pixels[:, None] / hist.pixels if hist.levels else 1 / len(index)
    np.add.at(means, (index, np.arange(5)), shares)
    return means


def summarise(solution: Solution, gain_error: float | None = None) -> FitResult:
    """Return one data set's result, before any verdict on whether its gain is measurable.

    A `gain_error` (e⁻) replaces the formal one, and the other errors follow it through their correlations.
    """
    problem, hist, index, x = solution.problem, solution.histogram, solution.index, solution.x
    covariance, (values, gradients) = solution.covariance, _quantities(solution)
    influence = covariance.times(gradients)  # The covariance of each fitted parameter with each quantity.
    with_gain = influence[index[0, GAIN]]
    if gain_error is not None:
        # Shrink the gain's variance, and the part of every other covariance that the gain explains.
        shrink = 1 - gain_error**2 / with_gain[GAIN]
        influence = influence - shrink * np.outer(influence[:, GAIN], with_gain / with_gain[GAIN])
    matrix = gradients.T @ influence
    matrix = (matrix + matrix.T) / 2
    formal = np.abs(matrix.diagonal())

    quality, checks = goodness(solution)
    checks |= agreement(solution)
    matrix, budget = quoted_covariance(solution, influence, matrix, quality, checks)
    if hist.e_per_dn is None:
        # The quantities before the flux in `_NAMES` need e⁻/DN.
        values[:FLUX] = matrix[:FLUX] = matrix[:, :FLUX] = np.nan
    elif hist.e_per_dn_error:
        # The values in electrons scale with e⁻/DN, except Q: Q/P stays as it is, and P goes as ln gain.
        shift = np.append(values[:FLUX], np.zeros(len(values) - FLUX)) * hist.e_per_dn_error / hist.e_per_dn
        shift[CIC] /= max(np.log(values[GAIN]), 1.0)
        matrix += np.outer(shift, shift)

    is_fitted = np.abs(gradients.T) @ problem.free > 0
    quoted = np.sqrt(np.abs(matrix.diagonal()))
    unconstrained = np.abs(gradients.T) @ (problem.free & ~covariance.informed) > 0
    quoted[unconstrained & np.isfinite(values)] = np.inf
    bounded = (problem.free & ((x <= problem.lower) | (x >= problem.upper)))[index].all(axis=0)
    estimates = {}
    for row, name in enumerate(_NAMES[: len(values)]):
        total, own = float(quoted[row]), float(np.sqrt(formal[row]))
        measured = is_fitted[row] and np.isfinite(values[row])
        estimates[name] = Estimate(
            float(values[row]),
            total,
            fixed=not is_fitted[row],
            at_bound=bool(bounded[PER_FLUX if name == "cic_per_flux" else row % len(DN_NAMES)]),
            robust_error=total if measured and quality.rejected else None,
            formal_error=own if measured and total > WIDENED * own else None,
        )
    if (extra := estimates.get("cic_per_flux")) and extra.fixed and "cic_per_flux" not in solution.data.fixed:
        del estimates["cic_per_flux"]
    if np.isinf(estimates["gain_dn"].error):
        budget = {"statistical": np.inf}
    frames, levels = _by_group(solution, estimates)
    log_likelihood = solution.value
    if len(problem.sets) > 1:
        log_likelihood = float(sum(block.trial.value.sum() for block in solution.blocks()))
    provenance = {"files": list(hist.files), "options": hist.options, "camera": hist.camera}
    return FitResult(
        model=problem.model,
        e_per_dn=hist.e_per_dn,
        stages=problem.stages,
        pixels=hist.pixels,
        parameters={name: estimates[name] for name in ALL_UNITS if name in estimates},
        log_likelihood=log_likelihood,
        goodness=quality,
        diagnostics=(*hist.diagnostics, *_convergence(solution)),
        error_budget=budget,
        frames_read=hist.frames_read or None,
        share_used=_share_used(hist),
        covariance=matrix[:5, :5],
        covariance_dn=matrix[5:10, 5:10],
        converged=solution.converged,
        distance=solution.distance,
        free_parameters=int(problem.free[np.unique(index)].sum()),
        frames=frames,
        deferred=float(hist.deferred) if problem.model == "exact" else 0.0,
        provenance={"version": __version__, **provenance},
        histogram=hist,
        detector=hist.detector,
        gain_in_time=_gain_in_time(hist, estimates["gain_dn"]),
        checks=checks,
        levels=levels,
        maximum=problem.maximum(x, solution.number),
    )


def _convergence(solution: Solution) -> list[Diagnostic]:
    if solution.converged:
        return []
    short = f"an estimated {solution.distance:.2g} in log-likelihood short of the maximum"
    if solution.problem.optimizer is not None:
        remedy = "Leave out --optimizer (optimizer=) to use Fisher scoring, or change its learning rate"
        message = f"the optimiser that you chose did not converge: it stopped {short}. {remedy}"
        return [error("optimiser_stopped", message, distance=solution.distance)]
    remedy = "Fix the parameters that you know, or look at the histogram with --plot"
    message = f"the fit did not converge: it stopped {short}. {remedy}"
    return [error("not_converged", message, distance=solution.distance)]


def _share_used(hist: Counts) -> float:
    masked = sum(each.pixels for each in hist.findings if each.kind in _MASKS)
    in_no_level, _ = hist.levels.left_out if hist.levels else (0, None)
    unmasked = hist.pixels / (1 - in_no_level)
    return float(hist.pixels / (unmasked + masked))


def _gain_in_time(hist: Counts, gain: Estimate) -> _Columns:
    """Return the gain in each run of frames: the fitted one times a ratio that the run's noise gave."""
    if hist.gain_in_time is None or gain.fixed:
        return {}
    first, last, relative, error = hist.gain_in_time.T
    return {
        "first_frame": first,
        "last_frame": last,
        "gain_dn": gain.value * relative,
        "gain_dn_error": gain.value * error,
    }


def _quantities(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of those `_NAMES` that the problem has, and their gradients as columns."""
    problem, hist, x, first = solution.problem, solution.histogram, solution.x, solution.index[0]
    means, e_per_dn = means_over_groups(problem, solution.number), solution.data.e_per_dn
    if problem.lit:  # The problem has `cic_per_flux` as a sixth parameter.
        means = np.column_stack([means, np.arange(len(x)) == first[PER_FLUX]])
    entries = first[: means.shape[1]]
    point = np.where(problem.free[entries], x @ means, x[entries])

    def quantities(point: np.ndarray) -> np.ndarray:
        bias, noise, cic, gain, flux = point[:5]
        if hist.levels is not None:
            # Include the flux of the share of pixels that is in no brightness level, from their mean value.
            share, their_mean = hist.levels.left_out
            signal = share * (their_mean - np.average(hist.levels.mean, weights=hist.group_pixels)) * e_per_dn
            flux = flux + signal / (gain * (1 + point[PER_FLUX]))
        p = stage_probability(gain, problem.stages)
        rate, ratio = (cic * p, cic) if problem.cic_is_ratio(solution.number) else (cic, cic / p)
        in_dn = bias / e_per_dn, noise / e_per_dn, ratio, gain / e_per_dn, flux
        return np.array([bias, noise, rate, gain, flux, *in_dn, *point[5:]])

    # The complex-step method gives exact derivatives.
    jacobian = quantities(point[:, None] + 1e-20j * np.eye(len(point))).imag / 1e-20
    return quantities(point), means @ jacobian.T


def _by_group(solution: Solution, estimates: dict[str, Estimate]) -> tuple[_Columns, _Columns]:
    """Return a result's `frames` and `levels`: columns of values for each frame and each brightness level."""
    hist, index, x, e_per_dn = solution.histogram, solution.index, solution.x, solution.data.e_per_dn
    levels, deviations = hist.levels, np.sqrt(np.abs(solution.covariance.variances()))
    bias, bias_error = x[index[:, BIAS]] / e_per_dn, deviations[index[:, BIAS]] / e_per_dn
    light = {"flux": x[index[:, FLUX]], "flux_error": deviations[index[:, FLUX]]}
    if levels is None:
        frames = {"bias_dn": bias, "bias_dn_error": bias_error}
        flux_per_frame = index[0, FLUX] != index[-1, FLUX]
        return (frames | light if flux_per_frame else frames), {}
    # For each frame, a level that shares its fitted bias. `frame_bias` was subtracted before the fit.
    row = np.abs(levels.frame_group[:, None] - levels.bias_group).argmin(axis=1)
    flux, gain = estimates["flux"], estimates["gain_dn"]
    dn_per_flux = gain.value * (1 + x[index[0, PER_FLUX]])
    signal = levels.frame_mean - bias[row]
    change = (signal - signal.mean()) / dn_per_flux
    frames = {
        "bias_dn": bias[row] + levels.frame_bias,
        "bias_dn_error": bias_error[row],
        "flux": flux.value + change,
        "flux_error": np.hypot(
            levels.frame_mean_error / dn_per_flux, flux.error + np.abs(change) * gain.error / gain.value
        ),
    }
    noise = _noise_variance(solution) / e_per_dn**2
    return frames, {"pixels": hist.group_pixels * 1.0, **light, "mean_dn": levels.mean, "noise_dn2": noise}


def _noise_variance(solution: Solution) -> np.ndarray:
    """Return each level's shot and read variance (e⁻²), with rounding to ADC codes but not to wider bins."""
    hist, (params, per_flux, _) = solution.histogram, solution.problem.maximum(solution.x, solution.number)
    assert hist.levels is not None
    probability = stage_probability(params.gain, solution.problem.stages)
    mean_square_gain, _, cic_variance = charge_moments(params.gain, probability)
    ratio = params.register_cic / max(probability, 1e-300) + per_flux * params.flux
    code = min(hist.step, float(hist.levels.code_width)) * solution.data.e_per_dn
    # `noise_scale` allows for the noise of the bias estimates that were subtracted from the frames.
    readout = (params.read_noise * hist.noise_scale) ** 2 + code**2 / 12
    return shot_variance_left(hist) * (params.flux * mean_square_gain + ratio * cic_variance) + readout
