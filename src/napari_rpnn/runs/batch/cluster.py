"""The Dask cluster that a batch runs on."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from napari_rpnn.errors import InputError

_CORES_PER_WORKER = 4  # One scene gains little from more, and each worker needs a scene's memory.
_LOOPBACK = "127.0.0.1"


def cores() -> int:
    """Return the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_limit() -> int | None:
    """Return the threads that the user allows each process by `OMP_NUM_THREADS`, if that is set."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if not first.isdecimal():
        return None
    return int(first) or None


def worker_environments(device: str, gpus: int, workers: int | None, scenes: int) -> list[dict[str, str]]:
    """Return one environment for each local worker. Where there are GPUs, each worker sees one of its own."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    if not gpus or device not in ("auto", "cuda"):
        allowed = min(cores(), thread_limit() or cores())
        usual = max(allowed // _CORES_PER_WORKER, 1) if device in ("auto", "cpu") else 1
        return [{} for _ in range(min(workers or usual, scenes))]
    if workers and workers > gpus:
        raise InputError(f"workers must be at most {gpus}, since each takes one GPU, not {workers}.")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(index) for index in range(gpus)]
    return [{"CUDA_VISIBLE_DEVICES": name} for name in names[: min(workers or gpus, scenes)]]


@contextmanager
def _threads_restored() -> Iterator[None]:
    """Undo afterwards the limit of one thread that Dask sets in this process for its workers to inherit."""
    before = {name: os.environ.get(name) for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def connected(scheduler: str | None, device: str, workers: int | None, scenes: int) -> Iterator[Any]:
    """Yield a client of `scheduler`, or of a local cluster that listens on the loopback address alone."""
    try:
        from distributed import Client, Nanny, Scheduler, SpecCluster
    except ImportError:
        raise InputError("batch needs Dask's distributed, which the extra `cluster` installs.") from None
    if scheduler:
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(f"No Dask scheduler answers at {scheduler}.") from None
        with client:
            yield client
        return

    from napari_rpnn.backend import devices

    devices.choose(device)
    gpus = sum(name.startswith("cuda") for name in devices.available())
    shared = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    each = {**shared, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    specs = {
        index: {"cls": Nanny, "options": {**each, "env": env}}
        for index, env in enumerate(worker_environments(device, gpus, workers, scenes))
    }
    with (
        _threads_restored(),
        SpecCluster(specs, {"cls": Scheduler, "options": {**shared, "port": 0}}, silence_logs=logging.ERROR) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
