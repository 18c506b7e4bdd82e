"""Counting a scene: one row for each level of light, in place of one for each frame."""

from functools import partial
from statistics import NormalDist

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.detector import Detector
from jaxcic.frames.frame import Frame
from jaxcic.frames.light.evenness import Illumination
from jaxcic.frames.light.ladder import RUNGS, Ladder
from jaxcic.frames.light.rungs import Level, gather_levels, slope_over
from jaxcic.frames.light.sorting import LightSorter
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.counting import Counter
from jaxcic.histogram.levels import Levels
from jaxcic.histogram.rows import NO_OFFSET, Group, Groups

# These bound a fit's time. Further levels, and finer bins than half the noise, would add next to nothing.
_MOST_LEVELS, _MOST_BINS = 16, 4096
# A level is used unless its spread is plainly over this part of its noise, or so much of it is saturated.
_MOST_SPREAD, _MOST_SATURATED = 0.15, 0.01
# Fewer pixels than this pass that test by chance.
_LEAST_SHARE = 0.02
# The part of a level's unpredicted spread by which the true one may differ, in size or in effect.
_DOUBT_IN_TIME, _DOUBT_IN_ONE_FRAME = 0.3, 0.5
# Pixels differ in response by about this much, which one frame cannot tell from noise.
_RESPONSE_SCATTER = 0.01
_RESTLESS = error(
    "unpredictable_light",
    "the light differs too much between neighbouring pixels, and between frames, to be told from noise. "
    "Choose a --region with some smooth or steady background",
)


class SceneCounter(Counter):
    """Sorts the pixels by the light that other readings predict. `fill_rows` then makes the levels."""

    def __init__(
        self, options: DataOptions, detector: Detector | None, sample: list[Corrected], light: Illumination
    ) -> None:
        super().__init__(options, detector, sample)
        self.light = light
        self._sorter = LightSorter(self.empty, options.frame_bias, partial(_record, self.groups))
        self._chosen: list[Level] = []
        self._narrowest = 1.0
        self.faults: tuple[Diagnostic, ...] = ()

    @property
    def _ladder(self) -> Ladder:
        assert self._sorter.ladder is not None
        return self._sorter.ladder

    def _count(self, corrected: Corrected) -> None:
        # A copy would be its original's partner, and show no noise.
        if not corrected.cutout.is_copy:
            self._sorter.add(corrected)

    def finish(self) -> None:
        self._sorter.flush()

    def fill_rows(self, ceiling: int | None) -> int:
        """Choose the levels and make them the rows; return the codes to a bin, or 0 if there is no level."""
        sorter = self._sorter
        levels = gather_levels(self._ladder.sums, _MOST_LEVELS + 4) if sorter.ladder else []
        if not levels:
            return 0
        tallies = {level: self._ladder.counts(level.rungs) for level in levels}
        usable = [
            level
            for level in levels
            if _is_smooth(level)
            and (ceiling is None or tallies[level].above(ceiling) < _MOST_SATURATED * level.pixels)
        ]
        if _pixels(usable) < _LEAST_SHARE * _pixels(levels):
            self.faults = (_RESTLESS,)
        usable = levels[:1] if self.faults else usable
        self._narrowest = min(
            _lower_edge_width(tallies[usable[0]]), sorter.empty.noise if sorter.empty else np.inf
        )
        factor, usable = _within_reach(usable, tallies, self._narrowest)
        self._chosen = _most_telling(usable)
        self.groups.rows = [Group.of(tallies[level], self._offsets(level)) for level in self._chosen]
        return factor

    def _offsets(self, level: Level) -> np.ndarray:
        if self._ladder.offsets is None:
            return NO_OFFSET
        weights = self._ladder.offsets[level.rungs].sum(axis=0) / level.pixels
        return weights + max(1 - weights.sum(), 0.0) * NO_OFFSET

    def levels(self, grid: ConverterGrid) -> Levels:
        sorter, chosen = self._sorter, self._chosen
        tallies, slope = [row.tally for row in self.groups.rows], slope_over(chosen)
        means = np.array([tally.average(tally.codes) for tally in tallies])
        spreads = [self._spread(*pair) for pair in zip(chosen, tallies, strict=True)]
        spread, spread_error, doubt = np.transpose(spreads)
        noise, noise_error = np.array([level.plain_noise for level in chosen]).T
        if not sorter.timed:
            signal = np.minimum(np.abs(noise) / (slope + 1e-9), np.abs(means))
            doubt += (_RESPONSE_SCATTER * signal) ** 2
        halves = self.noise_table.gain_through_time(2)
        measured = len(halves) == 2 and np.all(halves[:, 3] < 1)
        bias, frame_mean, frame_error, pixels = np.array(sorter.frames).T
        kept = np.array([level.pixels for level in chosen])
        rest = pixels.sum() - kept.sum()
        rest_mean = (pixels @ frame_mean - kept @ means) / rest if rest else 0.0
        image, light, masked = sorter.picture.binned()
        places = np.full(RUNGS, -1, np.int8)
        for number, level in sorted(enumerate(chosen), key=lambda pair: not pair[1].busy):
            places[level.rungs % RUNGS] = number
        origin, step = grid.origin, grid.step
        return Levels(
            mean=origin + step * means,
            signal_variance=step**2 * spread,
            signal_variance_error=step**2 * spread_error,
            signal_variance_doubt=step**2 * doubt,
            noise=step**2 * noise,
            noise_error=step**2 * noise_error,
            bias_group=np.zeros(len(chosen), int),
            left_out=np.array([rest / pixels.sum(), origin + step * rest_mean]),
            halves=np.array(
                [halves[1, 2] - halves[0, 2], np.hypot(*halves[:, 3])] if measured else [0.0, 0.0]
            ),
            screened_gain=np.array(step * sorter.least_slope / 2),
            code_width=np.array(step if grid.native else np.inf),
            frame_group=np.zeros(len(bias), int),
            frame_bias=step * bias,
            frame_mean=origin + step * frame_mean,
            frame_mean_error=step * frame_error,
            image=(origin + step * image).astype(np.float32),
            image_level=places[self._ladder.rung_of(light)],
            image_masked=masked.astype(np.float32),
        )

    def _spread(self, level: Level, tally: CodeCounts) -> np.ndarray:
        """The variance of the level's expected signal, its error and its doubt."""
        assert self.detector is not None
        empty, response, lit = self._sorter.empty, 1.0, 1.0
        shot_noise = level.noise - self._narrowest**2
        if empty is not None:
            # Signal above a threshold rises with the flux by the chance that one more electron clears it.
            darkest = self._chosen[0]
            gain = max(darkest.noise / (2 * darkest.signal + 1e-9), empty.noise)
            response = tally.average(np.exp(np.minimum(tally.codes - empty.threshold, 0) / gain))
            lit = tally.above(empty.threshold) / tally.total
            shot_noise = level.noise * lit
        # Neighbours also covary by a response that was left in, or by the read noise if it was taken out.
        if self.detector.undo:
            spread = level.spread - self.detector.response.noise_covariance * lit**2
        else:
            mixed = self.detector.response.share * (1 - self.detector.response.share)
            spread = level.spread - shot_noise * mixed / (1 - 2 * mixed)
        unpredicted = max(spread - level.predicted_variance - level.spread_error, 0.0)
        doubt = unpredicted * (_DOUBT_IN_TIME if self._sorter.timed else _DOUBT_IN_ONE_FRAME)
        return np.array([spread, level.spread_error, doubt]) / response**2


