"""Copies of FITS frames for corgidrp, the Roman Coronagraph's pipeline, with the measured gain in EMGAIN_M.

corgidrp prefers EMGAIN_M to the applied (EMGAIN_A) and commanded (EMGAIN_C) gains, and calls e⁻/DN the
k-gain. A `Mode` is the calibration of one read-out mode at one gain.
"""

import gzip
import math
import shutil
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jaxcic.errors import InputError
from jaxcic.output import whole_file
from jaxcic.readers import expand_paths, open_source
from jaxcic.readers.agreement import APPLIED_GAIN_TOLERANCE
from jaxcic.report.exports.modes import Mode
from jaxcic.version import __version__

_SAME_K_GAIN = 0.01  # A relative difference in e⁻/DN below this is within the error of a gain.


def plan_copies(modes: list[Mode], frames: Any, out: Path) -> tuple[dict[Path, tuple[Path, Mode]], list[str]]:
    """Return each copy's path, original and mode, and warnings. `out` is a folder, or one FITS file."""
    for mode in modes:
        if mode.e_per_dn is None:
            raise InputError(
                f"{mode.source}: corgidrp needs the gain in electrons; fit again with --e-per-dn"
            )
    if frames:
        choices = [(path, modes) for path in expand_paths(frames)]
    else:
        choices = [(path, [mode]) for mode in modes for path in _fitted_files(mode)]
    single = out.name.lower().endswith((".fits", ".fits.gz")) and not out.is_dir()
    copies: dict[Path, tuple[Path, Mode]] = {}
    warnings = {}
    for path, candidates in choices:
        source = open_source(path)
        target = out if single else out / path.name
        if "FITS" not in source.format:
            raise InputError(f"{path}: is {source.format}, and corgidrp reads only FITS")
        if target in copies:
            raise InputError(f"{target}: would be the copy of both {copies[target][0]} and {path}")
        stated_gains = [source.header.get(key) for key in ("EMGAIN_C", "EMGAIN_A", "CMDGAIN")]
        stated_gains.append(source.camera.gain.value if source.camera.gain else None)
        settings = [float(each) for each in stated_gains if isinstance(each, int | float) and each > 0]
        mode = _mode_at_gain(path, settings, candidates)
        copies[target] = path, mode
        _, e_per_dn = mode.factors()
        stated = source.camera.e_per_dn
        if stated and not math.isclose(float(stated.value), e_per_dn, rel_tol=_SAME_K_GAIN):
            warnings[mode.source] = (
                f"{mode.source} used {mode.e_per_dn:g} e⁻/DN, but {path} says {stated.value}; the gain is "
                f"right only if corgidrp's k-gain is {mode.e_per_dn:g}"
            )
    return copies, list(warnings.values())


def _fitted_files(mode: Mode) -> list[Path]:
    """Return the fitted files. A relative path may start from here, or from the result's own folder."""
    remedy = "name the frames to copy with --frames"
    if not mode.frames:
        raise InputError(f"{mode.source}: names no fitted file; {remedy}")
    for folder in (Path(), Path(mode.source).parent):
        if all((folder / name).is_file() for name in mode.frames):
            return [folder / name for name in mode.frames]
    missing = next(name for name in mode.frames if not Path(name).is_file())
    raise InputError(f"{mode.source}: its file {missing} is not there; {remedy}")


def _mode_at_gain(path: Path, settings: list[float], modes: list[Mode]) -> Mode:
    """Return the one mode that was measured at the file's commanded gain."""
    if len(modes) == 1 and not (settings and modes[0].commanded):
        return modes[0]
    # Roman's ground tests wrote an applied gain of 1 whatever was commanded.
    settings = [each for each in settings if each > 1] or settings
    matches = [
        mode
        for mode in modes
        if any(math.isclose(each, mode.commanded or 0, rel_tol=APPLIED_GAIN_TOLERANCE) for each in settings)
    ]
    if len(matches) != 1:
        stated = f"commanded gain {settings[0]:g}" if settings else "no commanded gain"
        choices = "; ".join(f"{mode.source}: {mode.label}" for mode in matches or modes)
        how_many = "several" if matches else "none"
        raise InputError(f"{path}: has {stated}, which matches {how_many} of ({choices})")
    return matches[0]


def write_copies(copies: dict[Path, tuple[Path, Mode]]) -> list[str]:
    """Write every copy or none, and return warnings. The pixels are left byte for byte as they were."""
    from astropy.io import fits

    warnings = []
    with ExitStack() as written, TemporaryDirectory() as folder:
        # astropy cannot edit a compressed file in place.
        unpacked = Path(folder) / "frame.fits"
        for target, (path, mode) in copies.items():
            scratch = written.enter_context(whole_file(target, [path]))
            _copy(path, unpacked)
            with fits.open(unpacked, "update", do_not_scale_image_data=True, output_verify="ignore") as hdus:
                if len(hdus) < 2:
                    warnings.append(f"{path}: has no extension, where corgidrp looks for pixels and keywords")
                header = hdus[min(len(hdus) - 1, 1)].header
                gain, _ = mode.factors()
                header["EMGAIN_M"] = gain, "measured EM gain"
                header.add_history(f"EMGAIN_M from jaxcic {__version__}, at {mode.e_per_dn:g} e-/DN")
            _copy(unpacked, scratch)
    return warnings[:1]


def _copy(source: Path, target: Path) -> None:
    read, write = (gzip.open if path.suffix.lower() == ".gz" else open for path in (source, target))
    with read(source, "rb") as original, write(target, "wb") as copy:
        shutil.copyfileobj(original, copy)
