"""The benchmark's measurements that need a process of their own, for honest compile times and peak memory.

`python -m experiments._benchmark_parts PART FOLDER [ARGUMENT]...` writes FOLDER/PART.json. Times are seconds.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from experiments._common import REFERENCE, REFERENCE_E_PER_DN

# Its names load on first use, which keeps JAX out of the processes that do not need it.
jaxcic: Any = import_module("jaxcic")

# The reference camera with a bias that keeps its pixels positive, as a real one's are.
BIAS_DN = 1000
TRUTH = REFERENCE.replace(bias=BIAS_DN * REFERENCE_E_PER_DN)
PEER_START = 1.3
_BATCH = 256
_SMALL_CAMERA = jaxcic.Params(bias=1600.0, read_noise=30.0, register_cic=4e-4, gain=300.0, flux=0.1)

Figures = dict[str, Any]


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def typical(call: Callable[[], object], repeats: int) -> float:
    return statistics.median(seconds(call) for _ in range(repeats))


def _write_fits(path: Path, pixels: np.ndarray) -> None:
    from astropy.io import fits

    fits.writeto(path, pixels.astype(np.uint16), fits.Header({"EPERDN": REFERENCE_E_PER_DN}))


def _reference_frames(folder: Path) -> np.ndarray:
    return np.load(folder / "frames.npy")


def frames(folder: Path, count: str, side: str) -> Figures:
    pixels = jaxcic.simulate(TRUTH, (int(count), int(side), int(side)), e_per_dn=REFERENCE_E_PER_DN, seed=0)
    np.save(folder / "frames.npy", pixels.astype(np.uint16))
    _write_fits(folder / "frame.fits", pixels[0])
    return {}


def files(folder: Path, count: str, side: str) -> Figures:
    """Frames drawn from the model's probabilities, which is far quicker than simulating each."""
    import jax

    values, rng = np.arange(BIAS_DN - 120, BIAS_DN + 20_000), np.random.default_rng(0)
    bins = jaxcic.Histogram.from_counts(values, np.ones_like(values), REFERENCE_E_PER_DN, clean=False)
    with jax.enable_x64(True):
        chances = np.asarray(jaxcic.Likelihood(bins).probabilities(TRUTH)[0])
    for number in range(int(count)):
        pixels = values.repeat(rng.multinomial(int(side) ** 2, chances / chances.sum()))
        _write_fits(folder / f"dark{number}.fits", rng.permutation(pixels).reshape(int(side), -1))
    return {}


def _warm_fits(stack: np.ndarray, e_per_dn: float | None, model: str) -> Figures:
    """The first frame pays for compilation. Each of the others is new, and is timed once beside its floor."""
    import jax

    fit, compiled = partial(jaxcic.fit, model=model, e_per_dn=e_per_dn), []
    start = time.perf_counter()
    gain = fit(stack[0]).parameters["gain_dn" if e_per_dn is None else "gain"]
    first = time.perf_counter() - start
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    whole, floors, counting = [], [], []
    for frame in stack[1:]:
        floors.append(typical(partial(np.bincount, frame.ravel()), 5))
        whole.append(seconds(partial(fit, frame)))
        counting.append(seconds(partial(jaxcic.Histogram.from_frames, frame, e_per_dn)))
    return {
        "first": first,
        "warm": statistics.median(whole),
        "slowest": max(whole),
        "histogram": statistics.median(counting),
        "floor": statistics.median(floors),
        "compilations": sum("backend_compile" in event for event in compiled),
        "gain": str(gain),
    }


def fit(folder: Path, model: str) -> Figures:
    return _warm_fits(_reference_frames(folder), REFERENCE_E_PER_DN, model)


def ixon(folder: Path, path: str) -> Figures:
    from astropy.io import fits

    stack = fits.getdata(path).astype(np.uint16)
    figures = _warm_fits(stack, None, "exact")
    together = partial(jaxcic.fit, stack)
    joint = {"first": seconds(together), "warm": typical(together, 3), "floor": len(stack) * figures["floor"]}
    return figures | {"joint": joint | {"gain": str(together().parameters["gain_dn"])}}


def _scene(frames: int, side: int) -> np.ndarray:
    """A cloud of 0.1 to 5 e⁻ at 30 DN each. Gamma variates stand in for the register, which is slow."""
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[-2 : 2 : side * 1j, -2 : 2 : side * 1j]
    flux, pixels = 0.1 + 5 * np.exp(-(rows**2) - columns**2), np.empty((frames, side, side), np.uint16)
    for frame in pixels:
        frame[...] = np.rint(rng.normal(BIAS_DN + 30 * rng.standard_gamma(rng.poisson(flux)), 5))
    return pixels


def scene(folder: Path, frames: str, side: str) -> Figures:
    stack = _scene(int(frames), int(side))
    whole = partial(jaxcic.fit, stack)
    figures = {"first": seconds(whole), "warm": typical(whole, 3)}
    return figures | {"floor": len(stack) * typical(partial(np.bincount, stack[0].ravel()), 25)}


def movie(folder: Path, frames: str, side: str) -> Figures:
    _write_fits(folder / f"movie{frames}.fits", _scene(int(frames), int(side)))
    return {}


def device(folder: Path) -> Figures:
    import jax

    return {"device": f"{jax.device_count()} × {jax.devices()[0].device_kind}"}


