"""Picasso and corgidrp read the exports, and recover the light that was simulated. Needs jaxcic[clients]."""

from pathlib import Path

import numpy as np

import jaxcic
from experiments._common import parser, write_table
from experiments._peers import installed, scratch_home
from jaxcic.params import Params
from jaxcic.report.exports.targets import export

E_PER_DN = 8.7
COMMANDED = 300
# The real gain is well off the commanded one, as it often is.
CAMERA = Params(bias=500 * E_PER_DN, read_noise=30.0, register_cic=5e-5, gain=243.4, flux=0.1)
PHOTONS, BACKGROUND, LIGHT = 1500.0, 2.0, 5.0


def picasso_rows(fit: jaxcic.FitResult, home: Path, frames: int) -> list[list[str]]:
    """Picasso finds the file by itself, and its window supplies the numbers that it fits spots with."""
    (home / ".picasso").mkdir(exist_ok=True)
    export(fit, "picasso", home / ".picasso" / "config.yaml", camera="iXon")

    import tifffile
    from picasso import io, localize
    from picasso.gui.localize import Window
    from PyQt6.QtWidgets import QApplication

    application = QApplication([])
    window = Window()
    camera = window.camera_info
    window.close()
    application.quit()
    print("Picasso's window holds", camera)
    distance = np.arange(64) % 16 - 7.7
    profile = np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi)
    scene = BACKGROUND + PHOTONS * np.outer(profile, profile)
    movie = jaxcic.simulate(CAMERA.replace(flux=scene), (frames, 64, 64), e_per_dn=E_PER_DN, seed=1)
    settings = {"Min. Net Gradient": 20_000, "Box Size": 9}
    tifffile.imwrite(home / "movie.tif", movie.astype(np.uint16))
    loaded, info = io.load_movie(str(home / "movie.tif"))
    spots, _ = localize.localize(
        loaded,
        camera_info=camera,
        identification_parameters=settings,
        movie_info=info,
        fitting_method="gaussmle",
    )
    loaded.close()
    photons = np.asarray(spots["photons"], float)
    return [_row(f"Picasso, photons in each of {len(photons)} spots", PHOTONS, photons)]


def corgidrp_rows(fit: jaxcic.FitResult, home: Path) -> list[list[str]]:
    from astropy.io import fits
    from corgidrp import data, l2a_to_l2b, mocks

    primary, extension = mocks.create_default_L1_headers()
    extension.update(EMGAIN_C=COMMANDED, EMGAIN_A=COMMANDED, KGAINPAR=E_PER_DN)
    pixels = jaxcic.simulate(CAMERA.replace(flux=LIGHT), (256, 256), e_per_dn=E_PER_DN, seed=2)
    original = home / "frame.fits"
    hdus = [fits.PrimaryHDU(header=primary), fits.ImageHDU(pixels.astype(np.uint16), extension)]
    fits.HDUList(hdus).writeto(original)
    (copy,) = export(fit, "corgidrp", home / "copies", frames=original).paths
    rows = []
    for name, path in (("the exported copy", copy), ("the original", original)):
        raw = data.Image(str(path))
        electrons = raw.data.astype(float) * E_PER_DN - CAMERA.bias
        frame = data.Image(electrons, pri_hdr=raw.pri_hdr, ext_hdr=raw.ext_hdr)
        frame.ext_hdr["BUNIT"] = "detected EM electron"
        divided = l2a_to_l2b.em_gain_division(data.Dataset([frame]))
        rows.append(_row(f"corgidrp, e⁻ per pixel of {name}", LIGHT, divided.all_data))
    return rows


def _row(name: str, truth: float, values: np.ndarray) -> list[str]:
    mean, error = values.mean(), values.std() / np.sqrt(values.size)
    return [name, f"{truth:g}", f"{mean:.5g} ± {error:.2g}", f"{100 * (mean / truth - 1):+.1f}"]


def main() -> None:
    args = parser(__doc__).parse_args()
    with_picasso, with_corgidrp = installed("picasso"), installed("corgidrp")
    if not (with_picasso or with_corgidrp):
        return
    darks = jaxcic.simulate(CAMERA, (2 if args.quick else 8, 512, 512), e_per_dn=E_PER_DN)
    fit = jaxcic.fit(darks, e_per_dn=E_PER_DN)
    rows = [["client", "simulated", "found", "difference, %"]]
    with scratch_home() as home:
        rows += picasso_rows(fit, home, 10 if args.quick else 50) if with_picasso else []
        rows += corgidrp_rows(fit, home) if with_corgidrp else []
    title = f"Commanded gain {COMMANDED}, real {CAMERA.gain}, fitted {fit.parameters['gain']}"
    write_table(args.out / "export_clients.md", rows, title)


if __name__ == "__main__":
    main()
