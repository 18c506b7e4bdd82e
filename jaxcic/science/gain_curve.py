"""Real gain against commanded gain."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.formatting import Rows, with_error
from jaxcic.results.fit_result import UNITS, Estimate, FitResult, Goodness
from jaxcic.results.loading import load
from jaxcic.science.lines import fit_line
from jaxcic.science.tabulated import Tabulated, estimates


@dataclass(frozen=True, eq=False, repr=False)
class GainCurve(Tabulated):
    """Measured gains, and the power law real = scale × commanded^exponent through them.

    Attributes:
        quantity: "gain", or "gain_dn" where e⁻/DN is unknown.
        covariance: Of (ln scale, exponent).
    """

    quantity: str
    commanded: tuple[float, ...]
    measured: tuple[Estimate, ...]
    scale: Estimate
    exponent: Estimate
    covariance: np.ndarray
    goodness: Goodness
    warnings: tuple[str, ...]
    files: tuple[str, ...] = field(default=())

    def at(self, commanded: Any) -> tuple[np.ndarray, np.ndarray]:
        """The power law's gain and its error at these settings, within the measured range."""
        setting = np.asarray(commanded, float)
        low, high = self.commanded[0], self.commanded[-1]
        if not ((setting >= low * (1 - 1e-12)) & (setting <= high * (1 + 1e-12))).all():
            raise InputError(
                f"the curve was measured from {low:g} to {high:g}, and says nothing outside that"
            )
        slopes = np.stack([np.ones_like(setting), np.log(setting)], axis=-1)
        gain = self.scale.value * setting**self.exponent.value
        return gain, gain * np.sqrt(np.vecdot(slopes @ self.covariance, slopes))

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [["commanded", f"{self.quantity}, {UNITS[self.quantity]}", "over commanded"]]
        for setting, each in zip(self.commanded, self.measured, strict=True):
            rows.append([f"{setting:g}", str(each), with_error(each.value / setting, each.error / setting)])
        law = f"{self.quantity} = ({self.scale}) × commanded^({self.exponent})"
        return (
            "Real against commanded gain",
            rows,
            [law + (f"; {self.goodness}" if self.goodness.dof else "")],
        )


def gain_curve(fits: Sequence[Any], commanded: Sequence[float] | None = None) -> GainCurve:
    """The curve through fits, posteriors or paths to them. `commanded` is needed where headers lack it."""
    if commanded is not None and len(commanded) != len(fits):
        raise InputError(f"{len(commanded)} commanded gains were given for {len(fits)} fits")
    points, warnings, files = [], [], []
    for number, given in enumerate(fits):
        name = f"fit {number + 1}"
        if isinstance(given, str | os.PathLike):
            name, given = os.fspath(given), load(given)
            files.append(name)
        if not isinstance(given, FitResult):
            raise InputError(f"{name}: must be the result of a fit or a posterior")
        header = given.provenance["camera"].get("gain", {}).get("value")
        setting = header if commanded is None else commanded[number]
        if setting is None or not 0 < setting < np.inf:
            raise InputError(f"{name}: has no positive commanded gain in its header; give it (--commanded)")
        if given.valid and not given.parameters["gain_dn"].fixed:
            points.append((float(setting), given))
        else:
            warnings.append(
                f"{name} is left out: {'its gain is fixed' if given.valid else 'it is not valid'}"
            )
    points.sort(key=lambda point: point[0])
    settings = np.array([setting for setting, _ in points])
    if len(set(settings)) < 2:
        raise InputError(
            "; ".join(["a gain curve needs valid fits at two commanded gains or more", *warnings])
        )
    quantity = "gain" if all(result.e_per_dn for _, result in points) else "gain_dn"
    if quantity == "gain_dn" and len({result.e_per_dn for _, result in points} - {None}) > 1:
        raise InputError("the fits differ in e⁻/DN, and some lack it; give it for all of them")
    gains = [result.parameters[quantity] for _, result in points]
    values, errors = np.array([(each.value, each.best_error) for each in gains]).T
    line = fit_line(np.log(settings), np.log(values), np.diag((errors / values) ** 2))
    scale, spread = np.exp(line.coefficients[0]), np.sqrt(np.diag(line.covariance))
    law = estimates([scale, line.coefficients[1]], [scale * spread[0], spread[1]])
    if line.goodness.rejected:
        warnings.append("a power law does not fit these gains, so its errors were widened; trust the points")
    measured = tuple(estimates(values, errors))
    return GainCurve(
        quantity,
        tuple(settings.tolist()),
        measured,
        law[0],
        law[1],
        line.covariance,
        line.goodness,
        tuple(warnings),
        tuple(files),
    )
