"""Flux maps of simulated stacks: bias, coverage, variance, and the cost of ignoring register CIC.

Also the speed and memory of `count`, and a map of real faint frames.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments._common import REFERENCE, REFERENCE_E_PER_DN, parser, real_data, write_table
from jaxcic.fitting.joint import fit_joint
from jaxcic.fitting.single import fit
from jaxcic.report.figures import new_figure, save_figure
from jaxcic.report.flux_plot import plot_flux_map
from jaxcic.results.fit_result import FitResult
from jaxcic.science.counting.count import count
from jaxcic.science.prediction import predict
from jaxcic.science.thresholds import threshold
from jaxcic.simulation import simulate

CAMERA = REFERENCE._replace(bias=8003.0)
K = REFERENCE_E_PER_DN
FRAMES = 500
FEW_FRAMES = (1, 5, 25)
# The side of the frame at each flux. Faint pixels are cheap to simulate, and their mean needs more of them.
SIDES = {0.01: 192, 0.03: 96, 0.1: 64, 0.3: 64, 1.0: 64, 3.0: 48, 10.0: 48, 100.0: 32}
QUICK_SIDES = {0.01: 24, 1.0: 8}
_SHOWN = ("gain_dn", "flux", "cic_per_flux")


def usual_correction(frames: np.ndarray) -> np.ndarray:
    """Counts above 5 σ, corrected for coincidence and threshold loss as if Q were 0."""
    from scipy.stats import ncx2

    raw = np.floor((CAMERA.bias + 5 * CAMERA.read_noise) / K)
    level = ((raw + 0.5) * K - CAMERA.bias) / CAMERA.gain
    fluxes = np.linspace(0, 12, 12001)
    # The chance that Poisson-many exponential avalanches exceed the level.
    rates = ncx2.cdf(2 * fluxes, 2, 2 * level)
    return np.interp((frames > raw).mean(axis=0), rates, fluxes)


def percent_off(image: np.ndarray, flux: float) -> str:
    return f"{100 * (image.mean() / flux - 1):+.2f} ± {100 * image.std() / image.size**0.5 / flux:.2f}"


def accuracy(calibration: FitResult, sides: dict[float, int], out: Path) -> None:
    bias: list[list[object]] = [
        ["flux", "pixels", "likelihood, %", "if clipped at 0, %", "5 σ counts, %", "usual correction, %"]
    ]
    spread: list[list[object]] = [["flux", "in interval, %", "within 1 error, %", "within 2, %"]]
    spread[0] += ["likelihood", "best threshold", "5 σ counts", "analogue"]
    few: list[list[object]] = [["flux", *(f"N = {number}" for number in FEW_FRAMES)]]
    measured = []
    for seed, (flux, side) in enumerate(sides.items(), 1):
        frames = simulate(CAMERA._replace(flux=flux), (FRAMES, side, side), e_per_dn=K, seed=seed)
        found = count(frames, calibration)
        best = threshold(calibration, flux, dark=0).choices["best"].threshold_dn
        at_best, at_five = (
            count(frames, calibration, estimator="threshold", threshold_dn=raw).flux for raw in (best, None)
        )
        images = [found.flux, at_best, at_five, frames.mean(axis=0) * K / CAMERA.gain]
        bound = float(predict(CAMERA._replace(flux=flux), e_per_dn=K).noise_likelihood) ** 2 / FRAMES
        ratios = [image.var(ddof=1) / bound for image in images]
        measured.append([flux, *ratios])

        counted = np.isfinite(at_five).all()
        off = [percent_off(image, flux) for image in (found.flux, found.flux.clip(0))]
        off += [percent_off(image, flux) if counted else "" for image in (at_five, usual_correction(frames))]
        bias.append([f"{flux:g}", side**2, *off])
        pulls = np.abs(found.flux - flux) / found.error
        covered = ((found.lower < flux) & (flux < found.upper), pulls < 1, pulls < 2)
        cells = [f"{ratio:.2f}" if np.isfinite(ratio) else "" for ratio in ratios]
        cells[0] += f" ± {ratios[0] * 2**0.5 / side:.2f}"
        spread.append([f"{flux:g}", *(f"{100 * each.mean():.1f}" for each in covered), *cells])
        if flux in (0.01, 0.1, 1.0):
            # The same values, dealt out to more pixels with fewer frames each.
            maps = (count(frames.reshape(n, -1, side)[:, : 20 * side], calibration).flux for n in FEW_FRAMES)
            few.append([f"{flux:g}", *(percent_off(image, flux) for image in maps)])
    write_table(out / "flux_map_few_frames.md", few, "Bias of the likelihood map in stacks of N frames, %")
    write_table(out / "flux_map_bias.md", bias, f"Bias of the mean flux over {FRAMES} frames")
    write_table(out / "flux_map_errors.md", spread, "Coverage, and variance over the Cramér–Rao bound")
    plot_variances(np.array(measured), out / "flux_map_variance.png")


def plot_variances(measured: np.ndarray, path: Path) -> None:
    figure = new_figure(6.5, 4)
    axes, fluxes = figure.subplots(), np.geomspace(0.008, 120, 80)
    rows = []
    for flux in fluxes:
        best, five = (
            predict(CAMERA._replace(flux=flux), level, e_per_dn=K) for level in (None, 5 * CAMERA.read_noise)
        )
        noises = [best.noise_likelihood, best.noise_threshold, five.noise_threshold, best.noise_analogue]
        rows.append((np.array(noises) / noises[0]) ** 2)
    styles = {"likelihood": "#D55E00", "best threshold": "#0072B2", "5 σ": "#56B4E9", "analogue": "#009E73"}
    for (name, colour), line, points in zip(styles.items(), np.array(rows).T, measured.T[1:], strict=True):
        axes.plot(fluxes, line, color=colour, label=name)
        axes.plot(measured[:, 0], points, "o", color=colour, ms=4)
    axes.set(xscale="log", ylim=(0.9, 2.2), xlabel="flux, e⁻ per pixel and frame")
    axes.set(ylabel="variance over the Cramér–Rao bound")
    axes.set_title("Lines: predicted. Points: simulated.", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
    save_figure(figure, path)


def least_time(work: Callable[[], object], repeats: int) -> float:
    """CPU seconds of the quickest run, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times[1:])


