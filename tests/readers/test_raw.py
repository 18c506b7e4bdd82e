"""Headerless frames: gaps between them, and side-cars that describe them."""

import numpy as np
import pytest

from jaxcic.errors import InputError


@pytest.mark.parametrize(("before", "after"), [(0, 4), (3, 0), (16, 5)])
def test_bytes_around_each_frame(tmp_path, pixels, cube, before, after):
    path = tmp_path / "a.bin"
    path.write_bytes(b"head" + b"".join(b"<" * before + frame.tobytes() + b">" * after for frame in cube))
    options = {"raw_shape": (12, 20), "raw_offset": 4}
    np.testing.assert_array_equal(pixels(path, raw_before=before, raw_after=after, **options), cube)
    with pytest.raises(InputError, match=f"each frame has {before + after} more bytes"):
        pixels(path, **options)
