"""Work in napari's thread workers, which can be paused, stopped and waited for."""

import logging
import time
from collections.abc import Callable, Generator
from contextlib import closing
from threading import Lock
from typing import Any

from napari.qt.threading import GeneratorWorker
from qtpy.QtCore import QThreadPool

from napari_rpnn.errors import InputError, describe_error
from napari_rpnn.events import T

Steps = Generator[Any, None, Any]
Handler = Callable[[Any], object]
# Qt's pool has a thread for each core, and a paused run must not make a preview wait for one.
_THREADS = 8
_PATIENCE_S = 60
_log = logging.getLogger("napari_rpnn")


def as_work(function: Callable[..., T], *args: Any) -> Generator[Any, None, T]:
    """A plain call as work that has not begun."""
    yield from ()
    return function(*args)


def error_message(error: Exception) -> str:
    """A failure as one sentence for the dock. The traceback of an unexpected one goes to the log."""
    if not isinstance(error, InputError):
        _log.debug("The dock met an error.", exc_info=error)
    return describe_error(error).replace(", or overwrite it", "")


class _Worker(GeneratorWorker):
    """Closes its work in its own thread, where `quit` alone would leave the generator's `finally` undone."""

    def __init__(self, steps: Callable[[], Steps], work: Steps, busy: Lock) -> None:
        super().__init__(steps)
        self._closed_after, self._busy = work, busy

    def work(self) -> Any:
        with self._busy, closing(self._closed_after):
            return super().work()


class BackgroundJob:
    """One piece of work. Once it has ended, it is `complete`, has an `error`, or was stopped."""

    def __init__(self, work: Steps) -> None:
        #: A flag of our own, because the worker loses a `resume` that comes before its pause has landed.
        self.paused = False
        self.complete = False
        self.result: Any = None
        self.error: str | None = None
        self._work, self._busy = work, Lock()
        self.worker = _Worker(self._steps, work, self._busy)

    def stop(self) -> None:
        self.worker.quit()

    def wait(self) -> None:
        """Block until a stopped job has let go of its files."""
        if self._busy.acquire(timeout=_PATIENCE_S):
            self._busy.release()

    def _steps(self) -> Steps:
        try:
            while True:
                if self.paused:
                    time.sleep(0.05)
                yield None if self.paused else next(self._work)
        except StopIteration as end:
            self.result, self.complete = end.value, True
        except Exception as error:  # The worker would take a RuntimeError for its own death, and never finish.
            self.error = error_message(error)


class WorkerPool:
    """Starts jobs and hands what they give to the GUI thread, until it is closed."""

    def __init__(self, failed: Callable[[str], object]) -> None:
        self.jobs: set[BackgroundJob] = set()
        self.closed = False
        self._failed = failed
        pool: Any = QThreadPool.globalInstance()
        pool.setMaxThreadCount(max(pool.maxThreadCount(), _THREADS))

    def start(
        self,
        work: Steps,
        done: Handler | None = None,
        seen: Handler | None = None,
        ended: Handler | None = None,
    ) -> BackgroundJob:
        """`seen` gets each event, `ended` the job however it ends, and then `done` the result if there is one."""
        job = BackgroundJob(work)

        def finished() -> None:
            self.jobs.discard(job)
            self.attempt(ended, job)
            if job.complete:
                self.attempt(done, job.result)
            elif job.error:
                self.attempt(self._failed, job.error)
            job.result = None

        if seen:
            job.worker.yielded.connect(lambda event: self.attempt(None if event is None else seen, event))
        job.worker.finished.connect(finished)
        self.jobs.add(job)
        job.worker.start()
        return job

    def attempt(self, action: Callable[..., object] | None, *args: Any) -> None:
        """Call `action` here and now, and report its failure as a job's."""
        try:
            if action and not self.closed:
                action(*args)
        except Exception as error:
            self._failed(error_message(error))

    def close(self) -> None:
        self.closed = True
        for job in self.jobs:
            job.stop()
        for job in self.jobs:
            job.wait()


class LatestJobQueue:
    """A lane for answers to a moving cursor or slider: one job at a time, and only the newest one waits."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._job: BackgroundJob | None = None
        self._waiting: tuple[Steps, Handler] | None = None

    def submit(self, work: Steps, done: Handler) -> None:
        self._waiting = (work, done)
        if not self._job:
            self._next()

    def cancel(self) -> None:
        """Drop the job in hand and the one that waits."""
        self._waiting = None
        if self._job:
            self._job.stop()

    def _next(self, _: object = None) -> None:
        waiting, self._waiting, self._job = self._waiting, None, None
        if waiting:
            work, done = waiting
            job = self._job = self._workers.start(
                work, lambda result: job.worker.abort_requested or done(result), ended=self._next
            )
