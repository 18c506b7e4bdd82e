"""The Fisher information of many frames, solved in time proportional to their number.

Each frame touches a few shared parameters and a few of its own, such as its bias. Eliminating the frames'
own parameters first (the Schur complement) leaves one small dense system.
"""

import numpy as np

# Added to the unit diagonal, so that parameters which cannot be told apart get huge errors, not an exception.
_RIDGE = 1e-12


class Layout:
    """Which entry of the parameter vector each of a group's parameters is: `index`, of shape (groups, k)."""

    def __init__(self, index: np.ndarray) -> None:
        self.index = index
        self.uses = uses = np.bincount(index.ravel())
        self.size = len(uses)
        self.shared = np.flatnonzero(uses > 1)
        self.is_own = uses[index] == 1
        self.own_pairs = self.is_own[:, :, None] * self.is_own[:, None, :] * 1.0
        self.identity = np.eye(index.shape[1])
        self.to_shared = (index[..., None] == self.shared).astype(float)

    def total(self, per_group: np.ndarray) -> np.ndarray:
        return np.bincount(self.index.ravel(), per_group.ravel(), self.size)


class Covariance:
    """The inverse of the information `blocks` (groups, k, k) over the `free` entries; the rest are held."""

    def __init__(self, layout: Layout, blocks: np.ndarray, free: np.ndarray) -> None:
        self._layout = layout
        diagonal = layout.total(blocks.diagonal(axis1=1, axis2=2))
        self.informed = free & (diagonal > 0)
        self._scale = self.informed / np.sqrt(np.where(self.informed, diagonal, 1.0))
        padding = np.where(self.informed, _RIDGE, 1.0)
        scale, own = self._scale[layout.index], layout.is_own
        scaled = blocks * (scale[:, :, None] * scale[:, None, :])
        own_padding = np.where(own, padding[layout.index], 1.0)[:, :, None] * layout.identity
        self._own = np.linalg.inv(scaled * layout.own_pairs + own_padding) * layout.own_pairs
        if layout.shared.size:
            to_shared = scaled @ layout.to_shared
            # How each group's parameters move when a shared one does, its own following to their optimum.
            self._response = layout.to_shared - self._own @ to_shared
            schur = np.einsum("gks,gkt->st", self._response, to_shared) + np.diag(padding[layout.shared])
            self._shared = np.linalg.inv(schur)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance matrix times `vectors`, of shape (size, columns)."""
        layout, scaled = self._layout, vectors * self._scale[:, None]
        own = scaled[layout.index] * layout.is_own[:, :, None]
        result = self._own @ own
        if layout.shared.size:
            pull = scaled[layout.shared] + np.einsum("gks,gkc->sc", self._response, own)
            result += self._response @ (self._shared @ pull)
        scaled[layout.index] = result
        return scaled * self._scale[:, None]

    def variances(self) -> np.ndarray:
        each = self._own.diagonal(axis1=1, axis2=2)
        if self._layout.shared.size:
            each = each + np.vecdot(self._response @ self._shared, self._response)
        result = np.empty(self._layout.size)
        result[self._layout.index] = each
        return result * self._scale**2
