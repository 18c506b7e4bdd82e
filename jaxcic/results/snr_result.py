"""The signal-to-noise ratios that `snr` returns, and the exposures that `plan` returns.

The estimators of flux are "analogue" (the mean value), "threshold" (photon counting) and "likelihood".
`target` is the SNR to reach. The `dark` flux (e⁻ per frame) and the source's `rate` (e⁻/s) are per pixel.
"""

from collections.abc import Callable
from dataclasses import dataclass

from jaxcic.formatting import Rows
from jaxcic.results.documents import Result
from jaxcic.results.fit_result import Estimate
from jaxcic.results.products import UsedCalibration


@dataclass(frozen=True)
class SourceSnr:
    """One source, with errors from the calibration. The dictionaries have an entry for each estimator.

    Attributes:
        flux: The source's e⁻ per pixel and frame, without the dark flux.
        mean_dn: Mean raw value above the bias, with dark and clock-induced charge. `variance_dn` is in DN².
        threshold_dn: The threshold estimator counts raw values above this.
        snr: The signal-to-noise ratio over all the frames.
        frames_needed: The number of frames that reaches the target SNR, not rounded up.
        time_needed: The same in seconds; NaN without a frame time.
    """

    flux: float
    mean_dn: Estimate
    variance_dn: Estimate
    threshold_dn: float
    snr: dict[str, Estimate]
    frames_needed: dict[str, Estimate]
    time_needed: dict[str, Estimate]


@dataclass(frozen=True, eq=False, repr=False)
class SnrResult(Result):
    """What `snr` returns: one entry of `sources` for each flux."""

    sources: tuple[SourceSnr, ...]
    excess_noise_factor: Estimate
    frames: int
    target: float
    frame_time: float | None
    dark: float
    warnings: tuple[str, ...]
    _calibration: UsedCalibration

    def _parts(self) -> tuple[str, Rows, list[str]]:
        frames = f"{self.frames} frames" if self.frames > 1 else "1 frame"
        columns = {"snr": f"SNR in {frames}", "frames_needed": f"frames for SNR {self.target:g}"}
        columns |= {"time_needed": "time, s"} if self.frame_time else {}
        rows = [["flux", "mean, DN", "variance, DN²", "estimator", *columns.values()]]
        for each in self.sources:
            lead = [f"{each.flux:g}", str(each.mean_dn), str(each.variance_dn)]
            for name in each.snr:
                title = f"raw DN > {each.threshold_dn:.10g}" if name == "threshold" else name
                rows.append([*lead, title, *(str(getattr(each, column)[name]) for column in columns)])
                lead = [""] * len(lead)
        notes = [
            f"Flux is the source's e⁻ per pixel and frame, on a dark flux of {self.dark:.3g} e⁻. "
            f"Excess noise factor {self.excess_noise_factor.value:.4f}."
        ]
        return f"SNR of one pixel, {self._calibration.describe()}", rows, notes


@dataclass(frozen=True)
class Exposure:
    """One estimator's best setting. `gain` is NaN where e⁻/DN is unknown.

    Attributes:
        frame_time: Each frame's exposure, s.
        flux: The source's e⁻ per pixel and frame.
        above_bias_dn: The best threshold, for the estimator that has one.
        total_time: Seconds to the target, read time included, with its error from the calibration.
        limits: The names of the arguments of `plan` that rule out a quicker setting.
    """

    gain: float
    gain_dn: float
    frame_time: float
    flux: float
    above_bias_dn: float
    frames: int
    total_time: Estimate
    limits: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """What `plan` returns: an entry of `exposures` for each estimator."""

    exposures: dict[str, Exposure]
    rate: float
    target: float
    warnings: tuple[str, ...]
    _calibration: UsedCalibration

    def _parts(self) -> tuple[str, Rows, list[str]]:
        cells: dict[str, Callable[[Exposure], str]] = {
            "gain": lambda one: f"{one.gain:.4g}",
            "gain, DN/e⁻": lambda one: f"{one.gain_dn:.4g}",
            "frame time, s": lambda one: f"{one.frame_time:.3g}",
            "source, e⁻ a frame": lambda one: f"{one.flux:.3g}",
            "threshold, DN above the bias": lambda one: f"{one.above_bias_dn:.1f}".replace("nan", ""),
            "frames": lambda one: str(one.frames),
            "total time, s": lambda one: str(one.total_time),
            "limited by": lambda one: ", ".join(one.limits),
        }
        if self._calibration.result.e_per_dn is None:
            del cells["gain"]
        rows = [["", *self.exposures]]
        rows += [[title, *map(cell, self.exposures.values())] for title, cell in cells.items()]
        notes = [
            f"From the {self._calibration.describe()}. Read noise and Q/P are taken not to vary with gain."
        ]
        return f"Quickest way to SNR {self.target:g} in one pixel, for {self.rate:g} e⁻/s", rows, notes
