"""`photons` and `count` on steady and blinking light, the fidelity of sites, and the speed of `photons`."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from experiments._common import parser, write_table
from experiments.flux_map import CAMERA, K, least_time
from jaxcic.fitting.single import fit
from jaxcic.params import Params
from jaxcic.report.flux_plot import plot_photons
from jaxcic.results.fit_result import FitResult
from jaxcic.science.counting.count import count
from jaxcic.science.movies.photons import photons
from jaxcic.simulation import simulate

# A laboratory camera, whose gain is only six times its read noise.
LAB = Params(bias=2503.0, read_noise=50.0, register_cic=5e-5, gain=300.0, flux=0.012)
LAB_K = 5.0
FRAMES = 200
# The side of the frame at each mean flux.
SIDES = {0.05: 160, 0.2: 80, 1.0: 40, 5.0: 20, 100.0: 8}


def true_calibration(camera: Params, k: float) -> FitResult:
    """Every parameter is held at the truth, so that only the estimators are on trial."""
    return fit(simulate(camera, (512, 512), e_per_dn=k), e_per_dn=k, fix=camera._asdict())


def bias(calibration: FitResult, sides: dict[float, int], out: Path) -> None:
    """Blinking pixels are each lit in half the frames, at random, at twice the mean flux."""
    table = [["mean flux", "light", "photons", "count", "count --estimator mean", "count --steady"]]
    rng = np.random.default_rng(0)
    for flux, side in sides.items():
        shape = (FRAMES, side, side)
        steady, on, off = (
            simulate(LAB._replace(flux=flux * n), shape, e_per_dn=LAB_K, seed=rng) for n in (1, 2, 0)
        )
        lit = rng.random(shape) < 0.5
        cases = {"steady": (steady, flux), "blinking": (np.where(lit, on, off), 2 * flux * lit.mean(axis=0))}
        for light, (frames, truth) in cases.items():
            images = [photons(frames, calibration).mean_image, count(frames, calibration).flux]
            images += [
                count(frames, calibration, estimator="mean").flux,
                count(frames, calibration, steady=True).flux,
            ]
            misses = [100 * (image - truth) / flux for image in images]
            table.append(
                [f"{flux:g}", light, *(f"{each.mean():+.2f} ± {each.std() / side:.2f}" for each in misses)]
            )
    write_table(out / "photons_bias.md", table, f"Bias of the mean flux over {FRAMES} frames, %")


def fidelity(calibration: FitResult, totals: tuple[float, ...], frames: int, out: Path) -> None:
    """One site of 5 × 5 pixels on a background of 0.03 e⁻, whose fluxes are learnt from the frames."""
    table = [["bright, e⁻", "predicted", "simulated", "threshold, predicted", "threshold, simulated"]]
    spot, rng = np.outer(*[np.exp(-((np.arange(5) - 2) ** 2) / 2)] * 2), np.random.default_rng(1)
    for total in totals:
        lit = rng.random(frames) < 0.5
        flux = 0.03 + total * lit[:, None, None] * spot / spot.sum()
        movie = photons(
            simulate(LAB._replace(flux=flux), flux.shape, e_per_dn=LAB_K, seed=rng),
            calibration,
            sites="0:5,0:5",
        )
        assert movie.electrons is not None
        (site,), sums = movie.sites, movie.electrons.sum(axis=(1, 2))
        # The threshold on the sum is chosen with hindsight, from the true states.
        order = lit[np.argsort(sums)]
        best = 0.5 + np.max(np.cumsum(~order) / np.sum(~lit) - np.cumsum(order) / np.sum(lit)) / 2
        seen = (np.mean(site.log_ratio[lit] > 0) + np.mean(site.log_ratio[~lit] <= 0)) / 2
        simulated = [f"{each:.4f} ± {(each * (1 - each) / frames) ** 0.5:.4f}" for each in (seen, best)]
        table.append(
            [f"{total:g}", str(site.fidelity), simulated[0], f"{site.threshold_fidelity:.4f}", simulated[1]]
        )
    write_table(out / "photons_fidelity.md", table, f"Read-out fidelity over {frames} frames")
    plot_photons(movie, out / "photons_sites.png")


def speed(cameras: dict[str, tuple[Params, float, FitResult]], side: int, number: int, out: Path) -> None:
    table = [["camera", "floor, ms", "in memory", "to FITS", "to TIFF"]]
    with tempfile.TemporaryDirectory() as folder:
        for name, (camera, k, calibration) in cameras.items():
            few = simulate(camera._replace(flux=0.1), (2, side, side), e_per_dn=k).astype(np.uint16)
            stack = few[np.arange(number) % 2]
            floor = least_time(partial(_count_codes, stack), 5)
            paths = (None, Path(folder, "cube.fits"), Path(folder, "cube.tif"))
            taken = [least_time(partial(photons, stack, calibration, path), 4) for path in paths]
            table.append([name, f"{1e3 * floor / number:.2f}", *(f"{each / floor:.1f}" for each in taken)])
        write_table(out / "photons_speed.md", table, f"Floors a frame: {number} of {side} × {side}, warm")
        table = [["frames", "peak memory, MB"]]
        for frames in (number // 4, number):
            tracemalloc.start()
            photons(iter(stack[:frames]), calibration, paths[1])
            table.append([str(frames), f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f}"])
            tracemalloc.stop()
        write_table(out / "photons_memory.md", table, "Memory allocated, with frames from an iterator")


def _count_codes(stack: np.ndarray) -> None:
    for frame in stack:
        np.bincount(frame.ravel())


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=("bias", "fidelity", "speed"), help="run one part")
    arguments = options.parse_args()
    quick, out, lab = arguments.quick, arguments.out, true_calibration(LAB, LAB_K)
    if arguments.only in (None, "bias"):
        bias(lab, {1.0: 8} if quick else SIDES, out)
    if arguments.only in (None, "fidelity"):
        fidelity(lab, (8.0,) if quick else (2.0, 4.0, 8.0, 16.0), 500 if quick else 20_000, out)
    if arguments.only in (None, "speed"):
        cameras = {"gain 300": (LAB, LAB_K, lab)}
        if not quick:
            cameras["gain 5000"] = (CAMERA, K, true_calibration(CAMERA, K))
        speed(cameras, *((64, 8) if quick else (512, 200)), out)


if __name__ == "__main__":
    main()
