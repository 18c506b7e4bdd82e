"""Measurements of a scene (frames of uneven or varying light), whose histogram rows are brightness levels."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

# A typical photo-response non-uniformity (rms). A single frame cannot tell it from noise.
PRNU = 0.01


@dataclass(frozen=True, eq=False)
class Levels:
    """Measurements of a scene besides its counts, in DN. The first seven have an entry for each level.

    Attributes:
        mean: The mean value.
        signal_variance: Variance of the expected signal between the level's pixels, from the covariances of
            neighbours. By chance it may be negative.
        signal_variance_error: Its sampling error.
        signal_variance_doubt: Its systematic error, from structure too fine for neighbours to share.
        noise: Shot and read variance, DN²: half that of differences between frames, or else neighbours.
        noise_error: Its sampling error.
        bias_group: Levels with the same number share a bias.
        left_out: Two numbers: the share of all pixels that is in no level, and their mean value.
        halves: The relative rise in gain from the recording's first half to its second, and its error.
        screened_gain: The gain (DN/e⁻) assumed in rejecting values far above their predicted intensity.
        code_width: The width of a converter code; infinite where the values lie on no grid.
        frame_bias: Each frame's bias relative to the histogram's. It was subtracted before counting.
        frame_mean: Each frame's mean value, after that subtraction.
        frame_mean_error: Its error.
        frame_group: Each frame's `bias_group`.
        image: The mean frame, binned to at most 256 pixels a side.
        image_level: The level that each of its pixels was typically put in; −1 for none.
        image_masked: For each of its pixels, the share of the raw values that was masked.
    """

    mean: np.ndarray
    signal_variance: np.ndarray
    signal_variance_error: np.ndarray
    signal_variance_doubt: np.ndarray
    noise: np.ndarray
    noise_error: np.ndarray
    bias_group: np.ndarray
    left_out: np.ndarray
    halves: np.ndarray
    screened_gain: np.ndarray
    code_width: np.ndarray
    frame_bias: np.ndarray
    frame_mean: np.ndarray
    frame_mean_error: np.ndarray
    frame_group: np.ndarray
    image: np.ndarray
    image_level: np.ndarray
    image_masked: np.ndarray

    @property
    def signal_variance_scale(self) -> np.ndarray:
        """The standard deviation with which a likelihood weighs `signal_variance`.

        Half the systematic error enters here. A fit separately adds its effect when all levels err alike.
        """
        return np.hypot(self.signal_variance_error, self.signal_variance_doubt / 2)

    def select(self, index: np.ndarray, pixels: np.ndarray | None = None) -> Self:
        """Return the levels at `index`. Given each level's number of `pixels`, the others join `left_out`."""
        share, mean = left_out = self.left_out
        if pixels is not None and (dropped := np.setdiff1d(np.arange(len(pixels)), index)).size:
            shares = np.append(share, (1 - share) * pixels[dropped] / pixels.sum())
            left_out = np.array([shares.sum(), shares @ np.append(mean, self.mean[dropped]) / shares.sum()])
        places = np.full(len(self.mean) + 1, -1)  # Each level's new index. The last entry maps −1 to itself.
        places[index] = np.arange(len(index))
        chosen = {name: getattr(self, name)[index] for name in PER_LEVEL}
        return replace(self, **chosen, left_out=left_out, image_level=places[self.image_level])


NAMES = tuple(each.name for each in fields(Levels))
PER_LEVEL, PER_FRAME = NAMES[:7], ("frame_bias", "frame_mean", "frame_mean_error", "frame_group")
