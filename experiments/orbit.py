"""Darks of Roman's camera in orbit, from emccd-detect: 5 rays/cm²/s, with and without its fixed pattern.

`fit` must give the gain and the flux from the image and from the prescan, and `count` an empty sky.
"""

import argparse
import importlib.resources
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

import jaxcic
from experiments._common import parser, write_table

RAYS, E_PER_DN, READ_NOISE, CIC, DARK_CURRENT = 5.0, 8.2, 110.0, 0.016, 0.00031
FULL, IMAGE = (1200, 2200), np.s_[13:1037, 1088:2112]
REGIONS = {"image": "13:1037,1088:2112", "prescan": "0:1199,800:1000"}
# For `count`: so many frames of this shape calibrate, and as many again are counted.
SKY_FRAMES, SKY = 8, (256, 384)


def darks(out: Path, gain: int, seconds: int, shape: tuple[int, int], number: int, seed: int) -> np.ndarray:
    """Frames in DN. They are slow to make, so they are kept in `out`."""
    from emccd_detect.emccd_detect import EMCCDDetect

    kept = out / f"orbit-{gain}-{seconds}-{shape[0]}x{shape[1]}x{number}-{seed}.npy"
    if kept.exists():
        return np.load(kept)
    seeds = np.random.SeedSequence([seed, gain, seconds, *shape]).generate_state(number)
    extra = out / f"{kept.stem}.fits"
    camera = EMCCDDetect(em_gain=gain, cr_rate=RAYS, bias=10_000.0, row_read_time=0, fpn_path=str(extra))
    # Its own register charge takes minutes a frame. That of the same process goes in as the bias map.
    register = jaxcic.Params(bias=0.0, read_noise=0.0, register_cic=camera.gain_CIC_Q, gain=gain, flux=0.0)
    camera.gain_CIC_Q = 0
    frames = []
    for each in seeds.tolist():
        np.random.seed(each)  # noqa: NPY002 (the only generator that emccd-detect uses)
        fits.writeto(extra, jaxcic.simulate(register, shape, seed=each).astype(np.float32), overwrite=True)
        simulate = camera.sim_full_frame if shape == FULL else camera.sim_sub_frame
        frames.append(simulate(np.zeros((1024, 1024) if shape == FULL else shape), seconds).astype(np.uint16))
    extra.unlink()
    np.save(kept, frames)
    return np.array(frames)


def with_pattern(frames: np.ndarray) -> np.ndarray:
    """With emccd-detect's map of Roman's bias, in whole DN."""
    with importlib.resources.as_file(
        importlib.resources.files("emccd_detect") / "util" / "fpn_map.fits"
    ) as path:
        pattern = np.rint(fits.getdata(path) / E_PER_DN).astype(np.int32)
    rows, columns = frames.shape[1:]
    return frames + (pattern if (rows, columns) == FULL else pattern[IMAGE][:rows, :columns])


def fitted(frames: np.ndarray, region: str, gain: int, seconds: int) -> dict[str, Any]:
    flux = CIC + DARK_CURRENT * seconds * (region == "image")
    prescan = ":,800:1000" if region == "image" and frames.shape[1:] == FULL else None
    where = REGIONS[region] if frames.shape[1:] == FULL else None
    histogram = jaxcic.Histogram.from_frames(frames, E_PER_DN, region=where, prescan=prescan)
    result = jaxcic.fit(histogram)
    masked = sum(finding.pixels for finding in histogram.findings if finding.kind == "cosmic_rays")
    found, errors = result.params, result.errors
    return {
        "masked": masked / (masked + histogram.pixels),
        "gain": (float(found.gain) / gain - 1, float(errors.gain) / gain),
        "flux": (float(found.flux) / flux - 1, float(errors.flux) / flux),
        "noise": float(found.read_noise),
        "valid": result.valid,
    }


