"""The `config.yaml` of the microscopy program Picasso. Photons are (DN − Baseline) × Sensitivity / Gain."""

import yaml

from jaxcic.errors import InputError
from jaxcic.report.exports.modes import Mode
from jaxcic.version import __version__


def configuration(modes: list[Mode], camera: str | None, pixel_size: float | None) -> tuple[str, list[str]]:
    """Return the file's text, and warnings.

    Each read-out mode and gain becomes a camera, since Picasso keeps one baseline and default gain to each.
    """
    # Picasso takes a whole number of nanometres. One below 1 was probably given in micrometres.
    if pixel_size is not None and not 1 <= pixel_size <= 1e6:
        raise InputError(f"--pixel-size must be in nanometres at the sample, such as 130, not {pixel_size:g}")
    cameras = {}
    for mode in modes:
        # Picasso takes only a whole gain, so the sensitivity carries what rounding leaves.
        unrounded_gain, _ = mode.factors()
        gain = max(round(unrounded_gain), 1)
        name = camera if camera and len(modes) == 1 else f"{camera or 'EMCCD'} ({mode.label})"
        cameras[name] = {
            "Baseline": round(mode.required("bias_dn", "Picasso"), 3),
            "Sensitivity": float(f"{gain / mode.gain_dn.value:.6g}"),
            "DefaultGain": gain,
            **({} if pixel_size is None else {"Pixelsize": round(pixel_size)}),
        }
    heading = (
        f"# From jaxcic {__version__}. DefaultGain goes with Sensitivity: do not change it in Picasso.\n"
    )
    warnings = []
    if len(modes) > 1:
        warnings.append(
            f"Picasso selects a camera only by its exact name, and otherwise starts with {min(cameras)!r}. "
            "Choose the mode by hand for each movie, in Localize's parameters."
        )
        heading += f"# {warnings[0]}\n"
    return heading + yaml.safe_dump({"Cameras": cameras}, sort_keys=False), warnings
