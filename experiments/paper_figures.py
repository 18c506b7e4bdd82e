"""The paper's figures that need no data: the mean and deviation of q⁰ against Q, and the read-out density."""

from pathlib import Path

import jax
import numpy as np

from experiments._common import REFERENCE, parser, write_table
from jaxcic import paper
from jaxcic.params import DEFAULT_STAGES, stage_probability
from jaxcic.report.figures import MODEL_COLOURS, new_figure, save_figure

GAIN = 5000.0
PROBABILITY = stage_probability(GAIN, DEFAULT_STAGES)


def process_moments(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and deviation of the charge from an empty pixel, carried through the stages of Eq. multi_conv."""
    mean, variance = np.zeros_like(rates), np.zeros_like(rates)
    for _ in range(DEFAULT_STAGES):
        mean, variance = mean + rates, variance + rates * (1 - rates)
        variance = variance * (1 + PROBABILITY) ** 2 + mean * PROBABILITY * (1 - PROBABILITY)
        mean = mean * (1 + PROBABILITY)
    return mean, np.sqrt(variance)


def moments(points: int, out: Path) -> None:
    rates = np.append(PROBABILITY * np.linspace(0.02, 1, points) ** 2, [2e-4, 1.0529e-3, PROBABILITY])
    published = np.asarray(paper.q0_mean(rates, GAIN)), np.asarray(paper.q0_std(rates, GAIN))
    process = process_moments(rates)
    figure = new_figure(8, 3.2)
    for axes, name, values in zip(
        figure.subplots(1, 2), ("mean", "standard deviation"), published, strict=True
    ):
        axes.plot(1000 * rates[:points], values[:points], color=MODEL_COLOURS["paper"])
        axes.set(xlabel="1000 Q", ylabel=f"{name} of q⁰, e⁻", xlim=(0, 1000 * PROBABILITY), ylim=(0, None))
    save_figure(figure, out / "paper_moments.png")
    rows = [["Q", "mean of q⁰", "deviation of q⁰", "mean, stage by stage", "deviation, stage by stage"]]
    rows += [
        [f"{rates[i]:.5g}", *(f"{each[i]:.1f}" for each in (*published, *process))] for i in (-3, -2, -1)
    ]
    write_table(out / "paper_moments.md", rows, f"Register charge in e⁻, at gain {GAIN:g}")


def densities(points: int, out: Path) -> None:
    x = np.linspace(-500, 1500, 10 * points)
    figure = new_figure(8, 3.2)
    linear, logarithmic = figure.subplots(1, 2)
    for rate in (0.0, 0.001, 0.003):
        density = np.asarray(paper.readout_pdf(x, REFERENCE.replace(register_cic=rate)))
        linear.plot(x, 1000 * density, label=f"Q = {rate:g}")
        logarithmic.plot(x, 1000 * density)
    linear.set(xlabel="read-out, e⁻", ylabel="density per 1000 e⁻", xlim=(-500, 700))
    logarithmic.set(xlabel="read-out, e⁻", yscale="log", ylim=(1e-3, 6))
    linear.legend(frameon=False)
    save_figure(figure, out / "paper_density.png")


def main() -> None:
    args = parser(__doc__).parse_args()
    points = 8 if args.quick else 40
    with jax.enable_x64(True):
        moments(points, args.out)
        densities(points, args.out)


if __name__ == "__main__":
    main()
