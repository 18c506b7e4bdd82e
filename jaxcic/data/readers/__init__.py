"""Camera files, opened as `Source` objects whose frames are read one at a time."""

from jaxcic.data.readers.formats import open_source
from jaxcic.data.readers.paths import expand_paths

__all__ = ["expand_paths", "open_source"]
