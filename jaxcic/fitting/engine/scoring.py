"""Fisher scoring within bounds, as an optax gradient transformation.

A point `x` is a table, with a row for each group of pixels, such as a frame, and a column for each kind of
parameter. `space.ties` says which cells are one shared parameter. A score is the log-likelihood's gradient.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.fitting.engine.derivatives import FLUX, GAIN, NOISE, Trial
from jaxcic.fitting.engine.information import Inverse
from jaxcic.fitting.engine.space import Space, along_ridge

if TYPE_CHECKING:
    import optax

# A fit has converged if its log-likelihood is estimated to lie within this of the maximum: 0.015 σ away.
DISTANCE_GOAL = 1e-4
# A converged point is preferred to one whose log-likelihood is higher by less than this: 0.14 σ.
NEAR_TIE = 0.01
# Limits on the work of a fit that does not converge. An ordinary one takes under ten evaluations.
_MAX_EVALUATIONS, _SHORTEST_STEP = 150, 1e-6
# Enough for each of bias, read noise, register CIC, gain and flux to reach a bound and leave it again.
_MOST_ACTIVE_SET_CHANGES = 12
# Armijo's condition: a step must gain this share of the rise that its slope predicts, or else a whole unit of
# log-likelihood. One that fails is shortened to the top of a parabola, within these fractions of its length.
_SUFFICIENT_RISE, _BACKTRACKING = 0.2, (0.2, 0.7)
# The quadratic model is not trusted beyond a factor of about two, exp(0.7), in gain or read noise.
_TRUST_RADIUS = 0.7


class ScoringState(NamedTuple):
    """The best point so far, and the step being tried from it.

    Attributes:
        pinned: The active set: cells that the step takes to a bound, or leaves there.
        slope: The rise in log-likelihood over the step, to first order.
        length: The fraction of the step that is being tried.
        distance: Estimated distance to the maximum, in log-likelihood.
        found: The number of the evaluation that found `x`; 0 while no point has had a finite likelihood.
    """

    x: Any
    step: Any
    pinned: Any
    value: Any
    round_off: Any
    slope: Any
    length: Any
    distance: Any
    found: Any
    evaluations: Any

    @classmethod
    def before(cls, start: Any) -> "ScoringState":
        numbers = np.array([-np.inf, 0.0, 0.0, 1.0, np.inf, 0.0, 0.0])  # The fields from `value` on.
        return cls(start, np.zeros(start.shape), np.zeros(start.shape, bool), *numbers)

    @property
    def converged(self) -> Any:
        return self.distance < DISTANCE_GOAL

    @property
    def finished(self) -> Any:
        no_start = (self.evaluations > 0) & (self.found == 0)
        stalled = (self.evaluations >= _MAX_EVALUATIONS) | (self.length < _SHORTEST_STEP)
        return self.converged | no_start | stalled


def fisher_scoring(space: Space) -> "optax.GradientTransformationExtraArgs":
    """Return an optimiser that takes Newton steps with the expected information, and backtracks.

    The loss is the negative log-likelihood. Besides its gradient, `update` takes its `value`, the `round_off`
    in that, and the `information`.
    """
    # optax is slow to import, and a process that finds its compiled code on disk never needs it.
    import optax

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        trial = Trial(-extra["value"], extra["round_off"], -gradient, extra["information"])
        rise = jnp.where(is_finite(trial), trial.value - state.value, -jnp.inf)
        slope, count = state.length * state.slope, state.evaluations + 1
        vertex = jnp.where(slope > 0, slope / (2 * (slope - rise)), 0.0)
        shorter = state._replace(length=state.length * vertex.clip(*_BACKTRACKING), evaluations=count)
        accepted = rise > jnp.minimum(_SUFFICIENT_RISE * slope, 1.0) - state.round_off
        state = tree_where(accepted, accepted_state(space, params, trial, count), shorter)
        # The path is curved, to follow the likelihood's ridge of constant flux × gain.
        new = along_ridge(space, state.x, state.length * state.step, state.pinned)
        return jnp.where(state.converged, state.x, new) - params, state

    return optax.GradientTransformationExtraArgs(ScoringState.before, update)


def scoring_step(space: Space, state: ScoringState, x: Array, trial: Trial) -> tuple[ScoringState, Array]:
    """Return the new state and the point to try next, given the likelihood at `x`."""
    import optax

    extra = {"value": -trial.value, "round_off": trial.round_off, "information": trial.information}
    updates, new = fisher_scoring(space).update(-trial.scores, state, x, **extra)
    return new, space.within(optax.apply_updates(x, updates))  # type: ignore[arg-type, return-value]


def is_finite(trial: Trial) -> Array:
    return jnp.isfinite(trial.value + trial.round_off + trial.scores.sum() + trial.information.sum())


def tree_where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def accepted_state(space: Space, x: Array, here: Trial, evaluations: Any) -> ScoringState:
    """Accept `x`, and find the best step within the bounds under the quadratic model there."""
    ties, free, least, most = space.ties, space.free, space.lower - x, space.upper - x
    # The step stops at the first bound that it meets, except for the groups' own fluxes, which are only
    # clipped, since many may reach 0 together. Rows that are padding have a `data_set` of −1.
    several = (space.data_set >= 0).sum() > 1
    stops_the_step = ~(ties.own & space.is_in(FLUX) & several)

    def score_after(step: Array) -> Array:
        return here.scores - (here.information * step[:, None]).sum(axis=2)

    # An active-set method: go as far as the first bound, pin it, and release any whose score points in.
    def update_active_set(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, pinned, changes_left = carry
        change = Inverse.of(jnp, ties, here.information, ~pinned).times(score_after(step)[..., None])[..., 0]
        room = jnp.where(change < 0, least, most) - step
        crosses = jnp.abs(change) > jnp.abs(room)
        fraction = jnp.where(crosses, room / jnp.where(crosses, change, 1.0), 1.0)
        first = jnp.where(stops_the_step, fraction, 1.0).min()
        step = ties.tied((step + first * change).clip(least, most))
        remaining, crossed = ties.total(score_after(step)), crosses.any()
        inward = jnp.where(step - least < most - step, remaining > 0, remaining < 0) & pinned & free
        pinned = jnp.where(crossed, pinned | (crosses & (fraction <= first)), pinned & ~inward)
        return step, ties.tied(pinned), jnp.where(crossed | inward.any(), changes_left - 1, 0)

    score = ties.total(here.scores)
    pinned = ~free | ((least == 0) & (score <= 0)) | ((most == 0) & (score >= 0))
    start = jnp.zeros_like(score), pinned, jnp.asarray(_MOST_ACTIVE_SET_CHANGES)
    step, pinned, _ = jax.lax.while_loop(lambda carry: carry[2] > 0, update_active_set, start)
    slope = (step * here.scores).sum()
    distance = jnp.abs(slope + (step * score_after(step)).sum()) / 2  # The quadratic model's rise.
    scales = np.array([GAIN, NOISE])
    length = 1 / jnp.maximum(jnp.abs(step[:, scales] / x[:, scales]).max() / _TRUST_RADIUS, 1.0)
    value, round_off = here.value, here.round_off
    return ScoringState(x, step, pinned, value, round_off, slope, length, distance, evaluations, evaluations)
