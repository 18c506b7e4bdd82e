"""Maximum likelihood by Fisher scoring within bounds, as an optax gradient transformation."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import optax

from jaxcic.errors import InputError
from jaxcic.fitting.information import Covariance
from jaxcic.fitting.problem import CIC, FLUX, GAIN, NOISE, PER_FLUX, Evaluation, Problem

# Converged means that the log-likelihood is estimated to lie within this of its maximum: 0.015 σ.
DISTANCE_GOAL = 1e-4
_MAX_EVALUATIONS = 150
# From this flux on, the mean and the variance are nearly all that a histogram shows.
_BRIGHT = 7.0

# Called after every evaluation, for a progress bar.
on_step: ContextVar[Callable[[], object]] = ContextVar("on_step", default=lambda: None)


class ScoringState(NamedTuple):
    """The best point so far, and the step being tried from it.

    Attributes:
        distance: Estimated distance to the maximum, in log-likelihood.
        pinned: Entries that the step takes to a bound, or leaves there.
        length: The fraction of the step on trial.
    """

    x: np.ndarray
    best: Evaluation | None = None
    step: Any = None
    pinned: Any = None
    length: float = 1.0
    distance: float = np.inf
    evaluations: int = 0

    @property
    def value(self) -> float:
        return self.best.value if self.best else -np.inf

    @property
    def converged(self) -> bool:
        return self.distance < DISTANCE_GOAL


def fisher_scoring(problem: Problem) -> optax.GradientTransformationExtraArgs:
    """Newton steps with the expected information, shortened until the likelihood rises.

    `update` takes the score, and as extra arguments the other fields of an `Evaluation`.
    """

    def update(score: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        trial = Evaluation(score=score, **extra)
        if state.best is None:
            state = _aim(problem, params, trial, state)
        else:
            rise, slope = trial.value - state.best.value, state.length * (state.best.score @ state.step)
            if rise > min(0.2 * slope, 1.0) - state.best.round_off:
                state = _aim(problem, params, trial, state)
            else:
                summit = slope / (2 * (slope - rise)) if np.isfinite(rise) and slope > 0 else 0.0
                state = state._replace(length=state.length * float(np.clip(summit, 0.2, 0.7)))
        updates = 0 * params if state.converged else _along_ridge(problem, state) - params
        return updates, state._replace(evaluations=state.evaluations + 1)

    return optax.GradientTransformationExtraArgs(ScoringState, update)


def maximise(problem: Problem, start: np.ndarray) -> ScoringState:
    """Climb from `start`. Call it in float64 mode."""
    optimiser = fisher_scoring(problem)
    x, trial = start, problem.evaluate(start)
    if not _finite(trial):
        raise InputError("the likelihood is not finite at the starting values; check the fixed parameters")
    state: Any = optimiser.init(x)
    while True:
        on_step.get()()
        extra = trial._asdict()
        updates, state = optimiser.update(extra.pop("score"), state, x, **extra)
        if state.converged or state.evaluations >= _MAX_EVALUATIONS or state.length < 1e-6:
            return state
        x = optax.tree.add(x, updates).clip(problem.lower, problem.upper)
        try:
            trial = problem.evaluate(x)
        except InputError:
            # The step left the region that the model can compute: a shorter one follows.
            trial = trial._replace(value=-np.inf)
        if not _finite(trial):
            trial = trial._replace(value=-np.inf)


def best_of(states: list[ScoringState]) -> ScoringState:
    """The highest, where a converged one wins a near tie."""
    return max(states, key=lambda state: state.value + 0.01 * state.converged)


def _finite(trial: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in trial)


def _aim(problem: Problem, x: np.ndarray, here: Evaluation, state: ScoringState) -> ScoringState:
    """Accept `x`, and find the best step within the bounds under the quadratic model there."""
    layout, score = problem.layout, here.score

    def curvature_times(step: np.ndarray) -> np.ndarray:
        return layout.total((here.information @ step[layout.index][..., None])[..., 0])

    # An active-set method: go as far as the first bound, pin it, and release any pin that pulls inwards.
    least, most = problem.lower - x, problem.upper - x
    pinned = ~problem.free | ((least == 0) & (score <= 0)) | ((most == 0) & (score >= 0))
    step, pull = np.zeros_like(x), score
    # Many frames' own entries may reach a bound together; those do not hold the others back.
    common = (problem.column != FLUX) | (len(layout.index) == 1)
    common[layout.shared] = True
    for _ in range(12):
        change = Covariance(layout, here.information, ~pinned).times(pull[:, None])[:, 0]
        room = np.where(change < 0, least, most) - step
        crosses = np.abs(change) > np.abs(room)
        fraction = np.where(crosses, room / np.where(crosses, change, 1.0), 1.0)
        first = fraction[common].min(initial=1.0)
        step = np.minimum(np.maximum(step + first * change, least), most)
        pinned = pinned | (crosses & (fraction <= first))
        pull = score - curvature_times(step)
        if not crosses.any():
            inward = np.where(step - least < most - step, pull > 0, pull < 0) & pinned & problem.free
            if not inward.any():
                break
            pinned = pinned & ~inward
    distance = float(step @ (score + pull) / 2)

    # The quadratic model is not trusted beyond a factor of about two in gain or read noise.
    scales = (problem.column == GAIN) | (problem.column == NOISE)
    stretch = np.abs(step[scales] / x[scales]).max() / 0.7
    return ScoringState(x, here, step, pinned, 1 / max(stretch, 1.0), abs(distance), state.evaluations)


def _along_ridge(problem: Problem, state: ScoringState) -> np.ndarray:
    """Take the step in (flux·gain, CIC·gain, ln gain), where the likelihood's ridge is straight."""
    x, step = state.x, state.length * state.step
    moving = problem.free & ~state.pinned
    growth = np.where(moving, step / np.where(problem.column == GAIN, x, 1.0), 0.0)[problem.gain_of]
    tied = moving & ((problem.column == FLUX) | (problem.column == CIC))
    new = np.where(tied, (x + step + x * growth) * np.exp(-growth), x + step)
    new = np.where(moving & (problem.column == GAIN), x * np.exp(growth), new)
    for index in problem.index:
        if problem.lit or x[index[:, FLUX]].min() > _BRIGHT:
            _keep_moments(problem, index, x, step, new)
    return np.clip(new, problem.lower, problem.upper)


