import shlex
from threading import Event as Flag

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QApplication, QWidget

from napari_rpnn import Recipe, Run, Settings, pansharpen, preview, sweep
from napari_rpnn.viewer.control import trials
from napari_rpnn.viewer.layers.pictures import stretch_to


def test_a_slider_previews_before_any_run_and_the_preview_follows_the_band(user, files):
    user.viewer.fit_to_view()
    user.slide_to(3)
    user.move(beta=3.0)
    assert user.in_view == ["Preview before", "Preview", "Difference"]
    with Run(*files, alpha=0.05) as run:
        for band in (3, 1):
            user.slide_to(band)
            user.settle()
            before, after = preview(run, band).image, preview(run, band, beta=3).image
            assert_array_equal([user.values(name)[0] for name in user.in_view], [before, after, after - before])
    user.press(user.dock.run)
    assert user.in_view == ["EXP", "PAN", "Fused"]
    assert len(user.viewer.layers) == 5
    assert_array_equal(user.fused, pansharpen(*files, alpha=0.05, beta=3))


def test_each_slider_shows_its_effect_in_view_while_paused_and_apply_takes_it(user):
    with user.inside_band(2):
        user.press(user.dock.pause, wait=False)
    run, before, panels = user.controller.run, user.fused, user.controller.panels
    for name, value in {"alpha": 0.3, "sigma": 20, "beta": 4.0}.items():
        getattr(user.dock, name).value = value
        user.until(lambda n=name, v=value: [one for one in panels.previews.values() if one.sliders[n] == v])
        assert user.in_view == ["Fused", "Preview", "Difference"]
        assert_array_equal(user.values("Difference")[0], preview(run, 1).image - before[1])
    user.dock.adjust.range.value = "2"
    user.press(user.dock.adjust.apply)
    assert user.in_view == ["EXP", "PAN", "Fused"]
    assert run.records[1][-1].sliders == {"alpha": 0.3, "sigma": 20, "beta": 4}
    assert_array_equal(user.fused[0], before[0])

    user.press(user.dock.adjust.preview)
    user.zoom_to(12, 24, 20, 20)
    user.slide_to(0)
    user.settle()
    top, left, height, width = region = panels.previews["Preview"].region
    assert (top <= 12, left <= 24, height * width < 72 * 96 / 2) == (True, True, True)
    shown = user.values("Preview")[0, top : top + height, left : left + width]
    assert_array_equal(shown, preview(run, 0, region).image)


def test_a_click_adopts_a_swept_value_apply_changes_its_bands_alone_and_undo_is_exact(user):
    user.press(user.dock.run)
    adjust, before = user.dock.adjust, user.fused
    user.slide_to(2)
    adjust.values.value = "0.1, -2"
    user.press(adjust.sweep, fails="beta must be a number from 0")
    adjust.values.value = "0.1, 2.125, 9"
    user.press(adjust.sweep)
    assert user.in_view == ["Preview β 0.1", "Preview β 2.125", "Preview β 9"]
    expected = sweep(user.controller.run, 2, "beta", [0.1, 2.125, 9])
    for name, note, one in zip(user.in_view, user.notes, expected, strict=True):
        assert_array_equal(user.values(name)[0], one.image)
        assert f"{one.scores['correlation']:.3f}" in note
    user.click_on_canvas((2, 0, 0), cell=(0, 1))
    assert user.controller.run.settings.beta == 2.125
    assert user.dock.beta.value == pytest.approx(2.125, abs=0.01)
    user.press(adjust.preview)
    assert user.in_view == ["EXP", "PAN", "Fused"]
    assert not adjust.undo.enabled

    def changed():
        return np.flatnonzero((user.fused != before).any(axis=(1, 2))).tolist()

    user.set(beta=4.0, alpha=0.3)
    adjust.range.value = "3"
    user.press(adjust.apply)
    assert changed() == [2]
    assert_array_equal(user.layer("Fused")._slice.image.raw, user.fused[2])
    adjust.range.value = "700-900nm"
    user.press(adjust.apply)
    assert changed() == [2, 3, 4]
    assert user.viewer.dims.point[0] == 2
    user.press(adjust.undo)
    assert changed() == [2]
    user.press(adjust.undo)
    assert changed() == []
    assert_array_equal(user.layer("Fused")._slice.image.raw, before[2])
    adjust.range.value = ""
    user.press(adjust.apply)
    assert changed() == list(range(6))


