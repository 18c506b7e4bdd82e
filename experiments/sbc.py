"""Simulation-based calibration of `sample` (Talts et al. 2018).

Parameters are drawn from the priors, and frames from them, stage by stage. If the posterior is right, the
rank of each true value among the posterior's draws is uniform.
"""

from pathlib import Path

import numpy as np
from numpyro import distributions
from scipy import stats
from tqdm import tqdm

from experiments._common import parser, write_table
from jaxcic.params import DEFAULT_STAGES, Params, stage_probability
from jaxcic.report.figures import MODEL_COLOURS, new_figure, save_figure
from jaxcic.results.posterior import Posterior
from jaxcic.sampling.run import sample
from jaxcic.simulation import simulate

SHAPE, E_PER_DN = (2, 48, 48), 10.0
KEPT, THINNING, BINS = 99, 4, 10
# Each prior twice: NumPyro's for the sampler, and SciPy's for drawing the truth.
PRIORS = {
    "gain": (distributions.LogUniform(200.0, 800.0), stats.loguniform(200, 800)),
    "flux": (distributions.Uniform(0.005, 0.1), stats.uniform(0.005, 0.095)),
    "cic_ratio": (distributions.Exponential(50.0), stats.expon(scale=0.02)),
    "read_noise": (distributions.LogUniform(20.0, 40.0), stats.loguniform(20, 40)),
    "bias": (distributions.Normal(1000.0, 20.0), stats.norm(1000, 20)),
}
QUANTITIES = ("gain", "flux", "cic_ratio", "read_noise", "first frame's bias", "mean signal")


def quantities(values: dict[str, np.ndarray], biases: np.ndarray) -> np.ndarray:
    """In the order of `QUANTITIES`. The mean signal lies across the ridge, where errors would hide."""
    signal = (values["flux"] + values["cic_ratio"]) * values["gain"]
    return np.array([*(values[name] for name in QUANTITIES[:4]), biases[..., 0], signal])


def trial(seed: int) -> tuple[np.ndarray, np.ndarray, Posterior]:
    """The true quantities, and their thinned posterior draws."""
    rng = np.random.default_rng(seed)
    truth = {name: pair[1].rvs(random_state=rng) for name, pair in PRIORS.items()}
    biases = PRIORS["bias"][1].rvs(SHAPE[0], random_state=rng)
    rate = truth["cic_ratio"] * stage_probability(truth["gain"], DEFAULT_STAGES)
    params = Params(biases[:, None, None], truth["read_noise"], rate, truth["gain"], truth["flux"])
    frames = simulate(params, SHAPE, e_per_dn=E_PER_DN, seed=rng)
    priors = {name: pair[0] for name, pair in PRIORS.items()}
    posterior = sample(frames, e_per_dn=E_PER_DN, priors=priors, chains=2, draws=200, seed=seed)
    draws = quantities(posterior.draws, posterior.frame_bias_dn * E_PER_DN).reshape(len(QUANTITIES), -1)
    return quantities(truth, biases), draws[:, ::THINNING][:, :KEPT], posterior


def plot(counts: np.ndarray, path: Path) -> None:
    figure, total = new_figure(7.5, 3.8), counts[0].sum()
    band = stats.binom.interval(0.95, total, 1 / BINS)
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, name, row in zip(grid.flat, QUANTITIES, counts, strict=True):
        axes.axhspan(*band, color="0.88")
        axes.stairs(row, np.linspace(0, KEPT + 1, BINS + 1), color=MODEL_COLOURS["exact"], lw=1.5)
        axes.set_title(name, fontsize="medium")
        axes.set_xlim(0, KEPT + 1)
    figure.supxlabel("rank of the true value (grey: 95 % range of a uniform histogram)", fontsize="medium")
    figure.supylabel("data sets", fontsize="medium")
    save_figure(figure, path)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", type=int, default=200, help="simulated data sets")
    args = options.parse_args()
    trials = [trial(seed) for seed in tqdm(range(2 if args.quick else args.sets), disable=None)]
    # Leaving out data sets for what is in the data alone keeps the ranks uniform.
    drawn = [each for each in trials if each[1].size]
    truths, draws = (np.array([each[part] for each in drawn]) for part in (0, 1))
    ranks = (draws < truths[..., None]).sum(axis=-1).T
    counts = np.array([np.bincount(row * BINS // (KEPT + 1), minlength=BINS) for row in ranks])
    narrowing = np.median(draws.std(axis=-1), axis=0) / truths.std(axis=0)

    rows = [
        ["quantity", "p of uniform ranks", "in the central 68 %", "in the central 96 %", "width / prior's"]
    ]
    for name, rank, row, ratio in zip(QUANTITIES, ranks, counts, narrowing, strict=True):
        inside = [f"{100 * np.mean(np.abs(rank - KEPT / 2) < half):.1f} %" for half in (34, 48)]
        rows.append([name, f"{stats.chisquare(row).pvalue:.2f}", *inside, f"{ratio:.2f}"])
    divergences = sum(each[2].divergences for each in drawn)
    title = (
        f"{len(drawn)} of {len(trials)} data sets had a measurable gain; {divergences} divergences in all."
    )
    write_table(args.out / "sbc.md", rows, title)
    plot(counts, args.out / "sbc.png")


if __name__ == "__main__":
    main()
