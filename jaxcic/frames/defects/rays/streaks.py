"""Whether a movie has the long tails of cosmic rays in orbit. Only then does counting mask rays unasked."""

from collections.abc import Iterator

import numpy as np

from jaxcic.frames.cropping import Cutout

_BLOCK, _BLOCKS, _APART = 16, 3, 4


class Streaks:
    """Watches every frame for them. `noise` and `gain` are in DN.

    Attributes:
        found: From the frame that was last handed on, rays are to be masked.
        doubtful: A lone frame has streaks that may be light, such as spectra.
    """

    def __init__(self, noise: float, gain: float) -> None:
        self._noise, self._gain = noise, gain
        self.found = self.doubtful = False

    def watch(self, cutouts: Iterator[Cutout], per_dn: float) -> Iterator[Cutout]:
        """Hand the frames on, each once it has been judged. `per_dn` is one DN in their units."""
        noise, first = per_dn * self._noise, next(cutouts, None)
        if first is None:
            return
        waiting, previous = [first], _levelled(first)
        for cutout in cutouts:
            if not self.found:
                image = _levelled(cutout)
                if image.shape == previous.shape:
                    rise = image - previous
                    # The first frame's own streaks show as a fall.
                    changes = [rise, -rise] if waiting else [rise]
                    self.found = any(_streaks(each, noise).size for each in changes)
                previous = image
            yield from (*waiting, cutout)
            waiting = []
        if waiting and np.isfinite(previous).any():
            self._judge_alone(previous - np.nanmedian(previous), noise, per_dn * self._gain)
        yield from waiting

    def _judge_alone(self, image: np.ndarray, noise: float, gain: float) -> None:
        """A tail is smooth, since it has not been multiplied. Light of its height would have shot noise."""
        streaks = _streaks(image, noise)
        height, roughness = np.nanmedian([streaks[:, 1:], np.abs(np.diff(streaks))], axis=2)
        # Saturated light is smooth too.
        smooth = (roughness < 0.4 * np.sqrt(2 * gain * height)) & (height < np.nanmax(image) / 2)
        self.found = bool(smooth.any())
        self.doubtful = len(streaks) > 0 and not self.found


def _levelled(cutout: Cutout) -> np.ndarray:
    """Float32 pixels without the given bias patterns, and NaN where they are bad."""
    image = cutout.pixels.astype(np.float32)
    if cutout.master is not None:
        image -= cutout.master
    if cutout.prescan is not None:
        image -= np.ma.filled(np.ma.median(np.ma.masked_invalid(cutout.prescan), 1, keepdims=True), np.nan)
    if cutout.bad is not None:
        image[cutout.bad] = np.nan
    return image


def _streaks(image: np.ndarray, noise: float) -> np.ndarray:
    """The stretches of a row that stand above the noise, while the rows on both sides do not."""
    (height, width), length = image.shape, _BLOCK * _BLOCKS
    if height <= 2 * _APART or width < length:
        return np.zeros((0, length))
    # Eight booleans are counted at once as the bits of one word.
    words = np.bitwise_count((image[:, : width // _BLOCK * _BLOCK] > 3 * noise).view(np.uint64))
    blocks = words[:, ::2] + words[:, 1::2]
    above = blocks[:, :-2] + blocks[:, 1:-1] + blocks[:, 2:]
    beside = np.maximum(above[: -2 * _APART], above[2 * _APART :])
    # Steady light of any brightness raises at most half of the pixels from one frame to the next.
    rows, starts = np.nonzero((above[_APART:-_APART] > int(0.93 * length)) & (beside < length // 2))
    return image[rows[:, None] + _APART, _BLOCK * starts[:, None] + np.arange(length)]
