"""What is written comes back, and other software sees the same."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from rasterio.crs import CRS

from napari_rpnn import formats
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.writers import encoding, mat, tiff
from napari_rpnn.scene.raster import Grid
from tests.formats.builders import pattern
from tests.formats.checks import RECIPE, TRANSFORM, assert_grid, assert_refused, assert_values, sample, save

NAMES = {"geotiff": "geotiff.tif", "stack": "stack.tif", "envi": "envi.img", "mat": "version5.mat", "cog": "cog.tif"}
# A compact result is not exact, and has tests of its own.
every_format = pytest.mark.parametrize("format", [format for format in formats.FORMATS if format != "vrt"])


def assert_same(found, original, tolerance=0.0):
    assert_values(found, original.data[:], tolerance)
    for field in ("wavelengths", "fwhm", "bad"):
        np.testing.assert_array_equal(getattr(found, field), getattr(original, field))
    assert (found.recipe, found.notes, found.toolbox_phase) == (original.recipe, (), False)


@every_format
@pytest.mark.parametrize("dtype", formats.DTYPES)
def test_everything_survives(tmp_path, format, dtype):
    folder = tmp_path / "São Tomé [1] #2 100%!"
    folder.mkdir()
    original = sample(recipe=RECIPE * 1500)
    path = save(folder / f"é {NAMES[format]}", original, format=format, dtype=dtype)
    found = formats.read(path).cube
    assert_same(found, original, 0 if dtype == "float32" else 2e-4)
    assert_grid(found)
    assert formats.claims(path)
    assert set(folder.iterdir()) == set(formats.Output(path, format).files)


@every_format
@settings(max_examples=20)
@given(
    values=arrays(
        np.float32,
        array_shapes(min_dims=3, max_dims=3, max_side=6),
        elements=st.floats(width=32, allow_infinity=False) | st.just(np.nan),
    ),
    dtype=st.sampled_from(formats.DTYPES),
    recipe=st.none() | st.text(),
)
@example(values=np.full((1, 1, 1), 1e-20, np.float32), dtype="uint16", recipe=None)
def test_any_cube_comes_back_and_only_nodata_is_nodata(tmp_path_factory, format, values, dtype, recipe):
    original = sample(values, grid=None, recipe=recipe)
    found = formats.read(save(tmp_path_factory.mktemp("a") / NAMES[format], original, format=format, dtype=dtype)).cube
    largest = float(np.abs(np.nan_to_num(values)).max())
    np.testing.assert_allclose(found.data[:], values, rtol=0, atol=(dtype != "float32") * largest / 60_000)
    np.testing.assert_array_equal(found.wavelengths, original.wavelengths)
    assert (found.recipe, found.grid) == (recipe, None)


@every_format
@pytest.mark.parametrize(
    ("transform", "epsg"),
    [
        ((3, 4, 500_000.25, 4, -3, 4e6), 32713),
        ((5, 1, 100, 0.5, -7, 200), 3035),
        ((1e-4, 0, -44.5, 0, -2e-4, -22.25), 4326),
        ((2, 0, 10, 0, 2, 20), None),
    ],
)
def test_any_grid_survives(tmp_path, format, transform, epsg):
    original = sample(grid=Grid(transform, epsg and CRS.from_epsg(epsg).to_wkt()))
    assert_grid(formats.read(save(tmp_path / NAMES[format], original, format=format)).cube, transform, epsg)


@pytest.mark.parametrize("format", ["geotiff", "envi"])
@pytest.mark.parametrize("dtype", formats.DTYPES)
def test_gdal_sees_the_values_grid_and_wavelengths(tmp_path, format, dtype):
    original = sample(recipe=RECIPE * 1500)
    with rasterio.open(save(tmp_path / NAMES[format], original, dtype=dtype)) as source:
        stored = source.read(masked=True).astype(float).filled(np.nan)
        values = (stored.T * source.scales + source.offsets).T
        np.testing.assert_allclose(values, original.data[:], atol=2e-4)
        assert (source.transform[:6], source.crs.to_epsg()) == (TRANSFORM, 32633)
        assert float(source.tags(2)["wavelength"]) == 410.125
        if format == "geotiff":  # For ENVI, GDAL derives it from the header, but only since 3.10.
            assert float(source.tags(2, ns="IMAGERY")["CENTRAL_WAVELENGTH_UM"]) == pytest.approx(0.41, abs=1e-3)


@pytest.mark.parametrize("shape", [(1, 5, 7), (2, 1, 1), (3, 5, 7), (4, 5, 3), (5, 7, 1), (2, 300, 530)])
@pytest.mark.parametrize("placed", [False, True])
def test_a_geotiff_is_the_cube_for_gdal_and_tifffile(tmp_path, shape, placed):
    values = pattern(shape)
    path = save(tmp_path / "a.tif", sample(values) if placed else sample(values, grid=None, wavelengths=None))
    np.testing.assert_array_equal(tifffile.imread(path), values, strict=True)
    with rasterio.open(path) as source:
        np.testing.assert_array_equal(source.read(), values, strict=True)
    with tifffile.TiffFile(path) as tiff:
        assert tiff.pages.first.is_tiled


def test_a_stack_is_imagej_with_labels_and_a_calibration(tmp_path):
    with tifffile.TiffFile(save(tmp_path / "a.tif", sample(), format="stack", dtype="uint16")) as tiff:
        about, stored = tiff.imagej_metadata, tiff.asarray()
    assert (about["slices"], about["Labels"][0]) == (3, "400.125 Nanometers")
    np.testing.assert_allclose(about["c0"] + about["c1"] * stored[:, 1:], sample().data[:, 1:], atol=2e-4)


def test_a_small_mat_file_is_what_toolboxes_load(tmp_path):
    found = scipy.io.loadmat(save(tmp_path / "a.mat", sample()))
    np.testing.assert_array_equal(found["I_MS"], np.moveaxis(sample().data[:], 0, -1))
    assert found["Wavelengths"].shape == (3, 1)


@every_format
def test_the_ways_of_large_files(tmp_path, monkeypatch, format):
    monkeypatch.setattr(encoding, "STRIP_BYTES", 1)
    monkeypatch.setattr(tiff, "CLASSIC_BYTES", 1)
    monkeypatch.setattr(mat, "SMALL_BYTES", 1)
    original, path = sample(pattern((3, 530, 140))), tmp_path / NAMES[format]
    fractions = list(formats.write(formats.Output(path, format=format), original))
    assert len(fractions) > 9
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert_same(formats.read(path).cube, original)
    if format == "mat":
        assert scipy.io.matlab.matfile_version(path) == (2, 0)
        with h5py.File(path) as file:
            np.testing.assert_array_equal(file["I_MS"][()].T, np.moveaxis(original.data[:], 0, -1))
    if format == "geotiff":
        assert path.read_bytes()[:4] == b"II+\0"


@pytest.mark.parametrize("darkest", [[0, 2, 65535], [-3, 0, 70_000], [1, 2, 900]])
def test_dark_water_does_not_become_no_data(tmp_path, darkest):
    values = np.array([[[*darkest, np.nan, np.inf]]], np.float32)
    stored = tifffile.imread(save(tmp_path / "a.tif", sample(values), dtype="uint16"))
    np.testing.assert_array_equal(stored == 0, ~np.isfinite(values))
    assert (np.diff(stored[..., :3].astype(int)) > 0).all()
    assert darkest[0] < 1 or stored[0, 0].tolist() == [1, 2, 900, 0, 0]


@every_format
def test_a_newer_version_is_refused(tmp_path, monkeypatch, format):
    with monkeypatch.context() as patch:
        patch.setattr(record, "EXPORT_VERSION", record.EXPORT_VERSION + 1)
        path = save(tmp_path / NAMES[format], sample(), format=format)
    assert_refused(path, "format version", path.stem)


@pytest.mark.parametrize("name", ["geotiff.tif", "stack.tif", "envi.img", "version5.mat", "version73.mat"])
def test_files_of_format_version_1_still_open(name):
    found = formats.read(Path(__file__).with_name("stored") / name).cube
    assert_same(found, sample(), 2e-4)
    assert_grid(found)
