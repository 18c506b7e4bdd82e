"""Simulated frames as a file, whose FITS header records the truth."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from jaxcic.errors import InputError
from jaxcic.output import check_output, whole_file
from jaxcic.params import DEFAULT_STAGES, Params, check_params, stage_probability
from jaxcic.simulation import simulate
from jaxcic.version import __version__

_DEFAULT_REGISTER_CIC, _AT_GAIN = 2e-4, 5000.0  # The default Q, and the gain at which it applies.
_FITS_ENDINGS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz")


def write_simulated(path: Path, truth: Params, **options: Any) -> np.ndarray:
    """Write the frames that `simulate` gives with these `options`, and return them.

    Each register stage makes a charge with chance Q (`register_cic`), and doubles one with chance P. A Q of
    None takes a default with the same Q/P at every gain, since Q may not exceed P.
    """
    name = path.name.lower()
    if not name.endswith((*_FITS_ENDINGS, ".npy")):
        raise InputError(f"{path}: the name must end in .fits, .fits.gz or .npy")
    check_output(path)
    if truth.register_cic is None:
        stages = options["stages"]
        check_params(truth.replace(register_cic=0.0), stages)
        scale = stage_probability(truth.gain, stages) / stage_probability(_AT_GAIN, DEFAULT_STAGES)
        truth = truth.replace(register_cic=_DEFAULT_REGISTER_CIC * float(scale))
    frames = simulate(truth, **options)
    with whole_file(path) as scratch, scratch.open("wb") as stream:
        if name.endswith(".npy"):
            np.save(stream, frames)
        else:
            # No name or time in the gzip header: the same seed gives the same bytes.
            with gzip.GzipFile("", "wb", 6, stream, mtime=0) if name.endswith(".gz") else stream as target:
                fits.PrimaryHDU(frames, fits.Header(_header_cards(truth, options))).writeto(target)
    return frames


def _header_cards(truth: Params, options: dict[str, Any]) -> list[tuple[str, Any, str]]:
    cards = [
        ("CREATOR", f"jaxcic {__version__}", "simulated frames"),
        ("BUNIT", "DN", ""),
        ("EPERDN", options["e_per_dn"], "electrons per DN"),
        ("EMGAIN", truth.gain, "true mean gain"),
        ("FLUX", truth.flux, "electrons per pixel entering the register"),
        ("REGCIC", truth.register_cic, "chance of a clock-induced charge per stage"),
        ("CICFLUX", options["cic_per_flux"], "rise of Q/P for each electron of flux"),
        ("RDNOISE", truth.read_noise, "read noise, electrons"),
        ("BIAS", truth.bias, "bias, electrons"),
        ("STAGES", options["stages"], "stages in the gain register"),
        ("DEFERRED", options["deferred"], "fraction of charge moved to the next pixel"),
        ("SEED", options["seed"], "random seed"),
    ]
    for lag, share in enumerate(options["response"] or ()):
        cards.append((f"RESP{lag}", share, f"share of charge read {lag} pixels later"))
    hot_stages = sorted(options["hot_stages"].items())
    return cards + [(f"HOT{stage}", rate, "extra chance of a charge here") for stage, rate in hot_stages]
