"""Writing on a second thread while the next band is fused."""

import threading
from collections.abc import Callable


class Background:
    """Runs one job at a time, and keeps its error for the thread that started it."""

    def __init__(self) -> None:
        self._running: tuple[threading.Thread, threading.Event] | None = None
        self._error: BaseException | None = None

    def start(self, job: Callable[[], object]) -> None:
        """Start a job. The one before must have been waited for."""
        done = threading.Event()

        def run() -> None:
            try:
                job()
            except BaseException as error:
                self._error = error
            finally:
                done.set()

        thread = threading.Thread(target=run, name="napari-rpnn writer")
        thread.start()
        self._running = thread, done

    def wait(self) -> None:
        """Wait for the job to end. Any thread may call it."""
        if self._running is None:
            return
        thread, done = self._running
        if thread is not threading.current_thread():
            done.wait()  # Ctrl-C in `join` alone would leave the thread marked as ended.
            thread.join()

    def finish(self) -> None:
        """Wait for the job, and raise its error if it failed."""
        self.wait()
        error = self._error
        self._error = None
        if error:
            raise error
