"""How far each method's gain is from the truth, against Q and against g, on stage-by-stage frames."""

import numpy as np

from experiments._common import REFERENCE, REFERENCE_E_PER_DN, parser, write_table
from jaxcic.fitting.single import fit
from jaxcic.histogram.public import Histogram
from jaxcic.params import MODELS, Params
from jaxcic.report.figures import MODEL_COLOURS, new_figure, save_figure
from jaxcic.simulation import simulate

METHODS = ("tail slope", *MODELS[::-1])
SCANS = {"register_cic": (0.0, 2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3), "gain": (500.0, 1000.0, 2000.0, 5000.0)}


def tail_slope(frame: np.ndarray, truth: Params) -> tuple[float, float]:
    """The likeliest exponential above 5σ, given the true bias and read noise, and its error; in e⁻."""
    edge = np.ceil((truth.bias + 5 * truth.read_noise) / REFERENCE_E_PER_DN) - 0.5
    excess = (frame[frame > edge] - edge) * REFERENCE_E_PER_DN
    return excess.mean(), excess.std() / np.sqrt(excess.size)


def errors(truth: Params, shape: tuple[int, int], seed: int) -> np.ndarray:
    """Each method's gain less the truth, and its formal error, in per cent of that: shape (methods, 2)."""
    frame = simulate(truth, shape, e_per_dn=REFERENCE_E_PER_DN, seed=seed)
    hist = Histogram.from_frames(frame, REFERENCE_E_PER_DN)
    fits = [fit(hist, model) for model in METHODS[1:]]
    found = (
        (gain.value, gain.formal_error or gain.error) for gain in (each.parameters["gain"] for each in fits)
    )
    gains = np.array([tail_slope(frame, truth), *found])
    return 100 * (gains / truth.gain - [1, 0])


def main() -> None:
    args = parser(__doc__).parse_args()
    scans = {"register_cic": (0.0, 2e-4), "gain": (5000.0,)} if args.quick else SCANS
    shape = (256, 256) if args.quick else (1024, 1024)
    points = {
        name: [REFERENCE.replace(**{name: value}) for value in values] for name, values in scans.items()
    }
    distinct = dict.fromkeys(truth for truths in points.values() for truth in truths)
    found = {truth: errors(truth, shape, seed) for seed, truth in enumerate(distinct)}

    rows = [["g", "Q", *METHODS]]
    for truth, result in found.items():
        rows.append(
            [f"{truth.gain:g}", f"{truth.register_cic:g}", *(f"{a:+.1f} ± {b:.1f}" for a, b in result)]
        )
    write_table(args.out / "gain_error.md", rows, "Error of the gain, per cent")

    figure = new_figure(8, 3.4)
    against_cic, against_gain = panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, values) in zip(panels, scans.items(), strict=True):
        results = np.array([found[truth] for truth in points[name]])
        axes.axhline(0, color="0.8", zorder=0)
        for method, (error, spread) in zip(METHODS, results.transpose(1, 2, 0), strict=True):
            colour = MODEL_COLOURS.get(method, "0.3")
            axes.errorbar(values, error, spread, fmt="o-", ms=3, lw=1, color=colour, label=method)
    against_cic.set_xscale("symlog", linthresh=2e-5, linscale=0.4)
    against_cic.set(
        xlabel=f"Q, at g = {REFERENCE.gain:g}", ylabel="error of the gain, %", xlim=(-4e-6, 1.3e-3)
    )
    against_gain.set(xlabel=f"g, at Q = {REFERENCE.register_cic:g}")
    against_cic.legend(frameon=False, fontsize="small")
    save_figure(figure, args.out / "gain_error.png")


if __name__ == "__main__":
    main()
