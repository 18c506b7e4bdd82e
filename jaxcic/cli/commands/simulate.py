"""`jaxcic simulate`: write simulated raw frames."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxcic.errors import InputError
from jaxcic.output import check_output, whole_file
from jaxcic.version import __version__

if TYPE_CHECKING:
    import numpy as np

    from jaxcic.params import Params

_FITS_ENDINGS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz")


def _parse_shape(context: click.Context, option: click.Parameter, text: str) -> tuple[int, ...]:
    try:
        shape = tuple(int(length) for length in text.lower().replace("x", ",").split(","))
    except ValueError:
        shape = ()
    if len(shape) not in (2, 3):
        raise click.BadParameter(f"expected ROWS,COLUMNS or FRAMES,ROWS,COLUMNS, not {text!r}")
    return shape


def _parse_hot_stages(
    context: click.Context, option: click.Parameter, entries: tuple[str, ...]
) -> dict[int, float]:
    hot_stages: dict[int, float] = {}
    for entry in entries:
        left, _, right = entry.partition("=")
        try:
            stage, rate = int(left), float(right)
        except ValueError:
            raise click.BadParameter(f"expected STAGE=RATE, such as 100=0.01, not {entry!r}") from None
        if stage in hot_stages:
            raise click.BadParameter(f"stage {stage} is given twice")
        hot_stages[stage] = rate
    return hot_stages


@click.command("simulate", context_settings={"show_default": True})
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
@click.option(
    "--shape", default="1024,1024", callback=_parse_shape, metavar="[N,]Y,X", help="Size in pixels."
)
@click.option("--stages", default=604, metavar="M", help="Stages in the register.")
@click.option(
    "--deferred", default=0.0, metavar="C", help="Fraction of charge left for the row's next pixel."
)
@click.option(
    "--hot-stage",
    "hot_stages",
    multiple=True,
    callback=_parse_hot_stages,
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
def command(out: Path, **options: Any) -> None:
    """Simulate raw frames, stage by stage.

    OUT is a .fits, .fits.gz or .npy file of whole DN. A FITS header records the true values.
    """
    import numpy as np

    from jaxcic.params import Params
    from jaxcic.simulation import simulate

    is_fits = out.name.lower().endswith(_FITS_ENDINGS)
    if not is_fits and out.suffix.lower() != ".npy":
        raise InputError(f"{out}: the name must end in .fits, .fits.gz or .npy")
    check_output(out)
    truth = Params(*(options.pop(name) for name in Params._fields))
    if truth.register_cic is None:
        truth = truth.replace(register_cic=_default_register_cic(truth, options["stages"]))
    frames = simulate(truth, **options)
    with whole_file(out) as scratch, scratch.open("wb") as stream:
        if is_fits:
            _write_fits(stream, frames, _header_cards(truth, options), out.suffix.lower() == ".gz")
        else:
            np.save(stream, frames)
    size = " x ".join(map(str, frames.shape))
    click.echo(f"Wrote {out}: {size} pixels, {frames.min()} to {frames.max()} DN", err=True)


def _default_register_cic(truth: "Params", stages: int) -> float:
    """The reference camera's Q/P, so that the default is possible at any gain."""
    from jaxcic.params import DEFAULT_STAGES, check_params, stage_probability

    check_params(truth.replace(register_cic=0.0), stages)
    return 2e-4 * float(stage_probability(truth.gain, stages) / stage_probability(5000.0, DEFAULT_STAGES))


def _header_cards(truth: "Params", options: dict[str, Any]) -> list[tuple[str, Any, str]]:
    cards = [
        ("CREATOR", f"jaxcic {__version__}", "simulated frames"),
        ("BUNIT", "DN", ""),
        ("EPERDN", options["e_per_dn"], "electrons per DN"),
        ("EMGAIN", truth.gain, "true mean gain"),
        ("FLUX", truth.flux, "electrons per pixel entering the register"),
        ("REGCIC", truth.register_cic, "chance of a clock-induced charge per stage"),
        ("CICFLUX", options["cic_per_flux"], "rise of Q/P for each electron of flux"),
        ("RDNOISE", truth.read_noise, "read noise, electrons"),
        ("BIAS", truth.bias, "bias, electrons"),
        ("STAGES", options["stages"], "stages in the gain register"),
        ("DEFERRED", options["deferred"], "fraction of charge moved to the next pixel"),
        ("SEED", options["seed"], "random seed"),
    ]
    hot_stages = sorted(options["hot_stages"].items())
    return cards + [(f"HOT{stage}", rate, "extra chance of a charge here") for stage, rate in hot_stages]


def _write_fits(stream: Any, frames: "np.ndarray", cards: list[tuple[str, Any, str]], compress: bool) -> None:
    import gzip

    from astropy.io import fits

    image = fits.PrimaryHDU(frames, fits.Header(cards))
    if compress:
        # No name or time in the gzip header: the same seed gives the same bytes.
        with gzip.GzipFile("", "wb", 6, stream, mtime=0) as packed:
            image.writeto(packed)
    else:
        image.writeto(stream)
