"""Sorting readings by their predicted light onto the joint, a block of frames at a time."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from jaxcic.frames.arrays import box_sums
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.frame import Frame
from jaxcic.frames.light import timing
from jaxcic.frames.light.empty_pixels import EmptyPixels
from jaxcic.frames.light.joint_histogram import JointHistogram, Readings, Scale
from jaxcic.frames.light.mean_image import MeanImage
from jaxcic.frames.light.prediction import NoiseModel, Prediction, predict
from jaxcic.frames.light.quads import Quads, from_quads, quarter_sums, to_quads

# These bound the memory. A prediction for every frame takes far more of it than the codes do.
_BLOCK_PIXELS, _PREDICTED_PIXELS, _FEWEST_FRAMES, _MOST_FRAMES = 1 << 24, 3 << 21, 4, 48
_NARROW = 8
# Neighbours hold a flash if the root of their electrons is this much above the predicted one. Chance does
# that to about 2 % of the readings.
_FLASH = 1.5

# Is told of each frame once its bias is out, with the noise that cleaning added. It returns the distribution
# of the offsets that are left in its pixels, if there are any.
Record = Callable[[Frame, float], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class _Block:
    """Frames of one shape, with what `Record` returned for each."""

    codes: np.ndarray
    bad: np.ndarray | None
    offsets: np.ndarray | None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, frames: slice) -> "_Block":
        bad, offsets = (None if each is None else each[frames] for each in (self.bad, self.offsets))
        return _Block(self.codes[frames], bad, offsets)

    def mean_offsets(self) -> np.ndarray | None:
        return None if self.offsets is None else self.offsets.mean(axis=0, keepdims=True)


class LightSorter:
    """Takes corrected frames, and the peak of their `empty` pixels if they have one.

    Attributes:
        frames: For each frame: its bias, its mean, that mean's error and its pixels.
        timed: Whether every quad spanned two frames.
        least_slope: The least slope of the noise by which readings were judged too high.
    """

    def __init__(self, empty: EmptyPixels | None, frame_bias: bool, record: Record) -> None:
        self.joint: JointHistogram | None = None
        self.empty = empty
        self.mean_image = MeanImage()
        self.frames: list[tuple[float, float, float, int]] = []
        self.timed, self.least_slope = True, np.inf
        self._frame_bias, self._record = frame_bias, record
        self._waiting: list[tuple[Frame, float]] = []
        self._sorting: Future[None] | None = None
        self._scale, self._seen = Scale(0.0, False), 0

    def add(self, corrected: Corrected) -> None:
        frame, shape = corrected.frame, corrected.cutout.shape
        if self._waiting and (corrected.cutout.small or self._waiting[0][0].codes.shape != shape):
            self.flush()
        if corrected.cutout.small:
            self._start(self._stacked([(frame, corrected.added_variance)], shape))
            return
        self._waiting.append((frame, corrected.added_variance))
        size = min(max(_BLOCK_PIXELS // frame.codes.size, _FEWEST_FRAMES), _MOST_FRAMES) & ~1
        # Half a block stays behind, so that the last one is not a lone frame.
        if len(self._waiting) >= size + size // 2:
            self.flush(size)

    def flush(self, frames: int | None = None) -> None:
        """Sort so many of the waiting frames, by default all."""
        if self._waiting:
            block = self._stacked(self._waiting[:frames], self._waiting[0][0].codes.shape)
            del self._waiting[:frames]
            self._start(block)
        if frames is None:
            self._start(None)

    def _start(self, block: _Block | None) -> None:
        """Wait for the last block, and sort this one on another thread while the next frames are read."""
        if self._sorting is not None:
            self._sorting.result()
        if block is not None:
            worker = ThreadPoolExecutor(1)
            self._sorting = worker.submit(self._sort, block)
            worker.shutdown(wait=False)

    def _stacked(self, waiting: list[tuple[Frame, float]], shape: tuple[int, ...]) -> _Block:
        """Each `Frame` is one of this shape, or a batch of them."""
        if not self._seen:
            zero = self.empty.threshold if self.empty else waiting[0][0].hist.peak.level
            self._scale = Scale(zero, self.empty is not None)
        frames = [self._without_offsets(frame) for frame, _ in waiting]
        codes, bad, offsets = np.stack([frame.codes for frame in frames]).reshape(-1, *shape), None, None
        if any(frame.bad is not None for frame in frames):
            masks = [np.zeros(each.codes.shape, bool) if each.bad is None else each.bad for each in frames]
            bad = np.stack(masks).reshape(codes.shape)
        left = [self._record(frame, added) for frame, (_, added) in zip(frames, waiting, strict=True)]
        if known := [each for each in left if each is not None]:
            rows = [0 * known[0] if each is None else each for each in left]
            offsets = np.repeat(rows, len(codes) // len(frames), axis=0)
        self._seen += len(codes)
        self.timed &= len(codes) > 1
        return _even(_Block(codes, bad, offsets))

    def _without_offsets(self, frame: Frame) -> Frame:
        bias = self.empty.bias_of(frame) if self.empty and self._frame_bias else 0.0
        frame = frame.shifted(np.full((1, 1), bias)) if bias else frame
        hist = frame.hist
        mean = hist.average(hist.codes)
        error = np.sqrt(hist.average((hist.codes - mean) ** 2) / hist.total)
        self.frames.append((bias, mean, float(error), hist.total))
        return frame

    def _signal(self, codes: np.ndarray) -> np.ndarray:
        return self._scale.signal(self._scale.height(codes))

    def _sort(self, block: _Block) -> None:
        if not block.codes.size:
            return
        if len(block) == 1:
            self._sort_frames(block, np.zeros(1, int))
        else:
            # A batch of small frames can be very long.
            for part in timing.equal_parts(len(block), max(len(block) // (2 * _MOST_FRAMES), 1)):
                self._sort_movie(block[part])

    def _sort_movie(self, block: _Block) -> None:
        good = None if block.bad is None else (~block.bad.any(axis=0)).astype(np.float32)
        signals = (self._signal(codes) for codes in block.codes)
        quarters = np.stack([quarter_sums(s if good is None else s * good, timing.SIDE) for s in signals])
        apart = timing.distances(quarters)
        period = timing.cycle(apart)
        for phase in (slice(start, None, period) for start in range(period)):
            self._sort_alike(block[phase], quarters[phase], apart[phase, phase])

    def _sort_alike(self, block: _Block, quarters: np.ndarray, apart: np.ndarray) -> None:
        if runs := timing.steady_runs(quarters):
            self._sort_runs([block[run] for run in runs])
        elif block.codes.size > _PREDICTED_PIXELS and len(block) >= 2 * _FEWEST_FRAMES:
            for half in timing.equal_parts(len(block), 2):
                self._sort_alike(block[half], quarters[half], apart[half, half])
        else:
            self._sort_frames(block, timing.partners(apart))

    def _sort_frames(self, block: _Block, partner: np.ndarray) -> None:
        """With a prediction for each frame."""
        quads = Quads(self._signal(block.codes), None if block.bad is None else ~block.bad, partner)
        prediction = predict(quads, self._scale.clipped)
        del quads
        apart = np.array(
            [self._apart(*each, prediction.model) for each in zip(block.codes, prediction.light, strict=True)]
        )
        self._count(block, partner, prediction, block.offsets, apart)

    def _apart(self, codes: np.ndarray, light: np.ndarray, model: NoiseModel) -> np.ndarray:
        """Return, in quads, the readings whose eight neighbours are not much brighter than predicted.

        A spot can be too small to reach beyond a quad. A reading's own value plays no part here.
        """
        predicted = from_quads(light, codes.shape)
        excess = self._signal(codes) - predicted
        limit = _FLASH * np.sqrt(16 * model.at(predicted)) + _FLASH**2 * model.slope / 2
        return to_quads((box_sums(excess, 3, 3) - excess < limit)[None])[0]

    def _sort_runs(self, runs: list[_Block]) -> None:
        """With one prediction for all the frames of a run: that of their mean, which then fills a quad."""
        means = np.zeros((len(runs), *runs[0].codes.shape[1:]), np.float32)
        good = None if runs[0].bad is None else np.empty(means.shape, bool)
        for number, (run, mean) in enumerate(zip(runs, means, strict=True)):
            for frame, codes in enumerate(run.codes):
                mean += self._signal(codes) if run.bad is None else self._signal(codes) * ~run.bad[frame]
            readings = len(run) if run.bad is None else (~run.bad).sum(axis=0, dtype=np.uint8)
            mean /= np.maximum(readings, 1)
            if good is not None:
                good[number] = readings
        quads = Quads(means, good, timing.partners_in_order(len(runs)), paired=False)
        light, anomalous, model = predict(quads, self._scale.clipped)
        model = model.times(sum(map(len, runs)) / len(runs))
        for number, run in enumerate(runs):
            prediction = Prediction(light[number, None], anomalous[number, None], model)
            self._count(run, timing.partners_in_order(len(run)), prediction, run.mean_offsets())

    def _count(
        self,
        block: _Block,
        partner: np.ndarray,
        prediction: Prediction,
        offsets: np.ndarray | None,
        apart: np.ndarray | None = None,
    ) -> None:
        """`offsets` has an entry for each prediction."""
        codes = to_quads(block.codes)
        frames, _, quads = codes.shape
        usable: np.ndarray = np.ones((frames, 1, quads), bool)
        if block.bad is not None:
            usable = np.logical_not(to_quads(block.bad).any(axis=1, keepdims=True))
        self.joint = self.joint or JointHistogram(self._scale, prediction.model)
        self.joint.add(Readings(codes, usable, apart, partner, offsets), prediction)
        self.least_slope = min(self.least_slope, prediction.model.slope)
        self.mean_image.add(block.codes, block.bad, prediction.light)


def _even(block: _Block) -> _Block:
    """Of even height and width. Narrow frames become the rows of one, so that quads span time."""
    side = min(block.codes.shape[1:])
    as_rows = side < _NARROW and len(block) > 1

    def cut(cube: np.ndarray) -> np.ndarray:
        if as_rows:
            cube = cube.reshape(1, len(cube), -1)
        elif side < 2:
            cube = cube.ravel()[: cube.size & ~1].reshape(1, -1, 2)
        return cube[:, : cube.shape[1] & ~1, : cube.shape[2] & ~1]

    codes, bad = cut(block.codes), None if block.bad is None else cut(block.bad)
    return _Block(codes, bad, block.mean_offsets() if as_rows else block.offsets)
