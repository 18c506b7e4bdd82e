"""The channel of each plane in a TIFF file, and the planes that have no page of their own.

A plane is one 2-D image, and a page is the directory of tags that describes it. ImageJ, MetaMorph and
tifffile may give only the first plane a page, and store the others in a "run" right after its pixels.

In tifffile's terms, a "series" is the pages that form one array, and its `keyframe` is the first of them. It
`is_truncated` if it is stored as a run, and a page `is_final` if its pixels need no decoding. The axis C
counts channels, I counts plain images, and Q is unnamed. OME-TIFF is the Open Microscopy Environment's TIFF.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from jaxcic.errors import InputError
from jaxcic.readers.file import InputFile, show_shape

# A page's number, and a plane's place among those that lie in one run from that page's pixels on.
Place = tuple[int, int]
# Unless told otherwise, tifffile calls the first axis of a cube "channels" in ImageJ and OME files.
# More unnamed channels than a microscope usually has are therefore taken as frames.
_MOST_REAL_CHANNELS = 4


@dataclass
class Arrangement:
    """The number of planes in the run of each page that has one, and the channel of each plane."""

    runs: dict[int, int] = field(default_factory=dict)
    channels: dict[Place, int] = field(default_factory=dict)
    # Whether the first page's run is the whole stack, so that the other pages need not be opened.
    one_run: bool = False


def arrange(file: InputFile, tiff: Any) -> Arrangement:
    arrangement = Arrangement()
    if count := _imagej_run(tiff):
        arrangement.runs[0], arrangement.one_run = count, True
    if tiff.is_ome and not tiff.pages.is_multipage:
        # Its series would open every other file of the set, and do so again for each of them.
        if re.search(r'SizeC="(?!1")', tiff.pages.first.description):  # SizeC counts the channels.
            file.notes.append(
                "is one plane of a set with several channels: give the files of one channel only"
            )
        return arrangement
    for series in tiff.series:
        _add_series(file, arrangement, tiff, series)
    if tiff.is_ome and len({series.shape[-2:] for series in tiff.series}) < len(tiff.series):
        file.notes.append(f"its {len(tiff.series)} OME images are taken as frames of one camera")
    return arrangement


def _add_series(file: InputFile, arrangement: Arrangement, tiff: Any, series: Any) -> None:
    axes, shape, first = series.axes[:-2], series.shape[:-2], series.keyframe
    if first.samplesperpixel > 1:
        return  # A colour image. It is either a thumbnail, or is refused when its page is checked.
    planes = math.prod(shape)
    only_many_channels = "C" in axes and planes == shape[axes.index("C")] > _MOST_REAL_CHANNELS
    if only_many_channels and _tifffile_left_channels_unnamed(first):
        axes = axes.replace("C", "I")
        file.notes.append(f"its {planes} planes are taken as frames, though tifffile labelled them channels")
    if not arrangement.one_run and (series.is_truncated or '"truncated": true' in first.description):
        if not first.is_final:
            raise InputError(f"keeps {planes} compressed planes behind one page: save it uncompressed")
        arrangement.runs[first.index] = planes
    places: list[Place | None]
    if first.parent is tiff and first.index in arrangement.runs:
        run = arrangement.runs[first.index] if "C" in axes else 0
        places = [(first.index, plane) for plane in range(run)]
    elif "C" in axes or series.kind in ("ome", "imagej"):
        pages = list(series)
        places = [(page.index, 0) if page is not None and page.parent is tiff else None for page in pages]
        if (missing := planes - sum(page is not None for page in pages)) > 0:
            file.notes.append(f"{missing:,} of the {planes:,} planes that it describes are not there")
    if "C" in axes:
        stride, count = math.prod(shape[axes.index("C") + 1 :]), shape[axes.index("C")]
        if count > 1:
            arrangement.channels |= {place: n // stride % count for n, place in enumerate(places) if place}
    elif set(axes) == {"Q"} and sum(length > 1 for length in shape) > 1:
        file.notes.append(f"all planes of the {show_shape(series.shape)} array are taken as frames")


def _tifffile_left_channels_unnamed(page: Any) -> bool:
    return "tifffile" in page.software and not re.search(r"<Channel [^>]*Name=", page.description)


def _imagej_run(tiff: Any) -> int | None:
    """Return the length of a contiguous ImageJ stack. tifffile would read a truncated one as one frame."""
    first = tiff.pages.first
    if not (first.is_final and tiff.is_imagej) or tiff.is_micromanager:
        return None
    count, follows = int(tiff.imagej_metadata.get("images", 1)), first.dataoffsets[0] + first.nbytes
    if count < 2 or (tiff.pages.is_multipage and tiff.pages[1].dataoffsets[0] != follows):
        return None
    return count
