"""One operating point and one frame size, so that the fits share their compilations."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxcic
from jaxcic.frames.cropping import cutouts
from jaxcic.frames.detector import KnownProperties, measure
from jaxcic.frames.inputs import array_stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from jaxcic.frames.response.response import ReadoutResponse


@pytest.fixture(scope="session")
def camera():
    """Four frames, in DN, as `charge` from the register plus `noise`."""
    shape, e_per_dn = (4, 256, 256), 8.0
    truth = jaxcic.Params(bias=4002.4, read_noise=40.0, register_cic=1.5e-4, gain=480.0, flux=0.1)
    charge = jaxcic.simulate(truth.replace(bias=0.0, read_noise=0.0), shape, seed=1) / e_per_dn
    noise = np.random.default_rng(2).normal(0, 5.0, shape)
    analog = 500.3 + charge + noise
    return SimpleNamespace(
        truth=truth,
        shape=shape,
        e_per_dn=e_per_dn,
        gain_dn=60.0,
        noise_dn=5.0,
        charge=charge,
        noise=noise,
        analog=analog,
        frames=np.rint(analog).astype(np.int32),
    )


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="session")
def found():
    """Pixels by kind of finding."""
    return lambda histogram: {finding.kind: finding.pixels for finding in histogram.findings}


@pytest.fixture(scope="session")
def corrected_frames():
    """The values and the mask of each frame, as `count` gets them when it is asked to leave out rays."""

    def correct(frames, **keywords):
        options = DataOptions(**keywords)
        sample = list(cutouts(array_stream(frames, options).start(), options, References(options)))
        corrected = measure(sample, options, KnownProperties(ReadoutResponse(), None, 500.0, rays=True))[1]
        return [SimpleNamespace(pixels=each.values(), bad=each.frame.bad) for each in corrected]

    return correct


@pytest.fixture(scope="session")
def quick_frames():
    """Poisson, Gamma and Gaussian draws: frames at any gain and flux, where no fit is needed."""

    def draw(shape, gain_dn, flux, noise_dn, seed=0):
        rng = np.random.default_rng(seed)
        charge = rng.gamma(rng.poisson(np.broadcast_to(flux, shape)), gain_dn)
        return np.rint(500 + charge + rng.normal(0, noise_dn, shape)).astype(np.int32)

    return draw
