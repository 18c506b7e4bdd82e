"""A first pass over the frames, which groups them into levels of steady light."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from jaxcic.frames.regions import frame_layout
from jaxcic.readers.source import Region
from jaxcic.science.transfer.recordings import Recording, listed

BATCH_PIXELS = 1 << 20
# Frames whose light differs by this share are still compared; the variance is then off by its square.
_STEADY = 0.05
_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Level:
    """Frames of one light and one setting.

    Attributes:
        parts: Each recording, with the range of its frames.
        means: Each frame's mean, in DN.
        image: Their mean image, kept for darks only.
        prescan: The mean of the prescan, or NaN where there is none.
        step: The converter's step, or 0 if the values are not whole.
    """

    parts: list[tuple[Recording, range]]
    region: Region
    good: np.ndarray
    means: np.ndarray
    image: np.ndarray | None
    prescan: float
    lowest: float
    highest: float
    step: int

    @property
    def recording(self) -> Recording:
        return self.parts[0][0]

    def frames(self) -> Iterator[np.ndarray]:
        for recording, span in self.parts:
            for frame in islice(recording.frames(), span.start, span.stop):
                yield np.where(self.good, np.ma.getdata(frame)[self.region], 0).astype(np.float32)


def batches(frames: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    remaining = iter(frames)
    while batch := list(islice(remaining, size)):
        yield np.stack(batch)


def find_levels(recordings: list[Recording], options: DataOptions) -> list[Level]:
    """Stacks are cut where the light steps. Files of one frame are grouped by their light."""
    first = next(each for each in recordings if not each.dark)
    region, prescan = frame_layout(first.shape[1:], first.camera, options)
    size = tuple(part.stop - part.start for part in region)
    if np.prod(size) < 8:
        raise InputError(f"{first.name}: frames of shape {size} are too small; 8 pixels will do")
    mask = References(options).mask(first.shape[1:], region)
    good = np.ones(size, bool) if mask is None else ~mask
    groups: dict[Any, list[Recording]] = defaultdict(list)
    for each in recordings:
        pooled = each.dark or each.shape[0] == 1
        groups[(each.dark, each.gain, each.exposure) if pooled else each].append(each)
    surveys = [_survey(group, region, prescan, good) for group in groups.values()]
    darkest = min(table["faint"].min() for table, _ in surveys)
    levels = []
    for group, (table, image) in zip(groups.values(), surveys, strict=True):
        count = len(table["mean"])
        _refuse_copies(group, table, good.sum())
        order = np.argsort(table["mean"]) if len(group) > 1 else np.arange(count)
        cuts = [] if group[0].dark else _cuts({key: table[key][order] for key in table}, darkest, good.sum())
        for members in map(np.sort, np.split(order, cuts)):
            if group[0].dark:
                parts = [(each, range(each.shape[0])) for each in group]
            elif len(group) > 1:
                parts = [(group[index], range(1)) for index in members]
            else:
                parts = [(group[0], range(members[0], members[-1] + 1))]
            means, prescans, lowest, highest, steps = (
                table[key][members] for key in ("mean", "prescan", "lowest", "highest", "step")
            )
            summary = prescans.mean(), lowest.min(), highest.max(), int(steps.min())
            levels.append(Level(parts, region, good, means, image, *summary))
    return levels


def _survey(
    group: list[Recording], region: Region, prescan: Region | None, good: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """A few numbers for each frame, and the mean image of darks. Pixels with no value leave `good`."""
    table = defaultdict(list)
    total = np.zeros(good.shape) if group[0].dark else None
    for recording in group:
        frames = (np.ma.filled(frame.astype(np.float32), np.nan) for frame in recording.frames())
        for batch in batches(frames, max(BATCH_PIXELS // good.size, 1)):
            cube = batch[(..., *region)]
            good &= np.isfinite(cube).all(axis=0)
            if good.sum() < 8:
                raise InputError(f"{recording.name}: fewer than 8 pixels are finite and not masked")
            values = cube.reshape(len(cube), -1) if good.all() else cube[:, good]
            starts = np.linspace(0, values.shape[1] - 2, min(_SAMPLE, values.shape[1] - 1)).astype(int)
            sample = values[:, starts]
            faint, bright = np.quantile(sample, [0.01, 0.99], axis=1)
            whole = (sample == np.rint(sample)).all() and np.abs(sample).max() < 2**31
            step = np.gcd.reduce((sample - sample.min()).astype(np.int64), axis=None) if whole else 0
            strip = batch[(..., *prescan)] if prescan else np.full((len(cube), 1, 1), np.nan)
            columns = {
                "mean": values.mean(axis=1, dtype=float),
                "faint": faint,
                "bright": bright,
                "noise": np.median(np.abs(values[:, starts + 1] - sample), axis=1) / 0.954,
                "lowest": values.min(axis=1),
                "highest": values.max(axis=1),
                "prescan": strip.mean(axis=(1, 2), dtype=float),
                "step": np.full(len(cube), step),
                "digest": np.array([zlib.crc32(each.tobytes()) for each in sample]),
            }
            for key, column in columns.items():
                table[key].append(column)
            if total is not None:
                total += np.nan_to_num(cube).sum(axis=0, dtype=float)
    joined = {key: np.concatenate(parts).astype(float) for key, parts in table.items()}
    return joined, None if total is None else total / len(joined["mean"])


def _refuse_copies(group: list[Recording], table: dict[str, np.ndarray], pixels: int) -> None:
    """A repeated frame would lower the variance. Tiny or saturated frames may be equal by chance."""
    keys = np.column_stack([table["digest"], table["mean"]])[table["faint"] < table["bright"]]
    if pixels >= 64 and not group[0].dark and len(np.unique(keys, axis=0)) < len(keys):
        raise InputError(f"{listed([each.name for each in group])}: some frames are copies of one another")


def _cuts(table: dict[str, np.ndarray], darkest: float, pixels: int) -> list[int]:
    """Where the frame, or its brightest part, has moved away from the start of its level."""
    # A small frame's own estimate of its noise is too rough.
    noise = median_filter(table["noise"], 2 * (200 // pixels) + 1)
    light = np.column_stack([table["mean"], table["bright"]])
    allowed = _STEADY * (light - darkest) + noise[:, None] * (np.array([0.25, 1.0]) + 12 / np.sqrt(pixels))
    cuts, start = [], 0
    for index in range(1, len(light)):
        if (np.abs(light[index] - light[start]) > allowed[start]).any():
            cuts.append(start := index)
    return cuts
