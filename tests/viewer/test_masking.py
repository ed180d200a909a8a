"""Ground to leave out, from a layer of any kind."""

import numpy as np
from numpy.testing import assert_array_equal

from napari_rpnn import Run
from tests.formats import builders


def test_shapes_labels_and_a_file_mark_the_same_ground(user, files, tmp_path):
    marked = np.zeros((72, 96), np.uint8)
    marked[12:36, 24:60] = 1
    with Run(*files, mask=marked) as run:
        expected = run.scene.masked
    assert expected.any()
    pan, picker = user.dock.pickers.pan.value, user.dock.pickers.mask

    def check():
        user.fuse(method="exp", bands="1")
        assert_array_equal(user.controller.run.scene.masked, expected)

    user.press(user.dock.setup.buttons["mask"])
    picker.value.add_rectangles(np.array([pan.data_to_world((12, 24)), pan.data_to_world((35, 59))]))
    check()
    picker.value = user.viewer.add_labels(marked[::3, ::3], scale=(15, 15), translate=(7.5, 7.5))
    check()
    path = builders.geotiff(tmp_path / "mask.tif", marked[::2, ::2], pixel=10.0)
    (picker.value,) = user.viewer.open(path, plugin="napari-rpnn")
    assert user.dock.pickers.pan.value is pan
    check()
    user.viewer.layers.remove(picker.value)
    user.fuse()
    assert user.controller.run.scene.masked is None


def test_the_region_is_the_view_or_the_selected_shapes(user):
    user.fuse(method="exp")
    user.zoom_to(30, 40, 10, 10)
    user.press(user.dock.setup.buttons["region"])
    top, left, height, width = user.controller.settings.recipe().settings.region
    assert (top + height / 2, left + width / 2, min(height, width)) == (35, 45, 12)
    pan = user.layer("PAN")
    user.viewer.add_shapes(ndim=2).add_rectangles(np.array([pan.data_to_world((12, 24)), pan.data_to_world((47, 71))]))
    user.press(user.dock.setup.buttons["region"])
    assert user.controller.settings.recipe().settings.region == (12, 24, 36, 48)
