"""Gather unevenly lit frames into blocks of successive ones, for `sorting.py` to group by intensity."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice

import numpy as np

from jaxcic.frames.arrays import concatenated

# A block has about this many pixels, which bounds the memory, within these numbers of frames.
_BLOCK_PIXELS, FEWEST_FRAMES, MOST_FRAMES = 1 << 24, 4, 48
_NARROW = 8  # Frames with a shorter side, such as spectra, have too few neighbours, and are stacked as rows.


@dataclass(frozen=True, eq=False)
class Block:
    """Frames of one shape.

    Attributes:
        codes: The corrected converter codes, of shape (frames, rows, columns).
        bad: The mask, of the same shape; None if all pixels are good.
        offsets: The bias is subtracted in whole codes. For each frame, this has a row with the distribution
            of the remainder, at equal steps from −0.5 to 0.5 codes. None if there is no remainder.
    """

    codes: np.ndarray
    bad: np.ndarray | None
    offsets: np.ndarray | None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, frames: slice) -> "Block":
        bad, offsets = (None if each is None else each[frames] for each in (self.bad, self.offsets))
        return Block(self.codes[frames], bad, offsets)

    def mean_offsets(self) -> np.ndarray | None:
        return None if self.offsets is None else self.offsets.mean(axis=0, keepdims=True)

    def with_even_sides(self) -> "Block":
        """Crop to even sides, since pixels are grouped 2 × 2. Narrow frames become the rows of one image."""
        side = min(self.codes.shape[1:])
        as_rows = side < _NARROW and len(self) > 1

        def cut(cube: np.ndarray) -> np.ndarray:
            if as_rows:
                cube = cube.reshape(1, len(cube), -1)
            elif side < 2:  # A single row or column is folded into two columns.
                cube = cube.ravel()[: cube.size & ~1].reshape(1, -1, 2)
            return cube[:, : cube.shape[1] & ~1, : cube.shape[2] & ~1]

        bad = None if self.bad is None else cut(self.bad)
        return Block(cut(self.codes), bad, self.mean_offsets() if as_rows else self.offsets)


def gathered(pieces: Iterable[Block]) -> Iterator[Block]:
    """Join single frames into blocks. A batch of small frames is a block already."""
    for shape, alike in groupby(pieces, lambda piece: piece.codes.shape):
        if shape[0] > 1:
            yield from alike
        else:
            yield from _in_blocks(alike, shape[1] * shape[2])


def _in_blocks(frames: Iterator[Block], pixels: int) -> Iterator[Block]:
    size = min(max(_BLOCK_PIXELS // pixels, FEWEST_FRAMES), MOST_FRAMES) & ~1  # Even, for pairs of frames.
    # Half a block is held back, so that the last block is never a single frame.
    waiting = list(islice(frames, size + size // 2))
    while len(waiting) == size + size // 2:
        yield _joined(waiting[:size])
        waiting = [*waiting[size:], *islice(frames, size)]
    yield _joined(waiting)


def _joined(frames: list[Block]) -> Block:
    codes, bad = np.concatenate([each.codes for each in frames]), concatenated([each.bad for each in frames])
    return Block(codes, bad, concatenated([each.offsets for each in frames]))
