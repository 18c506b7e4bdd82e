"""Processed or unsuitable input: does the first diagnostic name the true cause, and does its remedy work?"""

from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import optax
from astropy.io import fits
from scipy import ndimage

import jaxcic
from experiments._common import parser, write_table
from experiments._scenes import Random, multiplied

GAIN, E_PER_DN, NOISE_DN, BIAS_DN = 300.0, 10.0, 5.0, 500.0
DARKS, MOVIE, ONE_FRAME = (4, 128, 128), (8, 80, 80), (1, 200, 200)
EMCCD = {"EMGAIN": GAIN}
KNOWN = {"e_per_dn": E_PER_DN}
FROM_DARKS = KNOWN | {"fix": {"bias_dn": BIAS_DN, "read_noise_dn": NOISE_DN, "register_cic": 0.0}}
# Where nothing names the camera, the messages of these codes all say that it may have no register.
NO_REGISTER = ("no_multiplication", "multiplication_unproven", "two_sided_tails")


class Kind(NamedTuple):
    """One kind of input, with the codes that name its cause.

    `remedy` holds the flag that the message must offer, and the options of the fit that follows it.
    """

    frames: Callable[[Random], np.ndarray]
    causes: tuple[str, ...]
    header: Mapping[str, Any] = {}
    options: Mapping[str, Any] = {}
    remedy: tuple[str, Mapping[str, Any]] | None = None


def light(rng: Random, shape: tuple[int, ...], background: float, peak: float) -> np.ndarray:
    """Return a broad spot, at a random place and of a random width, on an even background."""
    y, x = np.ogrid[-1 : 1 : shape[1] * 1j, -1 : 1 : shape[2] * 1j]
    radius = np.hypot(y - rng.uniform(-0.4, 0.4), x - rng.uniform(-0.4, 0.4)) / rng.uniform(0.4, 0.7)
    return np.broadcast_to(background + peak * np.exp(-(radius**2) / 2), shape) * rng.uniform(0.7, 1.4)


def digitised(rng: Random, signal_dn: np.ndarray, noise_dn: Any = NOISE_DN) -> np.ndarray:
    return np.rint(BIAS_DN + signal_dn + noise_dn * rng.standard_normal(signal_dn.shape))


def emccd(rng: Random, flux: np.ndarray, gain: float = GAIN, cic_ratio: float = 0.0) -> np.ndarray:
    return digitised(rng, multiplied(rng, flux, gain, cic_ratio) / E_PER_DN)


def darks(rng: Random, shape: tuple[int, ...] = DARKS, **camera: float) -> np.ndarray:
    return emccd(rng, np.full(shape, rng.uniform(0.04, 0.15)), **camera)


def scene(rng: Random, shape: tuple[int, ...] = MOVIE) -> np.ndarray:
    return emccd(rng, light(rng, shape, 5, 30))


def ccd_darks(rng: Random) -> np.ndarray:
    return digitised(rng, np.zeros(DARKS))


def ccd_scene(rng: Random) -> np.ndarray:
    return digitised(rng, rng.poisson(light(rng, MOVIE, 100, 1500)) / 2.0)


def scmos(rng: Random, shape: tuple[int, ...] = MOVIE) -> np.ndarray:
    """Return frames whose pixels each have their own read noise, with a long tail, and their own offset."""
    noise, offset = 3 * rng.lognormal(0, 0.5, shape[1:]), rng.normal(0, 1, shape[1:])
    return digitised(rng, 2.0 * rng.poisson(light(rng, shape, 2, 40)) + offset, noise)


def photomultiplier(rng: Random) -> np.ndarray:
    """Return scans in which one photon's pulse height has a Gamma distribution of shape 2 to 5."""
    shape = rng.uniform(2, 5)
    return digitised(rng, rng.gamma(shape * rng.poisson(light(rng, MOVIE, 0.2, 3)), 40 / shape))


def to_bytes(frames: np.ndarray, saturated_percent: float = 0.0) -> np.ndarray:
    low, high = frames.min(), np.percentile(frames, 100 - saturated_percent)
    return np.rint(255 * (frames - low) / (high - low)).clip(0, 255)


