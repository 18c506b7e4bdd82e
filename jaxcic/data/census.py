"""One pass over the frames: clean each, count it, and gather the evidence that needs all of them."""

from dataclasses import dataclass

import numpy as np

from jaxcic.data.cutouts import Cutout, blaming
from jaxcic.data.defects import ends
from jaxcic.data.defects.cosmic import without_cosmic_rays
from jaxcic.data.defects.deferred import DeferredCharge
from jaxcic.data.defects.hot import HotPixels
from jaxcic.data.defects.light import Illumination, is_plainly_even, signal_image
from jaxcic.data.defects.pattern import find_patterns, suspect_axes
from jaxcic.data.defects.prescan import master_noise, prescan_pattern
from jaxcic.data.findings import Log
from jaxcic.data.frame import Frame
from jaxcic.data.grid import Grid, digitise, digitise_table
from jaxcic.data.groups import Groups
from jaxcic.data.options import DataOptions
from jaxcic.data.streams import Raw
from jaxcic.data.tally import Tally

Masks = dict[tuple[int, ...], np.ndarray]


@dataclass
class _Noise:
    """Relative changes of one frame's Gaussian variance."""

    master: float = 0.0
    rows: float = 0.0
    columns: float = 0.0


class Census:
    """`hot` holds the hot pixels of an earlier pass, by frame shape. `alone`: there is only one frame."""

    def __init__(self, options: DataOptions, hot: Masks) -> None:
        self.options, self.hot, self.alone = options, hot, False
        self.log = Log()
        self.grid: Grid | None = None
        self.groups = Groups()
        self.deferred = DeferredCharge()
        self.light = Illumination()
        self.hot_readings = 0
        self.corner = (0, 0)
        self.first_blank: str | None = None
        self._seen: set[int] = set()
        self._watch: dict[tuple[int, ...], HotPixels] = {}

    def all_hot_pixels(self) -> Masks:
        """Those that were known, and those that this pass has shown."""
        masks = dict(self.hot)
        for shape, watch in self._watch.items():
            known = masks.get(shape, np.zeros(shape, bool))
            if (new := watch.find(int(known.sum()))) is not None:
                masks[shape] = known | new
        return masks

    def add_table(self, table: Raw) -> None:
        assert table.counts is not None
        with blaming(table.name):
            coded = digitise_table(table.pixels, table.counts, self.grid)
        self.grid = coded.grid
        self._note_raw(coded.tally)
        leftover = np.zeros(1) if coded.phase is None else -coded.phase
        self.groups.add(coded.tally, leftover, 0.0, pooled=not self.options.frame_bias)

    def add(self, cutout: Cutout) -> None:
        frame = self._coded(cutout)
        if frame is None:
            return
        noise, fresh = _Noise(), self.alone or not self.options.clean or self._is_fresh(frame, cutout.name)
        frame = self._without_given_bias(frame, cutout, noise)
        if cutout.small:
            frame = _one_frame_a_row(frame, cutout.shape)
        if cutout.spatial:
            frame = self._without_patterns(frame, cutout, noise)
            if self.options.wants("hot_pixels") and not self.alone and fresh:
                if cutout.shape not in self._watch:
                    self._watch[cutout.shape] = HotPixels(cutout.shape)
                self._watch[cutout.shape].add(frame)
            if self.options.wants("cosmic_rays") and not cutout.small:
                frame = self._losing("cosmic_rays", frame, without_cosmic_rays(frame))
            if fresh:
                self._measure(frame, cutout.small)
        if self.options.wants("illumination") and not cutout.small and not self.alone and fresh:
            self.light.add_level(frame)
        pooled = cutout.small or not self.options.frame_bias
        self.groups.add(frame.tally, frame.offset, noise.master + noise.rows + noise.columns, pooled)

    def _coded(self, cutout: Cutout) -> Frame | None:
        """The frame on the common grid, or None if it is blank."""
        bad, self.corner = cutout.bad, cutout.corner
        if cutout.spatial and cutout.shape in self.hot:
            hot = np.tile(self.hot[cutout.shape], (len(cutout.pixels) // cutout.shape[0], 1))
            self.hot_readings += int(np.count_nonzero(hot if bad is None else hot & ~bad))
            bad = hot if bad is None else hot | bad
        good = cutout.pixels.ravel() if bad is None else cutout.pixels[~bad]
        if not good.size or (np.all(good[:64] == good[0]) and np.all(good == good[0])):
            cause = f"every pixel has the value {good[0]:g}" if good.size else "every pixel is NaN or masked"
            self.first_blank = self.first_blank or f"{cutout.name}: {cause}"
            self.log.count("blank_frames", good.size)
            return None
        with blaming(cutout.name):
            coded = digitise(cutout.pixels, bad, self.grid)
        self.grid = coded.grid
        self._note_raw(coded.tally)
        frame = Frame(coded.codes, bad, coded.tally)
        return frame if coded.phase is None else Frame(coded.codes, bad, coded.tally, -coded.phase)

    def _is_fresh(self, frame: Frame, name: str) -> bool:
        """False for a copy of an earlier frame, whose events would all pass for hot pixels."""
        sample = frame.codes.ravel()[:: frame.codes.size // 256 | 1].astype(np.int64) - frame.tally.codes[0]
        key = hash((frame.tally.counts.tobytes(), sample.tobytes()))
        if key not in self._seen:
            self._seen.add(key)
            return True
        self.log.count("repeated_frames", frame.tally.total)
        self.log.warn("repeated", f"{name} repeats an earlier frame. Copies make the errors too small.")
        return False

    def _note_raw(self, tally: Tally) -> None:
        self.groups.add_raw(tally, self.options.wants("censoring"))

    def _losing(self, kind: str, before: Frame, after: Frame) -> Frame:
        self.log.count(kind, before.tally.total - after.tally.total)
        return after

    def _without_given_bias(self, frame: Frame, cutout: Cutout, noise: _Noise) -> Frame:
        assert self.grid is not None
        if cutout.master is not None:
            master = cutout.master / self.grid.step
            frame = frame.shifted(master)
            noise.master = master_noise(frame, master, self.log)
            self.log.count("master_bias", frame.tally.total)
        if cutout.prescan is None:
            return frame
        pattern = prescan_pattern(cutout.prescan / self.grid.step)
        if pattern is None:
            self.log.warn("prescan", "The prescan was not used: it needs at least 3 columns and 4 rows.")
            return frame
        if pattern.far.any() and (rest := frame.without(pattern.far)).tally.total:
            frame = self._losing("prescan_rows", frame, rest)
        if pattern.offsets.any():
            frame, noise.rows = frame.shifted(pattern.offsets), pattern.variance
            self.log.count("prescan_bias", frame.tally.total)
        return frame

    def _without_patterns(self, frame: Frame, cutout: Cutout, noise: _Noise) -> Frame:
        options, tally = self.options, frame.tally
        switches = (
            options.wants("row_bias") and (options.frame_bias or not cutout.small),
            options.wants("column_bias"),
        )
        axes = [axis for axis in (0, 1) if switches[axis]]
        suspects = suspect_axes(frame, axes)
        if not suspects or (cutout.small and not frame.shows_bias):
            return frame
        peak = tally.peak
        clipped = peak.noise > 1 and tally.codes[0] > peak.level - 3 * peak.noise
        if clipped and tally.counts[0] > 0.1 * peak.share * tally.total:
            self.log.warn(
                "clipped_pattern",
                "Rows or columns differ in level, but too much of the peak is clipped to measure their bias. "
                "The read noise includes the pattern; raise the camera's bias.",
            )
            return frame
        patterns = find_patterns(frame, suspects, axes)
        if not patterns:
            return frame
        if peak.is_dark and peak.share < 0.2:
            self.log.warn(
                "weak_peak",
                "The bias varies between rows or columns, but few pixels are empty, so it is measured "
                "poorly. Give a prescan or a master bias, or use darker frames.",
            )
        kinds = ("frame_bias", "pixel_bias") if cutout.small else ("row_bias", "column_bias")
        for axis, pattern in patterns.items():
            if pattern.far.any():
                frame = self._losing("bad_lines", frame, frame.without(pattern.far))
            share = np.count_nonzero(pattern.offsets) / pattern.offsets.size
            self.log.count(kinds[axis], round(share * frame.tally.total))
            if pattern.variance:
                # Row offsets from the frame also take out what the prescan left.
                setattr(noise, ("rows", "columns")[axis], pattern.variance)
        return frame.shifted(sum((pattern.offsets for pattern in patterns.values()), np.zeros((1, 1))))

    def _measure(self, frame: Frame, small: bool) -> None:
        light, deferred = (
            self.options.wants("illumination"),
            self.options.wants("deferred_charge") and not small,
        )
        dark = frame.tally.peak.is_dark
        if deferred and dark:
            self.deferred.add_dark(frame, self.alone)
        light = light and not (self.alone and dark and not small and is_plainly_even(frame))
        if not (light or (deferred and not dark)):
            return
        # Isolated far values are cut from the histogram later, and would swamp a variance.
        peak, codes = frame.tally.peak, frame.codes
        top, bottom = (
            ends.high_cut(frame.tally, peak.edge),
            ends.low_cut(frame.tally, peak.level - 6 * peak.noise),
        )
        if top is not None or bottom is not None:
            frame = frame.without(
                (codes > (np.inf if top is None else top)) | (codes < (-np.inf if bottom is None else bottom))
            )
        signal = signal_image(frame)
        if deferred and not dark:
            self.deferred.add_lit(signal)
        if light:
            (self.light.add_batch if small else self.light.add)(frame, signal)


def _one_frame_a_row(frame: Frame, shape: tuple[int, ...]) -> Frame:
    size = shape[0] * shape[1]
    offset = (
        frame.offset
        if frame.offset.size == 1
        else np.broadcast_to(frame.offset, frame.codes.shape).reshape(-1, size)
    )
    bad = None if frame.bad is None else frame.bad.reshape(-1, size)
    return Frame(frame.codes.reshape(-1, size), bad, frame.tally, offset)
