"""The probabilities of a movie's readings at any flux, and what a reading says about its electrons."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcic.errors import InputError
from jaxcic.models import pixel
from jaxcic.models.pixel_grid import SPLIT, Grid, nodes_at, piece, reach, spline
from jaxcic.science.calibration import GROWTH, Calibration
from jaxcic.science.given_maps import GivenMaps
from jaxcic.science.pixel_table import pixel_table
from jaxcic.science.reading.stream import FrameReader

# Below this chance, the ratio of two of a reading's chances is lost in round-off.
_RESOLVED = 1e-10
# Stands for no flux in a ratio that is 0/0 there.
_LEAST_FLUX = 1e-4
# Fluxes are evaluated this many at a time, so that sites of any size share one compilation.
_BLOCK = 32
ELECTRONS, NOT_EMPTY = range(2)
_log_chance = jax.jit(pixel.log_chance, static_argnums=0)


class BinnedTable:
    """The `pixel_table` of corrected readings, binned into cells that are narrow against their noise.

    Attributes:
        values: Each cell's middle, DN above the bias.
    """

    def __init__(self, camera: Calibration, step: float, highest: float) -> None:
        self.camera = camera
        self.grid, table = pixel_table(self.camera, step, highest)
        self.table, points = jax.device_put(table), self.grid.signals(SPLIT)
        places = self._place(points[points <= self.grid.most_signal])
        edges = np.interp(np.arange(int(places[-1]) + 1), places, points[: len(places)])
        self.values, self._widths = (edges[1:] + edges[:-1]) / 2, np.append(np.diff(edges)[:-1] / step, 1)
        # The last cell holds all higher readings too.
        middles = np.append(self.values[:-1], edges[-2] + step / 2)[:, None]
        self._readings = pixel.locate(np, self.grid, table, middles, middles == middles[-1])

    def _place(self, signal: Any) -> Any:
        gain, sigma, lowest = self.grid.gain, self.grid.noise, self.grid.least_signal
        shot = (np.sqrt(sigma**2 + gain * np.maximum(signal, 0)) - sigma) / gain
        return 16 * (np.arcsinh(signal / (3 * sigma)) - math.asinh(lowest / (3 * sigma))) + 12 * shot

    def cells(self, signal: np.ndarray) -> np.ndarray:
        """Return the cell of each reading. NaN is given the first."""
        place = self._place(np.fmax(signal, self.grid.least_signal))
        return np.minimum(place, len(self.values) - 1).astype(np.intp)

    def at(self, flux: np.ndarray) -> np.ndarray:
        """Return the probabilities, of shape (cells, pixels), for pixels that have these fluxes."""
        blocks = np.pad(flux, (0, -len(flux) % _BLOCK)).reshape(-1, _BLOCK)
        logs = np.hstack([_log_chance(self.grid, self.table, self._readings, each) for each in blocks])
        return np.exp(logs[:, : len(flux)]) * self._widths[:, None]


def log_probability(table: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return ln p of each pixel's cell in a table from `at`. A floor limits any one reading's weight."""
    return np.log(table.take(cells * table.shape[1] + np.arange(table.shape[1])) + _RESOLVED)


class ElectronPosterior:
    """What each reading of a frame says about its electrons, given each pixel's flux.

    Both answers are 0 for the first term of the table's p. For the second they are smooth, and are tabulated.
    """

    def __init__(self, chances: BinnedTable, flux: np.ndarray) -> None:
        self._chances, self._flux, camera = chances, flux, chances.camera
        grid = chances.grid._replace(most_flux=min(reach(np.nanmax(flux), 0), chances.grid.most_flux))
        signals, rows = grid.signals(), []

        def chance_at(flux: float, light: float) -> np.ndarray:
            return pixel.chances(np, grid, camera.response(flux, light=light), signals)[0]

        dark = chance_at(0.0, 0.0)[0]
        for each in np.maximum(grid.fluxes(), _LEAST_FLUX):
            chance, slope = chance_at(each, each)
            none = math.exp(-each) * (
                chance_at(0.0, each)[0] if camera.values[GROWTH] and each < 30 else dark
            )
            second = np.maximum(chance - math.exp(-grid.decay * each) * dark, 1e-300)
            # For Poisson electrons, the mean of n·p(x | n) is flux·(p + ∂p/∂flux).
            answers = np.array([each * (chance + slope), chance - none]) / second
            far = _far_from_expected(camera, signals, each)
            rows.append(np.where(chance > _RESOLVED / 100, answers, far))
        self._splines = list(jax.device_put(spline(np, np.stack(rows, 1))))

    def __call__(self, signal: np.ndarray, kind: int) -> np.ndarray:
        """Return the mean number for `ELECTRONS`, and for `NOT_EMPTY` the chance of at least one."""
        chances, flux = self._chances, np.nan_to_num(self._flux).astype(np.float32)
        known = _posterior(chances.grid, chances.table, self._splines[kind], np.nan_to_num(signal), flux)
        result, log_chance = map(np.array, known)
        unknown = np.isnan(signal) | np.isnan(self._flux)
        rare = (log_chance < math.log(_RESOLVED)) & ~unknown
        result[rare] = _far_from_expected(chances.camera, signal[rare], self._flux[rare])[kind]
        result[unknown] = np.nan
        return np.clip(result, 0, 1 if kind == NOT_EMPTY else np.inf).astype(np.float32)


@partial(jax.jit, static_argnums=0)
def _posterior(grid: Grid, table: pixel.Table, answers: Any, signal: Any, flux: Any) -> tuple[Any, Any]:
    """Return the tabulated answer times the second term's share of p, and ln p."""
    readings = pixel.locate(jnp, grid, table, signal, 0)
    log_chance = pixel.log_chance(grid, table, readings, flux)
    nodes, row = nodes_at(grid, answers, readings.point, readings.share, flux)
    share = -jnp.expm1(readings.empty - grid.decay * flux - log_chance)
    return share * piece(grid, row, nodes, flux)[0], log_chance


def _far_from_expected(camera: Calibration, signal: np.ndarray, flux: Any) -> tuple[Any, Any]:
    """Return both answers for exponential avalanches (Eq. Erlang), whose Poisson sum is a Bessel function."""
    from scipy.special import expit, i0e, i1e

    heights, noises = np.maximum(signal, camera.noise / 2) / camera.gain, np.maximum(signal / camera.noise, 0)
    z = np.sqrt(np.maximum(flux, 1e-30) * heights)
    lit = np.log(z / heights * i1e(2 * z) / camera.gain) + 2 * z - heights
    chance = expit(lit + noises**2 / 2 + np.log(camera.noise * (2 * np.pi) ** 0.5))
    return chance * z * i0e(2 * z) / i1e(2 * z), chance


def flux_image(maps: GivenMaps, reader: FrameReader, least: float) -> np.ndarray:
    """Return each pixel's whole flux in the frames' region.

    A measured map is raised to `least`, since its faint pixels scatter to zero and below.
    """
    if maps.header.get("DARKSUB"):
        raise InputError(f"{maps.name}: has had its dark flux subtracted, but must hold all the flux here")
    image = maps.images["FLUX"]
    if image.ndim:
        image = image[maps.part(image.shape, reader)]
    if not np.isfinite(image).any() or (not image.ndim and image < 0):
        raise InputError(f"{maps.name}: holds no possible flux")
    measured = "FLUXFMT" in maps.header or (image < 0).any()
    return np.maximum(np.broadcast_to(image, reader.shape), least if measured else 0.0)
