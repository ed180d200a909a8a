import logging
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

from napari_rpnn import InputError
from napari_rpnn.backend import threads
from napari_rpnn.runs.batch.cluster import worker_environments
from napari_rpnn.runs.batch.discovery import find_scenes
from tests.pairs import make_pair
from tests.processes import quick_workers, shares_the_server
from tests.runs.test_resume import cube_in, wait_for

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


@pytest.fixture
def scheduler(monkeypatch):
    """The flag for a cluster inside this process, which starts at once."""
    monkeypatch.setattr(threads, "count", threads.count)
    before = torch.get_num_threads()
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        yield "--scheduler", cluster.scheduler_address
    torch.set_num_threads(before)


def test_a_bad_scene_is_reported_the_rest_go_on_and_a_second_call_skips_them(tmp_path, cli, pair, scheduler):
    for name in ("[red]good", "Città 2", "broken"):
        hs, _ = pair.files(tmp_path / "in" / name)
    os.truncate(hs, 100)
    command = ("batch", tmp_path / "in", "-o", tmp_path / "out", "--method", "gsa")
    code, table, _ = cli(*command)
    assert (code, table.count(" done "), table.count(" failed ")) == (1, 2, 1)
    assert "[red]good " in table
    np.testing.assert_allclose(cube_in(tmp_path / "out/Città 2.tif"), pair.fused(method="gsa"), atol=1e-6)

    hs.unlink()
    pair.files(hs.parent)
    code, table, _ = cli(*command, *scheduler)
    assert (code, table.count(" done "), table.count(" skipped ")) == (0, 1, 2)
    code, table, _ = cli(*command, *scheduler, "--bands", "1-3")
    assert (code, table.count("other settings")) == (1, 3)


def test_a_batch_shows_doubts_in_its_table(tmp_path, cli, pair, scheduler):
    pair.pan = np.random.default_rng(0).random(pair.pan.shape, np.float32)
    pair.files(tmp_path / "in/odd")
    code, table, _ = cli("batch", tmp_path / "in", "-o", tmp_path / "out", "--method", "inject", *scheduler)
    assert (code, "warnings" in table, "alignment" in table or "aligned" in table, "Computing" in table) == (
        0,
        True,
        True,
        False,
    )


@pytest.mark.parametrize(("allowed", "workers", "used"), [("", 4, 16), ("3", 1, 3)])
def test_a_batch_keeps_to_omp_num_threads(tmp_path, monkeypatch, cli, pair, scheduler, allowed, workers, used):
    monkeypatch.setenv("OMP_NUM_THREADS", allowed)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    pair.files(tmp_path / "in")
    assert cli("batch", tmp_path / "in", "-o", tmp_path / "out", "--method", "exp", *scheduler)[0] == 0
    assert (len(worker_environments("cpu", 0, None, 9)), threads.count) == (workers, used)


@shares_the_server
@pytest.mark.skipif(os.name == "nt", reason="it sends POSIX signals")
def test_another_worker_resumes_the_scene_of_one_that_is_killed(tmp_path, cli):
    pair = make_pair(bands=24)
    pair.files(tmp_path / "in/scene")
    second = tmp_path / "out/scene.tif.rpnn-run/0001.json"
    with (
        quick_workers(),
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,  # It replaces a dead worker.
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        (pid,) = client.run(os.getpid).values()

        def kill():
            wait_for(second.exists)
            written = second.stat().st_mtime_ns
            os.kill(pid, signal.SIGKILL)
            assert not (tmp_path / "out/scene.tif").exists()
            wait_for(second.with_name("0012.json").exists)
            return second.stat().st_mtime_ns == written

        kept = pool.submit(kill)
        code, table, _ = cli("batch", tmp_path / "in", "-o", tmp_path / "out", "--scheduler", cluster.scheduler_address)
        assert kept.result()
    assert (code, table.count(" done ")) == (0, 1)
    np.testing.assert_allclose(cube_in(tmp_path / "out/scene.tif"), pair.fused(), atol=1e-3)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["scene.tif"]


def test_each_local_worker_sees_one_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    assert worker_environments("auto", 3, None, 2) == [{"CUDA_VISIBLE_DEVICES": "2"}, {"CUDA_VISIBLE_DEVICES": "5"}]
    assert worker_environments("cpu", 3, 2, 9) == [{}, {}]
    with pytest.raises(InputError, match="at most 3"):
        worker_environments("cuda", 3, 4, 9)


def test_scenes_are_found_in_a_folder(tmp_path):
    names = (
        "PRS_1.he5", "PRS_2.zip", "milan_HS.tif", "milan_PAN.tif", "milan_truth.tif", "japan.mat", "notes.txt",
        "a/cube.hdr", "a/cube.img", "a/pan.tif", *(f"l8/LC08_X_B{band}.TIF" for band in (2, 3, 4, 8)), "out/old.tif",
    )  # fmt: skip
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert {job.name: (job.hs.name, job.pan and job.pan.name) for job in find_scenes([tmp_path], tmp_path / "out")} == {
        "PRS_1": ("PRS_1.he5", None),
        "PRS_2": ("PRS_2.zip", None),
        "japan": ("japan.mat", None),
        "milan": ("milan_HS.tif", "milan_PAN.tif"),
        "a": ("cube.hdr", "pan.tif"),
        "l8": ("l8", None),
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
def test_a_list_is_read_as_people_save_it(tmp_path, encoding, mark):
    lines = ["hs|pan", "# two scenes", "", 'é/x.tif|"my pan.tif"', "b/x.he5|"]
    (tmp_path / "list.csv").write_text("\r\n".join(lines).replace("|", mark), encoding)
    jobs = find_scenes([tmp_path / "list.csv"], tmp_path / "out")
    assert [(job.name, job.hs, job.pan) for job in jobs] == [
        ("é-x", tmp_path / "é/x.tif", tmp_path / "my pan.tif"),
        ("b-x", tmp_path / "b/x.he5", None),
    ]


def test_without_distributed_the_extra_is_named(tmp_path, monkeypatch, cli, pair):
    pair.files(tmp_path / "in")
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, said = cli("batch", tmp_path / "in", "-o", tmp_path / "out")
    assert (code, "`cluster`" in said) == (2, True)
