"""The Fisher information of many groups of pixels, such as frames, solved in time linear in their number.

Each group touches a few shared parameters and a few of its own, such as its bias. Eliminating the groups'
own parameters first (the Schur complement) leaves one small dense system. `xp` is NumPy or JAX.

A table has a row for each group and a column for each kind of parameter, so a shared parameter is repeated in
several cells. In a table of gradients each of those cells holds its group's part, and the parts add up.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

# Added to the unit diagonal, so that parameters which cannot be told apart get huge errors, not an exception.
_RIDGE = 1e-12


class Ties(NamedTuple):
    """Which cells of a table are one parameter.

    Attributes:
        shared: Shape (groups, columns, shared parameters): 1 where the cell is that parameter.
        own: Shape (groups, columns): whether the cell is a parameter by itself.
        source: For each cell, the flat position of the last cell that is the same parameter.
    """

    shared: Any
    own: Any
    source: Any

    @classmethod
    def of(cls, index: np.ndarray, least_shared: int = 0) -> "Ties":
        """Find the ties from each cell's parameter number. Pad the shared parameters to `least_shared`."""
        uses = np.bincount(index.ravel())
        shared = np.flatnonzero(uses > 1)
        shared = np.append(shared, np.full(max(least_shared - len(shared), 0), -1))
        last = np.zeros(len(uses), int)
        np.maximum.at(last, index.ravel(), np.arange(index.size))
        return cls(1.0 * (index[..., None] == shared), uses[index] == 1, last[index])

    def summed(self, parts: Any) -> Any:
        """Return the sum of the parts of each shared parameter."""
        return parts.ravel() @ self.shared.reshape(parts.size, -1)

    def total(self, parts: Any) -> Any:
        """Return a table in which each cell holds the sum of its parameter's parts."""
        return self.own * parts + self.shared @ self.summed(parts)

    def tied(self, table: Any) -> Any:
        """Return the table with all cells of a parameter set to the value in its last."""
        return table.ravel()[self.source]


class Inverse(NamedTuple):
    """The inverse of the information in block form: the free cells' covariance, with the rest held fixed.

    Attributes:
        scale: Each cell's error if all others were held; 0 where it is held, or the data say nothing of it.
        own: In units of `scale`, each group's covariance with the shared parameters held: (groups, columns,
            columns). `shared` is the covariance of the shared parameters, in the same units.
        response: Shape (groups, columns, shared parameters): the change in each cell for a unit change in a
            shared parameter, with the groups' own parameters fitted again.
    """

    scale: Any
    own: Any
    shared: Any
    response: Any

    @classmethod
    def of(cls, xp: ModuleType, ties: Ties, information: Any, free: Any) -> "Inverse":
        """Invert `information`, of shape (groups, columns, columns), over the `free` cells."""
        identity = np.eye(information.shape[1])
        diagonal = ties.total((information * identity).sum(axis=2))
        informed = free & (diagonal > 0)
        scale = informed / xp.sqrt(xp.where(informed, diagonal, 1.0))
        scaled = information * (scale[:, :, None] * scale[:, None, :])
        both_own = ties.own[:, :, None] & ties.own[:, None, :]
        # A 1 on the diagonal keeps the matrix invertible where a cell is shared, held or has no information.
        padding = xp.where(informed & ties.own, _RIDGE, 1.0)[:, :, None] * identity
        own = _inverses(xp, scaled * both_own + padding) * both_own
        to_shared = scaled @ ties.shared
        response = ties.shared - own @ to_shared
        count = ties.shared.shape[2]
        schur = response.reshape(scale.size, count).T @ to_shared.reshape(scale.size, count)
        ridge = xp.where(ties.summed(1.0 * informed) > 0, _RIDGE, 1.0)
        return cls(scale, own, _inverses(xp, (schur + ridge * np.eye(count))[None])[0], response)

    def times(self, parts: Any) -> Any:
        """Multiply the covariance by gradients of shape (groups, columns, any number)."""
        scaled = parts * self.scale[..., None]
        on_shared = self.response.reshape(self.scale.size, -1).T @ scaled.reshape(self.scale.size, -1)
        return (self.own @ scaled + self.response @ (self.shared @ on_shared)) * self.scale[..., None]

    def variances(self) -> Any:
        own = (self.own * np.eye(self.scale.shape[1])).sum(axis=2)
        return (own + (self.response @ self.shared * self.response).sum(axis=2)) * self.scale**2


def _inverses(xp: ModuleType, matrices: Any) -> Any:
    """Invert a stack of small positive definite matrices, in JAX by Gauss-Jordan elimination.

    JAX's own inverse shares a long stack among its threads, and waits for them. If every thread runs such a
    call, as two fits at once can make them do, it waits for ever.
    """
    if xp is np:
        return np.linalg.inv(matrices)

    def eliminate(k: Any, current: Any) -> Any:
        unit = xp.arange(matrices.shape[-1]) == k
        row = (current[:, k] + unit) / current[:, k, k, None]
        return current - (current[:, :, k] - unit)[:, :, None] * row[:, None, :]

    return jax.lax.fori_loop(0, matrices.shape[-1], eliminate, matrices)
