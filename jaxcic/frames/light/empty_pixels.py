"""The peak of empty pixels in a scene, where there plainly is one: it gives each frame's bias."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import Peak
from jaxcic.frames.frame import DIAGONAL, Frame

# Signal counts from this many read noises up, so that bias patterns do not pass for light.
_THRESHOLD = 2.5
# A bias that jumps by less, in read noises, only adds a per cent to the noise's variance.
_JUMP = 0.1
_BELOW_ONE_SIGMA = 0.84


@dataclass(frozen=True)
class EmptyPixels:
    """The peak's typical place and width, in codes.

    Attributes:
        light: The typical frame's flux, roughly.
        pull: How far a unit more of flux raises the peak, through the small events hidden in it.
        jumps: Whether the bias differs between frames.
    """

    level: float
    noise: float
    light: float
    pull: float
    jumps: bool

    @classmethod
    def find(cls, frames: Sequence[Frame]) -> "EmptyPixels | None":
        peaks = [frame.hist.peak for frame in frames]
        noise = min(peak.noise for peak in peaks)
        sharp = [frame for frame, peak in zip(frames, peaks, strict=True) if peak.noise < 1.3 * noise]
        tail = _isolated_tail_scale(sharp[:: len(sharp) // 8 + 1])
        if tail < 1.5 * noise:
            return None
        peaks = [frame.hist.peak for frame in sharp]
        levels, light = np.array([(peak.level, _flux(peak)) for peak in peaks]).T
        change, scatter = light - light.mean(), levels - levels.mean()
        pull = float(np.clip(change @ scatter / (change @ change + 1e-12), 0, 3 * noise**2 / tail))
        error = 2.5 * noise / np.sqrt(min(frame.hist.total * frame.hist.peak.share for frame in sharp))
        jumps = np.std(scatter - pull * change) > max(_JUMP * noise, 2 * error)
        return cls(float(levels.mean()), noise, float(light.mean()), pull, bool(jumps))

    @property
    def threshold(self) -> float:
        return self.level + _THRESHOLD * self.noise

    def bias_of(self, frame: Frame) -> float:
        """The frame's bias about `level`; 0 where it does not show."""
        peak = frame.hist.peak
        if not self.jumps or peak.noise > 1.4 * self.noise or not peak.is_dark:
            return 0.0
        return peak.level - self.level - self.pull * (_flux(peak) - self.light)


def _flux(peak: Peak) -> float:
    return -float(np.log(max(peak.share, 0.01)))


def _isolated_tail_scale(frames: Sequence[Frame]) -> float:
    """The decay length of events whose diagonal neighbours are empty. Spots on a bright sky have none."""
    peaks = [frame.hist.peak for frame in frames]
    events = np.concatenate(
        [
            frame.isolated_events(DIAGONAL, peak.level + peak.noise) - peak.edge
            for frame, peak in zip(frames, peaks, strict=True)
        ]
    )
    # So many pixels have four empty neighbours by chance.
    quiet = sum(frame.hist.total * (_BELOW_ONE_SIGMA * frame.hist.peak.share) ** 4 for frame in frames)
    return float(np.median(events) / np.log(2)) if events.size >= max(20, 1e-3 * quiet) else 0.0
