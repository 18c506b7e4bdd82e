"""The quick operations on images give what SciPy and NumPy do."""

import numpy as np
import pytest
from scipy import ndimage

from jaxcic.frames import arrays, code_counts
from jaxcic.frames.defects.bias.line_peaks import measure_lines, refine_lines
from jaxcic.frames.frame import Frame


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
    np.testing.assert_array_equal(arrays.patch_numbers(mask) + 1, ndimage.label(mask)[0][mask])
    np.testing.assert_array_equal(arrays.grown(mask, 2), ndimage.maximum_filter(mask, 5))
    np.testing.assert_array_equal(arrays.true_places(mask.T), np.flatnonzero(mask.T))
    np.testing.assert_array_equal(arrays.row_counts(mask.T), mask.sum(axis=0))


@pytest.mark.parametrize("shape", [(1,), (10,), (4, 33), (0, 5)])
def test_quantiles(rng, shape):
    values, shares = rng.normal(size=shape), (0, 0.16, 0.5, 1)
    np.testing.assert_allclose(arrays.quantiles(values, shares), np.quantile(values, shares, axis=-1))
    assert arrays.median(values) == pytest.approx(np.median(values) if values.size else np.nan, nan_ok=True)


@pytest.mark.parametrize("sorting", [False, True])
@pytest.mark.parametrize("kind", [np.int8, np.int16, np.uint16, np.int32])
def test_both_ways_of_counting_codes(rng, monkeypatch, sorting, kind):
    monkeypatch.setattr(code_counts, "_sorting_is_quicker", lambda: sorting)
    codes = rng.integers(np.iinfo(kind).min, np.iinfo(kind).max, (400, 400), kind, endpoint=True)
    bad = rng.random(codes.shape) < 0.1
    tally = code_counts.CodeCounts.of(codes, bad)
    np.testing.assert_array_equal([tally.codes, tally.counts], np.unique(codes[~bad], return_counts=True))


@pytest.mark.parametrize("noise", [1.5, 10.0])
@pytest.mark.parametrize("flux", [0.01, 0.5])
def test_weak_line_offsets_need_no_search_for_their_peaks(quick_frames, rng, noise, flux):
    charge = quick_frames((300, 400), 20 * noise, flux, 0.0)
    codes = np.rint(charge + rng.normal(np.linspace(0, noise / 2, 400), noise, charge.shape)).astype(np.int16)
    frame = Frame(codes, None, code_counts.CodeCounts.of(codes))
    columns, peak = frame.centred().T, frame.tally.peak
    quick, full = refine_lines(columns, np.zeros(400), peak), measure_lines(columns, peak.share, False)
    assert np.all(np.abs(quick.offsets - full.offsets) < 0.2 * full.errors)
    np.testing.assert_allclose(quick.errors, full.errors, rtol=0.03)
    assert quick.noise == pytest.approx(full.noise, rel=0.03)
