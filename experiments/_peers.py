"""Optional packages that experiments call."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch


def installed(module: str) -> bool:
    found = find_spec(module) is not None
    if not found:
        print(f"Skipping {module}, which is not installed; it comes with jaxcic[clients].")
    return found


@contextmanager
def scratch_home() -> Iterator[Path]:
    """Picasso and corgidrp keep their settings in the home folder; leave the user's own alone."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "HOME": folder,
            "USERPROFILE": folder,
            "QT_QPA_PLATFORM": "offscreen",
            "MPLBACKEND": "Agg",
        }
        with patch.dict(os.environ, settings):
            yield Path(folder)
