"""Images to and from xarray, rasterio and Spectral Python."""

import numpy as np
import pytest
import rasterio
import rioxarray
import spectral
import xarray
from affine import Affine

import napari_rpnn
from napari_rpnn import Run
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid
from tests.formats import builders
from tests.formats.checks import TRANSFORM, assert_grid, sample
from tests.pairs import make_pair


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A pair whose PAN covers only part of the cube, so that sizes alone would pair them wrongly."""
    folder = tmp_path_factory.mktemp("scene")
    pair = make_pair()
    pair.hs[:, 9, 9] = -9999
    epsg, east, north = builders.UTM
    cube = builders.geotiff(folder / "hs.tif", pair.hs, pair.wavelengths, nodata=-9999)
    pan = builders.geotiff(folder / "pan.tif", pair.pan[6:, 9:], corner=(epsg, east + 90, north - 60), pixel=10)
    return pair, cube, pan, napari_rpnn.pansharpen(cube, pan, method="gsa")


@pytest.mark.parametrize("way", ["as opened", "ascending y", "bands last", "dask"])
def test_xarray_brings_its_place_wavelengths_and_fill(scene, way):
    pair, cube, pan, expected = scene
    array = rioxarray.open_rasterio(cube, chunks=way == "dask" or None)
    array = {"ascending y": array.sortby("y"), "bands last": array.transpose("y", "x", "band")}.get(way, array)
    with Run(array, rioxarray.open_rasterio(pan), method="gsa") as run:
        result = run.to_xarray()
        np.testing.assert_allclose(result, expected, atol=1e-5)
        assert (result.wavelength.values.tolist(), result.rio.crs.to_epsg()) == (pair.wavelengths.tolist(), 32633)


def test_open_files_of_rasterio_and_spectral_python_are_taken(tmp_path, scene):
    pair, cube, pan, expected = scene
    fields = {"data ignore value": "-9999"}
    builders.envi(tmp_path / "hs.img", pair.hs, pair.wavelengths, corner=builders.UTM, fields=fields)
    opened = spectral.open_image(str(tmp_path / "hs.hdr"))
    with rasterio.open(cube) as first, rasterio.open(pan) as second:
        for image in (first, opened, opened.load()):
            np.testing.assert_allclose(napari_rpnn.pansharpen(image, second, method="gsa"), expected, atol=1e-5)


def test_a_raster_is_a_lazy_array_that_rioxarray_understands():
    whole = sample()
    read = []
    spied = LazyCube(whole.data.shape, lambda band, *window: read.append(band) or whole.data.read_window(band, *window))
    array = napari_rpnn.Raster(**vars(whole) | {"data": spied}).to_xarray()
    assert (array.dims, read) == (("wavelength", "y", "x"), [])
    assert (array.rio.crs.to_epsg(), array.rio.transform()[:6]) == (32633, TRANSFORM)
    assert float(array.sel(wavelength=411, x=366_090, y=5_807_040, method="nearest")) == whole.data[1, 1, 2]
    assert read == [1]


def test_a_rotated_grid_keeps_its_transform():
    turned = Affine(*TRANSFORM) @ Affine.rotation(20)
    array = sample(grid=Grid.of(turned, sample().grid.crs)).to_xarray()
    assert array.rio.transform()[:6] == pytest.approx(turned[:6])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_netcdf_and_zarr_are_one_call_away(tmp_path, name):
    array = sample(band_names=("a", "b", "c"), provenance={"inputs": []}).to_xarray()
    (array.to_netcdf if name == "a.nc" else array.to_zarr)(tmp_path / name)
    with xarray.open_dataset(tmp_path / name, decode_coords="all") as stored:
        np.testing.assert_array_equal(stored.cube, sample().data[:])
        assert (stored.cube.rio.crs.to_epsg(), stored.cube.rio.transform()[:6]) == (32633, TRANSFORM)
        with Run(stored.cube, np.kron(np.nan_to_num(stored.cube[0].values), np.ones((2, 2)))) as run:
            assert run.wavelengths.tolist() == sample().wavelengths.tolist()
    if name == "a.nc":
        assert_grid(napari_rpnn.read(tmp_path / name).cube)
