"""Profile-likelihood intervals, which hold where symmetric errors do not.

`register_cic` is the chance Q that a stage of the gain register makes a charge. `cic_ratio` is Q over the
chance P that a stage doubles an electron. A result has `levels` (of brightness) if its light is uneven.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Real
from statistics import NormalDist

import jax
import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting.problem import DataSet, Problem
from jaxcic.fitting.profile_likelihood import ProfileLikelihood, interval_end, sigmas_below_peak
from jaxcic.fitting.single import naming_files
from jaxcic.fitting.solving import Solution, solve
from jaxcic.params import stage_probability
from jaxcic.results.fit_result import FitResult, e_per_dn_used, fitted_histogram, fitted_point
from jaxcic.results.interval import Interval

# A log-likelihood that is higher by this much belongs to another maximum.
_HIGHER_MAXIMUM = 0.02
# An end is trusted if the profile there is within this many standard deviations of the level asked for.
_END_TOLERANCE = 0.05


def profile(result: FitResult, name: str, level: float = 0.95) -> Interval:
    """Return a parameter's profile interval: the values that a likelihood-ratio test does not reject.

    Args:
        result: What `fit` or `compare` returned. A loaded result holds no pixels, and will not do.
        name: A key of `result.parameters`. Each frame has its own bias, and their mean is profiled.
        level: The confidence level.

    The interval stops at a bound. If that of register CIC reaches 0, its other end is an upper limit.
    """
    return profiles(result, [name], level)[name]


def profiles(result: FitResult, names: Iterable[str], level: float = 0.95) -> dict[str, Interval]:
    """Return `profile` for several parameters. Those that differ only by a unit share one search."""
    check_level(level)
    if not isinstance(result, FitResult):
        raise InputError(f"profile takes the result of a fit, not a {type(result).__name__}")
    with naming_files(fitted_histogram(result)):
        axes = {name: _search_axis(result, name) for name in names}
        with jax.enable_x64(True):
            peak = _rebuilt(result)
            intervals = {
                axis: _interval(peak, axis, float(level), _widening(result, axis))
                for axis in sorted({axis for axis, _ in axes.values()})
            }
    widened = "the fit is rejected, so this interval was widened as its error was"
    misfit = (widened,) if result.goodness.rejected else ()
    return {
        name: _converted(intervals[axis], name, convert, misfit) for name, (axis, convert) in axes.items()
    }


def _widening(result: FitResult, name: str) -> float:
    """Return the factor by which to widen an interval: the quoted error over the Fisher information's."""
    estimate = result.parameters.get(f"{name}_dn") or result.parameters[name]
    return estimate.error / estimate.formal_error if estimate.formal_error else 1.0


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0.1 <= level <= 1 - 1e-9:
        raise InputError(f"level must be a probability from 0.1 to below 1, such as 0.95, not {level!r}")


def _search_axis(result: FitResult, name: str) -> tuple[str, Callable[[float], float]]:
    """Return the parameter to search along, and the monotonic function that gives `name` from it."""
    if name not in result.parameters:
        raise InputError(f"cannot profile {name!r}: choose from {', '.join(result.parameters)}")
    estimates, stages, point = result.parameters, result.stages, fitted_point(result).params
    in_dn = "cic_ratio" if name == "register_cic" else f"{name}_dn"
    if result.levels and (name == "flux" or np.isnan(estimates.get(in_dn, estimates[name]).value)):
        raise InputError(f"{name} has no interval, because this scene does not measure one value of it")
    if np.isnan(estimates[name].value):
        if in_dn in estimates and np.isfinite(estimates[in_dn].value):
            raise InputError(f"{name} needs e⁻/DN, which is not known: give e_per_dn, or profile {in_dn}")
        raise InputError(f"{name} has no interval, because no multiplication was measurable")
    if estimates[name].fixed:
        raise InputError(f"{name} was fixed in this fit, so it has no interval")
    if name == "register_cic" and estimates["gain"].fixed:
        return "cic_ratio", lambda ratio: ratio * stage_probability(point.gain, stages)
    if name == "register_cic" and estimates["cic_ratio"].fixed:
        return "gain", lambda gain: min(estimates["cic_ratio"].value * stage_probability(gain, stages), 1.0)
    if name == "cic_ratio" and estimates["register_cic"].fixed:
        return "gain", lambda gain: point.register_cic / stage_probability(gain, stages)
    scale = e_per_dn_used(result) if name.endswith("_dn") else 1.0
    return name.removesuffix("_dn"), lambda value: value / scale


