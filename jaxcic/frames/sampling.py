"""Choose the frames of a long recording that are read: blocks of successive ones, spread evenly over it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcic.frames.inputs import Raw, Stream

_SAMPLE_PIXELS = 1 << 24  # The detector is measured on at most this many pixels, which bounds the memory.
BLOCKS = 8  # The number of blocks of frames. Each gives one point of the gain against time.
# An iterator's sample is its first 64 frames; if they are large, as few as the 4 that reveal cosmic rays.
_FIRST_FRAMES, _MIN_FRAMES = 64, 4
_SMALL_PIXELS, _BLOCK_PIXELS = 1 << 11, 1 << 18  # Frames of up to 2048 pixels make blocks of 512² pixels.
_MIN_SAVING = 1.5  # Sampling is worth while only if the recording is this many times as long as the sample.


class Sample(NamedTuple):
    """Some frames of a recording.

    Attributes:
        whole: Whether they are the entire recording.
        rest: The frames that follow them, if the recording can be read only once.
    """

    frames: list[Raw]
    whole: bool
    rest: Iterator[Raw] | None = None


def block_length(pixels: int) -> int:
    """Return how many successive frames are read together: an even number, and fewer of larger frames."""
    if pixels <= _SMALL_PIXELS:
        return _BLOCK_PIXELS // pixels & ~1
    return 16 if pixels <= 256**2 else 8 if pixels < 1024**2 else 4


def blocks_of(stream: Stream, blocks: int) -> Iterator[Raw] | None:
    """Return the frames of evenly spaced blocks; None if reading all the frames would cost little more."""
    assert stream.size is not None and stream.seek is not None
    frames, pixels = stream.size()
    length = block_length(pixels)
    if frames <= _MIN_SAVING * blocks * length:
        return None
    # Blocks start at even frames, so that illumination that alternates keeps its phase.
    starts = np.linspace(0, frames - length, blocks).astype(int) & ~1
    return stream.seek([number for start in starts for number in range(start, start + length)])


def take_sample(stream: Stream, limit: int = _SAMPLE_PIXELS) -> Sample:
    """Read the frames from which the detector is measured, which have about `limit` pixels at most."""
    if stream.size is not None:  # Files and arrays have a size, and can seek. An iterator does not.
        pixels = stream.size()[1]
        blocks = blocks_of(stream, min(math.ceil(limit / (block_length(pixels) * pixels)), BLOCKS))
        return Sample(list(stream.start() if blocks is None else blocks), blocks is None)
    frames, held, pixels = stream.start(), [], 0
    for raw in frames:
        # The source may fill the same buffer again.
        held.append(replace(raw, pixels=raw.pixels.copy()))
        pixels += raw.pixels.size
        enough = len(held) >= _FIRST_FRAMES and (raw.pixels.size > _SMALL_PIXELS or pixels >= _BLOCK_PIXELS)
        if enough or (len(held) >= _MIN_FRAMES and pixels >= limit):
            return Sample(held, False, frames)
    return Sample(held, True)
