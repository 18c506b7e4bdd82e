"""What `photons` returns, as a table, as JSON and as a file."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.formatting import Rows, with_error
from jaxcic.output import PathLike
from jaxcic.results.documents import strict_json
from jaxcic.results.fit_result import Estimate
from jaxcic.science.calibration import Calibration
from jaxcic.science.counting.bias import BiasRecord
from jaxcic.science.counting.flux_map import frame_cards, frame_notes
from jaxcic.science.counting.reading import input_files
from jaxcic.science.fits_records import image_hdu, record
from jaxcic.science.movies.sites import Site
from jaxcic.science.movies.storage import Plane, output_paths, write_movie
from jaxcic.science.tabulated import Tabulated

MOVIE_FORMAT = 1
# For each mode: the attribute, FITS name and unit of each plane.
PLANES = {
    "electrons": (("electrons", "ELECTRONS", "electron / pixel"), ("error", "ERROR", "electron / pixel")),
    "threshold": (("electrons", "COUNTS", "count / pixel"),),
    "posterior": (("electrons", "POSTERIOR", "electron / pixel"), ("probability", "PROBABILITY", "")),
}
_SITES_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class PhotonMovie(Tabulated):
    """The cubes have the shape (frames, rows, columns). They are None where the movie went to a file.

    Attributes:
        electrons: By `mode`: e⁻ entering the register, counts of 0 or 1, or the posterior mean. NaN where a
            reading was left out.
        error: The standard error of `electrons` as a measure of the flux, so with shot noise.
        probability: The posterior chance of at least one electron.
        mean_image: Each pixel's mean e⁻ over the frames, whatever the mode.
        light_curve: Each frame's mean e⁻ over the pixels, likewise.
        mean_flux: The mean of all, with its statistical error. `calibration_error` is the error from that.
        deferred_to: Where deferred charge had gone, if it was moved back.
        shown_gain_dn: The gain that the frames' own noise shows; NaN where it cannot.
        written: The files that were written.
    """

    electrons: np.ndarray | None = field(repr=False)
    error: np.ndarray | None = field(repr=False)
    probability: np.ndarray | None = field(repr=False)
    mean_image: np.ndarray = field(repr=False)
    light_curve: np.ndarray = field(repr=False)
    mode: str
    shape: tuple[int, ...]
    mean_flux: Estimate
    calibration_error: float
    sites: tuple[Site, ...]
    threshold_dn: float | None
    deferred_to: str | None
    shown_gain_dn: Estimate
    saturation: float | None
    bias_dn: BiasRecord
    files: tuple[str, ...]
    written: tuple[str, ...]
    options: dict[str, Any]
    warnings: tuple[str, ...]
    _calibration: Calibration

    def to_dict(self) -> dict[str, Any]:
        """How the movie was made, and each site's results, as strict JSON values. The cubes are left out."""
        saved = super().to_dict()
        for each, site in zip(saved["sites"], self.sites, strict=True):
            each["log_ratio"] = strict_json(site.log_ratio)
        return saved

    def _parts(self) -> tuple[str, Rows, list[str]]:
        kind = {"electrons": "Electrons", "posterior": "Posterior mean electrons"}.get(self.mode)
        kind = kind or f"Counts of raw DN > {self.threshold_dn:.10g}"
        mean, common = str(self.mean_flux), f"{self.calibration_error:.2g}"
        rows = [
            ["", "e⁻ per pixel and frame"],
            ["mean flux", mean],
            ["its error from the calibration", common],
        ]
        notes = [
            f"Calibration: {self._calibration.describe()}. Dark electrons are included.",
            *frame_notes(self.bias_dn, self.saturation, self.shown_gain_dn, self.options),
        ]
        if self.deferred_to:
            share = 100 * self._calibration.result.deferred
            notes.append(f"The {share:.2g} % of charge that went to the {self.deferred_to} was moved back.")
        if self.sites:
            rows = [["site", "bright, e⁻", "dark, e⁻", "bright share", "fidelity", "by the best threshold"]]
            rows += [_site_row(each) for each in self.sites[:_SITES_SHOWN]]
            more = len(self.sites) - _SITES_SHOWN
            notes = [f"The JSON has {more} more sites."] * (more > 0) + notes
        notes += [f"Wrote {', '.join(self.written)}."] * bool(self.written)
        return f"{kind}, {self.shape[0]} frames of {self.shape[1]} × {self.shape[2]}", rows, notes

    def save(self, path: PathLike) -> None:
        """Write a movie that is in memory as FITS or TIFF, whole or not at all, and never over an input."""
        if self.electrons is None:
            raise InputError(f"the movie is not in memory; it went to {self.written[0]}")
        planes = [
            Plane(name, unit, partial(iter, getattr(self, key))) for key, name, unit in PLANES[self.mode]
        ]
        inputs = input_files(self.files, self._calibration, self.options)
        write(self, output_paths(path, [each.name for each in planes], inputs), planes)


def _site_row(site: Site) -> list[str]:
    if np.isnan(site.fidelity.value):
        return [site.name, "", "", "", "no two states", ""]
    value, error = site.fidelity.value, site.fidelity.error
    return [
        site.name,
        *(f"{each:.3g}" for each in (site.bright, site.dark, site.bright_share)),
        with_error(value, error) if error > 1e-6 else f"{value:.6f}",
        f"{site.threshold_fidelity:.6f}, at {site.threshold:.3g} e⁻",
    ]


def write(movie: PhotonMovie, paths: list[Path], planes: list[Plane]) -> None:
    from astropy.io import fits
    from astropy.table import Table

    header = fits.Header()
    cards = [
        ("MOVIEFMT", MOVIE_FORMAT, "version of this layout"),
        ("MODE", movie.mode, ""),
        ("THRESHLD", movie.threshold_dn, "a count is raw DN above this, at CALBIAS"),
        ("DEFERTO", movie.deferred_to, "deferred charge was moved back from here"),
        *frame_cards(movie.bias_dn, movie.saturation, movie.shown_gain_dn, movie.options),
    ]
    notes = [movie.bias_dn.note(movie.options), *(f"Warning: {each}" for each in movie.warnings)]
    record(header, cards, movie._calibration, notes, movie.files)
    extensions = []
    if movie.sites:
        ratios = np.column_stack([each.log_ratio for each in movie.sites])
        rows = [
            (
                each.name,
                each.bright,
                each.dark,
                each.fidelity.value,
                each.fidelity.error,
                each.threshold_fidelity,
            )
            for each in movie.sites
        ]
        names = ("NAME", "BRIGHT", "DARK", "FIDELITY", "E_FIDELITY", "THRESHOLD_FIDELITY")
        extensions = [
            image_hdu("LOGRATIO", ratios, "", "ln P(bright)/P(dark) of the readings: a row for each frame"),
            fits.BinTableHDU(Table(rows=rows, names=names), name="SITES"),
        ]
    write_movie(paths, planes, movie.shape, header, extensions)
