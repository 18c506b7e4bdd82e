"""The warm-up, which finds a leapfrog step, coordinates and an FFT that suit the whole posterior.

The chains move in whitened coordinates z, whose first `SHARED` entries serve all the pixels. The warm-up runs
in windows of growing length, and ends early once a window's draws of z look like a standard normal.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from jaxcic.sampling.chains import Chains, Draws, joined
from jaxcic.sampling.coordinates.domain import SHARED
from jaxcic.sampling.coordinates.whitening import distance_to_bounds, values_at
from jaxcic.sampling.model import Target

# The fractions of the warm-up at which the coordinates are fitted again. The rest tunes the step alone.
_WINDOWS = (0.1, 0.2, 0.4, 0.85)
# The step is adapted after each batch of this many draws.
_BATCH = 5
# Goals for the mean acceptance: of a Gaussian posterior, of one that is cut by a bound, and of one that is
# curved or has diverged. The less Gaussian it is, the more it has corners where only short steps are stable.
_GAUSSIAN_ACCEPTANCE, _BOUNDED_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.76, 0.85, 0.93
# A softplus bound this many standard deviations away shifts the mean by 0.02σ, which is negligible.
_DISTANT_BOUND = 4.4
# The likelihood's ridge, along which gain is traded for charge, counts as straight if gain, read noise and
# charge all scatter by less than this fraction.
_STRAIGHT_SCATTER = 0.1
# Draws count as whitened if the eigenvalues of their second moments lie in this range. It is wide because by
# default the first window keeps only 64 draws, whose noise alone would fail a narrower test.
_WHITE_VARIANCES = 0.3, 2.2


def warm_up(chains: Chains, iterations: int, affordable: Callable[[], bool]) -> None:
    """Tune for at most this many iterations of each chain, and stop early if that is no longer affordable."""
    target = chains.target
    straight = _has_straight_ridge(target)
    far_from_bounds = distance_to_bounds(target.domain, target.gaussian) > _DISTANT_BOUND
    # In many dimensions the longest steps carry each z to about −z, so variances mix slowly.
    few_entries = len(target.gaussian.centre) <= 3 * SHARED
    goal = _BOUNDED_ACCEPTANCE if straight and not (far_from_bounds and few_entries) else _GAUSSIAN_ACCEPTANCE
    ends = np.round(np.array([0, *_WINDOWS, 1]) * iterations).astype(int)
    for number, length in enumerate(np.diff(ends)):
        window = _tune_step(chains, length, goal)
        z = window.z[:, length // 5 :]  # The first draws may not have reached the posterior's bulk.
        chains.enlarge_fft(z)
        # Two refits of the coordinates are taken to be enough. Near a bound, at least one is needed.
        settled = number > 1 or ((far_from_bounds or number > 0) and _is_standard(np.concatenate(z)))
        stable = straight and not window.diverging.any()
        if (stable and settled) or not affordable():
            return
        if not straight or (number > 0 and not stable):
            goal = _CAREFUL_ACCEPTANCE
        if number < len(_WINDOWS):
            chains.rewhiten(z)


def _is_standard(z: np.ndarray) -> bool:
    """Return whether the first two moments are a standard normal's, within the noise of so few draws."""
    # The entries that are not shared may outnumber the draws, so only their normalised sum is tested.
    z = np.column_stack([z[:, :SHARED], z[:, SHARED:].sum(axis=1) / np.sqrt(z.shape[1] - SHARED)])
    variances = np.linalg.eigvalsh(z.T @ z / len(z))
    return bool(variances[0] > _WHITE_VARIANCES[0] and variances[-1] < _WHITE_VARIANCES[1])


def _tune_step(chains: Chains, iterations: int, goal: float) -> Draws:
    """Adapt the step towards an acceptance of `goal`, by stochastic approximation (Robbins-Monro).

    The acceptance is about 2Φ(−c·step²), with Φ the normal distribution function and c a constant. That is
    solved for the step after each batch, but the step may at most double.
    """
    batches = []
    for number, first in enumerate(range(0, iterations, _BATCH), 1):
        batches.append(chains.run(min(_BATCH, iterations - first)))
        acceptance = np.clip(batches[-1].acceptance.mean(), 1e-6, 0.995)
        change = min(np.sqrt(ndtri(goal / 2) / ndtri(acceptance / 2)), 2.0)
        # Later corrections count for less (the power must lie in (½, 1]), unless the chains hardly move.
        chains.step *= change ** (1.0 if acceptance < 0.2 else number**-0.75)
    return joined(batches)


def _has_straight_ridge(target: Target) -> bool:
    """Return whether gain, read noise and charge are well measured. Under uneven light, that is assumed."""
    if target.domain.scene:
        return True
    z = np.random.default_rng(0).standard_normal((200, len(target.gaussian.centre)))
    values = values_at(np, target.domain, target.gaussian, z)[0]
    from_cic = target.domain.flux_per_cic * values.cic
    charge = values.flux + from_cic  # Register CIC is counted as an equivalent flux.
    scales = values.gain, values.read_noise, charge
    well_split = from_cic.std() <= _STRAIGHT_SCATTER * charge.mean()
    return well_split and all(each.std() <= _STRAIGHT_SCATTER * each.mean() for each in scales)
