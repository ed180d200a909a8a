import csv
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from napari.utils.theme import get_theme
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPointF

from napari_rpnn import Run, assess, band_correlation, band_quality, compare, spectra
from tests.formats.builders import UTM
from tests.vectors import vector_file


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def click_on_plot(plot, x):
    place = plot.getViewBox().mapViewToScene(QPointF(x, 0))
    plot.scene().sigMouseClicked.emit(SimpleNamespace(scenePos=lambda: place))


def test_spectra_under_the_cursor_pinned_and_saved(user, pair, tmp_path):
    cube, _, wavelengths = pair
    user.press(user.dock.run)
    page, fused = user.turn_to(user.dock.spectra), user.layer("Fused")
    user.viewer.cursor.position = fused.data_to_world((0, 20, 70))
    user.settle()
    run = user.controller.run
    assert_allclose(page.pointed.cube.getData(), [wavelengths, cube[:, 3, 11]])
    assert_allclose(page.pointed.fused.yData, user.fused[:, 20, 70])
    assert_allclose(
        np.diff([edge.yData for edge in page.pointed.error], axis=0)[0], 2 * run.error[:, 20, 70], rtol=1e-4
    )
    assert page.pointed.fused.opts["connect"].tolist() == [True, True, True, True, False, False]
    pixels = [(20, 70), (71, 0), (72, 0), *((5, col) for col in range(8))]
    user.click_on_canvas(*(fused.data_to_world((0, *pixel)) for pixel in pixels))
    pins = user.controller.panels.annotations.pins
    assert_allclose(pins[1].places, [fused.data_to_world((0, 71, 0))[1:]])
    assert (page.legend.count(), len({pin.colour for pin in pins}), page.legend.item(1).text()) == (
        10,
        10,
        "row 71, col 0",
    )
    user.slide_to(2)
    user.settle()
    assert page.plot.marker.value() == pytest.approx(wavelengths[2])
    assert_allclose(page.curves[1].fused.yData, user.fused[:, 71, 0])
    user.export(tmp_path / "spectra.csv", "spectra")
    rows = rows_of(tmp_path / "spectra.csv")[6:12]
    assert (rows[0]["name"], float(rows[0]["x"]), float(rows[0]["y"])) == (
        "row 71, col 0",
        UTM[1] + 2.5,
        UTM[2] - 357.5,
    )
    assert_allclose([float(row["value"]) for row in rows], user.fused[:, 71, 0])
    user.press(page.clear)
    assert (page.curves, page.legend.count(), user.controller.panels.annotations.pins) == ([], 0, [])


def test_field_plots_load_with_their_names_and_export_as_the_command_does(user, tmp_path):
    user.fuse(method="gsa", region="6, 12, 48, 60")
    plots = {"<b>oak</b>": shapely.Point(30.5, 20.5), "meadow": shapely.box(20, 10, 26, 14), "far": shapely.Point(0, 0)}
    path = vector_file(tmp_path / "plots.geojson", plots, pixel=5)
    page = user.turn_to(user.dock.spectra)
    user.choose(vector_file(tmp_path / "wrong.geojson", plots, pixel=500), page.load)
    assert "Off the result: 3." in user.said
    user.choose(path, page.load)
    page.radius.value = 6
    user.settle()
    assert [page.legend.item(at).text() for at in range(3)] == ["<b>oak</b>", "meadow", "far (off the scene)"]
    page.legend.item(1).setSelected(True)
    (curves,) = page.curves
    assert_allclose(curves.fused.yData, user.fused[:, 4:8, 8:14].mean((1, 2)), rtol=1e-6)
    user.export(tmp_path / "dock.csv", "spectra")
    assert "off the scene: far" in user.said
    user.export(tmp_path / "out.tif")
    spectra(tmp_path / "out.tif", path, radius=6, output=tmp_path / "command.csv")
    assert rows_of(tmp_path / "dock.csv") == rows_of(tmp_path / "command.csv")


def test_the_loss_plots_hold_the_whole_run_against_exp_and_a_click_goes_to_a_band(user, pair):
    spectral, spatial = user.dock.adjust.plots
    with user.inside_band(2):
        user.until(lambda: spatial.fused.xData is not None and len(spatial.fused.xData) == 2)
    user.settle()
    for which, plot in enumerate((spectral, spatial)):
        assert_allclose(plot.fused.xData, pair[2])
        assert (plot.fused.yData < plot.exp.yData).all()
        losses = [np.array(made[-1].losses)[[0, -1], which] for made in user.controller.run.records.values()]
        assert_allclose(plot.tuning.opts["height"], [max(100 * (1 - last / first), 0) for first, last in losses])
    assert spatial.fused.yData[1] < spatial.fused.yData[4]  # The PAN covers the green, and not the infrared.
    click_on_plot(spatial, pair[2][1])
    assert user.viewer.dims.point[0] == 1


