"""The probabilities of a movie's readings at any flux, and the posterior of each reading's electrons."""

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

_RESOLVED = 1e-10  # Below this probability, the ratio of two probabilities is lost in round-off.
_MIN_FLUX = 1e-4  # Replaces zero flux, where the posterior's ratios are 0/0.
_BLOCK = 32  # Fluxes are evaluated this many at a time, so that sites of any size share one compilation.
_log_likelihood = jax.jit(pixel.log_probability, static_argnums=0)


class BinnedTable:
    """The `pixel_table` of corrected readings, in bins narrower than their noise, centred on `values` DN."""

    def __init__(self, camera: Calibration, step: float, highest: float) -> None:
        self.camera = camera
        self.grid, table = pixel_table(self.camera, step, highest)
        self.table, points = jax.device_put(table), self.grid.signals(SPLIT)
        places = self._place(points[points <= self.grid.most_signal])
        edges = np.interp(np.arange(int(places[-1]) + 1), places, points[: len(places)])
        self.values, self._widths = (edges[1:] + edges[:-1]) / 2, np.append(np.diff(edges)[:-1] / step, 1)
        # The last bin holds all higher readings too.
        middles = np.append(self.values[:-1], edges[-2] + step / 2)[:, None]
        self._readings = pixel.locate(np, self.grid, table, middles, middles == middles[-1])

    def _place(self, signal: Any) -> Any:
        gain, sigma, lowest = self.grid.gain, self.grid.noise, self.grid.least_signal
        shot = (np.sqrt(sigma**2 + gain * np.maximum(signal, 0)) - sigma) / gain
        return 16 * (np.arcsinh(signal / (3 * sigma)) - math.asinh(lowest / (3 * sigma))) + 12 * shot

    def bins(self, signal: np.ndarray) -> np.ndarray:
        """Return the bin of each reading. NaN is given the first."""
        place = self._place(np.fmax(signal, self.grid.least_signal))
        return np.minimum(place, len(self.values) - 1).astype(np.intp)

    def at(self, flux: np.ndarray) -> np.ndarray:
        """Return the probabilities, of shape (bins, pixels), for pixels that have these fluxes."""
        blocks = np.pad(flux, (0, -len(flux) % _BLOCK)).reshape(-1, _BLOCK)
        logs = np.hstack([_log_likelihood(self.grid, self.table, self._readings, each) for each in blocks])
        return np.exp(logs[:, : len(flux)]) * self._widths[:, None]


def log_probability(table: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return ln p of each pixel's bin in a table from `at`. A floor limits any one reading's weight."""
    return np.log(table.take(bins * table.shape[1] + np.arange(table.shape[1])) + _RESOLVED)


class ElectronPosterior:
    """The posterior of the number of electrons in each reading, under a Poisson prior of the pixel's flux.

    It has two summaries: the mean, and the probability of at least one. Both are 0 for the first term of p in
    `models/pixel.py`, which is that of an empty pixel. For the second they are smooth, and are tabulated.
    """

    def __init__(self, binned: BinnedTable, flux: np.ndarray) -> None:
        self._binned, self._flux, camera = binned, flux, binned.camera
        grid = binned.grid._replace(most_flux=min(reach(np.nanmax(flux), 0), binned.grid.most_flux))
        signals, rows = grid.signals(), []

        def p_at(flux: float, light: float) -> np.ndarray:
            return pixel.probabilities(np, grid, camera.response(flux, light=light), signals)[0]

        dark = p_at(0.0, 0.0)[0]
        for each in np.maximum(grid.fluxes(), _MIN_FLUX):
            p, slope = p_at(each, each)
            p_empty = math.exp(-each) * (p_at(0.0, each)[0] if camera.values[GROWTH] and each < 30 else dark)
            second = np.maximum(p - math.exp(-grid.decay * each) * dark, 1e-300)
            # For Poisson electrons, the mean of n·p(x | n) is flux·(p + ∂p/∂flux).
            summaries = np.array([each * (p + slope), p - p_empty]) / second
            far = _tail_posterior(camera, signals, each)
            rows.append(np.where(p > _RESOLVED / 100, summaries, far))
        self._splines = list(jax.device_put(spline(np, np.stack(rows, 1))))

    def electrons(self, signal: np.ndarray) -> np.ndarray:
        """Return the posterior mean of each reading's electrons."""
        return self._summary(signal, 0, np.inf)

    def probability(self, signal: np.ndarray) -> np.ndarray:
        """Return the probability that each reading holds at least one electron."""
        return self._summary(signal, 1, 1)

    def _summary(self, signal: np.ndarray, kind: int, maximum: float) -> np.ndarray:
        binned, flux = self._binned, np.nan_to_num(self._flux).astype(np.float32)
        known = _posterior(binned.grid, binned.table, self._splines[kind], np.nan_to_num(signal), flux)
        result, log_p = map(np.array, known)
        unknown = np.isnan(signal) | np.isnan(self._flux)
        rare = (log_p < math.log(_RESOLVED)) & ~unknown
        result[rare] = _tail_posterior(binned.camera, signal[rare], self._flux[rare])[kind]
        result[unknown] = np.nan
        return np.clip(result, 0, maximum).astype(np.float32)


@partial(jax.jit, static_argnums=0)
def _posterior(grid: Grid, table: pixel.Table, summaries: Any, signal: Any, flux: Any) -> tuple[Any, Any]:
    """Return the tabulated summary times the second term's share of p, and ln p."""
    readings = pixel.locate(jnp, grid, table, signal, 0)
    log_p = pixel.log_probability(grid, table, readings, flux)
    nodes, row = nodes_at(grid, summaries, readings.point, readings.share, flux)
    share = -jnp.expm1(readings.empty - grid.decay * flux - log_p)
    return share * piece(grid, row, nodes, flux)[0], log_p


def _tail_posterior(camera: Calibration, signal: np.ndarray, flux: Any) -> tuple[Any, Any]:
    """Return both summaries for readings too improbable to tabulate, with exponential gain (Eq. Erlang)."""
    from scipy.special import expit, i0e, i1e

    # The Poisson-weighted sum of Erlang densities is a Bessel function.
    heights, noises = np.maximum(signal, camera.noise / 2) / camera.gain, np.maximum(signal / camera.noise, 0)
    z = np.sqrt(np.maximum(flux, 1e-30) * heights)
    lit = np.log(z / heights * i1e(2 * z) / camera.gain) + 2 * z - heights
    p = expit(lit + noises**2 / 2 + np.log(camera.noise * (2 * np.pi) ** 0.5))
    return p * z * i0e(2 * z) / i1e(2 * z), p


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
