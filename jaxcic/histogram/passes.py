"""From frames, files or counts to a histogram."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from jaxcic.errors import InputError
from jaxcic.frames.cleaning import Cleaner
from jaxcic.frames.cropping import Cutout, batches, blaming, cut_out
from jaxcic.frames.inputs import Raw, Stream, array_stream, file_stream, list_files, table_stream
from jaxcic.frames.options import DataOptions, checked_options
from jaxcic.frames.references import References
from jaxcic.frames.settings import Settings
from jaxcic.histogram.binning import assemble
from jaxcic.histogram.conversion import conversion_factor, error_of
from jaxcic.histogram.counting import Counter
from jaxcic.histogram.counts import Counts
from jaxcic.histogram.merging import merge, restrict
from jaxcic.histogram.nonlinearity import linearised
from jaxcic.histogram.scene import SceneCounter
from jaxcic.histogram.storage import load
from jaxcic.readers.saved import is_saved

# How much of a one-pass iterator is held back to look for hot pixels and uneven light.
_PILOT_FRAMES = 64
_PILOT_BYTES = 64 << 20


def from_frames(frames: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Counts:
    options, e_per_dn = checked_options(e_per_dn, keywords), conversion_factor(e_per_dn)
    return from_stream(array_stream(frames, options), e_per_dn, options)


def from_counts(values: Any, counts: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Counts:
    options, e_per_dn = checked_options(e_per_dn, keywords), conversion_factor(e_per_dn)
    return from_stream(table_stream(values, counts, options), e_per_dn, options)


def from_files(paths: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Counts:
    options, e_per_dn = checked_options(e_per_dn, keywords), conversion_factor(e_per_dn)
    files = list_files(paths)
    saved = {path: None for path in files if is_saved(path)}
    parts = [_reopen(path, e_per_dn, options) for path in saved]
    if others := [path for path in files if path not in saved]:
        parts.append(from_stream(file_stream(others, options), e_per_dn, options))
    histogram = parts[0] if len(parts) == 1 else merge(parts, options.mixed_settings)
    return histogram.pooled() if saved and not options.frame_bias else histogram


def _refuse_pixel_options(name: str | Path, options: DataOptions) -> None:
    for option in ("region", "prescan", "master_bias", "mask"):
        if getattr(options, option) is not None:
            raise InputError(f"{name}: is already a histogram, so {option} cannot be applied to it")


def _reopen(path: Path, e_per_dn: float | None, options: DataOptions) -> Counts:
    _refuse_pixel_options(path, options)
    histogram = load(path)
    with blaming(str(path)):
        histogram = restrict(histogram, options)
    if options.nonlinearity is not None:
        histogram = linearised(histogram, options.nonlinearity)
    settings = Settings(options.mixed_settings)
    settings.compare(str(path), histogram.camera)
    settings.conversion(e_per_dn, None, "dn")
    return replace(
        histogram,
        e_per_dn=histogram.e_per_dn if e_per_dn is None else float(e_per_dn),
        e_per_dn_error=histogram.e_per_dn_error if e_per_dn is None else error_of(e_per_dn),
        warnings=tuple(dict.fromkeys((*histogram.warnings, *settings.warnings.values()))),
        files=(str(path),),
        options=histogram.options | options.record(),
    )


class _Passes:
    """Goes through the frames, as often as is needed, and tells `progress`."""

    def __init__(self, stream: Stream, options: DataOptions) -> None:
        self._stream, self._options = stream, options
        self._references = References(options)
        self._done = 0

    def repeat(self, start: Callable[[], Iterable[Raw]], quiet: bool = False) -> Counter:
        """Count again while a pass teaches the cleaning more, as where bright hot pixels hid fainter ones."""
        hold = self._stream.repeatable and self._options.wants("illumination")
        counter = self.run(start(), Counter(Cleaner(self._options), hold), quiet)
        for _ in range(3):
            if isinstance(counter, SceneCounter) or (wiser := counter.cleaner.wiser()) is None:
                break
            del counter
            counter = self.run(start(), Counter(wiser, hold), quiet)
        return counter

    def run(self, frames: Iterable[Raw], counter: Counter, quiet: bool = False) -> Counter:
        stream, options, before = self._stream, self._options, self._done

        def cutouts() -> Iterator[Cutout | Raw]:
            for raw in frames:
                cleaner.alone = stream.total == 1
                yield raw if raw.counts is not None else cut_out(raw, options, self._references, cleaner.log)
                if options.progress is not None and not quiet:
                    self._done += 1
                    options.progress(self._done, None if stream.total is None else before + stream.total)

        cleaner, look_at = counter.cleaner, _PILOT_FRAMES
        for item in batches(cutouts()):
            if isinstance(item, Cutout):
                counter.add(item)
                if counter.frames >= look_at and not isinstance(counter, SceneCounter) and stream.repeatable:
                    counter = self._by_levels(counter)
                    # Otherwise a scene is counted again, so this pass has seen enough of it.
                    if not isinstance(counter, SceneCounter) and counter.is_scene:
                        return counter
                    look_at = 2 * counter.frames
            else:
                _refuse_pixel_options(item.name, options)
                counter.add_table(item)
        counter = self._by_levels(counter)
        counter.flush()
        return counter

    def _by_levels(self, survey: Counter) -> Counter:
        """A counter that goes on from the survey of a scene, if another pass would clean it no better."""
        held, survey.held = survey.held, None
        if held is None or not survey.is_scene or survey.cleaner.wiser() is not None:
            return survey
        counter = SceneCounter(survey.cleaner, survey.light, max(self._stream.total or 0, survey.frames))
        while held:
            counter.add_cleaned(held.pop(0))
        return counter


def from_stream(stream: Stream, e_per_dn: float | None, options: DataOptions) -> Counts:
    passes = _Passes(stream, options)
    if stream.repeatable:
        counter = passes.repeat(stream.start)
        if counter.is_scene and not isinstance(counter, SceneCounter):
            total = max(stream.total or 0, counter.frames)
            counter = passes.run(stream.start(), SceneCounter(counter.cleaner.again(), counter.light, total))
        return assemble(counter, stream, e_per_dn)
    frames = stream.start()
    pilot = _hold_back(frames) if options.wants("hot_pixels") or options.wants("illumination") else []
    counter = passes.repeat(lambda: pilot, quiet=True)
    cleaner = counter.cleaner.again()
    counter = SceneCounter(cleaner, counter.light, None) if counter.is_scene else Counter(cleaner)
    passes.run(chain(pilot, frames), counter)
    if counter.cleaner.wiser() is not None:
        counter.cleaner.log.warn(
            "late_hot_pixels",
            f"Some faintly hot pixels showed only after the first {len(pilot)} frames, and are still in "
            "the data. Pass a list, a cube or files, which can be read twice.",
        )
    return assemble(counter, stream, e_per_dn)


def _hold_back(frames: Iterator[Raw]) -> list[Raw]:
    pilot: list[Raw] = []
    for raw in frames:
        # The source may fill the same buffer again.
        pilot.append(replace(raw, pixels=raw.pixels.copy()))
        if len(pilot) >= _PILOT_FRAMES or (
            len(pilot) >= 4 and len(pilot) * raw.pixels.nbytes >= _PILOT_BYTES
        ):
            break
    return pilot
