"""Divide frames into quads, and compute the regressors that predict each quad's intensity.

A quad is 2 × 2 pixels of a frame and of its partner, a similar frame near it in time. Under steady light it
spans a whole run of frames. No regressor of a quad uses any of the quad's own readings (pixel values), so
sorting pixels by the prediction causes no selection bias. Corners 0 and 1 are its top row, 2 and 3 below.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums

SIGNS = np.array([1, -1, -1, 1], np.float32)[:, None]  # Each corner's sign in `contrast`.
# The sides of the boxes that are averaged, in quads. Small boxes follow detail; dim light needs large ones.
_CLOSE, _WIDE, _WIDEST = 3, 9, 27
# The maps of `Quads._surroundings` that are also averaged over the other frames, to give the steady pattern.
_STEADY = ("pixel", "quad", "ring", "close", "wide", "frame")


def select(values: np.ndarray, frames: np.ndarray, places: np.ndarray | None) -> np.ndarray:
    """From (frames, corners, quads), take whole frames; or quad `places[i]` of `frames[i]`, as one frame."""
    if places is None:
        return values[frames[0], None] if len(frames) == 1 else values[frames]
    corners, quads = values.shape[1:]
    return values.take((frames * corners + np.arange(corners)[:, None]) * quads + places)[None]


def to_quads(cube: np.ndarray) -> np.ndarray:
    """Rearrange frames of even height and width into the shape (frames, 4 corners, quads)."""
    frames, height, width = cube.shape
    return cube.reshape(frames, height // 2, 2, width // 2, 2).transpose(0, 2, 4, 1, 3).reshape(frames, 4, -1)


def from_quads(quads: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `to_quads`, for one frame."""
    return quads.reshape(2, 2, shape[0] // 2, shape[1] // 2).transpose(2, 0, 3, 1).reshape(shape)


def contrast(quads: np.ndarray) -> np.ndarray:
    """Return the mixed second difference a − b − c + d of each quad's corners.

    Applied to the difference from the partner frame, it cancels both a steady scene, however uneven, and a
    changing one that is smooth. Only noise is left.
    """
    return quads[:, :1] - quads[:, 1:2] - quads[:, 2:3] + quads[:, 3:]


def quarter_sums(image: np.ndarray, side: int) -> np.ndarray:
    """Sum over squares of even side, separately by parity of row and column: shape (4, rows, columns)."""
    rows, columns = (length // side for length in image.shape)
    whole = image[: rows * side, : columns * side].reshape(rows, side // 2, 2, -1)
    lines = whole.sum(axis=1, dtype=np.float32).reshape(-1, side)
    sums = (np.arange(side) % 2 == [[0], [1]]).astype(np.float32) @ lines.T
    return sums.reshape(2, rows, 2, columns).transpose(2, 0, 1, 3).reshape(4, rows, columns)


class Regressors(NamedTuple):
    """The predictors of some quads' intensity, all computed from readings outside them.

    Attributes:
        of_quads, of_pixels: Regressors with one value for each quad, and with one for each of its corners.
        estimate: A first estimate of the intensity.
        local_means: For two neighbourhoods: the mean, its expected value, and its effective sample size.
    """

    of_quads: list[np.ndarray]
    of_pixels: list[np.ndarray]
    estimate: np.ndarray
    local_means: list[tuple[np.ndarray, np.ndarray, float]]


class Quads:
    """A block of frames in quads. `signal` is a float32 cube of even sides; `good` marks usable readings.

    `partner` is the index of each frame's partner. If not `paired`, each frame is the mean of a run of
    frames, there are at least three, and a quad spans only one of them.
    """

    def __init__(
        self, signal: np.ndarray, good: np.ndarray | None, partner: np.ndarray, paired: bool = True
    ) -> None:
        frames, height, width = signal.shape
        self.partner, self._is_movie, self._paired = partner, frames > 1, paired
        self._grid = (height // 2, width // 2)
        self.signal = to_quads(signal)
        self.usable: np.ndarray = np.ones((frames, 1, self.signal.shape[2]), bool)
        if good is not None:
            good = to_quads(good)
            self.usable = np.asarray(good.all(axis=1, keepdims=True))
            # Bad readings are replaced by the mean of the good ones around them.
            sums = self._box((self.signal * good).sum(axis=1, keepdims=True), _WIDE, _WIDE)
            numbers = self._box(good.sum(axis=1, keepdims=True, dtype=np.float32), _WIDE, _WIDE)
            self.signal = np.where(good, self.signal, sums / np.maximum(numbers, 1))
        self._maps = self._surroundings()
        self._totals = {name: self._maps[name].sum(axis=0, keepdims=True) for name in _STEADY}

    def noise(self, frames: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Estimate one reading's variance from each quad's `contrast`, less its partner's if it has one."""
        signal = select(self.signal, frames, places)
        if not self._is_movie:
            return contrast(signal) ** 2 / 4
        return contrast(signal - select(self.signal, self.partner[frames], places)) ** 2 / 8

    def regressors(self, frames: np.ndarray, places: np.ndarray | None = None) -> Regressors:
        """Return the regressors of the quads that `select` takes from these frames."""
        take = partial(select, places=places)
        partner, others = self.partner[frames], len(self.partner) - (2 if self._paired else 1)
        now = {name: take(each, frames) for name, each in self._maps.items()}
        of_quads = [now[name] for name in ("ring", "close", "wide", "widest", "frame")]
        of_pixels = [now["adjacent"], now["row"][:, [0, 0, 1, 1]], now["column"][:, [0, 1, 0, 1]]]
        estimate, steady = now["close"], dict.fromkeys(("ring", "close", "wide"), np.zeros((), np.float32))
        if self._is_movie:
            of_quads += [take(self._maps[name], partner) for name in ("ring", "close", "wide")]
        if others > 0:
            steady = {name: take(self._totals[name], 0 * frames) - now[name] for name in _STEADY}
            for name, total in steady.items():
                if self._paired:
                    total -= take(self._maps[name], partner)
                total /= others
            # The frame next in time on the side away from the partner, or else the one beyond the partner.
            recent = 2 * frames - partner
            recent = np.where((recent < 0) | (recent >= len(self.partner)), 2 * partner - frames, recent)
            # Light that fades or flickers as a whole scales the steady pattern.
            change = now["frame"] - steady["frame"]
            of_quads += [steady[name] for name in ("quad", "ring", "close", "wide")]
            of_quads += [take(self._maps["quad"], recent), change * steady["close"]]
            of_pixels += [steady["pixel"], change * steady["pixel"]]
            # Average the 8 quads around with the same quad in the other frames, corrected for any change.
            from_others = steady["quad"] + now["wide"] - steady["wide"]
            estimate = (8 * estimate + others * from_others) / (8 + others)
        # The ring has 8 readings, and the close box 32. The expected values' noise makes them count less.
        dilution = 1 + 1 / others if others > 0 else 1.0
        local_means = [
            (now[name], steady[name] + now["wide"] - steady["wide"], readings / dilution)
            for name, readings in (("ring", 8), ("close", 32))
        ]
        return Regressors(of_quads, of_pixels, estimate, local_means)

    def _box(self, values: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """Sum over a box of quads around each. A few frames at a time stay in the cache."""
        grids = values.reshape(-1, *self._grid)
        sums, step = np.empty(grids.shape, grids.dtype), max((1 << 16) // grids[0].size, 1)
        for first in range(0, len(grids), step):
            sums[first : first + step] = box_sums(grids[first : first + step], rows, columns)
        return sums.reshape(values.shape)

    def _around(self, values: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """Average over a box, leaving out its central quad."""
        # A box that covered the frame would give a constant less that quad, and so reveal it.
        height, width = self._grid
        rows, columns = min(rows, max(height // 2 | 1, 3)), min(columns, max(width // 2 | 1, 3))
        down = box_sums(np.ones((height, 1), np.float32), rows, 1)
        number = (down * box_sums(np.ones((1, width), np.float32), 1, columns)).ravel() - 1
        means = self._box(values, rows, columns)
        means -= values
        means /= np.where(number > 0, number, np.float32(np.inf))
        return means

    def _surroundings(self) -> dict[str, np.ndarray]:
        """Return each quad's own signal ("pixel", "quad"), and means outside it.

        "adjacent" and "ring" cover the pixels that touch it; "close", "wide" and "widest" boxes of quads;
        "row" and "column" its own lines, which share its bias; and "frame" the whole frame.
        """
        frames, _, quads = self.signal.shape
        quad = self.signal.mean(axis=1, keepdims=True)
        maps = {"pixel": self.signal, "quad": quad}
        for name, side in (("close", _CLOSE), ("wide", _WIDE), ("widest", _WIDEST)):
            maps[name] = self._around(quad, side, side)
        # A leave-one-out mean would reveal the quad left out, so each uses the other colour of a chessboard.
        black = np.indices(self._grid).sum(axis=0).ravel() % 2 == 0
        of_black, of_white = (quad @ each.astype(np.float32) / max(each.sum(), 1) for each in (black, ~black))
        maps["frame"] = np.where(black, of_white[..., None], of_black[..., None]).astype(np.float32)
        pairs = self.signal.reshape(frames, 2, 2, quads)  # The middle axes are the corner's row and column.
        maps["row"] = self._around((pairs[:, :, 0] + pairs[:, :, 1]) / 2, 1, _WIDEST)
        maps["column"] = self._around((pairs[:, 0] + pairs[:, 1]) / 2, _WIDEST, 1)
        # Each pixel touches two pixels of other quads; at the frame's edge, the close mean stands in.
        maps["adjacent"] = np.empty(self.signal.shape, np.float32)
        for adjacent, signal, close in zip(maps["adjacent"], self.signal, maps["close"], strict=True):
            corners = signal.reshape(2, 2, *self._grid)  # Corner row, corner column, quad row, quad column.
            vertical, horizontal = np.broadcast_to(close.reshape(self._grid), (2, *corners.shape)).copy()
            vertical[0, :, 1:], vertical[1, :, :-1] = corners[1, :, :-1], corners[0, :, 1:]
            horizontal[:, 0, :, 1:], horizontal[:, 1, :, :-1] = corners[:, 1, :, :-1], corners[:, 0, :, 1:]
            vertical += horizontal
            np.divide(vertical.reshape(4, -1), 2, out=adjacent)
        maps["ring"] = maps["adjacent"].mean(axis=1, keepdims=True)
        return maps
