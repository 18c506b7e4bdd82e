"""Convert between a fit's vector of parameters and its table, and give the parameters' covariance.

The table has a row for each group of pixels, such as a frame, and a column for each kind of parameter. So a
parameter that the groups share is one entry of the vector, but fills several cells of the table.
"""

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
    """The inverse of the Fisher information over the `free` entries, with the rest held fixed.

    `blocks` is each group's information: (groups, columns, columns). `informed` marks free entries with any.
    """

    def __init__(self, layout: Layout, blocks: np.ndarray, free: np.ndarray) -> None:
        self._layout, self._inverse = layout, Inverse.of(np, layout.ties, blocks, free[layout.index])
        self.informed = layout.entries(self._inverse.scale > 0)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return the covariance matrix times `vectors`, of shape (size, columns)."""
        return self._layout.entries(self._inverse.times(self._layout.parts(vectors)))

    def variances(self) -> np.ndarray:
        return self._layout.entries(self._inverse.variances())
