import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxcic
from jaxcic import InputError, Params, PixelLikelihood

pytestmark = pytest.mark.slow

CAMERA, K = Params(bias=2500.0, read_noise=50.0, register_cic=5e-5, gain=300.0, flux=0.01), 5.0
TOP = 4095
# These frames are lists of values, whose noise rightly shows no likely gain.
made_up = pytest.mark.filterwarnings("ignore::UserWarning")


def inversion(camera, k, size, cic_per_flux=0.0):
    """Return a function of the flux that gives `size` values about the mean, and their probabilities.

    It runs the generating function through all 604 stages, and inverts it by one FFT.
    """
    angle = 2 * np.pi / size * np.arange(int(1.4 * size * k / camera.read_noise))
    chance, u, made, total = camera.gain ** (1 / 604) - 1, -np.expm1(-1j * angle / k), 1.0, 0.0
    for _ in range(604):
        u = u * (1 + chance - chance * u)
        made, total = made * (1 - camera.register_cic * u), total + u
    dark = made * np.exp(-((angle * camera.read_noise / k) ** 2) / 2) * np.sinc(angle / (2 * np.pi))

    def at(flux):
        first = int(max(flux * camera.gain / k - size / 2, 0))
        shift = 1j * angle * (first - camera.bias / k)
        spectrum = dark * np.exp(shift - flux * (u + cic_per_flux * chance * total))
        return first + np.arange(size), np.fft.irfft(spectrum, size)

    return at


def likelihood_of(values, calibration, **options):
    bias = calibration.parameters["bias_dn"].value
    return PixelLikelihood(np.atleast_2d(values), calibration, bias_dn=bias, cosmic_rays=False, **options)[0]


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, K)


@pytest.fixture(scope="module")
def every_value(calibration):
    return likelihood_of(np.arange(TOP + 1), calibration, saturation=TOP)


@made_up
@pytest.mark.parametrize(
    ("gain", "k", "noise", "rate", "growth", "size"),
    [(5, 4, 50, 0, 0, 13), (40, 8, 24, 1e-4, 0.02, 15), (300, 5, 50, 0, 0, 16), (5000, 8, 110, 2e-4, 0, 18)],
)
def test_readings_agree_with_the_direct_inversion(calibration_of, gain, k, noise, rate, growth, size):
    camera, top = Params(200.3 * k, noise, rate, gain, 0.01), 2**16 - 1
    calibration = calibration_of(camera, k, cic_per_flux=growth or None)
    pixels, exact = likelihood_of(np.arange(top + 1), calibration), inversion(camera, k, 2**size, growth)
    for flux in (0.0, *np.geomspace(0.01, top * k / gain / (1 + growth), 23)):
        values, chances = exact(flux)
        above = np.cumsum(chances[::-1])[::-1]
        # All but the outermost 1e-10 of the readings on either side.
        kept = (np.minimum(above, np.cumsum(chances)) > 1e-10) & (values <= top)
        expected = np.log(np.where(values == top, above, chances)[kept])
        np.testing.assert_allclose(np.asarray(pixels(flux))[values[kept]], expected, atol=0.01, err_msg=flux)
    assert values[kept][-1] == top


@made_up
def test_far_tails_lead_back_to_the_data(calibration_of, float64):
    """With little read noise, the standard model's density is a Bessel function."""
    values, fluxes = np.array([700, 1500, 9000, 60_000]), np.geomspace(0.01, 1e3, 300)[:, None]
    pixels = likelihood_of(values, calibration_of(CAMERA.replace(register_cic=0.0), K, model="standard"))
    height = (values * K - CAMERA.bias) / CAMERA.gain
    z = 2 * np.sqrt(height * fluxes)
    expected = np.log(2 * fluxes / z * special.i1e(z) * K / CAMERA.gain) + z - height - fluxes
    np.testing.assert_allclose(pixels(fluxes), expected, rtol=0.03, atol=0.05)
    fluxes = np.geomspace(1e-6, 1e7, 500)[:, None] * np.ones(4)
    slopes, clear = jax.grad(lambda flux: pixels(flux).sum())(fluxes), np.abs(np.log(fluxes / height)) > 0.3
    assert np.array_equal(slopes[clear] > 0, (fluxes < height)[clear])


