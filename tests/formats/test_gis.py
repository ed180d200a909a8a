"""What a GIS expects of an export: one scale, compression, overviews, true colour, time and control points."""

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.enums import ColorInterp

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from tests.formats.builders import pattern
from tests.formats.checks import assert_values, sample, save
from tests.formats.test_export import NAMES, every_format

REFLECTANCE = np.stack([np.linspace(low, high, 35, dtype="f4").reshape(5, 7) for low, high in ((0, 0.1), (0.2, 0.6))])


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
@pytest.mark.parametrize("dtype", ["uint16", "int16"])
@pytest.mark.parametrize(("own", "kept"), [(None, False), ((1e-4, 0.0), True), ((1e-6, 0.0), False)])
def test_a_plain_read_of_integers_keeps_the_ratios_of_bands(tmp_path, name, dtype, own, kept):
    path = save(tmp_path / name, sample(REFLECTANCE, scale=own), dtype=dtype)
    with rasterio.open(path) as source:
        stored = source.read().astype(float)
        assert (source.scales == (1e-4, 1e-4), source.offsets, source.read_masks().all()) == (kept, (0, 0), True)
    np.testing.assert_allclose(stored[0] / stored[1], REFLECTANCE[0] / REFLECTANCE[1], atol=1e-3)
    assert_values(formats.read(path).cube, REFLECTANCE, 1.01e-4)


def test_the_scale_and_time_of_an_input_pass_through(shared, tmp_path):
    cube = formats.read(shared / "cases/export/hs.tif").cube
    with rasterio.open(save(tmp_path / "a.tif", cube, dtype="int16")) as copy, rasterio.open(cube.files[0]) as source:
        np.testing.assert_array_equal(copy.read(), source.read())
        assert (copy.scales, copy.tags()["start_time"]) == (source.scales, "2022-07-24T10:45:26")


@pytest.mark.parametrize("dtype", formats.DTYPES)
def test_compression_is_lossless_and_overviews_skip_nodata(tmp_path, dtype):
    values = pattern((2, 40, 1100)).repeat(2, 1)
    values[:, ::2, :9] = np.nan
    plain = save(tmp_path / "plain.tif", sample(values), dtype=dtype)
    packed = save(tmp_path / "packed.tif", sample(values), dtype=dtype, compress=True, overviews=True)
    assert packed.stat().st_size < 0.8 * plain.stat().st_size
    assert_values(formats.read(packed).cube, values)
    np.testing.assert_array_equal(tifffile.imread(packed), tifffile.imread(plain))
    with rasterio.open(packed) as source, rasterio.open(packed, overview_level=0) as half:
        assert source.overviews(2) == [2, 4, 8]
        np.testing.assert_allclose(half.read(2)[:, 0], values[1, 1::2, :2].mean(1), atol=0.5)
    assert set(tmp_path.iterdir()) == {plain, packed}


@pytest.mark.parametrize("option", ["compress", "overviews"])
def test_only_a_geotiff_is_compressed_or_has_overviews(tmp_path, option):
    with pytest.raises(InputError, match="GeoTIFF only"):
        save(tmp_path / "a.img", sample(), **{option: True})


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
def test_the_default_colours_are_true_colour(tmp_path, name):
    centres = np.array([400, 465, 555, 600, 645, 850.0])
    with rasterio.open(save(tmp_path / name, sample(pattern((6, 5, 7)), wavelengths=centres, bad=None))) as source:
        assert [source.colorinterp.index(ColorInterp[colour]) for colour in ("red", "green", "blue")] == [4, 2, 1]
    with rasterio.open(save(tmp_path / f"swir{name}", sample(pattern((6, 5, 7)), wavelengths=centres + 900))) as source:
        assert ColorInterp.red not in source.colorinterp


@every_format
def test_the_time_and_control_points_survive(tmp_path, format):
    points = ((0.5, 0.5, 9.0, 45.0), (0.5, 6.5, 9.25, 45.0), (4.5, 0.5, 9.0, 44.75), (4.5, 6.5, 9.25, 44.75))
    original = sample(grid=None, control_points=points, acquired="2022-07-24T10:45:26Z")
    found = formats.read(path := save(tmp_path / NAMES[format], original, format=format)).cube
    assert (found.control_points, found.acquired, found.grid, found.notes) == (points, original.acquired, None, ())
    if format in ("geotiff", "envi"):
        with rasterio.open(path) as source:
            assert tuple((p.row, p.col, p.x, p.y) for p in source.gcps[0]) == points


@pytest.mark.parametrize("options", [{}, {"compress": True}, {"overviews": True}])
@pytest.mark.parametrize("missing", [1, 3000, 40_000])
def test_a_disk_that_fills_at_the_very_end_is_noticed(tmp_path, options, missing):
    resource = pytest.importorskip("resource")
    raster, limits = sample(pattern((2, 300, 300))), resource.getrlimit(resource.RLIMIT_FSIZE)
    size = save(tmp_path / "whole.tif", raster, **options).stat().st_size
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - missing, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            save(tmp_path / "a.tif", raster, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in tmp_path.iterdir()] == ["whole.tif"]
