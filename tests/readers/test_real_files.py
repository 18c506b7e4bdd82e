import numpy as np
import pytest
import tifffile
from astropy.io import fits

from jaxcic.errors import InputError
from jaxcic.readers import expand_paths, open_source

BIAS = "em_off/test_bias 2014-05-20 22_00_21"


def test_fits_and_tiff_equal_their_libraries(real_data, pixels):
    for pattern, load in (("*/*.fits*", fits.getdata), ("*/*.tif", tifffile.imread)):
        for path in expand_paths(real_data / pattern):
            np.testing.assert_array_equal(pixels(path, array="all").ravel(), load(path).ravel())


@pytest.mark.parametrize("name", ["test_image", "test_sequence"])
def test_sif_equals_its_ascii_twin(real_data, pixels, name):
    sif, ascii_twin = (real_data / "formats" / f"{name}.{ending}" for ending in ("sif", "asc"))
    np.testing.assert_array_equal(pixels(sif), pixels(ascii_twin))
    for setting in ("name", "exposure", "temperature", "preamp", "binning", "serial", "processed"):
        assert getattr(open_source(sif).camera, setting) == getattr(open_source(ascii_twin).camera, setting)
    assert open_source(sif).camera.readout_rate.value == open_source(ascii_twin).camera.readout_rate.value
    assert open_source(sif).header["Data Type"] == "Counts"


@pytest.mark.parametrize(
    ("name", "dtype", "shape", "trailer"),
    [("test.sif", "<f4", (256, 256), 8), ("lampe_dt.spe", "<u2", (400, 1340), 0)],
)
def test_single_frames_are_the_end_of_their_file(real_data, pixels, name, dtype, shape, trailer):
    content = (real_data / "formats" / name).read_bytes()
    end = len(content) - trailer
    expected = np.frombuffer(content[end - np.prod(shape) * np.dtype(dtype).itemsize : end], dtype)
    np.testing.assert_array_equal(pixels(real_data / "formats" / name)[0], expected.reshape(shape))


def test_spe_equals_its_fits_twin(real_data, pixels):
    frames = pixels(real_data / f"{BIAS}.spe")
    np.testing.assert_array_equal(frames[:1], pixels(real_data / f"{BIAS}-Frame-1.fits"))
    assert len(frames) == 5


def test_spe_without_footer_skips_the_time_stamps(real_data, pixels):
    frames = pixels(expand_paths(real_data / "formats" / "*no_footer*")[0])
    # Time stamps would show as zeros, and a wrong stride would shift the lit spots.
    assert len(frames) == 5 and frames.min() > 500
    assert np.corrcoef(frames[0].ravel(), frames[-1].ravel())[0, 1] > 0.99


def test_matlab_original_is_among_the_darks(real_data, pixels):
    original = pixels(real_data / "ixon897" / "iXonUltra_2023-11-23_14-50-37.mat")
    assert original.shape == (3, 512, 512)
    assert sum(np.array_equal(dark, original[0]) for dark in pixels(real_data / "ixon897/darks.fits.gz")) == 1


def test_nd2(real_data, pixels, tmp_path):
    import nd2

    path = real_data / "formats" / "cluster.nd2"
    np.testing.assert_array_equal(pixels(path, array="1"), nd2.imread(path)[:, :, 1].reshape(30, 31, 38))
    for length in (100, 200_000, 400_000):
        (tmp_path / "a.nd2").write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match="truncated"):
            pixels(tmp_path / "a.nd2")


def test_text(real_data, pixels):
    folder = real_data / "tapqir"
    table = open_source(folder / "offset.csv").table
    np.testing.assert_array_equal(table, np.loadtxt(folder / "offset.csv", delimiter=",", skiprows=1).T)
    assert table[1].sum() == 46_373_600
    np.testing.assert_array_equal(pixels(folder / "offset1.csv").ravel(), np.loadtxt(folder / "offset1.csv"))


def test_no_header_in_em_off_claims_multiplication(real_data):
    for path in expand_paths(real_data / "em_off"):
        camera = open_source(path).camera
        assert camera.e_per_dn is None
        if path.stem in ("scmos", "confocal"):
            assert (camera.amplifier, camera.gain) == (None, None)
        elif path.suffix == ".tif":
            assert (camera.amplifier.value, camera.gain.value, camera.image) == ("EM", 1, np.s_[0:512, 0:512])
        else:
            assert (camera.amplifier.value, camera.gain) == ("conventional", None)


def test_nd2_frames_that_were_never_written(real_data, pixels, tmp_path):
    path = real_data / "formats" / "cluster.nd2"
    content = path.read_bytes()
    for number in (b"14", b"29"):
        content = content.replace(b"ImageDataSeq|%s!" % number, b"ImageDataOld|%s!" % number)
    (tmp_path / "a.nd2").write_bytes(content)
    np.testing.assert_array_equal(pixels(tmp_path / "a.nd2"), np.delete(pixels(path), [14, 29], axis=0))
    assert "2 of its 30 frames were never written" in open_source(tmp_path / "a.nd2").notes[-1]
