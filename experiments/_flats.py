"""Simulated flats of a camera with no multiplication, in plain NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class FlatCamera:
    """`drift` is the lamp's range within each level, and its flicker is half of that. Charge is in e⁻."""

    e_per_dn: float = 4.0
    read_noise: float = 30.0
    bias_dn: float = 500.0
    response_scatter: float = 0.02
    drift: float = 0.01
    deferred: float = 0.0
    full_well: float = np.inf
    top_dn: int = 65535
    nonlinearity: float = 0.0  # The response is e × (1 + nonlinearity × e).

    def flats(
        self, scenes: Sequence[float | np.ndarray], shape: tuple[int, int, int], seed: int, gain: float = 1.0
    ) -> list[np.ndarray]:
        """A stack of `shape` for each scene. A gain above 1 is that of an endless register."""
        rng = np.random.default_rng(seed)
        response = 1 + self.response_scatter * rng.standard_normal(shape[1:])
        stacks = []
        for scene in scenes:
            lamp = 1 + self.drift * (np.linspace(-0.5, 0.5, shape[0]) + rng.standard_normal(shape[0]) / 2)
            charge = np.minimum(rng.poisson(lamp[:, None, None] * response * scene), float(self.full_well))
            if gain > 1:
                charge += rng.negative_binomial(np.maximum(charge, 1), 1 / gain) * (charge > 0)
            charge += self.deferred * (np.roll(charge, 1, axis=-1) - charge)
            charge += self.nonlinearity * charge**2 + self.read_noise * rng.standard_normal(shape)
            values = np.rint(charge / self.e_per_dn + self.bias_dn)
            stacks.append(np.clip(values, 0, self.top_dn).astype(np.uint16))
        return stacks
