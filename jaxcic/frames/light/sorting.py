"""Sorting readings by their predicted light onto a fine ladder, a block of frames at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxcic.frames.arrays import run_starts
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.defects.step import Cleaned
from jaxcic.frames.frame import Frame
from jaxcic.frames.light import cells as cutting
from jaxcic.frames.light.empty_pixels import EmptyPixels
from jaxcic.frames.light.picture import Picture
from jaxcic.frames.light.prediction import NoiseLaw, Prediction, predict

# Calm cells take the first RUNGS rungs, and busy ones as many again. A rung is a tenth of the noise high.
RUNGS, _RUNG, _BELOW = 2048, 0.1, 128
_BLOCK_PIXELS, _BLOCK_FRAMES = 1 << 22, (4, 48)
_PIXELS_AT_ONCE = 1 << 17
# A reading is left out with its cell where it lies this many deviations, and gains, above its prediction.
DEVIATIONS, GAINS = 6.5, 14.0
# The contrast says nothing of a reading whose cell holds others this much noisier.
_UNEQUAL = 12.0
_CODE_BITS = 32

# What is summed on each rung. With r = signal − light, and d the cell's contrast with the reading's own sign,
# r·d has the mean of the noise variance. `step` is the plain difference from the partner, in raw codes.
SUMS = (
    *("one", "light", "light2", "r", "r2", "r_light", "d", "rd", "rd2", "cross2", "rest2"),
    *("u", "step", "u_step", "u_step2"),
)

# Is told of each frame once its bias is out, with the noise that cleaning added. It returns the distribution
# of the offsets that are left in its pixels, if there are any.
Record = Callable[[Frame, float], np.ndarray | None]


class LightSorter:
    """Takes cleaned frames, and keeps for each rung the counts of its codes and the sums in `SUMS`.

    Attributes:
        sums: Shape (sums, halves of the data, rungs).
        empty: The peak of empty pixels in the first block, if it has one.
        frames: For each frame: its bias, its mean, that mean's error and its pixels.
        offsets: The sum of those distributions over the readings on each rung.
        timed: Whether every cell spanned two frames.
        least_slope: The least slope of the noise by which readings were judged too high.
    """

    def __init__(self, total: int | None, frame_bias: bool, record: Record) -> None:
        self.sums = np.zeros((len(SUMS), 2, 2 * RUNGS))
        self.empty: EmptyPixels | None = None
        self.picture = Picture()
        self.frames: list[tuple[float, float, float, int]] = []
        self.timed, self.least_slope = True, np.inf
        self._total, self._frame_bias, self._seen = total or 0, frame_bias, 0
        self._waiting: list[tuple[Frame, float]] = []
        self._counts: CodeCounts | None = None
        self._zero: float | None = None
        self._ladder: NoiseLaw | None = None
        self._record = record
        self._left: tuple[int, list[np.ndarray | None]] = (0, [])
        self.offsets: np.ndarray | None = None

    def add(self, cleaned: Cleaned) -> None:
        frame, shape = cleaned.frame, cleaned.cutout.shape
        if self._waiting and (cleaned.cutout.small or self._waiting[0][0].codes.shape != shape):
            self.flush()
        if cleaned.cutout.small:
            self._sort_block([(frame, cleaned.added_variance)], shape)
            return
        # The source may fill the same buffer again.
        self._waiting.append((replace(frame, codes=frame.codes.copy()), cleaned.added_variance))
        size = int(np.clip(_BLOCK_PIXELS // frame.codes.size, *_BLOCK_FRAMES)) & ~1
        # Half a block stays behind, so that the last one is not a lone frame.
        if len(self._waiting) >= size + size // 2:
            block, self._waiting = self._waiting[:size], self._waiting[size:]
            self._sort_block(block, shape)

    def flush(self) -> None:
        if self._waiting:
            block, self._waiting = self._waiting, []
            self._sort_block(block, block[0][0].codes.shape)

    def counts(self, rungs: np.ndarray) -> CodeCounts:
        """The codes on these rungs."""
        assert self._counts is not None
        chosen = np.isin(self._counts.codes >> _CODE_BITS, rungs)
        codes = (self._counts.codes[chosen] & (1 << _CODE_BITS) - 1) - (1 << _CODE_BITS - 1)
        return CodeCounts.gather(codes, self._counts.counts[chosen])

    def rung_of(self, light: np.ndarray) -> np.ndarray:
        assert self._ladder is not None
        return (self._ladder.stabilised(light) / _RUNG + _BELOW).clip(0, RUNGS - 1).astype(np.int16)

    def _sort_block(self, block: list[tuple[Frame, float]], shape: tuple[int, ...]) -> None:
        frames = [frame for frame, _ in block]
        if self._zero is None:
            self.empty = EmptyPixels.find(frames)
            self._zero = self.empty.threshold if self.empty else frames[0].tally.peak.level
        frames = [self._levelled(frame) for frame in frames]
        codes = np.stack([frame.codes for frame in frames]).reshape(-1, *shape)
        weights = [self._record(frame, added) for frame, (_, added) in zip(frames, block, strict=True)]
        self._left = (self._seen, weights)
        good = None
        if any(frame.bad is not None for frame in frames):
            good = ~np.stack([np.zeros(f.codes.shape, bool) if f.bad is None else f.bad for f in frames])
        first, self._seen = self._seen, self._seen + len(codes)
        self.timed &= len(codes) > 1
        for start in range(0, len(codes), step := _step(codes)):
            part = slice(start, start + step if len(codes) - start >= 2 * step else None)
            self._sort_cube(
                _even(codes[part]),
                None if good is None else _even(good.reshape(codes.shape)[part]),
                first + start,
            )
            if part.stop is None:
                break

    def _levelled(self, frame: Frame) -> Frame:
        bias = self.empty.bias_of(frame) if self.empty and self._frame_bias else 0.0
        frame = frame.shifted(np.full((1, 1), bias)) if bias else frame
        tally = frame.tally
        mean = tally.average(tally.codes)
        error = np.sqrt(tally.average((tally.codes - mean) ** 2) / tally.total)
        self.frames.append((bias, mean, float(error), tally.total))
        return frame

    def _sort_cube(self, codes: np.ndarray, good: np.ndarray | None, first: int) -> None:
        if not codes.size:
            return
        raw = codes.astype(np.float32) - np.float32(self._zero)
        signal = np.maximum(raw, 0) if self.empty else raw
        apart = cutting.distances(signal if good is None else signal * good.all(axis=0))
        period = cutting.cycle(apart)
        for phase in (slice(start, None, period) for start in range(period)):
            cells = cutting.Cells(
                signal[phase], None if good is None else good[phase], cutting.partners(apart[phase, phase])
            )
            prediction = predict(cells, self.empty is not None)
            self._ladder = self._ladder or prediction.law
            self.least_slope = min(self.least_slope, prediction.law.slope)
            self._sort_cells(
                cells, prediction, cutting.in_cells(codes[phase]), np.arange(len(codes))[phase] + first
            )
            self.picture.add(codes[phase], None if good is None else good[phase], prediction.light)

    def _sort_cells(
        self, cells: cutting.Cells, prediction: Prediction, codes: np.ndarray, numbers: np.ndarray
    ) -> None:
        light, busy, law = prediction
        pieces = np.array_split(np.arange(len(codes)), min(-(-codes.size // _PIXELS_AT_ONCE), len(codes)))
        sound, noisiest = np.empty_like(cells.usable), np.empty(busy.shape, np.float32)
        for at in pieces:
            predicted = cutting.take(light, at)
            residual, variance = cutting.take(cells.signal, at) - predicted, law.at(predicted)
            reach = DEVIATIONS * np.sqrt(variance)
            near = (residual < reach + GAINS * law.slope / 2) & (residual > -reach)
            sound[at] = cells.usable[at] & near.all(axis=1, keepdims=True)
            noisiest[at] = variance.max(axis=1, keepdims=True)
        by_time, places = cells.timed and self._total >= 4, np.arange(codes.shape[2])
        lowest = int(codes.min())
        span = int(codes.max()) - lowest + 1
        keys = []
        for at in pieces:
            partner, own, predicted = cells.partner[at], cutting.take(codes, at), cutting.take(light, at)
            kept = np.maximum(noisiest[at], noisiest[partner]) < _UNEQUAL * law.at(predicted)
            kept &= sound[at] & sound[partner]
            rung = self.rung_of(predicted) + np.int16(RUNGS) * busy[at]
            half = 2 * numbers[at, None, None] >= self._total if by_time else 2 * places >= len(places)
            self._add_offsets(numbers[at], rung, kept)
            order, slots = _in_order(rung + np.int16(2 * RUNGS) * half, kept)
            other = cutting.take(codes, partner) if cells.timed else own[:, ::-1]
            contrast = cells.contrast(cutting.take, at) * cutting.SIGNS
            own, other, signal, predicted, contrast = (
                each.take(order, mode="clip")
                for each in (own, other, cutting.take(cells.signal, at), predicted, contrast)
            )
            raw = own.astype(np.float32)
            plain = raw - np.float32(self._zero) - predicted
            self._add_sums(
                slots, predicted, signal - predicted, contrast, plain, raw - other.astype(np.float32)
            )
            # Narrow keys sort much faster.
            kind = np.int32 if 2 * RUNGS * span < 1 << 31 else np.int64
            keys.append((slots & 2 * RUNGS - 1).astype(kind) * span + (own.astype(kind) - lowest))
        tally = CodeCounts.of(np.concatenate(keys))
        rungs, values = np.divmod(tally.codes, span)
        joined = (rungs << _CODE_BITS) + values + (lowest + (1 << _CODE_BITS - 1))
        self._counts = CodeCounts(joined, tally.counts).plus(self._counts)

    def _add_sums(
        self,
        slots: np.ndarray,
        light: np.ndarray,
        r: np.ndarray,
        d: np.ndarray,
        u: np.ndarray,
        step: np.ndarray,
    ) -> None:
        """Add the terms of `SUMS`, for readings in the order of their `slots`: half and rung."""
        if not slots.size:
            return
        starts = run_starts(slots)
        sums = [np.diff(starts, append=slots.size)]
        sums += [np.add.reduceat(term, starts) for term in _terms(light.astype(float), r, d, u, step)]
        self.sums.reshape(len(SUMS), -1)[:, slots[starts]] += sums

    def _add_offsets(self, numbers: np.ndarray, rung: np.ndarray, kept: np.ndarray) -> None:
        first, of_frames = self._left
        for number, own, used in zip(numbers, rung, kept, strict=True):
            # A batch of small frames has one distribution.
            if (weights := of_frames[min(number - first, len(of_frames) - 1)]) is not None:
                added = np.outer(np.bincount(own[used], minlength=2 * RUNGS), weights)
                self.offsets = added if self.offsets is None else self.offsets + added


def _terms(
    light: np.ndarray, r: np.ndarray, d: np.ndarray, u: np.ndarray, step: np.ndarray
) -> Iterator[np.ndarray]:
    """Those of `SUMS` after the first, each made when it is needed, while its factors are in the cache."""
    yield from (light, light * light, r, (r2 := r * r))
    yield from (r * light, d, (rd := r * d), rd * rd)
    yield from (r2 * (rest2 := (d - r) ** 2), rest2)
    yield from (u, step, (u_step := u * step), u_step * u_step)


def _in_order(slots: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the kept readings, sorted by their slots; and those slots.

    One sort of both, packed together, makes the many sums several times quicker than `bincount` does.
    """
    bits = (slots.size - 1).bit_length()
    kind = np.uint32 if (4 * RUNGS).bit_length() + bits <= 32 else np.uint64
    packed = np.maximum(slots, np.int16(4 * RUNGS) * ~kept).astype(kind).ravel() << kind(bits)
    packed |= np.arange(slots.size, dtype=kind)
    packed.sort()
    packed = packed[: np.count_nonzero(kept)]
    return (packed & kind((1 << bits) - 1)).astype(np.intp), packed >> kind(bits)


def _step(codes: np.ndarray) -> int:
    """Frames to sort at once: a batch of small ones is cut into blocks, unless each becomes a row."""
    return len(codes) if min(codes.shape[1:]) < 8 else 2 * _BLOCK_FRAMES[1]


def _even(cube: np.ndarray) -> np.ndarray:
    """A cube of even height and width. Narrow frames become the rows of one, so that cells span time."""
    if min(cube.shape[1:]) < 8 and len(cube) > 1:
        cube = cube.reshape(1, len(cube), -1)
    elif min(cube.shape[1:]) < 2:
        cube = cube.ravel()[: cube.size & ~1].reshape(1, -1, 2)
    return cube[:, : cube.shape[1] & ~1, : cube.shape[2] & ~1]
