"""The options that say how to find the frames in a file, shared by every command that reads one."""

import re
from typing import Any

import click

from jaxcic.cli.parsing import grouped, shape


def _frames(context: click.Context, option: click.Parameter, text: str | None) -> slice | None:
    if text is None:
        return None
    if not re.fullmatch(r"(-?[0-9]{1,18})?:(-?[0-9]{1,18})?(:([1-9][0-9]{0,17})?)?", text):
        raise click.BadParameter(f"{text!r} is not START:STOP or START:STOP:STEP, such as 0:10 or 1::2")
    return slice(*(int(part) if part else None for part in text.split(":")))


READ_OPTIONS: dict[str, dict[str, Any]] = {
    "array": {"metavar": "NAME", "help": "HDU, HDF5 path, MATLAB variable, npz key, channel or text column."},
    "frame_axis": {
        "type": click.IntRange(-3, 2),
        "metavar": "AXIS",
        "help": "The axis of a cube that counts frames: 0, 1 or 2.",
    },
    "frames": {
        "callback": _frames,
        "metavar": "START:STOP[:STEP]",
        "help": "The frames to take from each file, from 0, STOP excluded.",
    },
    "raw_shape": {"callback": shape, "metavar": "ROWS,COLUMNS", "help": "Frame shape of a headerless file."},
    "raw_dtype": {"metavar": "TYPE", "help": "Its pixel type, as NumPy names it.  [default: <u2]"},
    "raw_offset": {"type": click.IntRange(0), "metavar": "BYTES", "help": "Bytes to skip at its start."},
    "raw_before": {"type": click.IntRange(0), "metavar": "BYTES", "help": "Bytes to skip before each frame."},
    "raw_after": {"type": click.IntRange(0), "metavar": "BYTES", "help": "Bytes to skip after each frame."},
}


def as_read_options(given: dict[str, Any]) -> Any:
    """Return the `ReadOptions` for these values of `READ_OPTIONS`."""
    from jaxcic.readers.source import ReadOptions

    if "raw_shape" not in given and any(name.startswith("raw_") for name in given):
        raise click.UsageError("--raw-dtype, --raw-offset, --raw-before and --raw-after need --raw-shape")
    return ReadOptions(**given)


read_options = grouped("read", READ_OPTIONS, as_read_options)
