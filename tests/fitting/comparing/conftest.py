import pytest

import jaxcic

E_PER_DN = 16.0
TRUTH = jaxcic.Params(bias=3200.0, read_noise=23.0, register_cic=2e-4, gain=170.0, flux=0.03)


@pytest.fixture(scope="session")
def truth():
    return TRUTH


@pytest.fixture(scope="session")
def make_frames():
    """Two frames of one small camera, so that every test shares a few compilations."""

    def make(seed=0, shape=(2, 128, 256), **changes):
        return jaxcic.simulate(TRUTH.replace(**changes), shape, e_per_dn=E_PER_DN, seed=seed)

    return make


@pytest.fixture(scope="session")
def make_histogram(make_frames):
    def make(e_per_dn=E_PER_DN, **settings):
        return jaxcic.Histogram.from_frames(make_frames(**settings), e_per_dn, clean=False)

    return make


@pytest.fixture(scope="session")
def hist(make_histogram):
    return make_histogram()


@pytest.fixture(scope="session")
def comparison(hist):
    return jaxcic.compare(hist, fix={"bias": TRUTH.bias, "read_noise": TRUTH.read_noise})
