"""A per-user cache of compiled code, so that only the first run of a kind pays for compilation."""

import os
from pathlib import Path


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
