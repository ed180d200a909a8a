"""Which axis holds the bands, for arrays and for the formats that do not say."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_rpnn import InputError
from napari_rpnn.scene.axes import BandAxis, find_band_axis
from tests.formats import builders
from tests.pairs import make_pair
from tests.scene.checks import doubts, scene_of


def as_source(kind, array, folder):
    if kind == "mat":
        return builders.mat_variables(folder / "a.mat", {"hs": array})
    if kind == "tiff":
        tifffile.imwrite(folder / "a.tif", array)
        return folder / "a.tif"
    return array


@pytest.mark.parametrize("kind", ["array", "mat", "tiff"])
@pytest.mark.parametrize("last", [False, True])
def test_a_cube_with_about_as_many_bands_as_rows_is_read_by_its_pan(tmp_path, kind, last):
    rng = np.random.default_rng(0)
    cube, pan = rng.random((33, 32, 32), np.float32), rng.random((128, 128))
    source = as_source(kind, np.moveaxis(cube, 0, 2) if last else cube, tmp_path)
    np.testing.assert_array_equal(scene_of(source, pan).cube[:], cube)
    scene = scene_of(source, pan, 400 + 5 * np.arange(33))
    np.testing.assert_array_equal(scene.cube[:], cube)


@pytest.mark.parametrize("last", [False, True])
def test_the_pixels_settle_what_the_sizes_of_an_array_cannot(last):
    pair = make_pair((24, 24), bands=24)
    scene = scene_of(np.moveaxis(pair.hs, 0, 2) if last else pair.hs, pair.pan)
    np.testing.assert_array_equal(scene.cube[:], pair.hs)
    assert not doubts(scene)


def test_an_ordinary_array_is_kept_though_its_pan_fits_the_other_order_exactly():
    pair = make_pair((24, 24), bands=25)
    scene = scene_of(pair.hs, np.pad(pair.pan, ((0, 3), (0, 0)), "edge"))
    np.testing.assert_array_equal(scene.cube[:], pair.hs)


@pytest.mark.parametrize(("kind", "order"), [("array", "first"), ("mat", "last"), ("tiff", "first")])
def test_an_order_that_nothing_settles_is_one_doubt(tmp_path, kind, order):
    rng = np.random.default_rng(0)
    (doubt,) = doubts(scene_of(as_source(kind, rng.random((20, 20, 20)), tmp_path), rng.random((60, 60))))
    assert f"bands {order}: 20 bands of 20 x 20" in doubt


def test_a_wrong_count_of_wavelengths_does_not_turn_a_cube(pair):
    with pytest.raises(InputError, match="18 wavelengths for the 5 bands"):
        scene_of(pair.hs, pair.pan, 400 + 5 * np.arange(18))


def test_a_pan_may_have_a_last_axis_of_one(pair):
    np.testing.assert_array_equal(scene_of(pair.hs, pair.pan[..., None]).pan, pair.pan)


def test_the_count_of_wavelengths_settles_the_order():
    assert find_band_axis("a", (100, 100, 103), pan_shape=(400, 400), band_count=103) == BandAxis(last=True)
    assert find_band_axis("a", (100, 100, 103), pan_shape=(400, 400), band_count=100) == BandAxis(last=False)
    assert find_band_axis("a", (40, 60, 9), band_count=9) == BandAxis(last=True)


def test_the_ratio_need_not_be_whole():
    assert find_band_axis("a", (41, 61, 9), pan_shape=(102, 152)) == BandAxis(last=True)
    assert find_band_axis("a", (9, 41, 61), pan_shape=(102, 152), default="last") == BandAxis(last=False)


@given(st.tuples(*[st.integers(1, 60)] * 3), st.integers(2, 12), st.integers(-1, 1), st.integers(-1, 1))
def test_an_ordinary_shape_is_kept_or_else_doubted(shape, ratio, extra_rows, extra_cols):
    axis = find_band_axis("a", shape, pan_shape=(ratio * shape[1] + extra_rows, ratio * shape[2] + extra_cols))
    assert not axis.last or (axis.doubt and axis.doubt.level == "warning" and (extra_rows or extra_cols))
