"""Cut frames to their region, mark the pixels known to be bad, and gather small frames into batches."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import cast

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.findings import Defect, Log
from jaxcic.frames.inputs import Raw
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References, nan_where_bad
from jaxcic.frames.regions import frame_layout

# A frame with fewer pixels cannot carry a bias of its own without biasing the read noise.
_MIN_PIXELS = 1024
_BATCH_PIXELS = 1 << 18
_MASKED = Defect("masked", "Masked pixels were left out.")
_NOT_FINITE = Defect("not_finite", "NaN and infinite pixels were left out.")


@dataclass(frozen=True, eq=False)
class Cutout:
    """The region of one frame, or of several small ones stacked row after row, in the data's own units.

    It may be kept: a source that fills the same buffer again does not change it.

    Attributes:
        shape: Of one frame's region.
        master: The master bias's pattern, finite.
        prescan: The prescan of the same rows, NaN where it is bad.
        corner: Row and column of the region's first pixel in the whole frame.
        gap: Pixels that are read between the end of one of the region's rows and the start of the next.
        alone: The data have no other frame.
    """

    pixels: np.ndarray
    bad: np.ndarray | None
    name: str
    spatial: bool
    shape: tuple[int, ...]
    master: np.ndarray | None
    prescan: np.ndarray | None
    corner: tuple[int, int]
    gap: int
    alone: bool

    @property
    def small(self) -> bool:
        return self.shape[0] * self.shape[1] < _MIN_PIXELS

    @property
    def is_image(self) -> bool:
        """Whether it is one frame, with enough neighbours to search."""
        return self.spatial and not self.small

    def laid_out(self, image: np.ndarray) -> np.ndarray:
        """An array that broadcasts to `pixels`, with each small frame made one row."""
        if not self.small or image.size == 1:
            return image
        return np.broadcast_to(image, self.pixels.shape).reshape(-1, self.shape[0] * self.shape[1])


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the file's name before the cause of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def cut_out(raw: Raw, options: DataOptions, references: References, log: Log, alone: bool = False) -> Cutout:
    shape = raw.pixels.shape
    with blaming(raw.name):
        region, prescan = frame_layout(shape, raw.camera, options)
        mask, master = references.mask(shape, region), references.pattern(shape, region)
    inside = raw.pixels[region]
    pixels = np.array(inside, order="C", copy=None if alone else True)
    reasons = [
        (_MASKED, mask),
        (_MASKED, np.ma.getmaskarray(inside) if np.ma.is_masked(inside) else None),
        (_NOT_FINITE, ~np.isfinite(pixels) if pixels.dtype.kind == "f" else None),
        (_NOT_FINITE, None if master is None else np.isnan(master)),
    ]
    bad = None
    for defect, more in reasons:
        if more is not None and more.any():
            log.count(defect, np.count_nonzero(more if bad is None else more & ~bad))
            bad = more.copy() if bad is None else bad | more
    strip = None
    if prescan is not None:
        strip = nan_where_bad(raw.pixels[prescan]) - references.prescan_pattern(shape, region, prescan)
    master = None if master is None else np.nan_to_num(master)
    corner, gap = (region[0].start, region[1].start), shape[1] - pixels.shape[1]
    return Cutout(pixels, bad, raw.name, raw.spatial, pixels.shape, master, strip, corner, gap, alone)


def batches(items: Iterable[Cutout | Raw]) -> Iterator[Cutout | Raw]:
    """Stack runs of small frames of one kind; pass everything else through."""
    for kind, run in groupby(items, _batch_kind):
        if kind is None:
            yield from run
        else:
            yield from _stacks(cast(Iterator[Cutout], run))


def _batch_kind(item: Cutout | Raw) -> tuple[object, ...] | None:
    """What the frames of a batch must share; None for what is not batched."""
    if not isinstance(item, Cutout) or not item.small:
        return None
    return item.shape, item.spatial, None if item.prescan is None else item.prescan.shape


def _stacks(cutouts: Iterator[Cutout]) -> Iterator[Cutout]:
    for first in cutouts:
        yield _stack([first, *islice(cutouts, (_BATCH_PIXELS - 1) // first.pixels.size)])


def _stack(cutouts: list[Cutout]) -> Cutout:
    first = cutouts[0]
    bad = None
    if any(cutout.bad is not None for cutout in cutouts):
        bad = np.concatenate([np.zeros(first.shape, bool) if c.bad is None else c.bad for c in cutouts])
    return replace(
        first,
        pixels=np.concatenate([cutout.pixels for cutout in cutouts]),
        bad=bad,
        master=None if first.master is None else np.tile(first.master, (len(cutouts), 1)),
        prescan=None if first.prescan is None else np.concatenate([cutout.prescan for cutout in cutouts]),
    )
