"""Test whether the gain drifts during a recording, or differs across the chip."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.frames.noise_table import SECTIONS
from jaxcic.significance import SCREENING_TRIALS, chi2_sigmas, significant

# A part is a period of the recording, or a section of the chip. Its gain, relative to the mean, is inferred
# from its noise at equal signal. Other causes, such as an uneven bias level, change it by this fraction.
_ACCURACY = 0.015
_MAX_ERROR = 0.25  # A part with a larger error is under 4σ from a gain of zero, and is not used.


def drift(periods: np.ndarray, remedy: str) -> tuple[Diagnostic, ...]:
    """Warn if the gain drifts. A row of `periods` is (first frame, last frame, relative gain, its error)."""
    spans, measurements = periods[:, :2], periods[:, 2:]
    if not (scatter := _scatter(measurements, spans.mean(axis=1))):
        return ()
    gains, errors = measurements.T
    precise = errors < _MAX_ERROR
    extremes = periods[precise][np.argsort(gains[precise])[[0, -1]]]
    (low_first, low_last, low, _), (high_first, high_last, high, _) = extremes
    message = (
        f"The gain changes during the recording, by {scatter:.1%} rms: from {low - 1:+.0%} in frames "
        f"{low_first:.0f} to {low_last:.0f}, to {high - 1:+.0%} in frames {high_first:.0f} to "
        f"{high_last:.0f}. {remedy}"
    )
    return (warning("gain_drift", message, scatter=scatter, lowest=float(low), highest=float(high)),)


def across_chip(sections: np.ndarray) -> tuple[Diagnostic, ...]:
    """Warn if the gain differs across the chip. A row of `sections` is (relative gain, its error)."""
    if not (scatter := _scatter(sections)):
        return ()
    gains, errors = sections.T
    precise = gains[errors < _MAX_ERROR]
    message = (
        f"The gain differs across the chip, by {scatter:.1%} rms: from {precise.min() - 1:+.0%} to "
        f"{precise.max() - 1:+.0%} among {SECTIONS} × {SECTIONS} sections. The fit gives the mean, and its "
        "error covers that scatter. For each output's gain, use `jaxcic campaign --tiles ROWSxCOLUMNS`."
    )
    values = {"scatter": scatter, "lowest": float(precise.min()), "highest": float(precise.max())}
    return (warning("gain_across_chip", message, **values),)


def _scatter(parts: np.ndarray, times: np.ndarray | None = None) -> float:
    """Return the excess rms of the relative gains (DerSimonian-Laird estimator); 0 unless it is significant.

    A row of `parts` is (gain, error). With `times`, a linear trend is tested too, which χ² is slow to show.
    """
    precise = parts[:, 1] < _MAX_ERROR
    gains, errors = parts[precise].T
    if len(gains) < 2:
        return 0.0
    weights = 1 / (errors**2 + _ACCURACY**2)
    chi2, dof = weights @ (gains - np.average(gains, weights=weights)) ** 2, len(gains) - 1
    sigmas = chi2_sigmas(chi2, dof)
    if times is not None:
        centred = times[precise] - np.average(times[precise], weights=weights)
        sigmas = max(sigmas, abs(weights * centred @ gains) / np.sqrt(weights @ centred**2))
    if not significant(
        sigmas, trials=SCREENING_TRIALS
    ):  # This needs 4.3σ, since every recording is screened.
        return 0.0
    return float(np.sqrt((chi2 - dof) / (weights.sum() - weights @ weights / weights.sum())))
