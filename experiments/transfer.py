"""Photon transfer: bias and coverage on simulated flats, the LANL series, and two other programs."""

import contextlib
import io
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from experiments._common import parser, real_data, write_table
from experiments._flats import FlatCamera
from experiments._peers import installed, scratch_home
from jaxcic.errors import InputError
from jaxcic.report.transfer_plot import plot_transfer
from jaxcic.science.transfer.measure import transfer

CAMERA = FlatCamera()
LEVELS = [500, 2000, 5000, 10_000, 15_000, 20_000, 40_000]
SCENE = 200 + 40_000 * np.linspace(0, 1, 128) ** 2
CASES: dict[str, tuple[FlatCamera, Sequence[float | np.ndarray], tuple[int, int, int]]] = {
    "7 flats × 10 frames of 64²": (CAMERA, LEVELS, (10, 64, 64)),
    "7 flats × 2 frames of 128²": (CAMERA, LEVELS, (2, 128, 128)),
    "one scene, 20 frames of 128²": (CAMERA, [SCENE], (20, 128, 128)),
    "flats, 3 % deferred charge": (replace(CAMERA, deferred=0.03), LEVELS, (10, 64, 64)),
    "flats, 0.5 % deferred charge": (replace(CAMERA, deferred=0.005), LEVELS, (10, 64, 64)),
    "flats, full well at 20,300 e⁻": (replace(CAMERA, full_well=20_300), LEVELS, (10, 64, 64)),
    "scene, clipped at 20,400 e⁻": (replace(CAMERA, top_dn=5600), [SCENE], (20, 128, 128)),
}
ROMAN = FlatCamera(e_per_dn=8.7, read_noise=100.0)
SIDE, PRESCAN = 160, 40


def coverage_row(number: int, trials: int) -> list[str]:
    name, (camera, scenes, shape) = list(CASES.items())[number]
    results = [transfer(camera.flats(scenes, shape, 1000 * number + seed)) for seed in range(trials)]
    found = [each.parameters["e_per_dn"] for each in results if each.valid]
    misses, errors = 100 / camera.e_per_dn * np.array([(k.value - camera.e_per_dn, k.error) for k in found]).T
    label = name + (f" ({trials - len(found)} not valid)" if len(found) < trials else "")
    bias = f"{misses.mean():+.2f} ± {misses.std(ddof=1) / np.sqrt(len(found)):.2f}"
    covered = [f"{100 * np.mean(np.abs(misses) < sigmas * errors):.0f}" for sigmas in (1, 2)]
    return [label, bias, f"{misses.std(ddof=1):.2f}", f"{errors.mean():.2f}", *covered]


def coverage(trials: int, out: Path) -> None:
    rows = [["frames", "bias, %", "scatter, %", "mean error, %", "within 1σ, %", "within 2σ, %"]]
    rows += [coverage_row(number, trials) for number in range(len(CASES))]
    write_table(out / "transfer_coverage.md", rows, f"2 % response scatter and 1 % drift, {trials} trials")


def _is_valid(flats: list[np.ndarray], bias: np.ndarray | None) -> bool:
    try:
        return transfer(flats, darks=bias).valid
    except InputError:
        return False


def unstated_gain(trials: int, out: Path) -> None:
    """Flats at gain 3, and those of a camera at gain 1 that have the same means and variances."""
    rows = [["read noise, DN", "faintest flat, e⁻", "bias map", "gain 3 valid, %", "gain 1 not valid, %"]]
    for noise, faintest, mapped in (
        (1, 100, False),
        (1, 500, False),
        (3, 100, False),
        (3, 100, True),
        (1, 5000, False),
    ):
        bias = np.full((96, 96), CAMERA.bias_dn) if mapped else None
        shares = []
        for e_per_dn, gain, light in ((16, 3, faintest), (3.2, 1, 0.6 * faintest)):
            camera = FlatCamera(e_per_dn, noise * e_per_dn)
            flats = partial(camera.flats, [light, 4 * light, 16 * light], (10, 96, 96), gain=gain)
            shares.append(np.mean([_is_valid(flats(seed), bias) for seed in range(trials)]))
        percents = f"{100 * shares[0]:.0f}", f"{100 * (1 - shares[1]):.0f}"
        rows.append([str(noise), str(faintest), "yes" if mapped else "no", *percents])
    write_table(out / "transfer_unstated.md", rows, f"3 flats × 10 frames of 96², {trials} trials")


def lanl(folder: Path, out: Path) -> None:
    print(transfer(folder / "transfer"), end="\n\n")
    result = transfer([folder / "transfer", folder])
    print(result, end="\n\n")
    plot_transfer(result, out / "transfer.png")


