"""What a flux map or a movie records of the pass over its frames."""

from dataclasses import dataclass

import numpy as np

from jaxcic.results.fit_result import Estimate
from jaxcic.science.products import Cards, Product
from jaxcic.science.reading.bias import BiasRecord


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counted(Product):
    """`Reading.record` gives these fields."""

    shown_gain_dn: Estimate
    threshold_dn: float | None
    saturation: float | None
    bias_dn: BiasRecord

    def _cards(self) -> Cards:
        return [
            ("THRESHLD", self.threshold_dn, "a count is raw DN above this, at CALBIAS"),
            ("BIASMEAN", self.bias_dn.mean, "mean bias taken from the frames, DN"),
            ("BIASMEAS", self.bias_dn.measured, "frames whose bias was measured"),
            ("SATURATE", self.saturation, "raw DN"),
            ("OWNGAIN", self.shown_gain_dn.value, "gain that the frames' noise shows, DN/e-"),
            ("E_OWN", self.shown_gain_dn.error, "its error"),
            *super()._cards(),
        ]

    def _history(self) -> str:
        return self.bias_dn.note(given=self.options["bias_dn"] is not None)

    def _frame_notes(self) -> list[str]:
        gain = self.shown_gain_dn
        checked = f"shows a gain of {gain} DN/e⁻" if np.isfinite(gain.value) else "cannot check the gain"
        notes = [f"The frames' own noise {checked}.", self._history()]
        if self.saturation is not None:
            notes.append(f"Saturation at {self.saturation:.6g} DN.")
        if flat := self.options.get("flat"):
            notes.append(f"Divided by the flat ({flat}), scaled to a mean of 1.")
        if efficiency := self.options.get("quantum_efficiency"):
            notes.append(f"Divided by a quantum efficiency of {efficiency:g}, taken as exact.")
        if self.options["cosmic_rays"]:
            notes.append("Cosmic rays were looked for, and left out.")
        return notes
