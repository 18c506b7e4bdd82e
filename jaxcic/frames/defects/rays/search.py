"""Decide which bright spots are cosmic rays, and leave those out.

A spot that other frames show too is light, or a hot pixel. Of the rest, one with a sharp edge is a ray.
A soft one could be either, so it counts as a ray only where most spots are rays, or where there is no light.
A ray's core is its brightest pixels, and its tail is the charge that the read-out drags behind them. Heights
are in converter codes above the main peak of the frame's histogram (`peak.level`), unless given in electrons.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.errors import InputError
from jaxcic.frames.arrays import grown
from jaxcic.frames.converter_grid import UNIT_GRID
from jaxcic.frames.corrected import Corrected, evenly_chosen
from jaxcic.frames.defects.bias.line_bias import LineBias, without_own_lines
from jaxcic.frames.defects.rays.clusters import find_streaks, is_featureless
from jaxcic.frames.defects.rays.masking import RayMask, Tails
from jaxcic.frames.defects.rays.shapes import faint_patches, find_spots
from jaxcic.frames.options import DataOptions
from jaxcic.frames.parallel import mapped

RAYS = info("cosmic_rays", "Cosmic rays were left out, with their surroundings and tails.")
_CROWDED = warning(
    "crowded_rays",
    "Cosmic-ray tails fill the frames, and some are still in the data, which biases the gain and the flux. "
    "Use shorter exposures, or the prescan.",
)
_ROUNDS = 4  # Bright rays make faint ones look less rare, so a frame is searched up to this many times.
_BRIGHT_ELECTRONS = 8.0  # A soft spot this high is bright. One electron in 3000 is multiplied that much.
_RAY_ELECTRONS = 12.0  # A ray with a long tail is at least this high, as only one electron in 160,000 is.
_TRANSIENT_RATIO = 10  # A streak is a ray if it is this many times lower in other frames. Light gives 1.
# A pixel is in a ray's fringe if it exceeds both 4 electrons, as 2 % of single electrons do, and a quarter of
# the height of the faintest ray.
_FRINGE_ELECTRONS, _FRINGE_SHARE = 4, 0.25
_MARGIN, _PATCH_MARGIN = 2, 3  # The pixels added around a core or a fringe, and around a faint patch.
# Shot noise makes up to this share of the spots of light look sharp, so so few sharp spots prove no rays.
_FALSELY_SHARP = 0.02
_SAMPLED_FRAMES, _TAIL_FRAMES = 12, 6  # The frames used to set the criteria, and to measure rays' tails.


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


def measure_rays(frames: list[Corrected], options: DataOptions, asked: bool) -> RayCriteria:
    """Count the sharp and the soft spots of a few frames, and measure the tails of their rays.

    If sharp spots are over twice as many as soft ones, all are rays. Otherwise bright soft spots are rays
    only if most frames show no light, or if the user has `asked` for rays to be left out. If the frames show
    light and no ray, a rare ray without a tail is left to the fit of the light, which rejects outliers.
    """
    frames, threshold = evenly_chosen(frames, _SAMPLED_FRAMES), options.cosmic_threshold
    spotted = [each for each in frames if threshold is not None or not is_featureless(each.frame)]
    sharp, soft = sum(mapped(_count_spots, spotted if threshold is None else []), np.zeros(2, int))
    # A vote: each soft spot counts 2 for light (and at least one is assumed), and each sharp spot 1 against.
    for_light = 2 * max(soft, 1) - sharp
    # Each frame by which those without spots outnumber those with spots counts another 2 against.
    unlit = for_light < 2 * (len(frames) - 2 * len(spotted))
    min_height = np.inf
    if for_light < 0:
        min_height = 0.0
    elif unlit or (asked and len(frames) > 1):
        min_height = _BRIGHT_ELECTRONS
    only_light = sharp <= _FALSELY_SHARP * soft and min_height == np.inf and soft > 1
    criteria = RayCriteria(threshold, min_height, Tails(options.cosmic_tail), only_light)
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
    corrected: Corrected, levelled: Corrected, criteria: RayCriteria | None, lines: LineBias
) -> Corrected:
    """Mask a frame's rays. `levelled` is `corrected` after its own row and column bias has been subtracted.

    Unmasked tails distort the row and column bias, so it is measured again once they are masked.
    """
    if criteria is None or not corrected.cutout.is_image:
        return levelled
    if criteria.tails_only and not has_long_tails(corrected):
        return levelled
    if criteria.threshold is None and is_featureless(levelled.frame):
        return levelled
    masking = RayMask(criteria.tails)
    cores, mask = _find(_with_offsets_of(corrected, levelled), criteria, masking)
    if not cores.any():
        return levelled
    frame = _with_offsets_of(corrected, without_own_lines(corrected.without(mask, RAYS), lines)).frame
    mask = masking.widened(frame, cores, mask, corrected.cutout.gap)
    masked = without_own_lines(corrected.without(mask, RAYS), lines)
    return masked.with_diagnostics(_CROWDED) if masking.crowded else masked


def has_long_tails(corrected: Corrected) -> bool:
    """Return whether the frame has a streak along a row that is too thin for light, and not steady."""
    hist = corrected.frame.hist
    # Where single electrons are resolved, `tail_scale` is about the gain.
    if (
        hist.peak.has_em_tail
        and hist.codes[-1] < hist.peak.event_level + _RAY_ELECTRONS * hist.peak.tail_scale
    ):
        return False
    peaks, thin = find_streaks(corrected.frame)
    if not thin.any():
        return False
    places, level = peaks[thin], corrected.frame.hist.peak.level
    elsewhere = [each.take(places) - level for each in _neighbours(corrected)] or [np.zeros(places.size)]
    heights = corrected.frame.codes.take(places) - level
    return bool(np.any(np.max(elsewhere, axis=0) < heights / _TRANSIENT_RATIO))


def _neighbours(corrected: Corrected) -> list[np.ndarray]:
    """Return the frames that are nearest in time, in codes."""
    grid, others = corrected.grid, corrected.cutout.neighbours
    if grid == UNIT_GRID and corrected.cutout.pixels.dtype.kind != "f":
        return list(others)
    return [np.nan_to_num(grid.code(each), nan=corrected.frame.hist.peak.level) for each in others]


def _find(corrected: Corrected, criteria: RayCriteria, masking: RayMask) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the rays' cores, and one that includes their margins and visible tails."""
    frame, shape, gap = corrected.frame, corrected.frame.codes.shape, corrected.cutout.gap
    if criteria.threshold is not None:
        cores = _above_threshold(corrected, criteria.threshold)
        return cores, masking.near(frame, cores, gap)
    others = _neighbours(corrected)
    cores, mask = np.zeros((2, *shape), bool)
    for _ in range(_ROUNDS):
        spots = find_spots(frame)
        candidates = spots.sharp | (spots.height >= criteria.min_soft_height * spots.gain)
        rays = candidates & ~spots.recur_in(others) if candidates.any() else candidates
        if not rays.any():
            break
        new = spots.core_mask(rays, shape)
        cores |= new
        mask |= masking.near(frame, new, gap)
        # A ray's fringe may reach out of the mask, so the mask grows twice around the high pixels inside it.
        fringe = max(_FRINGE_ELECTRONS * spots.gain, spots.height[rays].min() * _FRINGE_SHARE)
        high = corrected.frame.codes > frame.hist.peak.level + fringe
        for _ in range(2):
            mask |= grown(mask & high, _MARGIN)
        frame = replace(corrected, frame=frame).without(mask, RAYS).frame
    if criteria.min_soft_height == 0:  # All spots are rays, so broad and faint ones are sought too.
        patches = faint_patches(frame, spots.gain, others)
        cores, mask = cores | patches, mask | grown(patches, _PATCH_MARGIN)
    return cores, mask


