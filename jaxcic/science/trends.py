"""Lines through several calibrations: dark flux against exposure, and real gain against commanded gain."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult
from jaxcic.results.joint_result import JointResult
from jaxcic.results.loading import load
from jaxcic.results.transfer_result import TransferResult
from jaxcic.results.trends import DarkCurrent, GainCurve
from jaxcic.science.lines import fit_line, product


def dark_current(joint: JointResult | PathLike, exposures: Sequence[float] | None = None) -> DarkCurrent:
    """Split the fluxes of a joint fit of sets of darks, or of its JSON, into dark current and CIC.

    CIC, the clock-induced charge, is the flux at zero exposure. `exposures` gives each set's exposure in
    seconds, where the headers do not.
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
    # `best_error` is the error after any widening for a fit that failed its goodness-of-fit test.
    widen = np.array([each.best_error / each.error for each in fluxes])
    values = np.array([each.value for each in fluxes])
    line = fit_line(times, values, joint.flux_covariance * np.outer(widen, widen))
    bent = "the flux is not linear in the exposure, so the errors were widened"
    warnings = (bent,) if line.goodness.rejected else ()
    return DarkCurrent(line.estimate(1), line.estimate(0), tuple(times.tolist()), line.goodness, warnings)


class _GainPoint(NamedTuple):
    """A gain at one commanded `setting`, in e⁻/e⁻ and in DN/e⁻, with e⁻/DN and its relative error."""

    setting: float
    gain: Estimate
    gain_dn: Estimate
    e_per_dn: float | None
    conversion_error: float


def gain_curve(fits: Sequence[Any], commanded: Sequence[float] | None = None) -> GainCurve:
    """Fit a power law to the gains of fits, posteriors, photon transfers, or their files.

    `commanded` holds the EM gain that was set on the camera for each, and is needed where headers lack it.
    """
    if isinstance(fits, str | os.PathLike | FitResult | TransferResult):
        fits = [fits]
    if commanded is not None and len(commanded) != len(fits):
        raise InputError(f"{len(commanded)} commanded gains were given for {len(fits)} fits")
    points, warnings, files = [], [], []
    for number, given in enumerate(fits):
        name = f"fit {number + 1}"
        if isinstance(given, str | os.PathLike):
            name, given = os.fspath(given), load(given)
            files.append(name)
        measured = _gain_points(name, given, None if commanded is None else commanded[number])
        if given.valid and measured:
            points += measured
        else:
            why = "its gain is fixed" if isinstance(given, FitResult) else "it holds no absolute gain"
            warnings.append(f"{name} is left out: {why if given.valid else 'it is not valid'}")
    points.sort(key=lambda point: point.setting)
    settings = np.array([point.setting for point in points])
    if len(set(settings)) < 2:
        raise InputError(
            "; ".join(["a gain curve needs valid fits at two commanded gains or more", *warnings])
        )
    conversions = np.array([point.e_per_dn or 0.0 for point in points])
    quantity = "gain" if conversions.all() else "gain_dn"
    if quantity == "gain_dn" and len(set(conversions) - {0.0}) > 1:
        raise InputError("the fits differ in e⁻/DN, and some lack it; give it for all of them")
    gains = [getattr(point, quantity) for point in points]
    values, errors = np.array([(each.value, each.best_error) for each in gains]).T
    shared = np.array([point.conversion_error if quantity == "gain" else 0.0 for point in points], float)
    # Gains that use the same e⁻/DN share its error.
    covariance = np.where(conversions[:, None] == conversions, np.outer(shared, shared), 0.0)
    np.fill_diagonal(covariance, (errors / values) ** 2)
    line = fit_line(np.log(settings), np.log(values), covariance)
    scale = float(np.exp(line.coefficients[0]))
    if line.goodness.rejected:
        warnings.append("a power law does not fit these gains, so its errors were widened; trust the points")
    return GainCurve(
        quantity,
        tuple(settings.tolist()),
        tuple(map(Estimate, values.tolist(), errors.tolist())),
        Estimate(scale, scale * line.estimate(0).error),
        line.estimate(1),
        line.covariance,
        line.goodness,
        tuple(warnings),
        tuple(files),
    )


def _gain_points(name: str, result: Any, setting: float | None) -> list[_GainPoint]:
    """Return the gains that one result measured. `setting` replaces the commanded gain in a fit's header."""
    if isinstance(result, TransferResult):
        if setting is not None:
            raise InputError(f"{name}: a photon transfer has its own commanded gains; leave out --commanded")
        e_per_dn = result.parameters["e_per_dn"]
        return [
            _GainPoint(each.commanded, each.gain, product(each.gain, e_per_dn, -1), e_per_dn.value, 0)
            for each in result.gains
            if each.gain.value > 0
        ]
    if not isinstance(result, FitResult):
        raise InputError(f"{name}: must be the result of a fit, a posterior or a photon transfer")
    if setting is None:
        setting = result.provenance["camera"].get("gain", {}).get("value")
    if setting is None or not 0 < setting < np.inf:
        raise InputError(f"{name}: has no positive commanded gain in its header; give it (--commanded)")
    gain, gain_dn = result.parameters["gain"], result.parameters["gain_dn"]
    if gain_dn.fixed:
        return []
    # Only the covariance in electrons includes the error of e⁻/DN, so the difference of the two gives it.
    index, conversion = DN_NAMES.index("gain_dn"), result.e_per_dn or np.nan
    added_variance = result.covariance[index, index] / conversion**2 - result.covariance_dn[index, index]
    relative = added_variance**0.5 / gain_dn.value if added_variance > 0 else 0.0
    return [_GainPoint(float(setting), gain, gain_dn, result.e_per_dn, relative)]
