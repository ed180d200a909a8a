"""What holds for every reader."""

import contextlib
import gc
import random
import subprocess
import sys
import threading
import time
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from rasterio.env import get_gdal_config, set_gdal_config

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import pixels, storage
from tests.formats import builders, products
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_refused, assert_values, cut, sample, save

BUILDERS = {
    "bip.img": lambda path: builders.envi(path, CUBE, WAVELENGTHS, interleave="bip", corner=builders.UTM),
    "pixel.tif": lambda path: builders.geotiff(path, CUBE, WAVELENGTHS, compress="deflate", blockysize=2),
    "planar.tif": lambda path: builders.geotiff(path, CUBE, compress="deflate", interleave="band"),
    "band.tif": lambda path: save(path, sample(CUBE)),
    "stack.tif": lambda path: save(path, sample(CUBE), format="stack"),
    "plain.mat": lambda path: builders.mat(path, CUBE, None, WAVELENGTHS),
    "packed.mat": lambda path: builders.mat(path, CUBE, None, WAVELENGTHS, compress=True),
    "hdf5.mat": lambda path: builders.mat(path, CUBE, PAN, version="7.3", compress=True),
    "cube.npy": lambda path: np.save(path, CUBE) or path,
    "cube.jp2": lambda path: products.raster(path, CUBE.astype("u2"), "JP2OpenJPEG"),
    "prisma.zip": lambda path: builders.prisma(path, CUBE, PAN, WAVELENGTHS, zipped="stored", chunks=(3, 9, 8)),
}


@pytest.fixture(params=BUILDERS)
def path(request, tmp_path):
    return BUILDERS[request.param](tmp_path / f"é ?#{request.param}".replace("?", "?" * (sys.platform != "win32")))


class SlowSeeks:
    """A file that pauses after each seek, so that a thread without the lock reads from another's position."""

    def __init__(self, file):
        self.file = file

    def seek(self, *position):
        at = self.file.seek(*position)
        time.sleep(0.0005)
        return at

    def __getattr__(self, name):
        return getattr(self.file, name)


def test_threads_read_at_once_in_small_pieces(path, monkeypatch):
    initialise, read = storage.Bytes.__init__, rasterio.io.DatasetReader.read
    busy = threading.Lock()

    def read_alone(*arguments, **options):
        assert busy.acquire(blocking=False), "two threads use a GDAL dataset at once"
        time.sleep(0.0005)
        try:
            return read(*arguments, **options)
        finally:
            busy.release()

    monkeypatch.setattr(storage, "PIECE_BYTES", 1 << 16)
    monkeypatch.setattr(storage.Bytes, "__init__", lambda self, file, *rest: initialise(self, SlowSeeks(file), *rest))
    monkeypatch.setattr(rasterio.io.DatasetReader, "read", read_alone, raising=False)
    data = formats.read(path).cube.data
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda row: data[:, row], range(14)))
    np.testing.assert_allclose(np.stack(rows, 1), CUBE, atol=2e-3)


def test_threads_read_the_cache_of_interleaved_bands_while_it_grows(monkeypatch):
    temporary = storage.temporary
    monkeypatch.setattr(storage, "PIECE_BYTES", 500)
    monkeypatch.setattr(storage, "temporary", lambda: SlowSeeks(temporary()))
    cube = pixels.StoredBands("a", np.moveaxis(CUBE, 0, -1), "yxb").raster(pixels.Coding()).data
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(np.stack(list(pool.map(lambda row: cube[:, row], range(14))), 1), CUBE)


def test_threads_unpack_a_compressed_stream_once():
    values, file = np.random.default_rng(0).bytes(200_000), storage.temporary()
    size = file.write(zlib.compress(values))
    stream = storage.InflatedBytes(storage.Bytes(SlowSeeks(file), size), 0, size, len(values))
    with ThreadPoolExecutor(4) as pool:
        assert b"".join(pool.map(lambda at: stream.get(at, 10_000), range(0, len(values), 10_000))) == values


def test_no_file_stays_open_after_its_raster(path):
    gc.disable()
    try:
        cube = formats.read(path).cube
        assert_values(cube, CUBE, 2e-3)
        del cube
        assert not [file for file in psutil.Process().open_files() if str(path.parent) in file.path]
    finally:
        gc.enable()


# The others are unpacked, or so small that opening has already read them.
@pytest.mark.parametrize(
    "path", sorted(set(BUILDERS) - {"packed.mat", "planar.tif", "prisma.zip", "cube.jp2"}), indirect=True
)
def test_a_file_cut_after_opening_is_an_input_error(path):
    data = formats.read(path).cube.data
    cut(path, 10)
    with pytest.raises(InputError, match=f"{path.name[-7:]} .*truncated"):
        data[:]


def test_an_empty_or_missing_file(path):
    assert_refused(cut(path, 0), "is empty")
    path.unlink()
    assert_refused(path, "does not exist")
    assert not formats.claims(path)


