"""The counts that a fitted model expects, summed over frames, for plots."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxcic.fitting.engine.derivatives import FLUX
from jaxcic.fitting.problem import DataSet, Problem
from jaxcic.histogram.public import Histogram
from jaxcic.likelihood import observed_in
from jaxcic.models.exact import log_poisson
from jaxcic.params import Params
from jaxcic.results.fit_result import FitResult, Maximum, fitted_histogram, fitted_point


def expected_by_group(result: FitResult, params: Params | None = None) -> np.ndarray:
    """Return the expected counts of each frame, or in uneven light each brightness level: (groups, bins).

    `params` replace the estimates. They are in electrons, at the known e⁻/DN or else the one assumed.
    """
    hist = fitted_histogram(result)
    point = fitted_point(result) if params is None else fitted_point(result)._replace(params=params)
    return hist.group_pixels[:, None] * _probabilities(hist, result, point)


def expected_counts(result: FitResult, params: Params | None = None) -> np.ndarray:
    """Return `expected_by_group`, summed over the groups."""
    return expected_by_group(result, params).sum(axis=0)


def expected_parts(result: FitResult) -> dict[str, np.ndarray]:
    """Return `expected_counts` split by the charge's origin. Register CIC is made in the gain register."""
    hist, point = fitted_histogram(result), fitted_point(result)
    params = point.params
    # The parts must not be renormalised one by one, so pixels beyond the outer bins are not cut away.
    whole = replace(hist, cut_below=False, cut_above=False)
    total = _probabilities(whole, result, point)
    pixels = hist.group_pixels / (total.sum(axis=1) if hist.cut_below or hist.cut_above else 1.0)
    observed = observed_in(DataSet(whole, {}).working, result.model)
    flux_variance = observed.variance_within if np.ndim(params.flux) else observed.readout.signal_variance
    # With deferred charge, a reading holds charge from two pixels: its own and the one before.
    sources = 1 if observed.readout.deferred is None else 2
    with jax.enable_x64(True):
        # Count the readings with no input electron. `log_poisson` gives −sources·flux in even light.
        no_input = pixels * np.exp(np.asarray(log_poisson(jnp.asarray(sources), params, flux_variance)))
    no_flux = no_input @ _probabilities(whole, result, Maximum(params._replace(flux=0.0)))
    empty = no_input @ _probabilities(whole, result, Maximum(params._replace(flux=0.0, register_cic=0.0)))
    empty *= (1 - params.register_cic) ** (sources * result.stages)  # The chance that no stage made a charge.
    return {
        "no charge": empty,
        "register CIC only": no_flux - empty,
        "one electron or more": pixels @ total - no_flux,
    }


def _probabilities(hist: Histogram, result: FitResult, point: Maximum) -> np.ndarray:
    """Return the bins' probabilities, of shape (groups, bins), by the code that the fit has compiled."""
    per_group = [FLUX] if np.ndim(point.params.flux) else []
    data = DataSet(hist, {"cic_per_flux": point.cic_per_flux})
    problem = Problem([data], result.model, result.stages, per_group=per_group)
    with jax.enable_x64(True):
        blocks = problem.blocks(problem.vector([point]))
        # The first and last columns are the pixels below and above the bins.
        return np.concatenate([block.probabilities[:, 1:-1] for block in blocks])
