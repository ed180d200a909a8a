"""Inputs that are not quite a plain pair: in tiles, with collars, mirrored, unrectified or strangely named."""

import os
import sys
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

import napari_rpnn
from napari_rpnn import InputError, Run, formats
from tests.formats import builders, products
from tests.pairs import notices, plain_degrade, psnr, shipped_truth

EPSG, WEST, NORTH = builders.UTM
TRUTH = shipped_truth()[0][5:30:8, :96, :96]
CUBE = plain_degrade(TRUTH, 3).astype("f4")
PAN = TRUTH.mean(0)


def fused(cube, pan, **changes):
    return napari_rpnn.pansharpen(cube, pan, **{"method": "gsa"} | changes)


@pytest.mark.parametrize("value", [-10_000, 0, 65_535])
def test_a_collar_of_any_value_is_nodata(value):
    collar = np.tri(32, k=-20, dtype=bool)
    expected = fused(np.where(collar, np.nan, CUBE), PAN)
    cube = np.where(collar, value, CUBE)
    np.testing.assert_array_equal(fused(cube, PAN), expected)
    assert any("taken as nodata" in text for text in notices(cube, PAN, bands="1", method="exp"))


def test_a_white_collar_of_the_sharp_image_and_a_bands_own_rim_are_nodata():
    collar = np.tri(96, k=-60, dtype=bool)
    cube = CUBE.copy()
    cube[1, :, -3:] = 0
    result = fused(cube, np.where(collar, 2 * PAN.max(), PAN))
    assert np.isnan(result[:, collar]).all()
    assert np.isnan(result[:, 10, -4]).tolist() == [False, True, False, False]


@pytest.mark.parametrize("value", [0, 20_000])
def test_a_lake_or_a_saturated_cloud_at_the_edge_is_kept(value):
    truth = np.where(np.hypot(*np.indices((96, 96))) < 36, value, TRUTH)
    assert np.isfinite(fused(plain_degrade(truth, 3), truth.mean(0))).all()


def test_tiles_of_either_image_are_joined_without_a_seam(tmp_path):
    def tiles(name, image, pixel, cut):
        parts = ((0, image[..., : cut + 2]), (cut, image[..., cut:]))
        return [
            builders.geotiff(
                tmp_path / f"{name}{left}.tif", part, corner=(EPSG, WEST + pixel * left, NORTH), pixel=pixel
            )
            for left, part in parts
        ]

    np.testing.assert_allclose(fused(tiles("c", CUBE, 30, 20), tiles("p", PAN, 10, 41)), fused(CUBE, PAN), rtol=1e-5)


def test_a_tile_in_the_next_utm_zone_is_joined_too(tmp_path):
    own = Affine(10, 0, WEST, 0, -10, NORTH)
    west, _, _, north = warp.transform_bounds(EPSG, EPSG - 1, WEST + 400, NORTH - 960, WEST + 960, NORTH)
    other = Affine(10, 0, west, 0, -10, north)
    right = np.full((110, 70), np.nan, "f4")
    places = {"src_transform": own, "src_crs": f"EPSG:{EPSG}", "dst_transform": other, "dst_crs": f"EPSG:{EPSG - 1}"}
    warp.reproject(PAN, right, dst_nodata=np.nan, resampling=warp.Resampling.lanczos, **places)
    tiles = [
        builders.geotiff(tmp_path / "a.tif", right, corner=(EPSG - 1, west, north), pixel=10),
        builders.geotiff(tmp_path / "b.tif", PAN[:, :56], pixel=10),
    ]
    result = fused(builders.geotiff(tmp_path / "cube.tif", CUBE), tiles)
    inner = np.s_[:, 3:-3, 3:-3]
    assert (result.shape, np.isfinite(result[inner]).all()) == (TRUTH.shape, True)
    assert psnr(result[inner], TRUTH[inner]) > psnr(fused(CUBE, PAN)[inner], TRUTH[inner]) - 1


@pytest.mark.parametrize("turn", [np.fliplr, np.flipud, np.rot90])
def test_a_mirrored_or_turned_camera_is_set_right(turn):
    np.testing.assert_allclose(fused(np.stack([turn(band) for band in CUBE]), PAN), fused(CUBE, PAN), rtol=1e-5)


