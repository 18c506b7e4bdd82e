"""The measurements that accompany a scene's histogram, each of whose rows is one level of intensity."""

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
        noise: Half the variance of the difference between successive frames, or else between neighbours.
        noise_error: Its sampling error.
        bias_group: Levels with the same number share a bias.
        left_out: The share of all pixels that is in no level, and their mean value.
        halves: The relative difference in noise, at equal light, between the two halves, and its error.
        screened_gain: The gain that was assumed in rejecting readings far above their predicted intensity.
        code_width: The width of a converter code; infinite where the values lie on no grid.
        frame_bias: Each frame's bias about the histogram's own; it has been taken out.
        frame_mean: Each frame's mean value, after that.
        frame_mean_error: Its error.
        frame_group: Its `bias_group`.
        image: The mean frame, binned to at most 256 pixels a side.
        image_level: The level that each of its pixels was typically put in; −1 for none.
        image_masked: The share of each one's readings that was masked.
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

        Only half the systematic error enters here, since a fit also adds its common effect to the errors.
        """
        return np.hypot(self.signal_variance_error, self.signal_variance_doubt / 2)

    def select(self, index: np.ndarray, pixels: np.ndarray | None = None) -> Self:
        """Return these levels. Given every level's `pixels`, the others are counted as left out."""
        (share, rest), left_out = self.left_out, self.left_out
        if pixels is not None and (dropped := np.setdiff1d(np.arange(len(pixels)), index)).size:
            shares = np.append(share, (1 - share) * pixels[dropped] / pixels.sum())
            left_out = np.array([shares.sum(), shares @ np.append(rest, self.mean[dropped]) / shares.sum()])
        places = np.full(len(self.mean) + 1, -1)
        places[index] = np.arange(len(index))
        chosen = {name: getattr(self, name)[index] for name in PER_LEVEL}
        return replace(self, **chosen, left_out=left_out, image_level=places[self.image_level])


NAMES = tuple(each.name for each in fields(Levels))
PER_LEVEL, PER_FRAME = NAMES[:7], ("frame_bias", "frame_mean", "frame_mean_error", "frame_group")