def empty_sky(frames: np.ndarray, **options: Any) -> tuple[float, float]:
    """The mean of a dark-subtracted flux map, and its error."""
    calibration = jaxcic.fit(jaxcic.Histogram.from_frames(frames[::2], E_PER_DN, **options))
    sky = jaxcic.count(frames[1::2], calibration, cosmic_rays=True, subtract_dark=True, **options)
    known = np.isfinite(sky.flux)
    error = np.hypot(sky.flux[known].std() / np.sqrt(known.sum()), sky.calibration_error[known].mean())
    return float(sky.flux[known].mean()), float(error)


def _percent(value: float, error: float) -> str:
    return f"{100 * value:+.1f} ± {100 * error:.1f}"


def run_fits(args: argparse.Namespace, shape: tuple[int, int]) -> None:
    rows: list[list[Any]] = [
        ["gain", "s", "pattern", "region", "masked, %", "gain off, %", "flux off, %", "read noise", "valid"]
    ]
    results: dict[tuple[bool, str], list[dict[str, Any]]] = {}
    for gain in args.gains:
        for seconds in args.seconds:
            frames = darks(args.out, gain, seconds, shape, args.frames, args.seed)
            for pattern in (False, True):
                for region in REGIONS if shape == FULL else ["image"]:
                    one = fitted(with_pattern(frames) if pattern else frames, region, gain, seconds)
                    results.setdefault((pattern, region), []).append(one)
                    figures = f"{100 * one['masked']:.0f}", _percent(*one["gain"]), _percent(*one["flux"])
                    rows.append(
                        [gain, seconds, pattern, region, *figures, f"{one['noise']:.1f}", one["valid"]]
                    )
    write_table(args.out / "orbit_fits.md", rows, f"{args.frames} frames a fit")
    rows = [["pattern", "region", "fits", "mean gain bias, %", "worst gain, errors", "worst flux, errors"]]
    for (pattern, region), ones in results.items():
        (offs, errors), (flux_offs, flux_errors) = (
            np.array([one[key] for one in ones]).T for key in ("gain", "flux")
        )
        mean = _percent(np.average(offs, weights=errors**-2), np.sum(errors**-2) ** -0.5)
        worst = np.abs(offs / errors).max(), np.abs(flux_offs / flux_errors).max()
        rows.append([pattern, region, len(ones), mean, *(f"{each:.1f}" for each in worst)])
    write_table(args.out / "orbit.md", rows)


def run_counts(args: argparse.Namespace, shape: tuple[int, int]) -> None:
    rows: list[list[Any]] = [
        ["gain", "s", "no pattern", "pattern, given as master bias", "pattern, not given"]
    ]
    master = with_pattern(np.zeros((1, *shape), np.int32))[0]
    for gain in args.gains:
        for seconds in args.seconds:
            frames = darks(args.out, gain, seconds, shape, 2 * SKY_FRAMES, args.seed)
            skies = (
                empty_sky(frames),
                empty_sky(frames + master, master_bias=master),
                empty_sky(frames + master),
            )
            rows.append([gain, seconds, *(f"{1e3 * mean:+.1f} ± {1e3 * error:.1f}" for mean, error in skies)])
    write_table(args.out / "orbit_sky.md", rows, "`count` on an empty sky, in 0.001 e⁻")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--gains", type=int, nargs="+", default=[1000, 2500, 5000])
    arguments.add_argument("--seconds", type=int, nargs="+", default=[1, 30, 100])
    arguments.add_argument("--frames", type=int, default=3, help="full frames in each fit")
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--only", choices=["fit", "count"])
    args = arguments.parse_args()
    if importlib.util.find_spec("emccd_detect") is None:
        print("Skipping: emccd-detect is absent. Install jaxcic[benchmark].")
        return
    if args.quick:
        args.gains, args.seconds, args.frames = [5000], [30], 2
    if args.only != "count":
        run_fits(args, (256, 256) if args.quick else FULL)
    if args.only != "fit":
        run_counts(args, (96, 128) if args.quick else SKY)


if __name__ == "__main__":
    main()
