"""The probabilities of a movie's readings at any flux, and the posterior of each reading's electrons.

A reading is one pixel's value in one frame, and its flux is the mean number of e⁻ that enter the register.
Both results are interpolated in tables on a `Grid`, whose rows are fluxes and columns DN above the bias.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcic.models import pixel
from jaxcic.models.pixel_grid import Grid
from jaxcic.science.calibration import Calibration

_ROUND_OFF = 1e-14  # The absolute error of a computed probability.
_RESOLVED = 1e-10  # Below this probability, round-off spoils the ratio of two probabilities.
# Faint fluxes are tabulated 20 % apart, so that interpolation is off by well under 1 % of a probability.
_FAINT_FLUXES = np.geomspace(1e-6, 5, 86)
_SPLIT = 2  # Signals are tabulated at this many points per `Grid` column: 0.1 read noises apart at the bias.
_NEVER_EMPTY = 30  # From this flux, in e⁻, a pixel is empty less often than `_RESOLVED`.


def _tabulated_fluxes(rows: np.ndarray) -> np.ndarray:
    return np.append(_FAINT_FLUXES, rows[rows > _FAINT_FLUXES[-1]])


class BinnedTable:
    """The probability of each bin of readings. The bins are centred on `values`, in DN above the bias."""

    def __init__(self, camera: Calibration, grid: Grid) -> None:
        from scipy.interpolate import make_interp_spline

        self._fluxes, self._edges = _tabulated_fluxes(grid.resolved_fluxes()), grid.signals(_SPLIT)
        self.values = (self._edges[1:] + self._edges[:-1]) / 2
        above = [camera.response(flux, step=grid.step).at(np, self._edges[:-1])[0] for flux in self._fluxes]
        # The last bin holds all higher readings too.
        logs = np.log(np.maximum(-np.diff(above, append=0), _ROUND_OFF))
        self._logs = make_interp_spline(np.log(self._fluxes), logs, k=1)

    def bins(self, signal: np.ndarray) -> np.ndarray:
        """Return the bin of each reading. NaN is given the last."""
        return self._edges[1:-1].searchsorted(signal)

    def at(self, flux: np.ndarray) -> np.ndarray:
        """Return the probabilities, of shape (bins, pixels), for pixels that have these fluxes."""
        table = np.exp(self._logs(np.log(flux.clip(self._fluxes[0], self._fluxes[-1]))).T)
        return table / table.sum(axis=0)


class ElectronPosterior:
    """The posterior of the number of electrons in each reading, under a Poisson prior of the pixel's flux."""

    def __init__(self, camera: Calibration, grid: Grid, flux: np.ndarray) -> None:
        signals, rows = grid.signals(_SPLIT), []
        fluxes = _tabulated_fluxes(grid._replace(most_flux=min(np.nanmax(flux), grid.most_flux)).fluxes())
        # Only the rows on either side of some pixel's flux are needed.
        above = np.unique(fluxes.searchsorted(flux[np.isfinite(flux)]))
        fluxes = fluxes[np.union1d(above - 1, above).clip(0, len(fluxes) - 1)]

        def probability(entering: float, light: float) -> np.ndarray:
            """Return P(signal) and its slope at the flux `entering`. `light` sets the register's own CIC."""
            return pixel.probabilities(np, grid, camera.response(entering, light=light), signals)[0]

        dark = probability(0.0, 0.0)[0]
        for light in fluxes:
            p, slope = probability(light, light)
            # An empty pixel too shows the register charge that the light makes.
            empty = probability(0.0, light)[0] if camera.cic_per_flux and light < _NEVER_EMPTY else dark
            # For Poisson electrons, the mean of n·p(x | n) is flux·(p + ∂p/∂flux).
            # The second row is the probability of the reading x together with n ≥ 1 electrons.
            joint = np.array([light * (p + slope), p - math.exp(-light) * empty])
            tail = _tail_posterior(camera, signals, light)
            rows.append(np.where(p > _RESOLVED, joint / np.maximum(p, _RESOLVED), tail))
        self._grid, self._row = grid, np.interp(flux, fluxes, np.arange(len(fluxes))).astype(np.float32)
        means, probabilities = np.stack(rows, axis=1).clip(min=0).astype(np.float32)
        self._means, self._probabilities = jax.device_put((means, probabilities.clip(max=1)))

    def electrons(self, signal: np.ndarray) -> np.ndarray:
        """Return the posterior mean of each reading's electrons."""
        return np.asarray(_interpolated(self._grid, self._means, self._row, signal))

    def probability(self, signal: np.ndarray) -> np.ndarray:
        """Return the probability that each reading holds at least one electron."""
        return np.asarray(_interpolated(self._grid, self._probabilities, self._row, signal))


@jax.jit(static_argnums=0)
def _interpolated(grid: Grid, table: Any, row: Any, signal: Any) -> Any:
    return jax.scipy.ndimage.map_coordinates(table, [row, _SPLIT * grid.column(jnp, signal)], 1, "nearest")


def _tail_posterior(camera: Calibration, signal: np.ndarray, flux: float) -> tuple[Any, Any]:
    """Return the posterior mean of the electrons n, and P(n ≥ 1), where the tables cannot resolve a tail."""
    from scipy.special import expit, i0e, i1e

    # With exponential gain, n electrons give an Erlang density, whose Poisson-weighted sum is a Bessel
    # function. It is weighed against an empty pixel's Gaussian. The floor keeps `heights`, in e⁻, positive.
    heights, sigmas = np.maximum(signal, camera.noise / 2) / camera.gain, np.maximum(signal / camera.noise, 0)
    z = np.sqrt(flux * heights)
    log_lit = np.log(z / heights * i1e(2 * z) / camera.gain) + 2 * z - heights
    p = expit(log_lit + sigmas**2 / 2 + np.log(camera.noise * (2 * np.pi) ** 0.5))
    return p * z * i0e(2 * z) / i1e(2 * z), p
