"""Recover the converter's codes (ADU) from pixels that were scaled or had a bias subtracted.

Such values lie on a grid, whose step is the greatest common divisor of the gaps between them. If a bias was
subtracted from each line (row or column), each has its own *phase*: the fraction of a step by which it is
shifted. Throughout, `known` is the grid of the earlier frames, or None for the first frame.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.frame import Frame

_SAMPLE = 16384  # A grid is sought in about this many pixels. Odd strides (`| 1`) reach odd and even lines.
_CODE_LIMIT = 1 << 30  # Codes are clipped to this, so that they fit in int32.
_EXACT_LIMIT = 1 << 22  # Codes stay small enough for float32 to hold them exactly.
_BINS_PER_SIGMA = 8  # Bins for values on no grid. They add 1/(12 × 8²), or 0.1 %, to the noise variance.
_SAME_STEP = 2e-3  # Steps within this fraction count as equal. That is below the error of most fitted gains.
_MIN_DISTINCT = 12  # Fewer distinct values cannot overrule the step of earlier frames.
# Values lie on a grid if at most 1 % of them miss it by over 0.22 of a step. With no grid, 56 % would.
_MAX_MISSES, _MAX_MISS = 0.01, 0.22
_COARSER = 1.2  # Lines get their own phases if that enlarges the step this much. Real ones double it or more.
_MIN_PHASE = 0.02  # Smaller phases are taken for round-off. They add under 0.5 % to the quantisation noise.
# Under 20 gaps are weak evidence, so 70 % must lie within 0.01 of a whole number of steps. Chance gives 2 %.
_MANY_GAPS, _CLOSE, _CLOSE_SHARE = 20, 0.01, 0.7
_ROUND_OFF = 1e-4  # A gap under this share of the gaps' upper quartile is round-off within one code.
# The first estimate of the step is the mean of the gaps from their 5 % quantile up to 1.6 times that length.
_SHORT_QUANTILE, _ONE_STEP = 0.05, 1.6
_MIN_PIXELS = 32  # Fewer integer pixels cannot show a step, and are taken to have a step of 1.
_MAX_INTEGER_SPAN = 1 << 26  # Whole numbers that show no step are given a step of 1, within this span.
_DECIMAL_TOLERANCE = 2e-5  # A step may be rounded by this fraction, which moves code 65535 by about one code.
# A step is taken for the precision of the stored numbers, and not the converter's, if it is a power of 2 or
# 10 of at most 0.1, and 4 times finer than `_fine_step`. Few converters have 32 codes to a read noise.
_MAX_ROUNDING, _MIN_OVERSAMPLING = 0.11, 4


@dataclass(frozen=True)
class ConverterGrid:
    """Relates integer codes to pixel values: value = origin + step × code, in the pixels' units.

    If not `is_adc_grid`, the converter's own steps could not be recovered, and a code is just a fine bin.
    """

    origin: float
    step: float
    is_adc_grid: bool = True

    def value(self, code: Any) -> Any:
        return self.origin + self.step * code

    def code(self, value: Any) -> Any:
        """Return the code of a value, not rounded."""
        return (value - self.origin) / self.step


UNIT_GRID = ConverterGrid(0.0, 1.0)
Coded = tuple[ConverterGrid, Frame]  # The frame's `bias_pattern`, still to be subtracted, is minus the phase.
_NO_PHASE = np.zeros((1, 1))


def digitise(pixels: np.ndarray, bad: np.ndarray | None, known: ConverterGrid | None) -> Coded:
    """Put a two-dimensional array, with at least one good pixel, on `known` or else on its own grid."""
    codes = _as_integers(pixels, bad) if known is None or known.is_adc_grid else None
    if codes is not None:
        hist = CodeCounts.of(codes, bad)
        if _fills_every_code(hist) and (known is None or known == UNIT_GRID):
            return UNIT_GRID, Frame(codes, bad, hist)
    values = pixels.astype(np.float64)
    if bad is not None:
        values[bad] = np.nan
    grid, phase = _find_grid(values, known)
    codes = _rounded(grid.code(values) - phase)
    return grid, Frame(codes, bad, CodeCounts.of(codes, bad), -phase)


def digitise_table(values: np.ndarray, counts: np.ndarray, known: ConverterGrid | None) -> Coded:
    """Put a ready-made histogram on `known` or else on its own grid. Empty bins help to show the step."""
    distinct = np.unique(values)
    step = _common_step(np.diff(distinct)) if distinct.size > 2 else None
    ranks = (np.arange(_SAMPLE) + 0.5) / _SAMPLE * counts.sum()
    order = np.argsort(values)
    sample = values[order][np.cumsum(counts[order]).searchsorted(ranks)]
    if step is not None and _phases(distinct[None], step, None) is None:
        step = None
    grid, phase = _choose_grid(sample if step else values, step, None, known, sample)
    codes = _rounded(grid.code(values) - phase.item())
    return grid, Frame(codes, None, CodeCounts.gather(codes, counts), -phase)


def _rounded(scaled: np.ndarray) -> np.ndarray:
    return np.rint(np.nan_to_num(scaled.clip(-_CODE_LIMIT, _CODE_LIMIT), copy=False)).astype(np.int32)


def _as_integers(pixels: np.ndarray, bad: np.ndarray | None) -> np.ndarray | None:
    """Return the pixels as integers, or None if they are not whole. 16 bits are quicker, where they fit."""
    whole = pixels.dtype.kind in "iu"
    if whole and pixels.itemsize <= 2:
        return pixels
    filled = pixels if bad is None else np.where(bad, 0, pixels)
    reach = max(-float(filled.min()), float(filled.max()))
    if reach > _EXACT_LIMIT:
        return None
    codes = filled.astype(np.int16 if reach < 1 << 15 else np.int32)
    return codes if whole or np.array_equal(codes, filled) else None


def _fills_every_code(hist: CodeCounts) -> bool:
    """Return whether the step is 1: four consecutive codes occur, or there are too few to show another."""
    tiny = hist.total < _MIN_PIXELS or len(hist.codes) < 3
    return tiny or bool(np.any(hist.codes[3:] - hist.codes[:-3] == 3))


def _find_grid(values: np.ndarray, known: ConverterGrid | None) -> tuple[ConverterGrid, np.ndarray]:
    """Try one phase for the frame, one for each row and one for each column; the coarsest grid wins."""
    if known is not None and not known.is_adc_grid:
        return known, _NO_PHASE
    sample = _sample_lines(values, None)
    best_step, best_axis = None, None
    # `axis` is the one along which the phase is constant: 1 for rows, 0 for columns, None for the frame.
    for axis in (None, 1, 0):
        if axis is not None and (min(values.shape) < 2 or values.shape[axis] < 3):
            continue
        lines = sample if axis is None else _sample_lines(values, axis)
        step = _common_step(np.diff(np.sort(lines, axis=1), axis=1).ravel())
        if step and step > _COARSER * (best_step or 0) and _phases(lines, step, 1) is not None:
            best_step, best_axis = step, axis
    return _choose_grid(values, best_step, best_axis, known, sample.ravel())


def _sample_lines(values: np.ndarray, axis: int | None) -> np.ndarray:
    """Return some of the rows (axis 1) or columns (axis 0) as rows; or else one row of some pixels."""
    if axis is None:
        finite = values[np.isfinite(values)]
        return finite[:: finite.size // _SAMPLE | 1][None]
    lines = values if axis == 1 else values.T
    return lines[:: lines.size // _SAMPLE | 1, :_SAMPLE]


def _common_step(gaps: np.ndarray) -> float | None:
    """Return the approximate greatest common divisor of the gaps, refined from short gaps to long ones."""
    gaps = gaps[gaps > 0]
    if gaps.size < 2:
        return None
    gaps = gaps[gaps > _ROUND_OFF * np.quantile(gaps, 0.75, method="lower")]
    shortest = np.quantile(gaps, _SHORT_QUANTILE, method="lower")
    step = float(gaps[(gaps >= shortest) & (gaps < _ONE_STEP * shortest)].mean())
    for longest in (2.5, 8, 64, 1024):  # In steps. Each round is precise enough to count those of the next.
        usable = gaps[(gaps > step / 2) & (gaps < longest * step)]
        step = float(usable.sum() / np.rint(usable / step).sum())
    close = np.mean(np.abs(gaps / step - np.rint(gaps / step)) < _CLOSE) > _CLOSE_SHARE
    return step if close or gaps.size >= _MANY_GAPS else None


def _phases(values: np.ndarray, step: float, axis: int | None) -> np.ndarray | None:
    """Return a grid point near the median of each line, in steps; None if the values are off the grid."""
    scaled = values / step
    lines = scaled.reshape(1, -1) if axis is None else scaled if axis == 1 else scaled.T
    ordered = np.sort(lines[:, :: lines.shape[1] // 256 | 1], axis=1)  # A sample is enough for a median.
    middle = np.nan_to_num(ordered[np.arange(len(lines)), np.isfinite(ordered).sum(axis=1) // 2])[:, None]
    miss = lines - middle
    miss -= np.rint(miss)
    present = np.isfinite(miss)
    np.nan_to_num(miss, copy=False)
    centre = miss.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)
    if np.count_nonzero(present & (np.abs(miss - centre) > _MAX_MISS)) > _MAX_MISSES * present.sum():
        return None
    # Typically the middle value is exact; the mean helps only where values were rounded afterwards.
    phases = middle + np.where(np.abs(centre) > _CLOSE, centre, 0.0)
    return phases.T if axis == 0 else phases


def _choose_grid(
    values: np.ndarray, step: float | None, axis: int | None, known: ConverterGrid | None, sample: np.ndarray
) -> tuple[ConverterGrid, np.ndarray]:
    """Choose the grid, given the step that these values show and the grid of the frames before them.

    Also return the phase of each line along `axis`. `sample` is a representative list of the pixels.
    """
    if known is not None and not known.is_adc_grid:
        return known, _NO_PHASE
    if known is not None and (step is None or np.unique(sample).size < _MIN_DISTINCT):
        step = known.step
    elif step is not None and (known is None or abs(step / known.step - 1) >= _SAME_STEP):
        step = _shortest_decimal(step, float(np.ptp(sample)))
    elif step is None and np.array_equal(sample, np.rint(sample)) and np.ptp(sample) < _MAX_INTEGER_SPAN:
        step = 1.0
    phases = None if step is None else _phases(values, step, axis)
    if known is not None and (step is None or phases is None or abs(step / known.step - 1) > _SAME_STEP):
        grid = "no grid" if phases is None else f"a grid of step {step:.6g}"
        raise InputError(f"its values lie on {grid}, but those before it step by {known.step:.6g}")
    if step is None or phases is None:
        middle, width = float(np.median(sample)), _fine_step(sample)
        origin = float(np.rint(middle)) if abs(middle) > _EXACT_LIMIT * width else 0.0
        return ConverterGrid(origin, width, is_adc_grid=False), _NO_PHASE
    if known is None:
        anchor = float(np.sort(phases, axis=None)[phases.size // 2])  # A central grid point, in steps.
        if _is_rounding(step) and (factor := int(_fine_step(sample) / step)) >= _MIN_OVERSAMPLING:
            # An odd factor puts no value on the edge of a bin.
            return ConverterGrid(anchor * step, step * (factor | 1), is_adc_grid=False), _NO_PHASE
        # The origin stays within a step of 0, unless the codes would then be too large for float32.
        whole = round(anchor) if abs(anchor) > _EXACT_LIMIT else 0
        fraction = anchor - round(anchor)
        known = ConverterGrid((whole + (fraction if abs(fraction) > _SAME_STEP else 0)) * step, step)
    phases = (phases * step - known.origin) / known.step
    phases -= np.rint(phases)
    return known, phases if np.abs(phases).max() > _MIN_PHASE else _NO_PHASE


def _shortest_decimal(step: float, span: float) -> float:
    """Return the shortest decimal that cannot be told from `step` over this span of values."""
    for digits in range(1, 8):
        short = float(f"{step:.{digits}g}")
        if abs(short / step - 1) < min(_SAME_STEP * step / max(span, step), _DECIMAL_TOLERANCE):
            return short
    return step


def _is_rounding(step: float) -> bool:
    """Return whether a step is a small power of 10 or 2, as from printed decimals or floating point."""
    powers = np.log10(step), np.log2(step)
    return step < _MAX_ROUNDING and any(abs(power - round(power)) < 1e-3 for power in powers)


def _fine_step(sample: np.ndarray) -> float:
    """Return a bin width for values on no grid: a power of two, well below the read noise."""
    # The noise is measured in trial bins, 8192 across the bulk of the values, too fine to widen the peak.
    low, middle, high = np.quantile(sample, (0.02, 0.5, 0.9))
    trial = (high - low or np.ptp(sample) or 1.0) / 8192
    noise = CodeCounts.of(_rounded((sample - middle) / trial)).peak.noise * trial
    return float(2.0 ** np.floor(np.log2(max(noise / _BINS_PER_SIGMA, trial / 2))))
