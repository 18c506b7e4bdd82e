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
from unittest import mock

import numpy as np

from experiments._common import REFERENCE, REFERENCE_E_PER_DN

# Its names load on first use, which keeps JAX out of the processes that do not need it.
jaxcic: Any = import_module("jaxcic")

# The reference camera with a bias that keeps its pixels positive, as a real one's are.
BIAS_DN = 1000
TRUTH = REFERENCE.replace(bias=BIAS_DN * REFERENCE_E_PER_DN)
PEER_START = 1.3
_BATCH = 16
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
    """Frames drawn from the reference frames' pixels, which is far quicker than simulating each."""
    pool, rng = _reference_frames(folder).ravel(), np.random.default_rng(0)
    for number in range(int(count)):
        _write_fits(folder / f"dark{number}.fits", rng.choice(pool, (int(side), int(side))))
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


def gradient(folder: Path, model: str) -> Figures:
    import jax

    jax.config.update("jax_enable_x64", True)
    hist = jaxcic.Histogram.from_frames(_reference_frames(folder)[0], REFERENCE_E_PER_DN)
    function = jax.jit(jax.value_and_grad(jaxcic.Likelihood(hist, model)))
    point = jaxcic.Params(*map(jax.numpy.float64, TRUTH))

    def evaluate() -> Any:
        return jax.block_until_ready(function(point))

    figures = {"first": seconds(evaluate), "warm": typical(evaluate, 100)}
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


def batching(folder: Path, size: str) -> Figures:
    """Campaigns on one thread and on several, and the fit's kernel over frames in a loop and under `vmap`."""
    import jax

    from jaxcic.fitting import derivatives

    if size == "small":
        stack = jaxcic.simulate(_SMALL_CAMERA, (2 * _BATCH, 128, 128), e_per_dn=REFERENCE_E_PER_DN, seed=0)
    else:
        stack = np.concatenate([_reference_frames(folder)] * 2)
    _write_fits(cube := folder / f"{size}.fits", stack)
    kernel, run = derivatives._damped_with_slopes, partial(jaxcic.campaign, cube, per="frame")
    with mock.patch.object(derivatives, "_damped_with_slopes", wraps=kernel) as spy:
        run(threads=1)
    threads = {count: typical(partial(run, threads=count), 3) / len(stack) for count in (1, 2, 4)}

    # Only calls that share their compiled code can share a batch.
    kinds = [(*call.args[:2], jax.tree.structure(call.args[2:])) for call in spy.call_args_list]
    commonest = statistics.mode(kinds)
    calls = [call.args for call, kind in zip(spy.call_args_list, kinds, strict=True) if kind == commonest]
    calls = (calls * _BATCH)[:_BATCH]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(args[2:] for args in calls))
    batched = jax.jit(jax.vmap(partial(kernel, *commonest[:2])))
    with jax.enable_x64(True):
        compiling = seconds(lambda: jax.block_until_ready(batched(*stacked)))
        mapped = typical(lambda: jax.block_until_ready(batched(*stacked)), 9) / _BATCH
        looped = typical(lambda: [jax.block_until_ready(kernel(*args)) for args in calls], 9) / _BATCH
    per_fit = len(kinds) / len(stack)
    figures = {"looped": looped, "mapped": mapped, "compiling": compiling, "calls": per_fit}
    return figures | {"threads": threads, "side": stack.shape[-1]}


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
