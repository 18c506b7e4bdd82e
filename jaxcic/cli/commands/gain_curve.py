"""`jaxcic gain-curve`."""

import click

from jaxcic.cli import common


@click.command("gain-curve")
@click.argument("fits", nargs=-1, required=True, metavar="FIT.json...")
@click.option(
    "--commanded",
    callback=common.number_list,
    metavar="G,...",
    help="Each fit's setting, where headers lack it.",
)
@common.json_option
@common.plot_option
def command(
    fits: tuple[str, ...], commanded: list[float] | None, json_path: str | None, plot_path: str | None
) -> None:
    """Measure real against commanded gain, from saved fits or posteriors."""
    common.check_outputs(fits, json_path, plot_path=plot_path)

    from jaxcic.science.gain_curve import gain_curve

    curve = gain_curve(fits, commanded)
    common.show(curve.table(), curve.to_dict(), curve.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.register_plots import plot_gain_curve

        plot_gain_curve(curve, plot_path)
