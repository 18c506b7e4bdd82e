"""Sort the readings of a scene by their predicted intensity, a block of frames at a time."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from jaxcic.frames.arrays import box_sums
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.frame import Frame
from jaxcic.frames.light import timing
from jaxcic.frames.light.empty_pixels import EmptyPixels
from jaxcic.frames.light.joint_histogram import JointHistogram, Readings, Scale
from jaxcic.frames.light.mean_image import MeanImage
from jaxcic.frames.light.prediction import NoiseModel, Prediction, predict
from jaxcic.frames.light.quads import Quads, from_quads, quarter_sums, to_quads

# These bound the memory. A prediction for every frame takes far more of it than the codes do.
_BLOCK_PIXELS, _PREDICTED_PIXELS, _FEWEST_FRAMES, _MOST_FRAMES = 1 << 24, 3 << 21, 4, 48
_NARROW = 8  # Frames with a shorter side, such as spectra, are stacked into one image.
# Neighbours hold a flash if the square root of their electrons exceeds the predicted one by this much.
# Chance does that to about 2 % of the readings.
_FLASH = 1.5


@dataclass(frozen=True, eq=False)
class _Block:
    """Frames of one shape, with their masks and the distributions of their sub-bin bias offsets."""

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
    """Sorts frames into a `JointHistogram`. `empty` is their zero-electron peak, if they have one.

    Attributes:
        is_movie: Whether every quad spanned two frames.
        least_slope: The smallest slope of a noise model by which outliers were rejected.
    """

    def __init__(self, empty: EmptyPixels | None) -> None:
        self.joint: JointHistogram | None = None
        self.mean_image = MeanImage()
        self.is_movie, self.least_slope = True, np.inf
        self._waiting: list[tuple[Frame, np.ndarray | None]] = []
        self._sorting: Future[None] | None = None
        self._scale = Scale(empty.threshold, True) if empty else Scale(np.nan, False)

    def add(self, frame: Frame, cutout: Cutout, offsets: np.ndarray | None) -> None:
        """Take a corrected frame or batch, and the distribution of its sub-bin offsets if it has any."""
        if self._waiting and (cutout.small or self._waiting[0][0].codes.shape != cutout.shape):
            self.flush()
        if np.isnan(self._scale.zero):
            self._scale = Scale(frame.hist.peak.level, False)
        if cutout.small:
            self._start(self._stacked([(frame, offsets)], cutout.shape))
            return
        self._waiting.append((frame, offsets))
        size = min(max(_BLOCK_PIXELS // frame.codes.size, _FEWEST_FRAMES), _MOST_FRAMES) & ~1
        # Half a block is held back, so that the last block is never a single frame.
        if len(self._waiting) >= size + size // 2:
            self.flush(size)

    def flush(self, frames: int | None = None) -> None:
        """Sort this number of the waiting frames, by default all."""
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

    def _stacked(self, waiting: list[tuple[Frame, np.ndarray | None]], shape: tuple[int, ...]) -> _Block:
        """Stack frames of this shape, or batches of them, into a block."""
        frames, left = zip(*waiting, strict=True)
        codes, bad, offsets = np.stack([frame.codes for frame in frames]).reshape(-1, *shape), None, None
        if any(frame.bad is not None for frame in frames):
            masks = [np.zeros(each.codes.shape, bool) if each.bad is None else each.bad for each in frames]
            bad = np.stack(masks).reshape(codes.shape)
        if known := [each for each in left if each is not None]:
            rows = [0 * known[0] if each is None else each for each in left]
            offsets = np.repeat(rows, len(codes) // len(frames), axis=0)
        self.is_movie &= len(codes) > 1
        return _even(_Block(codes, bad, offsets))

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
        distances = timing.distances(quarters)
        period = timing.cycle(distances)
        for phase in (slice(start, None, period) for start in range(period)):
            self._sort_alike(block[phase], quarters[phase], distances[phase, phase])

    def _sort_alike(self, block: _Block, quarters: np.ndarray, distances: np.ndarray) -> None:
        if runs := timing.steady_runs(quarters):
            self._sort_runs([block[run] for run in runs])
        elif block.codes.size > _PREDICTED_PIXELS and len(block) >= 2 * _FEWEST_FRAMES:
            for half in timing.equal_parts(len(block), 2):
                self._sort_alike(block[half], quarters[half], distances[half, half])
        else:
            self._sort_frames(block, timing.partners(distances))

    def _sort_frames(self, block: _Block, partner: np.ndarray) -> None:
        """Sort frames whose light may change, with a separate prediction for each."""
        quads = Quads(self._signal(block.codes), None if block.bad is None else ~block.bad, partner)
        prediction = predict(quads, self._scale.clipped)
        del quads
        pairs = zip(block.codes, prediction.light, strict=True)
        no_flash = np.array([self._no_flash(codes, light, prediction.model) for codes, light in pairs])
        self._count(block, partner, prediction, block.offsets, no_flash)

    def _no_flash(self, codes: np.ndarray, light: np.ndarray, model: NoiseModel) -> np.ndarray:
        """Return, as 2 × 2 quads, the readings whose eight neighbours are not much brighter than predicted.

        A spot can be too small to reach beyond a quad. A reading's own value plays no part here.
        """
        predicted = from_quads(light, codes.shape)
        excess = self._signal(codes) - predicted
        limit = _FLASH * np.sqrt(16 * model.at(predicted)) + _FLASH**2 * model.slope / 2
        return to_quads((box_sums(excess, 3, 3) - excess < limit)[None])[0]

    def _sort_runs(self, runs: list[_Block]) -> None:
        """Sort runs of frames with steady light. Each run shares one prediction, made for its mean frame."""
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
        # A single frame has more variance than the mean of a run, by the run's length.
        length = sum(map(len, runs)) / len(runs)
        model = NoiseModel(model.signal, length * model.variance, length * model.slope)
        for number, run in enumerate(runs):
            prediction = Prediction(light[number, None], anomalous[number, None], model)
            self._count(run, timing.partners_in_order(len(run)), prediction, run.mean_offsets())

    def _count(
        self,
        block: _Block,
        partner: np.ndarray,
        prediction: Prediction,
        offsets: np.ndarray | None,
        no_flash: np.ndarray | None = None,
    ) -> None:
        """Add a block to the joint histogram. `offsets` has an entry for each prediction."""
        codes = to_quads(block.codes)
        frames, _, quads = codes.shape
        usable: np.ndarray = np.ones((frames, 1, quads), bool)
        if block.bad is not None:
            usable = np.logical_not(to_quads(block.bad).any(axis=1, keepdims=True))
        self.joint = self.joint or JointHistogram(self._scale, prediction.model)
        self.joint.add(Readings(codes, usable, no_flash, partner, offsets), prediction)
        self.least_slope = min(self.least_slope, prediction.model.slope)
        self.mean_image.add(block.codes, block.bad, prediction.light)


def _even(block: _Block) -> _Block:
    """Crop to even height and width. Narrow frames become the rows of one image, so that quads span time."""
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
