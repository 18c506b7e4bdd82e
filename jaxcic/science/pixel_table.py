"""The table of p(reading | flux) for a calibration, which `photons` and `PixelLikelihood` share."""

import math

from jaxcic.models.pixel import Table, known_table
from jaxcic.models.pixel_grid import FULL_SCALE, Grid, reach
from jaxcic.results.fit_result import working_e_per_dn
from jaxcic.science.calibration import GROWTH, Calibration


def pixel_table(camera: Calibration, step: float, highest: float) -> tuple[Grid, Table]:
    """Return the table for readings up to `highest` DN above the bias, and for fluxes up to full scale."""
    gain = float(camera.response(0.0).moments.mean_slope)
    # The light makes about cic_per_flux·ln(gain) charges, and a neighbour may defer as many again.
    events = 1 + camera.values[GROWTH] * math.log(max(gain * working_e_per_dn(camera.result), 1))
    events *= 2 if camera.result.deferred else 1
    highest = max(highest, gain * reach(0.0, camera.noise / gain))
    flux = reach(max(highest, FULL_SCALE) / gain, camera.noise / gain)
    grid = Grid.of(camera.noise, gain, step, events, highest, flux)
    return grid, known_table(grid, camera.response)
