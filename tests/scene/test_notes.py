"""Which zeros become nodata, and which notes put a result in doubt."""

import numpy as np
import pytest

from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from tests.formats import builders
from tests.pairs import make_pair
from tests.scene.checks import doubts, scene_of


@pytest.mark.parametrize("bands", ["5-9", "9"])
def test_a_lake_that_is_zero_in_the_selected_bands_alone_is_not_nodata(bands):
    pair = make_pair(bands=9)
    pair.hs[4:, :6, 10:] = 0
    pair.hs[:, 12:, :3] = 0
    pair.hs[0], pair.hs[1] = 7, np.nan  # Such bands say nothing of the footprint.
    expected = np.ones((14, 18), bool)
    expected[12:, :3] = False
    np.testing.assert_array_equal(scene_of(pair.hs, pair.pan, bands=bands).valid, expected)


@pytest.mark.parametrize(("corner", "most"), [(1, 8), (0, 20)])
def test_few_unselected_bands_are_read_for_the_footprint(corner, most):
    pair, touched = make_pair(bands=200), set()
    pair.hs[:, :3, :3] *= corner

    def read(band, rows, cols):
        if rows.stop - rows.start > 4:  # A few rows tell that a band is not constant.
            touched.add(band)
        return pair.hs[band, rows, cols]

    scene = scene_of(Raster(LazyCube(pair.hs.shape, read), "a"), pair.pan, bands="1-4")
    assert scene.valid[0, 0] == corner
    assert len(touched) <= most


@pytest.mark.parametrize("georeferenced", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("related", [True, False])
def test_sizes_that_do_not_match_are_a_doubt_unless_the_fit_settles_them(tmp_path, pair, georeferenced, related):
    pan = pair.pan if related else np.random.default_rng(0).random(pair.pan.shape, np.float32)
    pair.pan = np.pad(pan, ((0, 2), (0, 0)), "edge")
    files = pair.files(tmp_path)
    scene = scene_of(*(files[i] if i in georeferenced else pair.inputs[i] for i in (0, 1)))
    assert any("top left corner" in note for note in scene.notes) == (len(georeferenced) < 2)
    assert len(doubts(scene)) == (len(georeferenced) < 2 and not related)


def test_ordinary_facts_are_not_doubts(tmp_path, pair):
    hs = builders.envi(tmp_path / "a.img", pair.hs, fields={"bbl": "{1,0,1,1,1}"})
    scene = scene_of(hs, pair.pan)
    assert len(scene.notes) >= 2
    assert not doubts(scene)
