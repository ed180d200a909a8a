import shlex

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication

from napari_rpnn import Recipe, Run, Settings, pansharpen, preview, sweep


def test_preview_before_any_run_in_view_in_a_rectangle_and_live(user, files):
    trial = user.turn_to(user.dock.trial)
    user.viewer.fit_to_view()
    user.slide_to(3)
    user.press(trial.preview)
    assert user.in_view[:2] == ["EXP", "PAN"]
    with Run(*files, alpha=0.05) as run:
        assert_array_equal(user.layer("Preview, band 4").data, preview(run, 3).image)

        user.press(trial.draw)
        assert user.in_view == ["PAN", "Region"]
        pan = user.layer("PAN")
        corners = np.array([pan.data_to_world((11.6, 23.6)), pan.data_to_world((47.4, 71.4))])
        user.layer("Region").add_rectangles(corners)
        user.until(lambda: "EXP" in user.in_view)
        user.press(trial.preview)
        layer = user.layer("Preview")
        assert_array_equal(layer.data, preview(run, 3, (12, 24, 36, 48)).image)
        assert_allclose(layer.data_to_world((0, 0)), pan.data_to_world((12, 24)))

        trial.live.value = True
        user.set(beta=3.0)
        user.slide_to(1)
        user.until(lambda: layer.name.startswith("Preview, band 2") and trial.results[0].sliders["beta"] == 3)
        assert_array_equal(layer.data, preview(run, 1, (12, 24, 36, 48), beta=3).image)
    trial.live.value = False
    user.press(user.dock.run)
    assert_array_equal(user.fused, pansharpen(*files, alpha=0.05, beta=3))
    user.press(user.dock.setup.take_region)
    assert user.controller.settings.recipe().settings.region == (12, 24, 36, 48)


def test_a_sweep_lies_side_by_side_and_a_click_adopts_a_value(user):
    user.press(user.dock.run)
    trial = user.turn_to(user.dock.trial)
    user.slide_to(2)
    trial.values.value = "0.1, -2"
    user.press(trial.sweep, fails="beta must be a number from 0")
    trial.values.value = "0.1, 2.125, 9"
    user.press(trial.sweep)
    assert user.in_view == ["Preview β 0.1", "Preview β 2.125", "Preview β 9"]
    expected = sweep(user.controller.run, 2, "beta", [0.1, 2.125, 9])
    for at, (name, one) in enumerate(zip(user.in_view, expected, strict=True)):
        assert_array_equal(user.layer(name).data, one.image)
        assert trial.table.item(at, 4).text() == f"{one.scores['correlation']:.4g}"
    trial.table.cellClicked.emit(1, 0)
    assert user.controller.run.settings.beta == 2.125
    trial.table.cellClicked.emit(2, 0)
    assert user.dock.form.controls["beta"].value == 9
    user.press(trial.back)
    assert user.in_view == ["EXP", "PAN", "Fused"]

    user.viewer.scene.camera.zoom *= 4
    user.press(trial.preview)
    assert 0 < user.layer("Preview,").data.shape[1] < 48


def test_retune_changes_its_bands_alone_and_undo_is_exact(user):
    user.press(user.dock.run)
    retuning, before = user.dock.trial.retuning, user.fused
    assert not retuning.undo.enabled

    def changed():
        return np.flatnonzero((user.fused != before).any(axis=(1, 2))).tolist()

    user.set(beta=4.0, alpha=0.3)
    user.slide_to(2)
    user.press(retuning.retune)
    assert changed() == [2]
    assert_array_equal(user.layer("Fused")._slice.image.raw, user.fused[2])
    retuning.bands.value = "700-900nm"
    user.press(retuning.retune)
    assert changed() == [2, 3, 4]
    assert user.viewer.dims.point[0] == 2
    user.press(retuning.undo)
    assert changed() == [2]
    user.press(retuning.undo)
    assert changed() == []
    assert_array_equal(user.layer("Fused")._slice.image.raw, before[2])


def test_an_earlier_run_is_kept_beside_the_new_one(user):
    user.press(user.dock.run)
    first = user.fused
    user.dock.trial.keep.value = True
    user.set(method="gsa")
    user.press(user.dock.run)
    kept = user.layer("Kept: rpnn")
    assert user.in_view == ["EXP", "PAN", kept.name, "Fused"]
    assert_array_equal(np.asarray(kept.data), first)
    assert not np.array_equal(user.fused, first)
    user.slide_to(0)
    assert kept.contrast_limits == user.layer("Fused").contrast_limits


def test_another_pair_takes_the_canvas_and_can_be_previewed(user):
    user.set(method="gsa", bands="3-6")
    user.press(user.dock.run)
    cube, pan = user.viewer.open_sample("napari-rpnn", "indian-pines")
    assert user.in_view == [cube.name, pan.name]
    user.set(bands="")
    user.slide_to(40)
    assert user.dock.caption.label.text().startswith("band 41, ")
    assert cube.contrast_limits[0] <= np.median(cube.data[40]) <= cube.contrast_limits[1]
    user.press(user.dock.trial.preview)
    assert user.layer("Preview, band 41").data.shape == user.layer("PAN").data.shape == (144, 144)
    assert [run.done for run in user.controller.leftovers] == [4]
    user.viewer.layers.clear()
    assert not user.viewer.layers


def test_settings_save_load_and_become_a_command(user, files, tmp_path):
    page = user.dock.files
    user.set(beta=2.0, bands="1-4", propagate=False)
    user.press(page.copy)
    flags = ["-o", "fused.tif", "--alpha", "0.05", "--beta", "2.0", "--bands", "1-4", "--no-propagate"]
    assert shlex.split(QApplication.clipboard().text()) == ["napari-rpnn", "fuse", *map(str, files), *flags]

    user.dock.pickers.wavelengths.value = "0.45 0.55 0.65 0.75 0.85 2.1"
    user.choose(tmp_path / "mine", page.copy)
    assert shlex.split(QApplication.clipboard().text())[-2:] == ["--settings", str(tmp_path / "mine.json")]
    user.choose(tmp_path / "again.json", page.save)
    settings = Settings(alpha=0.05, beta=2, bands="1-4", propagate=False)
    assert Recipe.load(tmp_path / "again.json") == Recipe(settings, wavelengths=(450, 550, 650, 750, 850, 2100))

    odd = Recipe(Settings(alpha=12.3456, sigma=70, pan_range=(450, 800), sensor="hyperion", device="cuda:3"))
    odd.save(tmp_path / "odd.json")
    user.choose(tmp_path / "odd.json", page.load)
    assert user.controller.settings.recipe() == odd
    user.press(user.dock.run, fails="'cuda:3' is not on this machine")
    user.choose(files[0], page.load, fails="holds no settings")


def test_picking_the_pan_as_the_cube_is_refused_only_by_run(user):
    user.fuse(method="gsa")
    pickers, cube = user.dock.pickers, user.dock.pickers.cube.value
    pickers.cube.value = pickers.pan.value
    assert user.in_view == ["sharp.tif"]
    user.press(user.dock.run, fails="picked as both")
    pickers.cube.value = cube
    assert user.in_view == ["EXP", "PAN", "Fused"]
