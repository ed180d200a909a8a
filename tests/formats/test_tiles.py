import numpy as np
import pytest
import rasterio
import tifffile

from napari_rpnn import formats
from napari_rpnn.formats.io import gdal
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from tests.formats.builders import pattern


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize(
    "size", [(2, 1), (1, 1), (1, 3), (16, 32), (144, 144), (256, 256), (512, 256), (256, 512), (272, 48), (512, 48)]
)
def test_whole_tiles_and_slivers_are_written(tmp_path, bands, size):
    cube = pattern((bands, *size))
    list(formats.write(formats.Output(tmp_path / "a.tif"), Raster(LazyCube.wrap(cube), "a")))
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(), cube)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif").squeeze(), cube.squeeze())


def test_a_large_band_is_written_in_turns_short_enough_for_another_thread_to_read(tmp_path, monkeypatch):
    turns, session, write = [], gdal.session, rasterio.io.DatasetWriter.write

    def counted(target, values, *arguments, **options):
        turns[-1] += values.nbytes
        write(target, values, *arguments, **options)

    monkeypatch.setattr(gdal, "session", lambda: turns.append(0) or session())
    monkeypatch.setattr(rasterio.io.DatasetWriter, "write", counted, raising=False)
    cube = pattern((1, 600, 1300))
    list(formats.write(formats.Output(tmp_path / "a.tif", compress=True), Raster(LazyCube.wrap(cube), "a")))
    assert (sum(turns), max(turns) <= 1 << 20) == (cube.nbytes, True)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), cube)
