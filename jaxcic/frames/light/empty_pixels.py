"""Find the zero-electron peak in unevenly lit frames that have empty pixels. It gives each frame's bias.

A histogram's `peak` lies at the converter code `level`, has the σ `noise`, and holds a `share` of the pixels.
Pixels above its `event_level`, 4σ higher, are events.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import MIN_TAIL_RATIO, Peak
from jaxcic.frames.frame import DIAGONAL, Frame

_THRESHOLD = 2.5  # Signal counts from this many read noises, so that bias patterns do not pass for light.
_MIN_JUMP = 0.1  # A bias that jumps by less, in read noises, adds only 1 % to the noise variance.
_LEVEL_ERROR = 2.5  # The error of a peak's position, in σ/√pixels. It is taken as twice that of a median.
_MAX_PULL = 3  # The limit of `pull`, in noise²/gain. About 3·noise/gain of the events hide within the peak.
_BELOW_ONE_SIGMA = 0.84  # The share of a Gaussian that lies below +1σ.
# Read noise is the same in all frames, so a peak this many times as wide as the narrowest holds light. The
# frame is then not used to find the peak (1.3), or for its own bias (1.4). Chance gives ±5 % at 1024 pixels.
_WIDEST_TO_FIND, _WIDEST_FOR_BIAS = 1.3, 1.4
# Fewer isolated events, or a smaller share of the isolated pixels, may be hot pixels or noise (3 × 10⁻⁵).
_MIN_EVENTS, _MIN_SHARE = 20, 1e-3


@dataclass(frozen=True)
class EmptyPixels:
    """The typical `level` and `noise` of the zero-electron peak, in codes.

    Attributes:
        flux: The typical frame's flux in electrons per pixel, roughly.
        pull: The shift of the peak per unit of flux, which the small events hidden in it cause.
        jumps: Whether the bias differs between frames.
    """

    level: float
    noise: float
    flux: float
    pull: float
    jumps: bool

    @classmethod
    def find(cls, frames: Sequence[Frame]) -> "EmptyPixels | None":
        """Return the peak of the frames in which it is narrowest; None unless electrons are resolved."""
        noise = min(frame.hist.peak.noise for frame in frames)
        sharp = [frame for frame in frames if frame.hist.peak.noise < _WIDEST_TO_FIND * noise]
        gain = _isolated_tail_scale(sharp[:: len(sharp) // 8 + 1])  # A rough value, from up to 8 frames.
        if gain < MIN_TAIL_RATIO * noise:
            return None
        peaks = [frame.hist.peak for frame in sharp]
        levels, fluxes = np.array([(peak.level, _flux(peak)) for peak in peaks]).T
        # The pull is the slope of the peak's position against the flux. The residuals are jumps of the bias.
        change, scatter = fluxes - fluxes.mean(), levels - levels.mean()
        pull = float(np.clip(change @ scatter / (change @ change + 1e-12), 0, _MAX_PULL * noise**2 / gain))
        fewest_empty = min(frame.hist.total * frame.hist.peak.share for frame in sharp)
        error = _LEVEL_ERROR * noise / np.sqrt(fewest_empty)
        jumps = np.std(scatter - pull * change) > max(_MIN_JUMP * noise, 2 * error)
        return cls(float(levels.mean()), noise, float(fluxes.mean()), pull, bool(jumps))

    @property
    def threshold(self) -> float:
        return self.level + _THRESHOLD * self.noise

    def bias_of(self, frame: Frame) -> float:
        """Return the frame's bias relative to `level`; 0 if it cannot be measured."""
        peak = frame.hist.peak
        if not self.jumps or peak.noise > _WIDEST_FOR_BIAS * self.noise or not peak.has_em_tail:
            return 0.0
        return peak.level - self.level - self.pull * (_flux(peak) - self.flux)


def _flux(peak: Peak) -> float:
    """Return the Poisson mean at which the peak's share of pixels is empty; at most 4.6 e⁻, for 1 %."""
    return -float(np.log(max(peak.share, 0.01)))


def _isolated_tail_scale(frames: Sequence[Frame]) -> float:
    """Return the exponential decay length of events with empty diagonal neighbours; 0 if there are few."""
    heights = []
    for frame in frames:
        peak = frame.hist.peak
        heights.append(frame.isolated_events(DIAGONAL, peak.level + peak.noise) - peak.event_level)
    events = np.concatenate(heights)
    # This is the number of pixels that have four empty neighbours by chance.
    quiet = sum(frame.hist.total * (_BELOW_ONE_SIGMA * frame.hist.peak.share) ** 4 for frame in frames)
    enough = events.size >= max(_MIN_EVENTS, _MIN_SHARE * quiet)
    return float(np.median(events) / np.log(2)) if enough else 0.0
