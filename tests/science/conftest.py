import numpy as np
import pytest

from jaxcic.params import Params, stage_probability
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult, Goodness


def known_calibration(params, e_per_dn, *, errors=(0, 0, 0, 0, 0), known=True, cic_per_flux=None, **changes):
    """A fit that found `params` (electrons), with independent `errors` in the order of `DN_NAMES`."""
    stages = changes.get("stages", 604)
    ratio = params.register_cic and params.register_cic / stage_probability(params.gain, stages)
    values = (
        params.bias / e_per_dn,
        params.read_noise / e_per_dn,
        ratio,
        params.gain / e_per_dn,
        params.flux,
    )
    parameters = {name: Estimate(value, 0.0) for name, value in zip(Params._fields, params, strict=True)}
    parameters |= {name: Estimate(*pair) for name, *pair in zip(DN_NAMES, values, errors, strict=True)}
    if cic_per_flux is not None:
        parameters["cic_per_flux"] = Estimate(cic_per_flux, 0.0)
    fields = {
        "model": "exact",
        "e_per_dn": e_per_dn if known else None,
        "stages": stages,
        "pixels": 1,
        "parameters": parameters,
        "log_likelihood": 0.0,
        "goodness": Goodness(1.0, 1, 0.3),
        "diagnostics": (),
        "covariance": np.zeros((5, 5)),
        "covariance_dn": np.diag(np.square(errors)).astype(float),
        "converged": True,
        "distance": 0.0,
        "free_parameters": 5,
        "frames": {"bias_dn": np.array(values[:1]), "bias_dn_error": np.zeros(1)},
        "deferred": 0.0,
        "provenance": {},
    }
    return FitResult(**fields | changes)


@pytest.fixture(scope="session")
def calibration_of():
    return known_calibration
