"""`jaxcic joint`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.data_options import data_options


@click.command("joint")
@click.argument("sets", nargs=-1, required=True, metavar="SET...")
@click.option(
    "--share", default="gain", show_default=True, metavar="NAME,...", help="Parameters with one value."
)
@click.option("--flux-per-frame", is_flag=True, help="Give every frame its own flux.")
@click.option("--dark-current", is_flag=True, help="Split the darks' flux into dark current and CIC.")
@click.option(
    "--exposures", callback=common.number_list, metavar="S,...", help="Each set's exposure, for the same."
)
@click.option("--save-calibration", metavar="PATH", help="Save the first set's result as a fit's JSON.")
@common.model_options
@common.json_option
@data_options
def command(sets: tuple[str, ...], data: dict[str, Any], json_path: str | None, **given: Any) -> None:
    """Fit data sets together. Each SET is one file, one folder or one quoted glob."""
    calibration = given["save_calibration"]
    common.check_outputs(common.input_files(sets, data), json_path, calibration)
    histograms = [common.read_histogram([each], data) for each in sets]

    from jaxcic.fitting.joint import fit_joint
    from jaxcic.science.dark_current import dark_current

    share = [name.strip() for name in given["share"].split(",") if name.strip()]
    options = {name: given[name] for name in ("model", "flux_per_frame", "fix", "stages")}
    with common.fitting():
        joint = fit_joint(histograms, share=share, **options)
    text, values, warnings = joint.table(), joint.to_dict(), joint.warnings
    if joint.valid and (given["dark_current"] or given["exposures"]):
        split = dark_current(joint, given["exposures"])
        text, warnings = f"{text}\n\n{split.table()}", (*warnings, *split.warnings)
        values["dark_current"] = split.to_dict()
    common.show(text, values, warnings, json_path)
    if calibration is not None:
        joint.fits[0].save(calibration)
    common.finish(joint.valid)