@made_up
def test_derivatives_agree_with_finite_differences_and_the_inversion(every_value, float64):
    def derivative(function):
        return jax.jit(lambda flux: jax.jvp(function, (flux,), (jnp.ones_like(flux),))[1])

    def gradient(flux):
        return jax.grad(lambda each: every_value(each).sum())(flux + np.zeros(TOP + 1))

    exact, curvature = inversion(CAMERA, K, 2**14), derivative(gradient)
    for flux in (0.0, 0.01, 0.4, 7.0, 55.0):
        step = 1e-6 * max(flux, 0.01)
        chances = np.array([exact(flux + n * 100 * step)[1][:TOP] for n in (-1, 0, 1)])
        likely = np.flatnonzero(chances[1] > 1e-6)
        for function, slope in ((every_value, gradient), (gradient, curvature)):
            at, once, twice = (np.asarray(function(flux + n * step)) for n in range(3))
            difference = (4 * once - twice - 3 * at) / (2 * step)
            np.testing.assert_allclose(slope(flux)[likely], difference[likely], rtol=1e-4, atol=1e-5)
        score = (chances[2] - chances[0])[likely] / chances[1, likely] / (200 * step)
        np.testing.assert_allclose(gradient(flux)[likely], score, rtol=0.01, atol=2e-3)


@made_up
def test_information_is_the_variance_of_the_score(calibration, every_value):
    exact = inversion(CAMERA, K, 2**14)
    planned = PixelLikelihood(None, calibration, saturation=TOP)
    for flux in (0.0, 0.003, 0.1, 1.0, 20.0, 60.0, 85.0):
        below, chances, above = (exact(flux + step)[1] for step in (-1e-5, 0, 1e-5))
        slopes, chances = (np.append(each[:TOP], each[TOP:].sum()) for each in (above - below, chances))
        expected = ((slopes / 2e-5) ** 2 / (np.abs(chances) + 1e-13)).sum()
        assert [every_value.information(flux)[0], planned.information(flux)] == pytest.approx(
            [expected] * 2, 5e-3
        )
    # With no saturation, bright light has the excess noise factor's share.
    assert PixelLikelihood(None, calibration).information(1e4) * 1e4 == pytest.approx(0.5, rel=0.02)


@made_up
def test_float32_is_enough(every_value):
    fluxes = np.array([0.0, 1e-4, 0.3, 30.0, 1e3])[:, None] + np.zeros(TOP + 1)

    def results():
        slope = jax.grad(lambda flux: every_value(flux).sum())
        return every_value(fluxes), *jax.jvp(slope, (jnp.asarray(fluxes),), (jnp.ones(fluxes.shape),))

    single = jax.device_get(results())
    with jax.enable_x64(True):
        double = jax.device_get(results())
    for found, expected in zip(single, double, strict=True):
        assert found.dtype == np.float32 and expected.dtype == np.float64 and np.isfinite(found).all()
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@made_up
def test_masked_saturated_and_impossible(calibration):
    mask = np.array([[0, 1, 0, 0, 0]])
    pixels = likelihood_of([500, 900, np.nan, TOP, TOP + 50], calibration, mask=mask, saturation=TOP)
    flux = np.array([0.1, np.nan, -1.0, 60.0, 60.0])
    found, slope = pixels(flux), jax.grad(lambda each: pixels(each).sum())(flux)
    assert not np.any([found[1:3], slope[1:3], pixels.information(flux)[1:3]])
    assert found[3] == found[4] and slope[3] > 0
    np.testing.assert_allclose(pixels[3](np.array([300, 1e4, 1e9])), 0, atol=1e-4)
    assert np.isnan([pixels[0](-1e-3), jax.grad(pixels[0])(-1e-3), pixels[0].information(-1e-9)]).all()
    with pytest.raises(InputError, match=r"shape \(3,\), but the readings have \(5,\)"):
        pixels(np.ones(3))
    with pytest.raises(InputError, match="no option 'colour'"):
        PixelLikelihood(np.ones((4, 4)), calibration, colour=1)


