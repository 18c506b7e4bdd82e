"""`maximise`: the whole maximisation as one pure JAX function, for use under `jit` and `vmap`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import TableLayout, Trial, trial_at, unpacked
from jaxcic.fitting.engine.information import Ties
from jaxcic.fitting.engine.scoring import ScoringState, scoring_step
from jaxcic.fitting.engine.space import Space, limits
from jaxcic.likelihood import Likelihood, checked_shapes, parts_of
from jaxcic.models.precision import require_float64
from jaxcic.params import Params

if TYPE_CHECKING:
    from optax import GradientTransformation


class Best(NamedTuple):
    """What `maximise` found, as a pytree.

    Attributes:
        params: The best point, with the shapes of the start.
        log_likelihood: The value at that point; −inf if the likelihood is not finite at the start.
        converged: Whether `distance` is under 1e-4, which puts the parameters within 0.015 σ of the maximum.
        distance: How far the log-likelihood is estimated to lie below its maximum.
        steps: How many points were evaluated, not counting those of an optimiser's own line search.
    """

    params: Params
    log_likelihood: Any
    converged: Any
    distance: Any
    steps: Any


def maximise(
    likelihood: Likelihood,
    start: Params,
    optimizer: "GradientTransformation | None" = None,
    *,
    fix: Mapping[str, Any] | None = None,
) -> Best:
    """Find the nearest maximum within the physical bounds, wholly on the device. It needs float64.

    It is pure, and works under `jit` and `vmap` and on sharded batches. It gives no errors and tests nothing:
    `converged` does not say that the model suits the pixels. For those, use `fit`.

    Args:
        likelihood: One likelihood; for many, map over a `Likelihood.stack`.
        start: The first point, in electrons. A `bias` or `flux` with one value for each group of pixels
            (each row of the histogram, usually a frame) is fitted for each group.
        optimizer: An optax optimiser, or None for Fisher scoring. Its `update` is given the gradient, the
            parameters, `value`, `grad` and `value_fn`; one that needs more is refused. It sees whitened
            coordinates, in which the loss has its minimum of about 0 at a distance of about 1 from the start.
            Under `jit`, bind it with `functools.partial`.
        fix: Values to hold, by the names in `Params`.
    """
    require_float64()
    check_optimizer(optimizer)
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"maximise takes a Likelihood, not a {type(likelihood).__name__}")
    fixed = dict(fix or {}) | ({"register_cic": 0.0} if likelihood.model == "standard" else {})
    if unknown := fixed.keys() - set(Params._fields):
        raise InputError(f"cannot fix {min(unknown)!r}: choose from {', '.join(Params._fields)}")
    _, observed = parts_of(likelihood)
    start = checked_shapes(Params(*start)._replace(**fixed), observed, rates=1)  # One `register_cic` only.
    return _maximise(optimizer, frozenset(fixed), likelihood, start)


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not all(hasattr(optimizer, name) for name in ("init", "update")):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}")


def run_optimizer(
    optimizer: "GradientTransformation | None", evaluate: Callable[[Array], Trial], space: Space, start: Array
) -> ScoringState:
    """Maximise `evaluate` from `start` in one compiled loop, by Fisher scoring if `optimizer` is None."""
    if optimizer is not None:
        from jaxcic.fitting.engine.restarts import maximise_with_restarts

        return maximise_with_restarts(optimizer, evaluate, space, start)
    state, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].finished,  # The carry is the state, and the point to try next.
        lambda carry: scoring_step(space, *carry, evaluate(carry[1])),
        (ScoringState.before(start), start),
    )
    return state


@partial(jax.jit, static_argnums=(0, 1))
def _maximise(optimizer: Any, fixed: frozenset[str], likelihood: Likelihood, start: Params) -> Best:
    grids, observed = parts_of(likelihood)
    groups, stages = len(observed.counts.bins), likelihood.stages
    # The table has a row for each group and a column for each parameter. Unless `register_cic` is
    # fixed, its column holds its ratio to P, the chance that a stage doubles an electron.
    is_ratio, shape = "register_cic" not in fixed, TableLayout(flux_per_group=start.flux.ndim > 0, lit=False)
    fixed_rate = 0.0 if is_ratio else start.register_cic
    lower, upper = map(jnp.array, limits(jnp, likelihood.model, stages, observed.readout, fixed_rate))
    probability = jnp.maximum(jnp.expm1(jnp.log(start.gain) / stages), 1e-300) if is_ratio else 1.0
    columns = start._replace(register_cic=start.register_cic / probability)
    table = jnp.stack([jnp.broadcast_to(each, groups) for each in columns], axis=1)
    held = np.array([name in fixed for name in Params._fields])
    own = np.array([each.ndim > 0 for each in start])
    entries = np.arange(5 * groups).reshape(groups, 5)
    ties = Ties.of(np.where(own, entries, entries[0]), least_shared=1)
    lower, upper = jnp.where(held, table, lower), jnp.where(held, table, upper)
    space = Space(ties, lower, upper, np.zeros(groups, int), lit=False)
    evaluate = partial(trial_at, grids, shape, is_ratio, observed)
    state = run_optimizer(optimizer, evaluate, space, space.within(table))
    params, _ = unpacked(jnp, state.x, is_ratio, stages, shape)
    params = params._replace(bias=params.bias if start.bias.ndim else params.bias[0])
    return Best(params, state.value, state.converged, state.distance, state.evaluations.astype(int))
