"""Which frames see like light: the period of its alternation, each frame's partner, and steady runs."""

import numpy as np

from jaxcic.frames.arrays import box_sums

# Frames are compared in squares of this side, in which light outweighs noise.
SIDE = 4
_LONGEST_CYCLE = 4
# A run is predicted from the others, so more runs predict a steady pattern better and take longer.
_RUNS = 4
# Light is steady if its variance in time is plainly less than this part of the noise's: half of what the
# narrowest level may hold.
_STEADY = 0.002


def distances(quarters: np.ndarray) -> np.ndarray:
    """The squared difference between every two frames, given by their `quarter_sums`."""
    squares = quarters.sum(axis=1).reshape(len(quarters), -1).astype(float)
    squares -= squares.mean(axis=0)
    products = squares @ squares.T
    return products.diagonal()[:, None] + products.diagonal() - 2 * products


def cycle(apart: np.ndarray) -> int:
    """The period in frames with which the light alternates; 1 if it does not."""
    lags = range(1, max(min(_LONGEST_CYCLE, len(apart) // 2), 1) + 1)
    return min(lags, key=lambda lag: apart.diagonal(lag).sum() / max(len(apart) - lag, 1) * (1 + lag / 2))


def partners_in_order(frames: int) -> np.ndarray:
    """An odd one out takes the frame before it."""
    numbers = np.arange(frames)
    return np.where(numbers ^ 1 < frames, numbers ^ 1, np.maximum(numbers - 1, 0))


def partners(apart: np.ndarray) -> np.ndarray:
    """Frames pair off in order, unless a neighbour in time is far more alike."""
    numbers, usual = np.arange(len(apart)), partners_in_order(len(apart))
    other = (2 * numbers - usual).clip(0, len(apart) - 1)
    return np.where((other != numbers) & (apart[numbers, other] < 0.5 * apart[numbers, usual]), other, usual)


def equal_parts(frames: int, parts: int) -> list[slice]:
    """Slices of about equal length that part no pair."""
    starts = [frames * part // parts & ~1 for part in range(parts)]
    return [slice(*ends) for ends in zip(starts, [*starts[1:], frames], strict=True)]


def steady_runs(quarters: np.ndarray) -> list[slice] | None:
    """Runs of frames within each of which the light does not change; None if it may."""
    if len(quarters) < 2 * _RUNS:
        return None
    runs = equal_parts(len(quarters), _RUNS)
    shared, noise = np.zeros((2, *quarters.shape[2:]), np.float32)
    for run in runs:
        mean = quarters[run].mean(axis=0)
        for frame in quarters[run]:
            a, b, c, d = frame - mean
            # Diagonal quarters share no row or column, so neither bias patterns nor deferred charge.
            shared += (a * d + b * c) / 2
            noise += (a - b - c + d) ** 2 / 4
    # Dim squares count as much as bright ones. A square's own noise would bias its weight.
    weights = 1 / (box_sums(noise, 3, 3) - noise + noise.mean() / 1000 + 1e-6)
    noise *= weights
    if not noise.any():
        return None
    squares = noise.sum() ** 2 / np.vdot(noise, noise)
    error = (2 * (len(quarters) - _RUNS) * squares) ** -0.5
    change = np.vdot(shared, weights) / noise.sum()
    return runs if change + 2 * error < _STEADY * SIDE**2 / 4 else None
