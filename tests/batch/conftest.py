import csv
import shutil
from importlib import import_module

import numpy as np
import pytest
from astropy.io import fits

import jaxcic

TRUTH = jaxcic.Params(bias=1600.0, read_noise=30.0, register_cic=4e-4, gain=300.0, flux=0.1)


@pytest.fixture(scope="session")
def truth():
    return TRUTH


@pytest.fixture(scope="session")
def frames():
    return jaxcic.simulate(TRUTH, (8, 160, 160), e_per_dn=8.0, seed=0).astype(np.uint16)


@pytest.fixture(scope="session")
def originals(frames, tmp_path_factory):
    """Four files of one frame, a minute apart and at two temperatures, and a cube of all eight frames."""
    folder = tmp_path_factory.mktemp("originals")
    (folder / "night").mkdir()
    common = {"EPERDN": 8.0, "EMGAIN": 300, "EXPTIME": 0.5}
    for number in range(4):
        own = {"DATE-OBS": f"2024-01-02T03:0{number}:00", "CCD-TEMP": -80.0 + number % 2, "RUN": number // 2}
        fits.writeto(folder / "night" / f"dark{number}.fits", frames[number], fits.Header(common | own))
    fits.writeto(folder / "cube.fits", frames, fits.Header(common))
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    """The working folder, with a copy of the originals."""
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def fitted(monkeypatch):
    """The histograms that have been fitted."""
    module, calls = import_module("jaxcic.fitting.single"), []
    real = module.fit

    def counting(hist, *args, **options):
        calls.append(hist)
        return real(hist, *args, **options)

    assert jaxcic.fit is real
    monkeypatch.setattr(module, "fit", counting)
    return calls


@pytest.fixture
def read_csv():
    def read(path):
        with open(path, encoding="utf-8", newline="") as stream:  # noqa: PTH123
            return list(csv.DictReader(line for line in stream if not line.startswith("#")))

    return read


@pytest.fixture
def assert_same():
    """Tables agree up to the choice of FFT, which depends on what a process has fitted before.

    That moves probabilities by up to 1e-8, and the ridge of gain and flux magnifies it.
    """

    def check(first, second):
        assert first.colnames == second.colnames
        for name in first.colnames:
            assert list(np.ma.getmaskarray(first[name])) == list(np.ma.getmaskarray(second[name])), name
            a, b = (np.ma.compressed(table[name]) for table in (first, second))
            if first[name].dtype.kind == "f":
                np.testing.assert_allclose(a, b, rtol=1e-6, err_msg=name)
            else:
                assert list(a) == list(b), name

    return check
