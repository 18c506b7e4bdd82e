"""Simulate the star of the manual's page on one's own model, run that page's example, and draw its figure."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

import jaxcic
from experiments._common import REFERENCE, REFERENCE_E_PER_DN, parser

# As the example has them: x, y, and the logarithms of the brightness and the background.
STAR = np.array([7.3, 6.6, np.log(5), np.log(0.05)])
PAGE = Path(__file__).parents[1] / "docs" / "tasks" / "own-model.md"


def write_star(folder: Path) -> np.ndarray:
    """Write `star.fits`, and return its frames."""
    y, x = np.indices((15, 15))
    psf = np.exp(-((x - STAR[0]) ** 2 + (y - STAR[1]) ** 2) / 4.5) / (4.5 * np.pi)
    lit = REFERENCE.replace(flux=np.exp(STAR[2]) * psf + np.exp(STAR[3]))
    frames = jaxcic.simulate(lit, (40, 15, 15), e_per_dn=REFERENCE_E_PER_DN, seed=1)
    fits.writeto(folder / "star.fits", frames, overwrite=True)
    return frames


def main() -> None:
    arguments = parser(__doc__).parse_args()
    frames, side = write_star(arguments.out), 256 if arguments.quick else 724
    darks = jaxcic.simulate(REFERENCE, (side, side), e_per_dn=REFERENCE_E_PER_DN)
    fits.writeto(arguments.out / "darks.fits", darks, overwrite=True)
    names: dict[str, Any] = {}
    with contextlib.chdir(arguments.out):
        exec(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)[0], names)
    images = {
        "One raw frame, DN": frames[0],
        f"Mean of {len(frames)} frames, DN": frames.mean(axis=0),
        "Fitted flux, e⁻": names["light"](names["star"]),
    }
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        figure.colorbar(axes.imshow(image, origin="lower"))
        axes.set(title=title, xlabel="x", ylabel="y", xticks=range(0, 15, 2), yticks=range(0, 15, 2))
    axes.plot(*STAR[:2], "o", color="black", fillstyle="none", label="true")
    axes.plot(*names["star"][:2], "+", color="red", label="fitted")
    axes.legend()
    figure.savefig(arguments.out / "own-model.png", dpi=90)


if __name__ == "__main__":
    main()
