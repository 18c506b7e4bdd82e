"""The paper's likelihood by its published formulas, against the generating functions."""

import jax
import numpy as np
import pytest

import jaxcic
from jaxcic import Histogram, InputError, Likelihood, Params

TRUTH = Params(bias=500.0, read_noise=12.0, register_cic=3e-3, gain=100.0, flux=0.05)
STAGES = 100


@pytest.fixture(scope="module")
def hist():
    frames = jaxcic.simulate(TRUTH, (2, 128, 128), e_per_dn=4.3, stages=STAGES, seed=0)
    return Histogram.from_frames(frames, 4.3, clean=False)


def test_value_and_gradient_match_the_fast_method(hist, float64):
    points = [TRUTH._replace(bias=np.array([499.0, 502.0]), register_cic=rate) for rate in (3e-3, 0.0, 0.04)]
    both = [Likelihood(hist, "paper", STAGES, method=method).near(*points) for method in ("fast", "direct")]
    fast, direct = (jax.jit(jax.value_and_grad(each)) for each in both)
    for point in points:
        (value, gradient), (expected, slopes) = direct(point), fast(point)
        assert abs(value / expected - 1) < 1e-9
        np.testing.assert_allclose(np.hstack(gradient), np.hstack(slopes), rtol=1e-6)


def test_a_fit_is_the_same(hist):
    fast, direct = (jaxcic.fit(hist, "paper", stages=STAGES, method=method) for method in ("fast", "direct"))
    np.testing.assert_allclose(direct.params, fast.params, rtol=1e-6)
    np.testing.assert_allclose(direct.errors, fast.errors, rtol=1e-6)
    assert direct.provenance["options"]["method"] == "direct"


def test_it_is_refused_where_it_does_not_apply(hist, float64):
    with pytest.raises(InputError, match="for the paper model"):
        jaxcic.fit(hist, method="direct")
    with pytest.raises(InputError, match="method must be"):
        jaxcic.sample(hist, "paper", method="slow")
    with pytest.raises(InputError, match="Poisson terms over"):
        Likelihood(hist, "paper", method="direct")(TRUTH._replace(bias=-3e4, gain=30.0, flux=1000.0))
