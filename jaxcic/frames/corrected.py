"""Frames one at a time for photon counting: given bias patterns and ripples out, bad pixels marked.

Nothing here depends on the scene being dark or even.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid, digitise
from jaxcic.frames.cropping import Cutout, blaming, cut_out
from jaxcic.frames.defects.bias.prescan import prescan_pattern
from jaxcic.frames.defects.bias.ripples import Ripples
from jaxcic.frames.defects.rays.floods import Floods
from jaxcic.frames.defects.rays.search import WITNESSES, CosmicRays
from jaxcic.frames.defects.rays.streaks import Streaks
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.inputs import Raw, are_paths, array_stream, file_stream, list_files
from jaxcic.frames.options import DataOptions, checked_options
from jaxcic.frames.references import References
from jaxcic.frames.saved_mask import SavedMask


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


def corrected_frames(
    data: Any, e_per_dn: float | None = None, streaks: Streaks | None = None, **keywords: Any
) -> Iterator[CorrectedFrame]:
    """Yield each frame of arrays, an iterator or paths. The options are those of `DataOptions`.

    With `streaks`, cosmic rays are masked only from the first frame in which it finds their tails.
    """
    options = checked_options(e_per_dn, keywords)
    stream = file_stream(list_files(data), options) if are_paths(data) else array_stream(data, options)
    references, log = References(options), Log()
    cutouts: Iterator[Cutout] = (_cut(raw, options, references, log) for raw in stream.start())
    if streaks is not None:
        # The units are known once a file is open.
        opened = list(islice(cutouts, 1))
        per_dn = e_per_dn if stream.settings.units(options.units) == "electrons" else None
        cutouts = streaks.watch(chain(opened, cutouts), per_dn or 1.0)
    ripples, saved = Ripples(options, log), SavedMask(options)
    for done, (cutout, rays) in enumerate(_with_ray_steps(cutouts, streaks, options, log), 1):
        electrons = stream.settings.units(options.units) == "electrons"
        if electrons or cutout.prescan is not None or rays or ripples.acts_on(cutout):
            pixels, bad, grid = _inspect(cutout, [*rays, ripples])
        else:
            pixels, bad, grid = *_as_given(cutout), None
        saved.add(cutout, bad)
        if electrons:
            e_per_dn = stream.settings.conversion(e_per_dn, grid, "electrons") if grid else e_per_dn
            pixels = pixels / (e_per_dn or 1.0)
        yield CorrectedFrame(pixels, bad, cutout.name, stream.settings.camera)
        if options.progress is not None:
            options.progress(done, stream.total)
    saved.write()


def _with_ray_steps(
    cutouts: Iterator[Cutout], streaks: Streaks | None, options: DataOptions, log: Log
) -> Iterator[tuple[Cutout, list[Step]]]:
    for cutout in cutouts:
        if options.wants("cosmic_rays") and (streaks is None or streaks.found):
            break
        yield cutout, []
    else:
        return
    # The first frame's stars are known as such only from the frames that follow.
    head = [cutout, *islice(cutouts, WITNESSES)]
    floods, rays = Floods(options, log), CosmicRays(options, log)
    for cutout in head:
        _inspect(cutout, [floods, rays])
    known = replace(rays.hindsight(), asked=streaks is None and len(head) > 1)
    steps: list[Step] = [floods, CosmicRays(options, log, known)]
    yield from ((cutout, steps) for cutout in chain(head, cutouts))


def _cut(raw: Raw, options: DataOptions, references: References, log: Log) -> Cutout:
    if raw.counts is not None:
        raise InputError(f"{raw.name}: is a histogram, and holds no frames")
    return cut_out(raw, options, references, log)


def _as_given(cutout: Cutout) -> tuple[np.ndarray, np.ndarray]:
    pixels = cutout.pixels.astype(np.float64) if cutout.master is None else cutout.pixels - cutout.master
    return pixels, np.zeros(cutout.shape, bool) if cutout.bad is None else cutout.bad.copy()


def _inspect(cutout: Cutout, steps: list[Step]) -> tuple[np.ndarray, np.ndarray, ConverterGrid | None]:
    """The pixels without their bias patterns, all the bad ones, and the converter's grid."""
    bad = np.zeros(cutout.shape, bool) if cutout.bad is None else cutout.bad.copy()
    if bad.all():
        return *_as_given(cutout), None
    with blaming(cutout.name):
        coded = digitise(cutout.pixels, cutout.bad, None)
    frame, size = Frame(coded.codes, bad, coded.tally), coded.grid.step
    if cutout.master is not None:
        frame = frame.shifted(cutout.master / size)
    if cutout.prescan is not None and (pattern := prescan_pattern(cutout.prescan / size)) is not None:
        frame = frame.shifted(pattern.offsets).without(pattern.far)
    cleaned = Cleaned(frame, cutout, coded.tally, coded.grid)
    for step in steps:
        if frame.tally.total and step.acts_on(cutout):
            cleaned = step.apply(cleaned)
    assert cleaned.frame.bad is not None
    return cutout.pixels - cleaned.frame.offset * size, cleaned.frame.bad, coded.grid
