import numpy as np
import pytest

from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions


@pytest.fixture(scope="session")
def pixels():
    """Reads every frame of a file, and holds the source to the shape and type that it promised."""

    def read(path, **options):
        source = open_source(path, ReadOptions(**options))
        frames = list(source.frames())
        assert all(frame.dtype == source.dtype and frame.dtype.isnative for frame in frames)
        stack = np.array(frames)
        assert stack.shape == source.shape
        return stack

    return read


@pytest.fixture(scope="session")
def cube():
    """Five frames of 12 × 20 that use all sixteen bits."""
    frames = np.random.default_rng(0).integers(0, 2**16, (5, 12, 20), dtype=np.uint16)
    frames[0, 0, :2] = 0, 65535
    frames.flags.writeable = False
    return frames


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder that Hypothesis examples can share."""
    return tmp_path_factory.mktemp("examples")
