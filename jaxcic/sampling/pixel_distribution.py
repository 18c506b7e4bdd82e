"""One EMCCD pixel as a NumPyro distribution, for use in other people's models."""

import copy
from contextlib import nullcontext
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxcic.errors import InputError
from jaxcic.models import pixel
from jaxcic.models.precision import require_float64
from jaxcic.models.readout import BIN_FLOOR
from jaxcic.params import DEFAULT_STAGES, Params, check_e_per_dn, check_params

# Room in gain and read noise, where those are traced.
_SLACK = 1.5
# The greatest `cic_per_flux` that there is sure to be room for, where it is traced.
_MOST_PER_FLUX = 0.3


class _Whole(constraints.ParameterFreeConstraint):
    """Any whole number. NumPyro's own constraints on integers have bounds, which its mixtures refuse."""

    is_discrete = True

    def __call__(self, x: Any) -> Any:
        return x % 1 == 0

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)


class EMCCDPixel(Distribution):
    """The whole number of DN that a pixel reads, under the `exact` model. It needs float64 mode.

    Args:
        params: In electrons. `flux` may be an array of any shape, which is the batch shape; the others are
            single numbers. `log_prob`, `mean` and `variance` are differentiable in all five.
        e_per_dn: The conversion factor.
        stages: The gain register's length.
        cic_per_flux: The rise of Q/P for each electron of flux; one number. If traced, at most 0.3.
        sized_for: Concrete values that stand in for traced ones, since array sizes must be known at
            compilation: the greatest flux, and the gain and read noise to within a factor of 1.5.

    Where the parameters are impossible or beyond that size, `log_prob`, `mean` and `variance` are NaN and
    `sample` raises. As in `Likelihood`, 1e-14 is added to every probability, so outliers cost 32 at most.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = _Whole()
    pytree_data_fields = ("flux", "_table", "_holds")

    def __init__(
        self,
        params: Params,
        e_per_dn: float,
        *,
        stages: int = DEFAULT_STAGES,
        cic_per_flux: Any = 0.0,
        sized_for: Params | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        check_e_per_dn(e_per_dn)
        params, per_flux = Params(*map(_as_array, params)), _as_array(cic_per_flux)
        named = params._asdict() | {"cic_per_flux": per_flux}
        for name, value in named.items():
            if name != "flux" and value.ndim:
                raise InputError(
                    f"{name} must be one number, not shape {value.shape}; only flux may be an array"
                )
        traced = {name for name, value in named.items() if _is_traced(value)}
        known = _stand_ins(params, traced - {"cic_per_flux"}, sized_for)
        check_params(known, stages)
        most = _MOST_PER_FLUX if _is_traced(per_flux) else float(per_flux)
        if not 0 <= most <= 1:
            raise InputError(f"cic_per_flux must lie between 0 and 1, not {most:g}")
        slack = _SLACK if traced - {"flux", "bias", "cic_per_flux"} else 1.0
        grid = pixel.choose_grid(known, most, e_per_dn, stages, slack)
        self.flux, k = params.flux, np.float64(e_per_dn)
        self._holds = pixel.holds(grid, params, per_flux, k)
        # A known camera's table is computed now, and not at every step of the caller's compiled loop.
        with nullcontext() if traced - {"flux"} else jax.core.eval_context():
            self._table = pixel.table(grid, params._replace(flux=np.float64(0.0)), per_flux, k)
        super().__init__(batch_shape=np.shape(self.flux), validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # `vmap` and `scan` put axes before the flux's, and do not tell the distribution.
        return np.shape(self.flux)

    def expand(self, batch_shape: Any) -> Self:
        """The same camera with its flux broadcast."""
        wider, added = copy.copy(self), tuple(range(len(batch_shape) - len(self.batch_shape)))
        wider.flux = jnp.broadcast_to(self.flux, tuple(batch_shape))
        wider._table, wider._holds = jax.tree.map(
            lambda leaf: jnp.expand_dims(leaf, added), (self._table, self._holds)
        )
        return wider

    def log_prob(self, value: Any) -> Array:
        value = jnp.asarray(value, float)
        missing = jnp.isnan(value)
        chance = pixel.probability(self._table, self.flux, jnp.where(missing, 0.0, value))
        log_chance = jnp.log(jnp.maximum(chance, -BIN_FLOOR / 2) + BIN_FLOOR)
        whole = jnp.where(value == jnp.round(value), log_chance, -jnp.inf)
        return self._checked(jnp.where(missing, jnp.nan, whole))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        # Whole numbers have no NaN, so the refusal must come from the host.
        if _is_traced(self._holds):
            shape = jax.ShapeDtypeStruct((), np.int32)
            zero = jax.pure_callback(_refuse_unless, shape, self._holds.all(), vmap_method="expand_dims")
        else:
            zero = _refuse_unless(np.all(self._holds))
        flux = jax.lax.stop_gradient(jnp.where(self._holds.all(), self.flux, 0.0))
        return (
            pixel.draw(key, jax.lax.stop_gradient(self._table), flux, tuple(sample_shape) + self.batch_shape)
            + zero
        )

    @property
    def mean(self) -> Array:
        return self._checked(pixel.moments(self._table, self.flux)[0])

    @property
    def variance(self) -> Array:
        return self._checked(pixel.moments(self._table, self.flux)[1])

    def _checked(self, result: Array) -> Array:
        # A product, so that the gradient is NaN too.
        holds = self._holds[(..., *[None] * (self.flux.ndim - self._holds.ndim))]
        return result * jnp.where(holds, 1.0, jnp.nan)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _as_array(value: Any) -> Any:
    return jnp.asarray(value, float) if _is_traced(value) else np.asarray(value, float)


def _stand_ins(params: Params, traced: set[str], sized_for: Params | None) -> Params:
    """Concrete parameters by which to size the table. Neither the bias nor Q needs a stand-in."""
    stand_ins: dict[str, Any] = {"bias": 0.0, "register_cic": 0.0}
    for name in sorted(traced - set(stand_ins)):
        if sized_for is None or _is_traced(getattr(sized_for, name)):
            raise InputError(
                f"{name} is traced, so the size of the pixel's table is unknown: pass concrete values "
                "as sized_for, such as sized_for=camera.replace(flux=greatest_flux)"
            )
        stand_ins[name] = np.max(np.asarray(getattr(sized_for, name), float))
    return params._replace(**{name: stand_ins[name] for name in traced})


def _refuse_unless(holds: Any) -> np.ndarray:
    if not np.all(holds):
        raise InputError("cannot draw pixels: the parameters are impossible, or beyond those in sized_for")
    return np.zeros(np.shape(holds), np.int32)
