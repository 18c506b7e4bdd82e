"""One EMCCD pixel as a NumPyro distribution, for use in other people's models.

ln p is interpolated in a table whose rows are fluxes and whose columns are readings. It has two planes, for
a reading of x and for x or more. A value is traced if JAX is compiling or differentiating through it.
"""

import copy
import math
from functools import lru_cache, partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxcic.errors import InputError
from jaxcic.models import pixel
from jaxcic.models.fft_grid import MIN_NOISE_BINS
from jaxcic.models.output import (
    Extras,
    Moments,
    Output,
    Register,
    output_distribution,
    register_for,
    stored_output,
)
from jaxcic.models.pixel_grid import FULL_SCALE, LOWEST, Grid, reach
from jaxcic.models.precision import as_floats, is_traced, require_float64
from jaxcic.models.readout import BIN_FLOOR
from jaxcic.params import DEFAULT_STAGES, Params, check_e_per_dn, check_params

# Where the gain or the read noise is traced, the table has room for it to change by this factor.
_SLACK = 1.5
# The greatest `cic_per_flux` that there is sure to be room for, where it is traced.
_MOST_PER_FLUX = 0.3
# The table's last rows are the least accurate, so it goes this factor, and 1 e⁻, beyond the greatest flux.
_SPARE_FLUX = 1.2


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
        cic_per_flux: The rise, for each electron of flux, of Q/P: a stage's chance of making a charge over
            its chance of doubling one. It is one number, and at most 0.3 if it is traced.
        sized_for: Concrete values that stand in for traced ones, since array sizes must be known at
            compilation: the greatest flux, and the gain and read noise to within a factor of 1.5. It is not
            needed where only the flux and the bias are traced; the table then spans 16 bits.

    Where the parameters are impossible or beyond that size, `log_prob`, `mean` and `variance` are NaN and
    `sample` raises. 1e-14 is added to every probability, so an outlier's `log_prob` stays above −33.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = _Whole()
    pytree_data_fields = ("flux", "_bias", "_table", "_moments", "_is_valid")
    pytree_aux_fields = ("_grid",)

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
        params, per_flux = Params(*map(as_floats, params)), as_floats(cic_per_flux)
        named = params._asdict() | {"cic_per_flux": per_flux}
        for name, value in named.items():
            if name != "flux" and value.ndim:
                raise InputError(
                    f"{name} must be one number, not shape {value.shape}; only flux may be an array"
                )
        traced = {name for name, value in named.items() if is_traced(value)}
        traced_in_table = traced - {"flux", "bias"}
        if sized_for is None and not traced_in_table:
            sized_for = params._replace(flux=FULL_SCALE * e_per_dn / np.maximum(params.gain, 1))
        known = _stand_ins(params, traced - {"cic_per_flux"}, sized_for)
        check_params(known, stages)
        most_per_flux = _MOST_PER_FLUX if is_traced(per_flux) else float(per_flux)
        if not 0 <= most_per_flux <= 1:
            raise InputError(f"cic_per_flux must lie between 0 and 1, not {most_per_flux:g}")
        slack = _SLACK if traced_in_table - {"cic_per_flux"} else 1.0
        self._grid = grid = _grid_for(known, most_per_flux, e_per_dn, slack)
        register = register_for("exact", stages, slack * float(known.gain), None)
        self.flux, self._bias, camera = params.flux, params.bias, params._replace(bias=0.0, flux=0.0)
        self._is_valid = _is_valid(grid, register, params, per_flux)
        if traced_in_table:
            self._table, self._moments = _traced_table(grid, register, camera, per_flux)
        else:
            camera = Params(*map(float, camera))  # The cache needs a key that can be hashed.
            self._table, self._moments = _known_table(grid, register, camera, most_per_flux)
        super().__init__(batch_shape=np.shape(self.flux), validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        # `vmap` and `scan` put axes before the flux's, and do not tell the distribution.
        return np.shape(self.flux)

    def expand(self, batch_shape: Any) -> Self:
        """Return the same camera with its flux broadcast."""
        wider, added = copy.copy(self), tuple(range(len(batch_shape) - len(self.batch_shape)))
        wider.flux = jnp.broadcast_to(self.flux, tuple(batch_shape))
        for name in self.pytree_data_fields[1:]:
            setattr(wider, name, jax.tree.map(lambda leaf: jnp.expand_dims(leaf, added), getattr(self, name)))
        return wider

    def log_prob(self, value: Any) -> Array:
        value, grid = jnp.asarray(value, float), self._grid
        signal = jnp.nan_to_num(value) * grid.step - self._aligned(self._bias)
        readings = pixel.locate(jnp, grid, self._table, signal, self._first_plane())
        inside = (signal >= grid.least_signal) & (signal <= grid.most_signal)
        log_p = jnp.where(inside, pixel.log_probability(grid, self._table, readings, self.flux), -jnp.inf)
        log_p = jnp.log(jnp.exp(log_p) + BIN_FLOOR)
        whole = jnp.where(value == jnp.round(value), log_p, -jnp.inf)
        return self._checked(jnp.where(jnp.isnan(value), jnp.nan, whole))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        # Integer draws cannot be NaN, so invalid parameters raise an error, through a callback if traced.
        if is_traced(self._is_valid):
            shape = jax.ShapeDtypeStruct((), np.int32)
            zero = jax.pure_callback(_refuse_unless, shape, self._is_valid.all(), vmap_method="expand_dims")
        else:
            zero = _refuse_unless(np.all(self._is_valid))
        or_more_plane = self._first_plane() + 1
        camera = (self._table, or_more_plane, self._aligned(self._bias), self.flux)
        drawn = tuple(sample_shape) + self.batch_shape
        return pixel.draw(self._grid, drawn, key, *jax.lax.stop_gradient(camera)) + zero

    @property
    def mean(self) -> Array:
        mean, _, slope, _ = map(self._aligned, self._moments)
        return self._checked((self._aligned(self._bias) + mean + slope * self.flux) / self._grid.step)

    @property
    def variance(self) -> Array:
        _, variance, _, slope = map(self._aligned, self._moments)
        # Rounding to whole DN adds a variance of 1/12.
        return self._checked((variance + slope * self.flux) / self._grid.step**2 + 1 / 12)

    def _aligned(self, values: Any) -> Array:
        """Return one value for each camera that `vmap` has stacked, shaped to broadcast against the flux."""
        return jnp.reshape(values, np.shape(values) + (1,) * (self.flux.ndim - np.ndim(values)))

    def _first_plane(self) -> Array:
        """Return the index of each stacked camera's first plane of the table, which has two for each."""
        return self._aligned(2 * np.arange(self._is_valid.size).reshape(self._is_valid.shape))

    def _checked(self, result: Array) -> Array:
        # A product, so that the gradient is NaN too.
        return result * jnp.where(self._aligned(self._is_valid), 1.0, jnp.nan)


def _grid_for(known: Params, cic_per_flux: float, e_per_dn: float, slack: float) -> Grid:
    """Return a grid in electrons, with a factor `slack` to spare in gain and in read noise."""
    noise, gain = float(known.read_noise), float(known.gain)
    if noise < MIN_NOISE_BINS * e_per_dn:
        raise InputError(f"read noise must be at least {MIN_NOISE_BINS} DN, not {noise / e_per_dn:.3g}")
    # Rounded up to a power of √2, so that like fluxes share a table.
    flux = 2 ** (math.ceil(2 * math.log2(_SPARE_FLUX * np.max(known.flux) + 1)) / 2)
    # Register CIC adds at most the signal of one electron, and of cic_per_flux for each of the flux.
    signal = slack * gain * reach(1 + flux * (1 + cic_per_flux), noise / gain)
    # An electron of flux brings cic_per_flux·P more charges in every stage, and stages·P is about ln gain.
    charges = 1 + cic_per_flux * math.log(slack * gain)
    grid = Grid.of(noise, gain, e_per_dn, charges, signal, flux)
    return grid._replace(least_signal=slack * grid.least_signal)


@partial(jax.jit, static_argnums=(0, 1))
def _is_valid(grid: Grid, register: Register, params: Params, cic_per_flux: Any) -> Array:
    """Return whether the parameters are possible, and the grid is wide and fine enough, for every pixel."""
    probability, flux = jnp.expm1(jnp.log(params.gain) / register.stages), jnp.max(params.flux)
    possible = (jnp.min(params.flux) >= 0) & jnp.isfinite(params.bias) & (probability <= 1)
    possible &= (params.register_cic >= 0) & (params.register_cic <= probability * (1 + 1e-9))
    possible &= (cic_per_flux >= 0) & (1 + cic_per_flux * jnp.log(params.gain) < grid.decay)
    highest = params.gain * reach(flux * (1 + cic_per_flux), params.read_noise / params.gain)
    wide = (flux <= grid.most_flux) & (highest <= grid.most_signal)
    wide &= -LOWEST * params.read_noise >= grid.least_signal
    # At half the gain or the read noise that the grid is made for, ln p is still right to 0.01.
    return possible & wide & (params.gain >= grid.gain / 2) & (params.read_noise >= grid.noise / 2)


@lru_cache(maxsize=4)
def _known_table(
    grid: Grid, register: Register, camera: Params, cic_per_flux: float
) -> tuple[pixel.Table, Moments]:
    """Return the table and the moments at no flux, computed now and not in the caller's compiled loop."""
    extras = Extras(cic_per_flux=cic_per_flux)

    def at(flux: float) -> Output:
        arguments = jax.tree.map(np.float64, (camera._replace(flux=flux), 0.0, extras))
        levels, above, density, *moments = map(np.asarray, stored_output(register, *arguments))
        return Output(levels, above, density, Moments(*moments))

    with jax.core.eval_context():
        return pixel.known_table(grid, at), at(0.0).moments


@partial(jax.jit, static_argnums=(0, 1))
def _traced_table(
    grid: Grid, register: Register, camera: Params, cic_per_flux: Any
) -> tuple[pixel.Table, Moments]:
    """Return the table and the moments at no flux, as differentiable functions of the camera."""
    extras, fluxes = Extras(cic_per_flux=cic_per_flux), grid.fluxes()

    def at(flux: Any) -> Output:
        return output_distribution(register, camera._replace(flux=flux), 0.0, extras)

    outputs = jax.vmap(at)(fluxes)
    rows = jax.vmap(lambda each: pixel.probabilities(jnp, grid, each, grid.signals()))(outputs)
    dark = jax.tree.map(lambda leaf: leaf[0], outputs)
    return pixel.tabulate(jnp, grid, rows, dark), dark.moments


def _stand_ins(params: Params, traced: set[str], sized_for: Params | None) -> Params:
    """Return concrete parameters by which to size the table. Bias and register CIC need no stand-in."""
    stand_ins: dict[str, Any] = {"bias": 0.0, "register_cic": 0.0}
    for name in sorted(traced - set(stand_ins)):
        if sized_for is None or is_traced(getattr(sized_for, name)):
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
