"""Fit simulated spots by PixelLikelihood, by the usual Poisson likelihood, and by Picasso's fitter."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcic
from experiments._common import parser, write_table
from experiments._peers import installed, scratch_home

CAMERA = jaxcic.Params(bias=2500.0, read_noise=50.0, register_cic=5e-5, gain=300.0, flux=0.1)
E_PER_DN = 5.0
BOX, WIDTH = 9, 1.2
ELECTRONS, BACKGROUNDS = (50, 200, 1000), (0.02, 0.2, 2.0, 50.0)
STEPS = 25


class Poisson(NamedTuple):
    """The usual likelihood: readings in electrons, clipped at 0, with an excess noise factor of √2."""

    electrons: Any

    def __call__(self, flux: Any) -> Any:
        return (self.electrons * jnp.log(flux) - flux) / 2

    def information(self, flux: Any) -> Any:
        return 1 / (2 * flux)


def light(spot: Any) -> Any:
    """Return the flux in a window, from x, y and the logarithms of brightness, background and width."""
    brightness, background, width = jnp.exp(spot[2:])
    along_x, along_y = jnp.exp(-(((jnp.arange(BOX) - BOX // 2 - spot[:2, None]) / width) ** 2) / 2)
    return background + brightness / (2 * jnp.pi * width**2) * jnp.outer(along_y, along_x)


def fisher(pixels: Any, spot: Any, free: int) -> Any:
    slopes = jax.jacfwd(light)(spot)[..., :free]
    return jnp.einsum("yxi,yx,yxj->ij", slopes, pixels.information(light(spot)), slopes)


@partial(jax.jit, static_argnums=2)
@partial(jax.vmap, in_axes=(0, 0, None))
def errors_at(pixels: Any, spot: Any, free: int) -> Any:
    """Return the Cramér-Rao bounds on x, y and the brightness."""
    # The ridge only keeps a background that has gone to 0 from making the matrix singular.
    covariance = jnp.linalg.inv(fisher(pixels, spot, free) + 1e-4 * jnp.eye(free))
    return jnp.sqrt(jnp.diag(covariance))[:3].at[2].mul(jnp.exp(spot[2]))


@partial(jax.jit, static_argnums=2)
@partial(jax.vmap, in_axes=(0, 0, None))
def maximise(pixels: Any, start: Any, free: int) -> Any:
    """Fit the first `free` parameters, by optax on the gradient scaled with the damped Fisher matrix."""
    optimizer = optax.chain(optax.clip_by_global_norm(0.5), optax.sgd(optax.linear_schedule(1.0, 0.5, STEPS)))

    def step(_: int, carry: Any) -> Any:
        spot, state = carry
        gradient = jax.grad(lambda each: -pixels(light(each)).sum())(spot)[:free]
        scaled = jnp.linalg.solve(fisher(pixels, spot, free) + jnp.eye(free), gradient)
        update, state = optimizer.update(scaled, state)
        return spot.at[:free].add(update), state

    return jax.lax.fori_loop(0, STEPS, step, (start, optimizer.init(start[:free])))[0]


def in_electrons(spots: Any) -> np.ndarray:
    return np.column_stack([spots[:, :2], np.exp(spots[:, 2])])


def by_optax(pixels: Any, start: np.ndarray, free: int) -> tuple[np.ndarray, np.ndarray]:
    spots = maximise(pixels, start, free)
    return in_electrons(np.asarray(spots)), np.asarray(errors_at(pixels, spots, free))


def by_picasso(electrons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit with Picasso's maximum-likelihood fitter, with one width, and take its errors for an EMCCD."""
    import pandas as pd
    from picasso import localize

    found = localize.fit_spots_gauss(electrons.astype(np.float32), mle=True, spherical=True)
    places = pd.DataFrame(0, range(len(found)), ["frame", "x", "y", "net_gradient"])
    table = localize.locs_from_fits_gauss(places, found, BOX, em=True, mle=True, spherical=True).sort_index()
    return table[["x", "y", "photons"]].to_numpy(), table[["lpx", "lpy", "photons_unc"]].to_numpy()


