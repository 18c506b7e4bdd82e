"""Convert between a problem's vector and its table (see `engine/information.py`), and give the errors."""

import numpy as np

from jaxcic.fitting.engine.information import Inverse, Ties


class Layout:
    """The map between the parameter vector and its table: `index` holds each (group, column)'s entry."""

    def __init__(self, index: np.ndarray) -> None:
        self.index, self.ties = index, Ties.of(index)
        self._uses = np.bincount(index.ravel())
        self.size = len(self._uses)

    def total(self, parts: np.ndarray) -> np.ndarray:
        """Return the vector in which each entry is the sum of its cells."""
        return np.bincount(self.index.ravel(), parts.ravel(), self.size)

    def parts(self, totals: np.ndarray) -> np.ndarray:
        """Return each entry, along the first axis, shared out evenly among its cells."""
        return (totals.T / self._uses).T[self.index]

    def entries(self, table: np.ndarray) -> np.ndarray:
        """Return the vector from a table in which all cells of an entry are equal."""
        result = np.empty((self.size, *table.shape[2:]), table.dtype)
        result[self.index] = table
        return result


class Covariance:
    """The inverse of the information `blocks` (groups, k, k) over the `free` entries; the rest are held."""

    def __init__(self, layout: Layout, blocks: np.ndarray, free: np.ndarray) -> None:
        self._layout, self._inverse = layout, Inverse.of(np, layout.ties, blocks, free[layout.index])
        self.informed = layout.entries(self._inverse.scale > 0)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return the covariance matrix times `vectors`, of shape (size, columns)."""
        return self._layout.entries(self._inverse.times(self._layout.parts(vectors)))

    def variances(self) -> np.ndarray:
        return self._layout.entries(self._inverse.variances())
