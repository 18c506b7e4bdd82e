import math
from importlib import import_module

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from scipy import stats

from jaxcic import InputError, Params
from jaxcic.cli.commands.simulate import simulate as command
from jaxcic.simulation import simulate

simulator = import_module("jaxcic.simulation")
QUIET = Params(bias=0.0, read_noise=0.0, register_cic=0.0, gain=1.0, flux=0.0)
P_VALUE, SIGMAS = 1e-6, 5


def enumerate_register(flux, probability, rates, size=700):
    """The output's pmf, from every stage's transition matrix."""
    charge = np.arange(size)
    step = stats.binom.pmf(charge - charge[:, None], charge[:, None], probability)
    pmf = stats.poisson.pmf(charge, flux)
    for rate in rates:
        pmf = ((1 - rate) * pmf + rate * np.append(0, pmf[:-1])) @ step
    return pmf


def assert_follows(values, pmf):
    expected = pmf * values.size
    observed = np.bincount(values.ravel(), minlength=pmf.size)[: pmf.size]
    kept = expected > 20
    observed, expected = observed[kept], expected[kept]
    chi2 = np.sum((observed - expected) ** 2 / expected)
    chi2 += (observed.sum() - expected.sum()) ** 2 / max(values.size - expected.sum(), 1)
    assert stats.chi2.sf(chi2, kept.sum()) > P_VALUE


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < SIGMAS * values.std() / math.sqrt(values.size)


@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"_FEWEST_FOR_A_HISTOGRAM": 10**9},
        {"_HISTOGRAM_CHARGES": 3},
        {"_HISTOGRAM_CHARGES": 1},
        {"_BLOCK": 30_001},
    ],
    ids=str,
)
@pytest.mark.parametrize("flux", [0.0, 0.7])
def test_matches_enumeration_by_every_route(monkeypatch, setting, flux):
    for name, value in setting.items():
        monkeypatch.setattr(simulator, name, value)
    rates = np.array([0.01, 0.0, 0.2, 0.05, 0.3])
    truth = QUIET.replace(gain=1.4**5, flux=flux, register_cic=rates)
    frames = simulate(truth, (2, 100_000), stages=5, hot_stages={2: 0.6, 5: 0.1})
    pmf = enumerate_register(flux, 0.4, [0.01, 0.6, 0.2, 0.05, 0.4])
    assert_follows(frames, pmf)
    # Dealt out at random: no order shows in a part of the frame, or between neighbours.
    assert_follows(frames[0, :20_000], pmf)
    assert abs(np.corrcoef(frames[0, 1:], frames[0, :-1])[0, 1]) < SIGMAS / math.sqrt(100_000)


def test_rare_register_charge_matches_enumeration():
    frames = simulate(QUIET.replace(gain=1.3**8, register_cic=2e-3), 400_000, stages=8)
    assert_follows(frames, enumerate_register(0.0, 0.3, [2e-3] * 8))


@pytest.mark.parametrize(
    ("gain", "flux", "rate", "pixels"),
    [(5000, 0.012, 2e-4, 400_000), (30, 3, 0, 60_000), (300, 500, 5e-3, 4000)],
)
def test_moments_of_a_full_register(gain, flux, rate, pixels):
    probability = gain ** (1 / 604) - 1
    mean = variance = flux
    for _ in range(604):
        mean, variance = mean + rate, variance + rate * (1 - rate)
        variance = variance * (1 + probability) ** 2 + mean * probability * (1 - probability)
        mean *= 1 + probability
    electrons = 2.0 * simulate(Params(-40.0, 25.0, rate, gain, flux), pixels, e_per_dn=2.0) + 40
    assert_mean(electrons, mean)
    assert_mean((electrons - mean) ** 2, variance + 25**2 + 2**2 / 12)


