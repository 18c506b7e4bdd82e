"""From the user's paths to the jobs of a campaign, which fits many files into one table.

A job is one fit: of a file, a group of files or a frame, or of one tile (a rectangular part of the frames).
The `Recipe` holds the campaign's options.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import filterfalse
from pathlib import Path

from jaxcic.batch.labels import CAMERA_COLUMNS, column_of, read_labels, same_gain
from jaxcic.batch.recipe import Recipe
from jaxcic.batch.table import is_campaign_output
from jaxcic.batch.tiles import Tile, divide
from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.frames.regions import frame_layout
from jaxcic.output import PathLike
from jaxcic.readers import expand_paths, open_source
from jaxcic.readers.cameras import ROMAN
from jaxcic.readers.counts import is_saved
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.file import select_frames
from jaxcic.readers.paths import identity, sidecar_of
from jaxcic.readers.source import Region


@dataclass(frozen=True, slots=True)
class Job:
    """The input of one fit.

    Attributes:
        names: The files as the user gave them, in the working `folder`.
        stamp: The files' sizes and times, or a digest of them. A resumed run fits again if it has changed.
        frame: The frame to fit, or None for all frames.
        tile: The part of each frame to fit, or None for the whole region.
        error: Why the job cannot be done, where that is known beforehand.
    """

    names: tuple[str, ...]
    stamp: str = ""
    frame: int | None = None
    tile: Tile | None = None
    error: str | None = None
    folder: Path = field(default_factory=Path.cwd)

    @property
    def paths(self) -> list[Path]:
        return [self.folder / name for name in self.names]


def file_jobs(paths: PathLike | Iterable[PathLike]) -> list[Job]:
    """Return one job for each distinct file. A path that leads to no file gets a job that fails."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    jobs: dict[object, Job] = {}
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a campaign takes the paths of files, not {type(path).__name__}")
        try:
            files = expand_paths(path)
        except InputError as error:
            jobs.setdefault(os.fspath(path), Job((os.fspath(path),), error=str(error)))
            continue
        # A campaign's own table, and the journal from which it resumes, often lie among the frames.
        for file in filterfalse(is_campaign_output, files):
            try:
                jobs.setdefault(identity(file), Job((str(file),), _stamp(file)))
            except OSError as error:
                jobs.setdefault(file, Job((str(file),), error=f"{file}: cannot be read: {error.strerror}"))
    if all(job.error for job in jobs.values()):
        raise InputError(next((job.error for job in jobs.values()), "no data file was given"))
    return list(jobs.values())


def _stamp(file: Path) -> str:
    # A copy can keep the old mtime, but not the old ctime. A sidecar describes a headerless file.
    statuses = (path.stat() for path in (file, sidecar_of(file)) if path)
    return " ".join(f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}" for status in statuses)


def plan(files: list[Job], recipe: Recipe) -> list[Job]:
    """Return the jobs in the order of the table. At most the files' headers are read."""
    jobs = _grouped(files, recipe) if recipe.group_by else files
    return [part for job in jobs for part in _by_tile_and_frame(job, recipe)]


def _by_tile_and_frame(job: Job, recipe: Recipe) -> list[Job]:
    if job.error or (recipe.per == "file" and recipe.tiles is None):
        return [job]
    try:
        (count, shape, region), *others = (_geometry(Path(name), recipe) for name in job.names)
        with errors_naming(Path(job.names[0])):
            frames = select_frames(count, recipe.read_options.frames) if recipe.per == "frame" else [None]
            if any((its_shape, its_region) != (shape, region) for _, its_shape, its_region in others):
                raise InputError("the files of its group differ in size, so they have no tiles in common")
            tiles = divide(shape, region, recipe.tiles) if region and recipe.tiles else [None]
            return [replace(job, tile=tile, frame=frame) for tile in tiles for frame in frames]
    except InputError as error:
        return [replace(job, error=str(error))]


def _geometry(path: Path, recipe: Recipe) -> tuple[int, tuple[int, ...], Region | None]:
    """Return a file's number of frames, their shape, and the region to divide if there are tiles."""
    source = None if is_saved(path) else open_source(path, replace(recipe.read_options, frames=None))
    with errors_naming(path):
        if source is None or source.table is not None:
            purpose = "fit one by one; use --per file" if recipe.per == "frame" else "divide into tiles"
            raise InputError(f"is a histogram, with no frames to {purpose}")
        count, shape = source.shape[0], source.shape[1:]
        if recipe.tiles is None:
            return count, shape, None
        if not source.spatial:
            raise InputError("is a list of values, with no rows and columns to divide into tiles")
        region, *_ = frame_layout(shape, source.camera, DataOptions.from_keywords(recipe.data))
        return count, shape, region


def _grouped(files: list[Job], recipe: Recipe) -> Iterator[Job]:
    groups: dict[object, list[Job]] = {}
    gains: list[float] = []
    for job in files:
        try:
            key = job.paths[0] if job.error else _group_values(job, recipe, gains)
            groups.setdefault(key, []).append(job)
        except InputError as error:
            groups[job.paths[0]] = [replace(job, error=str(error))]
    for members in groups.values():
        stamps = os.fsencode("/".join(job.paths[0].name + job.stamp for job in members))
        names = tuple(job.names[0] for job in members)
        yield replace(members[0], names=names, stamp=hashlib.sha256(stamps).hexdigest())


def _group_values(job: Job, recipe: Recipe, gains: list[float]) -> tuple[object, ...]:
    """Return the file's values of the grouping keys.

    The Roman Coronagraph's headers give the applied gain, which varies slightly at one setting. So each is
    replaced by the first in `gains` that is close to it, and is added to `gains` if there is none.
    """
    labels = read_labels(Path(job.names[0]), recipe)
    if labels.get("camera") == ROMAN and (gain := labels["commanded_gain"]):
        if not any(same_gain(earlier, gain) for earlier in gains):
            gains.append(gain)
        labels["commanded_gain"] = next(earlier for earlier in gains if same_gain(earlier, gain))
    values = tuple(labels.get(column_of(key)) for key in recipe.group_by)
    if None in values:
        key = recipe.group_by[values.index(None)]
        hint = "" if key in CAMERA_COLUMNS else f"; give a keyword, or one of {', '.join(CAMERA_COLUMNS)}"
        raise InputError(f"{job.names[0]}: its header has no {key} to group by{hint}")
    return values
