"""The mean frame of a scene, with its predicted light and its masks, for plots."""

import numpy as np

from jaxcic.frames.light.quads import from_quads

_MAX_SIDE = 256  # A larger image is binned down to at most this many pixels a side.


class MeanImage:
    """Averages the frames that have the same shape as the first."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, 0, 0))
        self._frames = 0

    def add(self, codes: np.ndarray, bad: np.ndarray | None, light: np.ndarray) -> None:
        """Add frames, and their predicted `light` as from `to_quads`: one for each frame, or one for all."""
        shape = codes.shape[1:]
        if not self._frames:
            self._sums = np.zeros((3, *shape))
        if shape == self._sums.shape[1:]:
            self._frames += len(codes)
            self._sums[0] += (codes if bad is None else codes * ~bad).sum(axis=0, dtype=np.float32)
            self._sums[1] += len(codes) if bad is None else (~bad).sum(axis=0, dtype=np.uint16)
            self._sums[2] += from_quads(light.mean(axis=0) * len(codes), shape)

    def binned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean code, the mean predicted light, and the share of readings that was masked."""
        sums, readings = self._sums, float(self._frames)
        for axis in (1, 2):
            side = -(-sums.shape[axis] // _MAX_SIDE)
            whole = sums.take(np.arange(sums.shape[axis] // side * side), axis)
            sums = np.add.reduceat(whole, np.arange(0, whole.shape[axis], side), axis)
            readings *= side
        codes, good, light = sums
        mean_codes = np.divide(codes, good, out=np.full(good.shape, np.nan), where=good > 0)
        return mean_codes, light / readings, 1 - good / readings
