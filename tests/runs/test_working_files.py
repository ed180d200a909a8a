"""The store removes its own files and no others, and only when no work is lost by it."""

import gc
import subprocess
import sys

import numpy as np
import pytest

from napari_rpnn import InputError, Run
from napari_rpnn.runs.store import cache
from tests.pairs import make_pair
from tests.runs.test_resume import cube_in, work_until

OWN_FILES = ("notes.txt", "x.part1.rar", "2024.json", "0001.tif", "photos/a.jpg")


def test_files_that_the_user_adds_to_a_runs_folder_stay(tmp_path, pair):
    folder = tmp_path / "run"
    with Run(*pair.inputs, folder=folder, method="exp") as run:
        list(run.work())
        (folder / "photos").mkdir()
        for name in OWN_FILES:
            (folder / name).write_text("mine")
        list(run.export(folder / "fused.tif"))
    left = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    assert left == {*OWN_FILES, "fused.tif"}


@pytest.mark.parametrize("name", ["x.part1.rar", "lock", "run.json", "0000.json"])
def test_a_folder_with_the_users_files_is_refused_untouched(tmp_path, pair, name):
    (tmp_path / name).write_text("mine")
    with Run(*pair.inputs, folder=tmp_path, method="exp") as run, pytest.raises(InputError, match=f"such as {name}"):
        list(run.work())
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_listing_leftovers_spares_the_folder_of_a_run_that_is_starting():
    folder = cache.cache_root() / "starting"
    folder.mkdir(parents=True)
    assert cache.leftovers() == []
    assert folder.is_dir()


def test_a_run_that_is_dropped_leaves_nothing_in_the_cache_once_its_cube_is_dropped_too(pair):
    run = Run(*pair.inputs, method="exp")
    list(run.work())
    fused = run.fused
    del run
    gc.collect()
    np.testing.assert_array_equal(fused[:], pair.fused(method="exp"))
    del fused
    gc.collect()
    assert list(cache.cache_root().iterdir()) == []


def test_a_program_that_never_closes_its_runs_keeps_only_the_one_with_a_folder(tmp_path, pair):
    script = (
        "import sys, napari_rpnn as n\n"
        "runs = [n.Run(*sys.argv[1:3], method='exp', folder=folder) for folder in (None, sys.argv[3])]\n"
        "[list(run.work()) for run in runs]"
    )
    subprocess.run([sys.executable, "-c", script, *pair.files(tmp_path), tmp_path / "kept"], check=True)
    assert list(cache.cache_root().iterdir()) == []
    assert (tmp_path / "kept/0004-0.npy").exists()


def test_the_command_line_lists_exports_and_discards_unexported_runs(tmp_path, cli, pair):
    for name in ("first", "second"):
        with Run(*pair.inputs, method="exp", folder=cache.cache_root() / name) as run:
            work_until(run, 2)
    assert cli("runs")[1].count("2 of 5") == 2
    assert cli("runs", "first")[0] == cli("runs", "third", "--discard")[0] == 2
    assert cli("runs", "first", "-o", tmp_path / "out.tif")[0] == cli("runs", "second", "--discard")[0] == 0
    np.testing.assert_array_equal(cube_in(tmp_path / "out.tif"), pair.fused(method="exp")[:2])
    assert list(cache.cache_root().iterdir()) == []


def test_an_unexported_run_replaces_a_file_with_the_flag_that_the_refusal_names(tmp_path, cli, pair):
    with Run(*pair.inputs, method="exp", folder=cache.cache_root() / "left") as run:
        work_until(run, 1)
    (tmp_path / "out.tif").write_text("older")
    command = ("runs", "left", "-o", tmp_path / "out.tif")
    assert "--overwrite" in cli(*command)[2]
    assert cli(*command, "--overwrite")[0] == 0
    assert len(cube_in(tmp_path / "out.tif")) == 1


@pytest.mark.parametrize("given", [{}, {"beta": 2}])
def test_resuming_keeps_a_slider_that_was_moved(tmp_path, pair, given):
    with Run(*pair.inputs, method="exp", folder=tmp_path / "run") as run:
        work_until(run, 2)
        run.adjust(beta=2)
    with Run(*pair.inputs, method="exp", folder=tmp_path / "run", **given) as run:
        list(run.work(resume=True))
        assert {number: own["beta"] for number, own in run.recipe.tuned.items()} == {3: 2, 4: 2, 5: 2}


@pytest.mark.parametrize(
    ("changes", "bands", "seed", "replaced"),
    [({}, 5, 0, True), ({}, 4, 0, False), ({"bands": "1"}, 1, 0, False), ({"region": (0, 0, 30, 54)}, 5, 0, False),
     ({}, 5, 1, False)],
)  # fmt: skip
def test_only_a_complete_result_that_covers_a_run_replaces_it(tmp_path, pair, changes, bands, seed, replaced):
    with Run(*pair.inputs, method="exp", folder=tmp_path / "old") as run:
        work_until(run, 2)
    with Run(*make_pair(seed=seed).inputs, method="gsa", **changes) as run:
        work_until(run, bands)
        cache.discard_replaced(run.store, [tmp_path / "old"])
    assert (tmp_path / "old").exists() != replaced
