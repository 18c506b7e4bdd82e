"""Dark current and ordinary clock-induced charge, told apart by exposure time."""

import os
from collections.abc import Sequence

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike
from jaxcic.results.joint_result import JointResult
from jaxcic.results.trends import DarkCurrent
from jaxcic.science.lines import fit_line


def dark_current(joint: JointResult | PathLike, exposures: Sequence[float] | None = None) -> DarkCurrent:
    """Split the fluxes of a joint fit of darks, or of its saved JSON, into dark current and CIC.

    `exposures` gives each set's exposure in seconds, where the headers do not.
    """
    if isinstance(joint, str | os.PathLike):
        joint = JointResult.load(joint)
    if not isinstance(joint, JointResult):
        raise InputError(f"dark current needs the result of a joint fit, not {type(joint).__name__}")
    if not joint.valid:
        raise InputError(f"the joint fit is not valid: {joint.warnings[0]}")
    if exposures is None:
        headers = [each.provenance["camera"].get("exposure") for each in joint.fits]
        if None in headers:
            raise InputError(
                f"set {headers.index(None) + 1} has no exposure in its header; give the exposures"
            )
        exposures = [each["value"] for each in headers]
    times = np.array(exposures, float)
    possible = times.shape == (len(joint.fits),) and (np.isfinite(times) & (times >= 0)).all()
    if not possible or not np.ptp(times):
        raise InputError(
            f"{len(joint.fits)} sets need as many exposures, not all equal, not {times.tolist()}"
        )
    fluxes = [each.parameters["flux"] for each in joint.fits]
    if "flux" in joint.shared or any(each.fixed for each in fluxes):
        raise InputError("dark current needs a free flux for each set, neither shared nor fixed")
    widen = np.array([each.best_error / each.error for each in fluxes])
    values = np.array([each.value for each in fluxes])
    line = fit_line(times, values, joint.flux_covariance * np.outer(widen, widen))
    bent = "the flux is not linear in the exposure, so the errors were widened"
    warnings = (bent,) if line.goodness.rejected else ()
    return DarkCurrent(line.estimate(1), line.estimate(0), tuple(times.tolist()), line.goodness, warnings)
