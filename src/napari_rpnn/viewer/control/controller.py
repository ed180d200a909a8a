"""The run that the dock shows, the work on it, and the state that follows from both."""

from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Work
from napari_rpnn.runs.inputs.recipe import sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.cache import Leftover, new_folder
from napari_rpnn.viewer.canvas.panels import ResultPanels
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.dock_state import DockState
from napari_rpnn.viewer.control.pair_selection import PairSelection
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.control.run_cache import RunCache
from napari_rpnn.viewer.control.settings_model import SettingsModel, short_description
from napari_rpnn.viewer.workers import AnyWork, BackgroundJob, Handler, WorkerPool, as_work


class _RunReady(NamedTuple):
    """Sent by the worker before it fuses. It counts the bands itself, since the GUI may hear of it late."""

    prepared: PreparedRun
    remaining: int
    resumed: bool


class Controller(QObject):
    """What every part of the dock shares. Use it in the GUI thread; only the generators run in workers."""

    state_changed = Signal(object)  #: The new `DockState`.
    run_changed = Signal()  #: Another run is shown.
    job_started = Signal(int, int)  #: How many bands the work is on (0 while unknown), and how many were done before.
    job_ended = Signal()  #: The work on bands has ended, in whatever way.
    event_received = Signal(object)  #: An `Event` of a job or a task.
    message = Signal(str)
    failed = Signal(str)
    user_acted = Signal()  #: A control was used, which may have removed the cause of an error.

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer, self.workers = viewer, WorkerPool(self.failed.emit)
        self.connections, self.settings, self._cache = EventConnections(self.workers), SettingsModel(), RunCache()
        self.selection = PairSelection(viewer, self.connections)
        self.panels = ResultPanels(viewer, self.connections, self.workers)
        self.state, self.leftovers = DockState(), list[Leftover]()
        #: Whether the next run leaves the current result on the canvas.
        self.keep = False
        self.current: PreparedRun | None = None
        self._last_opened: PreparedRun | None = None
        # At most one job changes bands, and one task does not, such as an export during a pause.
        self._job: BackgroundJob | None = None
        self._task: BackgroundJob | None = None
        self._settings_at_last_end: object = None
        self._opening, self._picked = False, list[Any]()
        self.selection.changed.connect(self._pair_changed)
        for signal in (self.settings.edited, self.settings.values_set):
            signal.connect(self._apply_sliders)
        for signal in (self.settings.edited, self.settings.values_set, self.selection.changed):
            signal.connect(self.user_acted)
        self.connections.add(viewer.layers.events.removed, self._layer_removed)
        self._pair_changed()

    @property
    def run(self) -> Run | None:
        return self.current.run if self.current else None

    @property
    def band_number(self) -> int:
        """The number in the input of the band on the slider."""
        shown, band = self.panels.shown, self.panels.slider.index
        return int(shown.run.scene.numbers[band]) if shown else band + 1

    @property
    def run_is_of_pair(self) -> bool:
        """Whether the current run is of the layers that are picked."""
        picked = tuple(layer and layer.unique_id for layer in self._picked)
        return bool(self.current and self.current.request.pair.layer_ids == picked)

    @property
    def sliders_describe_run(self) -> bool:
        """Whether no slider was moved and no recipe loaded since the work on the current run ended."""
        return bool(self._job) or self._settings_at_last_end == (self.settings.sliders, self.settings.loaded)

    def act(self, action: Callable[[], object]) -> None:
        """Do what the user asked for, and report a failure in one sentence."""
        self.user_acted.emit()
        self.workers.call_safely(action)

    def require_current(self) -> PreparedRun:
        if not self.current:
            raise InputError("Nothing is fused yet: press Run first.")
        return self.current

    def request(self) -> RunRequest:
        """Take a snapshot of the picked layers and the settings."""
        return RunRequest(self.selection.snapshot(), self.settings)

    def fuse(self, folder: Path | None = None) -> None:
        """Fuse the pair. It continues the run in `folder`, or a stopped run if nothing has changed."""
        work = self._fusing(self.request(), folder, self.sliders_describe_run)
        if folder:
            self._cache.superseded.clear()  # Reopening an old result must not replace any other.
        self._opening = self.panels.slider.follow = True
        self.start_job(work, 0, lambda run: self.message.emit(f"Finished {band_count(run)}."))

    def start_job(self, work: AnyWork, bands: int, on_result: Handler) -> None:
        """Start work that changes this many `bands` of the result."""
        self.job_started.emit(bands, 0)
        self._job = self.workers.start(work, on_result, self._receive, self._job_ended)
        self._update_state()

    def start_task(self, work: AnyWork, on_result: Handler) -> None:
        """Start long work that leaves the result as it is, with progress and under Stop."""
        self.message.emit("")
        self._task = self.workers.start(work, on_result, self._receive, self._task_ended)
        self._update_state()

    def toggle_pause(self) -> None:
        if self._job:
            self._job.held = not self._job.held
            self._update_state()

    def stop(self) -> None:
        """Stop the task if there is one, or else the job."""
        if stopped := self._task or self._job:
            stopped.quit()
            self._update_state()

    def open_run(self, request: RunRequest, *, begun: bool = True) -> Work[PreparedRun]:
        """Return a run of the request's inputs, under any sliders. With `begun`, it may be the current result."""
        known = (
            one
            for one in filter(None, (self.current, self._last_opened))
            if ((begun and one is self.current) if one.run.store else one.request.start == request.start)
        )
        prepared = self._last_opened = yield from request.open(known, new_folder())
        return prepared

    def show_previewed(self, prepared: PreparedRun) -> None:
        """Show a run that was opened for a preview."""
        # A run that has begun is either shown already, or was closed while its preview was under way.
        if prepared is not self.current and not prepared.run.store and not self._job:
            self._show(prepared, prepared.index_of(self.band_number), supersede=False)

    def refresh_leftovers(self, then: Handler | None = None) -> None:
        def found(leftovers: list[Leftover]) -> None:
            self.leftovers = leftovers
            self._update_state()
            self.workers.call_safely(then, leftovers)

        self.workers.start(as_work(self._cache.list_leftovers), found)

    def close(self, viewer_stays: bool) -> list[str]:
        """Stop all work and close the runs. Return what the user should be told."""
        self.connections.close()
        self.workers.close()
        if self.run and (layer := self.panels.grid.get("fused")) is not None:
            self._cache.keep_open(self.run, layer)
        return self._cache.close(viewer_stays)

    def _fusing(self, request: RunRequest, folder: Path | None, may_continue: bool) -> Generator[Any, None, Run]:
        if folder:
            prepared = yield from request.open([], folder)
            yield from prepared.run.begin(resume=True)  # It refuses other inputs and settings than it began with.
        else:
            prepared = yield from self.open_run(request, begun=may_continue and bool(self.run and self.run.remaining))
            prepared.run.adjust(**sliders_of(request.recipe.settings))
        self._cache.track(prepared.run)
        yield _RunReady(prepared, len(prepared.run.remaining), bool(folder))
        yield from prepared.run.work(resume=bool(folder))
        return prepared.run

    def _receive(self, event: Any) -> None:
        if not isinstance(event, _RunReady):
            self.event_received.emit(event)
            if isinstance(event, Band):
                self._update_state()
            return
        run, self._opening = event.prepared.run, False
        if event.prepared is self.current:
            self.panels.restore(event.prepared)
        else:
            self._show(event.prepared, run.fusion.order[max(len(run.finished) - 1, 0)], supersede=not event.resumed)
        self._apply_sliders()  # A slider may have moved while the run was being opened.
        self.job_started.emit(event.remaining, len(run.inputs.order) - event.remaining)

    def _show(self, prepared: PreparedRun, band: int, supersede: bool) -> None:
        """Make another run the current one. With `supersede`, it may replace the last once it is complete."""
        before, self.current, name = self.run, prepared, None
        if before and before.finished and self.keep:
            name, supersede, self.keep = f"Kept: {short_description(before.recipe.settings)}", False, False
        kept_layer = self.panels.show_run(prepared, band, name)
        if before and kept_layer is not None:
            self._cache.keep_open(before, kept_layer)
        elif before:
            same_pair = before.inputs.recipe.inputs == prepared.run.inputs.recipe.inputs
            self._cache.release(before, superseded=supersede and same_pair)
            self.refresh_leftovers()
        self.run_changed.emit()
        self._update_state()

    def _job_ended(self, job: BackgroundJob) -> None:
        if not self._opening:  # Otherwise the job never reached a run, and the current one is as it was.
            self._settings_at_last_end = (self.settings.sliders, self.settings.loaded)
        self._job, self._opening = None, False
        self.job_ended.emit()
        self.workers.call_safely(self.panels.grow)  # The run's closing notices belong in Fused's metadata.
        if self.run:
            self._cache.drop_replaced(self.run)
        self.refresh_leftovers(None if job.complete or job.error else self._report_stopped)
        self._update_state()

    def _report_stopped(self, leftovers: list[Leftover]) -> None:
        text = "Stopped."
        if any(left.folder in self._cache.superseded for left in leftovers):
            text += " The earlier result is under Setup."
        if self.state.idle:
            self.message.emit(text)

    def _task_ended(self, task: BackgroundJob) -> None:
        self._task = None
        self._update_state()
        if not (task.complete or task.error):
            self.message.emit("Stopped.")

    def _apply_sliders(self) -> None:
        if self.run:
            self.run.adjust(**self.settings.sliders)

    def _layer_removed(self, event: Any) -> None:
        if self._cache.release_layer(event.value):
            self.refresh_leftovers()

    def _pair_changed(self) -> None:
        selection, before = self.selection, self._picked
        self._picked = [selection.cube, selection.pan]
        if self._picked != before:
            self.settings.hide_loaded_wavelengths()
            # While napari is removing layers, none may be added.
            removing = any(layer is not None and layer not in self.viewer.layers for layer in before)
            if selection.paired and not (self._job or removing):
                if self.current and self.run_is_of_pair:
                    self.panels.restore(self.current)
                elif self.current or selection.aligned:
                    self.panels.show_inputs(list(dict.fromkeys(self._picked)))
        self._update_state()

    def _update_state(self) -> None:
        run, job = self.run, self._job
        state = DockState(
            working=bool(job),
            paused=bool(job and job.held and not job.abort_requested),
            stopping=bool(job and job.abort_requested),
            task=bool(self._task),
            paired=self.selection.paired,
            has_run=bool(run),
            finished=len(run.finished) if run else 0,
            retuned=bool(run and run.last_edit),
            leftovers=tuple((left.folder, left.done) for left in self.leftovers),
        )
        if state != self.state:
            self.state = state
            self.state_changed.emit(state)


def band_count(run: Run) -> str:
    return f"{len(run.finished)} of {len(run.fused)} bands"