def test_a_charge_multiplies_in_the_stage_that_makes_it():
    doubling = QUIET.replace(gain=16.0)
    assert np.all(simulate(doubling, 5, stages=4, hot_stages={1: 1.0}) == 16)
    assert np.all(simulate(doubling, 5, stages=4, hot_stages={4: 1.0}) == 2)
    assert np.all(simulate(doubling.replace(register_cic=[0, 1, 0, 1]), 5, stages=4) == 10)


def test_flux_maps_and_frame_biases_land_on_their_pixels(monkeypatch):
    monkeypatch.setattr(simulator, "_BLOCK", 70_001)
    truth = QUIET.replace(
        gain=4.0, flux=np.array([0.0, 1.0, 9.0]), bias=np.array([-7.4, 100.6])[:, None, None]
    )
    frames = simulate(truth, (2, 30_000, 3), stages=6)
    for frame, bias in zip(frames, [-7, 101], strict=True):
        assert np.all(frame[:, 0] == bias)
        assert_mean(frame[:, 1], bias + 4)
        assert_mean(frame[:, 2], bias + 36)


def test_deferred_charge_moves_along_the_row_only(monkeypatch):
    monkeypatch.setattr(simulator, "_BLOCK", 17)
    truth = QUIET.replace(gain=3.0, flux=2.0)
    plain = simulate(truth, (2, 5, 7), stages=3, e_per_dn=0.25)
    expected = 0.75 * plain
    expected[..., 1:] += 0.25 * plain[..., :-1]
    assert np.array_equal(simulate(truth, (2, 5, 7), stages=3, e_per_dn=0.25, deferred=0.25), expected)


@pytest.mark.parametrize("block", [2, 17, 1000])
@pytest.mark.parametrize("taps", [(1.0,), (1.25, -0.25), (0.75, 0.5, 0.0, -0.25), (0.5, *[0.0625] * 8)])
def test_a_response_is_a_convolution_of_each_row(monkeypatch, block, taps):
    monkeypatch.setattr(simulator, "_BLOCK", block)
    truth, options = QUIET.replace(gain=3.0, flux=2.0), {"stages": 3, "e_per_dn": 1 / 16}
    expected = np.apply_along_axis(np.convolve, -1, simulate(truth, (2, 5, 7), **options), taps)[..., :7]
    assert np.array_equal(simulate(truth, (2, 5, 7), response=taps, **options), expected)


def test_deferred_charge_is_a_response_and_neither_touches_the_read_noise():
    truth = Params(100.0, 10.0, 1e-3, 20.0, 1.0)
    frames = simulate(truth, (8, 8), stages=20, deferred=0.1)
    assert np.array_equal(simulate(truth, (8, 8), stages=20, response=(0.9, 0.1)), frames)
    empty = truth.replace(flux=0.0, register_cic=0.0)
    assert np.array_equal(simulate(empty, (8, 8), response=(1.2, -0.2)), simulate(empty, (8, 8)))


def test_command_adds_a_response_and_records_it(tmp_path):
    options = "--gain 30 --flux 2 --register-cic 0 --shape 6,5 --response 1.2,-0.3,0.1"
    assert CliRunner().invoke(command, [str(tmp_path / "a.fits"), *options.split()]).exit_code == 0
    frames, header = fits.getdata(tmp_path / "a.fits", header=True)
    taps = [header[f"RESP{lag}"] for lag in range(3)]
    assert taps == [1.2, -0.3, 0.1]
    assert np.array_equal(frames, simulate(Params(0, 110, 0, 30, 2), (6, 5), e_per_dn=8, response=taps))
    refused = CliRunner().invoke(command, [str(tmp_path / "b.fits"), "--response", "0.8,much"])
    assert refused.exit_code == 2 and "--response" in refused.output


