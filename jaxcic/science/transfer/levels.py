"""A first pass over the frames, which groups them into levels: sets of frames with the same illumination."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from jaxcic.errors import InputError
from jaxcic.frames.cropping import Cutout, cutouts
from jaxcic.frames.detector import correct, measure
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from jaxcic.science.transfer.recordings import Recording, listed

# Frames whose light differs by up to this share are one level; the variance is then off by its square.
_STEADY = 0.05
# A frame's mean and its 99th percentile may also move by these shares of the pixels' noise, for drift of the
# bias, plus this many standard errors of the mean, which leaves room for the percentile's larger error.
_BIAS_MOVES, _CHANCE = np.array([0.25, 1.0]), 12
_SAMPLE = 20_000  # The pixels from which a frame's quantiles and noise are estimated.
_LEAST_PIXELS_OF_COPY = 64  # Frames with fewer pixels may be equal by chance.
_FEWEST_PIXELS = 8  # Removing a frame's offset and scale uses up two, and the rest must give a variance.
_MEDIAN_DIFFERENCE = 0.954  # The median of |a − b|, in σ, for two Gaussian readings.
_Sources = list[tuple[Recording, int]]


@dataclass(frozen=True, eq=False)
class FlatLevel:
    """Frames of one illumination and one setting.

    Attributes:
        sources: Each frame's recording (a file or an array), and its number there.
        good: The pixels that have a value in every frame of every level.
        statistics: Arrays over the frames, as in `_survey`. "faint" and "bright" are percentiles 1 and 99.
        image: The frames' mean image, kept for darks only.
    """

    sources: _Sources
    options: DataOptions
    good: np.ndarray
    statistics: dict[str, np.ndarray]
    image: np.ndarray | None

    @property
    def recording(self) -> Recording:
        return self.sources[0][0]

    @property
    def mean(self) -> float:
        return float(self.statistics["mean"].mean())

    @property
    def step(self) -> float:
        return float(self.statistics["step"].min())

    def frames(self) -> Iterator[np.ndarray]:
        """Read the frames again, with 0 in the pixels that are not good."""
        for cube, _, _ in _read(self.sources, self.options, References(replace(self.options, mask=None))):
            yield from np.where(self.good, cube, 0)


def _read(sources: _Sources, options: DataOptions, references: References) -> Iterator[tuple[Any, Any, Any]]:
    """Yield batches of frames with NaN in bad pixels, their prescan if any, and the converter's step."""
    # No defects are removed: the transfer curve needs all the noise, and itself allows for cosmic rays and
    # for charge that spreads to neighbours.
    options, detector = replace(options, clean=False), None
    by_file = groupby(sources, lambda source: source[0])
    frames = chain.from_iterable(file.frames([number for _, number in run]) for file, run in by_file)
    for cutout in cutouts(frames, options, references):
        assert isinstance(cutout, Cutout)
        # Noise that varies from row to row is part of the read noise, so only the prescan's mean is used.
        bare = replace(cutout, prescan=None)
        if detector is None or cutout.number == 0:
            detector, (corrected,) = measure([bare], options)
        else:
            corrected = correct(detector, bare)
        values, step = cutout.pixels, 0.0
        # A step under 1 DN comes from a master frame that was subtracted, not from the converter.
        if corrected is not None and corrected.grid.is_adc_grid and corrected.grid.step >= 1:
            values, step = corrected.values().reshape(values.shape), corrected.grid.step
        values = values if cutout.bad is None else np.where(cutout.bad, np.nan, values)
        yield values.reshape(-1, *cutout.shape).astype(np.float32), cutout.prescan, step