@pytest.mark.parametrize("bias", [500.1, 500.3, 500.7])
@made_up
def test_a_masked_pixel_does_not_move_the_saturation(calibration, bias):
    # The biases round to float32 in both directions.
    values, options = np.array([[500, 900, TOP - 5, TOP]]), {"bias_dn": np.float64(bias), "saturation": TOP}
    whole = PixelLikelihood(values, calibration, **options)(60.0)
    masked = PixelLikelihood(values, calibration, mask=np.array([[0, 1, 0, 0]]), **options)(60.0)
    np.testing.assert_array_equal(masked[0, 2:], whole[0, 2:])


@pytest.mark.parametrize(
    "changes",
    [{"known": False}, {"model": "paper"}, {"model": "standard"}],
    ids=["in DN", "paper", "standard"],
)
@made_up
def test_every_kind_of_calibration_gives_its_own_distribution(calibration_of, changes, tmp_path, float64):
    camera = CAMERA.replace(bias=1600.0, register_cic=0.0)
    calibration_of(camera, 16.0, **changes).save(tmp_path / "fit.json")
    values = np.arange(80, 500)
    pixels = PixelLikelihood(values[None], tmp_path / "fit.json", bias_dn=100, cosmic_rays=False)
    hist = jaxcic.Histogram(np.ones((1, len(values))), 80.0, np.zeros(1), np.zeros(1), e_per_dn=16.0)
    expected = jaxcic.Likelihood(hist, model=changes.get("model", "exact")).probabilities(
        camera.replace(flux=2.0)
    )
    np.testing.assert_allclose(np.exp(pixels(2.0)), expected, rtol=0.01, atol=1e-10)


def test_frames_are_corrected_so_that_the_score_is_unbiased(calibration_of):
    flux = np.tile([0.05, 45.0, 0.05, 1.0], 24)
    frames = jaxcic.simulate(CAMERA.replace(flux=flux), (4, 96, 96), e_per_dn=K, deferred=0.05)
    frames += 7 * np.arange(4)[:, None, None]
    detector = {"response": {"direction": "next column"}}
    pixels = PixelLikelihood(frames, calibration_of(CAMERA, K, deferred=0.05, detector=detector))
    scores = jax.grad(lambda each: pixels(each).sum())(flux + np.zeros(frames.shape))
    for each in np.asarray(scores / pixels.information(flux) ** 0.5).reshape(-1, 4).T:
        assert stats.ttest_1samp(each, 0).pvalue > 1e-4 and stats.ttest_1samp(each**2, 1).pvalue > 1e-4


def test_a_wrong_calibration_is_warned_of(calibration):
    frames = jaxcic.simulate(CAMERA.replace(gain=150.0, flux=3.0), (4, 96, 96), e_per_dn=K)
    with pytest.warns(UserWarning, match="own noise shows a gain"):
        PixelLikelihood(frames, calibration, bias_dn=500)


def test_windows_under_vmap_and_in_numpyro(calibration):
    frames = jaxcic.simulate(CAMERA.replace(flux=0.5), (2, 32, 32), e_per_dn=K)
    pixels, traces = PixelLikelihood(frames, calibration, bias_dn=500), []
    corners, box = np.array([0, 5, 20])[:, None, None], np.indices((4, 4))
    windows = pixels[1, corners + box[0], corners + box[1]]
    assert windows.shape == (3, 4, 4) and [each.shape for each in pixels] == [(32, 32)] * 2

    @jax.jit
    @jax.vmap
    def curvature(window):
        traces.append(window.shape)
        return jax.hessian(lambda flux: window(flux).sum())(0.5)

    whole = jax.jacfwd(jax.jacfwd(pixels))(0.5)
    np.testing.assert_allclose(
        curvature(windows), [whole[1, n : n + 4, n : n + 4].sum() for n in (0, 5, 20)], 1e-4
    )
    # The same camera again needs no new compilation.
    curvature(PixelLikelihood(frames[::-1], calibration, bias_dn=500)[0, corners + box[0], corners + box[1]])
    assert traces == [(4, 4)]

    def model():
        numpyro.factor("frames", pixels(numpyro.sample("flux", numpyro.distributions.Uniform(0, 1))))

    assert log_density(model, (), {}, {"flux": 0.5})[0] == pytest.approx(float(pixels(0.5).sum()), rel=1e-6)
