"""A table of the converter's non-linearity, turned into the true edges of a histogram's bins.

The table has two columns: DN above the bias as read, and as a linear converter would give them. Or it has the
layout of corgidrp, the Roman Coronagraph's pipeline: EM gains along the first row after a NaN, DN above the
bias down the first column, and inside the factors that correct them.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.errors import InputError
from jaxcic.frames.cropping import errors_about
from jaxcic.histogram.counts import Counts, header_value
from jaxcic.histogram.guesses import guesses
from jaxcic.histogram.levels import Levels
from jaxcic.readers.linearity_table import read_linearity

# A table that changes a value by more than this factor is in other units, or its columns are not these.
_MAX_CORRECTION = 2.0


class Linearity:
    """A non-linearity correction, from a table or its file. corgidrp's is interpolated to the EM `gain`."""

    def __init__(self, given: Any, gain: float | None) -> None:
        is_file = isinstance(given, str | os.PathLike)
        table, notes = read_linearity(Path(given)) if is_file else (given, ())
        self.diagnostics = tuple(warning("file_note", f"{given}: {note}") for note in notes)
        self.name = str(given) if is_file else "the non-linearity table"
        with errors_about(self.name):
            self._curve = _factors(table, gain)

    def __call__(self, raw: Any, bias: float = 0.0) -> Any:
        """Return raw DN as a linear converter would give them."""
        return bias + (raw - bias) * np.interp(raw - bias, *self._curve)


def linearised(hist: Counts, given: Any) -> Counts:
    """Return the histogram with its bins' edges where a linear converter would put them."""
    if hist.edges is not None:
        raise InputError(
            "this histogram's edges are already corrected, so nonlinearity cannot be applied again"
        )
    guess, bins = next(guesses(hist)), hist.counts.shape[1]
    gain = header_value(hist, "gain") or (hist.e_per_dn and guess.gain * hist.e_per_dn)
    read, bias = hist.first + hist.step * (np.arange(bins + 1) - 0.5), float(np.mean(guess.bias))
    table = Linearity(given, gain)
    linear = table(read, bias)
    if np.any(np.diff(linear) <= 0):
        raise InputError(
            f"{table.name}: makes a higher value stand for less charge; fit below that with --saturation"
        )
    edges = (linear - read[0]) / hist.step
    # A fit computes its model on equal bins, which must span these edges. So pad with empty bins of no width.
    below, above = (max(int(np.ceil(over)), 0) for over in (-edges[0], edges[-1] - bins))
    largest = np.abs(linear - read).max()
    message = f"The table of non-linearity moved the bins' edges by up to {largest:.3g} DN."
    found = (*table.diagnostics, info("nonlinearity", message, pixels=hist.pixels))
    return replace(
        hist,
        counts=np.pad(hist.counts, ((0, 0), (below, above))),
        first=hist.first - below * hist.step,
        edges=np.pad(edges + below, (below, above), "edge"),
        levels=hist.levels and _levels_moved(hist, hist.levels, partial(table, bias=bias), linear),
        diagnostics=(*hist.diagnostics, *found),
    )


def _levels_moved(hist: Counts, levels: Levels, table: Callable[[Any], Any], edges: np.ndarray) -> Levels:
    """Return the means and variances of a scene's brightness levels in linear DN, as `edges` already are."""
    shares = hist.counts / np.maximum(hist.counts.sum(axis=1, keepdims=True), 1)
    stretch = (shares @ np.diff(edges) / hist.step) ** 2  # Variances scale as the table's mean slope squared.
    names = ("signal_variance", "signal_variance_error", "signal_variance_doubt", "noise", "noise_error")
    left_out_share, left_out_mean = levels.left_out  # These describe the pixels that are in no level.
    centres = hist.first + hist.step * np.arange(len(edges) - 1)
    return replace(
        levels,
        **{name: getattr(levels, name) * stretch for name in names},
        mean=levels.mean + shares @ (table(centres) - centres),
        left_out=np.array([left_out_share, table(left_out_mean)]),
        frame_mean=table(levels.frame_mean),
    )


def _factors(given: Any, gain: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending values as read, and the factors that make them linear."""
    try:
        table = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("is not a table of numbers") from None
    by_gain = table.ndim == 2 and min(table.shape) >= 2 and np.isnan(table[0, 0])
    if table.ndim != 2 or len(table) < 2 or not (by_gain or table.shape[1] == 2):
        raise InputError(
            f"has shape {table.shape}; it needs two columns, or corgidrp's layout with a NaN first"
        )
    if (missing := np.argwhere(~np.isfinite(table))[int(by_gain) :]).size:
        raise InputError("has no finite value in row {}, column {}, counted from 0".format(*missing[0]))
    read = table[int(by_gain) :, 0]
    if np.any(np.diff(read) <= 0) or (by_gain and np.any(np.diff(table[0, 1:]) <= 0)):
        raise InputError("must list its DN, and any gains, in rising order")
    if not by_gain:
        read, factors = read[read > 0], table[read > 0, 1] / read[read > 0]
    elif gain is None and table.shape[1] > 2:
        raise InputError(
            "has a curve for each gain, and the header states none; give --e-per-dn, or one curve"
        )
    else:
        factors = np.array([np.interp(gain or 1.0, table[0, 1:], row) for row in table[1:, 1:]])
    if not read.size or not np.all((factors > 1 / _MAX_CORRECTION) & (factors < _MAX_CORRECTION)):
        raise InputError(
            "changes values by over a factor of 2; its second column must be linear DN above the bias"
        )
    return read, factors
