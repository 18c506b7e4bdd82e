"""A first pass over the frames, which groups them into levels of steady light."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from jaxcic.errors import InputError
from jaxcic.frames.cropping import Cutout, cutouts
from jaxcic.frames.detector import correct, measure
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from jaxcic.science.transfer.recordings import Recording, listed

# Frames whose light differs by this share are still compared; the variance is then off by its square.
_STEADY = 0.05
_SAMPLE = 20_000  # The pixels from which a frame's quantiles and noise are estimated.
# Frames with fewer pixels may be equal by chance.
_LEAST_PIXELS_OF_COPY = 64
_FEWEST_PIXELS = 8  # Removing a frame's offset and scale uses up two, and the rest must give a variance.
Parts = list[tuple[Recording, range]]


@dataclass(frozen=True, eq=False)
class FlatLevel:
    """Frames of one light and one setting.

    Attributes:
        parts: Each recording, with the range of its frames.
        good: The pixels that have a value in every frame of every level.
        means: Each frame's mean, in DN.
        image: Their mean image, kept for darks only.
        prescan: The mean of the prescan, or NaN where there is none.
        step: The converter's step in DN, or 0 if the values lie on no grid.
    """

    parts: Parts
    options: DataOptions
    good: np.ndarray
    means: np.ndarray
    image: np.ndarray | None
    prescan: float
    lowest: float
    highest: float
    step: float

    @property
    def recording(self) -> Recording:
        return self.parts[0][0]

    def frames(self) -> Iterator[np.ndarray]:
        """Read the frames again, with 0 in the pixels that are not good."""
        for _, cube, _ in _corrected(self.parts, self.options, References(replace(self.options, mask=None))):
            yield from np.where(self.good, cube, 0)


def _corrected(
    parts: Parts, options: DataOptions, references: References
) -> Iterator[tuple[Cutout, np.ndarray, float]]:
    """Yield each cutout, its corrected frames with NaN in bad pixels, and the converter's step."""
    # The curve must hold all the noise, and it allows for rays and the read-out response itself.
    options, detector = replace(options, clean=False), None
    frames = chain.from_iterable(recording.frames(span) for recording, span in parts)
    for cutout in cutouts(frames, options, references):
        assert isinstance(cutout, Cutout)
        # Noise that varies from row to row is part of the read noise, so only the prescan's mean is used.
        bare = replace(cutout, prescan=None)
        if detector is None or cutout.number == 0:
            detector, (corrected,) = measure([bare], options)
        else:
            corrected = correct(detector, bare)
        values, step = cutout.pixels, 0.0
        # A finer grid is that of a master frame that was subtracted, not the converter's.
        if corrected is not None and corrected.grid.native and corrected.grid.step >= 1:
            values, step = corrected.values().reshape(values.shape), corrected.grid.step
        values = values if cutout.bad is None else np.where(cutout.bad, np.nan, values)
        yield cutout, values.reshape(-1, *cutout.shape).astype(np.float32), step


def find_levels(recordings: list[Recording], options: DataOptions) -> list[FlatLevel]:
    """Return the levels: stacks are cut where the light steps, and files of one frame grouped by light."""
    references, first = References(options), recordings[0]
    size = next(_corrected([(first, range(1))], options, references))[0].shape
    if np.prod(size) < _FEWEST_PIXELS:
        raise InputError(
            f"{first.name}: frames of shape {size} are too small; {_FEWEST_PIXELS} pixels will do"
        )
    good = np.ones(size, bool)
    groups: dict[Any, Parts] = defaultdict(list)
    for each in recordings:
        pooled = each.dark or each.shape[0] == 1
        groups[(each.dark, each.gain, each.exposure) if pooled else each].append((each, range(each.shape[0])))
    surveys = [_frame_statistics(group, options, references, good) for group in groups.values()]
    darkest = min(table["faint"].min() for table, _ in surveys)
    levels = []
    for group, (table, image) in zip(groups.values(), surveys, strict=True):
        recording = group[0][0]
        order = np.argsort(table["mean"]) if len(group) > 1 else np.arange(len(table["mean"]))
        ordered = {key: column[order] for key, column in table.items()}
        cuts = [] if recording.dark else _light_steps(ordered, darkest, good.sum())
        for members in map(np.sort, np.split(order, cuts)):
            if recording.dark:
                parts = group
            elif len(group) > 1:
                parts = [group[index] for index in members]
            else:
                parts = [(recording, range(members[0], members[-1] + 1))]
            own = {key: column[members] for key, column in table.items()}
            summary = own["prescan"].mean(), own["lowest"].min(), own["highest"].max(), own["step"].min()
            levels.append(FlatLevel(parts, options, good, own["mean"], image, *summary))
    return levels


def _frame_statistics(
    parts: Parts, options: DataOptions, references: References, good: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Return a few statistics of each frame, and the mean image of darks. Clears bad pixels in `good`."""
    names, rows = listed([recording.name for recording, _ in parts]), []
    total = np.zeros(good.shape) if parts[0][0].dark else None
    for cutout, cube, step in _corrected(parts, options, references):
        good &= np.isfinite(cube).all(axis=0)
        if good.sum() < _FEWEST_PIXELS:
            raise InputError(f"{names}: fewer than {_FEWEST_PIXELS} pixels are finite and not masked")
        values = cube.reshape(len(cube), -1).compress(good.ravel(), axis=1)
        starts = np.linspace(0, values.shape[1] - 2, min(_SAMPLE, values.shape[1] - 1)).astype(int)
        faint, bright = np.quantile(values[:, starts], [0.01, 0.99], axis=1)
        if total is not None:
            total += np.nan_to_num(cube).sum(axis=0, dtype=float)
        elif good.sum() >= _LEAST_PIXELS_OF_COPY and _has_copy(cutout, values[faint < bright]):
            raise InputError(f"{names}: some frames are copies of one another, which lowers the variance")
        strip = np.full(len(cube), np.nan) if cutout.prescan is None else cutout.prescan
        rows.append(
            {
                "mean": values.mean(axis=1, dtype=float),
                "faint": faint,
                "bright": bright,
                "noise": np.median(np.abs(values[:, starts + 1] - values[:, starts]), axis=1) / 0.954,
                "lowest": values.min(axis=1),
                "highest": values.max(axis=1),
                "prescan": strip.reshape(len(cube), -1).mean(axis=1),
                "step": np.full(len(cube), step),
            }
        )
    table = {key: np.concatenate([row[key] for row in rows], dtype=float) for key in rows[0]}
    return table, None if total is None else total / len(table["mean"])


def _has_copy(cutout: Cutout, unsaturated: np.ndarray) -> bool:
    """Return whether the cutout repeats an earlier frame, or a batch of small frames holds one twice."""
    distinct = len({each.tobytes() for each in unsaturated})
    return distinct > 0 and (cutout.is_copy or distinct < len(unsaturated))


def _light_steps(table: dict[str, np.ndarray], darkest: float, pixels: int) -> list[int]:
    """Return the frames whose mean, or brightest part, has moved away from the start of their level."""
    # A small frame's own estimate of its noise is too rough.
    noise = median_filter(table["noise"], 2 * (200 // pixels) + 1)
    light = np.column_stack([table["mean"], table["bright"]])
    allowed = _STEADY * (light - darkest) + noise[:, None] * (np.array([0.25, 1.0]) + 12 / np.sqrt(pixels))
    cuts, start = [], 0
    for index in range(1, len(light)):
        if (np.abs(light[index] - light[start]) > allowed[start]).any():
            cuts.append(start := index)
    return cuts