def _above_threshold(corrected: Corrected, threshold: float) -> np.ndarray:
    """Return a mask of the good pixels whose raw value reaches the user's threshold."""
    frame, grid = corrected.frame, corrected.grid
    code = grid.code(threshold)
    if code <= frame.hist.peak.event_level:
        raise InputError(
            f"{corrected.cutout.name}: cosmic_threshold {threshold:g} DN lies in the noise, "
            f"which reaches {grid.value(frame.hist.peak.event_level):.0f} DN"
        )
    cores = frame.codes + np.rint(frame.bias_pattern) >= code  # The bias pattern is added back.
    return cores if frame.bad is None else cores & ~frame.bad


def _with_offsets_of(corrected: Corrected, levelled: Corrected) -> Corrected:
    """Return the frame with the bias offsets of `levelled` but not its mask, which may hide a ray's row."""
    before, after = corrected.frame.bias_pattern, levelled.frame.bias_pattern
    return corrected if after is before else corrected.shifted(after - before)


def _count_spots(corrected: Corrected) -> np.ndarray:
    """Return the numbers of sharp and of soft spots that do not recur. A steep cluster counts as sharp."""
    spots, shape = find_spots(corrected.frame), corrected.frame.codes.shape
    new = ~spots.recur_in(_neighbours(corrected))
    if not new.any():
        return np.zeros(2, int)
    steep = spots.core_mask((spots.sharp | spots.steep & spots.cluster) & new, shape)
    every_core = steep | spots.core_mask(spots.cluster & new, shape)
    sharp, every = (_count_patches(grown(cores, _MARGIN)) for cores in (steep, every_core))
    return np.array([sharp, every - sharp])


def _count_patches(mask: np.ndarray) -> int:
    """Return the mask's Euler characteristic: its number of connected patches, less their holes."""
    down, across = mask[1:] & mask[:-1], mask[:, 1:] & mask[:, :-1]
    return int(mask.sum() - down.sum() - across.sum() + (across[1:] & across[:-1]).sum())
