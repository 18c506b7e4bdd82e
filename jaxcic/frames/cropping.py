"""Cut frames to their region, mark the pixels known to be bad, and gather small frames into batches."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.findings import Log
from jaxcic.frames.inputs import Raw
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from jaxcic.frames.regions import frame_layout

# A frame with fewer pixels cannot carry a bias of its own without biasing the read noise.
MIN_GROUP_PIXELS = 1024
_BATCH_PIXELS = 1 << 18


@dataclass(frozen=True, eq=False)
class Cutout:
    """The region of one frame, or of several small ones stacked row after row, in the data's own units.

    Attributes:
        shape: Of one frame's region.
        master: The master bias's pattern, finite.
        prescan: The prescan of the same rows, NaN where it is bad.
        corner: Row and column of the region's first pixel in the whole frame.
        gap: Pixels that are read between the end of one of the region's rows and the start of the next.
    """

    pixels: np.ndarray
    bad: np.ndarray | None
    name: str
    spatial: bool
    shape: tuple[int, ...]
    master: np.ndarray | None
    prescan: np.ndarray | None
    corner: tuple[int, int]
    gap: int = 0

    @property
    def small(self) -> bool:
        return self.shape[0] * self.shape[1] < MIN_GROUP_PIXELS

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


def cut_out(raw: Raw, options: DataOptions, references: References, log: Log) -> Cutout:
    shape = raw.pixels.shape
    with blaming(raw.name):
        region, prescan = frame_layout(shape, raw.camera, options)
        mask, master = references.mask(shape, region), references.pattern(shape, region)
    inside = raw.pixels[region]
    pixels = np.ascontiguousarray(np.ma.getdata(inside))
    reasons = [
        ("masked", mask),
        ("masked", np.ma.getmaskarray(inside) if np.ma.is_masked(inside) else None),
        ("not_finite", ~np.isfinite(pixels) if pixels.dtype.kind == "f" else None),
        ("not_finite", None if master is None else np.isnan(master)),
    ]
    bad = None
    for kind, more in reasons:
        if more is not None and more.any():
            log.count(kind, np.count_nonzero(more if bad is None else more & ~bad))
            bad = more if bad is None else bad | more
    strip = None
    if prescan is not None:
        strip = np.ma.filled(raw.pixels[prescan].astype(np.float64), np.nan)
        strip = np.where(np.isfinite(strip), strip, np.nan) - references.prescan_pattern(
            shape, region, prescan
        )
    master = None if master is None else np.nan_to_num(master)
    corner, gap = (region[0].start, region[1].start), shape[1] - pixels.shape[1]
    return Cutout(pixels, bad, raw.name, raw.spatial, pixels.shape, master, strip, corner, gap)


def batches(items: Iterable[Cutout | Raw]) -> Iterator[Cutout | Raw]:
    """Stack runs of small frames of one kind; pass everything else through."""
    waiting: list[Cutout] = []
    for item in items:
        small = isinstance(item, Cutout) and item.small
        if waiting and (
            not isinstance(item, Cutout)
            or _kind(item) != _kind(waiting[0])
            or len(waiting) * item.pixels.size >= _BATCH_PIXELS
        ):
            yield _stack(waiting)
            waiting = []
        if small and isinstance(item, Cutout):
            # The source may fill the same buffer again.
            waiting.append(
                replace(item, pixels=item.pixels.copy(), bad=None if item.bad is None else item.bad.copy())
            )
        else:
            yield item
    if waiting:
        yield _stack(waiting)


def _kind(cutout: Cutout) -> tuple[object, ...]:
    return cutout.shape, cutout.spatial, None if cutout.prescan is None else cutout.prescan.shape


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
