"""Files that other people's software wrote."""

import json

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io

from napari_rpnn import formats
from tests.formats import builders
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_grid, assert_refused, assert_values


@pytest.mark.parametrize(
    ("pattern", "shape", "ends"),
    [
        ("enmap/*.tif", (224, 32, 32), (418.24, 2445.53)),
        ("envi/ang*.img", (432, 10, 10), (346.2995778, 2505.0363678)),
        ("envi/f08*.img", (224, 1, 1), (365.9298, 2497.036)),
        ("envi/envi_rgbsmall*.img", (3, 49, 50), None),
        ("envi/uint16*.dat", (1, 20, 20), None),
        ("landsat8/*B[2-7].TIF", (1, 41, 41), None),
        ("landsat8/*B8.TIF", (1, 82, 82), None),
        ("pamplona/ms*", (4, 310, 400), None),
        ("pamplona/pan*", (1, 620, 799), None),
    ],
)
def test_images_agree_with_gdal(shared, pattern, shape, ends):
    paths = list((shared / "files").glob(pattern))
    assert paths
    for path in paths:
        with rasterio.open(path) as source:
            expected = source.read(masked=True).astype(float).filled(np.nan) * source.scales[0]
            transform, epsg = source.transform[:6], source.crs.to_epsg()
        for opened in [path, *path.parent.glob(f"{path.stem}.hdr")]:
            cube = formats.read(opened).cube
            assert cube.data.shape == shape
            assert_values(cube, expected.astype(np.float32))
            assert_grid(cube, transform, epsg)
            assert (cube.wavelengths if ends is None else tuple(cube.wavelengths[[0, -1]])) == ends
            assert formats.claims(opened)


def test_bad_and_empty_bands(shared):
    aviris = formats.read(next(shared.glob("files/envi/ang2014*.hdr"))).cube
    assert aviris.bad[:8].tolist() == [True] * 7 + [False]
    enmap = formats.read(next(shared.glob("files/enmap/*.tif"))).cube
    assert np.isnan(enmap.data[:]).all((1, 2)).sum() == 6
    assert enmap.fwhm[0] == 6.99561


def test_the_landsat_folder(shared):
    product = formats.read(shared / "files/landsat8")
    assert (product.cube.data.shape, product.pan.data.shape) == ((6, 41, 41), (1, 82, 82))
    assert product.cube.wavelengths.tolist() == [482, 561, 655, 865, 1609, 2201]
    assert_grid(product.pan, (15, 0, 483_277.5, 0, -15, 5_628_517.5), 32632)


def test_the_paris_pair_agrees_with_scipy(shared):
    path = shared / "files/matlab/paris_data_hs_pan.mat"
    product, arrays = formats.read(path), scipy.io.loadmat(path)
    assert_values(product.cube, np.moveaxis(arrays["HSim"], -1, 0).astype(np.float32))
    assert_values(product.pan, arrays["PCim"].astype(np.float32))


def test_files_without_an_image(shared):
    assert_refused(shared / "files/envi/enmap_berlin.hdr", "without its data")
    assert_refused(shared / "files/matlab/not_an_image_v73.mat", "no image")
    assert_refused(shared / "files/prisma/l2c_attributes.json", "not an image")


def test_a_header_as_a_list(shared):
    wavelengths = formats.read_wavelengths(shared / "files/envi/enmap_berlin.hdr")
    assert len(wavelengths) == 177
    assert 400 < wavelengths[0] < wavelengths[-1] < 2500


def test_the_attributes_of_a_real_prisma_product(shared, tmp_path):
    path = builders.prisma(tmp_path / "a.he5", CUBE, PAN, WAVELENGTHS, level="L2C")
    with h5py.File(path, "r+") as file:
        for key, entry in json.loads((shared / "files/prisma/l2c_attributes.json").read_text()).items():
            file.attrs[key] = np.array(entry["value"], entry["dtype"])
    product = formats.read(path)
    assert product.cube.data.shape == (230, 14, 22)
    assert product.cube.wavelengths[[0, -1]] == pytest.approx([402.2041, 2496.8254])
    assert (np.diff(product.cube.wavelengths) > 6).all()
    assert product.pan.data[:].min() == pytest.approx(0.369165, abs=1e-4)
