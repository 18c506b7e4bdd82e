"""A block of frames cut into quads, and what the readings outside each quad say of its light.

A quad is 2 × 2 pixels of a frame and of its partner, a like frame near it in time; or of a whole run of
frames with steady light. Nothing that describes a quad uses a reading in it, so sorting by such a description
biases no histogram.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums

SIGNS = np.array([1, -1, -1, 1], np.float32)[:, None]
# The maps whose mean over the other frames is a regressor.
_STEADY = ("pixel", "quad", "ring", "close", "wide", "frame")
# Takes an array of shape (frames, corners, quads) and frame numbers to the chosen quads' entries.
Take = Callable[[np.ndarray, np.ndarray], np.ndarray]


def take(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """The `Take` of all quads. A single frame is not copied."""
    return values[frames[0], None] if len(frames) == 1 else values[frames]


def to_quads(cube: np.ndarray) -> np.ndarray:
    """Frames of even size as (frames, 4 corners, quads)."""
    frames, height, width = cube.shape
    return cube.reshape(frames, height // 2, 2, width // 2, 2).transpose(0, 2, 4, 1, 3).reshape(frames, 4, -1)


def from_quads(quads: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `to_quads`, for one frame."""
    return quads.reshape(2, 2, shape[0] // 2, shape[1] // 2).transpose(2, 0, 3, 1).reshape(shape)


def contrast(quads: np.ndarray) -> np.ndarray:
    """The sum over each quad's corners with alternating signs.

    Of the difference from the partner, it cancels light that is steady, however uneven, and light that
    changes but is smooth.
    """
    return quads[:, :1] - quads[:, 1:2] - quads[:, 2:3] + quads[:, 3:]


def quarter_sums(image: np.ndarray, side: int) -> np.ndarray:
    """Sums over squares of even side by the parity of row and column: shape (4 corners, rows, columns)."""
    rows, columns = (length // side for length in image.shape)
    whole = image[: rows * side, : columns * side].reshape(rows, side // 2, 2, -1)
    lines = whole.sum(axis=1, dtype=np.float32).reshape(-1, side)
    sums = (np.arange(side) % 2 == [[0], [1]]).astype(np.float32) @ lines.T
    return sums.reshape(2, rows, 2, columns).transpose(2, 0, 1, 3).reshape(4, rows, columns)


class Regressors(NamedTuple):
    """What is known of some quads from outside them.

    Attributes:
        of_quads, of_pixels: Regressors, each with an axis of 1 or of 4 corners.
        estimate: A first estimate of the light.
        local_means: (local mean, what wider surroundings and other frames expect of it, its readings).
    """

    of_quads: list[np.ndarray]
    of_pixels: list[np.ndarray]
    estimate: np.ndarray
    local_means: list[tuple[np.ndarray, np.ndarray, float]]


class Quads:
    """`signal` is a float32 cube of even height and width, with `good` marking its usable readings.

    Unless `paired`, the frames are the means of three or more runs, and a partner lies outside the quad.
    """

    def __init__(
        self, signal: np.ndarray, good: np.ndarray | None, partner: np.ndarray, paired: bool = True
    ) -> None:
        frames, height, width = signal.shape
        self.partner, self.timed, self._paired = partner, frames > 1, paired
        self._grid = (height // 2, width // 2)
        self.signal = to_quads(signal)
        self.usable: np.ndarray = np.ones((frames, 1, self.signal.shape[2]), bool)
        if good is not None:
            good = to_quads(good)
            self.usable = np.asarray(good.all(axis=1, keepdims=True))
            sums, numbers = (
                self._box(each.sum(axis=1, keepdims=True, dtype=np.float32), 9, 9)
                for each in (self.signal * good, good)
            )
            self.signal = np.where(good, self.signal, sums / np.maximum(numbers, 1))
        self._maps = self._surroundings()
        self._totals = {name: self._maps[name].sum(axis=0, keepdims=True) for name in _STEADY}

    def noise(self, take: Take, frames: np.ndarray) -> np.ndarray:
        """The variance of a reading, as far as one quad's contrast shows it."""
        if not self.timed:
            return contrast(take(self.signal, frames)) ** 2 / 4
        return contrast(take(self.signal, frames) - take(self.signal, self.partner[frames])) ** 2 / 8

    def regressors(self, take: Take, frames: np.ndarray) -> Regressors:
        partner, others = self.partner[frames], len(self.partner) - 1 - self._paired
        now = {name: take(each, frames) for name, each in self._maps.items()}
        of_quads = [now[name] for name in ("ring", "close", "wide", "widest", "frame")]
        of_pixels = [now["adjacent"], now["row"][:, [0, 0, 1, 1]], now["column"][:, [0, 1, 0, 1]]]
        estimate, usual = now["close"], dict.fromkeys(("ring", "close", "wide"), np.zeros((), np.float32))
        if self.timed:
            of_quads += [take(self._maps[name], partner) for name in ("ring", "close", "wide")]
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
            of_quads += [usual[name] for name in ("quad", "ring", "close", "wide")]
            of_quads += [take(self._maps["quad"], recent), change * usual["close"]]
            of_pixels += [usual["pixel"], change * usual["pixel"]]
            estimate = (8 * estimate + others * (usual["quad"] + now["wide"] - usual["wide"])) / (8 + others)
        dilution = 1 + 1 / others if others > 0 else 1.0
        local_means = [
            (now[name], usual[name] + now["wide"] - usual["wide"], readings / dilution)
            for name, readings in (("ring", 8), ("close", 32))
        ]
        return Regressors(of_quads, of_pixels, estimate, local_means)

    def _box(self, values: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """Sums over so many quads around each."""
        grids, sums = values.reshape(-1, *self._grid), np.empty_like(values, order="C")
        # A few frames at a time stay in the cache.
        for first in range(0, len(grids), step := max((1 << 16) // grids[0].size, 1)):
            sums.reshape(grids.shape)[first : first + step] = box_sums(
                grids[first : first + step], rows, columns
            )
        return sums

    def _around(self, values: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """The mean over those quads, without the middle one. Spanning the frame would give that one away."""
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
        frames, _, quads = self.signal.shape
        quad = self.signal.mean(axis=1, keepdims=True)
        maps = {"pixel": self.signal, "quad": quad}
        maps |= {
            name: self._around(quad, side, side) for name, side in (("close", 3), ("wide", 9), ("widest", 27))
        }
        # The total less one quad would give that quad away, so each takes the other colour of a chessboard.
        black = np.indices(self._grid).sum(axis=0).ravel() % 2 == 0
        means = [
            (quad @ colour.astype(np.float32) / max(colour.sum(), 1))[..., None] for colour in (black, ~black)
        ]
        maps["frame"] = np.where(black, means[1], means[0]).astype(np.float32)
        pairs = self.signal.reshape(frames, 2, 2, quads)
        maps["row"] = self._around((pairs[:, :, 0] + pairs[:, :, 1]) / 2, 1, 27)
        maps["column"] = self._around((pairs[:, 0] + pairs[:, 1]) / 2, 27, 1)
        # Each pixel touches two pixels of other quads; at the frame's edge, the close mean stands in.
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
