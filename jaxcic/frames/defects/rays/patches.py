"""Broad, faint rays: patches of a few electrons a pixel, with no peak and no sharp edge."""

import numpy as np

from jaxcic.frames.arrays import box_sums
from jaxcic.frames.frame import Frame

_BOX, _LARGEST = 5, 24


def faint_patches(frame: Frame, gain: float, others: list[np.ndarray]) -> np.ndarray:
    """True on small patches with too much charge for chance, unless most `others` show them too."""
    # Clean frames need not wait for this import.
    from scipy import ndimage

    peak, values = frame.tally.peak, np.nan_to_num(frame.centred(), copy=False)
    # One large avalanche must not make a patch.
    charge = np.where(values > 4 * peak.noise, np.minimum(values, 4 * gain), 0) / np.float32(gain)
    usual = _BOX**2 * float(charge.sum()) / frame.tally.total
    # The chance of a sum of s electrons is under exp(-(√s - √usual)²).
    limit = (usual**0.5 + (np.log(charge.size) + 2) ** 0.5) ** 2
    labels = ndimage.label(box_sums(charge, _BOX, _BOX, mirrored=True) > limit)[0]
    found = np.zeros(values.shape, bool)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        inside = labels[box] == number
        elsewhere = sorted(np.median(other[box][inside]) - peak.level for other in others) or [0.0]
        if (
            max(inside.shape) <= _LARGEST
            and elsewhere[(len(elsewhere) - 1) // 2] < values[box][inside].mean() / 8
        ):
            found[box] |= inside
    return found
