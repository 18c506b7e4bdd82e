"""The level at which the output tops out, hard or soft, from each pixel's highest value."""

import math
from typing import NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.science.calibration import Calibration

_FULL_SCALES = (2**12 - 1, 2**14 - 1, 2**16 - 1)
# Taking out a bias pattern smears saturated values over up to this many read noises.
_SMEAR = 3.0
_LOG_FALSE_ALARM = math.log(1e-7)
# The gain may be this many times lower than the calibration's without making a false ceiling.
_MARGIN = 3.0


class Ceiling(NamedTuple):
    """In raw DN: saturated values lie about `level`, and none below `lowest`."""

    level: float
    lowest: float


def given_ceiling(
    camera: Calibration, step: float, bias: float, raw: float, threshold: float | None
) -> Ceiling:
    if raw < bias + max(5 * camera.noise, threshold or 0) + 2 * step:
        raise InputError(f"saturation at {raw:g} DN must lie above the read noise and any threshold")
    return Ceiling(raw, raw - _SMEAR * camera.noise)


def find_ceiling(
    camera: Calibration, step: float, bias: float, highest: np.ndarray, mean: np.ndarray, number: np.ndarray
) -> Ceiling | None:
    """The end of a converter's scale, or a level where values crowd more than their shot noise allows.

    Args:
        highest: Each pixel's highest raw value. `mean` is above the `bias`, over `number` values.
    """
    top, smear = float(highest.max()), _SMEAR * camera.noise
    if top < bias + 20 * camera.noise:
        return None
    for scale in _FULL_SCALES:
        if -step < top - scale < 2 * smear and (top == scale or top % 1):
            return Ceiling(float(min(scale, top)), min(scale, top) - smear)
    for band in (step, 2 * smear):
        pile = highest[highest > top - band]
        before = (np.count_nonzero(highest > top - 5 * band) - pile.size) / 4
        # In a sparse tail a few values may lie close together by chance.
        if pile.size >= (4 if band == step else 12) and pile.size > 1.5 * before + 6 * before**0.5:
            return _around(pile, smear)
    shot = math.sqrt(2 * camera.gain / _MARGIN * (top - bias))
    place = int(highest.argmax())
    headroom = max(top - bias - mean.flat[place], 0) + step
    # The chance that n values of one pixel all lie within w standard deviations is about w^(n − 1).
    if (number.flat[place] - 1) * math.log(headroom / shot) < _LOG_FALSE_ALARM:
        return Ceiling(float(mean.flat[place] + bias), top - 4 * headroom)
    # Gaps below the highest of many values are exponential, on this scale at least.
    gap = max(camera.gain / _MARGIN, shot / math.sqrt(6 * math.log(max(number.sum(), 3))))
    near = np.sort(highest[highest > top - 3 * gap])[::-1]
    chances = np.arange(len(near)) * np.log(-np.expm1((near - top - step) / gap))
    # Very many values near the top may be the shoulder of an ordinary tail.
    crowded = (chances < _LOG_FALSE_ALARM) & (chances < -0.1 * np.arange(len(near)))
    return _around(near[: np.flatnonzero(crowded)[-1] + 1], smear) if crowded.any() else None


def _around(pile: np.ndarray, smear: float) -> Ceiling:
    """The highest of many saturated values lie above the typical one, by about the pile's own width."""
    level = float(np.median(pile))
    return Ceiling(level, level - max(smear, 3 * (pile.max() - level)))
