"""A per-user cache of compiled code, so that only the first run of a kind pays for compilation."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

# JAX reports a damaged entry by this warning alone, which names the function but not the file.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def use_compilation_cache() -> None:
    """Point JAX at `JAXCIC_CACHE`, or the user's cache folder. An empty value turns the cache off.

    It works through the environment, which costs no import and reaches worker processes too.
    """
    folder = os.environ.get("JAXCIC_CACHE")
    if folder is None:
        from platformdirs import user_cache_dir

        folder = user_cache_dir("jaxcic")
    if not folder:
        return
    try:
        # JAX runs what it finds there, so others must not be able to write to it.
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
        if os.environ["JAX_COMPILATION_CACHE_DIR"] == folder:
            _replace_damaged_entries(Path(folder))


def _replace_damaged_entries(folder: Path) -> None:
    """Delete a function's entries when JAX cannot read one, as after a full disk.

    JAX never writes over an entry. It compiles right after the warning, and then finds the name free.
    """
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *place: Any, **more: Any) -> None:
        if match := re.match(_UNREADABLE, str(message)):
            with suppress(OSError):
                if entries := list(folder.glob(f"{match[1]}-*-cache")):
                    for entry in entries:
                        entry.unlink(missing_ok=True)
                    return
        show(message, *place, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = delete_or_show  # type: ignore[assignment]
