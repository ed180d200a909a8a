"""Starting, pausing and stopping the work that the dock's buttons and progress bar stand for."""

from qtpy.QtCore import QObject, Signal

from napari_rpnn.viewer.control.dock_state import Phase
from napari_rpnn.viewer.workers import AnyWork, BackgroundJob, Handler, WorkerPool


class JobControl(QObject):
    """Runs at most one job that changes bands, and one task that does not, such as an export during a pause."""

    changed = Signal()  #: The phase has changed, or a task has started or ended.
    task_stopped = Signal()

    def __init__(self, workers: WorkerPool, on_event: Handler) -> None:
        super().__init__()
        self.phase = Phase.IDLE
        self._workers, self._on_event = workers, on_event
        self._job: BackgroundJob | None = None
        self._task: BackgroundJob | None = None

    @property
    def has_task(self) -> bool:
        return self._task is not None

    def start_job(self, work: AnyWork, on_result: Handler, on_end: Handler) -> None:
        """Start work that changes bands. `on_end` is given the job however it ends."""

        def ended(job: BackgroundJob) -> None:
            self._job, self.phase = None, Phase.IDLE
            try:
                on_end(job)
            finally:
                self.changed.emit()

        self._job = self._workers.start(work, on_result, self._on_event, ended)
        self._enter(Phase.RUNNING)

    def start_task(self, work: AnyWork, on_result: Handler) -> None:
        self._task = self._workers.start(work, on_result, self._on_event, self._task_ended)
        self.changed.emit()

    def toggle_pause(self) -> None:
        if self._job:
            self._job.paused = not self._job.paused
            self._enter(Phase.PAUSED if self._job.paused else Phase.RUNNING)

    def stop(self) -> None:
        """Stop the task if there is one, or else the job."""
        if self._task:
            self._task.stop()
        elif self._job:
            self._job.stop()
            self._enter(Phase.STOPPING)

    def _task_ended(self, task: BackgroundJob) -> None:
        self._task = None
        self.changed.emit()
        if not (task.complete or task.error):
            self.task_stopped.emit()

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self.changed.emit()
