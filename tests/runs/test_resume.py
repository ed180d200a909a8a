"""Nothing is lost: kills, Ctrl-C, a full disk, and what may resume what."""

import errno
import functools
import json
import os
import signal
import time

import numpy as np
import pytest

import napari_rpnn
from napari_rpnn import Band, InputError, Run
from napari_rpnn.formats import Output
from napari_rpnn.runs.store import cache
from tests.pairs import ALIGNED, make_pair
from tests.processes import command_process, shares_the_server


def work_until(run, bands, **options):
    for _ in run.work(**options):
        if len(run.finished) == bands:
            return


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def cube_in(path):
    return napari_rpnn.read(path).cube.data[:]


@functools.cache
def unbroken(bands):
    return make_pair(bands=bands).fused()


@shares_the_server
@pytest.mark.skipif(os.name == "nt", reason="it sends POSIX signals")
@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_stopped_command_resumes_to_the_same_cube(tmp_path, tmp_path_factory, cli, name, code):
    out = tmp_path / "out.tif"
    log = tmp_path_factory.mktemp("log") / "said.txt"
    command = ["fuse", *make_pair(bands=16).files(tmp_path), "-o", out]
    with command_process(command, log) as process:
        wait_for((tmp_path / "out.tif.rpnn-run/0001.json").exists)
        os.kill(process.pid, signal.SIGSTOP)
        second = cli(*command, "--resume")
        os.kill(process.pid, getattr(signal, name))
        if name != "SIGKILL":
            os.kill(process.pid, signal.SIGCONT)
        process.join()
    assert "Computing on" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert (second[0], process.exitcode, out.exists()) == (2, code, False)
    assert "Another run" in second[2]
    assert "--resume" in cli(*command)[2]
    assert "Resuming after" in cli(*command, "--resume")[2]
    np.testing.assert_array_equal(cube_in(out), unbroken(16))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["hs.tif", "out.tif", "pan.tif"]


@pytest.mark.parametrize("method", ["rpnn", "rpnn-paper"])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_resuming_does_only_the_remaining_bands(tmp_path, pair, brief_tuning, method, direction):
    options = {"method": method, "direction": direction, "alpha": 0.5, **ALIGNED}
    with Run(*pair.inputs, folder=tmp_path / "run", **options) as run:
        work_until(run, 2)
    with Run(*pair.inputs, folder=tmp_path / "run", **options) as run:
        done = [event.index for event in run.work(resume=True) if isinstance(event, Band)]
        assert done == ([2, 3, 4] if direction == "forward" else [2, 1, 0])
        np.testing.assert_array_equal(run.fused[:], pair.fused(**options))


@pytest.mark.parametrize("failing", [3, 7, 9, 17])
def test_a_full_disk_leaves_no_output_and_resumes(tmp_path, monkeypatch, cli, pair, failing):
    command, calls = ["fuse", *pair.files(tmp_path), "-o", tmp_path / "out.tif"], iter(range(1, 99))

    def fsync(_):
        if next(calls) >= failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, said = cli(*command)
    assert (code, (tmp_path / "out.tif").exists()) == (1, False)
    assert said.splitlines()[-1].startswith("The disk is full")
    assert cli(*command, "--resume")[0] == 0
    np.testing.assert_array_equal(cube_in(tmp_path / "out.tif"), unbroken(5))


def test_other_inputs_or_settings_are_refused_and_harm_nothing(tmp_path, pair):
    folder, out = tmp_path / "out.tif.rpnn-run", tmp_path / "out.tif"
    options = {"method": "inject", **ALIGNED}
    with Run(*pair.inputs, folder=folder, **options) as run:
        work_until(run, 2)
    before, other = {path.name: path.read_bytes() for path in folder.iterdir()}, pair.hs.copy()
    other[4, 3, 3] += 0.001
    with pytest.raises(InputError, match=r"began with beta 0\.5, not 1\.0"):
        napari_rpnn.fuse(*pair.inputs, output=out, resume=True, beta=1, **options)
    with pytest.raises(InputError, match="other inputs"):
        napari_rpnn.fuse(other, *pair.inputs[1:], output=out, resume=True, **options)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    napari_rpnn.fuse(*pair.inputs, output=out, overwrite=True, beta=1, **options)
    np.testing.assert_array_equal(cube_in(out), pair.fused(beta=1, **options))


@pytest.mark.parametrize(
    ("damage", "words"), [("version", "newer"), ("band", "damaged"), ("header", "lost its run.json")]
)
def test_a_folder_that_cannot_be_resumed_is_refused_and_kept(tmp_path, pair, damage, words):
    options = {"method": "inject", "bands": "1-3", **ALIGNED}
    with Run(*pair.inputs, folder=tmp_path / "run", **options) as run:
        work_until(run, 2)
    header = tmp_path / "run/run.json"
    if damage == "version":
        header.write_text(json.dumps(json.loads(header.read_text()) | {"version": 99}))
    elif damage == "band":
        os.truncate(tmp_path / "run/0001-0.npy", 500)
    else:
        header.unlink()
    with Run(*pair.inputs, folder=tmp_path / "run", **options) as run, pytest.raises(InputError, match=words):
        list(run.work(resume=True))
    assert (tmp_path / "run/0000-0.npy").exists()


def test_a_kill_just_after_the_export_only_leaves_tidying(tmp_path, pair):
    run = Run(*pair.inputs, folder=tmp_path / "out.tif.rpnn-run", method="exp")
    list(run.work())
    list(run.export(tmp_path / "out.tif"))
    run.close(keep=True)
    napari_rpnn.fuse(*pair.inputs, output=tmp_path / "out.tif", resume=True, method="exp")
    assert [path.name for path in tmp_path.iterdir()] == ["out.tif"]


def test_unexported_bands_are_found_again_and_export_without_their_inputs(tmp_path, pair):
    run = Run(*pair.inputs, method="gsa")
    work_until(run, 3)
    assert cache.leftovers() == []
    run.close(keep=True)
    (left,) = cache.leftovers()
    assert (left.done, left.total) == (3, 5)
    list(left.write(Output(tmp_path / "out.tif")))
    np.testing.assert_array_equal(cube_in(tmp_path / "out.tif"), pair.fused(method="gsa")[:3])
    assert list(cache.cache_root().iterdir()) == []
