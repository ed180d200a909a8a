"""Colours, comparisons, the shared stretch, the caption and the cursor's place."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QSlider

from napari_rpnn import band_map, read
from napari_rpnn.viewer.layers.pictures import stretch_bands, stretch_to, stretched
from tests.formats import builders, products


def test_one_control_chooses_colours_a_saved_picture_keeps_its_crs_and_an_unfused_band_says_so(user, files, tmp_path):
    user.stop_in_band(3)
    run = user.controller.run
    user.look(colours="true")
    assert user.in_view == ["Colour of EXP", "PAN", "Colour of Fused"]
    assert_array_equal(user.values("Colour of EXP"), run.exp[[2, 1, 0]])
    assert_array_equal(user.values("Colour of Fused"), user.fused[[2, 1, 0]])
    assert (user.dock.look.caption, user.notes) == ("RGB: bands 3, 2, 1", ["", "", ""])
    user.viewer.layers.selection.active = user.layer("Colour of Fused")
    user.viewer.layers.save(str(tmp_path / "colour.tif"), selected=True, plugin="napari-rpnn")
    saved = read(tmp_path / "colour.tif").cube
    assert (saved.grid, saved.colours) == (read(files[1]).cube.grid, ("red", "green", "blue"))

    user.look(colours="false")
    assert user.notes == ["", "", "not fused yet"]
    user.look(typed="460 640 550", colours="typed")
    assert_array_equal(user.values("Colour of Fused"), user.fused[[0, 2, 1]])
    user.dock.look.typed.value = "460 red"
    user.dock.look.typed.native.editingFinished.emit()
    assert "three numbers" in user.dock.status.error
    user.look(colours="")
    user.slide_to(4)
    assert (user.dock.status.error, len(user.viewer.layers)) == (None, 5)
    assert user.dock.look.caption == f"band 5, {run.wavelengths[4]:.0f} nm, not fused yet"


def test_swipe_flicker_difference_and_the_maps(user, files):
    user.fuse(method="gsa")
    user.slide_to(2)
    run, layer = user.controller.run, user.layer("Fused")
    exp, fused = run.exp[2], user.fused[2]
    user.look(compare="swipe")
    user.viewer.cursor.position = layer.data_to_world((2, 20, 70))
    user.settle()
    assert_array_equal(user.values("Swipe")[0], np.hstack([exp[:, :70], fused[:, 70:]]))
    size, _, west, _, _, north = read(files[1]).cube.grid.transform[:6]
    place = f"x {west + 70.5 * size:.1f}, y {north - 20.5 * size:.1f} (row 20, col 70)"
    assert user.status_bar() == ["band 3", place]
    user.look(compare="alone")
    assert user.status_bar() == ["band 3", place, f"Fused: {fused[20, 70]:.5g}"]
    user.look(compare="flicker")
    for image in (fused, exp):
        user.until(lambda image=image: np.array_equal(user.values("Flicker")[0], image))
    user.look(compare="difference")
    assert user.in_view == ["EXP", "Fused", "Difference"]
    assert_array_equal(user.values("Difference")[0], fused - exp)
    red, _, blue, _ = np.moveaxis(np.asarray(user.layer("Difference").data).astype(int), 2, 0)
    assert np.corrcoef((red - blue).flat, (fused - exp).flat)[0, 1] > 0.9
    for kind, band in (("correlation", 2), ("error", 2), ("error", 0)):
        user.slide_to(band)
        user.look(compare=kind)
        assert_array_equal(user.values(kind.capitalize())[0], band_map(run, kind, band))


@pytest.mark.usefixtures("side_panels")
def test_the_stretch_is_shared_follows_the_view_and_can_be_locked(newcomer, pair):
    user, (cube, pan, _) = newcomer, (array.copy() for array in pair)
    cube[:, :, 10:] += 30000
    pan[:, 60:] += 30000
    user.viewer.add_image(cube)
    user.viewer.add_image(pan)
    user.fuse(method="exp")
    exp, fused = user.layer("EXP"), user.layer("Fused")

    def limits(band):
        user.slide_to(band)
        user.settle()
        assert (exp.contrast_limits, exp.gamma) == (fused.contrast_limits, fused.gamma)
        return exp.contrast_limits

    assert limits(1)[1] > 30000
    user.zoom_to(30, 4, 10, 10)
    dark = limits(1)
    assert dark[0] < np.median(cube[1, :, :4]) < dark[1] < 15000
    user.look(stretch="area")
    user.zoom_to(0, 0, 72, 96)
    assert limits(1) == dark
    assert dark != limits(4)
    assert limits(4)[1] < 15000
    exp.contrast_limits = (1000, 5000)
    assert limits(0) == [1000, 5000]
    assert user.dock.look.stretch.value == "values"


def test_land_among_clouds_is_not_black():
    random = np.random.default_rng(0)
    land, clouds = random.normal(7000, 500, 800), random.uniform(15000, 50000, 200)
    paint = stretched([stretch_to(np.concatenate([land, clouds]))])
    assert 0.25 < np.median(paint(land[None, None])) < 0.5


def test_clouds_are_white_in_colour():
    random = np.random.default_rng(0)
    land = np.stack([random.normal(7000 + 2.2 * spread, spread, 800) for spread in (200, 1000, 400)])
    clouds = np.tile(np.linspace(20000, 50000, 200), (3, 1))
    colours = stretched(stretch_bands(np.hstack([land, clouds])))(clouds[:, None])
    assert np.ptp(colours, axis=0).max() < 0.05


def test_the_predicted_error_and_an_index_are_layers_and_exports(user, tmp_path):
    user.fuse()
    run = user.controller.run
    user.slide_to(2)
    user.look(compare="predicted")
    assert_array_equal(user.values("Predicted error")[0], run.error[2])
    user.export(tmp_path / "error.tif", "error")
    assert_array_equal(read(tmp_path / "error.tif").cube.data[2], run.error[2])
    user.look(compare="beside", colours="ndvi")
    assert user.in_view == ["NDVI of EXP", "PAN", "NDVI of Fused"]
    for name, cube in (("NDVI of EXP", run.exp[:]), ("NDVI of Fused", user.fused)):
        assert_array_equal(user.values(name)[0], (cube[4] - cube[2]) / (cube[4] + cube[2]))
    user.export(tmp_path / "ndvi.tif", "ndvi")
    assert_array_equal(read(tmp_path / "ndvi.tif").cube.data[:], user.values("NDVI of Fused"))
    user.export(tmp_path / "out.tif", "both")
    assert user.said == "Exported 6 bands to out.tif, with out.html."
    assert_array_equal(read(tmp_path / "out.tif").cube.data[:], user.fused)
    assert "6 bands of 72 x 96 pixels" in (tmp_path / "out.html").read_text("utf-8")


def test_sentinel2_is_offered_alone_too_and_has_true_colour_and_ndvi_from_its_sharp_bands(newcomer, tmp_path):
    user = newcomer
    cube = builders.geotiff(tmp_path / "cube.tif", builders.pattern((20, 8, 12)), 500 + 20 * np.arange(20))
    product = products.sentinel2(tmp_path, "L1C")
    for path in (cube, product):
        user.viewer.open(path, plugin="napari-rpnn")
    user.settle()
    hyperspectral, coarse, fine = user.viewer.layers
    pairs = user.dock.opening.pairs
    assert [pair.layers for pair in pairs.choices] == [(hyperspectral, fine), (coarse, fine)]
    assert user.controller.pair.cube is hyperspectral

    user.pick(pairs, pairs.choices[1])
    user.fuse(method="exp")
    user.look(colours="true")
    assert user.dock.look.caption == "RGB: bands B04, B03, B02"
    user.look(colours="ndvi")
    assert user.in_view == ["NDVI of EXP", "NDVI of the sharp image", "NDVI of Fused"]
    user.export(tmp_path / "ndvi.tif", "ndvi")
    assert_array_equal(read(tmp_path / "ndvi.tif").cube.data[:], user.values("NDVI of the sharp image"))
    assert user.suggested == tmp_path / f"{product.stem}-NDVI.tif"  # Neither inside it, nor named after one band.
    user.export(tmp_path / "all.tif", "stack")
    assert len(read(tmp_path / "all.tif").cube.data) == 10


def test_the_mouse_wheel_changes_no_box(user):
    controls = user.dock.native.findChildren((QComboBox, QAbstractSpinBox, QSlider))
    before = [control.property("currentIndex") or control.property("value") for control in controls]
    for control in controls:
        buttons, keys, phase = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
        turn = QWheelEvent(QPointF(3, 3), QPointF(3, 3), QPoint(), QPoint(0, -120), buttons, keys, phase, False)
        QApplication.sendEvent(control, turn)
    assert user.dock.exporting.dtype.native in controls
    assert [control.property("currentIndex") or control.property("value") for control in controls] == before
