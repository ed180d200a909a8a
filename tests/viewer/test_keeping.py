"""Unexported bands go only when the user says so, or once a complete result has replaced them."""

import re
from pathlib import Path
from threading import Event as Flag

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_rpnn import read
from napari_rpnn.formats import Output
from napari_rpnn.runs.engine.fusion import Fusion
from napari_rpnn.runs.store.cache import leftovers
from napari_rpnn.viewer.control import trials


@pytest.fixture
def finished(user):
    """A user with a finished, unexported result by GSA."""
    user.fuse(method="gsa")
    return user


def on_disk():
    return sorted((run.recipe.settings.method, run.done) for run in leftovers())


def offered(user):
    """What Advanced lists, once the dock's work has ended."""
    user.settle()
    folders = user.dock.advanced.files.leftover.choices
    return sorted((run.recipe.settings.method, run.done) for run in leftovers() if run.folder in folders)


def said_to_be_kept(caplog):
    return sorted(Path(folder) for folder in re.findall(r"are kept in (.+?)\. The", caplog.text))


def test_a_result_outlives_reruns_that_stop_fail_or_cover_less(finished, monkeypatch, caplog, tmp_path):
    user, first = finished, finished.fused
    user.set(method="rpnn")
    user.stop_in_band(0)
    assert "Advanced" in user.dock.status.line.text()
    assert offered(user) == [("gsa", 6)]
    with monkeypatch.context() as patch:
        patch.setattr(Fusion, "fuse_band", lambda *_: 1 / 0)
        user.set(method="gs")
        user.press(user.dock.run, fails="ZeroDivisionError")
    user.fuse(method="gs", bands="1-3")
    user.fuse(method="exp", bands="", region="6, 12, 48, 60")
    assert offered(user) == [("gs", 3), ("gsa", 6)]
    user.close_window()
    assert on_disk() == [("exp", 6), ("gs", 3), ("gsa", 6)]
    assert said_to_be_kept(caplog) == sorted(run.folder for run in leftovers())
    (kept,) = (run for run in leftovers() if run.recipe.settings.method == "gsa")
    list(kept.write(Output(tmp_path / "first.tif")))
    assert_array_equal(read(tmp_path / "first.tif").cube.data[:], first)


def test_a_preview_that_ends_after_the_stop_loses_nothing(user, monkeypatch, caplog):
    user.fuse()
    reached, released, previews = Flag(), Flag(), trials.previews

    def held(*arguments):
        reached.set()
        released.wait(60)
        return (yield from previews(*arguments))

    monkeypatch.setattr(trials, "previews", held)
    user.press(user.dock.adjust.preview, wait=False)
    user.until(reached.is_set)
    with user.inside_band(0):
        user.press(user.dock.stop, wait=False)
        user.until(lambda: user.controller.idle)
    released.set()
    assert offered(user) == [("rpnn", 6)]
    user.close_window()
    assert on_disk() == [("rpnn", 6)]
    assert said_to_be_kept(caplog) == [leftovers()[0].folder]


def test_a_kept_result_lies_beside_the_next_and_is_never_replaced_though_its_layer_is_deleted(finished):
    user, first = finished, finished.fused
    user.dock.advanced.keep.value = True
    user.fuse(method="gs")
    kept = user.layer("Kept: gsa")
    assert user.in_view == ["EXP", "PAN", kept.name, "Fused"]
    assert_array_equal(np.asarray(kept.data), first)
    assert not np.array_equal(user.fused, first)
    user.slide_to(0)
    assert kept.contrast_limits == user.layer("Fused").contrast_limits

    user.viewer.layers.remove(kept)
    assert offered(user) == [("gsa", 6)]
    user.dock.advanced.keep.value = True
    user.viewer.layers.remove(user.layer("Fused"))
    user.fuse(method="exp")
    user.close_dock()
    assert on_disk() == [("exp", 6), ("gs", 6), ("gsa", 6)]


def test_turning_to_another_pair_and_reopening_replace_nothing(finished, pair):
    user = finished
    user.viewer.add_image(pair[0][:, ::-1].copy())
    user.viewer.add_image(pair[1][::-1].copy())
    user.set(method="gsa")
    user.press(user.dock.adjust.preview)
    user.pick(user.dock.opening.pairs, user.controller.pairs.all[0])
    user.set(method="rpnn")
    user.stop_in_band(2)
    assert offered(user) == [("gsa", 6)]
    user.press(user.dock.advanced.files.reopen)
    assert offered(user) == [("rpnn", 2)]
    user.press(user.dock.advanced.files.reopen)
    user.close_window()
    assert on_disk() == [("gsa", 6), ("rpnn", 6)]
