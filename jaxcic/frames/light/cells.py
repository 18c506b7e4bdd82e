"""A block of frames cut into cells, and what the readings outside each cell say of its light.

A cell is 2 × 2 pixels of a frame and of its partner, a like frame near it in time; or of a whole run of
frames with steady light. Nothing that describes a cell uses a reading in it, so sorting by such a description
biases no histogram.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums

SIGNS = np.array([1, -1, -1, 1], np.float32)[:, None]
# The maps whose mean over the other frames is a clue.
_STEADY = ("pixel", "cell", "ring", "close", "wide", "frame")
# Takes an array of shape (frames, corners, cells) and frame numbers to the chosen cells' entries.
Take = Callable[[np.ndarray, np.ndarray], np.ndarray]


def take(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """The `Take` of all cells. A single frame is not copied."""
    return values[frames[0], None] if len(frames) == 1 else values[frames]


def in_cells(cube: np.ndarray) -> np.ndarray:
    """Frames of even size as (frames, 4 corners, cells)."""
    frames, height, width = cube.shape
    return cube.reshape(frames, height // 2, 2, width // 2, 2).transpose(0, 2, 4, 1, 3).reshape(frames, 4, -1)


def in_pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `in_cells`, for one frame."""
    return cells.reshape(2, 2, shape[0] // 2, shape[1] // 2).transpose(2, 0, 3, 1).reshape(shape)


def contrast(cells: np.ndarray) -> np.ndarray:
    """The sum over each cell's corners with alternating signs.

    Of the difference from the partner, it cancels light that is steady, however uneven, and light that
    changes but is smooth.
    """
    return cells[:, :1] - cells[:, 1:2] - cells[:, 2:3] + cells[:, 3:]


def quarter_sums(image: np.ndarray, side: int) -> np.ndarray:
    """Sums over squares of even side by the parity of row and column: shape (4 corners, rows, columns)."""
    rows, columns = (length // side for length in image.shape)
    whole = image[: rows * side, : columns * side].reshape(rows, side // 2, 2, -1)
    lines = whole.sum(axis=1, dtype=np.float32).reshape(-1, side)
    sums = (np.arange(side) % 2 == [[0], [1]]).astype(np.float32) @ lines.T
    return sums.reshape(2, rows, 2, columns).transpose(2, 0, 1, 3).reshape(4, rows, columns)


class Clues(NamedTuple):
    """What is known of some cells from outside them.

    Attributes:
        of_cells, of_pixels: Regressors, each with an axis of 1 or of 4 corners.
        guide: A first estimate of the light.
        surprises: (local mean, what wider surroundings and other frames expect of it, its readings).
    """

    of_cells: list[np.ndarray]
    of_pixels: list[np.ndarray]
    guide: np.ndarray
    surprises: list[tuple[np.ndarray, np.ndarray, float]]


class Cells:
    """`signal` is a float32 cube of even height and width, with `good` marking its usable readings.

    Unless `paired`, the frames are the means of three or more runs, and a partner lies outside the cell.
    """

    def __init__(
        self, signal: np.ndarray, good: np.ndarray | None, partner: np.ndarray, paired: bool = True
    ) -> None:
        frames, height, width = signal.shape
        self.partner, self.timed, self._paired = partner, frames > 1, paired
        self._grid = (height // 2, width // 2)
        self.signal = in_cells(signal)
        self.usable: np.ndarray = np.ones((frames, 1, self.signal.shape[2]), bool)
        if good is not None:
            good = in_cells(good)
            self.usable = np.asarray(good.all(axis=1, keepdims=True))
            sums, numbers = (
                self._box(each.sum(axis=1, keepdims=True, dtype=np.float32), 9, 9)
                for each in (self.signal * good, good)
            )
            self.signal = np.where(good, self.signal, sums / np.maximum(numbers, 1))
        self._maps = self._surroundings()
        self._totals = {name: self._maps[name].sum(axis=0, keepdims=True) for name in _STEADY}

    def noise(self, take: Take, frames: np.ndarray) -> np.ndarray:
        """The variance of a reading, as far as one cell's contrast shows it."""
        if not self.timed:
            return contrast(take(self.signal, frames)) ** 2 / 4
        return contrast(take(self.signal, frames) - take(self.signal, self.partner[frames])) ** 2 / 8

    def clues(self, take: Take, frames: np.ndarray) -> Clues:
        partner, others = self.partner[frames], len(self.partner) - 1 - self._paired
        now = {name: take(each, frames) for name, each in self._maps.items()}
        of_cells = [now[name] for name in ("ring", "close", "wide", "widest", "frame")]
        of_pixels = [now["adjacent"], now["row"][:, [0, 0, 1, 1]], now["column"][:, [0, 1, 0, 1]]]
        guide, usual = now["close"], dict.fromkeys(("ring", "close", "wide"), np.zeros((), np.float32))
        if self.timed:
            of_cells += [take(self._maps[name], partner) for name in ("ring", "close", "wide")]
        if others > 0:
            usual = {name: take(self._totals[name], 0 * frames) - now[name] for name in _STEADY}
            for name, total in usual.items():
                if self._paired:
                    total -= take(self._maps[name], partner)
                total /= others
            # The frame next in time on the side away from the partner, or else the one beyond the partner.
            recent = 2 * frames - partner
            recent = np.where((recent < 0) | (recent >= len(self.partner)), 2 * partner - frames, recent)
            # Light that fades or flickers as a whole scales the steady pattern.
            change = now["frame"] - usual["frame"]
            of_cells += [usual[name] for name in ("cell", "ring", "close", "wide")]
            of_cells += [take(self._maps["cell"], recent), change * usual["close"]]
            of_pixels += [usual["pixel"], change * usual["pixel"]]
            guide = (8 * guide + others * (usual["cell"] + now["wide"] - usual["wide"])) / (8 + others)
        dilution = 1 + 1 / others if others > 0 else 1.0
        surprises = [
            (now[name], usual[name] + now["wide"] - usual["wide"], readings / dilution)
            for name, readings in (("ring", 8), ("close", 32))
        ]
        return Clues(of_cells, of_pixels, guide, surprises)

    def _box(self, values: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """Sums over so many cells around each."""
        grids, sums = values.reshape(-1, *self._grid), np.empty_like(values, order="C")
        # A few frames at a time stay in the cache.
        for first in range(0, len(grids), step := max((1 << 16) // grids[0].size, 1)):
            sums.reshape(grids.shape)[first : first + step] = box_sums(
                grids[first : first + step], rows, columns
            )
        return sums

    def _around(self, values: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """The mean over those cells, without the middle one. Spanning the frame would give that one away."""
        rows, columns = (
            min(side, max(length // 2 | 1, 3))
            for side, length in zip((rows, columns), self._grid, strict=True)
        )
        height, width = self._grid
        number = np.outer(_inside(rows, height), _inside(columns, width)).ravel() - 1
        means = self._box(values, rows, columns)
        means -= values
        means /= np.where(number > 0, number, np.float32(np.inf))
        return means

    def _surroundings(self) -> dict[str, np.ndarray]:
        frames, _, cells = self.signal.shape
        cell = self.signal.mean(axis=1, keepdims=True)
        maps = {"pixel": self.signal, "cell": cell}
        maps |= {
            name: self._around(cell, side, side) for name, side in (("close", 3), ("wide", 9), ("widest", 27))
        }
        # The total less one cell would give that cell away, so each takes the other colour of a chessboard.
        black = np.indices(self._grid).sum(axis=0).ravel() % 2 == 0
        means = [
            (cell @ colour.astype(np.float32) / max(colour.sum(), 1))[..., None] for colour in (black, ~black)
        ]
        maps["frame"] = np.where(black, means[1], means[0]).astype(np.float32)
        pairs = self.signal.reshape(frames, 2, 2, cells)
        maps["row"] = self._around((pairs[:, :, 0] + pairs[:, :, 1]) / 2, 1, 27)
        maps["column"] = self._around((pairs[:, 0] + pairs[:, 1]) / 2, 27, 1)
        # Each pixel touches two pixels of other cells; at the frame's edge, the close mean stands in.
        maps["adjacent"] = np.empty(self.signal.shape, np.float32)
        for adjacent, signal, close in zip(maps["adjacent"], self.signal, maps["close"], strict=True):
            corners = signal.reshape(2, 2, *self._grid)
            upright, sideways = np.broadcast_to(close.reshape(self._grid), (2, *corners.shape)).copy()
            upright[0, :, 1:], upright[1, :, :-1] = corners[1, :, :-1], corners[0, :, 1:]
            sideways[:, 0, :, 1:], sideways[:, 1, :, :-1] = corners[:, 1, :, :-1], corners[:, 0, :, 1:]
            upright += sideways
            np.divide(upright.reshape(4, -1), 2, out=adjacent)
        maps["ring"] = maps["adjacent"].mean(axis=1, keepdims=True)
        return maps


def _inside(side: int, length: int) -> np.ndarray:
    """How much of a window about each place lies on a line of this length."""
    before = np.minimum(np.arange(length, dtype=np.float32), side // 2)
    return before + 1 + before[::-1]
