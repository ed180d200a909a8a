"""Processes that a test may kill. On Linux they are forked from one server, so that torch is imported once for all."""

import multiprocessing
import os
import runpy
import signal
import sys
from contextlib import contextmanager

import pytest

START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
#: For the tests that start such processes, so that they share one server.
shares_the_server = pytest.mark.xdist_group("processes")
_PRELOADED = [__name__, "distributed", "napari_rpnn.runs.batch.plan", "napari_rpnn.runs.engine.fusion"]


def context():
    made = multiprocessing.get_context(START_METHOD)
    if START_METHOD == "forkserver":
        from multiprocessing import forkserver

        made.set_forkserver_preload(_PRELOADED)
        forkserver.ensure_running()  # Before Dask can start it with a list of its own.
    return made


@contextmanager
def quick_workers():
    """Let Dask start its workers in the same way."""
    import dask

    context()
    with dask.config.set({"distributed.worker.multiprocessing-method": START_METHOD}):
        yield


@contextmanager
def command_process(arguments, log):
    """Run `python -m napari_rpnn` in a process whose standard error goes to the file `log`."""
    process = context().Process(target=_run_command, args=([str(argument) for argument in arguments], log))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def _run_command(arguments, log):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    with log.open("w") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.argv[1:] = arguments
    runpy.run_module("napari_rpnn", run_name="__main__")
