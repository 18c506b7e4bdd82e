"""Frames one at a time for photon counting: the known bias patterns out, and the bad pixels marked.

Nothing here depends on the scene being dark or even.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import digitise
from jaxcic.frames.cropping import Cutout, blaming, cut_out
from jaxcic.frames.defects.cosmic import without_cosmic_rays
from jaxcic.frames.defects.prescan import prescan_pattern
from jaxcic.frames.findings import Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.inputs import array_stream, file_stream, list_files
from jaxcic.frames.options import DataOptions, checked_options
from jaxcic.frames.references import References


@dataclass(frozen=True, eq=False)
class CorrectedFrame:
    """The region of one frame.

    Attributes:
        pixels: Float64 raw DN. Patterns are taken out about their mean, so the frame's bias is still in.
        bad: True for NaN, masked pixels, cosmic rays with their tails, and rows with a spoilt prescan.
        name: The file and frame, for messages.
        camera: Header values, as in `Histogram.camera`.
    """

    pixels: np.ndarray
    bad: np.ndarray
    name: str
    camera: dict[str, dict[str, Any]]


def corrected_frames(data: Any, e_per_dn: float | None = None, **keywords: Any) -> Iterator[CorrectedFrame]:
    """Yield each frame of arrays, an iterator or paths. The options are those of `DataOptions`."""
    options = checked_options(e_per_dn, keywords)
    first = data[0] if isinstance(data, list | tuple) and data else data
    named = isinstance(first, str | os.PathLike)
    stream = file_stream(list_files(data), options) if named else array_stream(data, options)
    references, log = References(options), Log()
    for done, raw in enumerate(stream.start(), 1):
        if raw.counts is not None:
            raise InputError(f"{raw.name}: is a histogram, and holds no frames")
        cutout = cut_out(raw, options, references, log)
        bad = np.zeros(cutout.shape, bool) if cutout.bad is None else cutout.bad.copy()
        pixels, grid = cutout.pixels - (0.0 if cutout.master is None else cutout.master), None
        if not bad.all():
            with blaming(raw.name):
                coded = digitise(cutout.pixels, cutout.bad, None)
            grid = coded.grid
            offsets, bad = _inspect(Frame(coded.codes, bad, coded.tally), cutout, grid.step, options)
            pixels = pixels - offsets
        if stream.settings.units(options.units) == "electrons":
            e_per_dn = (
                stream.settings.conversion(e_per_dn, grid, stream.settings.units(options.units))
                if grid
                else e_per_dn
            )
            pixels = pixels / (e_per_dn or 1.0)
        yield CorrectedFrame(pixels.astype(np.float64), bad, raw.name, stream.settings.camera)
        if options.progress is not None:
            options.progress(done, stream.total)


def _inspect(frame: Frame, cutout: Cutout, step: float, options: DataOptions) -> tuple[Any, np.ndarray]:
    """The prescan's row offsets in the data's units, and all bad pixels."""
    offsets: Any = 0.0
    if cutout.master is not None:
        frame = frame.shifted(cutout.master / step)
    if cutout.prescan is not None and (pattern := prescan_pattern(cutout.prescan / step)) is not None:
        offsets = pattern.offsets * step
        frame = frame.shifted(pattern.offsets).without(pattern.far)
    if options.wants("cosmic_rays") and cutout.spatial and not cutout.small and frame.tally.total:
        frame = without_cosmic_rays(frame, tailed_only=True)
    assert frame.bad is not None
    return offsets, frame.bad
