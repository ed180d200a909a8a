"""The run that the dock shows, the work that is done on it, and the state that follows from both."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band, Work
from napari_rpnn.runs.cache import Leftover
from napari_rpnn.runs.inputs import as_wavelengths
from napari_rpnn.runs.recipe import Recipe
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.canvas.panels import ResultPanels
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.dock_state import DockState, Phase
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.control.run_cache import RunCache
from napari_rpnn.viewer.control.run_opener import RunOpener
from napari_rpnn.viewer.dock.buttons import Buttons
from napari_rpnn.viewer.dock.form import Form, summary
from napari_rpnn.viewer.dock.pickers import Picker
from napari_rpnn.viewer.workers import BackgroundJob, Handler, Steps, WorkerPool, as_work


class Controller(QObject):
    """What every part of the dock shares. All of it belongs to the GUI thread, but for the generators."""

    state_changed = Signal(object)  #: The new `DockState`.
    adopted = Signal()  #: Another run is shown.
    began = Signal(int)  #: Work has begun on so many bands, or on none for a task.
    happened = Signal(object)  #: An `Event` of the work.
    ended = Signal()  #: The work on bands has ended, in whatever way.
    said = Signal(str)
    failed = Signal(str)

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer, self.connections, self.run_cache = viewer, EventConnections(), RunCache()
        self.workers = WorkerPool(self.failed.emit)
        self.picker, self.form = Picker(viewer, self.connections), Form()
        self.panels = ResultPanels(viewer, self.connections, self.workers)
        self.keep = CheckBox(text="Keep this result beside the next", tooltip="Otherwise the next Run replaces it.")
        self.buttons, self._opener = Buttons(self.workers), RunOpener()
        self.leftovers: list[Leftover] = []
        self._phase = Phase.IDLE
        self._job: BackgroundJob | None = None
        self._task: BackgroundJob | None = None
        # What the controls said when work on bands last ended.
        self._left_with: object = None
        self._pair: list[Any] = []
        self.picker.changed.connect(self._picked)
        self.form.sliders_moved.connect(self._adjust)
        self.connections.add(viewer.layers.events.removed, lambda event: self.run_cache.layer_removed(event.value))
        self._picked()

    @property
    def state(self) -> DockState:
        return self.buttons.state

    @property
    def opened(self) -> PreparedRun | None:
        return self.panels.opened

    @property
    def run(self) -> Run | None:
        return self.opened.run if self.opened else None

    def shown(self) -> PreparedRun:
        """The run that is shown, for an action that needs one."""
        if not self.opened:
            raise InputError("Nothing is fused yet: press Run first.")
        return self.opened

    def request(self) -> RunRequest:
        return RunRequest.of(self.picker, self.form)

    def refresh(self) -> None:
        """Work out the state anew, and apply it to every control."""
        run = self.run
        state = DockState(
            self._phase,
            task=self._task is not None,
            paired=self.picker.paired,
            opened=run is not None,
            finished=len(run.finished) if run else 0,
            undoable=bool(run and run.last_edit),
            leftovers=tuple((run.folder, run.done) for run in self.leftovers),
        )
        if state != self.state:
            self.buttons.apply(state)
            self.state_changed.emit(state)

    def start(self, folder: Path | None = None) -> None:
        """Fuse the pair. A stopped run goes on if nothing has changed, as does the one kept in `folder`."""
        request, shown = self.request(), self.opened
        if not folder and shown and self._is_current(request) and _remaining(shown.run):
            self.panels.restore()
        else:
            shown = None
        self.panels.follow.value = True
        self.edit(self._fusing(request, shown, folder), 0)

    def edit(self, work: Steps, bands: int, done: Handler | None = None) -> None:
        """Do work that changes so many `bands` of the result."""
        self._job = self.workers.start(work, done or self._fused, self._seen, self._ended)
        self.began.emit(bands)
        self._enter(Phase.RUNNING)

    def perform(self, work: Steps, done: Handler) -> None:
        """Do a long task that leaves the result as it is, with progress and under Stop."""
        self._task = self.workers.start(work, done, self._seen, self._performed)
        self.said.emit("")
        self.refresh()

    def pause(self) -> None:
        """Pause, or go on from a pause."""
        if self._job:
            self._job.paused = not self._job.paused
            self._enter(Phase.PAUSED if self._job.paused else Phase.RUNNING)

    def stop(self) -> None:
        """Stop the task if there is one, or else the run."""
        if self._task:
            self._task.stop()
        elif self._job:
            self._job.stop()
            self._enter(Phase.STOPPING)

    def obtain(self, request: RunRequest) -> Work[PreparedRun]:
        """A run for a request, to try things on: one that is open already if it will do."""
        return self._opener.to_try(request, self.opened)

    def offer(self, opened: PreparedRun) -> None:
        """Show a run that was opened to try things on, unless that would displace bands of the same pair."""
        in_use = self.opened and self.state.finished and self.opened.request.same_pair(opened.request)
        if opened is not self.opened and self.state.idle and not in_use:
            self._adopt(opened, opened.index_of(self.number))

    @property
    def number(self) -> int:
        """The number in the input of the band on the slider."""
        run, band = self.run, self.panels.band
        return int(run.scene.numbers[min(band, len(run.fused) - 1)]) if run and self.panels.is_shown else band + 1

    def recipe(self) -> Recipe:
        """What the controls say, with the history of each band if they still describe the result."""
        if self.run and self.run.finished and self.picker.paired and self._is_current(self.request()):
            return replace(self.run.recipe, count=None)
        given = as_wavelengths(self.picker.given_wavelengths())
        return replace(self.form.recipe(), wavelengths=None if given is None else tuple(given.tolist()))

    def look_for_leftovers(self) -> None:
        self.workers.start(as_work(self.run_cache.leftovers), self._found)

    def close(self, viewer_stays: bool) -> list[str]:
        """Stop all work and let go of the working files. Returns what the user should be told."""
        self.connections.close()
        self.workers.close()
        self.panels.close()
        for opened in {self.opened, self._opener.latest}:
            if opened and opened.run.store:
                self.run_cache.hold(opened.run.store, self.panels.stage.get("fused") if opened is self.opened else None)
        return self.run_cache.close(viewer_stays)

    def _is_current(self, request: RunRequest) -> bool:
        """Whether the controls still describe the run that is shown."""
        untouched = self._phase is not Phase.IDLE or self._left_with == (self.form.sliders, self.form.loaded)
        return bool(self.opened and self.opened.request.same_run(request) and untouched)

    def _fusing(self, request: RunRequest, opened: PreparedRun | None, folder: Path | None) -> Steps:
        if folder:
            self.run_cache.take_back(folder)
            opened = yield from self._opener.to_resume(request, folder)
        opened = opened or (yield from self._opener.to_fuse(request))
        yield opened, _remaining(opened.run)  # Counted here, since the GUI may hear of it some bands later.
        yield from opened.lightened(opened.run.work(resume=bool(folder)))

    def _seen(self, event: Any) -> None:
        if isinstance(event, tuple):
            opened, remaining = event
            if opened is not self.opened:
                self._adopt(opened, opened.run.fusion.order[max(len(opened.run.finished) - 1, 0)])
            self._adjust()  # A slider may have moved while the run was opened.
            self.began.emit(remaining)
            return
        self.happened.emit(event)
        if isinstance(event, Band):
            self.refresh()

    def _adopt(self, opened: PreparedRun, band: int) -> None:
        before, layer = self.opened, None
        if before and before.run.finished and self.keep.value:
            layer = self.panels.keep(f"Kept: {summary(before.run.recipe.settings)}")
            self.keep.value = False
        self.panels.adopt(opened, band)
        if before and (store := before.run.store):
            if layer is not None:
                self.run_cache.hold(store, layer)
            else:
                (self.run_cache.replace if before.request.same_pair(opened.request) else self.run_cache.release)(store)
        self.adopted.emit()
        self.refresh()

    def _ended(self, job: BackgroundJob) -> None:
        self._job, self._left_with = None, (self.form.sliders, self.form.loaded)
        self.ended.emit()
        self._enter(Phase.IDLE)
        if not (job.complete or job.error):
            some = self.run and self.state.finished and _remaining(self.run)
            advice = " Run goes on from here, or starts again if a setting has changed."
            self.said.emit(f"Stopped at {self._count()}.{advice}" if some else "Stopped.")
        self.look_for_leftovers()

    def _fused(self, _: object) -> None:
        self.said.emit(f"Finished {self._count()}. Export saves them.")

    def _count(self) -> str:
        return f"{self.state.finished} of {len(self.run.fused) if self.run else 0} bands"

    def _performed(self, job: BackgroundJob) -> None:
        self._task = None
        self.refresh()
        if not (job.complete or job.error):
            self.said.emit("Stopped.")

    def _found(self, leftovers: list[Leftover]) -> None:
        self.leftovers = leftovers
        self.refresh()

    def _enter(self, phase: Phase) -> None:
        self._phase = phase
        self.refresh()

    def _picked(self) -> None:
        self.form.know_ratio(self.picker.ratio)
        before, self._pair = self._pair, [self.picker.cube.value, self.picker.pan.value]
        # While napari removes layers, perhaps all of them, none may be added.
        removing = any(layer is not None and layer not in self.viewer.layers for layer in before)
        if self.opened and self.state.idle and self.picker.paired and self._pair != before and not removing:
            if self.opened.request.has_arrays([layer.data for layer in self._pair]):
                self.panels.restore()
            else:
                self.panels.step_aside(self._pair)
        self.refresh()

    def _adjust(self) -> None:
        if self.run:
            self.run.adjust(**self.form.sliders)


def _remaining(run: Run) -> int:
    return len(run.remaining)