def test_seed_and_integer_type():
    truth = Params(0.0, 10.0, 1e-3, 20.0, 1.0)
    first, again, other = (simulate(truth, (8, 8), seed=seed, stages=20) for seed in (1, 1, 2))
    assert first.dtype == np.int32 and np.array_equal(first, again) and not np.array_equal(first, other)
    assert simulate(QUIET.replace(bias=[1, -3e9]), 2).tolist() == [1, -3_000_000_000]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"gain": 0.5}, {}, "gain must be at least"),
        ({"gain": [2, 3]}, {}, "gain must be one number"),
        ({"gain": 100}, {"stages": 3}, "more than 3 stages"),
        ({"flux": np.nan}, {}, "flux must be finite"),
        ({"flux": "bright"}, {}, "numbers"),
        ({"flux": np.ones(3)}, {}, "does not broadcast"),
        ({"flux": 1e300}, {}, "too many"),
        ({"register_cic": 0.1}, {}, "above the multiplication"),
        ({"register_cic": [0, 0]}, {}, "each of the 604"),
        ({}, {"shape": (0, 4)}, "shape"),
        ({}, {"shape": (10**10, 10**10)}, "too large"),
        ({}, {"e_per_dn": 0}, "e_per_dn"),
        ({}, {"seed": -1}, "seed"),
        ({}, {"deferred": np.nan}, "deferred"),
        ({}, {"response": (0.2, 0.1)}, "add up to 1"),
        ({}, {"response": (1.0, np.nan)}, "add up to 1"),
        ({}, {"response": ()}, "add up to 1"),
        ({}, {"response": 0.2}, "list of shares"),
        ({}, {"response": (0.9, 0.1), "deferred": 0.1}, "only one"),
        ({}, {"hot_stages": {0: 0.1}}, "from 1 to 604"),
        ({}, {"hot_stages": {3: 1.1}}, "hot stage 3"),
    ],
)
def test_refuses(changes, options, message):
    with pytest.raises(InputError, match=message):
        simulate(QUIET.replace(**changes), **{"shape": (4, 4), **options})


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.npy", "A.NPY"])
def test_command_writes_what_the_library_draws(tmp_path, name):
    options = "--gain 30 --flux 2 --register-cic 1e-3 --read-noise 9 --bias -50 --e-per-dn 1e-3 --shape 2,6,5"
    options += " --stages 40 --deferred 0.1 --hot-stage 3=0.5 --seed 4"
    result = CliRunner().invoke(command, [str(tmp_path / name), *options.split()])
    assert result.exit_code == 0 and [path.name for path in tmp_path.iterdir()] == [name]
    truth = Params(-50, 9, 1e-3, 30, 2)
    expected = simulate(truth, (2, 6, 5), e_per_dn=1e-3, stages=40, deferred=0.1, hot_stages={3: 0.5}, seed=4)
    assert expected.min() < 0 and expected.max() > 2**16
    if "fits" in name:
        frames, header = fits.getdata(tmp_path / name, header=True)
        keys = ["EPERDN", "EMGAIN", "FLUX", "REGCIC", "RDNOISE", "BIAS", "STAGES", "DEFERRED", "HOT3", "SEED"]
        assert [header[key] for key in keys] == [1e-3, 30, 2, 1e-3, 9, -50, 40, 0.1, 0.5, 4]
        assert ((tmp_path / name).read_bytes()[:2] == b"\x1f\x8b") == name.endswith(".gz")
    else:
        frames = np.load(tmp_path / name)
    assert np.array_equal(frames, expected)


@pytest.mark.parametrize(("gain", "rate"), [("5000", 2e-4), ("1", 0.0)])
def test_command_default_register_cic_suits_the_gain(tmp_path, gain, rate):
    CliRunner().invoke(command, [str(tmp_path / "a.fits"), "--shape", "4,4", "--gain", gain])
    assert fits.getval(tmp_path / "a.fits", "REGCIC") == rate


@pytest.mark.parametrize(
    "line",
    [
        "a.png",
        "no/a.fits",
        "a.fits --gain 0",
        "a.fits --shape 5",
        "a.fits --shape a,b",
        "a.fits --hot-stage 3",
    ],
)
def test_command_refuses_and_writes_nothing(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(command, line.split())
    assert result.exit_code == 2 or isinstance(result.exception, InputError)
    assert not list(tmp_path.iterdir())