def _keep_moments(
    problem: Problem, index: np.ndarray, x: np.ndarray, step: np.ndarray, new: np.ndarray
) -> None:
    """Set one data set's fluxes and read noise in `new` so that its means and variance follow the step.

    Under bright light the data fix those two far better than any parameter in them.
    """
    new[index] = new[index].clip(problem.lower[index], problem.upper[index])
    flux, (noise, cic, gain) = index[:, FLUX], index[0, [NOISE, CIC, GAIN]]
    per_flux, more = (each[index[0, PER_FLUX]] if problem.lit else 0.0 for each in (x, step))
    growth = step[gain] / x[gain]
    if problem.free[flux].all():
        signal = (x[flux] * (1 + growth) + step[flux]) * (1 + per_flux) + x[flux] * more
        new[flux] = np.maximum(signal, 0) * x[gain] / (new[gain] * (1 + per_flux + more))
    if problem.free[noise]:
        light, brighter, after = (each[flux[x[flux].argmin()]] for each in (x, step, new))
        before = light * (2 + per_flux) + x[cic]
        wanted = x[gain] ** 2 * (
            before * (1 + 2 * growth) + brighter * (2 + per_flux) + light * more + step[cic]
        )
        shot = new[gain] ** 2 * (after * (2 + per_flux + more) + new[cic])
        new[noise] = np.sqrt(max(x[noise] * (x[noise] + 2 * step[noise]) + wanted - shot, x[noise] ** 2 / 9))
