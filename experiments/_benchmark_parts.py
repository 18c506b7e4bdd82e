"""The benchmark's measurements that need a process of their own, for honest compile times and peak memory.

`python -m experiments._benchmark_parts PART FOLDER [ARGUMENT]...` writes FOLDER/PART.json. Times are seconds.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

# jaxcic is imported inside the functions, so that `fit` can take it from another checkout.
# The bias keeps the pixels positive, as a real camera's are.
_BIAS_DN, _E_PER_DN = 1000, 8.0
_SPOTS = 100

Figures = dict[str, Any]


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def typical(call: Callable[[], object], repeats: int) -> float:
    return statistics.median(seconds(call) for _ in range(repeats))


def _reference_frames(folder: Path) -> np.ndarray:
    return np.load(folder / "frames.npy")


def _truth() -> Any:
    from experiments._common import REFERENCE

    return REFERENCE.replace(bias=_BIAS_DN * _E_PER_DN)


def frames(folder: Path, count: str, side: str) -> Figures:
    """Write frames of the reference camera."""
    import jaxcic

    pixels = jaxcic.simulate(_truth(), (int(count), int(side), int(side)), e_per_dn=_E_PER_DN)
    np.save(folder / "frames.npy", pixels.astype(np.uint16))
    return {}


def _movie_frame(kind: str, side: int, number: int) -> np.ndarray:
    """Draw a frame at 30 DN/e⁻. Gamma variates stand in for the register, which is slow to simulate."""
    rng, places = np.random.default_rng(number), np.arange(side)
    flux = np.full((side, side), 0.05)
    if kind != "darks":
        cloud = np.exp(-((4 * places / side - 2) ** 2))
        flux += 3 * np.outer(cloud, cloud)
    if kind == "changing":
        # Spots of σ = 1.5 pixels, which move to new places every four frames.
        centres = np.random.default_rng([number // 4, 1]).uniform(
            0, side, (2, _SPOTS * side**2 // 512**2 + 1)
        )
        rows, columns = np.exp(-(((places - centres[..., None]) / 1.5) ** 2) / 2)
        flux += 20 * np.einsum("sy,sx->yx", rows, columns)
    return np.rint(rng.normal(_BIAS_DN + 30 * rng.standard_gamma(rng.poisson(flux)), 5)).astype(np.int16)


def movie(folder: Path, path: str, kind: str, count: str, side: str) -> Figures:
    """Write a FITS cube of "darks", of a "steady" cloud, or of that cloud with "changing" spots."""
    from astropy.io import fits

    header = fits.PrimaryHDU(np.zeros((1, int(side), int(side)), np.int16)).header
    header["NAXIS3"] = int(count)
    with fits.StreamingHDU(path, header) as cube, ThreadPoolExecutor() as pool:
        for frame in pool.map(partial(_movie_frame, kind, int(side)), range(int(count))):
            cube.write(frame)
    return {}


def floor(folder: Path, path: str) -> Figures:
    """Time `np.bincount` on one frame of a movie."""
    from astropy.io import fits

    return {"warm": typical(partial(np.bincount, fits.getdata(path)[0].astype(np.uint16).ravel()), 200)}


def fit(folder: Path, checkout: str) -> Figures:
    """Time the fits of new frames by the package in this checkout, after one that compiles."""
    sys.path.insert(0, checkout)
    import jaxcic

    times = [seconds(partial(jaxcic.fit, frame, e_per_dn=_E_PER_DN)) for frame in _reference_frames(folder)]
    return {"warm": statistics.median(times[1:])}


def gradient(folder: Path, method: str) -> Figures:
    import jax

    import jaxcic

    jax.config.update("jax_enable_x64", True)
    hist = jaxcic.Histogram.from_frames(_reference_frames(folder)[0], _E_PER_DN)
    function = jax.jit(jax.value_and_grad(jaxcic.Likelihood(hist, "paper", method=method).near(_truth())))
    point = jaxcic.Params(*map(jax.numpy.float64, _truth()))

    def evaluate() -> Any:
        return jax.block_until_ready(function(point))

    figures = {"first": seconds(evaluate), "warm": typical(evaluate, 25)}
    if not np.isfinite(jax.tree.leaves(evaluate())).all():
        raise SystemExit("the likelihood or its gradient is not finite at the truth")
    return figures


def nuts(folder: Path) -> Figures:
    import jaxcic

    runs = []
    for seed, frame in enumerate(_reference_frames(folder)[:4]):
        hist = jaxcic.Histogram.from_frames(frame, _E_PER_DN)
        start = time.perf_counter()
        posterior = jaxcic.sample(hist, seed=seed)
        took = time.perf_counter() - start
        runs.append((took, min(posterior.parameters[name].ess or np.nan for name in jaxcic.Params._fields)))
    # Draws beyond the thousand earn no discount, since warming up does not shrink with them.
    return {
        "first": runs[0][0],
        "warm": statistics.median(took * max(1000 / ess, 1) for took, ess in runs[1:]),
    }


def stock_nuts(folder: Path) -> Figures:
    import jax
    from numpyro.infer import MCMC, NUTS

    import jaxcic

    def run(frame: np.ndarray) -> None:
        model = jaxcic.numpyro_model(frame, e_per_dn=_E_PER_DN)
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=600, progress_bar=False)
        mcmc.run(jax.random.key(0))
        jax.block_until_ready(mcmc.get_samples())

    jax.config.update("jax_enable_x64", True)
    first, warm = (seconds(partial(run, frame)) for frame in _reference_frames(folder)[:2])
    return {"first": first, "warm": warm}


def peer(folder: Path) -> Figures:
    """Time one likelihood evaluation by emccd-detect, which takes electrons above the bias."""
    from emccd_detect import partial_CIC_MLE as mle

    values = (np.unique(_reference_frames(folder)[0]).astype(float) - _BIAS_DN) * _E_PER_DN
    _, noise, rate, gain, flux = _truth()
    evaluate = partial(mle._PoissonPartCICRNFFT_W, flux, rate, gain, 604, values, 7, noise, 0.0)
    return {"warm": seconds(partial(evaluate, xbounds=values[[0, -1]]))}


if __name__ == "__main__":
    name, where, *arguments = sys.argv[1:]
    Path(where, f"{name}.json").write_text(json.dumps(globals()[name](Path(where), *arguments)))
