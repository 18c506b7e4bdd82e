"""The quick operations on images give what SciPy and NumPy do."""

import numpy as np
import pytest
from scipy import ndimage

from jaxcic.frames import arrays


@pytest.mark.parametrize("box", [(1, 1), (3, 3), (1, 27), (17, 1), (7, 13)])
@pytest.mark.parametrize("shape", [(3, 20, 31), (1, 2), (5, 1)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_box_sums(rng, box, shape, mirrored):
    values = rng.normal(size=shape)
    means = ndimage.uniform_filter(values, box, mode="reflect" if mirrored else "constant", axes=(-2, -1))
    np.testing.assert_allclose(arrays.box_sums(values, *box, mirrored), means * np.prod(box), atol=1e-12)


@pytest.mark.parametrize("share", [0, 0.02, 0.4, 0.6, 1])
def test_masks(rng, share):
    mask = rng.random((60, 75)) < share
    assert arrays.count_patches(mask) == ndimage.label(mask)[1]
    np.testing.assert_array_equal(arrays.grown(mask, 2), ndimage.maximum_filter(mask, 5))
    np.testing.assert_array_equal(arrays.transposed(mask), mask.T)
    np.testing.assert_array_equal(arrays.row_counts(mask.T), mask.sum(axis=0))


@pytest.mark.parametrize("shape", [(1,), (10,), (4, 33), (0, 5)])
def test_quantiles(rng, shape):
    values, shares = rng.normal(size=shape), (0, 0.16, 0.5, 1)
    np.testing.assert_allclose(arrays.quantiles(values, shares), np.quantile(values, shares, axis=-1))