def test_a_cube_that_repeats_its_pixels_on_the_sharp_grid_is_taken_back():
    np.testing.assert_allclose(fused(CUBE.repeat(3, 1).repeat(3, 2), PAN), fused(CUBE, PAN), rtol=1e-5)


def test_a_refused_ratio_names_the_way_forward():
    with pytest.raises(InputError, match="give it as it was delivered"):
        Run(TRUTH, PAN)
    with pytest.raises(InputError, match=r"(?i)resample|coarser|reduce"):
        Run(CUBE[:, :4, :4], np.tile(PAN, (4, 4)))


def test_longitudes_may_run_to_360(tmp_path):
    cube = builders.geotiff(tmp_path / "cube.tif", CUBE, corner=(4326, 250, 40), pixel=3e-4)
    pan = builders.geotiff(tmp_path / "pan.tif", PAN, corner=(4326, -110, 40), pixel=1e-4)
    np.testing.assert_allclose(fused(cube, pan), fused(CUBE, PAN), rtol=1e-4)


def test_control_points_rpcs_names_and_colours_reach_a_regions_result(tmp_path):
    terms = [1.0] + [0.0] * 19
    numbers = dict.fromkeys(("height_off", "height_scale", "lat_off", "lat_scale", "long_off", "long_scale"), 1)
    lists = dict.fromkeys(("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff"), terms)
    rpcs = RPC(**numbers, **lists, line_off=48, line_scale=48, samp_off=48, samp_scale=48)
    points = [GroundControlPoint(row, col, 13 + col / 1e4, 52 - row / 1e4) for row in (0, 96) for col in (0, 96)]
    pan = builders.geotiff(tmp_path / "pan.tif", PAN, corner=None, rpcs=rpcs, gcps=points, crs="EPSG:4326")
    cube = builders.geotiff(tmp_path / "cube.tif", CUBE[:3], corner=None, photometric="RGB")
    with rasterio.open(cube, "r+") as image:
        image.descriptions = "Rot", "Grün", "Blau"
    napari_rpnn.fuse(cube, pan, output=tmp_path / "out.tif", method="gsa", region=(12, 30, 40, 40))
    with rasterio.open(tmp_path / "out.tif") as result:
        assert (result.rpcs.line_off, result.rpcs.samp_off) == (36, 18)
        assert (result.gcps[0][0].row, result.gcps[0][0].col, result.gcps[0][0].x) == (-12, -30, 13)
        assert result.descriptions == ("Rot", "Grün", "Blau")
        assert [colour.name for colour in result.colorinterp] == ["red", "green", "blue"]


def test_sentinel2s_bands_of_20_m_can_be_named_and_help_a_coarser_cube(tmp_path):
    product = products.sentinel2(tmp_path, "L1C")
    cube = builders.geotiff(tmp_path / "cube.tif", builders.pattern((3, 4, 6)), [500, 1600, 2200], pixel=60)
    for choice, count in ((None, 10), ("B04,B11", 2)):
        with Run(cube, product, pan_bands=choice, mask="none") as run:
            assert (len(run.scene.sharp), "B11" in run.scene.sharp_names) == (count, True)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems hold no such names")
def test_a_file_with_a_latin_1_name_is_read(tmp_path):
    path = builders.geotiff(tmp_path / "a.tif", CUBE).rename(tmp_path / os.fsdecode(b"M\xe1laga.tif"))
    np.testing.assert_array_equal(napari_rpnn.read(path).cube.data[:], CUBE)


def test_a_line_break_in_a_quoted_cell_is_read(tmp_path):
    (tmp_path / "a.csv").write_text('remark,"wavelength\n(nm)"\n"two\nlines",450\nplain,550\n')
    assert formats.read_wavelengths(tmp_path / "a.csv").tolist() == [450, 550]


def test_deep_nesting_and_long_lists_are_refused_at_their_limits(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a/" * 1500 + "cube.tif", "x")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a/" * 1500 + "cube"] = CUBE
    (tmp_path / "a.txt").write_text("500\n" * 100_000)
    for read, name in ((formats.read, "a.zip"), (formats.read, "a.h5"), (formats.read_wavelengths, "a.txt")):
        with pytest.raises(InputError, match="limit"):
            read(tmp_path / name)
