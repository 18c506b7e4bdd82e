"""A converter with uneven edges: unequal codes, tables of non-linearity, and e⁻/DN with an error."""

import json

import numpy as np
import pytest
from scipy.stats import norm

import jaxcic
from experiments._scenes import multiplied
from jaxcic import Histogram, InputError
from jaxcic.models.readout import between_edges

GAIN_DN, E_PER_DN, BIAS_DN, SIGMAS = 30.0, 10.0, 100.3, 4.0


def analog(seed=0, flux=0.1):
    rng = np.random.default_rng(seed)
    charge = multiplied(rng, np.full(400_000, flux), GAIN_DN * E_PER_DN, 0.01)
    return BIAS_DN + charge / E_PER_DN + rng.normal(0, 3.0, charge.size)


def fit_codes(widths, seed):
    counts = np.bincount(np.cumsum(widths).searchsorted(analog(seed)))
    return jaxcic.fit(Histogram.from_counts(np.arange(len(counts)), counts, E_PER_DN))


def miss(result):
    gain = result.parameters["gain_dn"]
    assert result.valid, result
    return (gain.value - GAIN_DN) / gain.error


def test_uneven_bins_hold_what_the_distribution_puts_there(float64):
    edges = np.arange(41.0) + np.random.default_rng(0).uniform(-0.3, 0.3, 41) * (np.arange(41) % 40 > 0)
    even = np.diff(norm.cdf(np.arange(41.0), 20, 3))
    below, bins, above = map(np.asarray, between_edges(even, edges))
    np.testing.assert_allclose(bins, np.diff(norm.cdf(edges, 20, 3)), atol=3e-4)
    assert bins.min() >= 0 and below + bins.sum() + above == pytest.approx(even.sum(), abs=1e-14)


@pytest.mark.parametrize("period", [2, 8, 32])
def test_periodic_codes_are_measured_and_not_rejected(period):
    pattern = np.random.default_rng(period).standard_normal(period)
    widths = np.resize(1 + 0.1 * (pattern - pattern.mean()) / pattern.std(), 1500)
    result = fit_codes(widths, period)
    assert abs(miss(result)) < SIGMAS and not result.goodness.rejected
    hist = result.histogram
    found, first = np.diff(hist.edges)[20:100], round(hist.first) + 20
    assert np.std(found - widths[first : first + 80]) < 0.03


def test_random_codes_widen_the_error_until_it_covers():
    results = [
        fit_codes(1 + 0.1 * np.random.default_rng(seed).standard_normal(1500), seed) for seed in range(12)
    ]
    # χ² with 12 degrees of freedom exceeds 33 once in a thousand times.
    assert sum(miss(each) ** 2 for each in results) < 33
    assert all(each.errors.gain > 1.5 * each.parameters["gain"].formal_error for each in results)


def test_even_codes_are_left_alone():
    assert fit_codes(np.ones(1500), 0).histogram.edges is None


def compressed(values):
    signal = values - BIAS_DN
    return np.rint(BIAS_DN + signal * (1 - signal / 2500))


LINEAR = np.linspace(0, 1000, 41)
READ = LINEAR * (1 - LINEAR / 2500)


def test_a_table_of_non_linearity_restores_the_gain(tmp_path):
    values, factors = compressed(analog(flux=0.5)), 1 / (1 - LINEAR / 2500)
    plain = jaxcic.fit(values, e_per_dn=E_PER_DN)
    assert plain.parameters["gain_dn"].value < 0.97 * GAIN_DN
    # The gain of 300 lies midway between two columns that are each wrong.
    by_gain = np.vstack([[np.nan, 100, 500], np.column_stack([READ, factors - 0.05, factors + 0.05])])
    np.savetxt(tmp_path / "corgi.csv", by_gain, delimiter=",")
    np.savetxt(tmp_path / "two.txt", np.column_stack([READ, LINEAR]), header="read linear")
    for name in ("corgi.csv", "two.txt"):
        result = jaxcic.fit(values, e_per_dn=E_PER_DN, nonlinearity=tmp_path / name)
        assert abs(miss(result)) < SIGMAS and not result.goodness.rejected


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((5, 3)), "two columns"),
        (np.column_stack([READ[::-1], LINEAR]), "rising order"),
        (np.column_stack([READ, np.ones(41)]), "factor of 2"),
        (np.array([[np.nan, 1, 2], [1, 1, 1], [9, 1, 1]]), "header states none"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        Histogram.from_frames(np.rint(analog()), nonlinearity=table)


def test_the_error_of_a_measured_conversion_enters_every_result_in_electrons(tmp_path):
    path, values = tmp_path / "transfer.json", np.rint(analog())
    saved = {"valid": True, "parameters": {"e_per_dn": {"value": E_PER_DN, "error": 0.3}}}
    path.write_text(json.dumps(saved))
    exact, measured = jaxcic.fit(values, e_per_dn=E_PER_DN), jaxcic.fit(values, e_per_dn=path)
    for name in ("gain", "read_noise", "bias"):
        own = exact.parameters[name]
        assert measured.parameters[name].error == pytest.approx(
            np.hypot(own.error, 0.03 * own.value), rel=1e-3
        )
    assert measured.parameters["gain_dn"].error == pytest.approx(exact.parameters["gain_dn"].error, rel=1e-3)
    for change, message in (({"valid": False}, "not valid"), ({"amplifier": "conventional"}, "conventional")):
        path.write_text(json.dumps(saved | change))
        with pytest.raises(InputError, match=message):
            jaxcic.fit(values, e_per_dn=path)
