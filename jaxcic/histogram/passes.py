"""From a recording to its histogram: measure the detector's defects on a sample, then count the frames.

A scene is a recording whose light is uneven or varies. A further pass sorts its pixels by brightness.
The sample is `whole` if it holds every frame of the recording.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from jaxcic.frames.cropping import Cutout, cutouts
from jaxcic.frames.detector import Detector, correct, measure
from jaxcic.frames.inputs import Raw, Stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.parallel import mapped
from jaxcic.frames.references import References
from jaxcic.frames.sampling import BLOCKS, Sample, block_length, blocks_of, take_sample
from jaxcic.histogram.binning import assemble
from jaxcic.histogram.counting import FrameCounter, Item
from jaxcic.histogram.counts import Counts
from jaxcic.histogram.scene import SceneCounter

# This many lit pixel values give a scene's gain to about 0.3 %, which is below its systematic errors.
_ENOUGH_LIT_READINGS = 1.5e6


def from_stream(stream: Stream, e_per_dn: float | None, options: DataOptions) -> Counts:
    """Return a histogram with a row for each frame, or in a scene for each brightness level."""
    reader, sample = _Reader(stream, options), take_sample(stream)
    detector, items = reader.measure(sample)
    corrected = [each for _, each in items if each is not None]
    counter = FrameCounter(options, detector, corrected)
    counter.count(items)
    if not sample.whole and not counter.is_scene:
        # Darks are read in full: their errors keep shrinking, and they may show light that the sample lacks.
        counter = FrameCounter(options, detector, corrected)
        counter.count(reader.everything(sample))
    # `camera` has a "detector" only if it is no EMCCD. A fit refuses those, so their pixels are not sorted.
    sortable = counter.is_scene and "detector" not in stream.settings.camera
    can_read_again = sample.rest is None or not reader.exhausted  # An iterator has a `rest`, and runs once.
    if sortable and can_read_again:
        counter = SceneCounter(options, detector, corrected, counter.light)
        counter.count(items if sample.whole else reader.enough(sample, items))
    counts = assemble(counter, stream, e_per_dn)
    differences = reader.references.differences(stream.settings.camera)
    return replace(counts, diagnostics=(*counts.diagnostics, *differences))


class _Reader:
    """Reads and corrects frames, and reports the progress. Calling `everything` leaves it `exhausted`."""

    def __init__(self, stream: Stream, options: DataOptions) -> None:
        self._stream, self._options, self.references = stream, options, References(options)
        self._detector: Detector | None = None
        self._done, self.exhausted = 0, False

    def measure(self, sample: Sample) -> tuple[Detector | None, list[Item]]:
        frames = self._reported(sample.frames, len(sample.frames)) if sample.whole else sample.frames
        items = list(cutouts(frames, self._options, self.references))
        images = [each for each in items if isinstance(each, Cutout)]
        self._detector, corrected = measure(images, self._options, whole=sample.whole)
        remaining = iter(corrected)
        return self._detector, [(each, None if isinstance(each, Raw) else next(remaining)) for each in items]

    def everything(self, sample: Sample) -> Iterator[Item]:
        self.exhausted = True
        frames = self._stream.start() if sample.rest is None else chain(sample.frames, sample.rest)
        return self._corrected(frames, self._stream.total)

    def enough(self, sample: Sample, items: list[Item]) -> Iterable[Item]:
        """Return blocks of successive frames, spread over a scene, with `_ENOUGH_LIT_READINGS` in all."""
        needs_all = self._options.all_frames or self._options.save_mask is not None
        if needs_all or self.exhausted or self._stream.size is None:
            return self.everything(sample)
        frames = [each.frame for _, each in items if each is not None]
        # In a dark frame, the pixels of the main peak are empty.
        empty = sum(each.hist.total * each.hist.peak.share for each in frames if each.hist.peak.has_em_tail)
        lit = sum(each.hist.total for each in frames) - empty
        _, frame_pixels = self._stream.size()
        length = block_length(frame_pixels)
        blocks = max(math.ceil(_ENOUGH_LIT_READINGS / max(lit, 1) * len(sample.frames) / length), BLOCKS)
        if blocks * length <= len(sample.frames):
            return items
        chosen = blocks_of(self._stream, blocks)
        return self.everything(sample) if chosen is None else self._corrected(chosen, blocks * length)

    def _corrected(self, frames: Iterable[Raw], total: int | None) -> Iterator[Item]:
        items = cutouts(self._reported(frames, total), self._options, self.references)
        return mapped(self._with_correction, items)

    def _with_correction(self, item: Cutout | Raw) -> Item:
        if isinstance(item, Raw):
            return item, None
        if self._detector is None:
            # The whole sample was blank, so the detector is measured on each later frame by itself.
            _, corrected = measure([item], self._options)
            return item, corrected[0]
        return item, correct(self._detector, item)

    def _reported(self, frames: Iterable[Raw], total: int | None) -> Iterator[Raw]:
        before = self._done
        for raw in frames:
            yield raw
            self._done += 1
            if self._options.progress is not None:
                self._options.progress(self._done, None if total is None else max(before + total, self._done))
