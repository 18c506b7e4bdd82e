"""The step that takes a frame's own row and column offsets out."""

from dataclasses import replace

import numpy as np

from jaxcic.frames.defects.bias.line_pattern import Pattern, find_patterns, line_scores, suspect_axes
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Defect

# After so many frames whose lines differed only by their light, that light is expected.
_CLEARED = 4
_FAR = Defect("bad_lines", "Rows or columns whose bias is far off were left out.")
# By axis: in a frame, and in a batch of small ones.
_LINES = (
    Defect("row_bias", "A bias that varies between rows was taken out."),
    Defect("column_bias", "A bias that varies between columns was taken out."),
)
_BATCHED = (
    Defect("frame_bias", "A bias that varies between small, pooled frames was taken out."),
    Defect("pixel_bias", "A bias that varies between the pixels of small frames was taken out."),
)


class LineBias(Step):
    """In a batch of small frames, the rows are frames and the columns are pixels."""

    def start(self) -> None:
        # The sums of the scores of those frames, until one shows a pattern.
        self._light: dict[tuple[int, int], np.ndarray] | None = {}
        self._cleared = 0

    def apply(self, cleaned: Cleaned) -> Cleaned:
        options, frame, small = self.options, cleaned.frame, cleaned.cutout.small
        switches = (options.row_bias and (options.frame_bias or not small), options.column_bias)
        axes = [axis for axis in (0, 1) if switches[axis] and cleaned.cutout.spatial]
        scores = line_scores(frame, axes)
        if not suspect_axes(scores, frame.codes.size) or (small and not frame.shows_bias):
            return cleaned
        tally, peak = frame.tally, frame.tally.peak
        clipped = peak.noise > 1 and tally.codes[0] > peak.level - 3 * peak.noise
        if clipped and tally.counts[0] > 0.1 * peak.share * tally.total:
            self.log.warn(
                "clipped_pattern",
                "Rows or columns differ in level, but too much of the peak is clipped to measure their bias. "
                "The read noise includes the pattern; raise the camera's bias.",
            )
            return cleaned
        patterns = (
            {} if self._is_known_light(scores, frame.codes.size) else find_patterns(frame, scores, axes)
        )
        if not patterns:
            if self._light is not None and not small and cleaned.fresh:
                self._cleared += 1
                for axis, each in scores.items():
                    self._light[axis, each.size] = self._light.get((axis, each.size), 0) + each
            return cleaned
        self._light = None
        if peak.is_dark and peak.share < 0.2:
            self.log.warn(
                "weak_peak",
                "The bias varies between rows or columns, but few pixels are empty, so it is measured "
                "poorly. Give a prescan or a master bias, or use darker frames.",
            )
        return _levelled(cleaned, patterns)

    def _is_known_light(self, scores: dict[int, np.ndarray], pixels: int) -> bool:
        """Whether the lines are, within their noise, those of the frames that had no pattern."""
        if self._light is None or self._cleared < _CLEARED:
            return False
        light, number = self._light, self._cleared
        changes = {
            axis: (each - light.get((axis, each.size), 0) / number) / np.sqrt(1 + 1 / number)
            for axis, each in scores.items()
        }
        return not suspect_axes(changes, pixels)


def _levelled(cleaned: Cleaned, patterns: dict[int, Pattern]) -> Cleaned:
    cleaned = replace(cleaned, unlevelled=cleaned)
    defects = _BATCHED if cleaned.cutout.small else _LINES
    for axis, pattern in patterns.items():
        cleaned = cleaned.without(pattern.far, _FAR)
        share = np.count_nonzero(pattern.offsets) / pattern.offsets.size
        cleaned = cleaned.touching(defects[axis], round(share * cleaned.frame.tally.total))
        if pattern.variance:
            # Row offsets from the frame also take out what the prescan left.
            cleaned = cleaned.adding(**{("rows", "columns")[axis]: pattern.variance})
    return cleaned.shifted(sum((pattern.offsets for pattern in patterns.values()), np.zeros((1, 1))))
