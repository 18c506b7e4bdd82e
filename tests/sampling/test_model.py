"""`numpyro_model` under NumPyro's own tools, with no tuning."""

import jax
import numpy as np
import optax
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import jaxcic
from jaxcic import Params

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]


def assert_agrees(draws, posterior, slack):
    for name in Params._fields:
        each, values = posterior.parameters[name], np.asarray(draws[name])
        assert abs(values.mean() - each.value) < slack * each.error, name
        assert values.std() == pytest.approx(each.error, rel=slack), name


def test_stock_nuts_and_predictive(posterior):
    model = jaxcic.numpyro_model(posterior.histogram)
    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("num_steps",))
    draws, extra = mcmc.get_samples(), mcmc.get_extra_fields()
    assert not np.any(extra["diverging"]) and np.mean(extra["num_steps"]) < 16
    assert all(effective_sample_size(np.asarray(draws[name])[None]) > 250 for name in Params._fields)
    # Four Monte Carlo errors at that size.
    assert_agrees(draws, posterior, 0.25)
    again = Predictive(model, {"whitened": draws["whitened"]}, return_sites=["gain"])(jax.random.key(1))
    np.testing.assert_allclose(again["gain"], draws["gain"])


def test_stock_svi(posterior):
    model = jaxcic.numpyro_model(posterior.histogram)
    guide = AutoNormal(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 1000)), Trace_ELBO())
    fitted = svi.run(jax.random.key(0), 1000, progress_bar=False)
    predictive = Predictive(
        model, guide=guide, params=fitted.params, num_samples=1000, return_sites=Params._fields
    )
    assert_agrees(predictive(jax.random.key(1)), posterior, 0.25)


def test_float32_is_refused(posterior):
    model = jaxcic.numpyro_model(posterior.histogram)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        model()
