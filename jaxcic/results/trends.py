"""Lines through several fits: dark flux against exposure, and real gain against commanded (set) gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.formatting import Rows, with_error
from jaxcic.results.documents import Result
from jaxcic.results.fit_result import UNITS, Estimate, Goodness


@dataclass(frozen=True, eq=False, repr=False)
class DarkCurrent(Result):
    """flux = cic + dark_current × exposure.

    Attributes:
        dark_current: e⁻ per pixel per second.
        cic: Clock-induced charge made before the gain register, in e⁻ per pixel per frame.
    """

    dark_current: Estimate
    cic: Estimate
    exposures: tuple[float, ...]
    goodness: Goodness
    warnings: tuple[str, ...]

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [
            ["quantity", "estimate", "unit"],
            ["dark_current", str(self.dark_current), "e⁻/pixel/s"],
            ["cic", str(self.cic), "e⁻/pixel/frame"],
        ]
        notes = [f"straight line: {self.goodness}"] if self.goodness.dof else []
        return f"Darks at {', '.join(f'{each:g}' for each in self.exposures)} s", rows, notes


@dataclass(frozen=True, eq=False, repr=False)
class GainCurve(Result):
    """Measured gains, and the power law real = scale × commanded^exponent through them.

    Attributes:
        quantity: "gain", or "gain_dn" where e⁻/DN is unknown.
        covariance: The covariance of (ln scale, exponent).
    """

    quantity: str
    commanded: tuple[float, ...]
    measured: tuple[Estimate, ...]
    scale: Estimate
    exponent: Estimate
    covariance: np.ndarray
    goodness: Goodness
    warnings: tuple[str, ...]
    files: tuple[str, ...]

    def at(self, commanded: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the power law's gain and its error at these settings, within the measured range."""
        setting = np.asarray(commanded, float)
        low, high = self.commanded[0], self.commanded[-1]
        if not ((setting >= low * (1 - 1e-12)) & (setting <= high * (1 + 1e-12))).all():
            raise InputError(
                f"the curve was measured from {low:g} to {high:g}, and says nothing outside that"
            )
        # The derivatives of ln(gain) by ln(scale) and by the exponent.
        slopes = np.stack([np.ones_like(setting), np.log(setting)], axis=-1)
        gain = self.scale.value * setting**self.exponent.value
        return gain, gain * np.sqrt(np.vecdot(slopes @ self.covariance, slopes))

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [["commanded", f"{self.quantity}, {UNITS[self.quantity]}", "over commanded"]]
        for setting, each in zip(self.commanded, self.measured, strict=True):
            rows.append([f"{setting:g}", str(each), with_error(each.value / setting, each.error / setting)])
        law = f"{self.quantity} = ({self.scale}) × commanded^({self.exponent})"
        law += f"; {self.goodness}" if self.goodness.dof else ""
        return "Real against commanded gain", rows, [law]
