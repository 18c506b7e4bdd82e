"""One self-contained HTML page to file with a calibration."""

import base64
import io
import json
from datetime import UTC, datetime
from importlib.resources import files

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
from jaxcic.results.threshold_result import Thresholds
from jaxcic.science.thresholds import threshold

_REGISTER_CIC = ("register_cic", "cic_ratio", "cic_per_flux")


def write_report(result: FitResult, path: PathLike, *, comparison: Comparison | None = None) -> None:
    """Write a fit or a posterior as a page that needs no other file and no network.

    The models are compared for it, unless a `comparison` of the same pixels is given.
    """
    hist = fitted_histogram(result)
    check_output(path, hist.files)
    thresholds, left_out = None, {}
    if result.valid:
        try:
            comparison = comparison or _compared(result)
        except InputError as error:
            left_out["comparison"] = str(error)
        try:
            thresholds = _thresholds(result)
        except InputError as error:
            left_out["thresholds"] = str(error)
    fits = (comparison.best, *comparison.rivals) if comparison else ()
    others = [each for each in fits if each.model != result.model and each.valid]
    # `diverging` has a flag for each draw, so it is empty if nothing was sampled.
    sampled = result if isinstance(result, Posterior) and result.diverging.size else None

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("jaxcic.report").joinpath("page.html").read_text("utf-8"))
    page = template.render(
        result=result,
        comparison=comparison,
        thresholds=thresholds,
        left_out=left_out,
        html_table=html_table,
        fit_plot=_data_url(plot_fit(result, others=others)),
        threshold_plot=_data_url(plot_threshold(thresholds)) if thresholds else None,
        posterior_plots=[_data_url(plot(sampled)) for plot in (plot_corner, plot_trace)] if sampled else [],
        saved=json.dumps(result.to_dict(), indent=1, ensure_ascii=False),
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )
    with whole_file(path, hist.files) as scratch:
        # A file's name need not be valid Unicode.
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _compared(result: FitResult) -> Comparison:
    """Compare the models on the fit's pixels, fixing what it fixed, except CIC made in the gain register."""
    fix = result.provenance["options"].get("fix", {})
    kept = {name: value for name, value in fix.items() if name not in _REGISTER_CIC}
    return compare(result, fix=kept, stages=result.stages)


def _thresholds(result: FitResult) -> Thresholds:
    if result.levels:  # Only a scene (unevenly lit frames) is sorted into brightness levels.
        raise InputError("a scene does not show the dark flux, on which the best threshold depends")
    return threshold(result)


def _data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    # Harder compression takes as long as the drawing, and saves a tenth.
    figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 1})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
