"""The state of the package's .py files, by which `compiled.py` tells whether a cached program is stale."""

from contextlib import suppress
from pathlib import Path


def on_disk() -> list[tuple[str, int, int, int]]:
    """Return each source file's path, size, mtime and ctime (in ns). A zipped package has no files."""
    with suppress(OSError):
        files = [(str(path), path.stat()) for path in Path(__file__).parent.rglob("*.py")]
        return sorted((name, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for name, each in files)
    return []


# Modules load on first use, so this is taken when the package itself is imported, before any of them.
AT_IMPORT = on_disk()
