"""The camera's parameters, their units and their bounds."""

from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError

DEFAULT_STAGES = 604  # The length of the gain register in Teledyne e2v's CCD201.
# The least probability that a pixel's computed distribution resolves. Smaller ones are lost in round-off.
RESOLUTION = 1e-11
# The register's branching process with no approximation, Ludwick's (2025) closed-form approximation to it,
# and the usual Poisson–gamma–Gaussian model, in which the register makes no charge of its own.
MODELS = ("exact", "paper", "standard")
METHODS = ("fast", "direct")  # "direct" gives the same numbers by Ludwick's formulas as published.
# Where e⁻/DN is unknown the models run at this typical value. Results in DN hardly depend on it.
ASSUMED_E_PER_DN = 16.0


class Params(NamedTuple):
    """One camera setting, as a JAX pytree of floats or arrays.

    Attributes:
        bias: μ, the mean reading at zero output charge, e⁻. In a `Likelihood` it may differ by frame.
        read_noise: σ, in e⁻ at the register's output, so not divided by the gain.
        register_cic: Q, the chance of a clock-induced charge (CIC) per gain stage, 0 ≤ Q ≤ P.
        gain: g = (1 + P)^stages, where P is the chance that a stage doubles an electron.
        flux: λ, mean electrons per pixel entering the register: light, dark current and CIC made before it.
    """

    bias: Any
    read_noise: Any
    register_cic: Any
    gain: Any
    flux: Any

    def replace(self, **changes: Any) -> "Params":
        """Return a copy with the named values changed."""
        return self._replace(**changes)


class HotStages(NamedTuple):
    """Stages that make more charge than the rest, as a JAX pytree of arrays of equal length.

    Attributes:
        stage: Position, from 1 at the register's input. It need not be whole.
        rate: Chance of a charge in that stage, on top of `register_cic`.
    """

    stage: Any
    rate: Any


def stage_probability(gain: Any, stages: int) -> Any:
    """Return P, the chance that an electron multiplies in one stage, for concrete (not traced) gains."""
    return np.expm1(np.log(gain) / stages)


def check_stages(stages: int) -> None:
    if not isinstance(stages, int | np.integer) or not 1 <= stages <= 10_000:
        raise InputError(f"stages must be a whole number from 1 to 10000, not {stages}")


def check_e_per_dn(e_per_dn: float) -> None:
    if not (np.isfinite(e_per_dn) and e_per_dn > 0):
        raise InputError(f"e_per_dn must be a positive number, not {e_per_dn}")


def check_params(params: Params, stages: int) -> None:
    """Refuse concrete values that no register of this length can have."""
    check_stages(stages)
    for name, value in params._asdict().items():
        if not np.all(np.isfinite(value)):
            raise InputError(f"{name} must be finite, not {value}")
        least = {"bias": -np.inf, "gain": 1.0}.get(name, 0.0)
        if np.min(value) < least:
            raise InputError(f"{name} must be at least {least:g}, not {np.min(value):g}")
    probability = stage_probability(params.gain, stages)
    if np.any(probability > 1 + 1e-12):  # This margin and the next allow for round-off at P = 1 and Q = P.
        raise InputError(f"gain {np.max(params.gain):g} is more than {stages} stages can give")
    if np.any(params.register_cic > probability * (1 + 1e-9)):
        raise InputError(
            f"register_cic {np.max(params.register_cic):g} is above the multiplication probability "
            f"per stage, P = {np.min(probability):.4g} at this gain"
        )


def check_model(model: str, method: str = "fast") -> None:
    if model not in MODELS:
        raise InputError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if method == "direct" and model != "paper":
        raise InputError(f"the direct method is for the paper model, not {model}")
