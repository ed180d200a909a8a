"""Seeded random sequences of clicks, picks and deletions: none raises, and none loses a band."""

import os
import random
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_rpnn import read
from napari_rpnn.formats import Output
from napari_rpnn.runs.store.cache import leftovers

SEEDS = range(int(os.environ.get("NAPARI_RPNN_SEEDS", "2")))
STEPS = 50


def actions(user, pairs, rng):
    """Return what a user might do, by name. Nothing here discards."""
    dock, viewer = user.dock, user.viewer
    adjust, look, pickers, controls = dock.adjust, dock.look, user.pickers, dock.form.controls

    def click(*buttons):
        return lambda: rng.choice(buttons).native.click()

    def pick(*boxes):
        def picking():
            box = rng.choice(boxes).native
            if box.isEnabled():
                box.setCurrentIndex(rng.randrange(box.count()))

        return picking

    def type_in(name, *values):
        return lambda: controls[name].enabled and setattr(controls[name], "value", rng.choice(values))

    def delete():
        if viewer.layers:
            viewer.layers.remove(rng.choice(viewer.layers))

    def run():
        if not user.controller.pair.complete:
            open_pair()
        dock.run.native.click()

    def open_pair():
        viewer.open(list(rng.choice(pairs)), plugin="napari-rpnn")

    def export():
        if dock.export.enabled:
            dock.export.native.click()
            user.until(lambda: not user.controller.in_task)

    return {
        "run": run,
        "open": open_pair,
        "turn": pick(dock.opening.pairs),
        "turn and export": lambda: (pick(dock.opening.pairs)(), export()),
        "export": export,
        "run and wait": lambda: (run(), user.until(lambda: user.controller.steady)),
        "pause or stop": click(dock.pause, dock.stop),
        "adjust": click(adjust.preview, adjust.sweep, adjust.apply, adjust.undo),
        "others": click(dock.scores.assess, dock.advanced.keep, dock.advanced.files.reopen, look.follow),
        "slider": type_in("beta", 0.1, 2.0, 4.0),
        "method": type_in("method", "rpnn", "inject", "gsa"),
        "bands": type_in("bands", "", "", "2-4", "9"),
        "layers": pick(pickers.cube, pickers.pan),
        "look": pick(look.colours, look.compare, look.compare, look.stretch, dock.details.view),
        "tab": lambda: dock.tabs.setCurrentIndex(rng.randrange(dock.tabs.count())),
        "band": lambda: viewer.dims.ndim > 2 and user.slide_to(rng.randrange(6)),
        "zoom": lambda: setattr(viewer.scene.camera, "zoom", rng.uniform(0.2, 5)),
        "point": lambda: setattr(viewer.cursor, "position", [rng.uniform(0, 400)] * viewer.dims.ndim),
        "delete": delete,
        "hide or show": lambda: viewer.layers and setattr(rng.choice(viewer.layers), "visible", rng.random() < 0.5),
        "mask": click(dock.advanced.buttons["mask"]),
    }


@pytest.mark.verdict
@pytest.mark.usefixtures("side_panels")
@pytest.mark.parametrize("seed", SEEDS)
def test_no_sequence_raises_loses_a_band_or_exports_another_pair(
    user, files, other_files, tmp_path, caplog, monkeypatch, seed
):
    rng, done, fused, controller = random.Random(seed), [], {}, user.controller
    possible = actions(user, [files, other_files], rng)
    exports = {}

    def take_suggestion(_, __, suggestion, ___):
        path = tmp_path / f"{len(exports)} {Path(suggestion).name}"
        exports[path] = controller.run
        return str(path), ""

    monkeypatch.setattr(QFileDialog, "getSaveFileName", take_suggestion)

    def note_bands(*_):
        if (run := controller.run) and run.finished:
            assert set(run.finished) >= set(fused.get(run, ())), done
            fused[run] = run.finished

    controller.changed.connect(note_bands)
    for name in ["run and wait", "open", *rng.choices(list(possible), k=STEPS), "run and wait", "turn and export"]:
        done.append(name)
        possible[name]()
        QApplication.processEvents()
        if rng.random() < 0.4 and controller.idle:
            user.settle()
        assert not [record for record in caplog.records if record.exc_info], done
    while not controller.idle:
        user.dock.stop.native.click()
        user.qtbot.wait(20)
    user.settle()
    run = controller.run
    last = run.fused[run.finished] if run and run.finished else None
    user.close_window()

    cubes = {pair[0].stem: read(pair[0]).cube.data[:] for pair in (files, other_files)}
    for path in exports:
        export = read(path).cube
        numbers = [band["number"] for band in export.provenance["sensor_model"]["bands"]]
        named = cubes[path.stem.split(" ", 1)[1].removesuffix("-fused")]
        assert np.nanmean(export.data[0]) == pytest.approx(named[numbers[0] - 1].mean(), rel=0.1), done

    # Only an export, or a complete result of the same bands or more, may have replaced an earlier one.
    on_disk = {left.folder: left for left in leftovers()}
    kept = [
        set(one.scene.numbers[bands])
        for one, bands in fused.items()
        if one.folder in on_disk or one in exports.values()
    ]
    for one, bands in fused.items():
        if one.folder in on_disk:
            assert on_disk[one.folder].done >= len(bands), done
        else:
            assert any(numbers >= set(one.scene.numbers[bands]) for numbers in kept), done
    if last is not None and run.folder in on_disk:
        list(on_disk[run.folder].write(Output(tmp_path / "last.tif")))
        assert_array_equal(read(tmp_path / "last.tif").cube.data[:], last)
        assert np.isfinite(last).all()