def optimisers(folder: Path, path: str) -> Figures:
    """Each optimiser's time, and its greatest distance from the default's estimates, in their errors."""
    import optax

    hist = jaxcic.Histogram.from_files(path)
    default, figures = jaxcic.fit(hist).parameters, {}
    for name, optimizer in (("scoring", None), ("L-BFGS", optax.lbfgs()), ("Adam", optax.adam(0.1))):
        call = partial(jaxcic.fit, hist, optimizer=optimizer)
        first, found = seconds(call), call().parameters
        apart = np.nanmax([abs(found[key].value - each.value) / each.error for key, each in default.items()])
        figures[name] = {"first": first, "warm": typical(call, 3), "apart": apart}
    return {"each": figures}


def gradient(folder: Path, model: str, method: str) -> Figures:
    import jax

    jax.config.update("jax_enable_x64", True)
    hist = jaxcic.Histogram.from_frames(_reference_frames(folder)[0], REFERENCE_E_PER_DN)
    function = jax.jit(jax.value_and_grad(jaxcic.Likelihood(hist, model, method=method).near(TRUTH)))
    point = jaxcic.Params(*map(jax.numpy.float64, TRUTH))

    def evaluate() -> Any:
        return jax.block_until_ready(function(point))

    figures = {"first": seconds(evaluate), "warm": typical(evaluate, 25)}
    if not np.isfinite(jax.tree.leaves(evaluate())).all():
        raise SystemExit(f"the {model} likelihood or its gradient is not finite at the truth")
    return figures


def nuts(folder: Path) -> Figures:
    runs = []
    for seed, frame in enumerate(_reference_frames(folder)[:4]):
        hist = jaxcic.Histogram.from_frames(frame, REFERENCE_E_PER_DN)
        start = time.perf_counter()
        posterior = jaxcic.sample(hist, seed=seed)
        took = time.perf_counter() - start
        runs.append((took, min(posterior.parameters[name].ess for name in jaxcic.Params._fields)))
    warm = runs[1:]
    return {
        "first": runs[0][0],
        # Draws beyond the thousand earn no discount, since warming up does not shrink with them.
        "warm": statistics.median(took * max(1000 / ess, 1) for took, ess in warm),
        "ess": min(ess for _, ess in warm),
    }


def stock_nuts(folder: Path) -> Figures:
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    runs = []
    for seed, frame in enumerate(_reference_frames(folder)[:2]):
        start = time.perf_counter()
        model = jaxcic.numpyro_model(frame, e_per_dn=REFERENCE_E_PER_DN)
        mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=600, progress_bar=False)
        mcmc.run(jax.random.key(seed), extra_fields=("num_steps",))
        draws, extra = jax.device_get((mcmc.get_samples(), mcmc.get_extra_fields()))
        ess = min(effective_sample_size(draws[name][None]) for name in jaxcic.Params._fields)
        runs.append((time.perf_counter() - start, ess, extra["num_steps"].mean(), extra["diverging"].sum()))
    took, sizes, steps, diverged = np.transpose(runs)
    quality = {"ess": sizes.min(), "steps": steps.max(), "divergences": diverged.sum()}
    return {"first": took[0], "warm": took[1]} | quality


def batch(folder: Path) -> Figures:
    """`maximise` on many histograms in one call, which is where an accelerator could help."""
    import jax

    jax.config.update("jax_enable_x64", True)
    stack = jaxcic.simulate(_SMALL_CAMERA, (_BATCH, 64, 64), e_per_dn=REFERENCE_E_PER_DN, seed=0)
    hists = [jaxcic.Histogram.from_frames(frame, REFERENCE_E_PER_DN, clean=False) for frame in stack]
    start = _SMALL_CAMERA.replace(gain=0.8 * _SMALL_CAMERA.gain, register_cic=0.0)
    likelihoods = jaxcic.Likelihood.stack([jaxcic.Likelihood(each).near(start) for each in hists])
    climb = partial(jax.jit(jax.vmap(jaxcic.maximise, (0, None))), jax.device_put(likelihoods), start)

    def run() -> Any:
        return jax.block_until_ready(climb())

    return {"first": seconds(run), "warm": typical(run, 3), "converged": int(run().converged.sum())}


def peer(folder: Path, task: str) -> Figures:
    """One likelihood evaluation by emccd-detect, or one of its fits. It takes electrons above the bias."""
    from emccd_detect import partial_CIC_MLE as mle

    electrons = (_reference_frames(folder)[0].astype(float) - BIAS_DN) * REFERENCE_E_PER_DN
    _, noise, rate, gain, flux = REFERENCE if task == "evaluation" else PEER_START * np.array(REFERENCE)
    values, start, cpu = np.unique(electrons), time.perf_counter(), time.process_time()
    if task == "evaluation":
        mle._PoissonPartCICRNFFT_W(flux, rate, gain, 604, values, 7, noise, 0.0, xbounds=values[[0, -1]])
        return {"warm": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    if task == "EM_gain_fit_W":
        found = mle.EM_gain_fit_W(electrons, 604, 7, flux, rate, gain, noise, 0.0, 2 * gain)[0]
    else:
        found = mle.EM_gain_fit_conv_rn(electrons, flux, gain, 2 * gain, noise, 0.0)[0]
    return {"warm": time.perf_counter() - start, "gain": found.x[-3], "success": bool(found.success)}


if __name__ == "__main__":
    name, where, *arguments = sys.argv[1:]
    Path(where, f"{name}.json").write_text(json.dumps(globals()[name](Path(where), *arguments)))
