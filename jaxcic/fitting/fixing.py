"""The user's fixed parameters, checked and put into electrons.

`register_cic` is the chance Q that a stage of the gain register makes a charge. `cic_ratio` is Q over the
chance P that a stage doubles an electron, and `cic_per_flux` is the rise in Q/P for each electron of flux.
"""

from collections.abc import Mapping

import numpy as np

from jaxcic.errors import InputError
from jaxcic.models.fft_grid import MIN_NOISE_BINS
from jaxcic.models.paper_spectrum import check_paper_gain
from jaxcic.params import ASSUMED_E_PER_DN, Params, check_params

FIXABLE = (*Params._fields, "bias_dn", "read_noise_dn", "gain_dn", "cic_ratio", "cic_per_flux")


def fixed_in_electrons(
    fix: Mapping[str, float] | None, model: str, e_per_dn: float | None, stages: int
) -> dict[str, float]:
    """Return the fixed values in electrons, at the known or else the assumed e⁻/DN, without `_dn` names."""
    if model == "paper" and e_per_dn is None:
        raise InputError("the paper model depends on e⁻/DN, which is not known: give e_per_dn (--e-per-dn)")
    fixed: dict[str, float] = {}
    for name, given in (fix or {}).items():
        if name not in FIXABLE:
            raise InputError(f"cannot fix {name!r}: choose from {', '.join(FIXABLE)}")
        try:
            value = float(given)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be fixed at a number, not {given!r}") from None
        # Q follows from Q/P only through the gain in electrons. A value of 0 is the same in any unit.
        needs_unit = name not in ("flux", "cic_ratio", "cic_per_flux") and (value or name == "read_noise")
        if name.endswith("_dn"):
            name, value = name.removesuffix("_dn"), value * (e_per_dn or ASSUMED_E_PER_DN)
        elif e_per_dn is None and needs_unit:
            other = "cic_ratio" if name == "register_cic" else f"{name}_dn"
            raise InputError(f"fixing {name} needs e⁻/DN: give e_per_dn (--e-per-dn), or fix {other}")
        if name in fixed or {name, *fixed} >= {"register_cic", "cic_ratio"}:
            raise InputError(f"{name} is fixed twice, under two names")
        fixed[name] = value
    if fixed:
        _check_values(fixed, model, e_per_dn or ASSUMED_E_PER_DN, stages)
    if model == "standard":
        if fixed.pop("cic_ratio", 0.0) or fixed.get("register_cic"):
            raise InputError("the standard model has no register CIC; use the exact or the paper model")
        fixed["register_cic"] = 0.0
    return fixed


def _check_values(fixed: Mapping[str, float], model: str, e_per_dn: float, stages: int) -> None:
    named = {name: value for name, value in fixed.items() if name in Params._fields}
    # Free parameters get values that pass: the gain is the most that the stages can give, short of overflow.
    passing = Params(bias=0.0, read_noise=1.0, register_cic=0.0, gain=2.0 ** min(stages, 1000), flux=0.0)
    check_params(passing._replace(**named), stages)
    for name in ("cic_ratio", "cic_per_flux"):
        if not 0 <= fixed.get(name, 0.0) <= 1:
            raise InputError(f"{name} must lie between 0 and 1, not {fixed[name]:g}")
    if model != "exact" and fixed.get("cic_per_flux"):
        raise InputError(f"cic_per_flux needs the exact model, not {model}")
    if (noise := fixed.get("read_noise", np.inf)) < MIN_NOISE_BINS * e_per_dn:
        raise InputError(f"read noise must be at least {MIN_NOISE_BINS} DN, not {noise / e_per_dn:.3g} DN")
    if model == "paper":
        check_paper_gain(fixed.get("gain", np.inf))
