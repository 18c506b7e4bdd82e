"""Go through the frames as often as their defects and their light need, to a histogram."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain

from jaxcic.frames.cleaning import Cleaner
from jaxcic.frames.cropping import Cutout, batches, cut_out
from jaxcic.frames.findings import Log
from jaxcic.frames.inputs import Raw, Stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from jaxcic.histogram.binning import assemble
from jaxcic.histogram.counting import Counter
from jaxcic.histogram.counts import Counts
from jaxcic.histogram.scene import SceneCounter

# So many frames show hot pixels and uneven light. An iterator's are held back, within so many bytes.
_PILOT_FRAMES = 64
_PILOT_BYTES = 64 << 20
_MOST_LESSONS = 3


def from_stream(stream: Stream, e_per_dn: float | None, options: DataOptions) -> Counts:
    passes = _Passes(stream, options)
    counter = passes.count_repeatable() if stream.repeatable else passes.count_iterator()
    return assemble(counter, stream, e_per_dn)


class _Passes:
    """A survey counts each frame into a row. If it shows a scene, the pixels are counted by level instead."""

    def __init__(self, stream: Stream, options: DataOptions) -> None:
        self._stream, self._options = stream, options
        self._references = References(options)
        self._done = 0

    def count_repeatable(self) -> Counter:
        counter = self._survey(self._stream.start)
        if _is_unsorted_scene(counter):
            counter = self._run(self._stream.start(), self._scene_counter(counter.cleaner.again(), counter))
        return counter

    def count_iterator(self) -> Counter:
        """Survey the first frames, then count them and the rest once."""
        frames, wants = self._stream.start(), self._options.wants
        pilot = _hold_back(frames) if wants("hot_pixels") or wants("illumination") else []
        counter = self._survey(lambda: pilot, quiet=True)
        cleaner = counter.cleaner.again()
        counter = SceneCounter(cleaner, counter.light, None) if counter.is_scene else Counter(cleaner)
        self._run(chain(pilot, frames), counter)
        if cleaner.wiser() is not None:
            cleaner.log.warn(
                "late_hot_pixels",
                f"Some faintly hot pixels showed only after the first {len(pilot)} frames, and are still in "
                "the data. Pass a list, a cube or files, which can be read twice.",
            )
        return counter

    def _survey(self, start: Callable[[], Iterable[Raw]], quiet: bool = False) -> Counter:
        """Count again while a pass teaches the cleaning more, as where bright hot pixels hid fainter ones."""
        hold = self._stream.repeatable and self._options.wants("illumination")
        counter = self._run(start(), Counter(Cleaner(self._options), hold), quiet)
        for _ in range(_MOST_LESSONS):
            if isinstance(counter, SceneCounter) or (wiser := counter.cleaner.wiser()) is None:
                break
            # Its memory is free before the next pass begins.
            del counter
            counter = self._run(start(), Counter(wiser, hold), quiet)
        return counter

    def _run(self, frames: Iterable[Raw], counter: Counter, quiet: bool = False) -> Counter:
        """One pass. The survey of a long scene ends early, unless it can go on by levels."""
        look_at = _PILOT_FRAMES
        for item in batches(self._cutouts(frames, counter.cleaner.log, quiet)):
            if isinstance(item, Raw):
                counter.add_table(item)
                continue
            counter.add(item)
            if counter.frames >= look_at and self._stream.repeatable:
                counter = self._by_levels(counter)
                if _is_unsorted_scene(counter):
                    return counter
                look_at = 2 * counter.frames
        counter = self._by_levels(counter)
        counter.flush()
        return counter

    def _cutouts(self, frames: Iterable[Raw], log: Log, quiet: bool) -> Iterator[Cutout | Raw]:
        """Ready-made histograms stay as they are. `progress` is told of each unless `quiet`."""
        stream, options, before = self._stream, self._options, self._done
        for raw in frames:
            alone = stream.total == 1
            yield raw if raw.counts is not None else cut_out(raw, options, self._references, log, alone)
            if options.progress is not None and not quiet:
                self._done += 1
                options.progress(self._done, None if stream.total is None else before + stream.total)

    def _by_levels(self, survey: Counter) -> Counter:
        """A counter that goes on from the survey of a scene, if another pass would clean it no better."""
        held, survey.held = survey.held, None
        if held is None or not survey.is_scene or survey.cleaner.wiser() is not None:
            return survey
        counter = self._scene_counter(survey.cleaner, survey)
        while held:
            counter.add_cleaned(held.pop(0))
        return counter

    def _scene_counter(self, cleaner: Cleaner, survey: Counter) -> SceneCounter:
        return SceneCounter(cleaner, survey.light, max(self._stream.total or 0, survey.frames))


def _is_unsorted_scene(counter: Counter) -> bool:
    return not isinstance(counter, SceneCounter) and counter.is_scene


def _hold_back(frames: Iterator[Raw]) -> list[Raw]:
    pilot: list[Raw] = []
    for raw in frames:
        # The source may fill the same buffer again.
        pilot.append(replace(raw, pixels=raw.pixels.copy()))
        large = len(pilot) >= 4 and len(pilot) * raw.pixels.nbytes >= _PILOT_BYTES
        if large or len(pilot) >= _PILOT_FRAMES:
            break
    return pilot
