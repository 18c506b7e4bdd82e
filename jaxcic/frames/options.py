"""The choices that turn frames into a histogram."""

import difflib
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers.source import ReadOptions, Region

ArrayOrPath = np.ndarray | str | os.PathLike[str]

# Setting one of these to False turns off the search for that defect; `clean=False` turns off all of them.
SWITCHES = (
    "row_bias",
    "column_bias",
    "cosmic_rays",
    "hot_pixels",
    "outliers",
    "censoring",
    "deferred_charge",
    "illumination",
    "converter_codes",
    "fixed_pattern",
)


@dataclass(frozen=True, eq=False)
class DataOptions:
    """The `**options` of `Histogram.from_frames`, `from_files` and `from_counts`.

    Attributes:
        region: Pixels to use: "Y0:Y1,X0:X1" (zero-based, end exclusive), a pair of slices, or a name that
            the camera defines. By default the camera's image area, or else the whole frame.
        range: (lowest, highest) value to keep, in raw DN, both inclusive. Either may be None.
        units: "dn" or "electrons", the units of the pixels, of `master_bias` and of nothing else.
        read: The file readers' options, such as which frames to take and which axis counts them.
        prescan: Prescan or overscan columns that give each row's bias, written like `region`.
        master_bias: A bias frame, or a stack to average, of the shape of the frame or of the region.
        mask: Non-zero where a pixel is to be left out; of the shape of the frame or of the region.
        saturation: Raw DN from which a pixel counts as saturated. By default found from the pile-up.
        nonlinearity: A table of the converter's non-linearity, or its file.
        cosmic_threshold: Raw DN from which a pixel is a cosmic ray. By default rays are told by their shape.
        cosmic_tail: Pixels to leave out after each ray. By default as many as show an excess.
        save_mask: A FITS file to write: a cube that is 1 where a pixel of the region was left out.
        progress: Called as `progress(done, total)` after each frame; `total` is None where unknown,
            and grows if the frames must be read again.
        all_frames: Read every frame even if the light is uneven. By default a long recording of such light
            is read only until more frames would hardly shrink the gain's error.
        mixed_settings: Allow files whose gain, e-/DN, amplifier or exposure differ.
        frame_bias: Give each frame its own bias. If False, all frames share one histogram and one bias.
        clean: If False, no defect is looked for. What is given (mask, master bias, saturation, prescan)
            is still applied.
        row_bias: Take out a bias that varies between rows. The other `SWITCHES` are like it, and are
            described in docs/reference/defects.md. `censoring` finds clipping and saturation, `illumination`
            uneven light, and `converter_codes` codes of unequal width (DNL).
    """

    region: str | Region | None = None
    range: tuple[float | None, float | None] | None = None
    units: str | None = None
    read: ReadOptions = field(default_factory=ReadOptions)
    prescan: str | Region | None = None
    master_bias: ArrayOrPath | None = None
    mask: ArrayOrPath | None = None
    saturation: float | None = None
    progress: Callable[[int, int | None], object] | None = None
    mixed_settings: bool = False
    frame_bias: bool = True
    clean: bool = True
    row_bias: bool = True
    column_bias: bool = True
    cosmic_rays: bool = True
    hot_pixels: bool = True
    outliers: bool = True
    censoring: bool = True
    deferred_charge: bool = True
    illumination: bool = True
    converter_codes: bool = True
    nonlinearity: ArrayOrPath | None = None
    cosmic_threshold: float | None = None
    cosmic_tail: int | None = None
    save_mask: str | os.PathLike[str] | None = None
    fixed_pattern: bool = True
    all_frames: bool = False

    def __post_init__(self) -> None:
        if self.units not in (None, "dn", "electrons"):
            raise InputError(f'units must be "dn" or "electrons", not {self.units!r}')
        if not isinstance(self.read, ReadOptions):
            try:
                object.__setattr__(self, "read", ReadOptions(**self.read))
            except TypeError:
                names = ", ".join(ReadOptions.__dataclass_fields__)
                raise InputError(f"read must be a mapping with some of {names}, not {self.read!r}") from None
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"progress must be a function of (done, total), not {self.progress!r}")
        for name in (*SWITCHES, "clean", "frame_bias", "mixed_settings", "all_frames"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        for name in ("saturation", "cosmic_threshold"):
            if getattr(self, name) is not None and not _is_number(getattr(self, name)):
                raise InputError(f"{name} must be a number of DN, not {getattr(self, name)!r}")
        if self.save_mask is not None and not str(self.save_mask).lower().endswith((".fits", ".fit", ".fts")):
            raise InputError(f"save_mask must be the name of a .fits file, not {self.save_mask!r}")
        tail = self.cosmic_tail
        if tail is not None and not (isinstance(tail, int | np.integer) and tail >= 0):
            raise InputError(f"cosmic_tail must be a whole number of pixels, 0 or more, not {tail!r}")
        if self.range is not None:
            object.__setattr__(self, "range", _checked_range(self.range))

    @classmethod
    def from_keywords(cls, options: dict[str, Any]) -> "DataOptions":
        unknown = [name for name in options if name not in _NAMES]
        if unknown:
            close = difflib.get_close_matches(unknown[0], _NAMES, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(_NAMES)}"
            raise InputError(f"unknown data option {unknown[0]!r}; {hint}")
        return cls(**options)

    def wants(self, switch: str) -> bool:
        return bool(self.clean and getattr(self, switch))

    def record(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, as JSON values."""
        values = {name: getattr(self, name) for name in _NAMES if name != "progress"}
        changed = {name: value for name, value in values.items() if value is not getattr(_DEFAULT, name)}
        if self.read == _DEFAULT.read:
            changed.pop("read", None)
        return {name: _as_json(value) for name, value in changed.items()}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)


def _checked_range(limits: Any) -> tuple[float | None, float | None]:
    if isinstance(limits, str) or not hasattr(limits, "__len__") or len(limits) != 2:
        raise InputError(f"range must be a pair (lowest, highest) in DN, not {limits!r}")
    low, high = (
        None if limit is None or limit == open_end else limit
        for limit, open_end in zip(limits, (-math.inf, math.inf), strict=True)
    )
    if any(limit is not None and not _is_number(limit) for limit in (low, high)):
        raise InputError(f"range must hold numbers or None, not {limits!r}")
    if low is not None and high is not None and low >= high:
        raise InputError(f"range {low:g}:{high:g} is empty: the lower limit must come first")
    return (None if low is None else float(low), None if high is None else float(high))


def _as_json(value: Any) -> Any:
    """Return an option as a JSON value: slices as text, and an array only by its shape."""
    if isinstance(value, ReadOptions):
        return {name: _as_json(item) for name, item in asdict(value).items() if item is not None}
    if isinstance(value, slice):
        parts = (value.start, value.stop) if value.step is None else (value.start, value.stop, value.step)
        return ":".join("" if part is None else str(part) for part in parts)
    if isinstance(value, tuple | list) and not any(np.ndim(item) for item in value):
        items = [_as_json(item) for item in value]
        return ",".join(items) if all(isinstance(item, slice) for item in value) else items
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return f"array of shape {np.shape(value)}"


_NAMES = [option.name for option in fields(DataOptions)]
_DEFAULT = DataOptions()
