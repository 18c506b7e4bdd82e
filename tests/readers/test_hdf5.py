"""Links, user blocks and filters of HDF5, and the references of MATLAB 7.3."""

import sys

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from jaxcic import Histogram, InputError
from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions


def test_links_are_followed_and_their_frames_counted_once(tmp_path, pixels):
    frames = np.random.default_rng(0).normal(500, 10, (3, 32, 32)).astype("u2")
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["data"] = frames
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/data/data"] = h5py.ExternalLink("data.h5", "data")
        file["entry/flat"] = np.ones((32, 32))
        file["entry/loop"], file["same"] = h5py.SoftLink("/"), h5py.SoftLink("/entry/flat")
    np.testing.assert_array_equal(pixels(tmp_path / "master.h5"), frames)
    assert Histogram.from_files(tmp_path, clean=False).pixels == frames.size
    (tmp_path / "data.h5").unlink()
    with pytest.raises(InputError, match=r"link entry/data/data leads to data in data\.h5"):
        open_source(tmp_path / "master.h5")
    assert pixels(tmp_path / "master.h5", array="same").shape == (1, 32, 32)


@pytest.mark.parametrize("size", [512, 4096, 2**20])
def test_a_user_block_of_any_size(tmp_path, pixels, cube, size):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=size) as file:
        file["data"] = cube
    np.testing.assert_array_equal(pixels(tmp_path / "a.h5"), cube)


def test_blosc(tmp_path, pixels, cube):
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=cube // 1000, **plugin.Blosc())
    np.testing.assert_array_equal(pixels(tmp_path / "a.h5"), cube // 1000)


@pytest.mark.parametrize(("code", "message"), [(400, "pip install hdf5plugin"), (32017, "SZ .* can change")])
def test_filters_that_are_missing_or_lossy_are_named(tmp_path, cube, monkeypatch, code, message):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", cube.shape, "u2", compression=code, allow_unknown_filter=True)
    with pytest.raises(InputError, match=message):
        open_source(tmp_path / "a.h5")


def write_runs_73(path, images, gains):
    """As MATLAB saves runs(n).image, runs(n).EMCCDGain, and the same images in a cell."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"runs/image": images, "runs/EMCCDGain": gains, "cell": images}.items():
            references = file.create_dataset(name, (len(values), 1), h5py.ref_dtype)
            for number, value in enumerate(values):
                target = file.create_dataset(f"#refs#/{name[-4:]}{number}", data=np.atleast_2d(value).T)
                references[number, 0] = target.ref
        file["cell"].attrs["MATLAB_class"] = b"cell"
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def write_runs_5(path, images, gains):
    runs = np.array(list(zip(images, gains, strict=True)), [("image", object), ("EMCCDGain", object)])
    savemat(path, {"runs": runs, "cell": runs["image"]})


@pytest.mark.parametrize("write", [write_runs_5, write_runs_73])
def test_struct_arrays_and_cells_in_both_versions(tmp_path, pixels, cube, write):
    path = tmp_path / "a.mat"
    write(path, cube[:2], [100.0, 200.0])
    with pytest.raises(InputError, match=r"runs\.2\.image \(12 × 20\)"):
        open_source(path)
    for name in ("runs.2.image", "cell.2"):
        np.testing.assert_array_equal(pixels(path, array=name), cube[1:2])
    assert open_source(path, ReadOptions(array="runs.2.image")).camera.gain.value == 200