def first_guess(electrons: np.ndarray) -> np.ndarray:
    """Start in the middle of the window, with the background of its border and a width of one pixel."""
    inner = electrons[:, 1:-1, 1:-1].sum(axis=(1, 2))
    background = np.maximum((electrons.sum(axis=(1, 2)) - inner) / (4 * BOX - 4), 0.05)
    brightness = np.maximum(inner - background * (BOX - 2) ** 2, 10)
    return np.log(np.stack(np.broadcast_arrays(1, 1, brightness, background, 1), axis=1))


def judged(fitter: Callable[[], Any], truth: np.ndarray, bounds: np.ndarray) -> list[str]:
    """Return scatter over the bound, bias, coverage and speed. A fit with no result does not cover."""
    start = time.process_time()
    found, errors = fitter()
    seconds, misses = time.process_time() - start, found - truth
    scaled, covered = misses / np.sqrt(np.mean(bounds**2, axis=0)), np.abs(misses) < errors
    return [
        f"{np.nanstd(scaled[:, :2]):.2f}, {np.nanstd(scaled[:, 2]):.2f}",
        f"{np.nanmean(misses[:, :2]):+.3f} px, {100 * np.nanmean(misses[:, 2] / truth[:, 2]):+.1f} %",
        f"{100 * covered[:, :2].mean():.0f}, {100 * covered[:, 2].mean():.0f}",
        f"{len(truth) / seconds:,.0f}",
    ]


def main() -> None:
    arguments = parser(__doc__).parse_args()
    count, darks = (100, (1, 256, 256)) if arguments.quick else (3000, (8, 512, 512))
    cases = [(n, b) for n in ELECTRONS for b in BACKGROUNDS][: 1 if arguments.quick else None]
    picasso = not arguments.quick and installed("picasso")
    fit = jaxcic.fit(
        jaxcic.Histogram.from_frames(jaxcic.simulate(CAMERA, darks, e_per_dn=E_PER_DN), clean=False)
    )
    bias, gain = (fit.parameters[name].value for name in ("bias_dn", "gain_dn"))
    print(f"The darks give {fit.parameters['gain_dn']} DN/e⁻, for a true {CAMERA.gain / E_PER_DN:g}.\n")
    rows = [
        ["Spot, background", "SNR", "Fitted", "Method", "Scatter", "Bias", "Coverage, %", "Spots a second"]
    ]
    for seed, (brightness, background) in enumerate(cases, 1):
        places = np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 2))
        truth = np.column_stack([places, np.tile(np.log([brightness, background, WIDTH]), (count, 1))])
        flux = np.asarray(jax.vmap(light)(truth), float)
        raw = jaxcic.simulate(CAMERA.replace(flux=flux), flux.shape, e_per_dn=E_PER_DN, seed=seed)
        pixels = jaxcic.PixelLikelihood(raw, fit, bias_dn=bias, saturation=65535, cosmic_rays=False)
        electrons = (raw - bias) / gain
        for free in (3,) if arguments.quick else (3, 5):
            start = np.column_stack([first_guess(electrons)[:, :free], truth[:, free:]])
            fitters = {
                "exact": partial(by_optax, pixels, start, free),
                "Poisson": partial(by_optax, Poisson(np.maximum(electrons, 0)), start, free),
            } | ({"Picasso": partial(by_picasso, electrons)} if picasso and free == 5 else {})
            bounds = np.asarray(errors_at(pixels, truth, free))
            lead = [f"{brightness}, {background:g}", f"{brightness / bounds[:, 2].mean():.1f}", str(free)]
            for name, fitter in fitters.items():
                if seed == 1:
                    fitter()  # Compilation is not timed.
                rows.append([*lead, name, *judged(fitter, in_electrons(truth), bounds)])
    title = (
        f"{count} spots in each case. Pairs are for the position and the brightness; speed is by CPU time."
    )
    write_table(arguments.out / "spots.md", rows, title)


if __name__ == "__main__":
    with scratch_home():
        main()
