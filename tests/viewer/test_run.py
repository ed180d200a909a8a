import logging
import re
import threading

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from napari_rpnn import Recipe, Run, Settings, pansharpen, read
from napari_rpnn.backend import devices
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.viewer.control.plan import format_duration
from tests.pairs import reference


@pytest.mark.verdict
def test_run_shows_three_panels_and_exports_what_the_api_gives(user, files, pair, tmp_path, monkeypatch):
    threads, fuse = set(), Fusion.fuse_band
    monkeypatch.setattr(Fusion, "fuse_band", lambda *args: threads.add(threading.current_thread()) or fuse(*args))
    assert user.enabled == ["Run"]
    user.press(user.dock.run)
    assert threading.main_thread() not in threads
    expected = reference(*files, alpha=0.05)
    assert_array_equal(user.fused, expected)
    assert user.in_view == ["EXP", "PAN", "Fused"]
    assert user.viewer.canvas.grid.actual_shape(user.viewer.layers) == (1, 3)
    captions = user.controller.panels.annotations.captions()
    assert captions == [((0, 0), "EXP", ""), ((0, 1), "PAN", ""), ((0, 2), "Fused", "")]
    assert_array_equal(user.layer("PAN").data, pair[1])
    assert user.enabled == ["Run", "Export"]
    assert user.viewer.dims.point[0] == 5
    assert user.controller.panels.annotations.caption == f"band 6, {pair[2][5]:.0f} nm"
    assert user.dock.verdict.toPlainText().startswith("Tested on this scene, the error is ")
    assert "Sensor model" not in user.dock.verdict.toPlainText()
    assert "Sensor model" in user.notices
    assert user.pickers.cube.value.name == files[0].name

    user.slide_to(1)
    user.pick(user.dock.details.view, "tuning")
    curves = user.dock.details.charts["tuning"].curves
    assert_allclose([curve.yData for curve in curves], np.transpose(user.controller.run.records[1][-1].losses))

    user.choose(tmp_path / "out", user.dock.export)
    exported = read(tmp_path / "out.tif").cube
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)
    assert_allclose(exported.wavelengths, pair[2])
    assert exported.grid.transform == read(files[1]).cube.grid.transform


def test_pause_stop_and_going_on_inside_a_band(user, files, tmp_path):
    with user.inside_band(2):
        assert user.enabled == ["Pause", "Stop"]
        user.until(lambda: re.fullmatch(r"Fused band 2, 548 nm: 2 of 6, \d+ s left", user.dock.status.line.text()))
        user.press(user.dock.pause, wait=False)
        user.qtbot.wait(100)
    user.qtbot.wait(400)
    assert user.enabled == ["Resume", "Stop", "Export"]
    assert len(user.controller.run.finished) == 2
    user.press(user.dock.stop)
    assert user.enabled == ["Run", "Export"]
    assert user.said == "Stopped. Pressing Run continues from band 3. Export writes only 2 of 6 bands."
    user.move(method="gsa")
    assert "Run starts again, since method changed." in user.said
    user.move(method="rpnn")
    expected = reference(*files, alpha=0.05)
    user.choose(tmp_path / "part.tif", user.dock.export)
    assert user.said.startswith("Exported only 2 of 6 bands to part.tif.")
    assert_array_equal(read(tmp_path / "part.tif").cube.data[:], expected[:2])

    run, progress = user.controller.run, [user.dock.status.bar.value]
    user.dock.status.bar.changed.connect(progress.append)
    with user.inside_band(3):
        user.press(user.dock.pause, wait=False)
        user.press(user.dock.pause, wait=False)
        user.slide_to(0)
    user.settle()
    assert user.controller.run is run
    assert (progress[0], progress[-1], progress) == (333, 1000, sorted(progress))
    assert_array_equal(user.fused, expected)
    assert user.viewer.dims.point[0] == 0


