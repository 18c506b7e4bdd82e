"""Picasso's `config.yaml`. Its photons are (DN − Baseline) × Sensitivity / Gain."""

import yaml

from jaxcic.report.exports.modes import Mode
from jaxcic.version import __version__


def configuration(modes: list[Mode], camera: str | None) -> str:
    """One camera for each mode, since Picasso keeps one baseline and one default gain to a camera."""
    cameras = {}
    for mode in modes:
        # Picasso takes only a whole gain, so the sensitivity carries what rounding leaves.
        gain = max(round(mode.factors()[0]), 1)
        name = camera if camera and len(modes) == 1 else f"{camera or 'EMCCD'} ({mode.label})"
        cameras[name] = {
            "Baseline": round(mode.need("bias_dn", "Picasso"), 3),
            "Sensitivity": float(f"{gain / mode.gain_dn.value:.6g}"),
            "DefaultGain": gain,
        }
    heading = (
        f"# From jaxcic {__version__}. DefaultGain goes with Sensitivity: do not change it in Picasso.\n"
    )
    return heading + yaml.safe_dump({"Cameras": cameras}, sort_keys=False)
