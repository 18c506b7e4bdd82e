"""EMCCD calibration from raw dark frames.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

from importlib import import_module
from typing import Any

from jaxcic.version import __version__ as __version__

_HOMES = {
    "Histogram": "jaxcic.data.histogram",
    "InputError": "jaxcic.errors",
    "Likelihood": "jaxcic.likelihood",
    "Params": "jaxcic.params",
    "fit": "jaxcic.inference.fit",
    "paper": "jaxcic.paper",
    "simulate": "jaxcic.simulate",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcic' has no attribute {name!r}")
    module = import_module(_HOMES[name])
    globals()[name] = module if name == "paper" else getattr(module, name)
    return globals()[name]
