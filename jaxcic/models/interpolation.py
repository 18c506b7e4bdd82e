"""Interpolation across frequencies, so that a costly and smooth transform is evaluated at few of them."""

from functools import cache

import numpy as np

# The paper's q⁰ has an essential singularity where the exact model has a pole, and needs more nodes.
NODES = {"exact": 96, "paper": 160}


@cache
def frequency_interpolation(frequencies: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Fractional frequency indices, and the matrix that takes values there to 0 … frequencies − 1.

    The register's transforms are smooth in the logarithm of frequency, and their poles lie at least two
    indices from zero, so Chebyshev nodes in asinh(index/2) reach round-off.
    """
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = np.arcsinh((frequencies - 1) / 2) * (1 - np.cos(angles)) / 2
    barycentric = (-1.0) ** np.arange(count) * np.sin(angles)
    matrix = barycentric[:, None] / (np.arcsinh(np.arange(frequencies) / 2) - nodes[:, None])
    return 2 * np.sinh(nodes), matrix / matrix.sum(axis=0)