def test_a_sweep_asks_for_no_more_pixels_than_it_shows_and_can_be_stopped(newcomer, monkeypatch):
    user, asked, never = newcomer, [], Flag()
    pan = np.random.default_rng(0).random((40, 4000), np.float32)
    user.viewer.add_image(pan.reshape(1, 10, 4, 1000, 4).mean(axis=(2, 4)).repeat(2, 0))
    user.viewer.add_image(pan)
    user.viewer.fit_to_view()

    def endless(run, band, region, sliders):
        asked.append(region)
        while not never.wait(0.01):
            yield

    monkeypatch.setattr(trials, "previews", endless)
    user.set(gain="0.3", shift="0, 0")
    user.press(user.dock.adjust.sweep, wait=False)
    user.until(lambda: asked and user.said.startswith("Previewing 1 of 3"))
    assert asked[0][3] < user.viewer.canvas.size[1] / 2
    user.press(user.dock.stop)
    assert (user.enabled, len(asked)) == (["Run"], 1)


def test_another_pair_takes_the_canvas_and_can_be_previewed(user):
    user.set(method="gsa", bands="3-6")
    user.press(user.dock.run)
    cube, pan = user.viewer.open_sample("napari-rpnn", "indian-pines")
    assert user.in_view == [cube.name, pan.name]
    user.set(method="gsa")
    user.slide_to(40)
    assert user.dock.look.caption.startswith("band 41, ")
    assert cube.contrast_limits[0] <= np.median(cube.data[40]) <= cube.contrast_limits[1]
    assert cube.contrast_limits == pytest.approx(stretch_to(cube.data[40])[:2])
    user.press(user.dock.adjust.preview)
    assert user.values("Preview").shape[1:] == user.layer("PAN").data.shape == (144, 144)
    user.viewer.layers.clear()
    user.settle()
    assert [run.done for run in user.controller.leftovers] == [4]
    assert not user.viewer.layers
    user.viewer.open_sample("napari-rpnn", "indian-pines")
    counts = user.viewer.window._qt_window.findChildren(QWidget, "slice_label")
    assert {count.isHidden() for count in counts} == {True}  # They would number the bands from 0.


def test_settings_save_load_and_become_a_command(user, files, tmp_path):
    page = user.dock.advanced.files
    user.set(beta=2.0, bands="1-4", propagate=False)
    user.press(page.copy)
    flags = ["-o", "fused.tif", "--alpha", "0.05", "--beta", "2.0", "--bands", "1-4", "--no-propagate"]
    assert shlex.split(QApplication.clipboard().text()) == ["napari-rpnn", "fuse", *map(str, files), *flags]

    user.dock.form.controls["wavelengths"].value = "0.45 0.55 0.65 0.75 0.85 2.1"
    user.choose(tmp_path / "mine", page.copy)
    assert shlex.split(QApplication.clipboard().text())[-2:] == ["--settings", str(tmp_path / "mine.json")]
    user.choose(tmp_path / "again.json", page.save)
    settings = Settings(alpha=0.05, beta=2, bands="1-4", propagate=False)
    assert Recipe.load(tmp_path / "again.json") == Recipe(settings, wavelengths=(450, 550, 650, 750, 850, 2100))

    odd = Recipe(Settings(alpha=12.3456, sigma=70, pan_range=(450, 800), sensor="hyperion", device="cuda:3"))
    odd.save(tmp_path / "odd.json")
    user.choose(tmp_path / "odd.json", page.load)
    assert user.controller.pair.settings.recipe() == odd
    user.press(user.dock.run, fails="'cuda:3' is not on this machine")
    user.choose(files[0], page.load, fails="holds no settings")
