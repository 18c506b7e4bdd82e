"""The step that decides which bright spots are cosmic rays, and leaves those out.

A spot that another frame shows too is light, or a hot pixel. Of the rest, one with a sharp edge is a ray.
A soft one could be either, and goes with the majority.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.arrays import grown, patch_numbers
from jaxcic.frames.defects.bias.line_bias import LineBias
from jaxcic.frames.defects.rays.clumps import is_plain
from jaxcic.frames.defects.rays.cover import Cover, with_tails
from jaxcic.frames.defects.rays.shapes import Spots, faint_patches, find_spots
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Defect
from jaxcic.frames.frame import Frame

RAYS = Defect("cosmic_rays", "Cosmic rays were left out, with their surroundings and tails.")
_ROUNDS = 4
# Electrons from which a soft spot is bright.
_BRIGHT = 8.0
# Frames that each is compared with.
WITNESSES = 4


@dataclass(frozen=True, eq=False)
class Hindsight:
    """What the first frames cannot know: the codes of those that follow, and the spots in so many frames."""

    following: list[np.ndarray]
    frames: int
    plain: int
    sharp: int
    soft: int
    # The user has said that there are rays, and other frames are at hand to show what is steady light.
    asked: bool = False


class CosmicRays(Step):
    """Its lesson is a `Hindsight`, if that would have changed a mask."""

    switch, needs_image = "cosmic_rays", True

    def start(self) -> None:
        self._cover = Cover(self.options.cosmic_tail)
        self._recent: list[np.ndarray] = []
        self._following: list[np.ndarray] = []
        self._first_rays: list[tuple[Spots, np.ndarray]] = []
        self._first_shape: tuple[int, ...] = ()
        self._frames = self._plain = 0
        # Spots that do not recur: those with a steep edge, and the others.
        self._votes = np.zeros(2, int)
        self._verdicts: set[float] = set()

    def apply(self, cleaned: Cleaned) -> Cleaned:
        self._frames += 1
        threshold = self.options.cosmic_threshold
        if threshold is None and is_plain(cleaned.frame):
            self._plain += 1
            self._remember(cleaned, None)
            return cleaned
        whole = replace(cleaned, frame=_with_far_lines(cleaned, cleaned))
        cores, mask = self._search(whole) if threshold is None else self._above_threshold(whole, threshold)
        self._remember(cleaned, with_tails(cores, mask) & ~cores)
        if not cores.any():
            return cleaned
        # Tails lift the rows that they lie in, so the rows are measured again without them.
        frame = _with_far_lines(cleaned, self._masked(cleaned, mask))
        return self._masked(cleaned, self._cover.widened(frame, cores, mask, cleaned.cutout.gap))

    def lesson(self) -> Hindsight | None:
        if self.known is not None:
            return None
        regret = any((spots.recur_in(self._following) & rays).any() for spots, rays in self._first_rays)
        return self.hindsight() if regret or self._verdicts - {self._least_soft_ray()} else None

    def hindsight(self) -> Hindsight:
        return Hindsight(self._following, self._frames, self._plain, *self._votes.tolist())

    def finish(self, pixels: int) -> None:
        if self._cover.crowded:
            self.log.warn(
                "crowded_rays",
                "Cosmic-ray tails fill the frames, and some are still in the data, which biases the gain "
                "and the flux. Use shorter exposures, or the prescan.",
            )

    def _masked(self, cleaned: Cleaned, mask: np.ndarray) -> Cleaned:
        if cleaned.unlevelled is None:
            return cleaned.without(mask, RAYS)
        return LineBias(self.options, self.log).apply(cleaned.unlevelled.without(mask, RAYS))

    def _above_threshold(self, cleaned: Cleaned, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        frame, grid = cleaned.frame, cleaned.grid
        level = grid.code(threshold)
        if level <= frame.tally.peak.edge:
            raise InputError(
                f"{cleaned.cutout.name}: cosmic_threshold {threshold:g} DN lies in the noise, "
                f"which reaches {grid.value(frame.tally.peak.edge):.0f} DN"
            )
        cores = frame.codes + np.rint(frame.offset) >= level
        if frame.bad is not None:
            cores &= ~frame.bad
        return cores, self._cover.near(frame, cores, cleaned.cutout.gap)

    def _search(self, cleaned: Cleaned) -> tuple[np.ndarray, np.ndarray]:
        """The cores of the rays, and a first mask."""
        frame, shape = cleaned.frame, cleaned.frame.codes.shape
        others = self.known.following if self.known is not None and self._frames == 1 else self._recent
        others = [other for other in others if other.shape == shape and cleaned.fresh]
        cores, mask = np.zeros((2, *shape), bool)
        # Bright rays make faint ones look less rare, so look again once they are gone.
        for turn in range(_ROUNDS):
            spots = find_spots(frame)
            new = ~spots.recur_in(others)
            if turn == 0:
                self._votes += _votes(spots, new, shape)
            least = self._least_soft_ray()
            if (new & ~spots.sharp).any():
                self._verdicts.add(least)
            rays = new & (spots.sharp | (spots.height >= least * spots.gain))
            if not rays.any():
                break
            if self._frames == 1:
                self._first_rays.append((spots, rays))
            found = spots.paint(rays, shape)
            cores |= found
            mask |= self._cover.near(frame, found, cleaned.cutout.gap)
            # A ray's fringe lies inside the mask but may reach out of it. Only masked pixels are looked at.
            fringe = frame.tally.peak.level + max(4 * spots.gain, spots.height[rays].min() / 4)
            high = cleaned.frame.codes > fringe
            for _ in range(2):
                mask |= grown(mask & high, 2)
            frame = replace(cleaned, frame=frame).without(mask, RAYS).frame
        if least == 0:
            found = faint_patches(frame, spots.gain, others)
            cores, mask = cores | found, mask | grown(found, 3)
        return cores, mask

    def _remember(self, cleaned: Cleaned, tails: np.ndarray | None) -> None:
        """Without the tails, on which later rays would seem to recur."""
        if cleaned.cutout.alone or not cleaned.fresh:
            return
        codes = cleaned.frame.codes
        for erased in (tails, cleaned.frame.bad):
            if erased is not None:
                codes = codes.copy()
                codes[erased] = round(cleaned.frame.tally.peak.level)
        self._recent = [*self._recent[1 - WITNESSES :], codes]
        self._first_shape = self._first_shape or codes.shape
        if 1 < self._frames <= 1 + WITNESSES and codes.shape == self._first_shape:
            if self._first_rays and self.known is None:
                # The first frame's vote is taken again, now that it has one more witness.
                spots = self._first_rays[0][0]
                for sign, others in ((-1, self._following), (1, [*self._following, codes])):
                    self._votes += sign * _votes(spots, ~spots.recur_in(others), codes.shape)
            self._following.append(codes)

    def _least_soft_ray(self) -> float:
        """The height, in electrons, from which a soft spot that does not recur is a ray.

        Any is, among many sharp ones. A bright one is, among frames that show no light at all, or if asked.
        """
        seen = self.hindsight()
        if self.known is not None and seen.frames <= self.known.frames:
            seen = self.known
        doubt = 2 * max(seen.soft, 1) - seen.sharp
        unlit = doubt < 2 * (2 * seen.plain - seen.frames)
        return 0.0 if doubt < 0 else _BRIGHT if unlit or (self.known and self.known.asked) else np.inf


def _with_far_lines(cleaned: Cleaned, levelled: Cleaned) -> Frame:
    """With the offsets of `levelled`, but with the lines that were far off: a ray may be the cause."""
    frame = (cleaned.unlevelled or cleaned).frame
    return frame if cleaned.unlevelled is None else frame.shifted(levelled.frame.offset - frame.offset)


def _votes(spots: Spots, new: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if not new.any():
        return np.zeros(2, int)
    steep = spots.paint((spots.sharp | spots.steep & spots.clump) & new, shape)
    number = _count(steep)
    return np.array([number, _count(steep | spots.paint(spots.clump & new, shape)) - number])


def _count(cores: np.ndarray) -> int:
    """Separate patches."""
    return int(patch_numbers(grown(cores, 2)).max()) + 1 if cores.any() else 0
