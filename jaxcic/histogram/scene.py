"""Count a scene (frames of uneven or varying light) into a histogram with a row for each brightness level.

Pixels are sorted by the intensity that neighbouring pixels and frames predict for them. A level's `spread` is
the variance of the expected signal between its pixels, and its `noise` is the variance from shot and read
noise. Both are in ADC codes². `empty` is the zero-electron peak, if the frames have one.
"""

from collections.abc import Iterable
from itertools import chain
from statistics import NormalDist

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.detector import Detector
from jaxcic.frames.light.blocks import Block
from jaxcic.frames.light.illumination import Illumination
from jaxcic.frames.light.joint_histogram import INTENSITY_BINS, JointHistogram, Scale
from jaxcic.frames.light.level_moments import LevelMoments, gather_levels
from jaxcic.frames.light.sorting import SortedScene
from jaxcic.frames.noise_table import noise_slope
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.counting import FrameCounter, Item
from jaxcic.histogram.counts import NO_OFFSET
from jaxcic.histogram.levels import PRNU, Levels
from jaxcic.histogram.rows import Group

# These bound a fit's time. More levels, or bins finer than half the read noise, would add next to nothing.
_MOST_LEVELS, _MOST_BINS = 16, 4096
_SPARE_LEVELS = 4  # This many more are formed at first, since some will be rejected.
_MOST_SPREAD = 0.15  # A level is rejected if its `spread` is clearly above this share of its `noise`.
_MOST_SATURATED = 0.01  # It is also rejected if this share of its pixels is saturated.
_LEAST_SHARE = 0.02  # If a smaller share of the pixels passes those tests, it may have done so by chance.
# The systematic error of a level's `spread`, as a share of its excess over the predicted variance.
_SYSTEMATIC_IN_MOVIE, _SYSTEMATIC_IN_ONE_FRAME = 0.3, 0.5
_UNPREDICTABLE = error(
    "unpredictable_light",
    "the light differs too much between neighbouring pixels, and between frames, to be told from noise. "
    "Choose a --region with some smooth or steady background",
)


