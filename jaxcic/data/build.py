"""From frames, files or counts to a histogram."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from jaxcic.data.assemble import assemble
from jaxcic.data.census import Census, Masks
from jaxcic.data.cutouts import Cutout, batches, blaming, cut_out
from jaxcic.data.histogram import Histogram
from jaxcic.data.merge import merge, restrict
from jaxcic.data.options import DataOptions
from jaxcic.data.references import References
from jaxcic.data.settings import Settings
from jaxcic.data.storage import is_saved, load
from jaxcic.data.streams import Raw, Stream, array_stream, file_stream, table_stream
from jaxcic.errors import InputError
from jaxcic.params import check_e_per_dn

# How much of a one-pass iterator is held back to look for hot pixels.
_PILOT_FRAMES = 64
_PILOT_BYTES = 64 << 20


def from_frames(frames: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Histogram:
    options = checked_options(e_per_dn, keywords)
    return from_stream(array_stream(frames, options), e_per_dn, options)


def from_counts(values: Any, counts: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Histogram:
    options = checked_options(e_per_dn, keywords)
    return from_stream(table_stream(values, counts, options), e_per_dn, options)


def from_files(paths: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Histogram:
    options = checked_options(e_per_dn, keywords)
    files = list_files(paths)
    saved = {path: None for path in files if is_saved(path)}
    parts = [_reopen(path, e_per_dn, options) for path in saved]
    if others := [path for path in files if path not in saved]:
        parts.append(from_stream(file_stream(others, options), e_per_dn, options))
    histogram = parts[0] if len(parts) == 1 else merge(parts, options.mixed_settings)
    return histogram.pooled() if saved and not options.frame_bias else histogram


def list_files(paths: Any) -> list[Path]:
    from jaxcic.data.readers import expand_paths

    return list(expand_paths([paths] if isinstance(paths, str | os.PathLike) else list(paths)))


def checked_options(e_per_dn: float | None, keywords: dict[str, Any]) -> DataOptions:
    if e_per_dn is not None:
        try:
            check_e_per_dn(e_per_dn)
        except TypeError:
            raise InputError(f"e_per_dn must be a positive number, not {e_per_dn!r}") from None
    return DataOptions.from_keywords(keywords)


def _refuse_pixel_options(name: str | Path, options: DataOptions) -> None:
    for option in ("region", "prescan", "master_bias", "mask"):
        if getattr(options, option) is not None:
            raise InputError(f"{name}: is already a histogram, so {option} cannot be applied to it")


def _reopen(path: Path, e_per_dn: float | None, options: DataOptions) -> Histogram:
    _refuse_pixel_options(path, options)
    histogram = load(path)
    with blaming(str(path)):
        histogram = restrict(histogram, options)
    settings = Settings(options.mixed_settings)
    settings.compare(str(path), histogram.camera)
    settings.conversion(e_per_dn, None, "dn")
    return replace(
        histogram,
        e_per_dn=histogram.e_per_dn if e_per_dn is None else float(e_per_dn),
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

    def repeat(self, start: Callable[[], Iterable[Raw]], quiet: bool = False) -> Census:
        """Count again without the hot pixels. Once the bright ones are gone, fainter ones may show."""
        census = self.run(start(), {}, quiet)
        for _ in range(3):
            hot = census.all_hot_pixels()
            if not _worth_a_pass(census.hot, hot):
                break
            del census
            census = self.run(start(), hot, quiet)
        return census

    def run(self, frames: Iterable[Raw], hot: Masks, quiet: bool = False) -> Census:
        stream, options, before = self._stream, self._options, self._done

        def cutouts() -> Iterator[Cutout | Raw]:
            for raw in frames:
                census.alone = stream.total == 1
                yield raw if raw.counts is not None else cut_out(raw, options, self._references, census.log)
                if options.progress is not None and not quiet:
                    self._done += 1
                    options.progress(self._done, None if stream.total is None else before + stream.total)

        census = Census(options, hot)
        for item in batches(cutouts()):
            if isinstance(item, Cutout):
                census.add(item)
            else:
                _refuse_pixel_options(item.name, options)
                census.add_table(item)
        return census


def from_stream(stream: Stream, e_per_dn: float | None, options: DataOptions) -> Histogram:
    passes = _Passes(stream, options)
    if stream.repeatable:
        return assemble(passes.repeat(stream.start), stream, e_per_dn)
    frames = stream.start()
    pilot = _hold_back(frames) if options.wants("hot_pixels") else []
    hot = passes.repeat(lambda: pilot, quiet=True).hot if len(pilot) > 1 else {}
    census = passes.run(chain(pilot, frames), hot)
    if late := _worth_a_pass(hot, census.all_hot_pixels()):
        census.log.warn(
            "late_hot_pixels",
            f"{late} faintly hot pixels showed only after the first {len(pilot)} frames, and are still in "
            "the data. Pass a list, a cube or files, which can be read twice.",
        )
    return assemble(census, stream, e_per_dn)


def _worth_a_pass(known: Masks, found: Masks) -> int:
    """The number of new hot pixels, or 0 if they are few against those known."""
    before, after = (sum(int(mask.sum()) for mask in masks.values()) for masks in (known, found))
    return after - before if after > 1.1 * before else 0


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
