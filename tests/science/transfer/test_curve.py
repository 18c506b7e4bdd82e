"""Photon transfer on frames of a known camera."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxcic
from experiments._flats import FlatCamera
from jaxcic.errors import InputError
from jaxcic.science.transfer.measure import transfer

pytestmark = pytest.mark.slow

CAMERA = FlatCamera()
LEVELS = [500, 2000, 5000, 10_000, 15_000, 20_000, 40_000]
SHAPE = (10, 64, 64)
SCENE = 200 + 40_000 * np.linspace(0, 1, 128) ** 2


def agrees(estimate, truth, precision):
    """Within four errors, which are themselves small enough to show the fault in question."""
    return abs(estimate.value - truth) < 4 * estimate.error < 4 * precision * abs(truth)


def test_unbiased_and_covered_under_response_scatter_and_drift():
    found = [transfer(CAMERA.flats([500, 4000, 30_000], (9, 64, 64), seed)) for seed in range(40)]
    misses, errors = np.array([(each.e_per_dn - 4, each.parameters["e_per_dn"].error) for each in found]).T
    assert all(each.valid for each in found)
    assert abs(misses.mean()) / 4 < 0.005 and abs(misses.mean()) < 4 * misses.std() / np.sqrt(40)
    assert 0.3 < np.sqrt(np.mean((misses / errors) ** 2)) < 1.2


@pytest.mark.parametrize(
    ("camera", "scenes", "shape"),
    [
        (CAMERA, [SCENE], (20, 128, 128)),
        (CAMERA, [np.random.default_rng(0).uniform(100, 30_000, (128, 128))], (20, 128, 128)),
        (CAMERA, LEVELS, (2, 160, 160)),
        (replace(CAMERA, drift=0.05), LEVELS, SHAPE),
        (replace(CAMERA, bias_dn=-120), LEVELS, SHAPE),
    ],
    ids=["smooth scene", "rough scene", "pairs", "drift", "clipped at zero"],
)
def test_other_ways_of_taking_flats(camera, scenes, shape):
    result = transfer(camera.flats(scenes, shape, 1))
    assert result.valid and agrees(result.parameters["e_per_dn"], 4, 0.016)


def test_nine_pixels_make_up_for_what_detrending_takes():
    assert agrees(
        transfer(CAMERA.flats([500, 4000, 30_000], (4000, 3, 3), 1)).parameters["e_per_dn"], 4, 0.035
    )


def test_levels_are_found_in_one_cube_or_among_shuffled_frames():
    stacks = CAMERA.flats(LEVELS, (4, 96, 96), 2)
    cube = np.concatenate(stacks)
    assert transfer(cube).e_per_dn == pytest.approx(transfer(stacks).e_per_dn)
    assert agrees(transfer(list(np.random.default_rng(0).permutation(cube))).parameters["e_per_dn"], 4, 0.016)


def test_deferred_charge_is_added_back():
    found = transfer(replace(CAMERA, deferred=0.05).flats(LEVELS, (10, 96, 96), 3)).parameters
    assert agrees(found["e_per_dn"], 4, 0.012)
    assert agrees(found["neighbour_share"], 2 * 0.05 * 0.95, 0.1)


def test_rays_stuck_pixels_and_missing_values_are_left_out():
    rng, stacks = np.random.default_rng(4), []
    for stack in CAMERA.flats(LEVELS, SHAPE, 4):
        rays = gaussian_filter((rng.random(SHAPE) < 2e-4) * rng.exponential(8000, SHAPE), (0, 0.5, 0.5))
        stacks.append(np.rint(stack + rays))
        stacks[-1][:, 5, 5:20], stacks[-1][3, 40, 40] = 65535, np.nan
    assert agrees(transfer(stacks).parameters["e_per_dn"], 4, 0.016)


@pytest.mark.parametrize(("scenes", "shape"), [(LEVELS, SHAPE), ([SCENE], (20, 128, 128))])
@pytest.mark.parametrize("limit", [{"full_well": 20_400}, {"top_dn": 5600}])
def test_saturation_is_left_out_and_gives_the_full_scale(scenes, shape, limit):
    *flats, darks = replace(CAMERA, **limit).flats([*scenes, 0], shape, 5)
    found = transfer(flats, darks=darks).parameters
    assert agrees(found["e_per_dn"], 4, 0.016) and agrees(found["full_scale"], 20_400, 0.15)
    assert agrees(found["read_noise"], 30, 0.016) and agrees(found["bias_dn"], 500, 1e-4)


def test_a_bent_response_gives_the_faint_limit_and_the_nonlinearity():
    camera = replace(CAMERA, nonlinearity=-0.03 / 40_000)
    found = transfer(camera.flats([0, *LEVELS], (10, 96, 96), 6)).parameters
    assert agrees(found["e_per_dn"], 4, 0.012) and agrees(found["nonlinearity"], -0.03, 0.2)
    assert np.isnan([found[name].value for name in ("bias_dn", "read_noise", "full_scale")]).all()


def test_a_prescan_follows_a_bias_that_moves_with_the_level():
    stacks = CAMERA.flats([level * (np.arange(80) >= 16) for level in LEVELS], (10, 64, 80), 7)
    found = transfer([each + 100 * n for n, each in enumerate(stacks[:4])], prescan=":,:16").parameters
    assert agrees(found["e_per_dn"], 4, 0.025) and agrees(found["read_noise_dn"], 7.5, 0.08)


@pytest.mark.parametrize("shape", [(2, 340, 340), (9, 160, 160)])
def test_skew_tells_multiplication_from_none(shape):
    camera = FlatCamera(e_per_dn=8, read_noise=4, bias_dn=100)
    with pytest.raises(InputError, match=r"multiplication is on.* 1\.[3-7]\d* ± .* skewed"):
        transfer(camera.flats([5, 20, 80], shape, 8, gain=4), commanded=1)
    assert transfer(replace(camera, e_per_dn=1).flats([5, 20, 80], shape, 8)).warnings == ()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("e_per_dn", "levels"), [(4, [500, 2000, 10_000]), (16, [10, 40, 150])])
def test_a_small_gain_that_nothing_states_is_never_valid(e_per_dn, levels, seed):
    camera = FlatCamera(e_per_dn=e_per_dn, read_noise=e_per_dn)
    try:
        result = transfer(camera.flats(levels, (10, 96, 96), seed, gain=3))
    except InputError as error:
        assert "multiplication is on" in str(error)
    else:
        assert not result.valid and "multiplication may be on" in result.warnings[0]


@pytest.mark.parametrize(("read_noise", "bias"), [(0.5, None), (2, np.full((128, 128), 500))])
def test_faint_flats_show_a_gain_that_the_slope_of_the_skew_cannot(read_noise, bias):
    """Beside one bright flat, the slope knows the skew to ±1 or so, and the faint flat to ±0.07."""
    camera, shape = FlatCamera(e_per_dn=16, read_noise=16 * read_noise), (26, 128, 128)
    result = transfer(camera.flats([150, 30_000], shape, 0, gain=3), darks=bias)
    assert not result.valid and "multiplication may be on" in result.warnings[0]
    same_noise = FlatCamera(e_per_dn=3.2, read_noise=3.2 * read_noise)
    assert transfer(same_noise.flats([90, 18_000], shape, 0), darks=bias).valid


def test_arrays_of_darks_have_names_of_their_own():
    faint, bright = CAMERA.flats([500, 4000], (3, 16, 16), 0)
    with pytest.raises(InputError, match=r"^dark array 1: .* brighter than array 2"):
        transfer([bright, faint], darks=bright)


def test_a_sensitive_output_is_valid_once_it_is_named():
    flats = replace(CAMERA, e_per_dn=1).flats(LEVELS, SHAPE, 0)
    assert not transfer(flats).valid
    for statement in ({"amplifier": "conventional"}, {"commanded": 1}):
        result = transfer(flats, **statement)
        assert result.valid and not result.warnings and agrees(result.parameters["e_per_dn"], 1, 0.016)


def series(light, exposures=1):
    """Flats and darks at gain 1, and the register stage by stage at a real gain of 45."""
    flats = replace(CAMERA, response_scatter=0, drift=0).flats([200, 2000, 20_000, 0], (9, 48, 48), 9)
    lit = jaxcic.simulate(jaxcic.Params(2000, 30, 0, 45, light), (5, 48, 48), e_per_dn=4)
    return transfer([*flats[:3], lit], darks=flats[3], commanded=[1, 1, 1, 50], exposures=exposures)


def test_the_same_light_gives_the_absolute_gain():
    result = series(200)
    (found,) = result.gains
    assert result.amplifier == "EM" and found.commanded == 50
    assert agrees(found.gain, 45, 0.02) and agrees(found.from_noise, 45, 0.04)
    assert agrees(found.gain_dn, 45 / 4, 0.03)


def test_other_light_gives_no_gain():
    result = series(270)
    assert np.isnan(result.gains[0].gain.value) and "lamp changed" in result.warnings[0]


def test_unknown_exposures_are_named_and_given_ones_scale_the_light():
    unknown = series(270, exposures=None)
    assert (
        "exposures_unknown" in [each.code for each in unknown.diagnostics]
        and "lamp" not in unknown.warnings[0]
    )
    assert agrees(series(270, exposures=[1, 10, 100, 1.35]).gains[0].gain, 45, 0.02)


@pytest.mark.parametrize("shape", [(100, 1, 1024), (100, 1024, 1), (2, 1, 40_000)])
def test_spectra_of_one_line(shape):
    spectrum = (200 + 30_000 * np.sin(np.linspace(0, 9, max(shape))) ** 2).reshape(shape[1:])
    result = transfer(CAMERA.flats([spectrum], shape, 0), commanded=1)
    assert result.valid and agrees(result.parameters["e_per_dn"], 4, 0.025)


def test_charge_deferred_along_a_spectrum_is_counted_once():
    spectra = replace(CAMERA, deferred=0.1).flats([np.linspace(200, 3e4, 512)], (1000, 1, 512), 0)
    found = transfer(spectra, commanded=1).parameters
    assert agrees(found["e_per_dn"], 4, 0.012) and agrees(found["neighbour_share"], 2 * 0.1 * 0.9, 0.1)


def blinking():
    rng = np.random.default_rng(0)
    on = (rng.random((64, 64)) < 0.01) * (rng.random((30, 64, 64)) < 0.4)
    return CAMERA.flats([100 + gaussian_filter(2e4 * on, (0, 1.2, 1.2))], on.shape, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CAMERA.flats([20, 100, 400], SHAPE, 0, gain=100), "multiplication is on"),
        (lambda: CAMERA.flats([0.05], SHAPE, 0, gain=300), "multipl"),
        (lambda: CAMERA.flats(LEVELS, SHAPE, 0) + CAMERA.flats([300], SHAPE, 0, gain=20), "array 8"),
        (lambda: CAMERA.flats([5000], SHAPE, 0), "several levels"),
        (lambda: CAMERA.flats([0], SHAPE, 0), "several levels"),
        (lambda: CAMERA.flats(LEVELS, (1, 64, 64), 0), "at least two"),
        (lambda: CAMERA.flats([3e5, 4e5], SHAPE, 0), "saturation"),
        (lambda: [each[[0, 1, 1]] for each in CAMERA.flats(LEVELS, SHAPE, 0)], "copies"),
        (lambda: [np.ones((3, 8, 8)), np.ones((3, 8, 9))], r"\(8, 9\).*\(8, 8\)"),
        (lambda: np.ones((9, 1, 7)), "too small"),
        (lambda: np.full((4, 8, 8), np.nan), "finite"),
        (lambda: [], "lit frames"),
        (blinking, "moves|blinks"),
    ],
)
def test_unsuitable_frames_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        transfer(make())


def test_lanl_files_alone_give_the_owners_factor_and_the_signal_ratios(real_data):
    import tifffile

    folder = real_data / "lanl"
    assert transfer(folder / "transfer").e_per_dn == pytest.approx(3.859, rel=0.02)
    result = transfer([folder / "transfer", folder])

    def signal(setting):
        lit, bias = (tifffile.imread(folder / f"{setting:g}x-gain{end}.tif") for end in ("", "_no-signal_S0"))
        return lit.mean() - bias.mean()

    assert [each.commanded for each in result.gains] == [5, 25, 100, 300]
    for each in result.gains:
        ratio = signal(each.commanded) / signal(1)
        assert each.gain.value == pytest.approx(ratio, rel=0.03) and agrees(each.from_noise, ratio, 0.03)
