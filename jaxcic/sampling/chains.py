"""Markov chains from NumPyro's NUTS kernel, with a thread for each chain.

NumPyro's `MCMC` runs chains in parallel only over devices that must be set up before JAX starts, and compiles
again for every run. Here the target (the posterior) is an argument of one transition, compiled once.

The chains move in z: whitened coordinates, in which the posterior is close to a standard normal. The
likelihood comes from an FFT of fixed size, which is accurate only for some range of the parameters.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer import NUTS

from jaxcic.compiled import stored
from jaxcic.errors import InputError
from jaxcic.frames.parallel import usable_cores
from jaxcic.sampling.coordinates.whitening import refitted
from jaxcic.sampling.model import Target, extremes, log_density, points_around, with_fft_for

# The greatest tree depth of NUTS: a trajectory doubles at most this often.
_MAX_DEPTH = 8
# A transition that starts from this potential energy accepts any point of positive density.
_HUGE_ENERGY = np.float64(1e300)
# At first the FFT must be accurate out to `_FIRST_REACH` standard deviations. Later it must be accurate
# `_MARGIN` times as far from the draws' mean as they have gone.
_FIRST_REACH, _MARGIN = 4.0, 1.25
# When z is whitened anew, the step is raised to at least this: a shorter one was forced by poor coordinates.
_LEAST_NEW_STEP = 0.2


class Draws(NamedTuple):
    """Consecutive draws, with the `gradients` that each cost. Every array's axes start (chains, draws)."""

    z: np.ndarray
    acceptance: np.ndarray
    diverging: np.ndarray
    gradients: np.ndarray


def joined(batches: list[Draws]) -> Draws:
    return Draws(*(np.concatenate(each, axis=1) for each in zip(*batches, strict=True)))


def _transition(_: None, target: Target, state: Any, momentum: Array, step: Array, seed: Array) -> Any:
    """Return the next `state` of (z, potential energy, gradient), and one draw's fields of `Draws`."""
    kernel = NUTS(
        potential_fn=lambda z: -log_density(target, z),
        step_size=step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MAX_DEPTH,
    )
    z, energy, gradient = state
    before = kernel.init(jax.random.wrap_key_data(seed, impl="threefry2x32"), 0, z)
    # With the last transition's energy and gradient in place, those of `init` are never computed.
    after = kernel.sample(before._replace(r=momentum, potential_energy=energy, z_grad=gradient), (), {})
    state = after.z, after.potential_energy, after.z_grad
    return state, (after.z, after.accept_prob, after.diverging, after.num_steps)


# A user's priors are code that may change between processes, so a transition with any is not stored.
_stored_transition, _transition_with_priors = stored(_transition), jax.jit(_transition, static_argnums=0)


class Chains:
    """Chains on one target, for use in float64 mode. `tick` is called after every draw.

    Attributes:
        step: The size of a leapfrog step.
        gradients: The number of gradients evaluated so far, which measures the work done.
    """

    def __init__(self, target: Target, chains: int, seed: int, tick: Callable[[], Any]) -> None:
        random = np.random.default_rng(seed)
        self._generators, self._tick, self.gradients = random.spawn(chains), tick, 0
        z = random.uniform(-2, 2, (chains, len(target.gaussian.centre)))  # NumPyro's usual starting range.
        # For a standard normal, the best leapfrog step falls as the fourth root of the dimension. The factor
        # is only a first guess, which the warm-up adapts.
        self.step = 1.65 * z.shape[1] ** -0.25
        self._covered = np.vstack([z, points_around(target, _FIRST_REACH)])  # The FFT must suit these z.
        self._restart(with_fft_for(target, self._covered), z)

    def _restart(self, target: Target, z: Any) -> None:
        self.target, self._on_device = target, jax.device_put(target)
        self._states = list(map(self._first_state, z))

    def __len__(self) -> int:
        return len(self._states)

    def _first_state(self, z: np.ndarray) -> Any:
        """Return the state at z, or nearer to the centre if the posterior is zero there."""
        for start in (z / 4**attempt for attempt in range(5)):
            # A transition with no step or momentum gives the energy and gradient, and compiles nothing new.
            zero, seed = 0 * start, np.zeros(2, np.uint32)
            state, _ = self._advance((start, _HUGE_ENERGY, zero), zero, np.float64(0.0), seed)
            _, energy, gradient = state
            if energy < _HUGE_ENERGY and np.isfinite(gradient).all():
                return state
        raise InputError("the posterior is zero or not finite around the best fit; check the priors")

    def _advance(self, *arguments: Any) -> Any:
        transition = _transition_with_priors if self.target.priors else _stored_transition
        return jax.tree.map(np.asarray, transition(None, self._on_device, *arguments))

    def run(self, count: int) -> Draws:
        """Return the next `count` draws of every chain."""
        stop = threading.Event()
        with ThreadPoolExecutor(min(len(self), usable_cores())) as pool:
            try:
                chains = list(pool.map(partial(self._run_one, count, stop), range(len(self))))
            finally:
                stop.set()  # After Ctrl-C the pool waits for its threads, which must not draw on.
        draws = Draws(*map(np.array, zip(*chains, strict=True)))
        self.gradients += int(draws.gradients.sum())
        return draws

    def _run_one(self, count: int, stop: threading.Event, chain: int) -> list[Any]:
        """Return one chain's fields of `Draws`. It has its own random numbers, so threads change no draw."""
        generator, state = self._generators[chain], self._states[chain]
        rows: list[Any] = []
        with jax.enable_x64(True):  # The mode is each thread's own.
            while len(rows) < count and not stop.is_set():
                momentum = generator.standard_normal(state[0].shape)
                # A step that varies cannot resonate with the period of a Gaussian's orbits.
                step = np.float64(self.step * generator.uniform(0.9, 1.1))
                seed = generator.integers(2**32, size=2, dtype=np.uint32)
                state, row = self._advance(state, momentum, step, seed)
                rows.append(row)
                self._tick()
        self._states[chain] = state
        return list(zip(*rows, strict=True))

    def enlarge_fft(self, z: np.ndarray) -> bool:
        """Enlarge the FFT unless it is accurate well beyond these draws; return whether it had to change.

        The likelihood is NaN where its FFT is not accurate, which to a chain looks like a prior's bound.
        """
        z = z.reshape(-1, z.shape[-1])
        z = z.mean(axis=0) + _MARGIN * (z - z.mean(axis=0))
        points, light_terms = extremes(self.target, z)
        if self.target.likelihood.covers(points, **light_terms):
            return False
        self._covered = np.vstack([self._covered, z])
        self._restart(with_fft_for(self.target, self._covered), [position for position, _, _ in self._states])
        return True

    def rewhiten(self, z: np.ndarray) -> None:
        """Fit the coordinates to the chains' latest draws. That does the work of adapting a mass matrix."""
        gaussian, self._covered = refitted(self.target.domain, self.target.gaussian, np.concatenate(z))
        self._restart(self.target._replace(gaussian=gaussian), self._covered.reshape(z.shape)[:, -1])
        self.step = max(self.step, _LEAST_NEW_STEP)
