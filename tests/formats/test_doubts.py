"""Undeclared nodata in scaled files, and the notes of readers that put a result in doubt."""

import h5py
import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint

from napari_rpnn import formats
from tests.formats import builders
from tests.formats.checks import CUBE, PAN, WAVELENGTHS, assert_values, sample, save
from tests.scene.checks import doubts, scene_of

LAST = np.moveaxis(CUBE, 0, -1)


@pytest.mark.parametrize(("dtype", "marker"), [("i2", -9999), ("i2", -32768), ("f4", -9999), ("f4", -3.4e38)])
@pytest.mark.parametrize("declared", [None, 0])
@pytest.mark.parametrize("kind", ["envi scale", "envi gain", "geotiff"])
def test_undeclared_nodata_is_found_before_scaling(tmp_path, dtype, marker, declared, kind):
    stored = CUBE.astype(dtype)
    stored[:, :2] = marker
    if kind == "geotiff":
        with rasterio.open(path := builders.geotiff(tmp_path / "a.tif", stored, nodata=declared), "r+") as target:
            target.scales = [1e-10] * 5
    else:
        scale = {"reflectance scale factor": 1e10} if kind == "envi scale" else {"data gain values": "{1e-10}"}
        path = builders.envi(tmp_path / "a.img", stored, fields=scale | {"data ignore value": declared})
    expected = CUBE * 1e-10
    expected[:, :2] = np.nan
    np.testing.assert_allclose(scene_of(path, PAN).cube[:], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["a.tif", "a.img", "a.mat"])
def test_a_stored_minus_9999_is_a_value_in_data_that_spans_all_integers(tmp_path, name):
    values = np.linspace(-1, 1, 300 * 300, dtype=np.float32).reshape(1, 300, 300)
    assert_values(formats.read(save(tmp_path / name, sample(values), dtype="int16")).cube, values, 2e-5)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"wavelength": "{450, 550}"}, "2 wavelengths for 5 bands"),
        ({"wavelength": "{450, 550, -1, 700, 800}"}, "wavelengths are ignored"),
        ({"wavelength units": "Micrometers"}, "read as nanometres"),
        ({"wavelength units": "nm", "wavelength": "{0.4, 0.5, 0.6, 0.7, 0.8}"}, "read as micrometres"),
        ({"bbl": "{1, 0}", "band names": "{a, b, c, d, e}"}, "marks 2 bands"),
        ({"interleave": None}, "BSQ is assumed"),
        ({"byte order": None}, "little-endian is assumed"),
        ({"data type": 2}, "only the first"),
    ],
)
def test_a_guess_about_an_envi_file_reaches_the_scene_as_a_doubt(tmp_path, fields, words):
    (doubt,) = doubts(scene_of(builders.envi(tmp_path / "a.img", CUBE, WAVELENGTHS, fields=fields), PAN))
    assert words in doubt


def test_ignored_metadata_of_a_tiff_is_a_doubt(tmp_path):
    points = [GroundControlPoint(row, col, col, -row) for row, col in ((0, 0), (9, 0), (0, 9))]
    path = builders.geotiff(tmp_path / "A-SPECTRAL_IMAGE.TIF", CUBE, corner=None, gcps=points, crs="EPSG:4326")
    (tmp_path / "A-METADATA.XML").write_text("<a>")
    georeferencing, wavelengths = doubts(formats.read(path).cube)
    assert "wavelengths are ignored" in wavelengths
    assert "control points" in georeferencing


def test_a_guess_about_a_prisma_product_is_a_doubt(tmp_path):
    path = builders.prisma(tmp_path / "a.he5", CUBE, PAN, WAVELENGTHS, corner=None)
    assert "EPSG" in doubts(formats.read(path).cube)[0]
    with h5py.File(builders.prisma(path, CUBE, PAN, WAVELENGTHS, level="L1"), "r+") as file:
        file.attrs["Offset_Swir"] = 2.0
    assert "subtracted" in doubts(formats.read(path).cube)[0]


@pytest.mark.parametrize(
    ("variables", "count"),
    [({"x": LAST, "y": PAN}, 0), ({"x": LAST, "y": PAN, "z": PAN[:50, :50]}, 1), ({"x": LAST, "z": PAN[:50, :50]}, 1)],
)
def test_a_choice_among_matlab_variables_is_a_doubt(tmp_path, variables, count):
    cube = formats.read(builders.mat_variables(tmp_path / "a.mat", variables)).cube
    assert (len(cube.notes), len(doubts(cube))) == (1, count)
