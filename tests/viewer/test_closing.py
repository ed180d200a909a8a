import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QMessageBox

from napari_rpnn import read
from napari_rpnn.runs.store.cache import cache_root, leftovers
from tests.pairs import reference


def test_deleting_every_layer_during_a_run_loses_nothing(user, files):
    with user.inside_band(2):
        user.viewer.layers.clear()
    user.settle()
    assert user.dock.status.error is None
    assert not user.viewer.layers
    user.dock.look.compare.native.activated.emit(0)
    assert user.in_view == ["EXP", "PAN", "Fused"]
    assert_array_equal(user.fused, reference(*files, alpha=0.05))
    user.press(user.dock.run, fails="pick their layers")


def test_a_closed_dock_keeps_its_bands_and_the_next_goes_on(user, files, caplog):
    expected = reference(*files, alpha=0.05)
    with user.inside_band(3):
        user.close_dock()
    user.settle()
    assert "3 fused bands were never exported" in caplog.text
    assert_array_equal(user.fused, expected[:3])

    user.viewer.layers.clear()
    user.open_dock()
    assert "never exported" in user.dock.status.line.text()
    assert user.dock.advanced.files.leftover.current_choice.startswith("3 of 6 bands, rpnn, cube é.tif")
    user.press(user.dock.advanced.files.reopen)
    assert "Resuming" in user.notices
    assert_array_equal(user.fused, expected)
    assert not user.controller.leftovers


@pytest.mark.verdict
def test_closing_the_viewer_while_paused_keeps_the_bands(user):
    with user.inside_band(2):
        user.press(user.dock.pause, wait=False)
        user.close_window()
    user.settle()
    assert [(run.done, run.total) for run in leftovers()] == [(2, 6)]


@pytest.mark.usefixtures("brief_tuning")
def test_leftovers_of_plain_layers_are_checked_saved_and_discarded(newcomer, pair, tmp_path, monkeypatch):
    user, (cube, pan, wavelengths) = newcomer, pair
    layer = user.viewer.add_image(cube, metadata={"wavelengths": wavelengths})
    user.viewer.add_image(pan)
    user.set(alpha=0.05)
    for _ in range(2):
        user.stop_in_band(2)
        bands = user.fused
        user.look(colours="true")
        user.close_dock()
        user.open_dock()
        user.set(alpha=0.05)
    layer.data = cube + 1
    user.press(user.dock.advanced.files.reopen, fails="began with other inputs: save its bands")
    assert len(user.controller.leftovers) == 2
    user.choose(tmp_path / "saved.tif", user.dock.advanced.files.rescue)
    assert_array_equal(read(tmp_path / "saved.tif").cube.data[:], bands)
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Yes)
    user.press(user.dock.advanced.files.discard)
    assert not list(cache_root().iterdir())
    assert np.isnan(user.fused).all()
    assert np.isnan(user.values("Colour of Fused")).all()


def test_a_complete_result_replaces_the_last_and_an_export_frees_the_disk(user, tmp_path):
    for method in ("exp", "gs", "gsa"):
        user.set(method=method)
        user.press(user.dock.run)
    assert list(cache_root().iterdir()) == [user.controller.run.folder]
    user.choose(tmp_path / "out.tif", user.dock.export)
    user.close_window()
    assert not list(cache_root().iterdir())
