"""What every experiment shares: its command line, the reference camera, the real data, and tables."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from jaxcic.params import Params

REFERENCE = Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
REFERENCE_E_PER_DN = 8.0
# The real science frames, with what a reader must be told of a file that has no header.
REAL_SCENES: dict[str, dict[str, object]] = {
    "speckle.dat": {"raw_shape": (512, 512)},
    "night_sky.h5": {},
    "night_sky.DMCdata": {"raw_shape": (512, 512), "raw_after": 4},
    "five_spots.spe": {},
    "cells.tif": {},
    "bacteria.tif": {},
    "all_sky.fits": {},
    "molecules.tif": {},
    "no_multiplication.tif": {},
}
_ROOT = Path(__file__).resolve().parents[1]


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--quick` and `--out`, to which an experiment may add its own arguments."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    result.add_argument("--out", type=_folder, default=str(_ROOT / "experiments" / "output"))
    return result


def _folder(name: str) -> Path:
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name)


def real_data() -> Path | None:
    """The folder of real camera data, or None, with a message, where it is absent."""
    folder = Path(os.environ.get("JAXCIC_DATA", _ROOT.parent / "shared" / "data"))
    if folder.is_dir():
        return folder
    print("Skipping the part on real frames: their folder is absent. Set JAXCIC_DATA.")
    return None


def write_table(path: Path, rows: Sequence[Sequence[object]], title: str = "") -> None:
    """Print a Markdown table, whose first row is its heading, and save it."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    lines.insert(1, "|" + "---|" * len(rows[0]))
    text = (f"{title}\n\n" if title else "") + "\n".join(lines) + "\n"
    print(text)
    path.write_text(text, encoding="utf-8")
