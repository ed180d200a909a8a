"""Choosing a device, sharing it between threads, and the limits of memory."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch

from napari_rpnn import InputError
from napari_rpnn.backend import devices
from napari_rpnn.backend.memory import memory_limit
from napari_rpnn.backend.workspace import Workspace
from napari_rpnn.events import Progress, finish
from napari_rpnn.methods.rpnn.network import Corrector
from napari_rpnn.methods.rpnn.paper import PaperNetwork
from tests.pairs import make_pair, notices


@pytest.fixture
def working_gpus(monkeypatch):
    monkeypatch.setattr(devices, "_fault", lambda device: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


@pytest.mark.parametrize(
    ("cuda", "mps", "chosen"), [(True, True, "cuda:0"), (False, True, "mps"), (False, False, "cpu")]
)
def test_the_best_device_is_chosen_and_can_be_overridden(monkeypatch, working_gpus, cuda, mps, chosen):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert (str(devices.choose("auto")[0]), str(devices.choose("cpu")[0])) == (chosen, "cpu")


def test_a_cpu_build_beside_an_nvidia_card_says_how_to_get_the_other(monkeypatch, pair):
    monkeypatch.setattr(devices, "available", lambda: ["cpu"])
    monkeypatch.setattr(devices, "_is_cpu_build", lambda: True)
    for driver, device, count in ((None, "auto", 0), ("nvidia-smi", "cpu", 0), ("nvidia-smi", "auto", 1)):
        monkeypatch.setattr(devices.shutil, "which", {"nvidia-smi": driver}.get)
        assert "".join(notices(*pair.inputs, device=device, device_notice=True)).count("pytorch.org") == count
    with pytest.raises(InputError, match="install torch again"):
        pair.fused(device="cuda")


def test_one_thread_at_a_time_uses_a_gpu(monkeypatch, working_gpus):
    monkeypatch.setattr(devices, "available", lambda: ["mps", "cpu"])
    inside, seen = set(), []

    def job(name):
        def work():
            for _ in range(5):
                inside.add(name)
                time.sleep(0.004)
                seen.append(len(inside))
                inside.remove(name)
                yield Progress("", 0)

        finish(Workspace("auto").attempt(work, urgent=name == "preview"))

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(job, ["run", "preview", "scores"]))
    assert seen == [1] * 15


@pytest.mark.parametrize(("method", "network"), [("rpnn", Corrector), ("rpnn-paper", PaperNetwork)])
def test_a_full_cpu_leads_to_smaller_tiles_and_then_to_a_message(monkeypatch, method, network):
    pair, forward, limit = make_pair((40, 50), bands=1), network.forward, 110**2
    changes = {"method": method, "alpha": 0, "device": "cpu"}
    usual = pair.fused(**changes)

    def short_of_memory(self, *inputs):
        if max(image[0, 0].numel() for image in inputs if isinstance(image, torch.Tensor)) > limit:
            raise RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 2 GB.")
        return forward(self, *inputs)

    monkeypatch.setattr(network, "forward", short_of_memory)
    np.testing.assert_allclose(pair.fused(**changes), usual, atol=1e-5)
    assert "goes on in parts of 1/4 the size" in notices(*pair.inputs, **changes)[-1]
    limit = 0
    with pytest.raises(InputError, match="out of memory even for the smallest parts"):
        pair.fused(**changes)


@pytest.mark.parametrize(
    ("line", "files", "limit"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "4000", "slurm/job_7/step_0/memory.max": "max"}, 4000),
        ("5:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "3000\n"}, 3000),
        ("0::/", {"memory.max": "max"}, psutil.virtual_memory().total),
    ],
)
def test_a_cgroup_limits_the_memory(tmp_path, line, files, limit):
    for name, text in {"proc/self/cgroup": line, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory_limit(tmp_path) == limit
