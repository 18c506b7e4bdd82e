"""One pass over the frames: each is cleaned, then counted into a row."""

from dataclasses import replace

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.cleaning import Cleaner
from jaxcic.frames.converter_grid import digitise_table
from jaxcic.frames.cropping import Cutout, blaming
from jaxcic.frames.defects.step import Cleaned
from jaxcic.frames.ends import without_outliers
from jaxcic.frames.inputs import Raw
from jaxcic.frames.light.evenness import Illumination, is_plainly_even, signal_image
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.rows import Groups

_HELD_BYTES = 64 << 20
# Frames by which uneven light has usually shown.
_UNEVEN_BY = 3


def refuse_pixel_options(name: str, options: DataOptions) -> None:
    for option in ("region", "prescan", "master_bias", "mask"):
        if getattr(options, option) is not None:
            raise InputError(f"{name}: is already a histogram, so {option} cannot be applied to it")


class Counter:
    """Gathers a row of counts for each frame, and the evidence of uneven light.

    Attributes:
        held: With `hold`, all the cleaned frames so far, so that a scene need not be cleaned twice. None once
            they are too many, or look even.
    """

    def __init__(self, cleaner: Cleaner, hold: bool = False) -> None:
        self.held: list[Cleaned] | None = [] if hold else None
        self.cleaner, self.options = cleaner, cleaner.options
        self.groups = Groups()
        self.light = Illumination()
        self.frames, self._all_spatial = 0, True

    @property
    def is_scene(self) -> bool:
        """Whether the light is not even, and the pixels have neighbours by which to sort them."""
        return self._all_spatial and any(self.light.variances())

    def flush(self) -> None:
        """End the pass."""

    def add_table(self, table: Raw) -> None:
        assert table.counts is not None
        refuse_pixel_options(table.name, self.options)
        self._all_spatial = False
        with blaming(table.name):
            coded = digitise_table(table.pixels, table.counts, self.cleaner.grid)
        self.cleaner.grid = coded.grid
        self.groups.add_raw(coded.tally, self.options.wants("censoring"))
        leftover = np.zeros(1) if coded.phase is None else -coded.phase
        self.groups.add(coded.tally, leftover, 0.0, pooled=not self.options.frame_bias)

    def add(self, cutout: Cutout) -> None:
        cleaned = self.cleaner.clean(cutout)
        if cleaned is None:
            return
        self.groups.add_raw(cleaned.raw, self.options.wants("censoring"))
        self.frames += len(cutout.pixels) // cutout.shape[0]
        self._all_spatial &= cutout.spatial
        if self.options.wants("illumination") and cleaned.fresh:
            self._measure_light(cleaned)
        frame, pooled = cleaned.frame, cutout.small or not self.options.frame_bias
        self.groups.add(frame.tally, frame.offset, cleaned.added_variance, pooled)
        if self.held is not None:
            # Without the raw pixels, and what the steps have cached.
            cutout = replace(cutout, pixels=frame.codes)
            self.held.append(replace(cleaned, frame=replace(frame), cutout=cutout, unlevelled=None))
            size = len(self.held) * (frame.codes.nbytes + frame.offset.nbytes)
            if size > _HELD_BYTES or (len(self.held) == _UNEVEN_BY and not self.is_scene):
                self.held = None

    def _measure_light(self, cleaned: Cleaned) -> None:
        frame, small, alone = cleaned.frame, cleaned.cutout.small, cleaned.cutout.alone
        if not small and not alone:
            self.light.add_level(frame)
        if not cleaned.cutout.spatial:
            return
        if alone and frame.tally.peak.is_dark and not small and is_plainly_even(frame):
            return
        frame = without_outliers(frame)
        (self.light.add_batch if small else self.light.add)(frame, signal_image(frame))
