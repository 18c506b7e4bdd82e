"""What every reader returns: a file's frames, read one at a time, and what its header says."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Region = tuple[slice, slice]  # Rows and columns.
HeaderValue = float | int | bool | str
Header = dict[str, HeaderValue]


@dataclass(frozen=True)
class ReadOptions:
    """How to find the frames in a file, where the file does not say.

    Attributes:
        array: FITS HDU name or number, HDF5 path, MATLAB variable (`data.RawImages`), npz key or channel.
        frame_axis: The axis of a three-dimensional array that counts frames.
        frames: Which frames of each file to take.
        raw_shape: Frame shape (rows, columns) of a headerless file.
        raw_dtype: NumPy type of a headerless file's pixels.
        raw_offset: Bytes to skip at the start of a headerless file.
        raw_before: Bytes to skip before each of its frames.
        raw_after: Bytes to skip after each of its frames.
    """

    array: str | None = None
    frame_axis: int | None = None
    frames: slice | None = None
    raw_shape: tuple[int, ...] | None = None
    raw_dtype: str = "<u2"
    raw_offset: int = 0
    raw_before: int | None = None
    raw_after: int | None = None


@dataclass(frozen=True)
class Setting:
    """A header value and the keyword that it came from."""

    value: float | str
    source: str


@dataclass(frozen=True)
class Camera:
    """What a header says. `gain` is the EM gain that was set, which is reported but never constrains a fit.

    `exposure` is in seconds and `temperature` in °C. `amplifier` is "EM" or "conventional". `readout_rate`
    is in MHz, and `binning` is text such as "2x2". `subarray` is the part of the chip that was read, in the
    header's own terms. `serial` tells one camera from another. `channel` is a microscope's colour channel.
    `units` is "dn", "electrons", "rescaled" (divided by a gain or a time) or "unknown", and `processed` lists
    what was done to the pixels. If the camera is known to be no EMCCD, `detector` is "scmos", "ccd" or
    "photomultiplier", with the model's name in place of a keyword.

    The regions are set where the frame's layout is known: `image` holds the pixels to fit, and `prescan`
    those that give each row's bias.
    """

    name: str | None = None
    gain: Setting | None = None
    e_per_dn: Setting | None = None
    exposure: Setting | None = None
    amplifier: Setting | None = None
    temperature: Setting | None = None
    preamp: Setting | None = None
    readout_rate: Setting | None = None
    binning: Setting | None = None
    detector: Setting | None = None
    subarray: Setting | None = None
    serial: Setting | None = None
    channel: Setting | None = None
    units: Setting | None = None
    processed: Setting | None = None
    image: Region | None = None
    prescan: Region | None = None

    @property
    def named_regions(self) -> dict[str, Region]:
        """The regions that a user may ask for by name."""
        return {name: region for name in ("image", "prescan") if (region := getattr(self, name))}

    def settings(self) -> dict[str, dict[str, Any]]:
        """Return the value and source of each setting that is known."""
        return {name: dict(vars(each)) for name, each in vars(self).items() if isinstance(each, Setting)}


@dataclass(frozen=True)
class Source:
    """One opened file.

    Attributes:
        shape: (frames, rows, columns), after `ReadOptions.frames`. A list of values is one row of one frame.
        frames: Starts a new pass over the frames, as two-dimensional arrays in native byte order.
            Given a rising list of indices (from 0, among the chosen frames), it yields only those.
        table: (values, counts) of a ready-made histogram, which has no frames.
        spatial: False for value lists and histograms, whose order says nothing about neighbours.
        header: Every header entry that could be read, which a batch may group its files by.
        notes: What the user should know about how the file was read.
        linked: The file that holds the pixels, where `path` only links to them.
    """

    path: Path
    format: str
    shape: tuple[int, int, int]
    dtype: np.dtype
    frames: Callable[..., Iterator[np.ndarray]]
    camera: Camera = field(default_factory=Camera)
    table: tuple[np.ndarray, np.ndarray] | None = None
    spatial: bool = True
    header: Header = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    linked: Path | None = None
