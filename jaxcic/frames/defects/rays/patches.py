"""Broad, faint rays: patches of a few electrons a pixel, with no peak and no sharp edge."""

import numpy as np

from jaxcic.frames.arrays import box_sums, patch_numbers
from jaxcic.frames.frame import Frame

_BOX, _LARGEST = 5, 24


def faint_patches(frame: Frame, gain: float, others: list[np.ndarray]) -> np.ndarray:
    """True on small patches with too much charge for chance, unless most `others` show them too."""
    peak, values = frame.tally.peak, np.nan_to_num(frame.centred(), copy=False)
    # One large avalanche must not make a patch.
    charge = np.where(values > 4 * peak.noise, np.minimum(values, 4 * gain), 0) / np.float32(gain)
    usual = _BOX**2 * float(charge.sum()) / frame.tally.total
    # The chance of a sum of s electrons is under exp(-(√s - √usual)²).
    limit = (usual**0.5 + (np.log(charge.size) + 2) ** 0.5) ** 2
    excess = box_sums(charge, _BOX, _BOX, mirrored=True) > limit
    found, numbers = np.zeros(values.shape, bool), patch_numbers(excess)
    places = np.flatnonzero(excess)[np.argsort(numbers)]
    for patch in np.split(places, np.bincount(numbers).cumsum())[:-1]:
        extent = np.ptp(np.divmod(patch, values.shape[1]), axis=1).max() + 1
        elsewhere = sorted(np.median(other.take(patch)) - peak.level for other in others) or [0.0]
        if extent <= _LARGEST and elsewhere[(len(elsewhere) - 1) // 2] < values.take(patch).mean() / 8:
            found.put(patch, True)
    return found
