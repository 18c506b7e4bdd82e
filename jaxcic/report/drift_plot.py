"""Plot a campaign, which is a table of fits, against time or another column."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcic.errors import InputError
from jaxcic.formatting import with_error
from jaxcic.output import PathLike
from jaxcic.report.figures import BLUE, new_figure, save_figure
from jaxcic.results.fit_result import SHOWN_IN_DN, SHOWN_IN_ELECTRONS, UNITS

_MANY_POINTS = 300  # From here on the points are drawn small, and as pixels even in a PDF.


def plot_drift(table: Table, path: PathLike | None = None, *, against: str | None = None) -> Figure:
    """Plot the fits of a campaign that passed their checks (are valid), and save the figure if given a path.

    Args:
        table: What `campaign` returned, or its file as read by `astropy.table.Table.read`.
        against: The column along the x axis. By default the time, if each fit has its own; else the frame, if
            all are of one file; else the row's number.
    """
    for name in ("valid", *SHOWN_IN_DN, *([against] if against else [])):
        if name not in table.colnames:
            raise InputError(f"the table has no column {name!r} to plot")
    valid = np.asarray(table["valid"]).astype(str) == "True"  # A CSV file holds truth values as words.
    x, label = _x_and_label(table, valid, against)
    in_electrons = valid.any() and np.isfinite(_numbers(table["gain"])[valid]).all()
    names = SHOWN_IN_ELECTRONS if in_electrons else SHOWN_IN_DN
    figure = new_figure(8, 8)
    panels = figure.subplots(len(names), sharex=True)
    has_x = x != "" if x.dtype.kind == "U" else ~np.isnan(x)
    shown, left_out = valid & has_x, ~valid & has_x
    for axes, name in zip(panels, names, strict=True):
        # Unless χ² rejects the fit, the robust error is NaN, which fmax ignores.
        errors = np.fmax(_numbers(table[f"{name}_error"]), _numbers(table[f"{name}_robust_error"]))
        _panel(axes, x[shown], _numbers(table[name])[shown], errors[shown])
        axes.plot(
            x[left_out], np.full(left_out.sum(), 0.06), "xk", ms=4, transform=axes.get_xaxis_transform()
        )
        axes.set_ylabel(f"{name}\n{UNITS[name]}")
    _label_axis(panels[-1], x, label)
    crosses = "; × marks the others" if left_out.any() else ""
    figure.suptitle(f"{shown.sum():,} valid fits in {len(table):,} rows{crosses}", fontsize="medium")
    figure.align_ylabels()
    return save_figure(figure, path)


def _numbers(column: Any) -> np.ndarray:
    return np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column, float))


def _texts(column: Any) -> np.ndarray:
    return np.where(np.ma.getmaskarray(column), "", np.asarray(column).astype(str))


def _x_and_label(table: Table, valid: np.ndarray, against: str | None) -> tuple[np.ndarray, str]:

    def differs_for_each_fit(name: str) -> bool:
        values = _texts(table[name])[valid]
        return len(values) > 1 and len(set(values) - {""}) == len(values)

    if against is None and differs_for_each_fit("time"):
        against = "time"
    if against is None and differs_for_each_fit("frame") and len(set(table["file"][valid])) == 1:
        against = "frame"
    if against is None:
        return np.arange(len(table), dtype=float), "row"
    if against == "time":
        return _texts(table["time"]).astype("datetime64[us]"), against
    column = table[against]
    if column.dtype.kind in "iuf":
        return _numbers(column), against
    # Between dollar signs matplotlib would look for mathematics.
    return np.char.replace(_texts(column), "$", r"\$"), against


def _panel(axes: Axes, x: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    many = len(x) > _MANY_POINTS
    style: dict[str, Any] = {"ms": 1.5 if many else 5, "lw": 0.3 if many else 0.8, "rasterized": many}
    axes.errorbar(x, values, errors, fmt=".", color=BLUE, ecolor="0.65", **style)
    axes.ticklabel_format(axis="y", useOffset=False)
    measured = errors > 0
    if measured.sum() > 1:
        # Not weighted: a gain that comes out low has a smaller error, so weights would pull the mean down.
        values, errors = values[measured], errors[measured]
        mean, scatter = values.mean(), values.std(ddof=1)
        ratio = scatter / np.sqrt(np.mean(errors**2))
        axes.axhline(mean, color="0.3", lw=0.7, zorder=1)
        text = f"mean {with_error(mean, scatter / len(values) ** 0.5)}; scatter {ratio:.2f} × the errors"
        axes.set_title(text, loc="right", fontsize="small", pad=3)


def _label_axis(axes: Axes, x: np.ndarray, label: str) -> None:
    axes.set_xlabel(label, parse_math=False)
    if x.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    elif label in ("row", "frame"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