def test_a_slider_applies_from_the_next_band_and_the_export_repeats_it(user, files, tmp_path):
    with user.inside_band(2):
        user.dock.beta.value = 3.0
    user.settle()
    assert user.controller.run.recipe.tuned.keys() == {4, 5, 6}
    user.dock.adjust.range.value = "2"
    user.press(user.dock.adjust.apply)
    first = user.fused
    user.choose(tmp_path / "out.tif", user.dock.export)

    user.press(user.dock.adjust.reset)
    assert user.controller.pair.settings.recipe() == Recipe()
    assert user.dock.form.controls["sigma"].value == 6
    run = user.controller.run
    user.choose(tmp_path / "out.tif", user.dock.advanced.files.load)
    user.press(user.dock.run)
    assert user.controller.run is not run
    assert_array_equal(user.fused, first)
    assert not np.array_equal(first, reference(*files, alpha=0.05))


def test_errors_are_one_sentence_and_leave_run_usable_and_unexpected_ones_are_logged(user, monkeypatch, caplog):
    wavelengths = user.dock.form.controls["wavelengths"]
    wavelengths.value = "500, 600"
    user.press(user.dock.run, fails="2 wavelengths for the 6 bands")
    wavelengths.value = "<b>missing</b>.txt"
    user.press(user.dock.run, fails="b>.txt")
    assert user.dock.status.line.textFormat().name == "PlainText"
    wavelengths.value = ""
    assert user.dock.status.error is None
    user.set(gain="7")
    user.press(user.dock.run, fails="gain must be a number from 0.02 to 0.95")
    assert not caplog.records
    user.move(gain="")

    def broken(*_):
        raise RuntimeError("The device\nfell over")

    with monkeypatch.context() as patch:
        patch.setattr(Fusion, "fuse_band", broken)
        user.press(user.dock.run, fails="Unexpected RuntimeError: The device fell over.")
    (record,) = caplog.records
    assert (record.name, record.levelno, record.exc_info[0]) == ("napari_rpnn", logging.ERROR, RuntimeError)
    assert user.enabled == ["Run"]
    user.press(user.dock.run)
    assert len(user.fused) == 6


def test_the_dock_says_what_to_do_when_torch_cannot_load_after_qt(newcomer, monkeypatch):
    assert newcomer.dock.form.controls["device"].current_choice == f"auto ({devices.available()[0]})"

    def unloadable():
        error = OSError("A dynamic link library (DLL) initialization routine failed")
        error.winerror = 1114
        raise error

    newcomer.close_dock()
    monkeypatch.setattr(devices, "available", unloadable)
    newcomer.open_dock()
    assert "napari-rpnn view" in newcomer.dock.status.error


def test_settings_reach_the_run_and_backward_fills_from_the_end(user, files, pair, tmp_path):
    assert user.dock.form.controls.keys() == {"wavelengths", "cube", "pan", "mask", "truth", *vars(Settings())} - {
        "image",
        "calibrate",
    }
    listed = tmp_path / "nm.txt"
    listed.write_text("450\n550\n650\n850\n1400\n2100\n")
    user.choose(listed, user.dock.advanced.buttons["wavelengths"])
    user.move(
        method="rpnn-paper",
        weights="none",
        direction="backward",
        bands="2-6",
        region="6, 12, 48, 60",
        seed="3",
    )
    user.press(user.dock.area.absorption)
    user.stop_in_band(1)
    fused = user.layer("Fused")
    assert (fused.data.shape, fused.translate[0]) == ((2, 48, 60), 2)
    assert_allclose(fused.data_to_world((0, 0, 0))[1:], user.pickers.pan.value.data_to_world((6, 12)))
    user.press(user.dock.run)
    asked = {"method": "rpnn-paper", "weights": "none", "direction": "backward", "seed": 3, "alpha": 0.05}
    assert_array_equal(user.fused, pansharpen(*files, listed, bands="2-4,6", region=(6, 12, 48, 60), **asked))
    user.slide_to(5)
    assert user.dock.look.caption == "band 6, 2100 nm"
    assert user.viewer.dims.point[0] == 3


