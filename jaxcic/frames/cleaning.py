"""Cleaning: each frame in turn loses its bias patterns and its bad pixels."""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid, digitise
from jaxcic.frames.cropping import Cutout, blaming
from jaxcic.frames.defects import ends
from jaxcic.frames.defects.cosmic import without_cosmic_rays
from jaxcic.frames.defects.deferred import DeferredCharge
from jaxcic.frames.defects.hot import HotPixels
from jaxcic.frames.defects.pattern import find_patterns, suspect_axes
from jaxcic.frames.defects.prescan import master_noise, prescan_pattern
from jaxcic.frames.findings import Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.light.evenness import signal_image
from jaxcic.frames.options import DataOptions

Masks = dict[tuple[int, ...], np.ndarray]


@dataclass
class _Noise:
    """Relative changes of one frame's Gaussian variance."""

    master: float = 0.0
    rows: float = 0.0
    columns: float = 0.0


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A cleaned frame, or a batch of `small` ones with a frame in each row.

    Attributes:
        raw: Its codes before any offset was taken out.
        added_variance: The relative change of the Gaussian variance that estimated offsets caused.
        fresh: False for a copy of an earlier frame.
    """

    frame: Frame
    cutout: Cutout
    raw: CodeCounts
    added_variance: float
    fresh: bool


class Cleaner:
    """One pass over the frames. `hot` holds the hot pixels of earlier passes, by frame shape.

    Attributes:
        alone: There is only one frame.
    """

    def __init__(self, options: DataOptions, hot: Masks | None = None) -> None:
        self.options, self.hot, self.alone = options, hot or {}, False
        self.log = Log()
        self.grid: ConverterGrid | None = None
        self.deferred = DeferredCharge()
        self.hot_readings = 0
        self.corner = (0, 0)
        self.first_blank: str | None = None
        self._seen: set[int] = set()
        self._watch: dict[tuple[int, ...], HotPixels] = {}

    def again(self) -> "Cleaner":
        """A cleaner for another pass, which knows what this one knew at its start."""
        return Cleaner(self.options, self.hot)

    def wiser(self) -> "Cleaner | None":
        """A cleaner that knows what this pass has shown, if that is worth another pass."""
        hot = self.all_hot_pixels()
        before, after = (sum(int(mask.sum()) for mask in masks.values()) for masks in (self.hot, hot))
        return Cleaner(self.options, hot) if after > 1.1 * before else None

    def finish(self, pixels: int) -> float:
        """Describe what needed all the frames, of which `pixels` were kept; return the deferred fraction."""
        self._describe_hot_pixels()
        return self._deferred(pixels)

    def _describe_hot_pixels(self) -> None:
        if not self.hot:
            return
        places = np.concatenate([np.argwhere(mask) for mask in self.hot.values()]) + self.corner
        listed = ", ".join(f"({row}, {column})" for row, column in places[:5]) + (
            ", ..." if len(places) > 5 else ""
        )
        self.log.describe(
            "hot_pixels",
            self.hot_readings,
            f"Hot pixels were left out of every frame: {len(places)}, at (row, column) {listed}.",
        )

    def _deferred(self, pixels: int) -> float:
        found = self.deferred.measure()
        if found is None:
            return 0.0
        fraction, error, direction = found
        message = (
            f"{100 * fraction:.2f} ± {100 * error:.2f} % of each pixel's charge is read out with {direction}."
        )
        self.log.describe("deferred_charge", pixels, message)
        return fraction

    def all_hot_pixels(self) -> Masks:
        """Those that were known, and those that this pass has shown."""
        masks = dict(self.hot)
        for shape, watch in self._watch.items():
            known = masks.get(shape, np.zeros(shape, bool))
            if (new := watch.find(int(known.sum()))) is not None:
                masks[shape] = known | new
        return masks

    def clean(self, cutout: Cutout) -> Cleaned | None:
        """None for a blank frame."""
        frame = self._coded(cutout)
        if frame is None:
            return None
        raw = frame.tally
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
            if fresh and self.options.wants("deferred_charge") and not cutout.small:
                self._measure_deferred(frame)
        return Cleaned(frame, cutout, raw, noise.master + noise.rows + noise.columns, fresh)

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

    def _measure_deferred(self, frame: Frame) -> None:
        if frame.tally.peak.is_dark:
            self.deferred.add_dark(frame, self.alone)
        else:
            self.deferred.add_lit(signal_image(ends.without_outliers(frame)))


def _one_frame_a_row(frame: Frame, shape: tuple[int, ...]) -> Frame:
    size = shape[0] * shape[1]
    offset = (
        frame.offset
        if frame.offset.size == 1
        else np.broadcast_to(frame.offset, frame.codes.shape).reshape(-1, size)
    )
    bad = None if frame.bad is None else frame.bad.reshape(-1, size)
    return Frame(frame.codes.reshape(-1, size), bad, frame.tally, offset)
