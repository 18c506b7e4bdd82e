"""Whether a movie has the long tails of cosmic rays in orbit, which no source that blinks has."""

import numpy as np

_BLOCK, _BLOCKS, _APART = 16, 3, 4


def has_streaks(difference: np.ndarray, noise: float) -> bool:
    """Whether a stretch of one row rose from one frame to another, while the rows on both sides did not."""
    above = difference > 3 * noise
    height, width = above.shape
    if height <= 2 * _APART or width < _BLOCK * _BLOCKS:
        return False
    blocks = above[:, : width // _BLOCK * _BLOCK].reshape(height, -1, _BLOCK).mean(axis=2)
    shares = np.lib.stride_tricks.sliding_window_view(blocks, _BLOCKS, axis=1).mean(axis=2)
    beside = np.maximum(shares[: -2 * _APART], shares[2 * _APART :])
    # Steady light of any brightness puts at most half of the pixels above.
    return bool(np.any((shares[_APART:-_APART] > 0.93) & (beside < 0.5)))
