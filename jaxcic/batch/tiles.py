"""Dividing a frame's region into a grid of tiles, such as the outputs of a chip."""

import re
from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import open_source
from jaxcic.readers.source import Region

COLUMNS = ("tile_row", "tile_column", "y0", "y1", "x0", "x1")


class Tile(NamedTuple):
    """A tile's place in the grid, from 0, and its `region` as (y, x) slices. The grid divides `whole`."""

    row: int
    column: int
    region: Region
    whole: Region
    frame_shape: tuple[int, ...]

    @property
    def labels(self) -> dict[str, int]:
        y, x = self.region
        return dict(zip(COLUMNS, (self.row, self.column, y.start, y.stop, x.start, x.stop), strict=True))

    def cut(self, image: Any, name: str) -> Any:
        """Return the tile's part of a mask or master bias that has the shape of `whole`.

        One with the frame's shape is returned as it is, since a fit cuts that itself. `name` is for errors.
        """
        source = open_source(image) if isinstance(image, Path) else None
        shape = (source or np.atleast_2d(image)).shape[-2:]
        if shape == self.frame_shape:
            return image
        if shape != (size := _size(self.whole)):
            raise InputError(
                f"the {name} has shape {shape}, but the frame has {self.frame_shape} and the region {size}"
            )
        sides = zip(self.region, self.whole, strict=True)
        y, x = (slice(part.start - whole.start, part.stop - whole.start) for part, whole in sides)
        if source is None:
            return np.atleast_2d(image)[..., y, x]
        return np.ma.stack([frame[y, x].copy() for frame in source.frames()])


def checked_grid(tiles: Any) -> tuple[int, int]:
    """Return the numbers of rows and columns of tiles, from text such as "2x4" or from a pair."""
    text = "x".join(map(str, tiles)) if isinstance(tiles, tuple | list) else str(tiles)
    match = re.fullmatch(r"\s*([1-9]\d{0,8})\s*[xX×]\s*([1-9]\d{0,8})\s*", text)
    if match is None:
        raise InputError(f"tiles must be ROWSxCOLUMNS, each 1 or more, as in 2x4, not {tiles!r}")
    return int(match[1]), int(match[2])


def divide(frame_shape: tuple[int, ...], whole: Region, grid: tuple[int, int]) -> Iterator[Tile]:
    """Yield the tiles row by row. They cover `whole`, and their sides differ by at most one pixel."""
    height, width = size = _size(whole)
    if grid[0] > height or grid[1] > width:
        raise InputError(f"{height} rows and {width} columns are too few for {grid[0]}x{grid[1]} tiles")
    rows, columns = (
        [slice(*ends) for ends in pairwise(side.start + length * k // count for k in range(count + 1))]
        for side, length, count in zip(whole, size, grid, strict=True)
    )
    for (row, y), (column, x) in product(enumerate(rows), enumerate(columns)):
        yield Tile(row, column, (y, x), whole, frame_shape)


def _size(region: Region) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in region)
