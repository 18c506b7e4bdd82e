"""Draw the manual's figures, and list any output that a page shows but its examples no longer print.

Every example is run, the slow ones too. `--out docs/figures` replaces the figures in the manual.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

from experiments._background_figures import camera_diagram, labelled_histogram
from experiments._common import parser, real_data
from experiments._manual_examples import ROOT, TUTORIAL, run_commands, run_page, write_recordings

# The names under which the manual keeps the plots that its examples write.
FIGURES = {
    "camera.png": "camera.png",
    "histogram.png": "histogram.png",
    "fit.png": "tutorial-fit.png",
    "flux.png": "tutorial-flux.png",
    "corner.png": "tutorial-corner.png",
    "transfer.png": "transfer-simulated.png",
    "threshold.png": "threshold.png",
    "sites.png": "sites.png",
    "predictive.png": "predictive.png",
    "ixon.png": "campaign-drift.png",
}


def check_page(page: Path) -> None:
    """Run a page, and print the lines of its `text` blocks that were not in the output."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        run_page(page, slow=True)
    blocks = re.findall(r"(?<!<!-- not run -->\n)^```text\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    shown = [line.rstrip("… ") for block in blocks for line in block.splitlines()]
    stale = [line for line in shown if line not in output.getvalue()]
    print(f"{page.relative_to(ROOT)}: {len(stale)} of {len(shown)} lines of output are out of date")
    if stale:
        print(*stale, "The examples printed:", output.getvalue(), sep="\n")


def save_small(source: Path, target: Path) -> None:
    """Save a plot with a palette of 256 colours, which takes about a third of the bytes."""
    with Image.open(source) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def main() -> None:
    arguments = parser(__doc__).parse_args()
    out, data = arguments.out.resolve(), None if arguments.quick else real_data()
    darks = data and data.resolve() / "ixon897" / "darks.fits.gz"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        camera_diagram().savefig("camera.png")
        labelled_histogram().savefig("histogram.png")
        check_page(TUTORIAL)
        if not arguments.quick:
            with contextlib.redirect_stdout(io.StringIO()):
                write_recordings(Path(folder))
            for page in sorted((ROOT / "docs" / "tasks").glob("*.md")):
                check_page(page)
        if darks:
            run_commands(f"jaxcic campaign '{darks}' --per frame --out ixon.csv --plot")
        for plot, name in FIGURES.items():
            if Path(plot).exists():
                save_small(Path(plot), out / name)


if __name__ == "__main__":
    main()
