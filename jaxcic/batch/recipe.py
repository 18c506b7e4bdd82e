"""The options of a campaign, which fits many files into one table. They are checked before any is read."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.batch.tiles import Tile, checked_grid
from jaxcic.errors import InputError
from jaxcic.fitting.fixing import FIXABLE, fixed_in_electrons
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.conversion import conversion_factor
from jaxcic.params import DEFAULT_STAGES, check_model, check_stages
from jaxcic.version import __version__

_ARRAY_OPTIONS = ("master_bias", "mask", "nonlinearity")  # Each holds an image or a table, or its path.


class Recipe:
    """The arguments of `campaign` that decide its rows. A mistake is refused here, and not in every row.

    Attributes:
        per: What one row fits: a "file" or a "frame".
        header: The header keywords that are copied into the table, including those in `group_by`.
        data: The options of `Histogram.from_files`, which choose and correct the pixels.
        read_options: Those of `data` that find the frames in a file.
    """

    def __init__(
        self,
        per: str = "file",
        group_by: str | Iterable[str] = (),
        header: str | Iterable[str] = (),
        tiles: str | tuple[int, int] | None = None,
        model: str = "exact",
        stages: int = DEFAULT_STAGES,
        fix: Mapping[str, float] | None = None,
        e_per_dn: Any = None,
        **data: Any,
    ) -> None:
        self.per, self.group_by = per, _keys(group_by)
        self.header = _keys((*self.group_by, *_keys(header)))
        self.tiles = None if tiles is None else checked_grid(tiles)
        if self.tiles and data.get("save_mask") is not None:
            raise InputError("--save-mask writes one region's mask, so it cannot go with --tiles")
        if per not in ("file", "frame"):
            raise InputError(f'per must be "file" or "frame", not {per!r}')
        if self.group_by and per == "frame":
            raise InputError("--group-by pools whole files, so it cannot go with --per frame")
        check_model(model)
        check_stages(stages)
        self.model, self.stages = model, int(stages)
        self.data, self.read_options = data, DataOptions.from_keywords(data).read
        e_per_dn = conversion_factor(e_per_dn)
        # A measured e⁻/DN is a subclass of float that carries its error, which float() would strip.
        self.e_per_dn = e_per_dn if e_per_dn is None or isinstance(e_per_dn, float) else float(e_per_dn)
        self.fix = _checked_fix(fix or {}, model, self.e_per_dn, stages)
        self._images = [name for name in _ARRAY_OPTIONS if data.get(name) is not None]
        # Dask's workers have a working folder of their own.
        files = [name for name in self._images if isinstance(data[name], str | os.PathLike)]
        self.data |= {name: Path(data[name]).absolute() for name in files}
        self.reference_files: list[Path] = [self.data[name] for name in files]

    def for_tile(self, tile: Tile) -> "Recipe":
        recipe = copy(self)
        recipe.data = self.data | {"region": tile.region}
        for name in self._images:
            if name != "nonlinearity":
                recipe.data[name] = tile.cut(self.data[name], name.replace("_", " "))
        return recipe

    def record(self) -> dict[str, Any]:
        """Return the options as JSON values, with images as digests. A resumed run must match them."""
        names = ("per", "group_by", "header", "model", "stages", "fix", "e_per_dn")
        values: dict[str, Any] = {"version": __version__} | {name: getattr(self, name) for name in names}
        if self.tiles:  # The journals of releases that had no tiles lack the key.
            values["tiles"] = self.tiles
        values |= DataOptions.from_keywords(self.data).record()
        return json.loads(json.dumps(values | {name: _digest(self.data[name]) for name in self._images}))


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
