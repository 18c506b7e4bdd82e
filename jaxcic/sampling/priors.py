"""Priors: the defaults, and the user's NumPyro distributions with their checks.

A column is a parameter's place in `Values`. Only a scene (uneven light) has `hist.levels`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, TransformedDistribution

from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import CIC, FLUX, GAIN, NOISE, PER_FLUX
from jaxcic.fitting.fixing import FIXABLE
from jaxcic.fitting.problem import column_of
from jaxcic.histogram.public import Histogram
from jaxcic.params import ASSUMED_E_PER_DN
from jaxcic.sampling.coordinates.domain import Domain, Values

# The default prior on the gain ends at `GAIN_LIMIT`, or at `GAIN_HEADROOM` times the fitted gain if greater.
GAIN_LIMIT, GAIN_HEADROOM = 1e5, 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """The user's distribution for one parameter. `unit` is e⁻/DN if that is given in DN, and otherwise 1."""

    distribution: Any
    unit: Any
    name: str = field(default="", metadata={"static": True})

    def bounds(self) -> tuple[float, float]:
        """Return the ends of the prior's support, in electrons."""
        low, high = _support(self.distribution)
        return low * self.unit, high * self.unit

    @cached_property
    def gaussian(self) -> tuple[float, float] | None:
        """The centre and width of a Gaussian approximation, or None if the prior cannot be drawn from."""
        try:
            draws = self.distribution.sample(jax.random.key(0), (256,))
        except NotImplementedError:
            return None
        low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84])  # The median and ±1σ.
        return (middle * self.unit, (high - low) / 2 * self.unit) if 0 < high - low < np.inf else None


def _support(distribution: Any) -> tuple[float, float]:
    """Return the range in which a prior is positive, which NumPyro's `log_prob` need not enforce."""
    support = getattr(distribution.support, "base_constraint", distribution.support)
    ends = np.min(getattr(support, "lower_bound", -np.inf)), np.max(getattr(support, "upper_bound", np.inf))
    if isinstance(distribution, TransformedDistribution):
        # Its own support is the last transform's range, which may be wider.
        mapped = jnp.array(_support(distribution.base_dist))
        for transform in distribution.transforms:
            mapped = transform(mapped)
        ends = np.fmax(ends[0], np.min(mapped)), np.fmin(ends[1], np.max(mapped))
    return float(ends[0]), float(ends[1])


def checked_priors(
    priors: Mapping[str, Any] | None, fixed: Mapping[str, float], hist: Histogram, model: str
) -> dict[int, Prior]:
    """Return the user's priors by column. A parameter that is in `fixed` can have none."""
    e_per_dn = hist.e_per_dn
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors must map parameter names to NumPyro distributions, not {priors!r}")
    checked: dict[int, Prior] = {}
    for name, given in (priors or {}).items():
        if name not in FIXABLE:
            raise InputError(f"cannot put a prior on {name!r}: choose from {', '.join(FIXABLE)}")
        if not isinstance(given, Distribution) or given.shape() or given.support.is_discrete:
            raise InputError(f"the prior on {name} must be a continuous NumPyro distribution of one number")
        in_dn = name.endswith("_dn")
        if e_per_dn is None and not in_dn and name not in ("flux", "cic_ratio", "cic_per_flux"):
            # `cic_ratio` is a stage's chance of making a charge over that of doubling one, and has no unit.
            other = "cic_ratio" if name == "register_cic" else f"{name}_dn"
            raise InputError(f"a prior on {name} needs e⁻/DN: give e_per_dn, or put the prior on {other}")
        column = column_of(name)
        if column in checked:
            raise InputError(f"{name} has two priors, under two names")
        # Without register CIC there is none that grows with the flux (`cic_per_flux`) either.
        without_cic = model != "exact" or fixed.get("register_cic") == 0 or fixed.get("cic_ratio") == 0
        if column in map(column_of, fixed) or (column == PER_FLUX and without_cic):
            raise InputError(f"{name} is fixed in this model, so it can have no prior")
        if column == FLUX and hist.levels is not None:
            raise InputError("the light is uneven, so it has no one flux for a prior; choose an even region")
        if column == PER_FLUX and hist.levels is None:
            raise InputError("even light cannot show cic_per_flux, so it can have no prior; fix it instead")
        checked[column] = Prior(given, np.float64((e_per_dn or ASSUMED_E_PER_DN) if in_dn else 1.0), name)
    return checked


def log_prior(
    priors: Mapping[int, Prior], domain: Domain, precision: Values, values: Values, reported: Values
) -> Array:
    """Return the log prior density, up to a constant.

    The defaults apply to the likelihood's `values`; `precision` is 1/σ² of those that are Gaussians about 0.
    The user's priors apply to the `reported` values, which add a draw of the systematic errors to those.
    """
    total = jnp.zeros(())
    for column, prior in priors.items():
        total += prior.distribution.log_prob(reported[column] / prior.unit).sum()
    # The defaults for gain and read noise are uniform in the logarithm. A scene may show the read noise only
    # as a term in a variance, which can be near 0, so there it is uniform in its square.
    for column, power in {GAIN: -1, NOISE: -1 if domain.scene is None else 1}.items():
        if column not in priors:
            total += power * jnp.log(values[column]).sum()
    return total - sum((precision[column] * values[column] ** 2).sum() for column in (CIC, PER_FLUX)) / 2


def described_priors(priors: Mapping[str, Any] | None) -> dict[str, str]:
    """Return each prior as text for a result's provenance, such as Normal(loc=1, scale=2)."""

    def text(distribution: Any) -> str:
        names = [name for name in distribution.arg_constraints if hasattr(distribution, name)]
        parts = [f"{name}={np.asarray(getattr(distribution, name)).tolist()}" for name in names]
        if hasattr(distribution, "base_dist") and type(distribution).__name__.endswith("Distribution"):
            parts.insert(0, text(distribution.base_dist))
        return f"{type(distribution).__name__}({', '.join(parts)})"

    return {name: text(distribution) for name, distribution in (priors or {}).items()}
