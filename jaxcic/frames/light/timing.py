"""Find which frames have similar illumination: its period, each frame's most alike partner, and steady runs.

`quarters` has the axes (frames, 4, rows of squares, columns of squares). Each square of pixels gives four
sums, one for each combination of even or odd row and column.
"""

import numpy as np

from jaxcic.frames.arrays import box_sums

SIDE = 4  # Frames are compared in squares of this side, in which light outweighs noise.
_LONGEST_CYCLE = 4  # Illumination may alternate between up to this many sources, such as lasers.
_RUNS = 4  # Steady frames are split into this many runs, each of whose light is predicted from the others.
# Light is steady if its variance in time is below this share of a pixel's noise variance, by 2σ. That is half
# of the tightest limit on the variance of the light within a brightness level (see `level_moments`).
_STEADY = 0.002


def distances(quarters: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean distance between the binned images of every two frames."""
    squares = quarters.sum(axis=1).reshape(len(quarters), -1).astype(float)
    squares -= squares.mean(axis=0)
    products = squares @ squares.T
    return products.diagonal()[:, None] + products.diagonal() - 2 * products


def cycle(distances: np.ndarray) -> int:
    """Return the period, in frames, with which the light alternates; 1 if it does not."""
    lags = range(1, max(min(_LONGEST_CYCLE, len(distances) // 2), 1) + 1)
    # The mean distance at lag k is weighted by 1 + k/2, a judgement, so that chance chooses no long period.
    return min(lags, key=lambda k: distances.diagonal(k).sum() / max(len(distances) - k, 1) * (1 + k / 2))


def partners_in_order(frames: int) -> np.ndarray:
    """Pair frame 0 with 1, 2 with 3, and so on. An unpaired last frame takes the one before it."""
    numbers = np.arange(frames)
    return np.where(numbers ^ 1 < frames, numbers ^ 1, np.maximum(numbers - 1, 0))


def partners(distances: np.ndarray) -> np.ndarray:
    """Pair the frames in order, unless a frame's other neighbour is at less than half the distance."""
    numbers, in_order = np.arange(len(distances)), partners_in_order(len(distances))
    other = (2 * numbers - in_order).clip(0, len(distances) - 1)
    closer = distances[numbers, other] < distances[numbers, in_order] / 2
    return np.where((other != numbers) & closer, other, in_order)


def equal_parts(frames: int, parts: int) -> list[slice]:
    """Return slices of about equal length that split no pair of frames."""
    starts = [frames * part // parts & ~1 for part in range(parts)]
    return [slice(*ends) for ends in zip(starts, [*starts[1:], frames], strict=True)]


def steady_runs(quarters: np.ndarray) -> list[slice] | None:
    """Return runs of frames within each of which the light is constant; None if it may change."""
    if len(quarters) < 2 * _RUNS:
        return None
    runs = equal_parts(len(quarters), _RUNS)
    shared, noise = np.zeros((2, *quarters.shape[2:]), np.float32)
    for run in runs:
        mean = quarters[run].mean(axis=0)
        for frame in quarters[run]:
            a, b, c, d = frame - mean
            # Diagonal quarters share no row or column, so bias patterns and deferred charge cannot link them.
            shared += (a * d + b * c) / 2  # Their covariance is the variance of the light.
            noise += (a - b - c + d) ** 2 / 4  # This difference cancels the light.
    # Weights make dim squares count as much as bright ones. They come from the neighbours' noise, since a
    # square's own would bias the sum. The small terms keep them finite.
    weights = 1 / (box_sums(noise, 3, 3) - noise + noise.mean() / 1000 + 1e-6)
    noise *= weights
    if not noise.any():
        return None
    effective_squares = noise.sum() ** 2 / np.vdot(noise, noise)
    error = (2 * (len(quarters) - _RUNS) * effective_squares) ** -0.5
    change = np.vdot(shared, weights) / noise.sum()
    # Summing the SIDE²/4 pixels of a quarter raises the ratio of shared variance to noise by that factor.
    return runs if change + 2 * error < _STEADY * SIDE**2 / 4 else None
