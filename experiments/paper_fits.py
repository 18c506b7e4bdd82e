"""The paper's Fits 1 to 8, its χ² table and its histograms, on a simulated frame or on the author's own."""

from pathlib import Path

import jax
import numpy as np

from experiments._common import parser, write_table
from jaxcic import paper
from jaxcic.errors import InputError
from jaxcic.fitting.comparing.models import compare
from jaxcic.fitting.expected import expected_counts
from jaxcic.frames.options import SWITCHES
from jaxcic.histogram.public import Histogram
from jaxcic.params import Params
from jaxcic.readers import expand_paths, open_source
from jaxcic.readers.cameras import ROMAN_IMAGE, ROMAN_PRESCAN_COLUMNS, ROMAN_SHAPES
from jaxcic.readers.source import ReadOptions
from jaxcic.report.figures import MODEL_COLOURS, new_figure, save_figure
from jaxcic.results.comparison import Comparison, RatioTest, label, p_text

E_PER_DN = 8.0
FIT_4 = Params(bias=3.0188, read_noise=113.02, register_cic=1.0529e-3, gain=5054.9, flux=0.012357)
CALIBRATED = {"bias": 0.0, "read_noise": 110.0}
LOWEST_DN = -800 / E_PER_DN
ROW = 500
# (read-out fixed, Q = 0), in the order of the paper's tables.
ORDER = ((True, True), (False, True), (True, False), (False, False))
# Fits 1 to 8 as recorded in partial_CIC_MLE.py of the author's repository, and the χ² that the paper prints.
RECORDED = (-6676631.432429, -6666469.708462, -6662394.908985, -6659451.770300)
RECORDED_ROW = (-6444.748315365, -6431.654075123, -6444.748302553, -6406.863944663)
PRINTED = ("28473", "14036", "2.5622e-6", "49.580")


def drawn_from_paper(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """A frame in DN from Eq. P_rPg at the values of Fit 4. Under 1e-12 of the distribution is left out."""
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        pmf = paper.output_pmf(np.arange(2**17), FIT_4.register_cic, FIT_4.gain, FIT_4.flux)
    chances = np.maximum(np.asarray(pmf), 0)
    charge = rng.choice(len(chances), shape, p=chances / chances.sum())
    return np.rint(rng.normal(charge + FIT_4.bias, FIT_4.read_noise) / E_PER_DN).astype(int)


def image_area(path: Path) -> np.ndarray:
    """A raw Roman frame's image area in DN, less the median of each row's prescan."""
    frame = next(open_source(path, ReadOptions()).frames())
    if frame.shape not in ROMAN_SHAPES:
        raise InputError(f"{path}: has shape {frame.shape}, and a raw frame has {ROMAN_SHAPES[0]}")
    levels = np.rint(np.median(frame[:, ROMAN_PRESCAN_COLUMNS], axis=1, keepdims=True))
    return (frame - levels)[ROMAN_IMAGE].astype(int)


def compared(pixels: np.ndarray, real: bool) -> Comparison:
    # The author masks cosmic rays, and corrects nothing else.
    switches = {name: real and name in ("cosmic_rays", "censoring") for name in SWITCHES}
    hist = Histogram.from_frames(pixels, E_PER_DN, range=(LOWEST_DN, None), **switches)
    return compare(hist, fix=CALIBRATED, models=["exact", "paper"] if real else ["paper"], level=None)


def fit_table(comparisons: list[Comparison], source: str, out: Path) -> None:
    names = ("flux", "gain", "register_cic", "bias", "read_noise")
    rows = [["fit", "λ", "g", "Q", "μ", "σ", "log-likelihood"]]
    for comparison in comparisons:
        by_label = {each.label: each for each in comparison.fits}
        for variant in ORDER:
            each = by_label[label("paper", *variant)]
            estimates = (str(each.parameters[name]) for name in names)
            rows.append([str(len(rows)), *estimates, f"{each.log_likelihood:.1f}"])
    write_table(out / "paper_fits.md", rows, f"Fits 1 to 4 (frame) and 5 to 8 (row): {source}")


def chi2_table(comparisons: list[Comparison], source: str, out: Path) -> None:
    rows = [["fits", "printed", "from the author's log-likelihoods", "its p-value", source, "its p-value"]]
    for first, recorded, comparison in zip((1, 5), (RECORDED, RECORDED_ROW), comparisons, strict=True):
        for offset, readout_fixed in enumerate((True, False)):
            his = RatioTest.of("paper", 2 * (recorded[offset + 2] - recorded[offset]))
            ours = next(t for t in comparison.tests if (t.model, t.readout_fixed) == ("paper", readout_fixed))
            numbers = [text for t in (his, ours) for text in (f"{t.statistic:.5g}", p_text(t.p_value))]
            rows.append([f"{first + offset}, {first + offset + 2}", PRINTED[len(rows) - 1], *numbers])
    write_table(out / "paper_chi2.md", rows, "Likelihood-ratio tests, with boundary-corrected p-values")


def histograms(comparisons: list[Comparison], source: str, out: Path) -> None:
    figure = new_figure(8, 3.4)
    panels = zip(figure.subplots(1, 2), comparisons, ("frame", "row"), (2, 6), strict=True)
    for axes, comparison, name, width in panels:
        hist = comparison.best.histogram
        assert hist is not None
        starts = np.arange(0, hist.counts.shape[1], width)
        x = (hist.values[starts] + (width - 1) / 2) * E_PER_DN
        observed = np.add.reduceat(hist.counts[0], starts)
        axes.errorbar(x, observed, np.sqrt(observed), fmt=".k", ms=3, lw=0.5, label="pixels")
        by_label = {each.label: each for each in comparison.fits}
        for without_cic, colour in ((True, "standard"), (False, "paper")):
            curve = np.add.reduceat(expected_counts(by_label[label("paper", False, without_cic)]), starts)
            number = (2 if without_cic else 4) + 4 * (name == "row")
            text = f"Fit {number}: {'without' if without_cic else 'with'} Q"
            axes.plot(x, curve, color=MODEL_COLOURS[colour], lw=1.2, label=text, zorder=3)
        axes.set(yscale="log", xlim=(-600, 1500), ylim=(max(0.3, 1e-4 * observed.max()), 2 * observed.max()))
        axes.set(xlabel="read-out, e⁻", ylabel=f"pixels per {width * E_PER_DN:g} e⁻")
        axes.set_title(f"One {name}, {source}", fontsize="medium")
        axes.legend(frameon=False, fontsize="small")
    save_figure(figure, out / "paper_histograms.png")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--frames",
        nargs="+",
        metavar="PATH",
        help="the author's raw frames or their folder; the row is the first's, the frame is the second",
    )
    args = arguments.parse_args()
    if args.frames:
        try:
            images = [image_area(path) for path in expand_paths(args.frames)[:2]]
        except InputError as error:
            arguments.error(str(error))
        frame, row, source = images[-1], images[0][ROW], "the frames given"
    else:
        frame = drawn_from_paper((1024, 1024))
        row, source = frame[ROW], "simulated"
    comparisons = [
        compared(pixels, bool(args.frames)) for pixels in (frame[:4] if args.quick else frame, row)
    ]
    fit_table(comparisons, source, args.out)
    chi2_table(comparisons, source, args.out)
    histograms(comparisons, source, args.out)
    if args.frames:
        print(comparisons[0])


if __name__ == "__main__":
    main()
