"""The error budget adds up, and its terms have the sizes that they should."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcic
from tests.fitting.test_scenes import E_PER_DN, SCENES, read_out


def assert_adds_up(result):
    assert "statistical" in result.error_budget and min(result.error_budget.values()) >= 0
    assert math.hypot(*result.error_budget.values()) == pytest.approx(result.parameters["gain_dn"].error)


@cache
def histogram(kind):
    rng, shape = np.random.default_rng(0), (4, 256, 256)
    flux = {"darks": 0.1, "long tail": rng.gamma(8, 1 / 8, shape)}.get(kind)
    frames = read_out(SCENES["cloud"]()) if flux is None else read_out(flux, shape=shape)
    return jaxcic.Histogram.from_frames(frames)


@settings(max_examples=20)
@given(
    kind=st.sampled_from(["darks", "long tail", "scene"]),
    e_per_dn=st.sampled_from([None, E_PER_DN]),
    crosstalk_error=st.floats(0, 0.02),
    code_scatter=st.floats(0, 0.05),
    ripple=st.floats(0, 0.03),
)
def test_every_valid_budget_adds_up(kind, e_per_dn, crosstalk_error, code_scatter, ripple):
    hist = histogram(kind)
    counts = np.rint(hist.counts * (1 + ripple * np.sin(hist.values / 20))).astype(int)
    hist = replace(hist, counts=counts, crosstalk_error=crosstalk_error, code_scatter=code_scatter)
    result = jaxcic.fit(hist, e_per_dn=e_per_dn)
    assert result.valid
    assert_adds_up(result)
    assert_adds_up(jaxcic.FitResult.from_dict(result.to_dict()))


def test_one_flat_frame_allows_for_response_scatter():
    rng, shape = np.random.default_rng(0), (1, 128, 128)
    frames = read_out(2000 * (1 + 0.01 * rng.standard_normal(shape)), shape=shape, gain=10.0)
    result = jaxcic.fit(
        frames, e_per_dn=E_PER_DN, fix={"bias_dn": 500, "read_noise_dn": 5, "register_cic": 0}
    )
    # The variance (2 g² − g) λ gains (0.01 g λ)², which at the same mean raises g by 0.01² g λ / 2.
    assert result.error_budget["response_scatter"] * E_PER_DN == pytest.approx(1.0, rel=0.1)
    assert result.valid and abs(result.params.gain - 10) < 1.5 * result.errors.gain
    assert (result.diagnostics[0].code, result.diagnostics[0].severity) == ("response_scatter", "warning")
    assert_adds_up(result)
