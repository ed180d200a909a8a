"""Any ratio, any two CRS, and turned or flipped grids: the result lies on the PAN's own grid."""

import functools

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from scipy import ndimage

import napari_rpnn
from napari_rpnn import InputError
from tests.misaligned import observe
from tests.pairs import psnr

SAMPLE = napari_rpnn.load_sample()
BANDS = [2, 8, 45]
TRUTH, WAVELENGTHS = SAMPLE.truth.data[BANDS], SAMPLE.truth.wavelengths[BANDS]
PAN, UTM, ON_MAP = TRUTH[:2].mean(0), "EPSG:32633", Affine(5, 0, 367_020, 0, -5, 5_808_060)
INNER = np.s_[:, 24:-24, 24:-24]


def write(path, image, transform, crs):
    count, height, width = image.shape
    profile = {"count": count, "height": height, "width": width, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", "GTiff", transform=transform, crs=crs, **profile) as file:
        file.write(image.astype("f4"))
    return path


def seen_on(transform, crs, shape, ratio):
    """The cube of a sensor whose pixels lie on some grid, with nodata off the scene."""
    cols, rows = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    x, y = warp.transform(crs, UTM, *(transform * (cols.ravel(), rows.ravel())))
    places = np.array(~ON_MAP * (np.array(x), np.array(y)))[::-1].reshape(2, *shape) - 0.5
    blurred = (ndimage.gaussian_filter(band, 0.494 * np.array(ratio)) for band in TRUTH)
    cube = np.stack([ndimage.map_coordinates(band, places, mode="reflect") for band in blurred])
    return np.where((np.abs(places - 71.5) < 72).all(0), cube, np.nan)


def fused(folder, cube, transform, crs=UTM, pan_crs=UTM, **changes):
    files = write(folder / "hs.tif", cube, transform, crs), write(folder / "pan.tif", PAN[None], ON_MAP, pan_crs)
    napari_rpnn.fuse(*files, WAVELENGTHS, output=folder / "out.tif", overwrite=True, **{"alpha": 0} | changes)
    result = napari_rpnn.read(folder / "out.tif").cube
    assert result.grid.crs == napari_rpnn.read(files[1]).cube.grid.crs
    left, top = np.round(~ON_MAP * result.grid.transform[2::3], 6)
    assert (left % 1, top % 1, result.grid.transform[0], result.grid.transform[4]) == (0, 0, 5, -5)
    whole, (_, height, width) = np.full(TRUTH.shape, np.nan), result.data.shape
    whole[:, int(top) : int(top) + height, int(left) : int(left) + width] = result.data[:]
    return whole


def fused_on(folder, transform, crs, shape, **changes):
    return fused(folder, seen_on(transform, crs, shape, 6), transform, crs, **changes)


@pytest.fixture(scope="module")
def fused_at(tmp_path_factory):
    """Fuse an upright cube of some ratio, once."""

    @functools.cache
    def run(down, across):
        transform = ON_MAP * Affine.scale(across, down)
        cube = seen_on(transform, UTM, (int(144 / down), int(144 / across)), (down, across))
        return fused(tmp_path_factory.mktemp("upright"), cube, transform)

    return run


def score(result):
    return psnr(result[INNER], TRUTH[INNER])


@pytest.fixture(scope="module")
def aligned(fused_at):
    return score(fused_at(6, 6))


@pytest.mark.parametrize(("ratios", "whole"), [((1.5, 1.5), 2), ((3.87, 3.87), 4), ((3, 5.5), 6), ((14.4, 14.4), 16)])
def test_any_ratio_does_as_well_as_the_next_whole_one(fused_at, ratios, whole):
    assert score(fused_at(*ratios)) > score(fused_at(whole, whole)) - 0.1


@pytest.mark.parametrize("angle", [12, 45, 90, -115, 180])
def test_a_turned_cube_fuses_like_an_upright_one(tmp_path, aligned, angle):
    transform = (
        ON_MAP * Affine.translation(72, 72) * Affine.rotation(angle) * Affine.scale(6) * Affine.translation(-17, -17)
    )
    assert score(fused_on(tmp_path, transform, UTM, (34, 34))) > aligned - 0.5


def test_a_south_up_cube_gives_the_same_result(tmp_path, fused_at):
    north_up = ON_MAP * Affine.scale(6)
    cube, south_up = seen_on(north_up, UTM, (24, 24), 6), north_up * Affine.translation(0, 24) * Affine.scale(1, -1)
    np.testing.assert_allclose(fused(tmp_path, cube[:, ::-1], south_up), fused_at(6, 6), rtol=1e-5)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32632", "EPSG:3857", "EPSG:32633+5773"])
def test_a_cube_in_another_crs_needs_no_reprojecting(tmp_path, aligned, crs):
    left, bottom, right, top = warp.transform_bounds(UTM, crs, *(ON_MAP * (0, 144)), *(ON_MAP * (144, 0)))
    transform = Affine((right - left) / 25, 0, left, 0, (bottom - top) / 25, top)
    # The shift is given, so that the fit cannot make up for a wrong placement.
    assert score(fused_on(tmp_path, transform, crs, (25, 25), shift=(0, 0))) > aligned - 0.5


def test_the_bend_between_two_crs_is_followed_over_a_whole_scene():
    from napari_rpnn.scene.lazy import LazyCube
    from napari_rpnn.scene.placement import placements
    from napari_rpnn.scene.raster import Grid, Raster

    on_globe, on_map = Affine(0.00054, 0, 12.5, 0, -0.00054, 53), Affine(10, 0, 300_000, 0, -10, 5_900_000)
    cube, pan = (
        Raster(LazyCube((1, side, side), None), "image", grid=Grid(grid[:6], rasterio.CRS.from_string(crs).to_wkt()))
        for side, grid, crs in ((2000, on_globe, "EPSG:4326"), (10_980, on_map, UTM))
    )
    rows, cols = np.array([3, 700, 1300]), np.array([10, 900, 1900])
    x, y = warp.transform("EPSG:4326", UTM, *(on_globe * (cols + 0.5, rows + 0.5)))
    expected = np.array(~on_map * (np.array(x), np.array(y)))[::-1] - 0.5
    found = placements(cube, pan, 0.3)[0].positions(rows, cols)
    np.testing.assert_allclose(found[:, range(3), range(3)], expected, atol=0.02)


def test_a_crs_that_cannot_be_converted_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be converted"):
        fused(tmp_path, TRUTH[:, ::6, ::6], ON_MAP * Affine.scale(6), 'LOCAL_CS["bench",UNIT["metre",1]]')


@pytest.mark.parametrize(
    ("shape", "ratio", "size", "words"),
    [
        ((35, 35), 144 / 35, 144, "same view"),
        ((35, 35), 4, 140, "top left"),
        ((19, 18), (144 / 19, 8), 144, "same view"),
    ],
)
def test_without_grids_the_fit_settles_the_reading(aligned, shape, ratio, size, words):
    cube = np.stack([observe(band, ratio, shape) for band in TRUTH])
    events = list(napari_rpnn.pansharpen_stream(cube, PAN, WAVELENGTHS, alpha=0))
    bands = {event.number: event.image for event in events if isinstance(event, napari_rpnn.Band)}
    result = np.stack([bands[number] for number in sorted(bands)])
    assert result.shape == (len(BANDS), size, size)
    assert words in " ".join(event for event in events if isinstance(event, napari_rpnn.Notice))
    assert psnr(result[:, 24:120, 24:120], TRUTH[INNER]) > aligned - 1.2
