"""The commands that need no frames: `simulate` and `demo`.

Each stage of the gain register makes a charge with chance Q (`register_cic`), and doubles one with chance P.
"""

from pathlib import Path
from typing import Any

import click

import jaxcic
from jaxcic.cli.common import STAGES
from jaxcic.cli.outputs import check_outputs
from jaxcic.cli.parsing import Option, assignments, number_list, shape
from jaxcic.formatting import text_table
from jaxcic.params import MODELS, Params

_TRUTH = Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
_E_PER_DN = 8.0
_SEED = Option(
    "--seed N", "The same seed gives the same frames.", default=0, type=click.IntRange(0, 2**63 - 1)
)


@click.command(
    params=[
        click.Argument(["out"], type=click.Path(path_type=Path)),
        Option("--gain G", "Mean gain of the register.", default=_TRUTH.gain),
        Option("--flux L", "Mean electrons per pixel entering the register.", default=_TRUTH.flux),
        Option(
            "--register-cic Q",
            "Chance of a clock-induced charge per stage.  [default: 2e-4 at gain 5000, scaled with P]",
            type=float,
        ),
        Option("--cic-per-flux R", "Rise of Q/P for each electron of flux.", default=0.0),
        Option("--read-noise S", "Read noise, in electrons.", default=_TRUTH.read_noise),
        Option("--bias B", "Bias, in electrons.", default=_TRUTH.bias),
        Option("--e-per-dn K", "Electrons per DN.", default=_E_PER_DN),
        Option("--shape [N,]Y,X", "Size in pixels.", default="1024,1024", type=shape),
        STAGES,
        Option("--deferred C", "Fraction of charge left for the row's next pixel.", default=0.0),
        Option(
            "--response OWN,NEXT,...",
            "Shares of charge read with a pixel and the row's later ones, as in 1.2,-0.2. They add up to 1.",
            type=number_list,
        ),
        Option(
            "--hot-stage STAGE=RATE",
            "Extra chance of a charge in one stage; stage 1 is at the input. May be repeated.",
            "hot_stages",
            multiple=True,
            callback=assignments(int, "100=0.01"),
        ),
        _SEED,
    ]
)
def simulate(out: Path, **options: Any) -> None:
    """Simulate raw frames, stage by stage.

    OUT is a .fits, .fits.gz or .npy file of whole DN. A FITS header records the true values. P is each
    stage's chance of multiplying an electron.
    """
    from jaxcic.report.simulated_frames import write_simulated

    truth = Params(*(options.pop(name) for name in Params._fields))
    frames = write_simulated(out, truth, **options)
    size = " x ".join(map(str, frames.shape))
    click.echo(f"Wrote {out}: {size} pixels, {frames.min()} to {frames.max()} DN", err=True)


@click.command(params=[Option("--plot PATH", default="jaxcic-demo.png"), _SEED])
def demo(plot: str, seed: int) -> None:
    """Simulate a dark frame stage by stage, and print the truth beside each model's estimate."""
    check_outputs([], plot=plot)
    click.echo("Simulating a 1024×1024 dark frame, and fitting three models to it...", err=True)
    frame = jaxcic.simulate(_TRUTH, (1024, 1024), e_per_dn=_E_PER_DN, seed=seed)
    hist = jaxcic.Histogram.from_frames(frame, _E_PER_DN)
    results = [jaxcic.fit(hist, model) for model in MODELS]
    rows = [["", "truth", *MODELS]]
    for name in ("gain", "flux", "register_cic", "read_noise", "bias"):
        rows.append([name, f"{getattr(_TRUTH, name):g}", *(str(each.parameters[name]) for each in results)])
    rows.append(["χ²/dof", "", *(f"{each.goodness.chi2 / each.goodness.dof:.2f}" for each in results)])
    click.echo(text_table(rows))
    click.echo(
        "\nThe paper model defines register_cic differently, and the standard (textbook) one has none."
    )
    jaxcic.plot_fit(results[0], plot, others=results[1:])
    click.echo(f"Plot saved to {plot}")
    click.get_current_context().exit(0 if results[0].valid else 1)