def _record(groups: Groups, frame: Frame, added_variance: float) -> np.ndarray | None:
    """No method, for a cycle through the counter would keep its frames in memory until a collection."""
    groups.add(frame.tally, frame.offset, added_variance, pooled=False)
    weights = groups.rows.pop().weights
    return None if weights is NO_OFFSET else weights


def _pixels(levels: list[Level]) -> float:
    return sum(level.pixels for level in levels)


def _is_smooth(level: Level) -> bool:
    most = _MOST_SPREAD * level.noise
    return level.spread < most + min(2 * level.spread_error, most * 2 / 3)


def _lower_edge_width(tally: CodeCounts) -> float:
    """The deviation of a Gaussian that rises as steeply: the read noise, where some pixels are empty."""
    ranks = np.maximum(
        np.array([0.002, 0.02]) * tally.total, np.minimum([8, 40], [tally.total / 20, tally.total / 4])
    )
    low, high = (NormalDist().inv_cdf(rank / tally.total) for rank in ranks)
    return float(np.diff(tally.at_rank(ranks))[0] / (high - low))


def _within_reach(
    levels: list[Level], tallies: dict[Level, CodeCounts], width: float
) -> tuple[int, list[Level]]:
    """Codes to a bin, a power of two that resolves `width`, and the levels that so many bins can hold."""
    factor = 1 << int(np.log2(max(width / 2, 1)))
    bottom, total = tallies[levels[0]].at_rank(2), _pixels(levels)
    while True:
        held = [
            each for each in levels if tallies[each].at_rank(each.pixels - 1) - bottom < _MOST_BINS * factor
        ]
        if held and (2 * factor > width or 2 * _pixels(held) > total):
            return factor, held
        factor *= 2


def _most_telling(levels: list[Level]) -> list[Level]:
    """The darkest level, and those of the others with the most pixels and the most leverage."""
    noise, pixels = np.array([(level.noise, level.pixels) for level in levels]).T
    logs = np.log(noise) - np.average(np.log(noise), weights=pixels)
    worth = pixels * (logs**2 + np.average(logs**2, weights=pixels) / 2 + 1e-9)
    worth[0] = np.inf
    return [levels[number] for number in np.sort(np.argsort(-worth)[:_MOST_LEVELS])]
