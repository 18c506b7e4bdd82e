"""Camera files, opened as `Source` objects whose frames are read one at a time."""

from jaxcic.readers.opening import open_source
from jaxcic.readers.paths import expand_paths

__all__ = ["expand_paths", "open_source"]
