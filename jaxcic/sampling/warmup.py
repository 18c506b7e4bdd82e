"""The warm-up: a step size, coordinates and an FFT that suit the whole posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxcic.errors import InputError
from jaxcic.sampling.chains import Chains, Draws, joined
from jaxcic.sampling.coordinates.domain import SHARED
from jaxcic.sampling.coordinates.whitening import distortion_by_bounds, refitted, unwhitened, whitened
from jaxcic.sampling.model import Target, extremes
from jaxcic.sampling.preparation import points_around, with_fft_for

# The fractions of the warm-up at which the coordinates are fitted again. The rest tunes the step alone.
_WINDOWS = (0.1, 0.2, 0.4, 0.85)
# The step is adapted after each batch of this many draws.
_BATCH = 5
# Mean acceptance: a posterior that is not Gaussian has corners where only shorter steps are stable.
_GAUSSIAN_ACCEPTANCE, _BOUNDED_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.76, 0.85, 0.93
# The posterior counts as Gaussian if no shared coordinate scatters by more than the first (10 % in a scale),
# and its bounds shift none by more than the second, in standard deviations.
_STRAIGHT_SCATTER, _GAUSSIAN_DISTORTION = 0.1, 0.02
# Draws count as whitened if the eigenvalues of their second moments lie in this range. Narrowing it costs
# refits that the noise of a first window's 64 draws alone would cause.
_WHITE_VARIANCES = 0.3, 2.2


class Sampler:
    """Chains with their tuning. Use it in float64 mode."""

    def __init__(self, target: Target, chains: int, seed: int, tick: Callable[[], Any]) -> None:
        seeds, self._domain = np.random.SeedSequence(seed), target.domain
        z = np.random.default_rng(seeds).uniform(-2, 2, (chains, len(target.white.centre)))
        covered = np.vstack([z, points_around(target, 4.0)])
        self._covered = _fixed_coordinates(target, covered)
        target = with_fft_for(target, covered)
        self.chains = Chains(target, z, seeds, tick)
        for _ in range(5):
            if self.chains.finite.all():
                break
            z = np.where(self.chains.finite[:, None], z, z / 4)
            self.chains.restart(target, z)
        else:
            raise InputError("the posterior is zero or not finite around the best fit; check the priors")
        # For a standard normal, the best leapfrog step falls as the fourth root of the dimension.
        self.step = 1.65 * z.shape[1] ** -0.25

    def warm_up(self, iterations: int, affordable: Callable[[], bool]) -> None:
        """Tune for at most this many iterations of each chain."""
        lengths = np.diff(np.round(np.array([0, *_WINDOWS, 1]) * iterations).astype(int))
        # Where the ridge is straight only the bounds can distort a Gaussian, and they do so gently.
        straight = self._is_straight()
        gaussian = (
            straight and distortion_by_bounds(self._domain, self.chains.target.white) < _GAUSSIAN_DISTORTION
        )
        # In many dimensions the longest steps carry each draw to its mirror image, so variances mix slowly.
        few = self.chains.z.shape[1] <= 3 * SHARED
        goal = _BOUNDED_ACCEPTANCE if straight and not (gaussian and few) else _GAUSSIAN_ACCEPTANCE
        for number, length in enumerate(lengths):
            window = self._tune_step(length, goal)
            z = window.z[:, length // 5 :]
            self.enlarge_fft(z)
            stable = straight and not window.diverging.any()
            settled = number > 1 or ((gaussian or number > 0) and _is_standard(z))
            if (stable and settled) or not affordable():
                return
            if not straight or (number > 0 and not stable):
                goal = _CAREFUL_ACCEPTANCE
            if number < len(_WINDOWS):
                self._refit(z)

    def _tune_step(self, iterations: int, goal: float) -> Draws:
        """Adapt the step towards an acceptance of `goal`, by stochastic approximation (Robbins-Monro).

        The acceptance of leapfrog steps is about 2Φ(−c·step²), which is solved for the step after each batch.
        """
        batches = []
        for number, first in enumerate(range(0, iterations, _BATCH), 1):
            batches.append(self.chains.run(min(_BATCH, iterations - first), self.step))
            acceptance = np.clip(batches[-1].acceptance.mean(), 1e-6, 0.995)
            change = min(np.sqrt(ndtri(goal / 2) / ndtri(acceptance / 2)), 2.0)
            self.step *= change ** (1.0 if acceptance < 0.2 else number**-0.75)
        return joined(batches)

    def _is_straight(self) -> bool:
        """Return whether the scales are well measured. A scene is sampled only where they are."""
        target = self.chains.target
        y = _fixed_coordinates(
            target, np.random.default_rng(0).standard_normal((200, len(target.white.centre)))
        )
        return self._domain.scene is not None or bool(y[:, :SHARED].std(axis=0).max() < _STRAIGHT_SCATTER)

    def _refit(self, z: np.ndarray) -> None:
        target = self.chains.target
        y = _fixed_coordinates(target, z)
        white = refitted(self._domain, target.white, y.reshape(-1, y.shape[-1]))
        self.chains.restart(target._replace(white=white), whitened(self._domain, white, y[:, -1]))
        self.step = max(self.step, 0.2)

    def enlarge_fft(self, z: np.ndarray) -> bool:
        """Enlarge the FFT unless it is accurate well beyond these draws; return whether it had to change.

        The likelihood is NaN where its FFT is not accurate, and a chain would take that for a bound.
        """
        target, z = self.chains.target, z.reshape(-1, z.shape[-1])
        middle = z.mean(axis=0)
        z = middle + 1.25 * (z - middle)
        points, light = extremes(target, z)
        if target.likelihood.covers(points, **light):
            return False
        self._covered = np.vstack([self._covered, _fixed_coordinates(target, z)])
        self.chains.restart(
            with_fft_for(target, whitened(self._domain, target.white, self._covered)), self.chains.z
        )
        return True


def _fixed_coordinates(target: Target, z: np.ndarray) -> np.ndarray:
    """Return the coordinates y at z, which unlike z keep their meaning when the whitening is refitted."""
    return unwhitened(np, target.domain, target.white, z)[0]


def _is_standard(z: np.ndarray) -> bool:
    """Return whether the first two moments are a standard normal's, within the noise of so few draws."""
    z = z.reshape(-1, z.shape[-1])
    z = np.column_stack([z[:, :SHARED], z[:, SHARED:].sum(axis=1) / np.sqrt(z.shape[1] - SHARED)])
    variances = np.linalg.eigvalsh(z.T @ z / len(z))
    return bool(variances[0] > _WHITE_VARIANCES[0] and variances[-1] < _WHITE_VARIANCES[1])
