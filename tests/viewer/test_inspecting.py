import csv
from types import SimpleNamespace

import numpy as np
import pytest
from napari.utils.theme import get_theme
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPointF

from napari_rpnn import assess, band_correlation, band_map, band_quality, compare, composite
from napari_rpnn.viewer.dock.dialogs import SaveTarget, write_table


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def click_on_canvas(viewer, position):
    event = SimpleNamespace(type="mouse_press", pos=np.array([5, 5]), position=position)
    steps = viewer.mouse_drag_callbacks[-1](viewer, event)
    next(steps)
    event.type = "mouse_release"
    next(steps, None)


def test_spectra_under_the_cursor_pinned_and_saved(user, pair, tmp_path):
    cube, _, wavelengths = pair
    user.press(user.dock.run)
    page, fused = user.turn_to(user.dock.spectra), user.layer("Fused")
    user.viewer.cursor.position = fused.data_to_world((0, 20, 70))
    user.settle()
    assert_allclose(page.input.getData(), [wavelengths, cube[:, 3, 11]])
    assert_allclose(page.fused.yData, user.fused[:, 20, 70])
    assert page.fused.opts["connect"].tolist() == [True, True, True, True, False, False]
    for pixel in ((20, 70), (71, 0), (72, 0)):
        click_on_canvas(user.viewer, fused.data_to_world((0, *pixel)))
    user.choose(tmp_path / "spectra.csv", page.save)
    assert_allclose(page.pins[71, 0][1].yData, user.fused[:, 71, 0])
    rows = rows_of(tmp_path / "spectra.csv")
    assert [(row["row"], row["column"]) for row in rows[::6]] == [("20", "70"), ("71", "0")]
    assert_allclose([float(row["fused"]) for row in rows[6:]], user.fused[:, 71, 0])
    user.press(page.clear)
    assert not page.pins


def test_quality_flags_a_band_and_a_click_goes_there(newcomer, pair):
    user, (cube, pan, wavelengths) = newcomer, pair
    cube = cube.copy()
    cube[3] = 7
    user.viewer.add_image(cube, metadata={"wavelengths": wavelengths})
    user.viewer.add_image(pan)
    user.set(alpha=0.05)
    user.press(user.dock.run)
    page, rows = user.turn_to(user.dock.quality), band_quality(user.controller.run)
    assert_allclose(page.curves["error"].yData, [row.error for row in rows])
    assert_allclose(page.curves["spatial"].xData, np.delete(wavelengths, 3))
    at = [row.index for row in page.doubtful].index(3)
    page.table.cellClicked.emit(at, 0)
    assert user.viewer.dims.point[0] == 3
    place = page.plot.getViewBox().mapViewToScene(QPointF(wavelengths[1], 0))
    page.plot.scene().sigMouseClicked.emit(SimpleNamespace(scenePos=lambda: place))
    assert user.viewer.dims.point[0] == 1
    for theme in ("light", "dark"):
        user.viewer.theme = theme
        assert page.plot.backgroundBrush().color().getRgb()[:3] == get_theme(theme).background.as_rgb_tuple()


def test_colour_maps_and_the_matrix(user):
    page = user.dock.views
    user.press(page.correlate)
    user.stop_in_band(3)
    run = user.controller.run
    assert_array_equal(page.matrix.image, band_correlation(run))
    user.press(page.colour)
    assert user.in_view == ["Colour of EXP", "PAN", "Colour of Fused"]
    assert_array_equal([user.layer("Colour of EXP").data, user.layer("Colour of Fused").data], composite(run))
    page.preset.value = "false"
    user.press(page.colour, fails="not fused yet")
    page.wavelengths.value = "460 640 550"
    user.press(page.colour)
    assert_array_equal(user.layer("Colour of Fused").data, composite(run, (460, 640, 550))[1])
    for kind in page.kind.choices:
        page.kind.value = kind
        user.press(page.map)
        assert_array_equal(user.layer(f"Map of {kind}").data, band_map(run, kind, 2))
    user.slide_to(0)
    user.settle()
    assert user.in_view == ["EXP", "PAN", "Fused", "Map of detail, band 1"]
    assert_array_equal(user.layer("Map").data, band_map(run, "detail", 0))


def test_scores_of_the_result_and_of_other_methods(user, files, tmp_path):
    page = user.dock.scores
    for name, box in page.methods.items():
        box.value = name in ("exp", "gsa")
    user.press(page.compare)
    assert page.rows == compare(*files, methods=["exp", "gsa"])
    user.press(user.dock.run)
    assert not page.rows
    user.press(page.assess)
    assert page.rows == {"this result": assess(user.controller.run)}
    truth = user.fused * 1.01
    page.truth.value = user.viewer.add_image(truth)
    user.press(page.compare)
    user.choose(tmp_path / "scores.csv", page.save)
    rows = rows_of(tmp_path / "scores.csv")
    assert [row["method"] for row in rows] == ["this result", "exp", "gsa"]
    assert float(rows[0]["psnr"]) == pytest.approx(assess(user.controller.run, truth=truth)["psnr"])


def test_a_table_holds_no_formula(tmp_path):
    write_table(SaveTarget(tmp_path / "a.csv", False, None), [["a", "b", "c"], ["=1+1", -2.0, np.nan]])
    assert rows_of(tmp_path / "a.csv") == [{"a": "'=1+1", "b": "-2.0", "c": ""}]


def test_the_sensor_model_is_drawn_and_summed_up(newcomer):
    user = newcomer
    user.viewer.open_sample("napari-rpnn", "indian-pines-misaligned")
    user.set(bands="5,8,22,23,24")
    user.set(alpha=0.1)
    user.press(user.dock.run)
    page, model = user.turn_to(user.dock.quality), user.controller.run.sensor_model
    page.view.value = "shift and blur"
    assert (page.models.isVisibleTo(page), page.plot.isVisibleTo(page)) == (True, False)
    assert_allclose(page.models.down.yData, [band["shift"][0] / 4 for band in model["bands"]])
    assert_allclose(np.diff(page.models.down.yData), [0, 0, 0.5, 0], atol=0.1)
    assert_allclose(page.models.mtf.yData, [0.35, 0.35, 0.35, 0.2, 0.2], atol=0.06)
    assert np.ptp(np.diff(page.field.lines.yData)[::2]) > 4
    assert "from band 22, 995 nm to band 23" in user.notices
