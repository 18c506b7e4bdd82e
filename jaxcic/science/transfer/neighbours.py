"""Variance with the neighbours' covariances added back.

Deferred charge, a slow amplifier and the brighter-fatter effect all share a pixel's charge with its
neighbours. That lowers its variance, but leaves the sum of its covariances as it was. The neighbours are
grouped in rings: the pixel itself, the nearest four, the corners, and the rest of 5 × 5 and of 7 × 7. A
window is a ring with all those inside it. A bin is a set of pixels of like brightness, and a residual is a
pixel's deviation from its mean over a block of frames. Drift of the bias and of the lamp is removed from it,
by fitting a constant plus a multiple of the scene's image to each bin in each frame.
"""

import numpy as np

from jaxcic.frames.arrays import box_sums

_MAX_LAG = 3  # The farthest neighbour, in pixels.
_OFFSETS = np.mgrid[-_MAX_LAG : _MAX_LAG + 1, -_MAX_LAG : _MAX_LAG + 1].reshape(2, -1)
_RING = np.abs(_OFFSETS).max(axis=0) + (np.abs(_OFFSETS).sum(axis=0) > 1)  # Each offset's ring.
_SIZES = np.bincount(_RING)
_OUTER_RING = len(_SIZES) - 1
_SAMPLED_PIXELS = 500  # The pixels of a bin from which its matrix is estimated.


def _ring_count(shape: tuple[int, ...]) -> int:
    """Return how many rings to use: all, or in narrower frames those of 3 × 3, or only the nearest four."""
    return len(_SIZES) if min(shape) >= 12 else 3 if min(shape) >= 5 else 2


def ring_products(residuals: np.ndarray) -> np.ndarray:
    """Return each pixel's residual times the sum of each ring around it, summed over a stack of frames."""
    windows = [residuals, box_sums(residuals, 3, 1) + box_sums(residuals, 1, 3) - residuals]
    windows += [box_sums(residuals, side, side) for side in (3, 5, 7)[: _ring_count(residuals.shape[1:]) - 2]]
    products = np.array([np.einsum("tyx,tyx->yx", residuals, each) for each in windows], float)
    return np.diff(products, axis=0, prepend=0)


def ring_response(used: np.ndarray, pixels: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the matrix that turns the rings' covariances into one bin's expected `ring_products`.

    It is trace(Aₗ·P·Aₘ·P), where Aₗ sums ring l and P projects `basis` out of the residuals. In a small bin
    the projection takes away a fair share of the variance, and makes neighbours anticorrelated.

    Args:
        used: The image of the pixels that are in any bin.
        pixels: The flat indices of this bin's pixels.
        basis: Shape (pixels, 2): orthonormal columns that span a constant and the scene's image.
    """
    rings = (np.arange(_ring_count(used.shape))[:, None] == _RING).astype(float)
    places, used = np.array(np.unravel_index(pixels, used.shape)) + _MAX_LAG, np.pad(used, _MAX_LAG)
    vectors = np.zeros((2, *used.shape))
    vectors[:, *places] = basis.T
    sample = np.linspace(0, len(pixels) - 1, min(_SAMPLED_PIXELS, len(pixels))).astype(int)
    scale, around = len(pixels) / len(sample), _OFFSETS[:, :, None] + places[:, None, sample]
    # The axes are p and q: column of `basis`, l and m: ring, and i: sampled pixel.
    summed = rings @ vectors[:, *around]
    overlap = scale * np.einsum("ip,qli->lpq", basis[sample], summed)
    return (
        scale * np.diag(rings @ used[*around].sum(axis=1))
        - 2 * scale * np.einsum("qli,qmi->lm", summed, summed)
        + np.einsum("lpq,mpq->lm", overlap, overlap)
    )


def window_weights(response: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return rows that turn the rings' products into the summed covariance of ever wider windows.

    `response` is from `ring_response`, and `shape` is the frame's. Charge is taken not to reach the farthest
    ring, so the covariance there is put down to flicker of the light, and is subtracted from every ring.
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
