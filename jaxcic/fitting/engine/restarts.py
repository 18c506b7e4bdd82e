"""Maximise with an optax optimiser, which is restarted from time to time in newly whitened coordinates.

At the start of each run the Fisher information whitens the parameters to z, and the unit of length is the
estimated distance to the maximum z₀. So the loss is close to |z − z₀|²/2 with |z₀| = 1: the usual learning
rates suit every camera, and the least loss is about 0, as Polyak's step size assumes. The information also
says when to stop; every step is the optimiser's own. `x` holds the parameters, in a row for each frame.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import Trial
from jaxcic.fitting.engine.information import Inverse
from jaxcic.fitting.engine.scoring import NEAR_TIE, ScoringState, accepted_state, is_finite, tree_where
from jaxcic.fitting.engine.space import Space, along_ridge

# Limits on the work of an optimiser that does not converge.
_MOST_STEPS, _MOST_RUNS = 20_000, 60
# A run ends when this share of its gap in log-likelihood is left, or after this many steps with no rise.
_SHARE_LEFT, _PATIENCE = 1e-3, 40
# A run without a better point is repeated with steps shorter by this factor, down to the least scale.
_SHRINKAGE, _LEAST_STEP_SCALE = 5.0, 1e-4


class _Best(NamedTuple):
    state: ScoringState
    information: Array


def maximise_with_restarts(
    optimizer: optax.GradientTransformation, evaluate: Callable[[Array], Trial], space: Space, start: Array
) -> ScoringState:
    """Restart the optimiser from the best point so far until that has converged, or a limit is reached."""
    optimizer = optax.with_extra_args_support(optimizer)
    _check_usable(optimizer)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        (state, _), step_scale, runs = carry
        spent = (state.evaluations >= _MOST_STEPS) | (runs >= _MOST_RUNS) | (step_scale <= _LEAST_STEP_SCALE)
        finite_start = (runs == 0) | (state.found > 0)  # `found` is 0 until a point has a finite likelihood.
        return ~state.converged & ~spent & finite_start

    def one_run(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, step_scale, runs = carry
        new = _run(optimizer, evaluate, space, best, step_scale)
        return new, jnp.where(new.state.value > best.state.value, 1.0, step_scale / _SHRINKAGE), runs + 1

    # With no information yet, the first run only evaluates the start.
    nothing = _Best(ScoringState.before(start), jnp.zeros((*start.shape, start.shape[1])))
    best, _, _ = jax.lax.while_loop(unfinished, one_run, (nothing, np.float64(1.0), np.int64(0)))
    return best.state


def _check_usable(optimizer: optax.GradientTransformationExtraArgs) -> None:
    """Refuse an optimiser that cannot take a step in a vector, given what a run gives it."""

    def step(z: Array) -> Any:
        return optimizer.update(z, optimizer.init(z), z, value=z @ z, grad=z, value_fn=lambda z: z @ z)

    try:
        jax.eval_shape(step, np.zeros(2))
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"this optimiser cannot step from a gradient, `value`, `grad` and `value_fn` alone ({error}); "
            "use another, such as optax.lbfgs(), or none"
        ) from error


def _run(
    optimizer: optax.GradientTransformationExtraArgs,
    evaluate: Callable[[Array], Trial],
    space: Space,
    origin: _Best,
    step_scale: Array,
) -> _Best:
    """Run the optimiser from `origin`, in coordinates whitened there, and return the best point."""
    first = origin.state
    on_a_bound = _on_a_bound(space, first.x)
    # Also hold the parameters that a Fisher scoring step from here would leave on their bounds.
    held = ~space.free | (on_a_bound & first.pinned & (first.step == 0))
    sigmas_to_go = jnp.where(first.found > 0, jnp.sqrt(2 * first.distance), 1.0)
    unit = sigmas_to_go * first.length * step_scale  # `length` ≤ 1 limits it to the trust region.
    unwhiten = _unwhitening(space, Inverse.of(jnp, space.ties, origin.information, ~held))

    def place(z: Array) -> Array:
        """Return `x` at `z`. The path is curved, to follow the likelihood's ridge of constant flux × gain."""
        return along_ridge(space, first.x, unit * unwhiten(z), held)

    def loss_of(log_likelihood: Array) -> Array:
        return (first.value + first.distance - log_likelihood) / (unit * sigmas_to_go)

    @jax.custom_jvp
    def log_likelihood(x: Array) -> Array:
        return evaluate(x).value

    @log_likelihood.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        trial = evaluate(*primals)
        return trial.value, (trial.scores * tangents[0]).sum()

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, z, optimizer_state, _ = carry
        x, pull_back = jax.vjp(place, z)
        trial, count = evaluate(x), best.state.evaluations + 1
        here, finite = _Best(accepted_state(space, x, trial, count), trial.information), is_finite(trial)
        rise = trial.value - best.state.value
        better = finite & ((rise > 0) | (here.state.converged & (rise > -NEAR_TIE)))
        best = tree_where(better, here, best._replace(state=best.state._replace(evaluations=count)))
        near = best.state.converged | (best.state.distance < _SHARE_LEFT * first.distance)
        stalled = count - jnp.maximum(best.state.found, first.evaluations) >= _PATIENCE
        met_a_bound = (_on_a_bound(space, x) & ~on_a_bound).any()
        over = near | stalled | met_a_bound | ~finite | (count >= _MOST_STEPS)

        def update() -> tuple[Any, Any]:
            (gradient,) = pull_back(-trial.scores / (unit * sigmas_to_go))
            extra = {"value": loss_of(trial.value), "grad": gradient}
            updates, later = optimizer.update(
                gradient, optimizer_state, z, value_fn=lambda z: loss_of(log_likelihood(place(z))), **extra
            )
            return optax.apply_updates(z, updates), later

        return best, *jax.lax.cond(over, lambda: (z, optimizer_state), update), over

    z = jnp.zeros(first.x.size + space.ties.shared.shape[2])  # Each cell of `x`, then each shared parameter.
    start = origin, z, optimizer.init(z), False  # The last member says whether the run is over.
    return jax.lax.while_loop(lambda carry: ~carry[-1], step, start)[0]


def _on_a_bound(space: Space, x: Array) -> Array:
    return (x <= space.lower) | (x >= space.upper)


def _unwhitening(space: Space, covariance: Inverse) -> Callable[[Array], Array]:
    """Return the inverse of whitening: the linear map from white noise to a table with this covariance."""
    own, shape = space.ties.own, covariance.scale.shape
    own_root = jax.vmap(_cholesky)(covariance.own + ~own[:, :, None] * np.eye(shape[1])) * own[:, :, None]
    shared_root = covariance.response @ _cholesky(covariance.shared)

    def unwhiten(z: Array) -> Array:
        from_own = (own_root * z[: own.size].reshape(shape)[:, None]).sum(axis=2)
        return (from_own + shared_root @ z[own.size :]) * covariance.scale

    return unwhiten


def _cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor without LAPACK, whose batched calls can deadlock in jaxlib."""

    def add_column(k: Any, root: Array) -> Array:
        column = jnp.where(jnp.arange(len(matrix)) >= k, matrix[:, k] - root @ root[k], 0.0)
        return root.at[:, k].set(column / jnp.sqrt(column[k]))

    return jax.lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix))
