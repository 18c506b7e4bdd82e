"""One EMCCD pixel as a NumPyro distribution, for use in other people's models."""

from typing import Any, ClassVar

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


class EMCCDPixel(Distribution):
    """The whole number of DN that a pixel reads, under the `exact` model. It needs float64 mode.

    Args:
        params: In electrons. `flux` may be an array of any shape, which is the batch shape; the others are
            single numbers. `log_prob`, `mean` and `variance` are differentiable in all five.
        e_per_dn: The conversion factor.
        stages: The gain register's length.
        sized_for: Concrete values that stand in for traced ones, since array sizes must be known at
            compilation: the greatest flux, and the gain and read noise to within a factor of 1.5.

    Where the parameters are impossible or beyond that size, `log_prob`, `mean` and `variance` are NaN and
    `sample` raises. As in `Likelihood`, 1e-14 is added to every probability, so outliers cost 32 at most.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.integer_greater_than(-np.inf)
    pytree_data_fields = ("flux", "_table", "_holds")

    def __init__(
        self,
        params: Params,
        e_per_dn: float,
        *,
        stages: int = DEFAULT_STAGES,
        sized_for: Params | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        check_e_per_dn(e_per_dn)
        params = Params(
            *(jnp.asarray(each, float) if _is_traced(each) else np.asarray(each, float) for each in params)
        )
        for name, value in params._asdict().items():
            if name != "flux" and value.ndim:
                raise InputError(
                    f"{name} must be one number, not shape {value.shape}; only flux may be an array"
                )
        traced = {name for name, value in params._asdict().items() if _is_traced(value)}
        camera_is_traced = bool(traced - {"flux"})
        known = _stand_ins(params, traced, sized_for)
        check_params(known, stages)
        grid = pixel.choose_grid(known, e_per_dn, stages, _SLACK if traced - {"flux", "bias"} else 1.0)
        self.flux, k = params.flux, np.float64(e_per_dn)
        self._holds = pixel.holds(grid, params, k)
        camera = params._replace(flux=np.float64(0.0))
        # A known camera's table is computed now, and not at every step of the caller's compiled loop.
        self._table = pixel.table(grid, camera, k) if camera_is_traced else _table_now(grid, camera, k)
        super().__init__(batch_shape=np.shape(self.flux), validate_args=validate_args)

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
            zero = jax.pure_callback(_refuse_unless, shape, self._holds, vmap_method="expand_dims")
        else:
            zero = _refuse_unless(self._holds)
        flux = jax.lax.stop_gradient(jnp.where(self._holds, self.flux, 0.0))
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
        return result * jnp.where(self._holds, 1.0, jnp.nan)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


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


def _table_now(grid: Any, camera: Params, e_per_dn: np.float64) -> pixel.Table:
    with jax.core.eval_context():
        return pixel.table(grid, camera, e_per_dn)


def _refuse_unless(holds: Any) -> np.ndarray:
    if not np.all(holds):
        raise InputError("cannot draw pixels: the parameters are impossible, or beyond those in sized_for")
    return np.zeros(np.shape(holds), np.int32)
