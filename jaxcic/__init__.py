"""EMCCD calibration from raw dark frames.

`__init__.pyi` lists the public names. They load on first use, so importing the package is quick and
changes no JAX setting.
"""

import lazy_loader

from jaxcic import sources  # noqa: F401  # Importing it records which version of the source files is loaded.
from jaxcic.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
