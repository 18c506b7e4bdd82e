"""`jaxcic export`."""

import click


@click.command("export")
@click.argument("results", nargs=-1, required=True, metavar="FIT.json...")
@click.option(
    "--to", required=True, type=click.Choice(["picasso", "corgidrp", "table"], case_sensitive=False)
)
@click.option(
    "--out", required=True, metavar="PATH", help="A new file, or '-' to print. For corgidrp, a folder."
)
@click.option("--camera", metavar="NAME", help="The camera's name in Picasso.")
@click.option(
    "--frames",
    multiple=True,
    metavar="FILE",
    help="A file, folder or quoted glob to copy for corgidrp. May be repeated. Default: the fitted files.",
)
def command(results: tuple[str, ...], to: str, out: str, camera: str | None, frames: tuple[str, ...]) -> None:
    """Write valid fits or photon transfers for another program. Nothing is ever overwritten.

    picasso: its camera configuration. corgidrp: copies of FITS frames with EMGAIN_M. table: the fields of
    ThunderSTORM, SMAP and DECODE, as CSV if the name ends in .csv.
    """
    from jaxcic.report.exports.targets import export

    done = export(results, to, None if out == "-" else out, camera=camera, frames=frames)
    click.echo(done.text, nl=False)
    for path in done.paths:
        click.echo(f"Wrote {path}", err=True)
    for warning in done.warnings:
        click.echo(f"warning: {warning}", err=True)