def speed(calibration: FitResult, quick: bool, out: Path) -> None:
    side, number = (128, 20) if quick else (512, 100)
    rows, columns = np.mgrid[:side, :side] / side - 0.5
    flux = 0.02 + 50 * np.exp(-(rows**2 + columns**2) / 0.002)
    rng = np.random.default_rng(0)
    # Simulating each frame anew would take minutes. The cost of counting does not depend on frames repeating.
    few = simulate(CAMERA._replace(flux=flux), (4, side, side), e_per_dn=K).clip(0, 65535).astype(np.uint16)
    stack = few[rng.integers(0, len(few), number)]
    one_pass = least_time(lambda: [np.bincount(frame.ravel()) for frame in stack], 5)
    table: list[list[object]] = [
        ["work", "CPU seconds", "bincount passes"],
        ["np.bincount", f"{one_pass:.3f}", 1],
    ]
    for name in ("likelihood", "threshold"):
        taken = least_time(partial(count, stack, calibration, estimator=name), 3)
        table.append([name, f"{taken:.2f}", f"{taken / one_pass:.1f}"])
    write_table(out / "flux_map_speed.md", table, f"{number} frames of {side} × {side}, warm")

    table = [["frames", "peak memory, MB"]]
    for frames in (number // 10, number, 4 * number):
        tracemalloc.start()
        count((stack[each % number] for each in range(frames)), calibration)
        table.append([frames, f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}"])
        tracemalloc.stop()
    write_table(out / "flux_map_memory.md", table, "Memory allocated, with frames from an iterator")


def real_frames(folder: Path, out: Path) -> None:
    paths = {name: folder / "ixon897" / f"{name}.fits.gz" for name in ("darks", "faint")}
    joint = fit_joint(list(paths.values()), share=("gain", "cic_ratio"))
    calibrations = {"darks": fit(paths["darks"]), "joint": joint.fits[0]}
    choices: dict[str, Any] = {"threshold": {"estimator": "threshold"}, "steady": {"steady": True}}
    choices |= {"mean": {"estimator": "mean"}, "default": {}}
    table = [["frames", "calibration", *choices, "error", "from the calibration", "own gain, DN/e⁻"]]
    for name, source in (("darks", "darks"), ("faint", "darks"), ("faint", "joint")):
        maps = [count(paths[name], calibrations[source], **each) for each in choices.values()]
        means = [each.to_dict()["mean_flux"] for each in maps]
        numbers = [*(each["value"] for each in means), means[-1]["error"], means[-1]["calibration_error"]]
        table.append([name, source, *(f"{each:.5f}" for each in numbers), str(maps[-1].shown_gain_dn)])
    found = [
        f"{source}: " + ", ".join(f"{key} {each.parameters[key]}" for key in _SHOWN if key in each.parameters)
        for source, each in calibrations.items()
    ]
    write_table(out / "flux_map_real.md", table, "iXon 897. " + "; ".join(found))
    plot_flux_map(maps[-1], out / "flux_map_real.png")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--speed-only", action="store_true", help="only the speed and memory benchmark")
    options.add_argument("--real-only", action="store_true", help="only the real frames")
    arguments = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    darks = simulate(CAMERA, (512, 512), e_per_dn=K)
    if not (arguments.speed_only or arguments.real_only):
        # Every parameter is held at the truth, so that only the estimator is on trial.
        truth = fit(darks, e_per_dn=K, fix=CAMERA._asdict())
        accuracy(truth, QUICK_SIDES if arguments.quick else SIDES, arguments.out)
    if not arguments.real_only:
        speed(fit(darks, e_per_dn=K), arguments.quick, arguments.out)
    if not (arguments.quick or arguments.speed_only) and (folder := real_data()):
        real_frames(folder, arguments.out)


if __name__ == "__main__":
    main()
