"""One pass over the corrected frames, each of which is counted into its own row of a 2-D histogram.

Values are in ADC codes. A `Cutout` is the chosen region of one frame, or of a batch of `small` frames. It is
`spatial` if its pixels form an image, and not just a list of values.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, joined, warning
from jaxcic.errors import InputError
from jaxcic.frames.code_counts import EVENT_SIGMAS
from jaxcic.frames.converter_grid import ConverterGrid, digitise_table
from jaxcic.frames.converter_limits import ConverterLimits
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.cropping import Cutout, errors_about
from jaxcic.frames.detector import Detector
from jaxcic.frames.inputs import Raw
from jaxcic.frames.light.empty_pixels import EmptyPixels
from jaxcic.frames.light.illumination import Illumination, signal_image
from jaxcic.frames.noise_table import NoiseTable
from jaxcic.frames.options import DataOptions
from jaxcic.frames.outliers import without_outliers
from jaxcic.frames.saved_mask import SavedMask
from jaxcic.histogram.rows import Groups

_NAMED_FRAMES = 5  # A message names at most this many of the frames that were left out.

# A ready-made histogram or a frame, with its corrected form; or with None, for a histogram or a blank frame.
Item = tuple[Cutout | Raw, Corrected | None]


def refuse_pixel_options(name: str, options: DataOptions) -> None:
    for option in ("region", "prescan", "master_bias", "mask"):
        if getattr(options, option) is not None:
            raise InputError(f"{name}: is already a histogram, so {option} cannot be applied to it")


class FrameCounter:
    """Counts each frame into a row, and gathers the diagnostics and the variance of the illumination.

    Attributes:
        detector: The measured defects; None if there are only ready-made histograms, or blank frames.
        limits: Finds the codes at which the ADC clips and saturates.
        empty: The zero-electron peak, if the frames clearly have one. Its `level` is the bias.
        first: The first frame that was counted.
        first_blank: The name of the first frame that had nothing to count, and the reason.
        frames: The number of frames that were read.
    """

    def __init__(self, options: DataOptions, detector: Detector | None, sample: list[Corrected]) -> None:
        self.options, self.detector = options, detector
        self.grid: ConverterGrid | None = None if detector is None else detector.grid
        self.groups, self.limits, self.masks = Groups(), ConverterLimits(options), SavedMask(options)
        self.light = Illumination()
        self.first: Cutout | None = None
        self.first_blank: str | None = None
        self.frames, self._all_spatial = 0, True
        self._diagnostics: tuple[Diagnostic, ...] = ()
        self._odd: dict[int, str] = {}  # The names of the frames rejected for excess charge, by frame number.
        self._odd_pixels = 0
        typical = [each.frame for each in sample if detector is not None and not detector.is_odd(each)]
        self.empty = EmptyPixels.find(typical) if typical else None
        # Without a zero-electron peak, signal is measured from the 0.1 % quantile of the darkest frame.
        self._lowest = min((frame.hist.at_rank(0.001 * frame.hist.total) for frame in typical), default=0.0)
        narrowest = min((frame.hist.peak.noise for frame in typical), default=1.0)
        self.noise_table = NoiseTable(narrowest, self.empty is not None)

    @property
    def is_scene(self) -> bool:
        """Whether the light is uneven or varies, and pixels have neighbours that predict their brightness."""
        return self._all_spatial and any(self.light.variances())

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The defects that were found and corrected so far."""
        if not self._odd:
            return self._diagnostics
        names = list(self._odd.values())[:_NAMED_FRAMES]
        more = f" and {len(self._odd) - len(names)} more" if len(self._odd) > len(names) else ""
        message = (
            f"Frames that hold far more charge than the rest were left out, since their bias may differ too: "
            f"{'; '.join(names)}{more}."
        )
        numbers = list(self._odd)
        return (*self._diagnostics, info("odd_frames", message, pixels=self._odd_pixels, frames=numbers))

    def _add_histogram(self, table: Raw) -> None:
        assert table.counts is not None
        refuse_pixel_options(table.name, self.options)
        self._all_spatial = False
        with errors_about(table.name):
            self.grid, frame = digitise_table(table.pixels, table.counts, self.grid)
        self.limits.add(frame.hist)
        self.groups.add(frame.hist, frame.bias_pattern, variance=0.0, pooled=not self.options.frame_bias)

    def count(self, items: Iterable[Item]) -> None:
        """Count these frames and ready-made histograms."""
        for corrected in self._usable(items):
            self._count(corrected)

    def _usable(self, items: Iterable[Item]) -> Iterator[Corrected]:
        """Record what was found in each item, and yield the frames that are neither blank nor rejected."""
        for cutout, corrected in items:
            if isinstance(cutout, Raw):
                self._add_histogram(cutout)
                continue
            self.frames += cutout.frames
            if corrected is None:
                self._leave_out_blank(cutout)
            elif self.detector is not None and self.detector.is_odd(corrected):
                self._odd[cutout.number] = cutout.name
                self._odd_pixels += corrected.frame.hist.total
                self.masks.add(cutout, np.ones(cutout.pixels.shape, bool))
            else:
                self._record(cutout, corrected)
                yield corrected

    def _record(self, cutout: Cutout, corrected: Corrected) -> None:
        self.first, self.grid = self.first or cutout, corrected.grid
        self.masks.add(cutout, corrected.frame.bad)
        self.limits.add(corrected.raw)
        self._note(*corrected.diagnostics)
        if cutout.is_copy:
            seen = f"{cutout.name} repeats an earlier frame."
            effect = "Copies make the errors too small; a scene's are left out."
            self._note(warning("repeated_frames", f"{seen} {effect}", pixels=corrected.frame.hist.total))
        elif cutout.spatial and self.options.wants("illumination"):
            self._add_to_noise_table(corrected)

    def _note(self, *diagnostics: Diagnostic) -> None:
        self._diagnostics = joined((*self._diagnostics, *diagnostics))

    def _leave_out_blank(self, cutout: Cutout) -> None:
        good = cutout.pixels.ravel() if cutout.bad is None else cutout.pixels[~cutout.bad]
        cause = f"every pixel has the value {good[0]:g}" if good.size else "every pixel is NaN or masked"
        self.first_blank = self.first_blank or f"{cutout.name}: {cause}"
        message = f"{self.first_blank}. Such frames were left out."
        self._note(*cutout.diagnostics, warning("blank_frames", message, pixels=good.size))
        self.masks.add(cutout, np.ones(cutout.pixels.shape, bool))

    def _add_to_noise_table(self, corrected: Corrected) -> None:
        """Add the frame to the table of noise against signal, which shows whether the gain varies."""
        if not self.noise_table.wants_next:
            self.noise_table.skip()
            return
        frame, cutout, empty = corrected.frame, corrected.cutout, self.empty
        # Signal is the height above the threshold for an event, which empty pixels do not reach.
        zero = empty.level + empty.bias_of(frame) + EVENT_SIGMAS * empty.noise if empty else self._lowest
        heights = np.maximum(frame.centred() + np.float32(frame.hist.peak.level - zero), 0)
        self.noise_table.add(heights.reshape(-1, *cutout.shape), cutout.number)

    def _count(self, corrected: Corrected) -> None:
        frame, cutout = corrected.frame, corrected.cutout
        self._all_spatial &= cutout.spatial
        pooled = cutout.small or not self.options.frame_bias  # Pooled frames share one row, and so one bias.
        self.groups.add(frame.hist, frame.bias_pattern, corrected.added_variance, pooled)
        if not self.options.wants("illumination") or cutout.is_copy:
            return
        if not cutout.small:
            self.light.add_brightness(frame)  # This shows whether the light varies in time.
        if cutout.spatial:
            frame = without_outliers(frame)
            add = self.light.add_batch if cutout.small else self.light.add
            add(frame, signal_image(frame))
