"""The dock fuses what its layers, files and boxes hold now, as the API would."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtGui import QFont, QTextCursor
from qtpy.QtWidgets import QFileDialog

from napari_rpnn import Recipe, Run, pansharpen, preview, read
from tests.formats import builders


def scaled_geotiff(path, values, *arguments, **profile):
    """Values as uint16 with a scale and an offset, and with nodata in one corner."""
    stored = np.rint((values - 100) * 2).astype(np.uint16)
    stored[..., : stored.shape[-2] // 6, : stored.shape[-1] // 8] = 65535
    builders.geotiff(path, stored, *arguments, nodata=65535, **profile)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [0.5] * file.count, [100.0] * file.count
    return path


def test_geotiffs_that_napari_opened_fuse_as_their_files_until_they_are_edited(newcomer, pair, tmp_path):
    user = newcomer
    paths = (
        scaled_geotiff(tmp_path / "cube.tif", pair[0], pair[2], interleave="pixel"),
        scaled_geotiff(tmp_path / "sharp.tif", pair[1], pixel=5.0),
    )
    cube, _ = (user.viewer.open(path, plugin="napari")[0] for path in paths)
    user.fuse(method="gsa")
    assert_array_equal(user.fused, pansharpen(*paths, method="gsa"))
    assert "The layer" not in user.notices

    cube.data[6:, :, 2] //= 2
    user.fuse()
    values = np.moveaxis(np.where(cube.data == 65535, np.nan, cube.data), 2, 0).astype(np.float32)
    edited = replace(read(paths[0]).cube, data=read(paths[0]).cube.data.wrap(values))
    assert_array_equal(user.fused, pansharpen(edited, paths[1], method="gsa"))
    assert "Warning: The layer cube differs from cube.tif" in user.notices
    user.press(user.dock.advanced.files.copy)
    assert "edited" in user.dock.status.line.text()


def test_previews_and_runs_use_the_layers_and_wavelengths_as_they_are_now(newcomer, pair, tmp_path):
    user, (cube, pan, wavelengths) = newcomer, (array.copy() for array in pair)
    listed = tmp_path / "nm.txt"
    np.savetxt(listed, wavelengths)
    user.viewer.add_image(cube)
    user.viewer.add_image(pan)
    user.viewer.fit_to_view()
    user.choose(listed, user.dock.advanced.buttons["wavelengths"])
    user.set(method="inject")
    user.press(user.dock.adjust.preview)

    user.press(user.dock.adjust.preview)
    pan[20:30, 20:30] *= 1.1
    user.press(user.dock.adjust.preview)
    with Run(cube, pan, listed, method="inject") as run:
        assert_array_equal(user.values("Preview")[0], preview(run, user.controller.band_number - 1).image)
    np.savetxt(listed, wavelengths + 200)
    user.fuse()
    assert_allclose(user.controller.run.wavelengths, wavelengths + 200)
    assert_array_equal(user.fused, pansharpen(cube, pan, listed, method="inject"))


def test_an_edit_after_stop_starts_again_and_bars_retuning(user, files):
    user.stop_in_band(2)
    cube = user.layer("cube")
    cube.data[0, 3:6] *= 2
    user.slide_to(0)
    user.press(user.dock.adjust.apply, fails="edited since")
    pan = user.pickers.pan.value.data
    pan[:4] += 50
    user.fuse()
    raster = read(files[0]).cube
    sharp = replace(read(files[1]).cube, data=raster.data.wrap(pan[None]))
    assert_array_equal(user.fused, pansharpen(replace(raster, data=raster.data.wrap(cube.data)), sharp, alpha=0.05))
    assert_array_equal(user.layer("PAN").data, pan)
    assert_array_equal(user.layer("EXP").data[0], user.controller.run.exp[0])


@pytest.mark.parametrize("source", ["array", "file"])
def test_the_pan_settles_the_band_axis(newcomer, tmp_path, source):
    pan = np.random.default_rng(0).random((400, 400), np.float32) + 1
    cube = pan.reshape(100, 4, 100, 4).mean(axis=(1, 3))[..., None] * np.arange(1, 104, dtype=np.float32)
    if source == "file":
        tifffile.imwrite(tmp_path / "cube.tif", cube, photometric="minisblack")
        newcomer.viewer.open(tmp_path / "cube.tif", plugin="napari-rpnn")
    else:
        newcomer.viewer.add_image(cube)
    newcomer.viewer.add_image(pan)
    assert newcomer.controller.pair.raster.data.shape == (103, 100, 100)
    assert newcomer.dock.form.controls["sigma"].value == 4
    newcomer.fuse(method="exp", bands="103")
    assert_array_equal(newcomer.fused, pansharpen(np.moveaxis(cube, 2, 0), pan, method="exp", bands="103"))


def test_the_history_in_settings_stays_with_its_own_pair(user, files, pair, tmp_path):
    box, typed = user.dock.form.controls["wavelengths"], "450, 550, 650, 750, 850, 2100"
    box.value = typed
    user.choose(tmp_path / "typed.json", user.dock.advanced.files.save)
    with Run(*files) as run:
        assert Recipe.load(tmp_path / "typed.json").inputs == run.recipe.inputs
    user.stop_in_band(2)
    user.choose(tmp_path / "first.tif", user.dock.export)
    box.value = ""
    user.choose(tmp_path / "first.tif", user.dock.advanced.files.load)
    assert box.value.startswith("450")

    user.viewer.add_image(pair[0][:, ::-1].copy(), metadata={"wavelengths": pair[2]})
    user.viewer.add_image(pair[1][::-1].copy())
    assert box.value == ""
    user.choose(tmp_path / "second.json", user.dock.advanced.files.save)
    assert Recipe.load(tmp_path / "second.json") == Recipe()
    user.choose(tmp_path / "first.tif", user.dock.advanced.files.load)
    assert box.value == ""
    assert "other inputs" in user.dock.status.line.text()
    user.fuse(method="gsa")
    assert len(user.fused) == 6
    assert_allclose(user.controller.run.wavelengths, pair[2])


@pytest.mark.verdict
def test_warnings_are_in_sight_and_in_bold_and_reach_a_saved_layer(newcomer, pair, tmp_path):
    user = newcomer
    Recipe(wavelengths=tuple(pair[2])).save(tmp_path / "old.json")
    user.viewer.add_image(pair[0])
    user.viewer.add_image(pair[1][:-1])
    user.choose(tmp_path / "old.json", user.dock.advanced.files.load)
    user.set(method="inject")
    for button in (user.dock.adjust.preview, user.dock.run):
        user.press(button)
        assert "Warning: old.json may be for another scene" in user.dock.verdict.toPlainText()
        for measured in ("top left corner", "The images match"):
            assert (measured in user.notices, measured in user.dock.verdict.toPlainText()) == (True, False)
    cursor = QTextCursor(user.dock.verdict.document())
    assert cursor.charFormat().fontWeight() == QFont.Weight.Bold
    cursor.movePosition(QTextCursor.MoveOperation.End)
    assert cursor.charFormat().fontWeight() != QFont.Weight.Bold

    fused = user.layer("Fused")
    fused.save(str(tmp_path / "saved.tif"), plugin="napari-rpnn")
    provenance = read(tmp_path / "saved.tif").cube.provenance
    assert provenance == user.controller.run.store.raster().provenance
    assert "may be for another scene" in provenance["doubts"][0]
    fused.data = user.fused * 2
    fused.save(str(tmp_path / "edited.tif"), plugin="napari-rpnn")
    edited = read(tmp_path / "edited.tif").cube
    assert (edited.provenance, edited.recipe) == (None, None)


def test_a_notice_names_the_docks_own_control(newcomer, pair, tmp_path, monkeypatch):
    folder = builders.landsat(tmp_path / "<b>", pair[0][[0, 1, 2, 3, 4, 5, 5]], pair[1][::3, ::3])
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    newcomer.press(newcomer.dock.opening.folder)
    newcomer.fuse(method="exp", bands="1")
    assert "<b> stays in counts, as released. Open it with the option calibrate" in newcomer.notices
