"""The options that choose and correct pixels, which a command receives as one dictionary, `data`."""

from pathlib import Path
from typing import Any

import click

from jaxcic.cli.parsing import REGION, grouped, number_or_text
from jaxcic.cli.read_options import READ_OPTIONS, as_read_options

_FILE = click.Path(exists=True, dir_okay=False)


def _parse_range(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        low, high = (float(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not LO:HI, as in 190:340, -100: or :5000") from None
    return low, high


def _number_or_file(context: click.Context, option: click.Parameter, text: str | None) -> float | str | None:
    value = number_or_text(context, option, text)
    if isinstance(value, str) and not Path(value).is_file():
        raise click.BadParameter(f"{text!r} is neither a number nor a file")
    return value


_VALUES: dict[str, dict[str, Any]] = {
    "e_per_dn": {
        "metavar": "K|FILE",
        "callback": _number_or_file,
        "help": "Electrons per DN, or a file that gives it. Default: the header's, if any.",
    },
    "region": {"metavar": REGION, "help": "Pixels to use (zero-based, end exclusive), or a region's name."},
    "range": {"metavar": "LO:HI", "callback": _parse_range, "help": "Values to fit, in raw DN, inclusive."},
    "units": {"type": click.Choice(["dn", "electrons"]), "help": "Units of the pixels. Default: dn."},
    "prescan": {"metavar": REGION, "help": "Prescan or overscan columns that give each row's bias."},
    "master_bias": {"type": _FILE, "help": "Bias frame, or stack of them, whose pattern is taken out."},
    "mask": {"type": _FILE, "help": "Image that is non-zero where pixels are to be left out."},
    "saturation": {"type": float, "metavar": "DN", "help": "Level of saturation. Default: from the data."},
    "nonlinearity": {"type": _FILE, "help": "Table of the converter's non-linearity."},
    "cosmic_threshold": {
        "type": float,
        "metavar": "DN",
        "help": "Level from which a pixel is a cosmic ray. Default: by shape.",
    },
    "cosmic_tail": {
        "type": int,
        "metavar": "N",
        "help": "Pixels left out after each cosmic ray. Default: measured.",
    },
    "save_mask": {"metavar": "FILE.fits", "help": "Write the pixels left out of each frame, as a cube."},
}
_FLAGS = {
    "mixed_settings": "Pool files even if their camera settings differ.",
    "all_frames": "Read every frame of a long scene. Default: as many as still shrink the error.",
}
_SWITCHES = {
    "frame_bias": "Fit one bias to all frames.",
    "clean": "Look for no defect at all.",
    "row_bias": "Leave bias differences between rows.",
    "column_bias": "Leave bias differences between columns.",
    "fixed_pattern": "Leave ripples and each pixel's own bias.",
    "cosmic_rays": "Keep cosmic rays and their tails.",
    "hot_pixels": "Keep hot pixels.",
    "outliers": "Keep isolated values far from all others.",
    "censoring": "Take saturated and clipped values as they are.",
    "deferred_charge": "Leave the read-out response (deferred charge, overshoot) unmeasured.",
    "illumination": "Do not measure uneven or varying light.",
    "converter_codes": "Do not check the converter's codes.",
}
_OPTIONS = {
    **_VALUES,
    **{name: {"is_flag": True, "help": text} for name, text in _FLAGS.items()},
    **{f"no_{name}": {"is_flag": True, "help": text} for name, text in _SWITCHES.items()},
    **READ_OPTIONS,
}
# Commands that use a calibration leave these out of their help, and the library refuses them by name.
_FIT_ONLY = {"e_per_dn", "range", "all_frames", *(f"no_{name}" for name in _SWITCHES)} - {"no_cosmic_rays"}


def _as_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for `Histogram.from_files`: `read`, and whatever else the user gave."""
    data = {name: given[name] for name in _VALUES if name in given}
    data["read"] = as_read_options({name: given[name] for name in READ_OPTIONS if name in given})
    data |= {name: False for name in _SWITCHES if given[f"no_{name}"]}
    return data | {name: True for name in _FLAGS if given[name]}


data_options = grouped("data", _OPTIONS, _as_keywords)
calibrated_data_options = grouped(
    "data", {name: each | {"hidden": name in _FIT_ONLY} for name, each in _OPTIONS.items()}, _as_keywords
)
