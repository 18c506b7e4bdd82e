"""Time PixelLikelihood against a Poisson likelihood, and compare it with `count` on the faint iXon frames."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcic
from experiments._common import parser, real_data, write_table

CAMERA = jaxcic.Params(bias=2000.0, read_noise=50.0, register_cic=5e-5, gain=300.0, flux=0.1)
E_PER_DN = 20.0
# The stray light has patches of about 10 pixels, which this many cosines along each side can follow.
WAVES, BLOCKS = 40, 4


def cost(fit: jaxcic.FitResult, brightest: float, side: int, float64: bool) -> list[str]:
    """Return the CPU time of value and gradient, and this process's peak memory."""
    jax.config.update("jax_enable_x64", float64)
    rng = np.random.default_rng(0)
    flux = np.linspace(0.01, brightest, side) * np.ones((side, 1))
    # Only the spread of the values matters here, so avalanches are drawn as Gamma variates.
    charge = rng.gamma(rng.poisson(flux), CAMERA.gain) + rng.normal(
        CAMERA.bias, CAMERA.read_noise, flux.shape
    )
    raw = np.minimum(np.rint(charge / E_PER_DN), 65535)
    pixels = jaxcic.PixelLikelihood(raw, fit, bias_dn=CAMERA.bias / E_PER_DN, cosmic_rays=False)
    calls = [
        (jax.jit(jax.value_and_grad(lambda flux, n: (n * jnp.log(flux) - flux).sum())), jnp.asarray(raw)),
        (jax.jit(jax.value_and_grad(lambda flux, pixels: pixels(flux).sum())), pixels),
    ]
    on_device, times = jnp.asarray(flux), np.empty((11, 2))
    for turn, which in np.ndindex(times.shape):
        start, (function, data) = time.process_time(), calls[which]
        for _ in range(20):
            jax.block_until_ready(function(on_device, data))
        times[turn, which] = 1e3 * (time.process_time() - start) / 20
    (poisson, exact), status = np.median(times, axis=0), Path("/proc/self/status")
    peak = int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024 if status.exists() else np.nan
    figures = f"{poisson:.2f}", f"{exact:.2f}", f"{exact / poisson:.1f}", f"{peak:.0f}"
    return [f"{brightest:g}", on_device.dtype.name, *figures]


def smooth_fit(pixels: jaxcic.PixelLikelihood) -> np.ndarray:
    """Fit a level for each frame times one smooth pattern, and return the mean flux of each pixel."""
    frames, rows, columns = pixels.shape
    down, across = (
        2**0.5 * np.cos(np.pi * np.outer(np.arange(0.5, n) / n, range(WAVES))) for n in (rows, columns)
    )

    def light(values: Any) -> Any:
        levels, pattern = values
        return jnp.exp(levels)[:, None, None] * jnp.exp(down @ pattern.at[0, 0].set(0) @ across.T)

    @jax.jit
    def step(values: Any, state: Any, pixels: jaxcic.PixelLikelihood) -> Any:
        def loss(each: Any) -> Any:
            return -pixels(light(each)).mean()

        value, gradient = optax.value_and_grad_from_state(loss)(values, state=state)
        updates, state = optimizer.update(gradient, state, values, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(values, updates), state

    optimizer, values = optax.lbfgs(), (-jnp.ones(frames), jnp.zeros((WAVES, WAVES)))
    state = optimizer.init(values)
    for _ in range(30):
        values, state = step(values, state, pixels)
    return np.asarray(light(values)).mean(axis=0)


def against_count(folder: Path) -> list[list[str]]:
    fit, faint = jaxcic.fit(folder / "darks.fits.gz"), folder / "faint.fits.gz"
    with jax.enable_x64(True):
        model = smooth_fit(jaxcic.PixelLikelihood(faint, fit))
    counted = jaxcic.count(faint, fit)
    used = np.isfinite(counted.flux)
    miss, variance = (
        np.where(used, each, 0).reshape(BLOCKS, len(used) // BLOCKS, BLOCKS, -1).sum(axis=(1, 3))
        for each in (model - counted.flux, counted.error**2)
    )
    scatter = np.sqrt(np.mean((model - counted.flux)[used] ** 2) * used.sum() / variance.sum())
    return [
        ["Quantity", "Value"],
        ["Mean flux by count", f"{counted.flux[used].mean():.4f} ± {variance.sum() ** 0.5 / used.sum():.4f}"],
        ["Mean flux of the smooth model", f"{model[used].mean():.4f}"],
        [
            f"Greatest difference in {BLOCKS**2} blocks, in errors",
            f"{np.abs(miss / variance**0.5).max():.2f}",
        ],
        ["Rms difference of the pixels, in errors", f"{scatter:.2f}"],
    ]


def main() -> None:
    arguments = parser(__doc__).parse_args()
    darks = jaxcic.simulate(CAMERA, (1, 256, 256), e_per_dn=E_PER_DN)
    fit = jaxcic.fit(jaxcic.Histogram.from_frames(darks, clean=False))
    rows = [["Greatest flux", "Precision", "Poisson, ms", "PixelLikelihood, ms", "Ratio", "Peak memory, MiB"]]
    if arguments.quick:
        rows.append(cost(fit, 2.0, 64, False))
    else:
        # A process for each case, so that its peak memory is its own.
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            for float64 in (True, False):
                rows += [pool.submit(cost, fit, flux, 512, float64).result() for flux in (2, 100, 2000, 5000)]
    write_table(arguments.out / "pixel_likelihood.md", rows, "Value and gradient of one frame")
    if not arguments.quick and (folder := real_data()):
        write_table(
            arguments.out / "pixel_likelihood_ixon.md", against_count(folder / "ixon897"), "Faint iXon frames"
        )


if __name__ == "__main__":
    main()
