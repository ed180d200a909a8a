"""The run that the dock shows, the work on it, and the state that follows from both."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Work
from napari_rpnn.runs.cache import Leftover
from napari_rpnn.runs.recipe import Recipe
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.canvas.panels import ResultPanels
from napari_rpnn.viewer.connections import EventConnections, Toggle
from napari_rpnn.viewer.control.dock_state import DockState, Phase
from napari_rpnn.viewer.control.job_control import JobControl
from napari_rpnn.viewer.control.pair_selection import PairSelection
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.control.run_cache import RunCache
from napari_rpnn.viewer.control.run_opener import RunOpener
from napari_rpnn.viewer.control.settings_files import recipe_to_save, with_wavelengths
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
        self.viewer, self.connections, self.workers = viewer, EventConnections(), WorkerPool(self.failed.emit)
        self.selection, self.settings = PairSelection(viewer, self.connections), SettingsModel()
        self.panels = ResultPanels(viewer, self.connections, self.workers)
        self.jobs = JobControl(self.workers, self._receive)
        #: Whether the next run leaves the current result on the canvas.
        self.keep = Toggle(False)
        self.current: PreparedRun | None = None
        self.state, self.leftovers = DockState(), list[Leftover]()
        self._cache, self._opener = RunCache(), RunOpener()
        self._settings_at_last_end: object = None
        self._opening = False
        self._picked: list[Any] = []
        self.jobs.changed.connect(self._update_state)
        self.jobs.task_stopped.connect(lambda: self.message.emit("Stopped."))
        self.selection.changed.connect(self._pair_changed)
        self.settings.sliders_moved.connect(self._apply_sliders)
        for signal in (self.settings.edited, self.settings.wavelengths_set, self.selection.changed):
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
    def result_is_of_pair(self) -> bool:
        """Whether the run that is shown has finished bands, and is of the layers that are picked."""
        picked = tuple(layer and layer.unique_id for layer in self._picked)
        return bool(self.current and self.current.run.finished and self.current.request.pair.layer_ids == picked)

    def outlook(self) -> str:
        """Say what Run and Export would do now."""
        current, run = self.current, self.run
        if not (current and run and run.finished):
            return (
                "Press Run to sharpen the cube." if self.selection.paired else "Open a cube and its PAN, or a sample."
            )
        export = f"Export writes only {band_count(run)}." if len(run.finished) < len(run.fused) else ""
        if self.jobs.phase is not Phase.IDLE or not self.selection.paired:
            return export
        try:
            changed = self.request().difference(current.request)
        except InputError:
            changed = "a setting"
        changed = changed or (None if self._sliders_describe_run() else "a slider")
        if run.remaining and not changed:
            return f"Pressing Run continues from band {run.scene.numbers[run.remaining[0]]}. {export}"
        return f"Pressing Run starts again{f', since {changed} changed' if changed else ''}. {export}".strip()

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
        settings = self.settings
        return RunRequest(self.selection.snapshot(), settings.typed_wavelengths(), settings.recipe(), settings.notes)

    def recipe(self) -> Work[tuple[Recipe, bool]]:
        """Return work that gives the recipe to save, and whether a picked layer differs from its file."""
        if self.selection.paired:
            return recipe_to_save(self.request(), self.current if self._sliders_describe_run() else None)
        recipe = with_wavelengths(self.settings.recipe(), self.settings.typed_wavelengths())
        return as_work(lambda: (recipe, False))

    def fuse(self, folder: Path | None = None) -> None:
        """Fuse the pair. It continues the run in `folder`, or a stopped run if nothing has changed."""
        request = self.request()
        if folder:
            self._cache.superseded.clear()  # Reopening an old result must not replace any other.
            opening = self._opener.for_resuming(request, folder)
        else:
            opening = self._opener.for_fusing(request, self.current, self._sliders_describe_run())
        self._opening = True
        self.panels.slider.follow.set(True)
        self.start_job(self._fusing(opening, resume=bool(folder)), 0, self._report_finished)

    def start_job(self, work: AnyWork, bands: int, on_result: Handler) -> None:
        """Start work that changes this many `bands` of the result."""
        self.job_started.emit(bands, 0)
        self.jobs.start_job(work, on_result, self._job_ended)

    def start_task(self, work: AnyWork, on_result: Handler) -> None:
        """Start long work that leaves the result as it is, with progress and under Stop."""
        self.message.emit("")
        self.jobs.start_task(work, on_result)

    def open_for_preview(self, request: RunRequest) -> Work[PreparedRun]:
        return self._opener.for_preview(request, self.current)

    def show_previewed(self, prepared: PreparedRun) -> None:
        """Show a run that was opened for a preview."""
        # A run that has begun is either shown already, or was closed while its preview was under way.
        if prepared is not self.current and not prepared.run.store and self.jobs.phase is Phase.IDLE:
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

    def _fusing(self, opening: Work[PreparedRun], resume: bool) -> AnyWork:
        prepared = yield from opening
        self._cache.track(prepared.run)
        yield _RunReady(prepared, len(prepared.run.remaining), resume)
        yield from prepared.for_display(prepared.run.work(resume=resume))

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
        if before and before.finished and self.keep.value:
            name, supersede = f"Kept: {short_description(before.recipe.settings)}", False
            self.keep.set(False)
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
        self._opening = False
        self.job_ended.emit()
        self.workers.call_safely(self.panels.grow)  # The run's closing notices belong in Fused's metadata.
        if self.run:
            self._cache.drop_replaced(self.run)
        self.refresh_leftovers(None if job.complete or job.error else self._report_stopped)

    def _report_stopped(self, leftovers: list[Leftover]) -> None:
        text = "Stopped."
        if any(left.folder in self._cache.superseded for left in leftovers):
            text += " The earlier result is under Setup."
        if self.state.idle:
            self.message.emit(text)

    def _report_finished(self, _: object) -> None:
        self.message.emit(f"Finished {band_count(self.require_current().run)}.")

    def _sliders_describe_run(self) -> bool:
        """Check that no slider was moved and no recipe loaded since the work on the current run ended."""
        now = (self.settings.sliders, self.settings.loaded)
        return self.jobs.phase is not Phase.IDLE or self._settings_at_last_end == now

    def _apply_sliders(self) -> None:
        if self.run:
            self.run.adjust(**self.settings.sliders)

    def _layer_removed(self, event: Any) -> None:
        if self._cache.release_layer(event.value):
            self.refresh_leftovers()

    def _pair_changed(self) -> None:
        before, self._picked = self._picked, [self.selection.cube, self.selection.pan]
        if self._picked != before:
            self.settings.hide_loaded_wavelengths()
            # While napari is removing layers, none may be added.
            removing = any(layer is not None and layer not in self.viewer.layers for layer in before)
            if self.current and self.jobs.phase is Phase.IDLE and self.selection.paired and not removing:
                if self.current.request.pair.layer_ids == tuple(layer.unique_id for layer in self._picked):
                    self.panels.restore(self.current)
                else:
                    self.panels.show_inputs(list(dict.fromkeys(self._picked)))
        self._update_state()

    def _update_state(self) -> None:
        run = self.run
        state = DockState(
            self.jobs.phase,
            task=self.jobs.has_task,
            paired=self.selection.paired,
            has_run=run is not None,
            finished=len(run.finished) if run else 0,
            undoable=bool(run and run.last_edit),
            leftovers=tuple((left.folder, left.done) for left in self.leftovers),
        )
        if state != self.state:
            self.state = state
            self.state_changed.emit(state)


def band_count(run: Run) -> str:
    return f"{len(run.finished)} of {len(run.fused)} bands"
