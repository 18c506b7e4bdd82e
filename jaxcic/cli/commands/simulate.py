"""The commands that need no frames: `simulate` and `demo`."""

from pathlib import Path
from typing import Any

import click

import jaxcic
from jaxcic.cli import common
from jaxcic.cli.outputs import Outputs
from jaxcic.cli.parsing import assignments, number_list, shape
from jaxcic.formatting import text_table
from jaxcic.params import DEFAULT_STAGES, MODELS, Params

_TRUTH = Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
_E_PER_DN = 8.0


@click.command(context_settings={"show_default": True})
@click.argument("out", type=click.Path(path_type=Path))
@click.option("--gain", default=5000.0, metavar="G", help="Mean gain of the register.")
@click.option("--flux", default=0.012, metavar="L", help="Mean electrons per pixel entering the register.")
@click.option(
    "--register-cic",
    type=float,
    metavar="Q",
    help="Chance of a clock-induced charge per stage.  [default: 2e-4 at gain 5000, scaled with P]",
)
@click.option("--cic-per-flux", default=0.0, metavar="R", help="Rise of Q/P for each electron of flux.")
@click.option("--read-noise", default=110.0, metavar="S", help="Read noise, in electrons.")
@click.option("--bias", default=0.0, metavar="B", help="Bias, in electrons.")
@click.option("--e-per-dn", default=8.0, metavar="K", help="Electrons per DN.")
@click.option("--shape", default="1024,1024", callback=shape, metavar="[N,]Y,X", help="Size in pixels.")
@click.option("--stages", default=DEFAULT_STAGES, metavar="M", help="Stages in the register.")
@click.option(
    "--deferred", default=0.0, metavar="C", help="Fraction of charge left for the row's next pixel."
)
@click.option(
    "--response",
    callback=number_list,
    metavar="OWN,NEXT,...",
    help="Shares of charge read with a pixel and the row's later ones, such as 1.2,-0.2. They add up to 1.",
)
@click.option(
    "--hot-stage",
    "hot_stages",
    multiple=True,
    callback=assignments(int, "100=0.01"),
    metavar="STAGE=RATE",
    help="Extra chance of a charge in one stage; stage 1 is at the input. May be repeated.",
)
@click.option(
    "--seed",
    default=0,
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    help="The same seed gives the same frames.",
)
def simulate(out: Path, **options: Any) -> None:
    """Simulate raw frames, stage by stage.

    OUT is a .fits, .fits.gz or .npy file of whole DN. A FITS header records the true values.
    """
    from jaxcic.report.simulated_frames import write_simulated

    truth = Params(*(options.pop(name) for name in Params._fields))
    frames = write_simulated(out, truth, **options)
    size = " x ".join(map(str, frames.shape))
    click.echo(f"Wrote {out}: {size} pixels, {frames.min()} to {frames.max()} DN", err=True)


@click.command()
@click.option("--plot", "plot_path", default="jaxcic-demo.png", show_default=True, metavar="PATH")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def demo(plot_path: str, seed: int) -> None:
    """Simulate a dark frame stage by stage, and print the truth beside each model's estimate."""
    Outputs(plot=plot_path).check([])
    click.echo("Simulating a 1024×1024 dark frame, and fitting three models to it...", err=True)
    frame = jaxcic.simulate(_TRUTH, (1024, 1024), e_per_dn=_E_PER_DN, seed=seed)
    hist = jaxcic.Histogram.from_frames(frame, _E_PER_DN)
    results = [jaxcic.fit(hist, model) for model in MODELS]
    rows = [["", "truth", *MODELS]]
    for name in ("gain", "flux", "register_cic", "read_noise", "bias"):
        rows.append([name, f"{getattr(_TRUTH, name):g}", *(str(each.parameters[name]) for each in results)])
    rows.append(["χ²/dof", "", *(f"{each.goodness.chi2 / each.goodness.dof:.2f}" for each in results)])
    click.echo(text_table(rows))
    click.echo("\nThe paper model's register_cic is defined differently, and the standard model has none.")
    jaxcic.plot_fit(results[0], plot_path, others=results[1:])
    click.echo(f"Plot saved to {plot_path}")
    common.finish(results[0].valid)
