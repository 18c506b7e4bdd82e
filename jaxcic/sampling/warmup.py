"""The warm-up: a step size, coordinates and an FFT that suit the whole posterior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxcic.errors import InputError
from jaxcic.likelihood import Likelihood
from jaxcic.params import Params
from jaxcic.sampling import coordinates
from jaxcic.sampling.coordinates import SHARED, Domain, Whitening
from jaxcic.sampling.nuts import MAX_DEPTH, Chains, Stretch, Target, joined
from jaxcic.sampling.priors import Prior
from jaxcic.sampling.whitening import refitted

# The fractions of the warm-up at which the coordinates are fitted again. The rest tunes the step alone.
_WINDOWS = (0.1, 0.2, 0.4, 0.85)
_BATCH = 5
# Mean acceptance: a posterior that is not Gaussian has corners where only shorter steps are stable.
_GAUSSIAN_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.76, 0.93


class Sampler:
    """Chains with their tuning. Use it in float64 mode."""

    def __init__(
        self,
        likelihood: Likelihood,
        priors: Mapping[int, Prior],
        start: tuple[Domain, Whitening],
        chains: int,
        seed: int,
        tick: Callable[[], Any],
    ) -> None:
        self._likelihood, self._domain, white = likelihood, *start
        seeds = np.random.SeedSequence(seed)
        z = np.random.default_rng(seeds).uniform(-2, 2, (chains, len(white.centre)))
        axes = 3.5 * np.eye(SHARED, z.shape[1])
        axes = np.vstack([axes, 3.5 * (np.arange(z.shape[1]) >= SHARED)])
        self._points = _extremes(coordinates.parameters_at(*start, np.vstack([z, axes, -axes])))
        target = Target(likelihood.spanning(self._points), priors, *start)
        self.chains = Chains(target, z, seeds, tick)
        for _ in range(5):
            if self.chains.finite.all():
                break
            z = np.where(self.chains.finite[:, None], z, z / 4)
            self.chains.aim(target, z)
        else:
            raise InputError("the posterior is zero or not finite around the best fit; check the priors")
        self.step = 1.65 * z.shape[1] ** -0.25

    def warm_up(self, iterations: int) -> None:
        """Tune for at most this many iterations of each chain."""
        lengths = np.diff(np.round(np.array([0, *_WINDOWS, 1]) * iterations).astype(int))
        for number, length in enumerate(lengths):
            window = self._tune_step(length, _CAREFUL_ACCEPTANCE if number else _GAUSSIAN_ACCEPTANCE)
            z = window.z[:, length // 5 :]
            self.make_room(z)
            if number == 0 and _is_standard(z) and not window.diverging.any() and self._is_straight():
                # Past half an orbit a draw mirrors the last, which tells little more about the width.
                self.chains.depth = max(2, int(np.log2(3.6 / self.step + 1)))
                return
            if number < len(_WINDOWS):
                self._refit(z)

    def halve_step(self) -> None:
        self.step, self.chains.depth = self.step / 2, MAX_DEPTH

    def _tune_step(self, iterations: int, goal: float) -> Stretch:
        """Acceptance is about 2Φ(−c·step²): solve that for the goal after each batch, ever more gently."""
        batches = []
        for number, first in enumerate(range(0, iterations, _BATCH), 1):
            batches.append(self.chains.run(min(_BATCH, iterations - first), self.step))
            acceptance = np.clip(batches[-1].acceptance.mean(), 1e-6, 0.995)
            change = min(np.sqrt(ndtri(goal / 2) / ndtri(acceptance / 2)), 2.0)
            self.step *= change ** (1.0 if acceptance < 0.2 else number**-0.75)
        return joined(batches)

    def _is_straight(self) -> bool:
        """Whether the scales are all well measured, and no bound bends the coordinates."""
        white = self.chains.target.white
        z = np.random.default_rng(0).standard_normal((200, len(white.centre)))
        y = coordinates.unwhitened(np, self._domain, white, z)[0]
        unbent = white.centre + (y - white.centre)[:, :SHARED] @ white.slopes.T + white.scale * z
        bend = np.abs(y - unbent) / white.scale * self._domain.moving(np, z.shape[1] - SHARED)
        return bool(bend.mean(axis=0).max() < 0.02 and y[:, :SHARED].std(axis=0).max() < 0.1)

    def _refit(self, z: np.ndarray) -> None:
        target = self.chains.target
        y = coordinates.unwhitened(np, self._domain, target.white, z)[0]
        white = refitted(self._domain, target.white, y.reshape(-1, y.shape[-1]))
        self.chains.aim(target._replace(white=white), coordinates.whitened(self._domain, white, y[:, -1]))
        self.step = max(self.step, 0.2)

    def make_room(self, z: np.ndarray) -> bool:
        """Enlarge the FFT unless it serves well beyond these draws; return whether it had to change.

        The likelihood is NaN where its FFT does not serve, and a chain would take that for a wall.
        """
        target, z = self.chains.target, z.reshape(-1, z.shape[-1])
        middle = z.mean(axis=0)
        points = _extremes(
            coordinates.parameters_at(self._domain, target.white, middle + 1.25 * (z - middle))
        )
        if target.likelihood.covers(points):
            return False
        self._points += points
        self.chains.aim(target._replace(likelihood=self._likelihood.spanning(self._points)), self.chains.z)
        return True


def _extremes(draws: Params) -> list[Params]:
    """The draws at which some parameter, or the mean signal, is least or greatest."""
    measures = [draws.bias.mean(axis=1), *draws[1:], draws.flux * draws.gain]
    rows = {int(pick(measure)) for measure in measures for pick in (np.argmin, np.argmax)}
    return [Params(*(values[row] for values in draws)) for row in sorted(rows)]


def _is_standard(z: np.ndarray) -> bool:
    """Whether the first two moments are a standard normal's, within the noise of so few draws."""
    z = z.reshape(-1, z.shape[-1])
    z = np.column_stack([z[:, :SHARED], z[:, SHARED:].sum(axis=1) / np.sqrt(z.shape[1] - SHARED)])
    variances = np.linalg.eigvalsh(z.T @ z / len(z))
    return bool(variances[0] > 0.3 and variances[-1] < 2.2)
