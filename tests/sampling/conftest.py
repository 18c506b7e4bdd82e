"""One small camera for every test, so that they share compilations."""

import pytest

import jaxcic


@pytest.fixture(scope="session")
def camera():
    return jaxcic.Params(bias=1000.0, read_noise=25.0, register_cic=1e-4, gain=300.0, flux=0.03)


@pytest.fixture(scope="session")
def darks(camera):
    """darks(shape, seed, **changes): a histogram at 10 e⁻/DN."""

    def make(shape=(128, 128), seed=0, **changes):
        frames = jaxcic.simulate(camera.replace(**changes), shape, e_per_dn=10.0, seed=seed)
        return jaxcic.Histogram.from_frames(frames, 10.0)

    return make


@pytest.fixture(scope="session")
def posterior(darks):
    return jaxcic.sample(darks((256, 256)))