def less_own_mean(rng: Random) -> np.ndarray:
    frames = darks(rng, (10, 80, 80))
    return frames - frames.mean(axis=0)


def aligned(rng: Random) -> np.ndarray:
    return np.rint([ndimage.shift(frame, rng.normal(0, 0.4, 2), mode="nearest") for frame in scene(rng)])


def mean_of_ten(rng: Random) -> np.ndarray:
    return np.rint(emccd(rng, np.repeat(light(rng, ONE_FRAME, 5, 30), 10, axis=0)).mean(axis=0))


def thresholded(rng: Random) -> np.ndarray:
    frames = darks(rng)
    return np.where(frames < BIAS_DN + 2.5 * NOISE_DN, BIAS_DN, frames)


def flat_with_prnu(rng: Random) -> np.ndarray:
    return emccd(rng, 2000 * rng.normal(1, 0.01, ONE_FRAME), gain=10.0)


KINDS = {
    "sCMOS, named": Kind(scmos, ("not_an_emccd",), {"INSTRUME": "Andor Zyla 4.2"}),
    "CCD, named": Kind(ccd_scene, ("not_an_emccd",), {"INSTRUME": "PIXIS 1024B"}),
    "confocal, named": Kind(photomultiplier, ("not_an_emccd",), {"INSTRUME": "Zeiss LSM 880"}),
    "conventional amplifier": Kind(ccd_darks, ("conventional_amplifier",), {"OUTPTAMP": "Conventional"}),
    "EM gain of 1": Kind(ccd_darks, ("no_multiplication",), {"EMGAIN": 1}),
    "CCD darks": Kind(ccd_darks, NO_REGISTER),
    "CCD scene": Kind(ccd_scene, NO_REGISTER),
    "CCD scene, e⁻/DN given": Kind(ccd_scene, NO_REGISTER, options={"e_per_dn": 2.0}),
    "sCMOS movie": Kind(scmos, NO_REGISTER),
    "one sCMOS frame": Kind(lambda rng: scmos(rng, ONE_FRAME), NO_REGISTER),
    # With no header, both messages say that the pixels may be a photomultiplier's.
    "confocal": Kind(photomultiplier, ("assumed_emccd", "misfit")),
    "darks stretched to 8 bits": Kind(lambda rng: to_bytes(darks(rng)), ("eight_bit",)),
    "scene stretched to 8 bits": Kind(lambda rng: to_bytes(scene(rng), 0.35), ("eight_bit",)),
    "scene shifted to 8 bits": Kind(lambda rng: scene(rng) // 64, ("eight_bit",)),
    "stack less its own mean": Kind(less_own_mean, ("own_mean_subtracted",)),
    "dark less a dark": Kind(lambda rng: darks(rng, ONE_FRAME) - darks(rng, ONE_FRAME), ("dark_subtracted",)),
    "one smoothed frame": Kind(
        lambda rng: np.rint(ndimage.gaussian_filter(scene(rng, ONE_FRAME), (0, 0.8, 0.8))), ("filtered",)
    ),
    "median filter": Kind(lambda rng: ndimage.median_filter(scene(rng), (1, 3, 3)), ("filtered",)),
    "aligned by splines": Kind(aligned, ("filtered",)),
    "header says filtered": Kind(darks, ("processed",), EMCCD | {"SPSNFLTR": "Median"}),
    "means of five darks": Kind(lambda rng: np.mean([darks(rng) for _ in range(5)], 0), ("mean_of_frames",)),
    "rounded mean of ten": Kind(mean_of_ten, ("assumed_emccd",), options=KNOWN),
    "thresholded darks": Kind(thresholded, ("thresholded",), EMCCD, KNOWN, ("--fix", FROM_DARKS)),
    "copied frames": Kind(lambda rng: np.repeat(darks(rng), 2, axis=0), ("repeated_frames",), EMCCD),
    "electrons taken for DN": Kind(
        lambda rng: E_PER_DN * darks(rng),
        ("electrons_as_dn",),
        EMCCD,
        KNOWN,
        ("--units electrons", KNOWN | {"units": "electrons"}),
    ),
    "DN/e⁻ given for e⁻/DN": Kind(
        darks, ("inverted_conversion",), EMCCD, {"e_per_dn": 1 / E_PER_DN}, ("--e-per-dn 10", KNOWN)
    ),
    "evenly bright": Kind(
        lambda rng: emccd(rng, np.full(DARKS, 40.0)), ("no_bias_peak",), EMCCD, KNOWN, ("--fix", FROM_DARKS)
    ),
    "one flat with PRNU": Kind(flat_with_prnu, ("response_scatter",), {"EMGAIN": 10}, FROM_DARKS),
    "narrow range of light": Kind(
        lambda rng: emccd(rng, light(rng, (2, 64, 64), 300, 60)), ("imprecise_gain",), options=KNOWN
    ),
    "gain changed halfway": Kind(
        lambda rng: np.concatenate([darks(rng, gain=gain) for gain in (GAIN, 2 * GAIN)]),
        ("gain_drift",),
        EMCCD,
        KNOWN,
        ("--frames", KNOWN | {"read": {"frames": slice(DARKS[0])}}),
    ),
    "speckle finer than a pixel": Kind(
        lambda rng: emccd(rng, rng.exponential(1.0, (16, 128, 128))), ("long_tail",), EMCCD, KNOWN
    ),
    "wrong fixed read noise": Kind(
        darks, ("misfit",), EMCCD, KNOWN | {"fix": {"read_noise_dn": 3.0}}, ("values that you fixed", KNOWN)
    ),
    "register CIC left out": Kind(
        lambda rng: darks(rng, (16, 128, 128), cic_ratio=0.1),
        ("approximate_model",),
        EMCCD,
        KNOWN | {"model": "standard"},
        ("exact model", KNOWN),
    ),
    "stalled optimiser": Kind(
        lambda rng: darks(rng, ONE_FRAME),
        ("optimiser_stopped",),
        EMCCD,
        KNOWN | {"optimizer": optax.sgd(1e-6)},
        ("--optimizer", KNOWN),
    ),
}
_QUICK = ("conventional amplifier", "header says filtered", "DN/e⁻ given for e⁻/DN")


def trial(kind: Kind, seed: int, folder: Path) -> tuple[str, bool | None]:
    """Return the first diagnostic's code, and whether the remedy was offered and gave the right gain."""
    path = folder / "frames.fits"
    frames = kind.frames(np.random.default_rng(seed))
    fits.writeto(path, frames.astype(np.float32), fits.Header(dict(kind.header)), overwrite=True)
    try:
        found = jaxcic.fit(path, **kind.options).diagnostics
    except jaxcic.InputError:
        found = ()
    code = found[0].code if found else "none"
    if kind.remedy is None:
        return code, None
    flag, options = kind.remedy
    result = jaxcic.fit(path, **options)
    right = result.valid and abs(result.params.gain - GAIN) < 3 * result.errors.gain
    return code, bool(right and found and flag in found[0].message)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--draws", type=int, default=3)
    arguments.add_argument("--first-seed", type=int, default=100)
    args = arguments.parse_args()
    names, draws = (_QUICK, 1) if args.quick else (tuple(KINDS), args.draws)
    rows: list[list[object]] = [["input", "true cause first", "other first diagnostics", "remedy works"]]
    remedies: list[bool] = []
    named = 0
    with TemporaryDirectory() as folder:
        for name in names:
            kind, seeds = KINDS[name], range(args.first_seed, args.first_seed + draws)
            codes, worked = zip(*(trial(kind, seed, Path(folder)) for seed in seeds), strict=True)
            others = Counter(code for code in codes if code not in kind.causes)
            named += draws - others.total()
            remedies += worked if kind.remedy else []
            wrong = ", ".join(f"`{code}` {count}" for code, count in others.items())
            rows.append([name, draws - others.total(), wrong, sum(worked) if kind.remedy else ""])
    rows.append(["all", f"{named} of {draws * len(names)}", "", f"{sum(remedies)} of {len(remedies)}"])
    write_table(args.out / "unsuitable.md", rows, f"{len(names)} kinds of input, {draws} draws of each")


if __name__ == "__main__":
    main()
