"""Variance with the neighbours' covariances added back.

Deferred charge, a slow amplifier and the brighter-fatter effect all share a pixel's charge with its
neighbours. That lowers its variance, but leaves the sum of its covariances as it was.
"""

import numpy as np
from scipy.ndimage import uniform_filter

_MAX_LAG = 3  # The farthest neighbour, in pixels.
_ROWS, _COLUMNS = (axis.ravel() for axis in np.mgrid[-_MAX_LAG : _MAX_LAG + 1, -_MAX_LAG : _MAX_LAG + 1])
_DISTANCE = np.maximum(np.abs(_ROWS), np.abs(_COLUMNS))
# Neighbours are grouped in rings: the pixel, the nearest four, the corners, the rest of 5 × 5 and of 7 × 7.
_RING = np.where(np.abs(_ROWS) + np.abs(_COLUMNS) <= 1, _DISTANCE, _DISTANCE + 1)
_SIZES = np.bincount(_RING)
_OUTER_RING = len(_SIZES) - 1
_SAMPLED_PIXELS = 500  # The pixels of a bin from which its matrix is estimated.


def ring_count(shape: tuple[int, ...]) -> int:
    """Return how many rings a frame has room for."""
    return len(_SIZES) if min(shape) >= 12 else 3 if min(shape) >= 5 else 2


def ring_products(residuals: np.ndarray) -> np.ndarray:
    """Return each pixel's residual times that of each ring around it, summed over a stack of frames."""
    cross = np.zeros_like(residuals)
    cross[:, 1:] += residuals[:, :-1]
    cross[:, :-1] += residuals[:, 1:]
    cross[:, :, 1:] += residuals[:, :, :-1]
    cross[:, :, :-1] += residuals[:, :, 1:]
    cross += residuals
    within = [np.einsum("tyx,tyx->yx", residuals, each) for each in (residuals, cross)]
    for width in (3, 5, 7)[: ring_count(residuals.shape[1:]) - 2]:
        box = uniform_filter(residuals, width, mode="constant", axes=(1, 2))
        within.append(width**2 * np.einsum("tyx,tyx->yx", residuals, box))
    return np.diff(np.array(within, float), axis=0, prepend=0)


def ring_responses(labels: np.ndarray, basis: np.ndarray) -> list[np.ndarray]:
    """Return each bin's matrix that turns the rings' covariances into their expected products.

    Args:
        labels: Each pixel's bin, or -1.
        basis: Two images, orthonormal within each bin, that were projected out of the residuals. In a
            small bin that takes away a fair share of the variance, and makes neighbours anticorrelated.
    """
    rings = (np.arange(ring_count(labels.shape))[:, None] == _RING).astype(float)
    padded = np.pad(labels, _MAX_LAG, constant_values=-1)
    vectors = np.pad(basis, ((0, 0), (_MAX_LAG, _MAX_LAG), (_MAX_LAG, _MAX_LAG))).reshape(2, -1)
    offsets, flat = _ROWS * padded.shape[1] + _COLUMNS, padded.ravel()
    responses = []
    for label in range(labels.max() + 1):
        members = np.flatnonzero(flat == label)
        sample = members[np.linspace(0, len(members) - 1, min(_SAMPLED_PIXELS, len(members))).astype(int)]
        scale, around = len(members) / len(sample), offsets[:, None] + sample
        summed = rings @ (vectors[:, around] * (flat[around] == label))
        overlap = scale * np.einsum("pi,qli->lpq", vectors[:, sample], summed)
        responses.append(
            scale * np.diag(rings @ (flat[around] >= 0).sum(axis=1))
            - 2 * scale * np.einsum("qli,qmi->lm", summed, summed)
            + np.einsum("lpq,mpq->lm", overlap, overlap)
        )
    return responses


def window_weights(response: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return rows that turn the rings' products into the summed covariance of ever wider windows.

    What the farthest ring also shows is light that changed, not shared charge, and is taken off.
    """
    far = [_OUTER_RING] if len(response) > _OUTER_RING else []
    weights = np.zeros((len(response) - len(far), len(response)))
    for window, row in enumerate(weights):
        rings = [*range(window + 1), *far]
        # In a single line a pixel has two nearest neighbours, not four.
        sizes = (np.array([1, 2]) if 1 in shape else _SIZES)[: window + 1]
        wanted = np.concatenate([sizes, [-sizes.sum()] * len(far)])
        row[rings] = np.linalg.pinv(response[np.ix_(rings, rings)], 1e-9, hermitian=True) @ wanted
    return weights
