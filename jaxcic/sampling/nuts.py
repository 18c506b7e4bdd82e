"""NUTS chains, one thread each, around a single compiled transition of NumPyro's.

NumPyro's `MCMC` runs chains in parallel only over devices that must be set up before JAX starts, and compiles
again for every run. Here the data and the coordinates are arguments, and the warm-up's decisions are Python.
"""

import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet

from jaxcic.likelihood import Likelihood
from jaxcic.params import Params
from jaxcic.sampling import coordinates
from jaxcic.sampling.coordinates import Domain, Whitening
from jaxcic.sampling.priors import Prior, log_prior

# A trajectory doubles at most this often.
MAX_DEPTH = 8


class Target(NamedTuple):
    """The posterior, as a pytree."""

    likelihood: Likelihood
    priors: Mapping[int, Prior]
    domain: Domain
    white: Whitening


class Stretch(NamedTuple):
    """Consecutive draws. Every array starts with the axes (chains, draws)."""

    z: np.ndarray
    acceptance: np.ndarray
    steps: np.ndarray
    diverging: np.ndarray


def joined(stretches: list[Stretch]) -> Stretch:
    return Stretch(*(np.concatenate(each, axis=1) for each in zip(*stretches, strict=True)))


def potential(target: Target, z: Array) -> Array:
    """Minus the log posterior density of z, up to a constant."""
    y, whitening_term = coordinates.unwhitened(jnp, target.domain, target.white, z)
    values, jacobian_term = coordinates.natural(jnp, target.domain, y)
    values = Params(values.bias, *(value[0] for value in values[1:]))
    fit = target.likelihood(coordinates.stage_rate(jnp, target.domain, values))
    return -(fit + log_prior(target.priors, values, target.domain.free) + jacobian_term + whitening_term)


@jax.jit
def _transition(
    target: Target, state: IntegratorState, step: Array, depth: Array, seed: Array
) -> tuple[Any, Array]:
    """The next state, and (acceptance, steps, diverging, z)."""
    _, leapfrog = velocity_verlet(lambda z: potential(target, z), euclidean_kinetic_energy)
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        state,
        jnp.ones_like(state.z),
        step,
        jax.random.wrap_key_data(seed, impl="threefry2x32"),
        max_tree_depth=(depth, MAX_DEPTH),
    )
    report = jnp.stack([tree.sum_accept_probs / tree.num_proposals, tree.num_proposals, tree.diverging])
    after = (tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
    return after, jnp.concatenate([report, tree.z_proposal])


class Chains:
    """Chains at positions `z`, of shape (chains, entries). Each has its own stream of random numbers."""

    def __init__(self, target: Target, z: np.ndarray, seeds: np.random.SeedSequence, tick: Callable[[], Any]):
        self._generators = [np.random.default_rng(each) for each in seeds.spawn(len(z))]
        self._tick, self._lock = tick, threading.Lock()
        self._stop = False
        self.depth = MAX_DEPTH
        self.aim(target, z)

    def aim(self, target: Target, z: np.ndarray) -> None:
        """Go on from `z` with another target."""
        self.target, self._on_device = target, jax.device_put(target)
        # The one compiled function evaluates the start too: one step of 0, down from a huge potential.
        self._states = [
            _transition(
                self._on_device,
                IntegratorState(*jax.device_put((start, 0 * start, np.float64(1e300), 0 * start))),
                np.float64(0.0),
                np.int32(1),
                np.zeros(2, np.uint32),
            )[0]
            for start in z
        ]

    @property
    def z(self) -> np.ndarray:
        return np.array([state[0] for state in self._states])

    @property
    def finite(self) -> np.ndarray:
        """Which chains stand where the posterior is positive."""
        return np.array(
            [np.asarray(state[1]) < 1e300 and np.isfinite(state[2]).all() for state in self._states]
        )

    def run(self, count: int, step: float) -> Stretch:
        chains = len(self._states)
        with ThreadPoolExecutor(min(chains, os.cpu_count() or 1)) as pool:
            try:
                reports = np.array(
                    list(pool.map(self._run_one, range(chains), [count] * chains, [step] * chains))
                )
            except BaseException:
                # After Ctrl-C the pool waits for its threads, which must not finish their draws first.
                self._stop = True
                raise
        return Stretch(reports[..., 3:], reports[..., 0], reports[..., 1], reports[..., 2] > 0)

    def _run_one(self, chain: int, count: int, step: float) -> list[np.ndarray]:
        generator, (z, energy, gradient) = self._generators[chain], self._states[chain]
        reports: list[np.ndarray] = []
        with jax.enable_x64(True):
            while len(reports) < count and not self._stop:
                state = IntegratorState(z, generator.standard_normal(z.shape), energy, gradient)
                # A step that varies cannot resonate with the period of a Gaussian's orbits.
                jittered = np.float64(step * generator.uniform(0.9, 1.1))
                seed = generator.integers(2**32, size=2, dtype=np.uint32)
                (z, energy, gradient), report = _transition(
                    self._on_device, state, jittered, np.int32(self.depth), seed
                )
                reports.append(np.asarray(report))
                with self._lock:
                    self._tick()
        self._states[chain] = z, energy, gradient
        return reports
