"""What headers say reaches the histogram: units, and the settings that files must share."""

import numpy as np
import pytest
from astropy.io import fits

from jaxcic import Histogram, InputError

SOLIS = {"HEAD": "DU897", "GAIN": 300, "PREAMP": 3.0, "READTIME": 1e-7, "HBIN": 1, "VBIN": 1, "SERNO": 10001}


@pytest.fixture
def write(tmp_path):
    """Writes one and the same dark, times `scale`, under any header."""
    rng = np.random.default_rng(0)
    dark = np.rint(rng.normal(500, 10, (64, 64)) + rng.gamma(rng.poisson(0.1, (64, 64)), 60))

    def write(header, scale=1):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.fits"
        fits.writeto(path, (dark * scale).astype("f4"), fits.Header(header))
        return path

    return write


@pytest.mark.parametrize("unit", ["detected EM electron", "electrons", "e-", "Electron"])
def test_electrons_give_the_histogram_of_their_dn(write, unit):
    raw = Histogram.from_files(write({"BUNIT": "DN", "KGAINPAR": 5.0}))
    converted = Histogram.from_files(write({"BUNIT": unit, "KGAINPAR": 5.0, "EMGAIN_C": 300}, scale=5))
    assert (converted.first, converted.step, converted.e_per_dn) == (raw.first, 1, 5)
    np.testing.assert_array_equal(converted.counts, raw.counts)


def test_the_user_overrules_the_unit_and_is_told(write):
    histogram = Histogram.from_files(write({"BUNIT": "electron", "KGAINPAR": 5.0}), units="dn")
    assert histogram.step == 1
    assert any("BUNIT is 'electron'" in text for text in histogram.warnings)
    assert any("'Jy'" in text for text in Histogram.from_files(write({"BUNIT": "Jy"})).warnings)


@pytest.mark.parametrize("unit", ["detected electron", "photoelectron", "electron/s", "DN s-1"])
def test_pixels_divided_by_gain_or_time_are_refused(write, unit):
    with pytest.raises(InputError, match=r"0\.fits: BUNIT .* divided"):
        Histogram.from_files(write({"BUNIT": unit, "EMGAIN_C": 300}))


def test_electrons_are_not_pooled_with_dn(write):
    with pytest.raises(InputError, match="not said to be in electrons"):
        Histogram.from_files([write({}), write({"BUNIT": "electron"})], mixed_settings=True)


@pytest.mark.parametrize("change", [{"PREAMP": 2.0}, {"READTIME": 1e-6}, {"VBIN": 2}, {"SERNO": 10002}])
def test_other_read_out_settings_are_not_pooled(write, change):
    files, (keyword,) = [write(SOLIS), write(SOLIS | change)], change
    with pytest.raises(InputError, match=rf"1\.fits has .*{keyword}.*--mixed-settings"):
        Histogram.from_files(files)
    assert any(keyword in text for text in Histogram.from_files(files, mixed_settings=True).warnings)


def test_romans_applied_gain_may_wander(write):
    files = [write({"EMGAIN_C": 5000, "EMGAIN_A": applied}) for applied in (4990, 5025, 5500)]
    assert len(Histogram.from_files(files[:2]).files) == 2
    with pytest.raises(InputError, match="gain 5500"):
        Histogram.from_files(files)
    with pytest.raises(InputError, match="gain 5025"):
        Histogram.from_files([write({"EMGAIN_C": gain}) for gain in (4990, 5025)])


@pytest.mark.parametrize(("header", "e_per_dn", "warned"), [(SOLIS, 0.2, 1), (SOLIS, 5, 0), ({}, 0.2, 0)])
def test_less_than_an_electron_to_a_dn_looks_inverted(write, header, e_per_dn, warned):
    warnings = Histogram.from_files(write(header), e_per_dn).warnings
    assert sum("commanded gain is 300" in text and "inverted" in text for text in warnings) == warned
