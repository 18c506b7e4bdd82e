"""The chance of one reading at any flux, from tables, and what a reading says about its electrons."""

import math
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.science.calibration import GROWTH, Calibration
from jaxcic.science.given_maps import GivenMaps
from jaxcic.science.reading.deferred import Deferral
from jaxcic.science.reading.stream import Reading

# Rows lie this far apart in the root of the flux: a seventh of a standard deviation.
_ROOT_STEP = 0.1
_MOST_FLUX = 1e5
# A cell's chance is lost in round-off below this.
_RESOLVED = 1e-8
CHANCE, ELECTRONS, EMPTY = range(3)


class Chances:
    """Readings, with deferred charge moved back, fall in cells that are narrow against their noise.

    Attributes:
        values: Each cell's middle, DN above the bias.
    """

    def __init__(self, camera: Calibration, deferral: Deferral, step: float, highest: float) -> None:
        camera = deferral.moved_back(camera)
        self.camera, self._step, self._sigma = camera, step, camera.rounded_noise(step)
        self._lowest = -4.5 * self._sigma
        top = min(max(highest, 30 * camera.gain, 10 * self._sigma), 2 * _MOST_FLUX * camera.gain)
        fine = self._lowest + self._sigma * np.expm1(np.linspace(0, np.log(top / self._sigma + 6), 20_000))
        places = self._place(fine) - self._place(fine[0])
        self._edges = np.interp(np.arange(int(places[-1]) + 1), places, fine)
        self.values = (self._edges[1:] + self._edges[:-1]) / 2
        self._rows: dict[int, np.ndarray] = {}

    def _place(self, signal: Any) -> Any:
        gain, sigma = self.camera.gain, self._sigma
        shot = np.sqrt(sigma**2 + gain * np.maximum(signal, 0)) / gain
        return 16 * np.arcsinh(signal / (3 * sigma)) + 12 * shot

    def cells(self, signal: np.ndarray) -> np.ndarray:
        """NaN is given the first cell."""
        place = self._place(np.fmax(signal, self._lowest)) - self._place(self._lowest)
        return np.minimum(place, len(self.values) - 1).astype(np.intp)

    def _in_cells(self, flux: float, light: float) -> np.ndarray:
        above = self.camera.response(flux, step=self._step, light=light).at(np, self._edges)
        above[:, 0], above[:, -1] = (1, 0), 0
        return -np.diff(above)

    def _row(self, number: int) -> np.ndarray:
        """Each cell's chance; that times the mean number of electrons; and its part that has none."""
        if number not in self._rows:
            flux = (_ROOT_STEP * number) ** 2
            chance, slope = self._in_cells(flux, flux)
            empty = chance
            if number:
                grows = self.camera.values[GROWTH] > 0 and flux < 30
                empty = self._in_cells(0.0, flux)[0] if grows else self._row(0)[CHANCE]
            # For Poisson electrons, the mean of n·p(x | n) is flux·(p + ∂p/∂flux).
            self._rows[number] = np.maximum([chance, flux * (chance + slope), math.exp(-flux) * empty], 0)
        return self._rows[number]

    def at(self, flux: np.ndarray) -> "Tables":
        if flux.max() > _MOST_FLUX:
            raise InputError(
                f"a flux of {flux.max():.3g} e⁻ is too bright for this; {_MOST_FLUX:g} is the most"
            )
        below = (np.sqrt(flux) / _ROOT_STEP).astype(np.intp)
        numbers = np.union1d(below, below + 1)
        rows = np.stack([self._row(number) for number in numbers.tolist()], axis=1)
        return Tables(rows, numbers.searchsorted(below), (flux / _ROOT_STEP**2 - below**2) / (2 * below + 1))


class Tables:
    """The rows that the pixels of one flux map lie between."""

    def __init__(self, rows: np.ndarray, below: np.ndarray, share: np.ndarray) -> None:
        self._rows, self._width = rows.reshape(3, -1), rows.shape[-1]
        self._starts, self._share = below * self._width, share

    def get(self, kind: int, cells: np.ndarray) -> np.ndarray:
        """`cells` broadcasts against the map."""
        table, index = self._rows[kind], self._starts + cells
        low = table.take(index)
        return low + self._share * (table.take(index + self._width) - low)

    def log_chance(self, cells: np.ndarray) -> np.ndarray:
        """With a floor, so that no one reading decides everything."""
        return np.log(self.get(CHANCE, cells) + _RESOLVED / 100)


class ElectronPosterior:
    """What each reading of a frame says about its electrons, given each pixel's flux."""

    def __init__(self, chances: Chances, flux: np.ndarray) -> None:
        self._chances, self._flux, self._tables = chances, flux, chances.at(np.nan_to_num(flux))

    def __call__(self, signal: np.ndarray, kind: int) -> np.ndarray:
        """The mean number for `ELECTRONS`, and for `EMPTY` the chance of at least one."""
        cells = self._chances.cells(signal)
        chance = self._tables.get(CHANCE, cells)
        result = self._tables.get(kind, cells) / np.maximum(chance, _RESOLVED)
        result = np.clip(1 - result, 0, 1) if kind == EMPTY else result
        unknown = np.isnan(signal) | np.isnan(self._flux)
        rare = (chance < _RESOLVED) & ~unknown
        result[rare] = _far_from_expected(self._chances.camera, signal[rare], self._flux[rare])[kind == EMPTY]
        result[unknown] = np.nan
        return result.astype(np.float32)


def _far_from_expected(camera: Calibration, signal: np.ndarray, flux: np.ndarray) -> tuple[Any, Any]:
    """The same two for exponential avalanches (Eq. Erlang), whose Poisson sum is a Bessel function."""
    from scipy.special import expit, i0e, i1e

    heights, noises = np.maximum(signal, camera.noise / 2) / camera.gain, np.maximum(signal / camera.noise, 0)
    z = np.sqrt(np.maximum(flux, 1e-30) * heights)
    lit = np.log(z / heights * i1e(2 * z) / camera.gain) + 2 * z - heights
    chance = expit(lit + noises**2 / 2 + np.log(camera.noise * (2 * np.pi) ** 0.5))
    return chance * z * i0e(2 * z) / i1e(2 * z), chance


def flux_image(maps: GivenMaps, reading: Reading, least: float) -> np.ndarray:
    """Return each pixel's whole flux in the frames' region.

    A measured map is raised to `least`, since its faint pixels scatter to zero and below.
    """
    if maps.header.get("DARKSUB"):
        raise InputError(f"{maps.name}: has had its dark flux subtracted, but must hold all the flux here")
    image = maps.images["FLUX"]
    if image.ndim:
        image = image[maps.part(image.shape, reading)]
    if not np.isfinite(image).any() or (not image.ndim and image < 0):
        raise InputError(f"{maps.name}: holds no possible flux")
    measured = "FLUXFMT" in maps.header or (image < 0).any()
    return np.maximum(np.broadcast_to(image, reading.shape), least if measured else 0.0)
