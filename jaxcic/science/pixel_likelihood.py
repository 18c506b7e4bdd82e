"""The likelihood of every reading as a function of its flux, for fitting one's own model of the light.

A reading is one pixel's value in one frame. Its log-probability is interpolated in a table, whose `Grid` has
a row for each flux and a column, of `SPLIT` points, for each signal. The table has two planes: one for the
probability of a signal, and one for that of this signal or more, which saturated readings use.
"""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.models import pixel
from jaxcic.models.pixel_grid import SPLIT, Grid
from jaxcic.params import RESOLUTION
from jaxcic.science.calibration import Calibration
from jaxcic.science.prediction import information
from jaxcic.science.reading.stream import FrameReader

# If the register makes no charge, the Fisher information grows as 1/flux. It is tabulated down to this flux.
_LEAST_FLUX = 1e-7
# The table has this many points for each row of the `Grid`. Linear interpolation is then good to 0.1 %.
_INFORMATION_POINTS = 16
_MASKED = -1  # The index into the table that marks a masked reading.


def _read_signals(reader: FrameReader) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the frames, NaN where masked, and the saturation of each, or infinity: in DN above the bias."""
    signals, biases = [], []
    for signal, bad, bias in reader.signals():
        signals.append(np.where(bad, np.nan, signal))
        biases.append(bias)
    level, ceiling = reader.saturated_above, reader.ceiling
    whole_dn = not (reader.highest[reader.readings > 0] % 1).any()
    # `reader.saturated_above` leaves a margin for corrections that smear the saturated values.
    if ceiling and whole_dn and (reader.saturation or reader.highest.max() == ceiling.level):
        # No correction has smeared the saturated values, so those just below them are good.
        level = math.ceil(ceiling.level) - reader.step / 2
    return signals, level - np.array(biases)


@dataclass(frozen=True)
class _Camera:
    """The tables that all readings share. They are static under `jit` and `vmap`, and compared by `key`."""

    key: tuple[Any, ...]
    ceiling: float
    grid: Grid
    calibration: Calibration = field(compare=False)
    table: pixel.Table = field(compare=False)

    @cached_property
    def information(self) -> tuple[np.ndarray, float]:
        """A table of ln(information × (flux + floor)) against `place`, and that floor, in e⁻.

        The floor is the flux whose shot noise equals a dark reading's noise, so the product is nearly flat.
        """
        from scipy.interpolate import CubicSpline

        camera, grid = self.calibration, self.grid
        fluxes = grid.resolved_fluxes()
        # The information changes quickly below the grid's first positive flux, so fluxes are added there.
        fluxes = np.union1d(fluxes, np.geomspace(_LEAST_FLUX, fluxes[1], 24, endpoint=False))
        with jax.core.eval_context():
            responses = [camera.response(flux, step=grid.step) for flux in fluxes]
        values = []
        for each in responses:
            above = each.at(np, np.minimum(each.levels, self.ceiling))
            p_saturated, slope = above[:, -1]  # The chance of passing saturation, and its derivative.
            saturated = slope**2 / (abs(p_saturated) + RESOLUTION)
            values.append(information(np, each._replace(above=above)) + saturated + RESOLUTION)
        floor = float(responses[0].moments.variance / responses[0].moments.variance_slope)
        places = self.place(np, fluxes)
        curve = CubicSpline(places, np.log(values * (fluxes + floor)))
        return curve(np.arange(int(places[-1]))).astype(np.float32), floor

    def place(self, xp: Any, flux: Any) -> Any:
        """Return the fractional index of a flux in the table of `information`."""
        return _INFORMATION_POINTS * (self.grid.row(xp, flux) + xp.log1p(flux / _LEAST_FLUX))


@jax.tree_util.register_pytree_node_class
class PixelLikelihood:
    """The log-likelihood of every reading in raw frames, as a pure function of the flux.

    The frames are read and corrected once. The result is a pytree that works under `jit`, `grad`, `hessian`
    and `vmap`, in float32 or float64. Indexing it, as one would the frames, gives the likelihood of those
    readings, and `vmap` runs over its first axis. The calibration is taken as exact.

    Args:
        frames: An image, a cube (frames first), a list or an iterator of frames, or one or more paths.
            None stands for one reading that is yet to be made, whose `information` serves for planning.
        calibration: A `FitResult`, a `Posterior`, or a path to either, made at the same settings.
        bias_dn: The bias of all frames. By default each frame's is measured, where empty pixels show it.
        options: As for `count`, such as `region`, `mask`, `saturation`, `master_bias` and `cosmic_rays`.

    Where the frames contradict the calibration, a `UserWarning` says how.
    """

    def __init__(
        self, frames: Any, calibration: Any, *, bias_dn: float | None = None, **options: Any
    ) -> None:
        camera, shape = Calibration.of(calibration), getattr(frames, "shape", None)
        if frames is None:
            frames, bias_dn, shape = np.rint([[camera.bias]]), camera.bias if bias_dn is None else bias_dn, ()
        rays, deferred_to = options.pop("cosmic_rays", None), options.pop("deferred_to", None)
        reader = FrameReader(frames, camera, bias_dn, rays, deferred_to, options, per_frame=True)
        signals, ceilings = _read_signals(reader)
        camera, step = reader.camera, reader.step
        diagnostics = reader.warnings(reader.mean_dn / camera.gain)
        for message in camera.warnings() if shape == () else [each.message for each in diagnostics]:
            warnings.warn(message, stacklevel=2)
        # Rounded up, so that like recordings share a table, and with it their compiled code.
        highest = 2 ** math.ceil(math.log2(max(np.nanmax(each, initial=step) for each in signals)))
        highest = ceilings.max() + step if ceilings.max() < math.inf else highest
        grid = camera.grid(step, highest)
        table = pixel.known_table(grid, camera.response)
        # `table.lit`, the part that depends on the flux, needs its second plane only from saturation up.
        skipped = int(SPLIT * grid.column(np, ceilings.min()))
        table = table._replace(lit=np.concatenate([table.lit[0], table.lit[1, skipped:]]))
        size = (len(signals), *reader.shape)
        # For each reading: the tabulated signal below it, its share of the way to the next, ln p at no flux.
        cubes = [np.empty(size, kind) for kind in (np.int32, np.float32, np.float32)]
        for index, ceiling in enumerate(ceilings):
            signal, signals[index] = signals[index].astype(float), np.empty(0)
            saturated = signal > ceiling
            value = np.where(saturated, ceiling + step / 2, np.nan_to_num(signal))
            point, cubes[1][index], cubes[2][index] = pixel.locate(np, grid, table, value, saturated)
            cubes[0][index] = np.where(np.isnan(signal), _MASKED, point - np.where(saturated, skipped, 0))
        result = camera.result
        key = (result.model, result.stages, result.e_per_dn, result.deferred, skipped, *camera.values)
        self._camera = _Camera(key, float(ceilings.mean()), grid, camera, table)
        added_axes = (0,) * (3 - len(shape)) if shape is not None and len(shape) < 3 else ()
        self._readings = pixel.Readings(*(jnp.asarray(each[added_axes]) for each in cubes))

    def __call__(self, flux: Any) -> Array:
        """Return ln p(reading | flux) of each reading: 0 where it is masked, and NaN at a negative flux.

        `flux` is the mean number of e⁻ that enter the register, dark flux included, and broadcasts against
        the readings. A saturated reading has the chance of reaching saturation.
        """
        return _log_likelihood(self, self._checked(flux))

    def information(self, flux: Any) -> Array:
        """Return each reading's Fisher information on its flux, per e⁻², and 0 where it is masked.

        It is the mean over all that the pixel might read at that flux, saturation included.
        """
        return _information(self, self._checked(flux))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the readings."""
        return self._readings.point.shape

    def __len__(self) -> int:
        return len(self._readings.point)

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Any:
        # JAX clamps an index that is out of range, so iterating by index alone would never end.
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"PixelLikelihood(shape {self.shape}, {self._camera.calibration.describe()})"

    def _checked(self, flux: Any) -> Array:
        flux = jnp.asarray(flux)
        try:
            np.broadcast_shapes(flux.shape, self.shape)
        except ValueError:
            raise InputError(f"the flux has shape {flux.shape}, but the readings have {self.shape}") from None
        return flux if flux.dtype in (np.float32, np.float64) else flux.astype(float)

    def tree_flatten(self) -> tuple[pixel.Readings, _Camera]:
        return self._readings, self._camera

    @classmethod
    def tree_unflatten(cls, camera: _Camera, leaves: Any) -> Self:
        self = object.__new__(cls)
        self._camera, self._readings = camera, pixel.Readings(*leaves)
        return self


@jax.jit
def _log_likelihood(pixels: PixelLikelihood, flux: Array) -> Array:
    grid, table, point = pixels._camera.grid, pixels._camera.table, pixels._readings.point
    # A reading in the second plane is saturated. Above the table's last flux that is certain, so ln p = 0.
    certain = (point >= table.empty.shape[-1]) & (flux > grid.most_flux)
    return pixel.log_probability(grid, table, pixels._readings, flux, (point != _MASKED) & ~certain)


@jax.jit
def _information(pixels: PixelLikelihood, flux: Array) -> Array:
    (table, floor), used = pixels._camera.information, pixels._readings.point != _MASKED
    flux = jnp.where(used, flux, 1.0)
    place = pixels._camera.place(jnp, flux)
    logs = jax.scipy.ndimage.map_coordinates(table.astype(flux.dtype), [place], order=1, mode="nearest")
    return jnp.where(used, jnp.exp(logs) / jnp.where(flux < 0, jnp.nan, flux + floor), 0)