class SceneCounter(FrameCounter):
    """`count` bins the pixels by predicted intensity and by code. `fill_rows` joins the bins into levels."""

    def __init__(
        self, options: DataOptions, detector: Detector | None, sample: list[Corrected], light: Illumination
    ) -> None:
        super().__init__(options, detector, sample)
        self.light = light
        # For each frame: its bias, its mean, that mean's error, and its number of pixels.
        self._per_frame: list[tuple[float, float, float, int]] = []
        self._chosen: list[LevelMoments] = []
        self._narrowest = 1.0  # The σ of the darkest level's lower flank, which stands for the read noise.
        self.faults: tuple[Diagnostic, ...] = ()

    @property
    def _joint(self) -> JointHistogram:
        assert self._sorted.joint is not None
        return self._sorted.joint

    def count(self, items: Iterable[Item]) -> None:
        # A duplicate would be paired with its original, and their difference would show no noise.
        frames = (each for each in self._usable(items) if not each.cutout.is_copy)
        first = next(frames)
        # Signal is the height above the event threshold, clipped at 0; or else that above the highest peak.
        scale = Scale(self.empty.threshold, True) if self.empty else Scale(first.frame.hist.peak.level, False)
        self._sorted = SortedScene(map(self._without_frame_bias, chain([first], frames)), scale)

    def _without_frame_bias(self, corrected: Corrected) -> Block:
        """Subtract the frame's own bias, and add the frame to the totals."""
        bias = self.empty.bias_of(corrected.frame) if self.empty and self.options.frame_bias else 0.0
        frame = corrected.frame.shifted(np.full((1, 1), bias)) if bias else corrected.frame
        hist, mean = frame.hist, frame.hist.average(frame.hist.codes)
        mean_error = (hist.average((hist.codes - mean) ** 2) / hist.total) ** 0.5
        self._per_frame.append((bias, mean, mean_error, hist.total))
        offsets = self.groups.add_to_totals(hist, frame.bias_pattern, corrected.added_variance)
        codes = frame.codes.reshape(-1, *corrected.cutout.shape)
        bad = None if frame.bad is None else frame.bad.reshape(codes.shape)
        return Block(codes, bad, None if offsets is NO_OFFSET else np.tile(offsets, (len(codes), 1)))

    def fill_rows(self, ceiling: int | None) -> int:
        """Choose the levels and make them the rows. Return the bin width in codes; 0 if there is no level."""
        levels = gather_levels(self._joint.sums, _MOST_LEVELS + _SPARE_LEVELS) if self._sorted.joint else []
        if not levels:
            return 0
        hists = {level: self._joint.counts(level.bins) for level in levels}
        usable = [level for level in levels if _is_smooth(level)]
        if ceiling is not None:
            usable = [each for each in usable if hists[each].above(ceiling) < _MOST_SATURATED * each.pixels]
        if _pixels(usable) < _LEAST_SHARE * _pixels(levels):
            self.faults, usable = (_UNPREDICTABLE,), levels[:1]
        self._narrowest = min(_lower_edge_width(hists[usable[0]]), self.empty.noise if self.empty else np.inf)
        factor, usable = _within_bin_limit(usable, hists, self._narrowest)
        self._chosen = _most_informative(usable)
        self.groups.rows = [Group.of(hists[level], self._offsets(level)) for level in self._chosen]
        return factor

    def _offsets(self, level: LevelMoments) -> np.ndarray:
        """Return the distribution of the fractional bias offsets that remain in the level's pixels."""
        if self._joint.offsets is None:
            return NO_OFFSET
        weights = self._joint.offsets[level.bins].sum(axis=0) / level.pixels
        return weights + max(1 - weights.sum(), 0.0) * NO_OFFSET

    def levels(self, grid: ConverterGrid) -> Levels:
        """Return the measurements of the levels that `fill_rows` chose."""
        scene, chosen = self._sorted, self._chosen
        hists = [row.hist for row in self.groups.rows]
        means = np.array([hist.average(hist.codes) for hist in hists])
        spreads = [self._intensity_variance(*pair) for pair in zip(chosen, hists, strict=True)]
        spread, spread_error, systematic = np.transpose(spreads)
        noise, noise_error = np.array([level.difference_noise for level in chosen]).T
        if not scene.is_movie:
            # One frame cannot tell photo-response non-uniformity (PRNU) from noise. The signal above the bias
            # is at most the variance over the photon transfer slope, and at most the mean code.
            slope = noise_slope(*np.array([(each.signal, each.noise, each.pixels) for each in chosen]).T)
            signal = np.minimum(np.abs(noise) / (slope + 1e-9), np.abs(means))
            systematic += (PRNU * signal) ** 2
        _, _, gains, errors = self.noise_table.gain_through_time(periods=2).T  # Relative to the mean gain.
        measured = len(gains) == 2 and np.all(errors < 1)  # An error of 100 % or more is no measurement.
        change = [gains[1] - gains[0], np.hypot(*errors)] if measured else [0.0, 0.0]
        bias, frame_mean, frame_error, pixels = np.array(self._per_frame).T
        kept = np.array([level.pixels for level in chosen])
        rest = pixels.sum() - kept.sum()
        rest_mean = (pixels @ frame_mean - kept @ means) / rest if rest else 0.0
        image, light, masked = scene.mean_image.binned()
        # Each intensity bin's level. `anomalous` levels, of pixels beside unexpected light, cover the same
        # intensities again. They are entered first, so that the regular ones overwrite them.
        places = np.full(INTENSITY_BINS, -1, np.int8)
        for number, level in sorted(enumerate(chosen), key=lambda pair: not pair[1].anomalous):
            places[level.bins % INTENSITY_BINS] = number
        origin, step = grid.origin, grid.step
        return Levels(
            mean=origin + step * means,
            signal_variance=step**2 * spread,
            signal_variance_error=step**2 * spread_error,
            signal_variance_doubt=step**2 * systematic,
            noise=step**2 * noise,
            noise_error=step**2 * noise_error,
            bias_group=np.zeros(len(chosen), int),
            left_out=np.array([rest / pixels.sum(), origin + step * rest_mean]),
            halves=np.array(change),
            screened_gain=np.array(step * scene.least_slope / 2),  # Variance against signal has slope 2·gain.
            code_width=np.array(step if grid.is_adc_grid else np.inf),
            frame_group=np.zeros(len(bias), int),
            frame_bias=step * bias,
            frame_mean=origin + step * frame_mean,
            frame_mean_error=step * frame_error,
            image=(origin + step * image).astype(np.float32),
            image_level=places[self._joint.bin_of(light)],
            image_masked=masked.astype(np.float32),
        )

    def _intensity_variance(self, level: LevelMoments, hist: CodeCounts) -> np.ndarray:
        """Return the variance of the level's expected signal, with its statistical and systematic errors."""
        assert self.detector is not None
        empty, sensitivity, lit = self.empty, 1.0, 1.0
        shot_noise = level.noise - self._narrowest**2
        if empty is not None:
            # Signal clipped at a threshold responds to flux only by the chance that one more electron clears
            # it. That is `sensitivity`, for an exponential output whose mean is the gain.
            darkest = self._chosen[0]
            gain = max(darkest.noise / (2 * darkest.signal + 1e-9), empty.noise)
            sensitivity = hist.average(np.exp(np.minimum(hist.codes - empty.threshold, 0) / gain))
            lit = hist.above(empty.threshold) / hist.total
            shot_noise = level.noise * lit
        # `spread` comes from the covariance of neighbours, to which the read-out adds. Passing a `share` of
        # the charge to the next pixel correlates the shot noise; undoing that correlates the read noise.
        if self.detector.undo:
            spread = level.spread - self.detector.response.noise_covariance * lit**2
        else:
            mixed = self.detector.response.share * (1 - self.detector.response.share)
            spread = level.spread - shot_noise * mixed / (1 - 2 * mixed)
        unpredicted = max(spread - level.predicted_variance - level.spread_error, 0.0)
        share = _SYSTEMATIC_IN_MOVIE if self._sorted.is_movie else _SYSTEMATIC_IN_ONE_FRAME
        return np.array([spread, level.spread_error, share * unpredicted]) / sensitivity**2


