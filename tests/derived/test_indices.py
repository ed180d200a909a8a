"""Indices, against values worked out by hand."""

import numpy as np
import pytest
import rasterio

import napari_rpnn
from napari_rpnn import InputError, ResultWarning
from tests.formats import builders
from tests.formats.checks import TRANSFORM, sample

LEAF = {490: 0.04, 531: 0.07, 560: 0.1, 570: 0.09, 665: 0.05, 705: 0.15, 842: 0.45, 1610: 0.25, 2190: 0.1}


def leaf(scale=1, **changes):
    values = np.array(list(LEAF.values()), np.float32)[:, None, None] * np.array([[1, 0, np.nan]], np.float32)
    return sample(values * scale, **{"wavelengths": np.array(list(LEAF), float), "bad": None} | changes)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("NDVI", 0.8), ("ndre", 0.5), ("ndwi", -7 / 11), ("mndwi", -3 / 7), ("ndmi", 2 / 7), ("nbr", 7 / 11),
        ("pri", -0.125), ("savi", 0.6), ("evi", 1 / 1.45), ((700, 1600), -0.25), ("0.85, 0.7", 0.5),
        ("842nm, 665 nm", 0.8),
    ],
)  # fmt: skip
def test_the_index_of_a_leaf(name, value):
    assert napari_rpnn.spectral_index(leaf(), name).data[0, 0, 0] == pytest.approx(value, rel=1e-5)


def test_the_map_is_georeferenced_and_nodata_where_it_is_undefined(tmp_path, cli):
    cube = builders.geotiff(tmp_path / "cube.tif", leaf().data[:], list(LEAF))
    code, _, said = cli("index", cube, "ndvi", "-o", tmp_path / "ndvi.tif")
    assert (code, "(R842 - R665) / (R842 + R665)" in said) == (0, True)
    with rasterio.open(tmp_path / "ndvi.tif") as source:
        assert (source.crs.to_epsg(), source.transform[:6], source.descriptions) == (32633, TRANSFORM, ("NDVI",))
        np.testing.assert_allclose(source.read(1, masked=True).filled(9), [[0.8, 9, 9]], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("__import__('os').getcwd()", {}, "is not one of ndvi"),
        ("ndvi", {"bad": np.array(list(LEAF)) == 842}, "between 760 and 900 nm"),
        ("ndvi", {"wavelengths": None}, "needs wavelengths"),
        ("1200,842", {}, "between 1160 and 1240 nm"),
        ("840,850", {}, "nearest to one band"),
    ],
)
def test_an_index_that_cannot_be_made_is_refused(name, changes, words):
    with pytest.raises(InputError, match=words):
        napari_rpnn.spectral_index(leaf(**changes), name)


def test_an_index_with_constants_warns_of_other_units():
    with pytest.warns(ResultWarning, match="reflectance of 0 to 1"):
        napari_rpnn.spectral_index(leaf(10_000), "evi")


def test_a_ratio_of_nearly_black_ground_is_in_doubt():
    values = np.full((2, 10, 10), 0.3, np.float32)
    values[0, :2] = 1e-4
    with pytest.warns(ResultWarning, match="On 20.0% of the area a band is nearly 0"):
        napari_rpnn.spectral_index(sample(values, wavelengths=np.array([665.0, 842]), bad=None))


def test_an_error_file_has_no_index():
    with pytest.raises(InputError, match="holds a result's standard error"):
        napari_rpnn.spectral_index(leaf(provenance={"quantity": "standard error"}))
