"""What a flux map or a movie records about its raw frames: their bias, gain and saturation."""

from dataclasses import dataclass

import numpy as np

from jaxcic.results.fit_result import Estimate
from jaxcic.results.products import Cards, Product


@dataclass(frozen=True)
class BiasRecord:
    """The bias that was subtracted from the frames, in raw DN, and how many frames had it from each source.

    Attributes:
        mean, lowest, highest: The bias over the frames.
        measured: Frames whose bias came from zero-electron pixels, of up to `pooled` successive frames.
        carried: Frames that took the last measured bias.
        assumed: Frames that took the calibration's bias, or the given one.
        noise_ratio: The zero-electron peak's σ over the calibration's read noise; NaN if none was seen.
        error: The standard error of `mean`.
    """

    mean: float
    lowest: float
    highest: float
    measured: int
    carried: int
    assumed: int
    pooled: int
    noise_ratio: float
    error: float

    def note(self, given: bool) -> str:
        """Return a sentence on the bias. `given` says that the user gave the assumed one."""
        runs = f" (up to {self.pooled} frames together)" if self.pooled > 1 else ""
        parts = {
            f"measured from empty pixels{runs}": self.measured,
            "the last one measured": self.carried,
            "the given one" if given else "the calibration's": self.assumed,
        }
        span = f"{self.lowest:.2f}" + (f" to {self.highest:.2f}" if self.highest > self.lowest else "")
        sources = "; ".join(f"{text} in {n} frames" for text, n in parts.items() if n)
        return f"Bias {span} DN: {sources}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counted(Product):
    """A flux map or movie. `shown_gain_dn` is the gain (DN/e⁻) from the frames' own noise, as a check."""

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
