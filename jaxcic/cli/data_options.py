"""The options that find the frames in a file, and that choose and correct their pixels."""

from copy import copy
from typing import Any

import click

from jaxcic.cli.parsing import EXISTING_FILE, Option, frame_slice, number_or_file, shape, value_range

READ_OPTIONS = [
    Option("--array NAME", "HDU, HDF5 path, MATLAB variable, npz key, channel or text column."),
    Option(
        "--frame-axis AXIS", "The axis of a cube that counts frames: 0, 1 or 2.", type=click.IntRange(-3, 2)
    ),
    Option("--frames START:STOP[:STEP]", "Each file's frames, from 0, STOP excluded.", type=frame_slice),
    Option("--raw-shape ROWS,COLUMNS", "Frame shape of a headerless file.", type=shape),
    Option("--raw-dtype TYPE", "Its pixel type, as NumPy names it.  [default: <u2]"),
    Option("--raw-offset BYTES", "Bytes to skip at its start.", type=click.IntRange(0)),
    Option("--raw-before BYTES", "Bytes to skip before each frame.", type=click.IntRange(0)),
    Option("--raw-after BYTES", "Bytes to skip after each frame.", type=click.IntRange(0)),
]
PIXEL_OPTIONS = [
    Option(
        "--region Y0:Y1,X0:X1",
        "Pixels to use (zero-based, end exclusive), or a name that `jaxcic info` lists.",
    ),
    Option("--prescan Y0:Y1,X0:X1", "Prescan or overscan columns that give each row's bias."),
    Option("--mask", "Image that is non-zero where pixels are to be left out.", type=EXISTING_FILE),
    Option("--saturation DN", "Level of saturation. Default: from the data.", type=float),
    Option("--mixed-settings", "Pool files even if their camera settings differ.", is_flag=True),
]
_CORRECTION_OPTIONS = [
    Option("--units", "Units of the pixels. Default: dn.", type=click.Choice(["dn", "electrons"])),
    Option("--master-bias", "Bias frame, or stack of them, whose pattern is taken out.", type=EXISTING_FILE),
    Option("--nonlinearity", "Table of non-linearity: DN as read, and linear DN.", type=EXISTING_FILE),
    Option(
        "--cosmic-threshold DN",
        "Level from which a pixel is a cosmic ray. Default: rays are found by their shape.",
        type=float,
    ),
    Option("--cosmic-tail N", "Pixels left out after each cosmic ray. Default: measured.", type=int),
    Option("--no-cosmic-rays", "Keep cosmic rays and their tails.", is_flag=True),
    Option("--save-mask FILE.fits", "Write the pixels left out of each frame, as a cube."),
]
# A scene is unevenly lit frames. The converter is the ADC, and its codes are the DN that it can give.
_FIT_OPTIONS = [
    Option(
        "--e-per-dn K|FILE",
        "Electrons per DN, or the JSON of `jaxcic transfer`. Default: the header's, if any.",
        type=number_or_file,
    ),
    Option("--range LO:HI", "Values to fit, in raw DN, inclusive.", type=value_range),
    Option(
        "--all-frames",
        "Read every frame of a long scene. Default: as many as still shrink the error.",
        is_flag=True,
    ),
    Option("--no-frame-bias", "Fit one bias to all frames.", is_flag=True),
    Option("--no-clean", "Look for no defect at all.", is_flag=True),
    Option("--no-row-bias", "Leave bias differences between rows.", is_flag=True),
    Option("--no-column-bias", "Leave bias differences between columns.", is_flag=True),
    Option("--no-fixed-pattern", "Leave ripples and each pixel's own bias.", is_flag=True),
    Option("--no-hot-pixels", "Keep hot pixels.", is_flag=True),
    Option("--no-outliers", "Keep isolated values far from all others.", is_flag=True),
    Option("--no-censoring", "Take saturated and clipped values as they are.", is_flag=True),
    Option("--no-deferred-charge", "Do not measure deferred charge or overshoot.", is_flag=True),
    Option("--no-illumination", "Do not measure uneven or varying light.", is_flag=True),
    Option("--no-converter-codes", "Do not check the converter's codes.", is_flag=True),
]


def _hidden(option: Option) -> Option:
    option = copy(option)
    option.hidden = True
    return option


DATA_OPTIONS = [*PIXEL_OPTIONS, *_CORRECTION_OPTIONS, *_FIT_OPTIONS, *READ_OPTIONS]
# Commands that apply a saved fit hide the options for fitting, but parse them so that errors can name them.
CALIBRATED_DATA_OPTIONS = [_hidden(each) if each in _FIT_OPTIONS else each for each in DATA_OPTIONS]


def pop_data(values: dict[str, Any]) -> dict[str, Any]:
    """Take these options out of a command's values, and return them as the library's keywords.

    "read" holds the options that find the frames in a file, and `--no-NAME` becomes NAME=False.
    """
    from jaxcic.readers.source import ReadOptions

    read = _pop_given(values, READ_OPTIONS)
    if "raw_shape" not in read and any(name.startswith("raw_") for name in read):
        raise click.UsageError("--raw-dtype, --raw-offset, --raw-before and --raw-after need --raw-shape")
    data: dict[str, Any] = {"read": ReadOptions(**read)}
    for name, value in _pop_given(values, DATA_OPTIONS).items():
        data[name.removeprefix("no_")] = False if name.startswith("no_") else value
    return data


def _pop_given(values: dict[str, Any], options: list[Option]) -> dict[str, Any]:
    popped = {name: values.pop(name, None) for name in (str(option.name) for option in options)}
    return {name: value for name, value in popped.items() if value is not None and value is not False}
