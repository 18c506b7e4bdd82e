"""How the noise of lit frames correlates between neighbouring pixels.

Differences of frames drop the steady scene and any fixed pattern. What is left of the scene has passed the
optics, so it lies at low spatial frequencies. At the others, noise that correlates by r between neighbours
has the spectrum 1 + 2r·cos(k).
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from jaxcic.frames.arrays import run_starts
from jaxcic.frames.frame import Frame

_TILE = 16
# Tiles are summed in this many batches, whose scatter gives the errors.
_BATCHES = 64
_ENOUGH_TILES = 1 << 15
_SIGNIFICANT = 4.5
# A correlation of this size changes a pixel's variance by about 4 %.
_MATTERS = 0.02

_FOURIER = np.fft.fft(np.eye(_TILE)).astype(np.complex64)
_KX, _KY = (
    2 * np.pi * np.abs(k).ravel()
    for k in np.meshgrid(np.fft.rfftfreq(_TILE), np.fft.fftfreq(_TILE), indexing="ij")
)
# How far from coarse detail, from 0 to over 1. Offsets of lines, and a tile's edges, lie near the axes.
_FINENESS = np.minimum(np.hypot(_KY, _KX), 2.5 * np.minimum(_KY, _KX)) / np.pi
_FINE, _COARSE = _FINENESS > 0.5, (_FINENESS > 0.2) & (_FINENESS <= 0.5)
# A line of a tile has one pair fewer than it has pixels.
_NEXT = [2 * np.cos(k) * (1 - 1 / _TILE) for k in (_KY, _KX)]
_TERMS = np.stack(
    [np.ones(_KY.size), *_NEXT, _NEXT[0] * _NEXT[1], 2 * np.cos(2 * _KY), 2 * np.cos(2 * _KX)], axis=1
)


@dataclass(frozen=True)
class Correlation:
    """That of the noise.

    Attributes:
        significant: Between neighbouring rows, and columns; 0 where not significant.
        error: Of either, including a correlation that was seen but is not significant.
        reaches_further: Pixels that are no direct neighbours correlate too.
        resampled: On both axes, even the finest detail correlates, and pixels two apart do so negatively.
            Optics cannot do that, but an interpolating kernel does.
    """

    significant: tuple[float, float]
    error: float
    reaches_further: bool
    resampled: bool

    @property
    def like_deferred(self) -> bool:
        """Positive, along one axis, and for one pixel; or absent."""
        return min(self.significant) == 0 and not self.reaches_further

    @property
    def matters(self) -> bool:
        return max(map(abs, self.significant)) > _MATTERS

    @property
    def message(self) -> str:
        parts = zip(self.significant, ("rows", "columns"), strict=True)
        listed = " and ".join(f"by {value:+.2f} between {name}" for value, name in parts if value)
        return f"The noise of neighbouring pixels correlates, {listed}."


class NoiseSpectrum:
    """Sums the spectra of small tiles, each scaled to one, by the octave of their noise."""

    def __init__(self) -> None:
        self._previous: np.ndarray | None = None
        self._sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((_BATCHES, _KX.size + 1)))
        self._tiles = 0

    def add(self, frame: Frame) -> None:
        if self._tiles >= _ENOUGH_TILES or min(frame.codes.shape) < _TILE:
            return
        values = frame.centred()
        if self._previous is not None and self._previous.shape == values.shape:
            self._add_tiles(values - self._previous)
        self._previous = values

    def _add_tiles(self, image: np.ndarray) -> None:
        rows, columns = (length // _TILE for length in image.shape)
        whole = image[: rows * _TILE, : columns * _TILE].reshape(rows, _TILE, columns, _TILE)
        tiles = whole.swapaxes(1, 2).reshape(-1, _TILE, _TILE)
        good, number = np.isfinite(tiles), np.full(len(tiles), _TILE**2)
        if not good.all():
            number = good.sum(axis=(1, 2))
            means = np.nansum(tiles, axis=(1, 2)) / np.maximum(number, 1).astype(np.float32)
            tiles = np.where(good, tiles, means[:, None, None])
        power = _power(tiles)
        noise = power @ (_FINE / _FINE.sum()).astype(np.float32)
        coarse = power @ (_COARSE / _COARSE.sum()).astype(np.float32)
        # Tiles with a bright spot would only add noise.
        used = np.flatnonzero((number > 0.97 * _TILE**2) & (noise > 0.05 * _TILE**2) & (coarse < 8 * noise))
        octaves = np.log2(noise[used]).astype(int)
        # A place keeps its batch for eight frames, because successive differences share a frame.
        batches = (used + self._tiles // (8 * len(tiles)) * len(tiles)) % _BATCHES
        scaled = np.column_stack([power[used] / noise[used, None], np.ones(used.size, np.float32)])
        slots = octaves * _BATCHES + batches
        order = np.argsort(slots)
        starts = run_starts(slots[order])
        sums = np.add.reduceat(scaled[order], starts)
        for octave, batch, each in zip(*np.divmod(slots[order[starts]], _BATCHES), sums, strict=True):
            self._sums[octave][batch] += each
        self._tiles += len(tiles)

    def measure(self) -> Correlation | None:
        """None if there are too few tiles, or if a single frame's scene fills the whole spectrum."""
        single = not self._tiles
        if single and self._previous is not None:
            self._add_tiles(self._previous)
        sums = self._brighter_tiles()
        if len(sums) < 16:
            return None
        # Go to ever finer detail, until the scene is gone.
        for lowest in (0.2, 0.45, 0.7):
            wide, wide_errors = _fit(sums, lowest, 6)
            near, errors = _fit(sums, lowest, 3)
            further = bool(np.any(np.abs(wide[2:]) > 3 * wide_errors[2:] + 0.05 * np.abs(near).max()))
            round_ = bool(np.all(near > 2 * errors))
            if not further and not round_:
                break
        two_apart = np.divide(*_fit(sums, 0.2, 6))[3:]
        ringing = two_apart.max() < -3 and two_apart.sum() < -_SIGNIFICANT * np.sqrt(2)
        resampled = bool(round_ and ringing and near.sum() > _SIGNIFICANT * np.hypot(*errors))
        if round_ and near.min() < 5 * _MATTERS:
            # What both axes share is light.
            near, errors = near - near.min(), np.full(2, np.hypot(*errors))
        rows, columns = np.where(np.abs(near) > _SIGNIFICANT * errors, near, 0.0).tolist()
        doubt = 0.0 if rows or columns else max(near.max(), 0.0)
        found = Correlation((rows, columns), float(np.hypot(errors.max(), doubt)), further, resampled)
        return None if single and not (found.like_deferred or resampled) else found

    def _brighter_tiles(self) -> np.ndarray:
        """Sums by batch. Read noise dilutes the correlation, so the quietest tiles go if enough are left."""
        if not self._sums:
            return np.zeros((0, 0))
        octaves = np.array(sorted(self._sums))
        sums = np.array([self._sums[octave] for octave in octaves], float)
        shares = np.cumsum(sums[..., -1].sum(axis=1)) / sums[..., -1].sum()
        bright = octaves > octaves[shares.searchsorted(0.1)] + 2
        total = (sums[bright] if shares[~bright][-1] < 0.8 else sums).sum(axis=0)
        return total[total[:, -1] > 0]


def _power(tiles: np.ndarray) -> np.ndarray:
    """At `_KX` and `_KY`. For such small tiles, two matrix products are much quicker than an FFT."""
    along = (tiles.reshape(-1, _TILE) @ _FOURIER[:, : _TILE // 2 + 1].copy().view(np.float32)).view(
        np.complex64
    )
    across = along.reshape(len(tiles), _TILE, -1).swapaxes(1, 2).reshape(-1, _TILE) @ _FOURIER
    return (across.real**2 + across.imag**2).reshape(len(tiles), -1)


def _fit(sums: np.ndarray, lowest: float, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlations and their errors, from detail finer than `lowest`."""
    band = np.flatnonzero(lowest < _FINENESS)
    each = np.linalg.lstsq(_TERMS[band, :terms], sums[:, band].T, rcond=None)[0]
    total = each[0].sum()
    values = each[1:].sum(axis=1) / total
    errors = np.std(each[1:] - np.outer(values, each[0]), axis=1, ddof=3) * np.sqrt(len(sums)) / abs(total)
    return values, errors
