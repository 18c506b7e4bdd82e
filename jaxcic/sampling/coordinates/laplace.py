"""The Laplace approximation: the Gaussian that the fit's Fisher information and the priors imply.

It is a Gaussian in the coordinates y, which a `Parametrisation` maps to the parameters. The last part of y
has one entry for each group: a frame, or a brightness level of uneven light.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcic.fitting.problem import Problem
from jaxcic.sampling.coordinates.domain import FAR, Domain, Parametrisation, Values

# The complex-step method gives derivatives to round-off with any step this small.
_COMPLEX_STEP = 1e-20


class Gaussian(NamedTuple):
    """y = centre + slopes·(y − centre) + scale·z, with z standard normal (a modified Cholesky factorisation).

    `slopes` regresses each entry on those before it. It has no columns for the last part of y, whose entries
    are independent given the rest, so its size is linear in the number of groups. Where bounds bend y, the
    warm-up replaces z by `offset` + `spread`·z, so that z stays close to a standard normal.
    """

    centre: Any
    slopes: Any
    scale: Any
    offset: Any
    spread: Any

    def root(self) -> np.ndarray:
        """Return the Cholesky factor of the covariance of all but the last part of y."""
        size = self.slopes.shape[1]
        return np.linalg.inv(np.eye(size) - self.slopes[:size]) * self.scale[:size]


class Laplace:
    """The log posterior to second order about the vector `x` of a fit's `problem`.

    `priors` holds the centre and the width of each of the user's priors, by its place in `Values`.
    """

    def __init__(self, problem: Problem, x: np.ndarray, priors: Mapping[int, tuple[Any, float]]) -> None:
        self.problem, self.priors = problem, priors
        self.maximum, self.evaluation = problem.maximum(x), problem.evaluate(x)
        score = self.evaluation.score
        self._pressed_on_bound = (x <= problem.lower) & (score < 0) | (x >= problem.upper) & (score > 0)

    def values(self, domain: Domain) -> Values:
        """Return the parameters at `x`, with a bias for each group."""
        (bias, noise, cic, gain, flux), per_flux, variance = self.maximum
        if domain.cic_is_ratio and cic:
            cic /= domain.probability(np, gain)
        return Values(bias, noise, cic, gain, flux, per_flux, 0.0 if variance is None else variance)

    def gaussian(
        self, parametrisation: Parametrisation, domain: Domain, y: np.ndarray, widest: np.ndarray
    ) -> Gaussian:
        """Return the approximation in this parametrisation, in which `x` lies at `y`.

        `widest` holds the widths of a weak prior on y, which keeps the result finite if data are lacking.
        """
        size = len(y) - len(self.evaluation.information)
        # A group depends on only one entry of the last part, so one direction serves all of those.
        directions = np.minimum(np.arange(len(y)), size) == np.arange(size + 1)[:, None]
        values = _unbounded(parametrisation, domain, y + 1j * _COMPLEX_STEP * directions)
        information, score = self._by_group(domain, values)

        # The last direction is the group's own entry, and the others are common to all groups.
        own, mixed, common = information[:, -1, -1], information[:, -1, :-1], information[:, :-1, :-1]
        own_score, common_score = score[:, -1], score[:, :-1]

        # Eliminating the last part (the Schur complement) leaves the precision of the other entries.
        last_precision = own + widest[size:] ** -2
        last_slopes = -mixed / last_precision[:, None]
        precision = common.sum(axis=0) - (last_slopes.T * last_precision) @ last_slopes
        precision += np.diag(widest[:size] ** -2)
        # Factorised in reverse order, a precision gives each entry's regression on those before it.
        factor = np.flip(np.linalg.cholesky(np.flip(precision)).T)
        slopes = np.vstack([np.eye(size) - factor / factor.diagonal()[:, None], last_slopes])
        scale = np.r_[1 / factor.diagonal(), last_precision**-0.5]
        gaussian = Gaussian(y, slopes, scale, np.zeros_like(y), np.ones_like(y))

        # One Newton step, no longer than `widest`, moves the centre to where the priors draw it.
        root = gaussian.root()
        step = root @ root.T @ (common_score.sum(axis=0) + own_score @ last_slopes)
        step /= max(1.0, np.abs(step / widest[:size]).max())
        return gaussian._replace(centre=y + np.r_[step, last_slopes @ step + own_score / last_precision])

    def _by_group(self, domain: Domain, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the information (group, direction, direction) and score along `values`' complex steps."""
        layout, evaluation, pressed = self.problem.layout, self.evaluation, self._pressed_on_bound

        def table(values: Values) -> np.ndarray:
            """Return an array with the axes (group, direction, column of the problem)."""
            columns = np.broadcast_arrays(domain.group_biases(values.bias), *values[1:])
            return np.stack(columns[: layout.index.shape[1]], axis=-1).swapaxes(0, 1)

        jacobian = table(values._replace(cic=domain.ratio(np, values))).imag / _COMPLEX_STEP
        jacobian *= self.problem.free[layout.index][:, None]
        # A parameter that is pressed on a bound has an exponential density, whose variance is 1/score².
        # `layout.parts` shares out each parameter's term evenly among the groups that use it.
        falloff = layout.parts(pressed * evaluation.score**2)[:, None]
        information = (jacobian @ evaluation.information + jacobian * falloff) @ jacobian.mT
        score = np.vecdot(jacobian, (evaluation.group_scores * ~pressed[layout.index])[:, None])

        priors = [self.priors.get(column, (0.0, FAR)) for column in range(len(values))]
        z_scores = table(Values(*((x - mid) / width for x, (mid, width) in zip(values, priors, strict=True))))
        # The groups that share a parameter share its prior too.
        z_scores *= np.sqrt(layout.parts(np.ones(layout.size)))[:, None]
        slopes = z_scores.imag / _COMPLEX_STEP
        return information + slopes @ slopes.mT, score - np.vecdot(slopes, z_scores.real)


def _unbounded(parametrisation: Parametrisation, domain: Domain, y: np.ndarray) -> Values:
    def take(low: Any, high: Any, free: Any, size: int = 1) -> Any:
        nonlocal y
        part, y = y[..., :size], y[..., size:]
        return np.where(free, part, low)

    return parametrisation(np, domain, take)[0]