@pytest.mark.usefixtures("brief_tuning")
def test_quality_flags_a_band_and_a_click_goes_there(newcomer, pair):
    user, (cube, pan, wavelengths) = newcomer, pair
    cube = cube.copy()
    cube[3] = 7
    user.viewer.add_image(cube, metadata={"wavelengths": wavelengths})
    user.viewer.add_image(pan)
    user.set(alpha=0.05)
    user.press(user.dock.run)
    page, rows = user.turn_to(user.dock.details), band_quality(user.controller.run)
    user.pick(page.view, "doubts")
    chart = page.charts["doubts"]
    assert_allclose(chart.error.yData, [row.error for row in rows])
    at = [row.index for row in chart.doubtful].index(3)
    chart.table.native.cellClicked.emit(at, 0)
    assert user.viewer.dims.point[0] == 3
    user.pick(page.view, "model")
    plot = page.charts["model"].shift
    click_on_plot(plot, wavelengths[1])
    assert user.viewer.dims.point[0] == 1
    assert_allclose(user.turn_to(user.dock.adjust).plots[1].fused.xData, np.delete(wavelengths, 3))
    for theme in ("light", "dark"):
        user.viewer.theme = theme
        assert plot.backgroundBrush().color().getRgb()[:3] == get_theme(theme).background.as_rgb_tuple()


def test_a_flag_blames_noise_only_in_a_noisy_band(pair):
    cube = pair[0].copy()
    cube[1] = np.random.default_rng(0).normal(3000, 300, cube[1].shape)
    with Run(cube, pair[1], pair[2], method="gs") as run:
        list(run.work())
        flagged = {row.index: "noisy" in row.doubt for row in band_quality(run) if row.doubt}
    assert len(flagged) > 1
    assert [index for index, noisy in flagged.items() if noisy] == [1]


def test_scores_of_the_result_and_of_other_methods_appear_row_by_row_and_stay_after_stop(user, files, tmp_path):
    page = user.turn_to(user.dock.scores)
    for name, box in page.methods.items():
        box.value = name in ("exp", "gs", "hyperpnn1")
    user.press(page.compare, wait=False)
    user.until(lambda: page.table.native.rowCount() == 2)
    user.press(user.dock.stop)
    assert [page.table.native.item(at, 0).text() for at in range(page.table.native.rowCount())] == ["EXP", "GS"]

    for name, box in page.methods.items():
        box.value = name in ("exp", "gsa")
    user.press(page.compare)
    assert user.controller.pair.scores == compare(*files, methods=["exp", "gsa"])
    exp, gsa = ([page.table.native.item(down, across).text() for across in range(5)] for down in range(2))
    assert (exp[0], "★" in exp[4], "★" in gsa[3], "★" in gsa[4]) == ("EXP", False, True, True)
    assert ("detail" in exp[1], "detail" in gsa[1]) == (True, False)
    user.fuse(method="gs")
    assert not user.controller.pair.scores
    user.press(page.assess)
    assert user.controller.pair.scores == {"this result": assess(user.controller.run)}
    truth = user.fused * 1.01
    user.pickers.truth.value = user.viewer.add_image(truth)
    user.press(page.compare)
    user.choose(tmp_path / "scores.csv", page.save)
    rows = rows_of(tmp_path / "scores.csv")
    assert [row["method"] for row in rows] == ["this result", "exp", "gsa"]
    assert float(rows[0]["psnr"]) == pytest.approx(assess(user.controller.run, truth=truth)["psnr"])


def test_the_sensor_model_is_drawn_and_summed_up(newcomer):
    user = newcomer
    user.viewer.open_sample("napari-rpnn", "indian-pines-misaligned")
    user.set(bands="5,8,22,23,24")
    user.set(alpha=0.1)
    user.press(user.dock.run)
    page, model = user.turn_to(user.dock.details), user.controller.run.sensor_model
    user.pick(page.view, "model")
    chart = page.charts["model"]
    assert_allclose(chart.down.yData, [band["shift"][0] / 4 for band in model["bands"]])
    assert_allclose(np.diff(chart.down.yData), [0, 0, 0.5, 0], atol=0.1)
    assert_allclose(chart.mtf.yData, [0.35, 0.35, 0.35, 0.2, 0.2], atol=0.06)
    user.slide_to(3)
    user.pick(page.view, "tuning")
    spectral = page.charts["tuning"].curves[0].yData
    assert spectral[-1] < 0.8 * spectral[0]
    step = user.turn_to(user.dock.adjust).plots[0].steps.xData
    assert_allclose(step, user.controller.run.wavelengths[2:4].mean())
    user.turn_to(page)
    for view in ("field", "matrix"):
        page.view.value = view
        user.settle()
    assert np.ptp(np.diff(page.charts["field"].arrows.yData)[::2]) > 4
    assert_array_equal(page.charts["matrix"].matrix.image, band_correlation(user.controller.run))
    user.pick(page.view, "words")
    assert "from band 22, 995 nm to band 23" in user.notices