def _converted(
    interval: Interval, name: str, convert: Callable[[float], float], warnings: tuple[str, ...]
) -> Interval:
    """Return the interval of `name` from that of its search axis. The ends swap if `convert` decreases."""
    (low, low_at_bound), (high, high_at_bound) = sorted(
        [
            (float(convert(interval.low)), interval.low_at_bound),
            (float(convert(interval.high)), interval.high_at_bound),
        ]
    )
    value, warnings = float(convert(interval.value)), (*interval.warnings, *warnings)
    return Interval(name, interval.level, value, low, high, low_at_bound, high_at_bound, warnings)


def _rebuilt(result: FitResult) -> Solution:
    """Return the solution that `result` reports, by setting up its problem and solving that again."""
    if not result.converged:
        raise InputError("the fit did not converge, so there is no maximum to profile from")
    point, estimates = fitted_point(result).params, result.parameters
    # A result with no gain is a fit of bias and read noise alone, in which the rest were held.
    fixed = {
        name: float(np.mean(value))
        for name, value in point._asdict().items()
        if estimates[name].fixed
        or (np.isnan(estimates["gain_dn"].value) and name not in ("bias", "read_noise"))
    }
    if estimates["cic_ratio"].fixed:
        fixed.pop("register_cic", None)
        fixed["cic_ratio"] = estimates["cic_ratio"].value
    if "cic_per_flux" in estimates and estimates["cic_per_flux"].fixed:
        fixed["cic_per_flux"] = result.cic_per_flux
    problem = Problem([DataSet(fitted_histogram(result), fixed)], result.model, result.stages)
    peak = solve(problem, problem.vector([fitted_point(result)]))
    same_height = abs(peak.best.value - result.log_likelihood) < _HIGHER_MAXIMUM + peak.best.round_off
    if not (same_height and problem.free.sum() == result.free_parameters):
        raise InputError("this result is not the maximum for its own pixels; profile takes results of `fit`")
    return peak


def _interval(peak: Solution, name: str, level: float, widening: float, restarts: int = 3) -> Interval:
    """Return one parameter's interval, in electrons. Start again if the search meets a higher maximum."""
    curve, sigmas = ProfileLikelihood(peak, name), widening * NormalDist().inv_cdf((1 + level) / 2)
    (low, low_at_bound), (high, high_at_bound) = (interval_end(curve, sign, sigmas) for sign in (-1, 1))
    top, highest = curve.points[0], max(curve.points, key=lambda point: point.log_likelihood)
    if highest.log_likelihood > top.log_likelihood + _HIGHER_MAXIMUM and restarts:
        interval = _interval(solve(peak.problem, highest.x), name, level, widening, restarts - 1)
        note = "the profile met a higher maximum than the fit's, and is measured from that one"
        return replace(interval, warnings=tuple(dict.fromkeys([note, *interval.warnings])))
    # A refit that stops short understates the likelihood, which matters only at an end.
    at_ends = [min(curve.points, key=lambda point: abs(point.held - end)) for end in (low, high)]
    trusted = all(
        point.converged and abs(sigmas_below_peak(curve, point.log_likelihood) - sigmas) < _END_TOLERANCE
        for point, bounded in zip(at_ends, (low_at_bound, high_at_bound), strict=True)
        if not bounded
    )
    # Q/P ≤ 1 is the only upper bound that is physical. The others are where the computation stops.
    high = np.inf if high_at_bound and name in ("gain", "flux") else high
    warnings = () if trusted else ("a refit at an end did not converge, so this interval may be too narrow",)
    return Interval(name, level, top.held, low, high, low_at_bound, high_at_bound, warnings)
