"""Load the user's master bias and bad-pixel mask."""

import os
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic
from jaxcic.errors import InputError
from jaxcic.frames.code_counts import robust_deviation
from jaxcic.frames.inputs import numeric_array
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import PLACE_SETTINGS, CameraSettings, differing_settings
from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions, Region

# The median of a stack's first frames is the centre for clipping. Seven tolerate three events in one pixel.
_FRAMES_FOR_CENTRE = 7


class References:
    """Loads the master bias and the mask once, and crops them to each frame's region."""

    def __init__(self, options: DataOptions) -> None:
        self._master = self._mask = None
        self._master_settings: CameraSettings = {}
        if options.master_bias is not None:
            frames, self._master_settings = _opened(options.master_bias, "master bias")
            self._master = _average(frames)
        if options.mask is not None:
            frames, _ = _opened(options.mask, "mask")
            mask, *others = islice(frames, 2)
            if others:
                raise InputError("the mask must be one frame, not a stack")
            self._mask = mask != 0
        self._pattern: tuple[Any, np.ndarray] | None = None

    def differences(self, header: CameraSettings) -> Iterator[Diagnostic]:
        """Yield a warning for each read-out setting in which the frames differ from the master bias."""
        keys = (*PLACE_SETTINGS, "amplifier", "preamp", "readout_rate")
        return differing_settings(header, self._master_settings, keys, "the master bias")

    def mask(self, shape: tuple[int, ...], region: Region) -> np.ndarray | None:
        return None if self._mask is None else _cut(self._mask, shape, region, "mask")

    def pattern(self, shape: tuple[int, ...], region: Region) -> np.ndarray | None:
        """Return the master bias in the region, less its mean there; NaN where it has no value."""
        if self._master is None:
            return None
        if self._pattern is None or self._pattern[0] != (shape, region):
            master = _cut(self._master, shape, region, "master bias")
            if not np.isfinite(master).any():
                raise InputError("the master bias has no finite value in the region")
            self._pattern = ((shape, region), master - np.nanmean(master))
        return self._pattern[1]

    def prescan_pattern(self, shape: tuple[int, ...], region: Region, prescan: Region) -> np.ndarray | float:
        """Return the part of the prescan that the master bias accounts for, to avoid subtracting it twice."""
        pattern = self.pattern(shape, region)
        if self._master is None or pattern is None:
            return 0.0
        if self._master.shape == shape:
            return self._master[prescan]
        # This master covers only the region, so its row means stand in for its prescan.
        return np.nan_to_num(pattern).mean(axis=1, keepdims=True)


def _cut(image: np.ndarray, shape: tuple[int, ...], region: Region, role: str) -> np.ndarray:
    size = tuple(part.stop - part.start for part in region)
    if image.shape == shape:
        return image[region]
    if image.shape != size:
        also = "" if size == shape else f" and the region {size}"
        raise InputError(f"the {role} has shape {image.shape}, but the frame has {shape}{also}")
    return image


def _opened(given: Any, role: str) -> tuple[Iterator[np.ndarray], CameraSettings]:
    """Return the frames of a file or an array, and the settings in any header."""
    settings: CameraSettings = {}
    if isinstance(given, str | os.PathLike):
        source = open_source(given, ReadOptions())
        if source.table is not None:
            raise InputError(f"{given}: the {role} must be an image, not a histogram")
        frames: Any = source.frames()
        settings = source.camera.settings()
    else:
        array = np.asanyarray(given)
        array = numeric_array(array.astype(np.uint8) if array.dtype == bool else array, f"the {role}")
        if not 1 <= array.ndim <= 3 or not array.size:
            raise InputError(f"the {role} must be an image, not an array of shape {array.shape}")
        frames = array if array.ndim == 3 else [np.atleast_2d(array)]
    return map(nan_where_bad, frames), settings


def nan_where_bad(pixels: np.ndarray) -> np.ndarray:
    """Return the pixels as float64, with NaN for what is masked or infinite."""
    values = np.ma.filled(pixels.astype(np.float64), np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _average(frames: Iterator[np.ndarray]) -> np.ndarray:
    """Return a stack's mean, without multiplied events: they are clipped at 2σ of a frame difference."""
    head = list(islice(frames, _FRAMES_FOR_CENTRE))
    if len(head) == 1:
        return head[0]
    # Events only ever raise a pixel, so of two frames the lower one is to be trusted.
    centre = np.sort(head, axis=0)[(len(head) - 1) // 2]
    difference = (head[0] - head[1])[np.isfinite(head[0] - head[1])]
    noise = (robust_deviation(difference) or float(difference.std())) if difference.size else 0.0
    total, number = np.zeros(centre.shape), np.zeros(centre.shape)
    for frame in chain(head, frames):
        excess = frame - centre
        finite = excess[np.isfinite(excess)]
        usable = np.abs(excess - (np.median(finite) if finite.size else 0.0)) <= 2 * noise
        total += np.where(usable, frame, 0.0)
        number += usable
    return np.where(number > 0, total / np.maximum(number, 1), centre)
