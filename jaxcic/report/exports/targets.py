"""`export`: write calibrations for another program, never over an existing file."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxcic.errors import InputError
from jaxcic.output import PathLike, whole_file
from jaxcic.report.exports import corgidrp, picasso, table
from jaxcic.report.exports.modes import read_modes, remarks

TARGETS = ("picasso", "corgidrp", "table")


class Exported(NamedTuple):
    """The files written, their text (empty for corgidrp), and warnings."""

    paths: tuple[Path, ...]
    text: str
    warnings: tuple[str, ...]


def export(
    results: Any,
    to: str,
    out: PathLike | None = None,
    *,
    camera: str | None = None,
    pixel_size: float | None = None,
    frames: Any = None,
) -> Exported:
    """Export valid fits, posteriors, joint fits or photon transfers, given as results or as their files.

    Args:
        to: "picasso" for its `config.yaml`; "table" for the microscopy programs ThunderSTORM, SMAP and
            DECODE, as CSV if `out` ends in `.csv`; or "corgidrp", the Roman Coronagraph's pipeline, for
            copies of FITS frames that carry the measured gain.
        out: A new file, or None for the text alone. For corgidrp, the folder for the copies.
        camera: The camera's name in Picasso.
        pixel_size: For Picasso, in nanometres at the sample. It is rounded to a whole number.
        frames: The files to copy for corgidrp, matched by commanded gain. By default, those that were fitted.
    """
    if to not in TARGETS:
        raise InputError(f"to must be one of {', '.join(TARGETS)}, not {to!r}")
    for name, value, target in (
        ("camera", camera, "picasso"),
        ("pixel-size", pixel_size, "picasso"),
        ("frames", frames, "corgidrp"),
    ):
        if value and to != target:
            raise InputError(f"--{name} applies only to the export for {target}")
    modes = read_modes(results)
    if to == "corgidrp":
        if out is None:
            raise InputError("the copies for corgidrp need a folder to go to")
        copies, warnings = corgidrp.plan_copies(modes, frames, Path(out))
        _refuse_existing(copies)
        try:
            next(iter(copies)).parent.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be made a folder: {error.strerror}") from error
        return Exported(tuple(copies), "", (*remarks(modes), *warnings, *corgidrp.write_copies(copies)))
    if to == "picasso":
        text, warnings = picasso.configuration(modes, camera, pixel_size)
    else:
        text, warnings = table.table(modes, out is not None and Path(out).suffix.lower() == ".csv"), []
    if out is not None:
        _refuse_existing([Path(out)])
        with whole_file(out) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return Exported(() if out is None else (Path(out),), text, (*remarks(modes), *warnings))


def _refuse_existing(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path}: exists, and an export never overwrites; choose another name")
