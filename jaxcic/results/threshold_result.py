"""The photon-counting thresholds that `threshold` returns."""

from dataclasses import dataclass

import numpy as np

from jaxcic.formatting import Rows
from jaxcic.params import RESOLUTION
from jaxcic.results.documents import Result
from jaxcic.results.fit_result import Estimate
from jaxcic.results.products import UsedCalibration

CURVES = ("efficiency", "false_count_rate", "read_noise_rate", "register_cic_rate", "flux_noise")


@dataclass(frozen=True)
class Threshold:
    """One threshold, with errors from the calibration. A count is a raw value > `threshold_dn`.

    Attributes:
        threshold_dn: A whole raw DN, for frames at the calibration's mean bias.
        above_bias_dn: `threshold_dn` + ½ − bias, since the ADC rounds. `sigmas` is the same in read noises,
            and `electrons` in e⁻ (NaN where e⁻/DN is unknown).
        efficiency: The chance of a count where exactly one electron enters the register.
        false_count_rate: The chance of a count where none does: `read_noise_rate` + `register_cic_rate`.
            The latter is clock-induced charge made in the gain register, with any that the source induces.
        flux_noise: The σ of the flux estimated from the counts of one frame, in e⁻.
    """

    threshold_dn: float
    above_bias_dn: float
    sigmas: float
    electrons: float
    efficiency: Estimate
    false_count_rate: Estimate
    read_noise_rate: Estimate
    register_cic_rate: Estimate
    flux_noise: Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Thresholds(Result):
    """What `threshold` returns.

    Attributes:
        choices: "best", with the least `flux_noise`, and "five_sigma", 5 read noises above the bias. Also, if
            asked for, "false_rate", the lowest with at most that rate of false counts, and the "given" one.
        flux: The source's e⁻ per pixel and frame, to which the dark flux `dark` was added.
        curves: Arrays against `threshold_dn`, named as in `Threshold`, with errors as `NAME_error`.
    """

    choices: dict[str, Threshold]
    flux: float
    dark: float
    curves: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    _calibration: UsedCalibration

    def _parts(self) -> tuple[str, Rows, list[str]]:
        choices = self.choices.values()
        rows = [
            ["", *(label(name) for name in self.choices)],
            ["count if raw DN >", *(f"{each.threshold_dn:.10g}" for each in choices)],
            ["DN above the bias", *(f"{each.above_bias_dn:.2f} ({each.sigmas:.1f} σ)" for each in choices)],
        ]
        if self._calibration.result.e_per_dn:
            rows.append(["e⁻ above the bias", *(f"{each.electrons:.0f}" for each in choices)])
        titles = ("efficiency", "false counts", "  from read noise", "  from register CIC", "flux noise, e⁻")
        for name, title in zip(CURVES, titles, strict=True):
            rows.append([title, *(_cell(getattr(each, name)) for each in choices)])
        notes = [
            f"Rates are per pixel and frame. The best threshold makes the flux noise least for a source of "
            f"{self.flux:.3g} e⁻ on a dark flux of {self.dark:.3g} e⁻."
        ]
        return f"Thresholds, {self._calibration.describe()}", rows, notes


def label(choice: str) -> str:
    return {"five_sigma": "5 σ", "false_rate": "for the false rate"}.get(choice, choice)


def _cell(estimate: Estimate) -> str:
    # A probability below `RESOLUTION` is lost in round-off.
    return f"< {RESOLUTION:g}" if estimate.value < RESOLUTION else str(estimate)