def test_a_name_too_long_for_the_system_is_declined(tmp_path):
    assert not formats.claims(tmp_path / ("a" * 300 + ".vrt"))


# rasterio's log handler prints an error of its own when GDAL's message quotes a byte that is not UTF-8.
@pytest.mark.qt_no_exception_capture
@pytest.mark.filterwarnings("ignore:.*rasterio._env.log_error:pytest.PytestUnraisableExceptionWarning")
def test_a_mangled_file_is_read_or_refused_by_name(path):
    assert_values(formats.read(path).cube, CUBE, 2e-3)
    target = path.with_suffix(".hdr") if path.suffix == ".img" else path
    original, draw, refusals = target.read_bytes(), random.Random(0), []
    for _ in range(100):
        data = bytearray(original)
        for _ in range(3):
            data[draw.randrange(min(len(data), 1200))] = draw.choice(b"\0\1\xff{},= \n9e-")
        target.write_bytes(data)
        assert formats.claims(path) in (True, False)
        try:
            formats.read(path).cube.data[0, :50, :50]
        except InputError as error:
            refusals.append(str(error))
    assert all(path.stem in refusal for refusal in refusals)
    assert refusals or path.name.endswith("plain.mat")


@pytest.mark.parametrize("kind", [TypeError, AttributeError, KeyError, ValueError])
@pytest.mark.parametrize(("owner", "method"), [(pixels.StoredBands, "__init__"), (pixels.Coding, "decode")])
def test_a_bug_in_a_reader_is_not_called_a_damaged_file(path, monkeypatch, kind, owner, method):
    def fail(*_, **__):
        raise kind("a bug")

    monkeypatch.setattr(owner, method, fail)
    with pytest.raises(kind, match=r"^'?a bug'?$"):
        formats.read(path).cube.data[0]


def test_a_failure_of_a_library_is_kept_as_the_cause(tmp_path):
    path = cut(builders.prisma(tmp_path / "a.zip", CUBE, PAN, WAVELENGTHS, zipped="stored"), -30)
    with pytest.raises(InputError, match="truncated or damaged") as caught:
        formats.read(path)
    assert isinstance(caught.value.__cause__, zipfile.BadZipFile)


@pytest.mark.parametrize("surrounding", [contextlib.nullcontext, rasterio.Env])
def test_the_callers_gdal_settings_are_left_as_they_were(path, surrounding):
    original = get_gdal_config("GDAL_CACHEMAX")
    with surrounding():
        set_gdal_config("GDAL_CACHEMAX", 99 << 20)
        try:
            save(path.with_name("copy.tif"), formats.read(path).cube)
            assert get_gdal_config("GDAL_CACHEMAX") == 99 << 20
            assert get_gdal_config("GDAL_DISABLE_READDIR_ON_OPEN") is None
        finally:
            set_gdal_config("GDAL_CACHEMAX", original)


class Counted:
    def __init__(self, array):
        self.array, self.shape, self.dtype, self.values_read = array, array.shape, array.dtype, 0

    def __getitem__(self, key):
        time.sleep(0.0005)
        self.values_read += self.array[key].size
        return self.array[key]


@pytest.mark.parametrize("block", [None, (3, 5, 2)])
def test_a_threaded_pass_over_interleaved_bands_reads_the_file_once(monkeypatch, block):
    monkeypatch.setattr(storage, "PIECE_BYTES", 500)
    array = Counted(np.moveaxis(CUBE, 0, -1))
    cube = pixels.StoredBands("a", array, "yxb", block).raster(pixels.Coding()).data
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(cube.__getitem__, range(len(CUBE)))), CUBE)
    assert array.values_read == CUBE.size


def test_interleaved_bands_are_read_without_room_for_a_copy(monkeypatch):
    monkeypatch.setattr(storage, "PIECE_BYTES", 500)
    monkeypatch.setattr(storage, "temporary_room", lambda: 0)
    np.testing.assert_array_equal(
        pixels.StoredBands("a", np.moveaxis(CUBE, 0, -1), "yxb").raster(pixels.Coding()).data[:], CUBE
    )


@given(st.tuples(*[st.builds(slice, st.integers(0, 4), st.integers(5, 3000), st.integers(1, 9))] * 3))
def test_raw_arrays_slice_like_numpy(key):
    values = np.arange(5 * 11 * 2500, dtype=">i4").reshape(5, 11, 2500)
    file = storage.temporary()
    array = storage.RawArray(storage.Bytes(file, file.write(b"abc" + values.tobytes())), 3, ">i4", values.shape)
    np.testing.assert_array_equal(array[key], values[key])


def test_reading_needs_no_heavy_library_and_exits_cleanly(tmp_path):
    code = (
        "import sys; from napari_rpnn import formats; kept = formats.read(sys.argv[1]); kept.cube.data[0];"
        "print({'torch', 'napari', 'qtpy'} & set(sys.modules))"
    )
    path = BUILDERS["prisma.zip"](tmp_path / "a.zip")
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")