def test_the_formats_of_export_and_of_the_writer_and_what_they_will_not_replace(user, files, pair, tmp_path):
    user.fuse(method="gsa")
    for name in ("out.tif", "out.img", "out.mat"):
        user.layer("Fused").save(str(tmp_path / name), plugin="napari-rpnn")
        saved = read(tmp_path / name).cube
        assert_array_equal(saved.data[:], user.fused)
        assert_allclose(saved.wavelengths, pair[2])
        assert_allclose(saved.grid.transform, read(files[1]).cube.grid.transform)
        assert Recipe.load(tmp_path / name).settings.method == "gsa"
    with pytest.raises(OSError, match="never overwritten"):
        user.layer("Fused").save(str(files[0]), plugin="napari-rpnn")

    for name, kind in (
        ("a.img", ""),
        ("b.mat", ""),
        ("c", "TIFF stack for Fiji (*.tif)"),
        ("d", "Cloud Optimized GeoTIFF (*.tif)"),
    ):
        user.choose(tmp_path / name, user.dock.export, kind)
        assert_array_equal(read(next(tmp_path.glob(f"{name[0]}.[imt]*"))).cube.data[:], user.fused)
    assert read(tmp_path / "d.tif").cube.provenance["format"] == "cog"
    user.choose(tmp_path / "e", user.dock.export, "Compact, for GDAL and QGIS (*.vrt)")
    assert "differs from the cube by" in user.said
    assert_allclose(read(tmp_path / "e.vrt").cube.data[:], user.fused, rtol=0.03)
    with tifffile.TiffFile(tmp_path / "c.tif") as stack:
        assert stack.is_imagej
    user.choose(tmp_path / "c", user.dock.export, fails="c.tif exists already: choose another name.")
    user.choose(files[1], user.dock.export, fails="is an input")
    user.choose(tmp_path / "nowhere" / "d.tif", user.dock.export, fails="does not exist")
    user.dock.exporting.dtype.value = "uint16"
    user.choose(tmp_path / "c.tif", user.dock.export)
    assert tifffile.imread(tmp_path / "c.tif").dtype == np.uint16


def test_export_compresses_and_adds_overviews(newcomer, tmp_path):
    user, pan = newcomer, np.random.default_rng(0).random((40, 1200), np.float32)
    user.viewer.add_image(pan.reshape(1, 10, 4, 300, 4).mean(axis=(2, 4)).repeat(2, 0))
    user.viewer.add_image(pan)
    user.fuse(method="exp")
    user.dock.exporting.compress.value = user.dock.exporting.overviews.value = True
    user.choose(tmp_path / "out.tif", user.dock.export)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.compression
        assert file.overviews(1)
        assert_array_equal(file.read(), user.fused)


def test_a_learned_method_shows_its_training_and_can_be_stopped(newcomer):
    newcomer.viewer.open_sample("napari-rpnn", "indian-pines")
    newcomer.set(method="hyperpnn1", bands="1-4")
    newcomer.press(newcomer.dock.run, wait=False)
    newcomer.until(lambda: "Training" in newcomer.dock.status.line.text() or newcomer.dock.status.error)
    newcomer.press(newcomer.dock.stop)
    assert newcomer.enabled == ["Run"]


@pytest.mark.verdict
def test_the_real_paris_pair_runs_to_the_end(newcomer, shared, tmp_path):
    paths = [shared / "scenes" / "paris" / name for name in ("hs.tif", "pan.tif")]
    newcomer.viewer.open(paths, plugin="napari-rpnn")
    newcomer.fuse(method="inject", bands="1-8")
    newcomer.choose(tmp_path / "paris.tif", newcomer.dock.export)
    fused = newcomer.fused
    (reopened,) = newcomer.viewer.open(tmp_path / "paris.tif", plugin="napari-rpnn")
    with Run(*paths, bands="1-8") as run:
        assert reopened.data.shape == run.fused.shape
    assert_array_equal(np.asarray(reopened.data), fused)
    assert newcomer.pickers.cube.value.name == "hs.tif"


@pytest.mark.parametrize(("seconds", "text"), [(0.2, "1 s"), (89, "89 s"), (700, "12 min"), (7500, "2 h 05 min")])
def test_durations(seconds, text):
    assert format_duration(seconds) == text