def find_levels(recordings: list[Recording], options: DataOptions) -> list[FlatLevel]:
    """Return the levels: stacks are cut where the light steps, and files of one frame grouped by light."""
    references = References(options)
    good = np.ones(next(_read([(recordings[0], 0)], options, references))[0].shape[1:], bool)
    groups: dict[Any, _Sources] = defaultdict(list)
    for each in recordings:
        # Darks and files of one frame are pooled by their settings. Each lit stack is a group of its own.
        key = (each.dark, each.gain, each.exposure) if each.dark or each.shape[0] == 1 else each
        groups[key] += [(each, number) for number in range(each.shape[0])]
    surveys = [_survey(group, options, references, good) for group in groups.values()]
    darkest = min(table["faint"].min() for table, _ in surveys)
    levels = []
    for group, (table, image) in zip(groups.values(), surveys, strict=True):
        first = group[0][0]
        order = np.argsort(table["mean"]) if first.shape[0] == 1 else np.arange(len(group))
        ordered = {name: column[order] for name, column in table.items()}
        cuts = [] if first.dark else _steps(ordered, darkest, good.sum())
        for members in map(np.sort, np.split(order, cuts)):
            statistics = {name: column[members] for name, column in table.items()}
            levels.append(FlatLevel([group[index] for index in members], options, good, statistics, image))
    return levels


def _survey(
    sources: _Sources, options: DataOptions, references: References, good: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Return a few statistics of each frame, and the mean image of darks. Clears bad pixels in `good`."""
    names, batches = listed([recording.name for recording, _ in sources]), []
    total = np.zeros(good.shape) if sources[0][0].dark else None
    for cube, prescan, step in _read(sources, options, references):
        good &= np.isfinite(cube).all(axis=0)
        if good.sum() < _FEWEST_PIXELS:
            cause = f"of shape {good.shape} are too small" if good.all() else "are masked or not finite"
            raise InputError(f"{names}: the frames {cause}; {_FEWEST_PIXELS} usable pixels will do")
        values = cube.reshape(len(cube), -1).compress(good.ravel(), axis=1)
        sample = np.linspace(0, values.shape[1] - 2, min(_SAMPLE, values.shape[1] - 1)).astype(int)
        faint, bright = np.quantile(values[:, sample], [0.01, 0.99], axis=1)
        if total is not None:
            total += np.nan_to_num(cube).sum(axis=0, dtype=float)
        prescan = np.full(len(cube), np.nan) if prescan is None else prescan
        batches.append(
            {
                "mean": values.mean(axis=1, dtype=float),
                "faint": faint,
                "bright": bright,
                "noise": np.median(np.abs(values[:, sample + 1] - values[:, sample]), 1) / _MEDIAN_DIFFERENCE,
                "lowest": values.min(axis=1),
                "highest": values.max(axis=1),
                "prescan": prescan.reshape(len(cube), -1).mean(axis=1),
                "step": np.full(len(cube), step),  # 0 if the values lie on no grid.
                "hash": np.array([hash(frame.tobytes()) for frame in values[:, sample]]),
            }
        )
    table = {name: np.concatenate([batch[name] for batch in batches], dtype=float) for name in batches[0]}
    hashes = table["hash"][table["faint"] < table["bright"]]  # Saturated frames may well be equal.
    if total is None and good.sum() >= _LEAST_PIXELS_OF_COPY and len(set(hashes)) < len(hashes):
        raise InputError(f"{names}: some frames are copies of one another, which lowers the variance")
    return table, None if total is None else total / len(sources)


def _steps(table: dict[str, np.ndarray], darkest: float, pixels: int) -> list[int]:
    """Return the frames that start a new level: their mean or 99th percentile differs from the last start's.

    `darkest` is the lowest 1st percentile of any frame, and stands in for the bias.
    """
    # A small frame's own estimate of its noise is too rough, so some 400 pixels are pooled.
    noise = median_filter(table["noise"], 2 * (200 // pixels) + 1)
    light = np.column_stack([table["mean"], table["bright"]])
    allowed = _STEADY * (light - darkest) + noise[:, None] * (_BIAS_MOVES + _CHANCE / np.sqrt(pixels))
    starts = [0]
    for index in range(1, len(light)):
        if (np.abs(light[index] - light[starts[-1]]) > allowed[starts[-1]]).any():
            starts.append(index)
    return starts[1:]
