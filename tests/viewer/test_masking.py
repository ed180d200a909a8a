"""Ground to leave out, from a layer of any kind."""

import numpy as np
import shapely
from numpy.testing import assert_array_equal

from napari_rpnn import Run, pansharpen
from tests.formats import builders
from tests.vectors import vector_file


def is_outlined(user, polygon):
    """Whether the canvas outlines a polygon of (row, col) from the PAN's outer corner, and nothing else."""
    (pin,) = user.controller.panels.annotations.area
    drawn = shapely.Polygon([user.pickers.pan.value.world_to_data(place) + 0.5 for place in pin.places])
    return drawn.hausdorff_distance(polygon) < 0.01


def test_shapes_labels_and_a_file_mark_the_same_ground(user, files, tmp_path):
    marked = np.zeros((72, 96), np.uint8)
    marked[12:36, 24:60] = 1
    with Run(*files, mask=marked) as run:
        expected = run.scene.masked
    assert expected.any()
    pan, picker = user.pickers.pan.value, user.pickers.mask

    def check():
        user.fuse(method="exp", bands="1")
        assert_array_equal(user.controller.run.scene.masked, expected)

    user.press(user.dock.advanced.buttons["mask"])
    picker.value.add_rectangles(np.array([pan.data_to_world((12, 24)), pan.data_to_world((35, 59))]))
    check()
    picker.value = user.viewer.add_labels(marked[::3, ::3], scale=(15, 15), translate=(7.5, 7.5))
    check()
    path = builders.geotiff(tmp_path / "mask.tif", marked[::2, ::2], pixel=10.0)
    (picker.value,) = user.viewer.open(path, plugin="napari-rpnn")
    assert user.pickers.pan.value is pan
    check()
    user.viewer.layers.remove(picker.value)
    user.fuse()
    assert user.controller.run.scene.masked is None


def test_the_area_is_the_view_a_drawn_polygon_or_a_file(user, files, tmp_path):
    user.fuse(method="exp")
    area = user.dock.area
    assert area.plan.text() == "6 bands of 72 x 96 pixels, 0.166 MB, by exp."
    user.zoom_to(30, 40, 10, 10)
    user.pick(area.choice, "view")
    top, left, height, width = user.controller.pair.settings.recipe().settings.region
    assert (top + height / 2, left + width / 2, min(height, width)) == (35, 45, 12)
    assert is_outlined(user, shapely.box(top, left, top + height, left + width))

    corners = np.array([(12.2, 24.1), (12.2, 71.8), (47.7, 24.1)])
    path = vector_file(tmp_path / "field.gpkg", {"field": shapely.Polygon(corners[:, ::-1])}, pixel=5)
    expected = pansharpen(*files, method="exp", area=path)
    user.pick(area.choice, "drawn")
    user.layer("Area").add_polygons(np.array([user.pickers.pan.value.data_to_world(at - 0.5) for at in corners]))
    user.fuse()
    assert_array_equal(user.fused, expected)
    assert np.isnan(expected[:, -1, -1]).all()

    user.pick(area.choice, "all")
    assert "72 x 96" in area.plan.text()
    assert not user.controller.panels.annotations.area
    user.answer = (str(path), "")
    user.pick(area.choice, "file")
    assert "36 x 48" in area.plan.text()
    assert user.in_view == [file.name for file in files]
    assert is_outlined(user, shapely.Polygon(corners))
    user.fuse()
    assert_array_equal(user.fused, expected)
    assert not user.controller.panels.annotations.area

    # Settings from an export hold the outline that was fused, whatever has become of its file.
    user.export(tmp_path / "out.tif")
    path.unlink()
    user.pick(area.choice, "all")
    user.choose(tmp_path / "out.tif", user.dock.advanced.files.load)
    assert "36 x 48" in area.plan.text()


def test_a_reopened_run_with_a_drawn_mask_can_be_run_again_and_again(user):
    user.set(bands="1-3")
    user.press(user.dock.advanced.buttons["mask"])
    user.pickers.mask.value.add_rectangles(np.array([[60, 120], [180, 300]]))
    user.stop_in_band(2)
    masked = user.controller.run.scene.masked
    user.close_dock()
    user.viewer.layers.clear()
    user.open_dock()
    user.press(user.dock.advanced.files.reopen)
    for method in ("gsa", "exp"):
        user.fuse(method=method)
        assert_array_equal(user.controller.run.scene.masked, masked)
