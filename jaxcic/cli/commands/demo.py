"""`jaxcic demo`."""

import click

from jaxcic.cli import common
from jaxcic.formatting import text_table
from jaxcic.params import MODELS, Params

_TRUTH = Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
_E_PER_DN = 8.0


@click.command("demo")
@click.option("--plot", "plot_path", default="jaxcic-demo.png", show_default=True, metavar="PATH")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def command(plot_path: str, seed: int) -> None:
    """Simulate a dark frame stage by stage, and print the truth beside each model's estimate."""
    common.check_outputs([], plot_path=plot_path)

    from jaxcic.fitting.single import fit
    from jaxcic.histogram.public import Histogram
    from jaxcic.report.fit_plot import plot_fit
    from jaxcic.simulation import simulate

    click.echo("Simulating a 1024×1024 dark frame, and fitting three models to it...", err=True)
    hist = Histogram.from_frames(simulate(_TRUTH, (1024, 1024), e_per_dn=_E_PER_DN, seed=seed), _E_PER_DN)
    results = [fit(hist, model) for model in MODELS]
    rows = [["", "truth", *MODELS]]
    for name in ("gain", "flux", "register_cic", "read_noise", "bias"):
        rows.append([name, f"{getattr(_TRUTH, name):g}", *(str(each.parameters[name]) for each in results)])
    rows.append(["χ²/dof", "", *(f"{each.goodness.chi2 / each.goodness.dof:.2f}" for each in results)])
    click.echo(text_table(rows))
    click.echo("\nThe paper model's register_cic is defined differently, and the standard model has none.")
    plot_fit(results[0], plot_path, others=results[1:])
    click.echo(f"Plot saved to {plot_path}")
    common.finish(results[0].valid)
