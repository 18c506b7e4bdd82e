"""Crop frames to the region of interest, mask known bad pixels, and stack small frames into batches."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from typing import cast

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, joined
from jaxcic.errors import InputError
from jaxcic.frames.arrays import concatenated
from jaxcic.frames.inputs import Raw
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References, nan_where_bad
from jaxcic.frames.regions import frame_layout

# A frame is "small" below either limit. With fewer pixels, fitting each frame's bias would absorb over 0.1 %
# of the noise variance. With a shorter side, as in a binned spectrum, a spot's surroundings cannot be seen.
_MIN_PIXELS, _MIN_SIDE = 1024, 8
_BATCH_PIXELS = 1 << 18  # Small frames are stacked up to the size of a 512 × 512 frame.
_NEIGHBOURS = 4  # A suspected cosmic ray is checked against this many frames, lest one hold a second ray.
_HASHED_ROWS = 16  # This many rows identify a duplicate frame, since noise makes all others differ.
_MASKED = info("masked", "Masked pixels were left out.")
_NOT_FINITE = info("not_finite", "NaN and infinite pixels were left out.")


@dataclass(frozen=True, eq=False)
class Cutout:
    """The region of one frame, or of several small ones stacked row after row, in the data's own units.

    It owns its pixels, so a source that reuses its buffer does not change it.

    Attributes:
        number: The index of its first frame in the recording.
        spatial: The pixels form an image, and not just a list of values.
        shape: The shape of one frame's region.
        master: The master bias less its mean, with 0 where it has no value.
        prescan: The prescan of the same rows, NaN where it is bad.
        corner: Row and column of the region's first pixel in the whole frame, which has `whole_shape`.
        diagnostics: The reasons why the `bad` pixels are masked.
        neighbours: The pixels of the frames nearest in time.
        is_copy: An earlier frame has the same pixels.
    """

    pixels: np.ndarray
    bad: np.ndarray | None
    name: str
    number: int
    spatial: bool
    shape: tuple[int, ...]
    corner: tuple[int, int]
    whole_shape: tuple[int, ...]
    diagnostics: tuple[Diagnostic, ...]
    master: np.ndarray | None = None
    prescan: np.ndarray | None = None
    neighbours: tuple[np.ndarray, ...] = ()
    is_copy: bool = False

    @property
    def frames(self) -> int:
        return len(self.pixels) // self.shape[0]

    @property
    def gap(self) -> int:
        """The number of pixels read between the end of one of the region's rows and the start of the next."""
        return self.whole_shape[1] - self.shape[1]

    @property
    def small(self) -> bool:
        return self.shape[0] * self.shape[1] < _MIN_PIXELS or (self.spatial and min(self.shape) < _MIN_SIDE)

    @property
    def is_image(self) -> bool:
        """Whether it is a single frame that is large enough to search for spatial defects."""
        return self.spatial and not self.small

    def laid_out(self, image: np.ndarray) -> np.ndarray:
        """Return an array that broadcasts to `pixels`, with each small frame made one row."""
        if not self.small or image.size == 1:
            return image
        return np.broadcast_to(image, self.pixels.shape).reshape(-1, self.shape[0] * self.shape[1])


@contextmanager
def errors_about(name: str) -> Iterator[None]:
    """Prefix the message of any `InputError` with this name of a file or frame."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def cutouts(frames: Iterable[Raw], options: DataOptions, references: References) -> Iterator[Cutout | Raw]:
    """Yield the frames ready to be corrected. Ready-made histograms pass through as they are."""
    cut = (raw if raw.counts is not None else _cut_out(raw, options, references) for raw in frames)
    for kind, run in groupby(cut, _kind):
        if kind is None:
            yield from run
        else:
            alike, (small, *_) = cast(Iterator[Cutout], run), kind
            yield from _batches(alike) if small else _with_neighbours(_marking_copies(alike))


def _cut_out(raw: Raw, options: DataOptions, references: References) -> Cutout:
    shape = raw.pixels.shape
    with errors_about(raw.name):
        region, prescan = frame_layout(shape, raw.camera, options)
        mask, master = references.mask(shape, region), references.pattern(shape, region)
    inside = raw.pixels[region]
    pixels = np.array(inside, order="C")
    reasons = [
        (_MASKED, mask),
        (_MASKED, np.ma.getmaskarray(inside) if np.ma.is_masked(inside) else None),
        (_NOT_FINITE, ~np.isfinite(pixels) if pixels.dtype.kind == "f" else None),
        (_NOT_FINITE, None if master is None else np.isnan(master)),
    ]
    bad, diagnostics = None, []
    for reason, more in reasons:
        if more is not None and (new := int(np.count_nonzero(more if bad is None else more & ~bad))):
            diagnostics.append(replace(reason, values={"pixels": new}))
            bad = more.copy() if bad is None else bad | more
    strip = None
    if prescan is not None:
        strip = nan_where_bad(raw.pixels[prescan]) - references.prescan_pattern(shape, region, prescan)
    layout = (pixels.shape, (region[0].start, region[1].start), shape)  # shape, corner and whole_shape
    master = None if master is None else np.nan_to_num(master)
    return Cutout(pixels, bad, raw.name, raw.number, raw.spatial, *layout, tuple(diagnostics), master, strip)


def _kind(item: Cutout | Raw) -> tuple[object, ...] | None:
    """Return the properties that frames must share to be neighbours or batched; None for a histogram."""
    if not isinstance(item, Cutout):
        return None
    return item.small, item.shape, item.spatial, None if item.prescan is None else item.prescan.shape


def _marking_copies(frames: Iterator[Cutout]) -> Iterator[Cutout]:
    seen = set()
    for cutout in frames:
        key = hash(cutout.pixels[:: len(cutout.pixels) // _HASHED_ROWS + 1].tobytes())
        yield replace(cutout, is_copy=True) if key in seen else cutout
        seen.add(key)


def _with_neighbours(frames: Iterator[Cutout]) -> Iterator[Cutout]:
    """Attach to each frame its nearest neighbours in time, except duplicates. It reads a few frames ahead."""
    behind: deque[Cutout] = deque(maxlen=_NEIGHBOURS)
    ahead = deque(islice(frames, _NEIGHBOURS))
    while ahead:
        cutout = ahead.popleft()
        ahead.extend(islice(frames, 1))
        others = [each for each in chain(behind, ahead) if not each.is_copy and not cutout.is_copy]
        others.sort(key=lambda each: abs(each.number - cutout.number))
        yield replace(cutout, neighbours=tuple(each.pixels for each in others[:_NEIGHBOURS]))
        behind.append(cutout)


def _batches(frames: Iterator[Cutout]) -> Iterator[Cutout]:
    for first in frames:
        batch = [first, *islice(frames, (_BATCH_PIXELS - 1) // first.pixels.size)]
        yield replace(
            first,
            pixels=np.concatenate([each.pixels for each in batch]),
            bad=concatenated([each.bad for each in batch]),
            master=concatenated([each.master for each in batch]),
            prescan=concatenated([each.prescan for each in batch]),
            diagnostics=joined(chain.from_iterable(each.diagnostics for each in batch)),
        )