def _pixels(levels: list[LevelMoments]) -> float:
    return sum(level.pixels for level in levels)


def _is_smooth(level: LevelMoments) -> bool:
    """Return whether `spread` exceeds its limit by less than both 2σ and two thirds of that limit."""
    most = _MOST_SPREAD * level.noise
    return level.spread < most + min(2 * level.spread_error, most * 2 / 3)


def _lower_edge_width(hist: CodeCounts) -> float:
    """Return the σ of a Gaussian with the same lower flank. With empty pixels, it is the read noise."""
    # Use the 0.2 % and 2 % quantiles, but at least the 8th and 40th pixels, or 5 % and 25 % if that is less.
    fewest = np.minimum([8, 40], [hist.total / 20, hist.total / 4])
    ranks = np.maximum(np.array([0.002, 0.02]) * hist.total, fewest)
    low, high = (NormalDist().inv_cdf(rank / hist.total) for rank in ranks)
    return float(np.diff(hist.at_rank(ranks))[0] / (high - low))


def _within_bin_limit(
    levels: list[LevelMoments], hists: dict[LevelMoments, CodeCounts], width: float
) -> tuple[int, list[LevelMoments]]:
    """Return a bin width in codes, a power of two that resolves `width`, and the levels that fit the bins."""
    # Start at half of `width` or less. Double until most pixels' levels fit, or `width` would be exceeded.
    factor = 1 << int(np.log2(max(width / 2, 1)))
    bottom, total = hists[levels[0]].at_rank(2), _pixels(levels)  # The ranks skip a stray pixel at each end.
    reach = {each: hists[each].at_rank(each.pixels - 1) - bottom for each in levels}
    while True:
        held = [each for each in levels if reach[each] < _MOST_BINS * factor]
        if held and (2 * factor > width or 2 * _pixels(held) > total):
            return factor, held
        factor *= 2


def _most_informative(levels: list[LevelMoments]) -> list[LevelMoments]:
    """Return the darkest level, and the others that weigh most in a line of variance against signal."""
    noise, pixels = np.array([(level.noise, level.pixels) for level in levels]).T
    logs = np.log(noise) - np.average(np.log(noise), weights=pixels)
    # The first term is a level's leverage on the slope. The second gives the middle levels some worth too.
    worth = pixels * (logs**2 + np.average(logs**2, weights=pixels) / 2 + 1e-9)
    worth[0] = np.inf
    return [levels[number] for number in np.sort(np.argsort(-worth)[:_MOST_LEVELS])]
