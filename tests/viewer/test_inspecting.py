import csv
from types import SimpleNamespace

import numpy as np
import pytest
from napari.utils.theme import get_theme
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPointF

from napari_rpnn import Run, assess, band_correlation, band_quality, compare
from napari_rpnn.viewer.dock.dialogs import SaveTarget, write_table


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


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
        user.click_on_canvas(fused.data_to_world((0, *pixel)))
    assert_allclose(list(user.controller.panels.annotations.pins)[1], fused.data_to_world((0, 71, 0))[1:])
    user.slide_to(2)
    assert page.plot.marker.value() == pytest.approx(wavelengths[2])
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
    page, rows = user.turn_to(user.dock.bands), band_quality(user.controller.run)
    records = [made[-1] for made in user.controller.run.records.values() if made[-1].losses]
    assert_allclose(page.curves["error"].yData, [row.error for row in rows])
    assert_allclose(page.curves["spatial after"].xData, np.delete(wavelengths, 3))
    assert_allclose(page.curves["spatial after"].yData, [record.losses[-1][1] for record in records])
    assert_allclose(page.curves["spectral before"].yData, [record.losses[0][0] for record in records])
    at = [row.index for row in page.doubtful].index(3)
    page.table.native.cellClicked.emit(at, 0)
    assert user.viewer.dims.point[0] == 3
    place = page.plots[0].getViewBox().mapViewToScene(QPointF(wavelengths[1], 0))
    page.plots[0].scene().sigMouseClicked.emit(SimpleNamespace(scenePos=lambda: place))
    assert user.viewer.dims.point[0] == 1
    for theme in ("light", "dark"):
        user.viewer.theme = theme
        assert page.plots[0].backgroundBrush().color().getRgb()[:3] == get_theme(theme).background.as_rgb_tuple()


def test_a_flag_blames_noise_only_in_a_noisy_band(pair):
    cube = pair[0].copy()
    cube[1] = np.random.default_rng(0).normal(3000, 300, cube[1].shape)
    with Run(cube, pair[1], pair[2], method="gs") as run:
        list(run.work())
        flagged = {row.index: "noisy" in row.doubt for row in band_quality(run) if row.doubt}
    assert len(flagged) > 1
    assert [index for index, noisy in flagged.items() if noisy] == [1]


def test_scores_of_the_result_and_of_other_methods(user, files, tmp_path):
    page = user.dock.scores
    for name, box in page.methods.items():
        box.value = name in ("exp", "gsa")
    user.press(page.compare)
    assert page.rows == compare(*files, methods=["exp", "gsa"])
    exp, gsa = ([page.table.native.item(down, across).text() for across in range(5)] for down in range(2))
    assert (exp[0], "★" in exp[4], "★" in gsa[3], "★" in gsa[4]) == ("EXP", False, True, True)
    assert ("detail" in exp[1], "detail" in gsa[1]) == (True, False)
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
    page, model = user.turn_to(user.dock.bands), user.controller.run.sensor_model
    assert_allclose(page.curves["down"].yData, [band["shift"][0] / 4 for band in model["bands"]])
    assert_allclose(np.diff(page.curves["down"].yData), [0, 0, 0.5, 0], atol=0.1)
    assert_allclose(page.curves["mtf"].yData, [0.35, 0.35, 0.35, 0.2, 0.2], atol=0.06)
    user.slide_to(3)
    user.turn_to(user.dock.adjust)
    spectral = user.dock.adjust.curves["spectral"].yData
    assert spectral[-1] < 0.8 * spectral[0]
    user.turn_to(page)
    for view in ("field", "matrix"):
        page.view.value = view
        user.settle()
    assert np.ptp(np.diff(page.arrows.yData)[::2]) > 4
    assert_array_equal(page.matrix.image, band_correlation(user.controller.run))
    assert "from band 22, 995 nm to band 23" in user.notices
