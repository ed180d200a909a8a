"""Background jobs in napari's thread workers, which can be paused, stopped and waited for."""

import logging
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from threading import Lock
from typing import Any

import numpy as np
from napari.qt.threading import GeneratorWorker
from qtpy.QtCore import QThreadPool

from napari_rpnn import errors
from napari_rpnn.events import Band, T

AnyWork = Generator[Any, None, Any]
Handler = Callable[[Any], object]
# Qt's pool has one thread for each core, and a paused run must not make a preview wait for one.
_MIN_THREADS = 8
_STOP_TIMEOUT_S = 60
_DLL_INIT_FAILED = 1114
_REMEDIES: dict[type, str] = {
    errors.OutputExistsError: "choose another name",
    errors.CannotResumeError: "save its bands or discard them under Advanced",
    errors.SceneTooLargeError: "choose a smaller area",
}
_log = logging.getLogger("napari_rpnn")


def as_work(function: Callable[..., T], *args: Any) -> Generator[Any, None, T]:
    """Wrap a plain call as a generator, so that a worker makes the call."""
    yield from ()
    return function(*args)


def reporting(event: object, work: Generator[Any, None, T]) -> Generator[Any, None, T]:
    """Do the work, with one `event` in place of each of its own, so that it can still be stopped there."""
    with closing(work):
        try:
            while True:
                yield event
                next(work)
        except StopIteration as end:
            return end.value


def report_error(error: Exception) -> str:
    """Return a failure as one sentence for the dock, and log the traceback of an unexpected one."""
    if remedy := _REMEDIES.get(type(error)):
        return f"{error.args[0]}: {remedy}."
    if getattr(error, "winerror", None) == _DLL_INIT_FAILED:
        return "PyTorch cannot load after Qt on this Windows system: close napari, and start it by `napari-rpnn view`."
    if not isinstance(error, errors.InputError):
        _log.error("Unexpected error in the dock.", exc_info=error)
    return errors.describe_error(error)


def _without_pixels(event: object) -> object:
    """Drop a new band's image, which could pile up in Qt's event queue."""
    return replace(event, image=np.empty((0, 0), np.float32)) if isinstance(event, Band) else event


class BackgroundJob(GeneratorWorker):
    """A generator in napari's worker. Once it has ended, it is `complete`, has an `error`, or was told to `quit`.

    Attributes:
        held: Pauses it. The worker's own pause loses a `resume` that is sent before it takes effect.
        wanted: Whether its result is still to be delivered.
    """

    def __init__(self, work: AnyWork) -> None:
        super().__init__(self._steps)
        self.held = False
        self.wanted = True
        self.complete = False
        self.result: Any = None
        self.error: str | None = None
        self._work = work
        self._busy = Lock()

    def work(self) -> Any:
        with self._busy, closing(self._work):  # `quit` alone would skip the generator's `finally`.
            return super().work()

    def wait(self) -> None:
        """Block until a job that was told to quit has closed its generator, and so its files."""
        if self._busy.acquire(timeout=_STOP_TIMEOUT_S):
            self._busy.release()

    def _steps(self) -> AnyWork:
        try:
            while True:
                if self.held:
                    time.sleep(0.05)
                    yield None  # The worker sees `quit` only here.
                else:
                    yield _without_pixels(next(self._work))
        except StopIteration as end:
            self.result = end.value
            self.complete = True
        except Exception as error:  # After a RuntimeError, napari's worker would never emit `finished`.
            self.error = report_error(error)


class WorkerPool:
    """Starts background jobs, and delivers their events and results to the GUI thread until it is closed."""

    def __init__(self, on_error: Callable[[str], object]) -> None:
        self.jobs: set[BackgroundJob] = set()
        self.closed = False
        self._on_error = on_error
        pool: Any = QThreadPool.globalInstance()
        pool.setMaxThreadCount(max(pool.maxThreadCount(), _MIN_THREADS))

    def start(
        self,
        work: AnyWork,
        on_result: Handler | None = None,
        on_event: Handler | None = None,
        on_end: Handler | None = None,
    ) -> BackgroundJob:
        """Start a job. `on_end` is given the job however it ends, and then `on_result` its result if it has one."""
        job = BackgroundJob(work)

        def finished() -> None:
            self.jobs.discard(job)
            self.call_safely(on_end, job)
            if job.complete and job.wanted:
                self.call_safely(on_result, job.result)
            elif job.error and job.wanted:
                self.call_safely(self._on_error, job.error)
            job.result = None

        if on_event:
            job.yielded.connect(lambda event: self.call_safely(on_event, event) if event else None)
        job.finished.connect(finished)
        self.jobs.add(job)
        job.start()
        return job

    def call_safely(self, action: Callable[..., object] | None, *args: Any) -> None:
        """Call `action` in this thread, and report a failure as that of a job would be."""
        try:
            if action and not self.closed:
                action(*args)
        except Exception as error:
            self._on_error(report_error(error))

    def close(self) -> None:
        """Stop all jobs and wait for them. Nothing more is delivered."""
        self.closed = True
        for job in self.jobs:
            job.quit()
        for job in self.jobs:
            job.wait()


class LatestJobQueue:
    """Runs one job at a time and queues only the newest, for work that follows a moving cursor or slider."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._job: BackgroundJob | None = None
        self._queued: tuple[AnyWork, Handler] | None = None

    def submit(self, work: AnyWork, on_result: Handler) -> None:
        self._queued = (work, on_result)
        if not self._job:
            self._start_next()

    def cancel(self) -> None:
        """Stop the running job, and drop the queued one."""
        self._queued = None
        if self._job:
            self._job.wanted = False
            self._job.quit()

    def _start_next(self, _: object = None) -> None:
        self._job = self._workers.start(*self._queued, on_end=self._start_next) if self._queued else None
        self._queued = None