def _corgidrp(stacks: list[np.ndarray]) -> Callable[[], float]:
    """Its k-gain calibration. The first stack is its mean frame, and each frame begins with a prescan."""
    from corgidrp import calibrate_kgain, data, mocks

    images: list[object] = []
    headers = mocks.create_default_L1_headers()
    for level, stack in enumerate(stacks):
        for frame in stack:
            primary, extension = (each.copy() for each in headers)
            primary["OBSNAME"] = "KGAIN" if level else "MNFRAME"
            stamp = str(np.datetime64("2025-01-01T00:00:00") + len(images))
            extension.update(EXPTIME=level + 1.0, EMGAIN_C=1, EMGAIN_A=1, SCTSRT=stamp, DATETIME=stamp)
            images.append(data.Image(frame - ROMAN.bias_dn, pri_hdr=primary, ext_hdr=extension))
    window = {"rowroi1": 0, "rowroi2": SIDE, "colroi1": PRESCAN, "colroi2": PRESCAN + SIDE}
    strip = {"rows": SIDE, "cols": PRESCAN - 1, "r0c0": [0, 1]}
    run = partial(
        calibrate_kgain.calibrate_kgain,
        data.Dataset(images),
        detector_regions={"SCI": {"prescan_reliable": strip, "prescan": strip}},
        kgain_params=calibrate_kgain.kgain_params_default | window,
    )
    return lambda: float(run().value)


def _nanoimagingpack(stacks: list[np.ndarray]) -> Callable[[], float]:
    from NanoImagingPack import cal_readnoise

    lit = [each[..., PRESCAN + 1 :] for each in stacks]
    # Its blur of the mean image is meant for sCMOS, and on this small scene it costs 8 %.
    return lambda: float(cal_readnoise(*lit, doPlot=False, brightness_blurring=False)[1])


def peers(trials: int, out: Path) -> None:
    light = np.concatenate([np.zeros(PRESCAN), np.linspace(0.2, 1, SIDE)])
    shape = SIDE, PRESCAN + SIDE

    def exposures(camera: FlatCamera, seed: int) -> list[np.ndarray]:
        # One call keeps one pattern of response; corgidrp wants 30 frames for its mean and 5 at each level.
        levels = [20_000] * 6 + list(np.linspace(2000, 40_000, 20))
        stacks = camera.flats([level * light for level in levels], (5, *shape), seed)
        return [np.concatenate(stacks[:6]), *stacks[6:]]

    def scene(camera: FlatCamera, seed: int) -> list[np.ndarray]:
        return camera.flats([30_000 * light, 0], (20, *shape), seed)

    rows = [["frames", "deferred charge", "program", "bias, %", "scatter, %", "seconds"]]
    for module, make, prepare, name in (
        ("corgidrp", exposures, _corgidrp, "130, at 21 levels"),
        ("NanoImagingPack", scene, _nanoimagingpack, "20 of one scene, 20 darks"),
    ):
        for deferred in (0.0, 0.02) if installed(module) else ():
            found: dict[str, list[tuple[float, float]]] = {module: [], "jaxcic": []}
            for seed in range(trials):
                stacks = make(replace(ROMAN, deferred=deferred), seed)
                ours = partial(transfer, stacks, region=f":,{PRESCAN + 1}:")
                for program, run in ((module, prepare(stacks)), ("jaxcic", ours)):
                    start = time.process_time()
                    with contextlib.redirect_stdout(io.StringIO()):
                        value = run()
                    factor = value if isinstance(value, float) else value.e_per_dn
                    found[program].append((factor, time.process_time() - start))
            for program, pairs in found.items():
                values, seconds = np.array(pairs).T
                misses = 100 * (values / ROMAN.e_per_dn - 1)
                figures = f"{misses.mean():+.2f}", f"{misses.std(ddof=1):.2f}", f"{np.median(seconds):.2f}"
                rows.append([name, f"{deferred:.0%}", program, *figures])
    if len(rows) > 1:
        write_table(
            out / "transfer_peers.md", rows, f"The same frames of {shape[0]} × {shape[1]}, {trials} trials"
        )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=["coverage", "unstated", "lanl", "peers"])
    args = arguments.parse_args()
    if args.only in (None, "coverage"):
        coverage(2 if args.quick else 100, args.out)
    if args.only in (None, "unstated"):
        unstated_gain(1 if args.quick else 100, args.out)
    if args.only in (None, "lanl") and (folder := real_data()):
        lanl(folder / "lanl", args.out)
    if args.only in (None, "peers"):
        with scratch_home():
            peers(2 if args.quick else 5, args.out)


if __name__ == "__main__":
    main()
