"""Decide which bright spots are cosmic rays, and leave those out.

A spot that other frames show too is light, or a hot pixel. Of the rest, one with a sharp edge is a ray.
A soft one could be either, so it counts as a ray only where most spots are rays, or where there is no light.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.errors import InputError
from jaxcic.frames.arrays import grown
from jaxcic.frames.converter_grid import UNIT_GRID
from jaxcic.frames.corrected import Corrected, evenly_chosen
from jaxcic.frames.defects.rays.clusters import find_streaks, is_featureless
from jaxcic.frames.defects.rays.masking import RayMask, Tails
from jaxcic.frames.defects.rays.shapes import faint_patches, find_spots
from jaxcic.frames.frame import Frame
from jaxcic.frames.parallel import mapped

RAYS = info("cosmic_rays", "Cosmic rays were left out, with their surroundings and tails.")
_CROWDED = warning(
    "crowded_rays",
    "Cosmic-ray tails fill the frames, and some are still in the data, which biases the gain and the flux. "
    "Use shorter exposures, or the prescan.",
)
_ROUNDS = 4  # Bright rays make faint ones look less rare, so a frame is searched up to this many times.
_BRIGHT = 8.0  # The height, in electrons, from which a soft spot counts as bright.
_TRANSIENT_RATIO = 10  # A streak is not steady if it is this many times higher than in the nearest frames.
# A ray's fringe is above this many electrons, and above this share of the height of the faintest ray.
_FRINGE_ELECTRONS, _FRINGE_SHARE = 4, 0.25
# A ray that leaves a long tail is higher than this many decay lengths, which few frames reach by chance.
_RAY_HEIGHT = 12.0
# Shot noise makes up to this share of the spots of light look sharp, so no more than that shows no ray.
_FALSELY_SHARP = 0.02
SAMPLED_FRAMES, _TAIL_FRAMES = 12, 6  # The frames used to set the criteria, and to measure rays' tails.


@dataclass(frozen=True)
class RayCriteria:
    """How cosmic rays are told from light.

    Attributes:
        threshold: The raw value from which a pixel is a ray, if the user gave one.
        min_soft_height: The height, in electrons, from which a soft spot that does not recur is a ray.
        tails: What is known of the rays' tails.
        tails_only: Rays are sought only in frames that have long tails, which saves most of the time.
    """

    threshold: float | None
    min_soft_height: float
    tails: Tails
    tails_only: bool = False


def measure_rays(
    frames: list[Corrected], threshold: float | None, tail: int | None, asked: bool
) -> RayCriteria:
    """Count the sharp and the soft spots of a few frames, and measure the tails of their rays.

    If sharp spots are over twice as many as soft ones, all are rays. Otherwise bright soft spots are rays
    only if most frames show no light, or if the user has `asked` for rays to be left out. If the frames show
    light and no ray, a rare ray without a tail is left to the rejection of outliers in a scene.
    """
    spotted = [each for each in frames if threshold is not None or not is_featureless(each.frame)]
    sharp, soft = sum(mapped(_count_spots, spotted if threshold is None else []), np.zeros(2, int))
    soft_majority = 2 * max(soft, 1) - sharp
    unlit = soft_majority < 2 * (len(frames) - 2 * len(spotted))
    least = 0.0 if soft_majority < 0 else _BRIGHT if unlit or (asked and len(frames) > 1) else np.inf
    only_light = threshold is None and sharp <= _FALSELY_SHARP * soft and least == np.inf and soft > 1
    criteria = RayCriteria(threshold, least, Tails(tail), only_light)
    if len(spotted) < 2 or only_light or not (sharp or threshold is not None):
        return criteria
    # Fainter tails show when the rays of several frames are taken together.
    masking = RayMask(criteria.tails)
    for each in evenly_chosen(spotted, _TAIL_FRAMES):
        cores, mask = _find(each, criteria, masking)
        if cores.any():
            masking.widened(each.frame, cores, mask, each.cutout.gap)
    return replace(criteria, tails=masking.tails)


def without_rays(
    corrected: Corrected, levelled: Corrected, criteria: RayCriteria, level: Callable[[Corrected], Corrected]
) -> Corrected:
    """Mask the rays. `levelled` is the frame less its row and column bias, which `level` subtracts.

    Unmasked tails distort that bias, so it is measured again once they are masked.
    """
    if criteria.tails_only and not has_long_tails(corrected):
        return levelled
    if criteria.threshold is None and is_featureless(levelled.frame):
        return levelled
    masking = RayMask(criteria.tails)
    cores, mask = _find(replace(corrected, frame=_with_offsets_of(corrected, levelled)), criteria, masking)
    if not cores.any():
        return levelled
    frame = _with_offsets_of(corrected, level(corrected.without(mask, RAYS)))
    masked = level(corrected.without(masking.widened(frame, cores, mask, corrected.cutout.gap), RAYS))
    return masked.with_diagnostics(_CROWDED) if masking.crowded else masked


def has_long_tails(corrected: Corrected) -> bool:
    """Return whether the frame has a streak along a row that is too thin for light, and not steady."""
    hist = corrected.frame.hist
    if hist.peak.is_dark and hist.codes[-1] < hist.peak.edge + _RAY_HEIGHT * hist.peak.tail_scale:
        return False
    peaks, thin = find_streaks(corrected.frame)
    if not thin.any():
        return False
    places, level = peaks[thin], corrected.frame.hist.peak.level
    elsewhere = [each.take(places) - level for each in _neighbours(corrected)] or [np.zeros(places.size)]
    heights = corrected.frame.codes.take(places) - level
    return bool(np.any(np.max(elsewhere, axis=0) < heights / _TRANSIENT_RATIO))


def _neighbours(corrected: Corrected) -> list[np.ndarray]:
    """Return the nearest frames, in codes."""
    grid, others = corrected.grid, corrected.cutout.neighbours
    if grid == UNIT_GRID and corrected.cutout.pixels.dtype.kind != "f":
        return list(others)
    return [np.nan_to_num(grid.code(each), nan=corrected.frame.hist.peak.level) for each in others]


def _find(corrected: Corrected, criteria: RayCriteria, masking: RayMask) -> tuple[np.ndarray, np.ndarray]:
    """Return the cores of the rays, and a first mask."""
    frame, shape, gap = corrected.frame, corrected.frame.codes.shape, corrected.cutout.gap
    if criteria.threshold is not None:
        cores = _above_threshold(corrected, criteria.threshold)
        return cores, masking.near(frame, cores, gap)
    others = _neighbours(corrected)
    cores, mask = np.zeros((2, *shape), bool)
    for _ in range(_ROUNDS):
        spots = find_spots(frame)
        candidates = spots.sharp | (spots.height >= criteria.min_soft_height * spots.gain)
        if not candidates.any() or not (rays := candidates & ~spots.recur_in(others)).any():
            break
        found = spots.paint(rays, shape)
        cores |= found
        mask |= masking.near(frame, found, gap)
        # A ray's fringe lies inside the mask but may reach out of it. Only masked pixels are looked at.
        fringe = max(_FRINGE_ELECTRONS * spots.gain, spots.height[rays].min() * _FRINGE_SHARE)
        high = corrected.frame.codes > frame.hist.peak.level + fringe
        for _ in range(2):
            mask |= grown(mask & high, 2)
        frame = replace(corrected, frame=frame).without(mask, RAYS).frame
    if criteria.min_soft_height == 0:
        found = faint_patches(frame, spots.gain, others)
        cores, mask = cores | found, mask | grown(found, 3)
    return cores, mask


def _above_threshold(corrected: Corrected, threshold: float) -> np.ndarray:
    frame, grid = corrected.frame, corrected.grid
    level = grid.code(threshold)
    if level <= frame.hist.peak.edge:
        raise InputError(
            f"{corrected.cutout.name}: cosmic_threshold {threshold:g} DN lies in the noise, "
            f"which reaches {grid.value(frame.hist.peak.edge):.0f} DN"
        )
    cores = frame.codes + np.rint(frame.offset) >= level
    return cores if frame.bad is None else cores & ~frame.bad


def _with_offsets_of(corrected: Corrected, levelled: Corrected) -> Frame:
    """Return the frame with the offsets of `levelled` but not its mask, for a ray may lift a line."""
    frame, offset = corrected.frame, levelled.frame.offset
    return frame if offset is frame.offset else frame.shifted(offset - frame.offset)


def _count_spots(corrected: Corrected) -> np.ndarray:
    """Count the spots that do not recur: those with a steep edge, and the others."""
    spots, shape = find_spots(corrected.frame), corrected.frame.codes.shape
    new = ~spots.recur_in(_neighbours(corrected))
    if not new.any():
        return np.zeros(2, int)
    steep = spots.paint((spots.sharp | spots.steep & spots.cluster) & new, shape)
    every_core = steep | spots.paint(spots.cluster & new, shape)
    sharp, every = (_count_patches(grown(cores, 2)) for cores in (steep, every_core))
    return np.array([sharp, every - sharp])


def _count_patches(mask: np.ndarray) -> int:
    """Return the mask's Euler characteristic: its number of connected patches, less their holes."""
    down, across = mask[1:] & mask[:-1], mask[:, 1:] & mask[:, :-1]
    return int(mask.sum() - down.sum() - across.sum() + (across[1:] & across[:-1]).sum())
