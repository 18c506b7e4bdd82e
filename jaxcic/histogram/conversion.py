"""Read the conversion gain (e⁻/DN) from a number, or with its error from the JSON of `jaxcic transfer`."""

import json
import os
from pathlib import Path
from typing import Any

from jaxcic.errors import InputError
from jaxcic.params import check_e_per_dn


class Measured(float):
    """A conversion factor with its standard error, both in e⁻/DN."""

    error: float = 0.0


def conversion_factor(given: Any) -> float | None:
    """Return e⁻/DN from a number or a file, after checking it; None if none was given."""
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        try:
            check_e_per_dn(given)
        except TypeError:
            raise InputError(f"e_per_dn must be a positive number, not {given!r}") from None
        return given
    try:
        saved = json.loads(Path(given).read_bytes())
        entry = saved["parameters"]["e_per_dn"]
        valid, amplifier = saved.get("valid", True), saved.get("amplifier")
        if valid:
            factor = Measured(entry["value"])
            factor.error = float(entry["error"])
    except OSError as error:
        raise InputError(f"e_per_dn must be a number or a file, and {given}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{given}: is not the JSON of `jaxcic transfer`") from error
    if not valid:
        raise InputError(f"{given}: holds a photon transfer that is not valid; see its warnings")
    if amplifier == "conventional":
        raise InputError(
            f"{given}: is e⁻/DN of the conventional amplifier, and multiplied charge passes another; "
            "take flats through the EM output at gain 1"
        )
    check_e_per_dn(factor)
    return factor


def error_of(e_per_dn: float | None) -> float:
    return e_per_dn.error if isinstance(e_per_dn, Measured) else 0.0
