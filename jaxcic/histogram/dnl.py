"""Detect differential non-linearity (DNL): converter codes that are too wide, too narrow, or missing."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, info
from jaxcic.frames.code_counts import CodeCounts, Peak
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.significance import SCREENING_TRIALS, chi2_sigmas, significant

_MIN_COUNT = 30  # A code is tested only if each of its neighbours has this many pixels.
_TOLERANCE = 0.005  # The relative error that is allowed for the interpolation itself.
_BAD_CODE_SIGMAS = 6  # Chance gives this once in 5 × 10⁸ codes.
_RESIDUAL_VARIANCE = 70 / 36  # The sum of the squares of the residual's weights, (1, −4, 6, −4, 1) / 6.
_MIN_CODES = 12  # The χ² test of all the codes together needs this many.
# Interpolation is poor where a narrow peak bends sharply. So within `_PEAK_REACH` σ of the peak, a further
# relative error of `_PEAK_LEEWAY` / σ⁴ is allowed, where σ is the peak's width in codes.
_PEAK_REACH, _PEAK_LEEWAY = 8, 12
_LOW_SHARE, _LOW_CODES = 0.1, 8  # In lit frames, testing starts 8 codes above the 10 % quantile.
_MAX_SPAN = 1 << 20  # A wider span of codes is not tested, which bounds the memory.


def check_dnl(raw: CodeCounts, peaks: list[Peak], grid: ConverterGrid) -> tuple[Diagnostic, ...]:
    """Compare each well-filled code's count with a cubic through the log counts of its four neighbours.

    `raw` counts the uncorrected codes. Each frame's histogram has one of `peaks`, at `level` with σ `noise`.
    """
    filled = raw.codes[1:-1][raw.counts[1:-1] >= _MIN_COUNT]  # The end codes may be clipped or saturated.
    if filled.size < 4 or filled[-1] - filled[0] > _MAX_SPAN:
        return ()
    inside = slice(*raw.codes.searchsorted((filled[0], filled[-1] + 1)))
    counts = np.zeros(filled[-1] - filled[0] + 1)
    counts[raw.codes[inside] - filled[0]] = raw.counts[inside]
    if counts.size < 5:
        return ()
    codes, observed = filled[0] + np.arange(2, counts.size - 2), counts[2:-2]
    logs = np.log(counts + 0.5)  # Half a count keeps the logarithm of an empty code finite.
    expected = np.exp((4 * (logs[1:-3] + logs[3:-1]) - logs[:-4] - logs[4:]) / 6)
    around = np.stack([counts[:-4], counts[1:-3], counts[3:-1], counts[4:]])  # At −2, −1, +1 and +2 codes.
    missing = (observed == 0) & (np.minimum(around[:2].max(axis=0), around[2:].max(axis=0)) >= _MIN_COUNT)
    tested = around.min(axis=0) >= _MIN_COUNT
    if not all(peak.has_em_tail for peak in peaks):
        # A faint zero-electron peak, of unknown width, may stand at the low end.
        tested &= codes > raw.at_rank(_LOW_SHARE * raw.total) + _LOW_CODES
    noise, centres = min(peak.noise for peak in peaks), [peak.level for peak in peaks]
    near = (codes > min(centres) - _PEAK_REACH * noise) & (codes < max(centres) + _PEAK_REACH * noise)
    leeway = _TOLERANCE + np.where(near, _PEAK_LEEWAY / noise**4, 0.0)
    excess = observed / expected - 1
    # The square-root transform gives Poisson counts a constant, nearly Gaussian error.
    sigmas = 2 * (np.sqrt(observed + 0.5) - np.sqrt(expected)) / np.sqrt(_RESIDUAL_VARIANCE)
    sigmas = np.where(tested, np.maximum(np.abs(sigmas) - leeway * np.sqrt(expected), 0), 0)
    odd = (sigmas > _BAD_CODE_SIGMAS) | missing
    # Neighbouring residuals share counts, which leaves about a third of them independent. Dividing χ² by 3.3
    # in place of 3 errs towards finding nothing.
    roughness = chi2_sigmas(np.sum(sigmas**2) / 3.3, tested.sum() / 3)
    rough = tested.sum() >= _MIN_CODES and significant(roughness, trials=SCREENING_TRIALS)
    if not (odd.any() or rough):
        return ()
    worst = int(np.argmax(missing if missing.any() else sigmas))
    value = grid.value(codes[worst])
    example = f"is {abs(excess[worst]):.0%} too {'rare' if excess[worst] < 0 else 'common'}"
    example = "never occurs" if missing.any() else example
    message = f"The converter's codes are unequal or missing: {value:g} DN {example}."
    return (info("converter_codes", message, pixels=int(observed[odd | tested if rough else odd].sum())),)
