"""Test whether the gain drifts during a recording, or differs across the chip."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.frames.noise_table import SECTIONS
from jaxcic.significance import SCREENING, chi2_sigmas, significant

_ACCURACY = (
    0.015  # The noise of equally lit parts differs by this much for other reasons, such as their bias.
)
_MAX_ERROR = 0.25  # A part with a larger relative error is under 4σ from no gain at all, and is not used.


def drift(periods: np.ndarray, remedy: str) -> tuple[Diagnostic, ...]:
    """Return a warning if the gain differs between the rows of `NoiseTable.gain_through_time`."""
    if not (scatter := _scatter(periods[:, 2:], periods[:, :2].mean(axis=1))):
        return ()
    precise = periods[periods[:, 3] < _MAX_ERROR]
    low, high = precise[np.argsort(precise[:, 2])[[0, -1]]]
    message = (
        f"The gain changes during the recording, by {scatter:.1%} rms: from {low[2] - 1:+.0%} in frames "
        f"{low[0]:.0f} to {low[1]:.0f}, to {high[2] - 1:+.0%} in frames {high[0]:.0f} to {high[1]:.0f}. "
        f"{remedy}"
    )
    return (warning("gain_drift", message, scatter=scatter, lowest=float(low[2]), highest=float(high[2])),)


def across_chip(sections: np.ndarray) -> tuple[Diagnostic, ...]:
    """Return a warning if the gain differs between the rows of `NoiseTable.gain_across_chip`."""
    if not (scatter := _scatter(sections)):
        return ()
    precise = sections[sections[:, 1] < _MAX_ERROR, 0]
    message = (
        f"The gain differs across the chip, by {scatter:.1%} rms: from {precise.min() - 1:+.0%} to "
        f"{precise.max() - 1:+.0%} among {SECTIONS} × {SECTIONS} sections. The fit gives the mean, and its "
        "error covers that scatter. For each output's gain, use `jaxcic campaign --tiles ROWSxCOLUMNS`."
    )
    values = {"scatter": scatter, "lowest": float(precise.min()), "highest": float(precise.max())}
    return (warning("gain_across_chip", message, **values),)


def _scatter(parts: np.ndarray, times: np.ndarray | None = None) -> float:
    """Return the excess rms of the relative gains (DerSimonian-Laird estimator); 0 unless it is significant.

    With `times`, a steady trend is tested too, which shows a drift sooner than χ² does.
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
    if not significant(sigmas, trials=SCREENING):
        return 0.0
    return float(np.sqrt((chi2 - dof) / (weights.sum() - weights @ weights / weights.sum())))
