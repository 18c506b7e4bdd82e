"""`Histogram`: the counts, with the ways to make, join and save them."""

from collections.abc import Iterable
from typing import Any

from jaxcic.histogram import merging, passes, storage
from jaxcic.histogram.counts import Counts
from jaxcic.output import PathLike


class Histogram(Counts):
    """Counts of pixel values on the converter's own grid. Its fields are those of `Counts`."""

    @classmethod
    def from_frames(cls, frames: Any, e_per_dn: float | None = None, **options: Any) -> "Histogram":
        """Count a value list, a frame, a cube (frames first), or a list or iterator of frames.

        Masked and non-finite pixels are left out. `options` are the fields of `DataOptions`.
        """
        return cls(**vars(passes.from_frames(frames, e_per_dn, options)))

    @classmethod
    def from_files(
        cls, paths: PathLike | Iterable[PathLike], e_per_dn: float | None = None, **options: Any
    ) -> "Histogram":
        """Count files, folders or globs, one frame at a time. They may also hold histograms.

        `e_per_dn` comes from the headers when it is not given.
        """
        return cls(**vars(passes.from_files(paths, e_per_dn, options)))

    @classmethod
    def from_counts(
        cls, values: Any, counts: Any, e_per_dn: float | None = None, **options: Any
    ) -> "Histogram":
        """Take a ready-made histogram: pixel values, in any order, and how often each occurs."""
        return cls(**vars(passes.from_counts(values, counts, e_per_dn, options)))

    @classmethod
    def merge(cls, histograms: Iterable["Histogram"], *, mixed_settings: bool = False) -> "Histogram":
        """Join histograms, keeping their groups. Different grids or camera settings are refused."""
        return cls(**vars(merging.merge(list(histograms), mixed_settings)))

    @classmethod
    def load(cls, path: PathLike) -> "Histogram":
        """Read what `save` wrote."""
        return cls(**vars(storage.load(path)))

    def save(self, path: PathLike) -> None:
        """Write every field to an npz file."""
        storage.save(self, path)
