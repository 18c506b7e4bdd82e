"""NumPyro's NUTS kernel on the model, with a thread for each chain.

NumPyro's `MCMC` runs chains in parallel only over devices that must be set up before JAX starts, and compiles
again for every run. Here the target is an argument of one compiled transition.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from jaxcic.compiled import stored
from jaxcic.sampling.model import LATENT, Target, model

# The greatest tree depth of NUTS: a trajectory doubles at most this often.
_MAX_DEPTH = 8
# A potential energy from which any point of positive density is accepted.
_HUGE = np.float64(1e300)


class Draws(NamedTuple):
    """Consecutive draws. Every array starts with the axes (chains, draws)."""

    z: np.ndarray
    acceptance: np.ndarray
    diverging: np.ndarray


def joined(batches: list[Draws]) -> Draws:
    return Draws(*(np.concatenate(each, axis=1) for each in zip(*batches, strict=True)))


def _transition(
    _: None, target: Target, state: Any, momentum: Array, step: Array, seed: Array
) -> tuple[Any, Array]:
    """Return the next `state` of (z, potential energy, gradient), and (acceptance, steps, diverging, z)."""
    kernel = NUTS(
        potential_fn=partial(potential_energy, model, (target,), {}),
        step_size=step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MAX_DEPTH,
    )
    z, energy, gradient = state
    before = kernel.init(jax.random.wrap_key_data(seed, impl="threefry2x32"), 0, {LATENT: z})
    # With the last transition's energy and gradient in place, those of `init` are never computed.
    before = before._replace(r={LATENT: momentum}, potential_energy=energy, z_grad={LATENT: gradient})
    after = kernel.sample(before, (), {})
    report = jnp.append(jnp.stack([after.accept_prob, after.num_steps, after.diverging]), after.z[LATENT])
    return (after.z[LATENT], after.potential_energy, after.z_grad[LATENT]), report


# A user's priors are code that may change between processes, so a transition with any is not stored.
_stored_transition, _transition_with_priors = stored(_transition), jax.jit(_transition, static_argnums=0)


class Chains:
    """Chains at positions `z`, of shape (chains, entries). Each has its own stream of random numbers."""

    def __init__(self, target: Target, z: np.ndarray, seeds: np.random.SeedSequence, tick: Callable[[], Any]):
        self._generators = [np.random.default_rng(each) for each in seeds.spawn(len(z))]
        self._tick, self._lock = tick, threading.Lock()
        self._stop, self.gradients = False, 0
        self.restart(target, z)

    def restart(self, target: Target, z: np.ndarray) -> None:
        """Continue from `z` with another target."""
        self.target, self._on_device = target, jax.device_put(target)
        # A transition with no step and no momentum gives the energy and gradient, and compiles nothing new.
        rest = np.float64(0.0), np.zeros(2, np.uint32)
        self._states = [self._moved((start, _HUGE, 0 * start), 0 * start, *rest)[0] for start in z]

    def _moved(self, *arguments: Any) -> tuple[Any, np.ndarray]:
        transition = _transition_with_priors if self.target.priors else _stored_transition
        state, report = transition(None, self._on_device, *arguments)
        return tuple(map(np.asarray, state)), np.asarray(report)

    @property
    def z(self) -> np.ndarray:
        return np.array([state[0] for state in self._states])

    @property
    def finite(self) -> np.ndarray:
        """Which chains stand where the posterior is positive."""
        return np.array([energy < _HUGE and np.isfinite(slope).all() for _, energy, slope in self._states])

    def run(self, count: int, step: float) -> Draws:
        chains, run_one = len(self._states), partial(self._run_one, count=count, step=step)
        with ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
            try:
                reports = np.array(list(pool.map(run_one, range(chains))))
            except BaseException:
                # After Ctrl-C the pool waits for its threads, which must not finish their draws first.
                self._stop = True
                raise
        self.gradients += int(reports[..., 1].sum())
        return Draws(z=reports[..., 3:], acceptance=reports[..., 0], diverging=reports[..., 2] > 0)

    def _run_one(self, chain: int, count: int, step: float) -> list[np.ndarray]:
        generator, state = self._generators[chain], self._states[chain]
        reports: list[np.ndarray] = []
        with jax.enable_x64(True):
            while len(reports) < count and not self._stop:
                momentum = generator.standard_normal(state[0].shape)
                # A step that varies cannot resonate with the period of a Gaussian's orbits.
                jittered = np.float64(step * generator.uniform(0.9, 1.1))
                seed = generator.integers(2**32, size=2, dtype=np.uint32)
                state, report = self._moved(state, momentum, jittered, seed)
                reports.append(report)
                with self._lock:
                    self._tick()
        self._states[chain] = state
        return reports
