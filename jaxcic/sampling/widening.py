"""A posterior as wide as the fit's quoted errors, which allow for misfit and for systematic errors.

The likelihood is stretched about its maximum, each parameter by its quoted error over its formal one, which
is the likelihood's alone (a curvature adjustment, as in Chandler and Bate 2007). Priors and bounds apply to
the stretched values.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcic.params import stage_probability
from jaxcic.results.fit_result import DN_NAMES, FitResult, fitted_point
from jaxcic.sampling.coordinates.domain import Values


class Widening(NamedTuple):
    """Each parameter's stretch `factor`, and the `centre` about which it applies. Flux is the mean flux."""

    centre: Values
    factor: Values

    @classmethod
    def of(cls, fit: FitResult, cic_is_ratio: bool) -> "Widening":
        """Return the fit's widening. `cic_is_ratio` divides register CIC by a stage's chance of doubling."""
        params, per_flux, _ = fitted_point(fit)
        assert fit.histogram is not None
        bias, noise, cic, gain, flux = params
        if (levels := fit.histogram.levels) is not None:
            # Under uneven light the fit repeats a bias for each brightness level that shares it. Keep one.
            bias = bias[np.unique(levels.bias_group, return_index=True)[1]]
            flux = np.nan_to_num(fit.parameters["flux"].value)
        if cic_is_ratio:
            cic = cic / max(stage_probability(gain, fit.stages), 1e-300)
        estimates = map(fit.parameters.get, (*DN_NAMES, "cic_per_flux"))
        factors = [
            each.error / each.formal_error if each and each.formal_error else 1.0 for each in estimates
        ]
        # The last of the `Values`, `signal_variance`, is not reported, and so is not stretched.
        centre = Values(np.asarray(bias), *map(np.float64, (noise, cic, gain, flux, per_flux, 0.0)))
        return cls(centre, Values(*np.nan_to_num([*factors, 1.0], nan=1.0, posinf=1.0)))

    def around(self, mean: float, deviation: float, extra_variance: float) -> "Widening":
        """Return the widening that adds `extra_variance` to a gain of this mean and standard deviation."""
        factor = max(self.factor.gain, np.sqrt(1 + extra_variance / deviation**2))
        return Widening(self.centre._replace(gain=np.float64(mean)), self.factor._replace(gain=factor))

    def widened(self, values: Values) -> Values:
        """Return the reported values for those at which the likelihood is evaluated."""
        return Values(*(x + (x - mid) * (by - 1) for x, mid, by in zip(values, *self, strict=True)))

    def narrowed(self, column: int, value: Any) -> Any:
        """Return the inverse of `widened`, for one parameter."""
        return value + (self.centre[column] - value) * (1 - 1 / self.factor[column])
