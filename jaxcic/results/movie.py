"""What `photons` returns: raw frames converted to electrons, as a table, as JSON and as a file."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.formatting import Rows, with_error
from jaxcic.output import PathLike
from jaxcic.results.fit_result import Estimate
from jaxcic.results.movie_file import CUBES, movie_paths, write_movie
from jaxcic.results.products import Cards, image_hdu
from jaxcic.results.reading_record import Counted
from jaxcic.results.transfer_result import UNKNOWN

MOVIE_FORMAT = 1
_SITES_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Site:
    """A group of pixels that is bright or dark in each frame, such as the image of a trapped atom.

    The numbers are NaN if the frames do not show two states.

    Attributes:
        bright, dark: The mean e⁻ per frame in each state, summed over the site's pixels.
        bright_share: The fraction of the frames in which it is bright.
        fidelity: The chance that the sign of `log_ratio` gives the right state, averaged over both states.
            Its error is that due to `bright` and `dark`, where they were estimated from the movie.
        threshold_fidelity: The fidelity of the best `threshold` on the summed electrons.
        log_ratio: For each frame, ln P(the site's values | bright) − ln P(the site's values | dark).
    """

    name: str
    pixels: int
    log_ratio: np.ndarray = field(repr=False)
    bright: float = np.nan
    dark: float = np.nan
    bright_share: float = np.nan
    fidelity: Estimate = UNKNOWN
    threshold_fidelity: float = np.nan
    threshold: float = np.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PhotonMovie(Counted):
    """What `photons` returns. The cubes are (frames, rows, columns), or None if the movie went to a file.

    Attributes:
        electrons: The e⁻ entering the register (`mode` "electrons"), counts of 0 or 1 ("threshold"), or the
            posterior mean ("posterior"); NaN where a pixel was left out. If a quantum efficiency was given,
            `unit` is "photon", and all fluxes but those of `sites` are in photons.
        error: The standard error of `electrons` as an estimate of the flux, so it includes shot noise.
        probability: The posterior chance of at least one electron.
        mean_image: Each pixel's mean e⁻ over the frames, whatever the mode.
        light_curve: Each frame's mean e⁻ over the pixels, whatever the mode.
        mean_flux: The mean over all pixels and frames, with its statistical error.
        calibration_error: The error that the calibration adds to `mean_flux`.
        deferred_to: Where charge trailed (CTI), such as to the "next column", if that was corrected.
        shown_gain_dn: The gain from the frames' own noise, as a check; NaN if it cannot be measured.
        written: The files that were written.
    """

    electrons: np.ndarray | None = field(default=None, repr=False)
    error: np.ndarray | None = field(default=None, repr=False)
    probability: np.ndarray | None = field(default=None, repr=False)
    mean_image: np.ndarray = field(repr=False)
    light_curve: np.ndarray = field(repr=False)
    mode: str
    shape: tuple[int, ...]
    mean_flux: Estimate
    calibration_error: float
    sites: tuple[Site, ...]
    deferred_to: str | None
    written: tuple[str, ...]

    def _parts(self) -> tuple[str, Rows, list[str]]:
        kind = {"electrons": "Electrons", "posterior": "Posterior mean electrons"}.get(self.mode)
        kind = kind or f"Counts of raw DN > {self.threshold_dn:.10g}"
        kind = "Photons" if self.unit == "photon" else kind
        dark = "subtracted" if self.options["subtract_dark"] else "included"
        rows = [
            ["", f"{self._symbol} per pixel and frame"],
            ["mean flux", str(self.mean_flux)],
            ["its error from the calibration", f"{self.calibration_error:.2g}"],
        ]
        notes = [
            f"Calibration: {self._calibration.describe()}. Dark electrons are {dark}.",
            *self._frame_notes(),
        ]
        if self.deferred_to:
            share = 100 * self._calibration.readout_response().share
            notes.append(f"The read-out response, {share:.2g} % to the {self.deferred_to}, was undone.")
        if self.sites:
            rows = [["site", "bright, e⁻", "dark, e⁻", "bright share", "fidelity", "by the best threshold"]]
            rows += [_site_row(each) for each in self.sites[:_SITES_SHOWN]]
            if len(self.sites) > _SITES_SHOWN:
                notes.insert(0, f"The JSON has {len(self.sites) - _SITES_SHOWN} more sites.")
        if self.written:
            notes.append(f"Wrote {', '.join(self.written)}.")
        return f"{kind}, {self.shape[0]} frames of {self.shape[1]} × {self.shape[2]}", rows, notes

    def save(self, path: PathLike) -> None:
        """Write a movie that is in memory as FITS or TIFF, whole or not at all, and never over an input."""
        if self.electrons is None:
            raise InputError(f"the movie is not in memory; it went to {self.written[0]}")
        paths = movie_paths(path, self.mode, self._input_files())
        self._write(paths, [getattr(self, key) for key, _, _ in CUBES[self.mode]])

    def _cards(self) -> Cards:
        return [
            ("MOVIEFMT", MOVIE_FORMAT, "version of this layout"),
            ("MODE", self.mode, ""),
            ("DARKSUB", self.options["subtract_dark"], "whether CALFLUX was subtracted"),
            ("DEFERTO", self.deferred_to, "deferred charge was moved back from here"),
            *super()._cards(),
        ]

    def _write(self, paths: list[Path], movies: list[Iterable[np.ndarray]]) -> None:
        """Write `movies`: the frames of each cube that `CUBES` lists for the mode, such as the errors."""
        named = zip(CUBES[self.mode], movies, strict=True)
        cubes = [(name, unit.replace("electron", self.unit), frames) for (_, name, unit), frames in named]
        write_movie(paths, cubes, self.shape, self._header(), _site_hdus(self.sites) if self.sites else [])


def _site_row(site: Site) -> list[str]:
    if np.isnan(site.fidelity.value):
        return [site.name, "", "", "", "no two states", ""]
    value, error = site.fidelity.value, site.fidelity.error
    return [
        site.name,
        *(f"{each:.3g}" for each in (site.bright, site.dark, site.bright_share)),
        with_error(value, error) if error > 1e-6 else f"{value:.6f}",  # Show at most about six decimals.
        f"{site.threshold_fidelity:.6f}, at {site.threshold:.3g} e⁻",
    ]


def _site_hdus(sites: tuple[Site, ...]) -> list[Any]:
    from astropy.io import fits
    from astropy.table import Table

    ratios = np.column_stack([each.log_ratio for each in sites])
    names = ("NAME", "BRIGHT", "DARK", "FIDELITY", "E_FIDELITY", "THRESHOLD_FIDELITY")
    rows = [
        (each.name, each.bright, each.dark, each.fidelity.value, each.fidelity.error, each.threshold_fidelity)
        for each in sites
    ]
    return [
        image_hdu("LOGRATIO", ratios, "", "ln P(bright)/P(dark) of the readings: a row for each frame"),
        fits.BinTableHDU(Table(rows=rows, names=names), name="SITES"),
    ]
