"""The quick operations on images give what SciPy and NumPy do."""

import numpy as np
import pytest
from scipy import ndimage

from jaxcic.frames import arrays, code_counts


@pytest.mark.parametrize("box", [(1, 1), (3, 3), (1, 27), (17, 1), (7, 13)])
@pytest.mark.parametrize("shape", [(3, 20, 31), (1, 2), (5, 1)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_box_sums(rng, box, shape, mirrored):
    values = rng.normal(size=shape)
    means = ndimage.uniform_filter(values, box, mode="reflect" if mirrored else "constant", axes=(-2, -1))
    np.testing.assert_allclose(arrays.box_sums(values, *box, mirrored), means * np.prod(box), atol=1e-12)


@pytest.mark.parametrize("share", [0, 0.02, 0.6, 1])
def test_grown(rng, share):
    mask = rng.random((60, 75)) < share
    np.testing.assert_array_equal(arrays.grown(mask, 2), ndimage.maximum_filter(mask, 5))


@pytest.mark.parametrize("kind", [np.int8, np.int16, np.uint16, np.int32])
def test_counting_codes(rng, kind):
    codes = rng.integers(np.iinfo(kind).min, np.iinfo(kind).max, (400, 400), kind, endpoint=True)
    bad = rng.random(codes.shape) < 0.1
    hist = code_counts.CodeCounts.of(codes, bad)
    np.testing.assert_array_equal([hist.codes, hist.counts], np.unique(codes[~bad], return_counts=True))
