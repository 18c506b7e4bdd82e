"""`Histogram`: counts of pixel values, with the ways to make, join and save them."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxcic.diagnostics import joined
from jaxcic.frames.cropping import errors_about
from jaxcic.frames.inputs import array_stream, file_stream, list_files, table_stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.histogram import merging, storage
from jaxcic.histogram.conversion import conversion_factor, error_of
from jaxcic.histogram.counting import refuse_pixel_options
from jaxcic.histogram.counts import Counts
from jaxcic.histogram.nonlinearity import linearised
from jaxcic.histogram.passes import from_stream
from jaxcic.output import PathLike
from jaxcic.readers.counts import is_saved


class Histogram(Counts):
    """Counts of pixel values, in bins aligned with the ADC's codes. Its fields are those of `Counts`.

    Each frame has its own row of counts, so that it can have its own bias. Where the light is uneven or
    varies, each row holds the pixels of one brightness level instead.
    """

    @classmethod
    def from_frames(cls, frames: Any, e_per_dn: float | None = None, **options: Any) -> "Histogram":
        """Count a 1-D array, a frame, a cube (frames first), or a list or iterator of frames.

        Masked and non-finite pixels are left out. `options` are the fields of `DataOptions`.
        """
        chosen, e_per_dn = DataOptions.from_keywords(options), conversion_factor(e_per_dn)
        return cls(**vars(from_stream(array_stream(frames, chosen), e_per_dn, chosen)))

    @classmethod
    def from_files(
        cls, paths: PathLike | Iterable[PathLike], e_per_dn: float | None = None, **options: Any
    ) -> "Histogram":
        """Count files, folders or globs, one frame at a time. They may also hold histograms.

        `e_per_dn` comes from the headers when it is not given.
        """
        chosen, e_per_dn = DataOptions.from_keywords(options), conversion_factor(e_per_dn)
        files = list_files(paths)
        saved = {path: _reopen(path, e_per_dn, chosen) for path in files if is_saved(path)}
        parts = list(saved.values())
        if others := [path for path in files if path not in saved]:
            parts.append(from_stream(file_stream(others, chosen), e_per_dn, chosen))
        whole = parts[0] if len(parts) == 1 else merging.merge(parts, chosen.mixed_settings)
        # Without a bias for each frame the rows are summed. Only saved histograms still need that here.
        return cls(**vars(whole.pooled() if saved and not chosen.frame_bias else whole))

    @classmethod
    def from_counts(
        cls, values: Any, counts: Any, e_per_dn: float | None = None, **options: Any
    ) -> "Histogram":
        """Take a ready-made histogram: pixel values, in any order, and how often each occurs."""
        chosen, e_per_dn = DataOptions.from_keywords(options), conversion_factor(e_per_dn)
        return cls(**vars(from_stream(table_stream(values, counts, chosen), e_per_dn, chosen)))

    @classmethod
    def merge(cls, histograms: Iterable["Histogram"], *, mixed_settings: bool = False) -> "Histogram":
        """Stack the histograms' rows. Different camera settings are refused, unless `mixed_settings`."""
        return cls(**vars(merging.merge(list(histograms), mixed_settings)))

    @classmethod
    def load(cls, path: PathLike) -> "Histogram":
        """Read what `save` wrote."""
        return cls(**vars(storage.load(path)))

    def save(self, path: PathLike) -> None:
        """Write every field to an npz file."""
        storage.save(self, path)


def _reopen(path: Path, e_per_dn: float | None, options: DataOptions) -> Counts:
    """Load a saved histogram, and apply the options that do not need its frames."""
    refuse_pixel_options(str(path), options)
    histogram = storage.load(path)
    with errors_about(str(path)):
        histogram = merging.restrict(histogram, options)
    if options.nonlinearity is not None:
        histogram = linearised(histogram, options.nonlinearity)
    settings = Settings(options.mixed_settings)
    settings.compare(str(path), histogram.camera)
    settings.conversion(e_per_dn, grid=None, units="dn")  # This warns if e⁻/DN contradicts the saved header.
    return replace(
        histogram,
        e_per_dn=histogram.e_per_dn if e_per_dn is None else float(e_per_dn),
        e_per_dn_error=histogram.e_per_dn_error if e_per_dn is None else error_of(e_per_dn),
        diagnostics=joined((*histogram.diagnostics, *settings.diagnostics)),
        files=(str(path),),
        options=histogram.options | options.record(),
    )
