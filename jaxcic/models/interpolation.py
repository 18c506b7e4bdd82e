"""Interpolation, so that a costly and smooth function is evaluated at few points."""

from functools import cache

import numpy as np

# The number of nodes for each model. The transform of register CIC has a pole in the `exact` model, and in
# the `paper` model (Ludwick 2025) an essential singularity, which needs more.
NODES = {"exact": 96, "paper": 160}


@cache
def frequency_interpolation(frequencies: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return fractional frequency indices, and the matrix that interpolates from them to 0 … frequencies − 1.

    The Laplace transforms of the gain register's output are smooth in the logarithm of frequency, and their
    poles lie at least two indices from zero, so `count` Chebyshev nodes in asinh(index/2) reach round-off.
    """
    nodes, matrix = chebyshev_interpolation(np.arcsinh(np.arange(frequencies) / 2), count)
    return 2 * np.sinh(nodes), matrix


def chebyshev_interpolation(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev nodes from 0 to the last of `points`, and the barycentric interpolation matrix."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = points[-1] * (1 - np.cos(angles)) / 2
    barycentric = (-1.0) ** np.arange(count) * np.sin(angles)
    matrix = barycentric[:, None] / (points - nodes[:, None])
    return nodes, matrix / matrix.sum(axis=0)
