"""One self-contained HTML page to file with a calibration."""

import base64
import io
import json
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import jinja2
from matplotlib.figure import Figure

from jaxcic.errors import InputError
from jaxcic.fitting.comparing.models import compare
from jaxcic.formatting import html_table
from jaxcic.output import PathLike, check_output, whole_file
from jaxcic.report.fit_plot import plot_fit
from jaxcic.report.posterior_plots import plot_corner, plot_trace
from jaxcic.report.threshold_plot import plot_threshold
from jaxcic.results.comparison import Comparison
from jaxcic.results.fit_result import FitResult, fitted_histogram
from jaxcic.results.posterior import Posterior
from jaxcic.science.thresholds import threshold

_REGISTER_CIC = ("register_cic", "cic_ratio", "cic_per_flux")


def write_report(result: FitResult, path: PathLike, *, comparison: Comparison | None = None) -> None:
    """Write a fit or a posterior as a page that needs no other file and no network.

    The models are compared for it, unless a `comparison` of the same pixels is given.
    """
    hist = fitted_histogram(result)
    check_output(path, hist.files)
    parts: dict[str, Any] = {"comparison": None, "thresholds": None, "left_out": {}}
    if comparison is None and result.valid:
        try:
            comparison = _compared(result)
        except InputError as error:
            parts["left_out"]["comparison"] = str(error)
    others = []
    if comparison:
        parts["comparison"] = _without_repeats(comparison, result)
        fits = (comparison.best, *comparison.rivals)
        others = [each for each in fits if each.model != result.model and each.valid]
    parts["fit_plot"] = _embedded(plot_fit(result, others=others))
    if result.valid:
        try:
            parts |= _thresholds(result)
        except InputError as error:
            parts["left_out"]["thresholds"] = str(error)
    if isinstance(result, Posterior) and result.diverging.size:
        parts["posterior_plots"] = [_embedded(plot(result)) for plot in (plot_corner, plot_trace)]

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("jaxcic.report").joinpath("page.html").read_text("utf-8"))
    page = template.render(
        result=result,
        answer=result._answer(),
        source=result._source(),
        warnings=result._untold_warnings(),
        parameters=html_table(result._rows()),
        details=[html_table(rows, title) for title, rows in result._details() if rows],
        saved=json.dumps(result.to_dict(), indent=1, ensure_ascii=False),
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        **parts,
    )
    with whole_file(path, hist.files) as scratch:
        # A file's name need not be valid Unicode.
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _compared(result: FitResult) -> Comparison:
    """Compare the models on the fit's pixels, holding whatever the fit held apart from register CIC."""
    fix = result.provenance["options"].get("fix", {})
    kept = {name: value for name, value in fix.items() if name not in _REGISTER_CIC}
    return compare(result, fix=kept, stages=result.stages)


def _without_repeats(comparison: Comparison, result: FitResult) -> dict[str, list[str]]:
    """Return the comparison's tables, and those of its texts that the fit's own sections do not give."""
    tables = [("", comparison._fit_rows()), *comparison._further_tables()]
    return {
        "tables": [html_table(rows, title) for title, rows in tables],
        "notes": [*comparison.notes, *(text for text in comparison.warnings if text not in result.warnings)],
    }


def _thresholds(result: FitResult) -> dict[str, Any]:
    if result.levels:
        raise InputError("a scene does not show the dark flux, on which the best threshold depends")
    thresholds = threshold(result)
    return {"thresholds": thresholds, "threshold_plot": _embedded(plot_threshold(thresholds))}


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    # Harder compression takes as long as the drawing, and saves a tenth.
    figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 1})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
