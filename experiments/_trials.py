"""Simulated cameras for repeated trials, and how to report a rate with its sampling error."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import trange

from experiments._common import REFERENCE, REFERENCE_E_PER_DN
from jaxcic.params import DEFAULT_STAGES, Params, stage_probability
from jaxcic.simulation import simulate


class Camera(NamedTuple):
    """An operating point. Trial n uses the seed `first_seed` + n."""

    name: str
    params: Params
    e_per_dn: float
    shape: tuple[int, ...]
    first_seed: int

    def frames(self, trials: int) -> Iterator[np.ndarray]:
        for trial in trange(trials, desc=self.name, leave=False, disable=None):
            seed = self.first_seed + trial
            yield simulate(self.params, self.shape, e_per_dn=self.e_per_dn, seed=seed)

    def truth(self, name: str) -> float:
        """The true value of any of a fit's nine parameters."""
        if name == "cic_ratio":
            return self.params.register_cic / stage_probability(self.params.gain, DEFAULT_STAGES)
        scale = self.e_per_dn if name.endswith("_dn") else 1.0
        return float(np.mean(getattr(self.params, name.removesuffix("_dn")))) / scale

    def without_cic(self) -> "Camera":
        return self._replace(
            params=self.params.replace(register_cic=0.0), first_seed=self.first_seed + 50_000
        )


_BIASES = np.array([3200.0, 3216.0, 3190.0, 3205.0])[:, None, None]
HIGH_GAIN = Camera("high gain", REFERENCE, REFERENCE_E_PER_DN, (512, 512), 100_000)
LOW_GAIN = Camera("low gain", Params(_BIASES, 23.0, 3.6e-5, 170.0, 0.0125), 16.0, (4, 256, 256), 200_000)
FAINT_LIGHT = Camera("faint light", Params(5000.0, 50.0, 5e-4, 1000.0, 0.5), 10.0, (128, 128), 300_000)
ROW = Camera("one row", REFERENCE, REFERENCE_E_PER_DN, (1024,), 400_000)


def percent(hits: Sequence[bool] | np.ndarray) -> str:
    return f"{100 * np.mean(hits):.1f}" if len(hits) else "–"


def expected_percent(rate: float, trials: int) -> str:
    """A nominal rate with the standard deviation of its estimate from so many trials."""
    return f"{100 * rate:g} ± {100 * np.sqrt(rate * (1 - rate) / trials):.1f}"
