"""The options of a campaign, which fits many files into one table. They are checked before any is read."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.batch.tiles import Tile, checked_grid
from jaxcic.errors import InputError
from jaxcic.fitting.fixing import FIXABLE, fixed_in_electrons
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.conversion import conversion_factor
from jaxcic.params import DEFAULT_STAGES, check_model, check_stages
from jaxcic.readers.source import ReadOptions
from jaxcic.version import __version__

_REFERENCE_IMAGES = ("master_bias", "mask", "nonlinearity")


@dataclass(frozen=True, eq=False)
class Recipe:
    """A campaign's options.

    Attributes:
        per: "file" or "frame", whichever gets a row of the table.
        header: The header keywords that are copied into the table, including those in `group_by`.
        data: The options of `Histogram.from_files`.
        tiles: The rows and columns of a grid whose tiles are fitted separately, or None.
    """

    per: str
    group_by: tuple[str, ...]
    header: tuple[str, ...]
    model: str
    stages: int
    fix: dict[str, float]
    e_per_dn: float | None
    data: dict[str, Any]
    tiles: tuple[int, int] | None

    @property
    def read(self) -> ReadOptions:
        return self.data["read"]

    @property
    def reference_files(self) -> list[Path]:
        return [self.data[name] for name in _REFERENCE_IMAGES if isinstance(self.data.get(name), Path)]

    def for_tile(self, tile: Tile) -> "Recipe":
        """Return the options that fit this tile alone."""
        images = {
            name: tile.cut(self.data[name], name.replace("_", " "))
            for name in ("master_bias", "mask")
            if name in self.data
        }
        return replace(self, data=self.data | images | {"region": tile.region})

    def record(self) -> dict[str, Any]:
        """Return the options as JSON values, with images as digests. A resumed run must match them."""
        images = {name: _digest(self.data[name]) for name in _REFERENCE_IMAGES if name in self.data}
        # `tiles` is left out where there are none, as in the journals of releases that had no tiles.
        unrecorded = ("data",) if self.tiles else ("data", "tiles")
        fitting = {name: value for name, value in vars(self).items() if name not in unrecorded}
        values = {"version": __version__} | fitting | DataOptions.from_keywords(self.data).record() | images
        return json.loads(json.dumps(values))


def make_recipe(
    per: str, group_by: str | Iterable[str], header: str | Iterable[str], options: Mapping[str, Any]
) -> Recipe:
    """Check `options` (`tiles` and those of `fit`), so that a mistake is refused once, not in every row."""
    data = dict(options)
    model, stages = data.pop("model", "exact"), data.pop("stages", DEFAULT_STAGES)
    fix, e_per_dn = data.pop("fix", None), data.pop("e_per_dn", None)
    groups, tiles = _keys(group_by), data.pop("tiles", None)
    grid = None if tiles is None else checked_grid(tiles)
    if grid and data.get("save_mask") is not None:
        raise InputError("--save-mask writes one region's mask, so it cannot go with --tiles")
    if per not in ("file", "frame"):
        raise InputError(f'per must be "file" or "frame", not {per!r}')
    if groups and per == "frame":
        raise InputError("--group-by pools whole files, so it cannot go with --per frame")
    check_model(model)
    check_stages(stages)
    # `read` may be given as a mapping.
    data["read"] = DataOptions.from_keywords(data).read
    e_per_dn = conversion_factor(e_per_dn)
    # float() would strip the error from a `Measured`, which is a subclass of float.
    e_per_dn = e_per_dn if e_per_dn is None or isinstance(e_per_dn, float) else float(e_per_dn)
    for name in _REFERENCE_IMAGES:
        image = data.pop(name, None)
        if image is not None:
            # Dask's workers have a working folder of their own.
            data[name] = Path(image).absolute() if isinstance(image, str | os.PathLike) else image
    fixed = _checked_fix(fix or {}, model, e_per_dn, stages)
    keys = _keys((*groups, *_keys(header)))
    return Recipe(per, groups, keys, model, int(stages), fixed, e_per_dn, data, grid)


def _keys(given: str | Iterable[str]) -> tuple[str, ...]:
    keys = [given] if isinstance(given, str) else list(given)
    for key in keys:
        if not isinstance(key, str) or not key.strip() or not key.isprintable():
            raise InputError(f"{key!r} is not a header keyword")
    return tuple(dict.fromkeys(key.strip() for key in keys))


def _checked_fix(
    fix: Mapping[str, float], model: str, e_per_dn: float | None, stages: int
) -> dict[str, float]:
    for name, value in fix.items():
        if name not in FIXABLE:
            raise InputError(f"cannot fix {name!r}: choose from {', '.join(FIXABLE)}")
        if not isinstance(value, int | float | np.integer | np.floating) or not np.isfinite(value):
            raise InputError(f"{name} must be fixed at a number, not {value!r}")
    # The parameters' bounds depend on e⁻/DN. If that comes from the headers, each fit checks them instead.
    if e_per_dn is not None:
        fixed_in_electrons(fix, model, e_per_dn, stages)
    return {name: float(value) for name, value in fix.items()}


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


def _digest(image: Any) -> str:
    if isinstance(image, Path):
        return file_digest(image)[:16]
    values: np.ndarray = np.ma.filled(np.ma.asarray(image, float), np.nan)
    return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()[:16]
