"""The profile likelihood: the greatest likelihood with one parameter held at a value."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcic.fitting.engine.derivatives import BIAS, CIC, GAIN, NOISE
from jaxcic.fitting.engine.scoring import DISTANCE_GOAL, NEAR_TIE
from jaxcic.fitting.estimates import means_over_groups
from jaxcic.fitting.problem import COLUMNS, Problem
from jaxcic.fitting.solving import Solution, solve
from jaxcic.params import stage_probability

# An end of a confidence interval is found to within this many standard deviations.
_TOLERANCE = 0.004
# A refit stops at this estimated distance to its maximum, in log-likelihood, and adds that to its value.
_NEAR_ENOUGH = 0.01
# The most steps outwards in search of an end.
_MAX_STEPS = 40
# These parameters are positive, and are stepped in their logarithm.
_SCALES = ("gain", "read_noise")
# The most rounds of fitting the frames' biases and the other parameters by turns.
_MAX_ROUNDS = 20


class ProfilePoint(NamedTuple):
    """The held value, and the best fit there as a vector `x` of the original problem, with its value."""

    held: float
    x: np.ndarray
    log_likelihood: float
    converged: bool


class ProfileLikelihood:
    """The greatest likelihood at given values of the parameter `name`, about the fit `peak`. Needs float64.

    Attributes:
        points: The maximum `peak`, and then every point found so far. Each starts the search for the next.
        error: The parameter's standard error, from the curvature at the peak.
        least, most: The parameter's bounds.
    """

    def __init__(self, peak: Solution, name: str) -> None:
        problem = peak.problem
        self.problem, self.name = problem, name
        # The parameter's places in the vector. Each frame has its own bias, and their mean is profiled.
        self._entries = np.unique(problem.index[0][:, COLUMNS[name]])
        self._weights = means_over_groups(problem, 0)[self._entries, BIAS] if name == "bias" else np.ones(1)
        gradient = np.bincount(self._entries, self._weights, len(peak.x))
        variance = gradient @ peak.covariance.times(gradient[:, None])[:, 0]
        value, self.error = float(gradient @ peak.x), float(np.sqrt(np.abs(variance)))
        self.least, self.most = problem.lower[self._entries[0]], problem.upper[self._entries[0]]
        if name == "register_cic":
            # The vector holds Q/P: the chance that a stage makes a charge over the chance that it doubles an
            # electron. P changes so little with the gain that the error of P is left out.
            probability = self._stage_probability(peak.x)
            value, self.error = value * probability, self.error * probability
            self.most = self._stage_probability(problem.upper)
        self.points = [ProfilePoint(value, peak.x, peak.value, peak.converged)]

    def at(self, value: float) -> ProfilePoint:
        """Return the maximum at this value, and keep it in `points`."""
        point = self._maximise(value, min(self.points, key=lambda each: abs(each.held - value)).x)
        if not point.converged:
            again = self._maximise(value, self.points[0].x)
            point = max(point, again, key=lambda each: each.log_likelihood + NEAR_TIE * each.converged)
        self.points.append(point)
        return point

    def _stage_probability(self, x: np.ndarray) -> float:
        return float(stage_probability(x[self.problem.index[0][0, GAIN]], self.problem.stages))

    def _maximise(self, value: float, start: np.ndarray) -> ProfilePoint:
        data, model, stages = self.problem.sets[0], self.problem.model, self.problem.stages
        # In uneven light (`lit`), register CIC of 0 would also remove its rise with the flux. So stay above.
        least = 1e-15 if self.problem.lit and COLUMNS[self.name] == CIC else -np.inf
        held = Problem([replace(data, fixed={**data.fixed, self.name: max(value, least)})], model, stages)
        # Keep the priors, unless Q itself is held: they are stated for Q/P.
        held.precision = self.problem.precision if held.cic_is_ratio(0) else held.precision
        if self.name == "bias":
            solution = self._maximise_at_mean_bias(held, value, start)
        else:
            solution = solve(held, np.clip(start, held.lower, held.upper), _NEAR_ENOUGH)
        x = solution.x.copy()
        if self.name == "register_cic" and value:
            x[self._entries] = min(value / self._stage_probability(x), 1.0)
        converged = solution.distance < _NEAR_ENOUGH
        return ProfilePoint(value, x, solution.value + (solution.distance if converged else 0.0), converged)

    def _maximise_at_mean_bias(self, held: Problem, mean: float, x: np.ndarray) -> Solution:
        """Alternate between fitting the shared parameters and a Newton step in the biases at a fixed mean."""
        entries, weights = self._entries, self._weights
        biases = x[entries] + mean - x[entries] @ weights
        for _ in range(_MAX_ROUNDS):
            for entry, bias in zip(entries, biases, strict=True):
                held.hold(entry, bias)
            solution = solve(held, np.clip(x, held.lower, held.upper))
            score = solution.best.score[entries]
            information = held.layout.total(solution.best.information.diagonal(axis1=1, axis2=2))[entries]
            # A frame with no pixels has no information, and its bias stays.
            variance = np.divide(1, information, out=np.zeros_like(score), where=information > 0)
            # The second term is the Lagrange multiplier's, which keeps the weighted mean as it is.
            step = variance * (score - weights * (weights * variance @ score) / (weights**2 @ variance))
            if step @ score / 2 < DISTANCE_GOAL:
                return solution
            x, biases = solution.x, biases + step
        return replace(solution, distance=np.inf)


def sigmas_below_peak(profile: ProfileLikelihood, log_likelihood: float) -> float:
    """Return √(2·Δ ln L) from the peak, which is the distance from it in standard deviations."""
    return float(np.sqrt(2 * max(profile.points[0].log_likelihood - log_likelihood, 0.0)))


def interval_end(profile: ProfileLikelihood, sign: int, sigmas: float) -> tuple[float, bool]:
    """Return the end of the interval of `sigmas` on the side `sign` (±1), and whether a bound cut it short.

    Steps outwards bracket the end, and Brent's method then finds it.
    """
    from scipy.optimize import brentq

    centre, bound = profile.points[0].held, profile.most if sign > 0 else profile.least
    misses = {centre: -sigmas}

    def excess(value: float) -> float:
        if value not in misses:
            miss = sigmas_below_peak(profile, profile.at(value).log_likelihood) - sigmas
            misses[value] = miss if abs(miss) > _TOLERANCE else 0.0
        return misses[value]

    inner, reach = centre, min(sigmas * profile.error or np.inf, _longest_first_step(profile))
    for _ in range(_MAX_STEPS):
        if inner == bound:
            return bound, True
        outer = centre * np.exp(sign * reach / centre) if profile.name in _SCALES else centre + sign * reach
        outer = float(np.clip(outer, profile.least, profile.most))
        if excess(outer) >= 0:
            return brentq(excess, inner, outer, xtol=1e-5 * abs(outer - inner), disp=False), False
        # With an exponent of 1 this would reach the end of a parabolic profile, so 1.3 steps past it.
        inner, reach = outer, reach * min((sigmas / max(excess(outer) + sigmas, 1e-9)) ** 1.3, 3.0)
    return bound, True


def _longest_first_step(profile: ProfileLikelihood) -> float:
    """Return a limit on the first step, for degenerate parameters whose formal error is far too large."""
    peak = profile.points[0]
    if profile.name == "bias":
        return float(10 * peak.x[profile.problem.index[0][0, NOISE]])  # Ten read noises.
    if profile.name in _SCALES:
        return 0.7 * peak.held  # A factor of 2, since the step is in the logarithm.
    # Flux and register CIC may triple. From 0 they step by a thousandth of their range, and at most by 0.01.
    return max(2 * peak.held, 1e-3 * min(profile.most, 10.0))
