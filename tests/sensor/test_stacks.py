"""Where the sample of a scene is taken."""

import numpy as np
import pytest

from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor import stacks
from tests.sensor.grounds import calibrated, cube_of, farmland, island, scene_of

TOWN = np.s_[140:172, 1052:1084]  # In PAN pixels, between the windows of an even sample.


@pytest.fixture(scope="module")
def sea():
    truth = np.full((3, 1600, 1600), 0.1)
    truth[:, *TOWN] = farmland(32)
    return cube_of(truth, 2, np.reshape([0.4, -0.3], (2, 1, 1))), truth.mean(0)


def test_a_small_town_in_a_wide_sea_is_measured(sea):
    found = calibrated(*sea)
    assert found.field is None
    assert found.model.shift == pytest.approx((0.8, -0.6), abs=0.05)


def test_some_windows_go_to_the_town_and_the_rest_stay_spread(sea):
    cube = np.random.default_rng(0).normal(sea[0], 0.001)
    cube[:, 500:600, :300] = np.nan
    scene = scene_of(cube, sea[1])
    windows = stacks.spread_windows(full_window((800, 800)), scene.valid, 30, 16, detail=stacks.detail_map(scene))
    taken = np.zeros((800, 800), bool)
    for window in windows:
        taken[window] = True
    assert len(windows) == 16
    assert taken.repeat(2, 0).repeat(2, 1)[TOWN].all()
    assert taken.reshape(2, 400, 2, 400).any((1, 3)).all()


def test_detail_changes_nothing_where_the_windows_cover_the_area():
    area, valid = full_window((60, 60)), np.ones((60, 60), bool)
    detail = island(farmland(60), np.s_[:9, :9])[0]
    assert stacks.spread_windows(area, valid, 30, 4, detail=detail) == stacks.spread_windows(area, valid, 30, 4)
