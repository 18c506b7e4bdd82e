"""Sort the readings (pixel values) of unevenly lit frames by predicted intensity, a block at a time.

A quad is 2 × 2 pixels of a frame and of its partner, a similar frame near it in time. Its intensity, or
`light`, is predicted from the pixels outside it. Values are in converter codes.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from jaxcic.frames.arrays import box_sums
from jaxcic.frames.light import timing
from jaxcic.frames.light.blocks import FEWEST_FRAMES, MOST_FRAMES, Block, gathered
from jaxcic.frames.light.joint_histogram import JointHistogram, Readings, Scale
from jaxcic.frames.light.prediction import NoiseModel, Prediction, predict
from jaxcic.frames.light.quads import Quads, from_quads, quarter_sums, to_quads
from jaxcic.frames.parallel import mapped

# A block with more pixels is halved, since a prediction for every frame takes far more memory than the codes.
_PREDICTED_PIXELS = 3 << 21
# A flash is light that the prediction missed. A reading's neighbours hold one if the square root of their
# electrons exceeds that of the prediction by this much. Chance does that to about 2 % of the readings.
_FLASH = 1.5
_MAX_IMAGE_SIDE = 256  # The mean image, which is only for plots, is binned down to this many pixels a side.

# Some frames, the same frames arranged in quads, and their predicted intensity.
Predicted = tuple[Block, Readings, Prediction]
Task = Callable[[], list[Predicted]]


class SortedScene:
    """The readings of a scene (frames with uneven light), counted by predicted intensity and by code.

    Attributes:
        joint: The counts; None if the frames were too small to hold a quad.
        is_movie: Whether every quad spanned two frames.
        least_slope: The least slope of variance against signal (twice the gain) used to reject outliers.
    """

    def __init__(self, frames: Iterable[Block], scale: Scale) -> None:
        self.joint: JointHistogram | None = None
        self.mean_image, self._scale = MeanImage(), scale
        self.is_movie, self.least_slope = True, np.inf
        # Other threads predict the next frames while this one counts.
        for parts in mapped(lambda task: task(), self._tasks(frames)):
            for block, readings, prediction in parts:
                self.joint = self.joint or JointHistogram(scale, prediction.model)
                self.joint.add(readings, prediction)
                self.least_slope = min(self.least_slope, prediction.model.slope)
                self.mean_image.add(block.codes, block.bad, prediction.light)

    def _tasks(self, frames: Iterable[Block]) -> Iterator[Task]:
        """Divide the frames into sets with similar light, and yield the call that predicts each set."""
        for block in gathered(frames):
            self.is_movie &= len(block) > 1
            if not (block := block.with_even_sides()).codes.size:
                continue
            if len(block) == 1:
                yield partial(self._predict_frames, block, np.zeros(1, int))
                continue
            # A batch of small frames can be very long, so it is split into parts of two to four usual blocks.
            for part in timing.equal_parts(len(block), max(len(block) // (2 * MOST_FRAMES), 1)):
                yield from self._tasks_of_movie(block[part])

    def _tasks_of_movie(self, block: Block) -> Iterator[Task]:
        """Separate the phases of any illumination that alternates, judged by sums over small squares."""
        good = np.float32(1) if block.bad is None else ~block.bad.any(axis=0)
        quarters = np.stack([quarter_sums(self._signal(codes) * good, timing.SIDE) for codes in block.codes])
        distances = timing.distances(quarters)
        period = timing.cycle(distances)
        for phase in (slice(start, None, period) for start in range(period)):
            yield from self._tasks_of_phase(block[phase], quarters[phase], distances[phase, phase])

    def _tasks_of_phase(self, block: Block, quarters: np.ndarray, distances: np.ndarray) -> Iterator[Task]:
        if runs := timing.steady_runs(quarters):
            yield partial(self._predict_runs, [block[run] for run in runs])
        elif block.codes.size > _PREDICTED_PIXELS and len(block) >= 2 * FEWEST_FRAMES:
            for half in timing.equal_parts(len(block), 2):
                yield from self._tasks_of_phase(block[half], quarters[half], distances[half, half])
        else:
            yield partial(self._predict_frames, block, timing.partners(distances))

    def _signal(self, codes: np.ndarray) -> np.ndarray:
        return self._scale.signal(self._scale.height(codes))

    def _predict_frames(self, block: Block, partner: np.ndarray) -> list[Predicted]:
        """Predict each frame separately, since the light may change."""
        good = None if block.bad is None else ~block.bad
        prediction = predict(Quads(self._signal(block.codes), good, partner), self._scale.clipped)
        pairs = zip(block.codes, prediction.light, strict=True)
        no_flash = np.array([self._no_flash(codes, light, prediction.model) for codes, light in pairs])
        return [(block, _readings(block, no_flash, partner, block.offsets), prediction)]

    def _no_flash(self, codes: np.ndarray, light: np.ndarray, model: NoiseModel) -> np.ndarray:
        """Mark, as from `to_quads`, the readings whose eight neighbours are not much brighter than predicted.

        A spot can be too small to reach beyond a quad. A reading's own value plays no part here.
        """
        predicted = from_quads(light, codes.shape)
        excess = self._signal(codes) - predicted
        # This is (√S + `_FLASH`)² − S electrons, times the gain g, where S is predicted for all 8 readings.
        # One reading has the variance 2·g²·S/8, so g·√S = √(16 × variance) / 2; and g is half the slope.
        limit = _FLASH * np.sqrt(16 * model.at(predicted)) + _FLASH**2 * model.slope / 2
        return to_quads((box_sums(excess, 3, 3) - excess < limit)[None])[0]

    def _predict_runs(self, runs: list[Block]) -> list[Predicted]:
        """Predict runs of frames with steady light. Each run shares the prediction for its mean frame."""
        means = np.zeros((len(runs), *runs[0].codes.shape[1:]), np.float32)
        good = np.ones(means.shape, bool)
        for number, (run, mean) in enumerate(zip(runs, means, strict=True)):
            for frame, codes in enumerate(run.codes):
                mean += self._signal(codes) if run.bad is None else self._signal(codes) * ~run.bad[frame]
            readings = len(run) if run.bad is None else (~run.bad).sum(axis=0, dtype=np.uint8)
            mean /= np.maximum(readings, 1)
            good[number] = readings
        quads = Quads(means, None if good.all() else good, timing.partners_in_order(len(runs)), paired=False)
        light, anomalous, model = predict(quads, self._scale.clipped)
        # A single frame has more variance than the mean of a run, by the run's length.
        length = sum(map(len, runs)) / len(runs)
        model = NoiseModel(model.signal, length * model.variance, length * model.slope)
        predicted = []
        for number, run in enumerate(runs):
            in_quads = _readings(run, None, timing.partners_in_order(len(run)), run.mean_offsets())
            predicted.append((run, in_quads, Prediction(light[number, None], anomalous[number, None], model)))
        return predicted


def _readings(
    block: Block, no_flash: np.ndarray | None, partner: np.ndarray, offsets: np.ndarray | None
) -> Readings:
    codes = to_quads(block.codes)
    bad = np.zeros_like(codes[:, :1], bool) if block.bad is None else to_quads(block.bad)
    return Readings(codes, np.logical_not(bad.any(axis=1, keepdims=True)), no_flash, partner, offsets)


class MeanImage:
    """Averages the frames that have the shape of the first, with their predicted light and their masks."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, 0, 0))  # Images of the codes, the number of good readings, and the light.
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
        height, width = self._sums.shape[1:]
        rows, columns = math.ceil(height / _MAX_IMAGE_SIDE), math.ceil(width / _MAX_IMAGE_SIDE)
        whole = self._sums[:, : height // rows * rows, : width // columns * columns]
        codes, good, light = whole.reshape(3, height // rows, rows, -1, columns).sum(axis=(2, 4))
        readings = self._frames * rows * columns
        mean_codes = np.divide(codes, good, out=np.full(good.shape, np.nan), where=good > 0)
        return mean_codes, light / readings, 1 - good / readings
