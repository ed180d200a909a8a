"""The work on the pair in view, and the one state from which every control is enabled or disabled."""

from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any, NamedTuple

from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Band
from napari_rpnn.notices import Notice
from napari_rpnn.runs.inputs.recipe import sliders_of
from napari_rpnn.runs.run import Run
from napari_rpnn.runs.store.cache import Leftover
from napari_rpnn.viewer.canvas.panels import ResultPanels
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.pair import Pair
from napari_rpnn.viewer.control.pairs import Pairs
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.control.run_cache import RunCache
from napari_rpnn.viewer.control.settings_model import short_description
from napari_rpnn.viewer.workers import AnyWork, BackgroundJob, Handler, WorkerPool, as_work


class _RunReady(NamedTuple):
    """Sent by the worker before it fuses. It counts the bands itself, since the GUI may hear of it late."""

    prepared: PreparedRun
    remaining: int
    resumed: bool


class Controller(QObject):
    """What every part of the dock shares. Use it in the GUI thread; only the generators run in workers.

    At most one job changes bands, and one task does not, such as an export during a pause.
    """

    changed = Signal()  #: The pair in view, its settings, its result or the work on it has changed.
    job_started = Signal(int, int)  #: How many bands the work is on (0 while unknown), and how many were done before.
    job_ended = Signal()  #: The work on bands has ended, in whatever way.
    event_received = Signal(object)  #: An `Event` of a job or a task.
    message = Signal(str)
    failed = Signal(str)
    user_acted = Signal()  #: A control was used, which may have removed the cause of an error.

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer = viewer
        self.workers = WorkerPool(self.failed.emit)
        self.connections = EventConnections(self.workers)
        self.pairs = Pairs(viewer, self.connections)
        self.panels = ResultPanels(viewer, self.connections, self.workers)
        self.leftovers: list[Leftover] = []
        self._cache = RunCache()
        self._job: BackgroundJob | None = None
        self._task: BackgroundJob | None = None
        self._opening = False  # Whether the job has yet to reach its run.
        self.pairs.turned.connect(lambda before: self.workers.call_safely(self._turned, before))
        self.pairs.dropped.connect(self._dropped)
        self.pairs.changed.connect(self._inputs_changed)
        self.pairs.settings_changed.connect(self._inputs_changed)
        self.connections.add(viewer.layers.events.removed, self._layer_removed)
        self.pairs.update()

    @property
    def pair(self) -> Pair:
        return self.pairs.current

    @property
    def run(self) -> Run | None:
        return self.pair.result.run if self.pair.result else None

    @property
    def finished(self) -> int:
        """How many bands of the result are fused."""
        return len(self.run.records) if self.run else 0

    @property
    def idle(self) -> bool:
        return not (self._job or self._task)

    @property
    def in_task(self) -> bool:
        return bool(self._task)

    @property
    def fusing(self) -> bool:
        """Whether a job has the result's bands, paused or not."""
        return bool(self._job)

    @property
    def paused(self) -> bool:
        return bool(self._job and self._job.held and not self._job.abort_requested)

    @property
    def steady(self) -> bool:
        """Whether no band is changing and no task is under way."""
        return (self.paused or not self._job) and not self._task

    @property
    def band_number(self) -> int:
        """The number in the input of the band on the slider."""
        band = self.panels.slider.index
        shown = self.panels.shown
        return int(shown.run.scene.numbers[band]) if shown else band + 1

    @property
    def sliders_describe_run(self) -> bool:
        """Whether no slider was moved and no recipe loaded since the work on the result ended."""
        now = (self.pair.settings.sliders, self.pair.settings.loaded)
        return bool(self._job or (self.pair.result and self.pair.result.ended_with == now))

    def allows(self, action: str) -> bool:
        """Return whether the controls of one kind are enabled."""
        running = bool(self._job and not self._job.abort_requested)
        return {
            "anything": True,
            "start": self.idle,
            "configure": not self._job,
            "pause": running and not self._task,
            "stop": running or self.in_task,
            "use pair": self.pair.complete,
            "try": self.pair.complete and self.steady,
            "use bands": self.finished > 0 and self.steady,
            "undo": self.idle and bool(self.run and self.run.last_edit),
            "recover": bool(self.leftovers) and self.idle,
        }[action]

    def act(self, action: Callable[[], object]) -> None:
        """Do what the user asked for, and report a failure in one sentence."""
        self.user_acted.emit()
        self.workers.call_safely(action)

    def require_result(self) -> PreparedRun:
        if not self.pair.result:
            raise InputError("Nothing is fused yet: press Run first.")
        return self.pair.result

    def show(self) -> None:
        """Show the pair's result, with any of its layers that was deleted, or else its inputs."""
        if result := self.pair.result:
            self.panels.show(result, result.index_of(self.band_number))
        else:
            self.show_inputs()

    def show_inputs(self) -> None:
        if self.pair.complete:
            self.panels.show_inputs(self.pair.cube, self.pair.pan, self.band_number - 1)

    def start_drawing(self, name: str, advice: str) -> Any:
        """Add a layer to draw polygons on, over the whole of the pair's inputs, and return it."""
        if self.panels.shown:
            self.show_inputs()
        style = {"face_color": "#ffff0055", "edge_color": "yellow", "edge_width": 2 / self.viewer.scene.camera.zoom}
        shapes = self.viewer.add_shapes(name=name, ndim=2, **style)
        shapes.mode = "add_polygon"
        self.message.emit(advice)
        return shapes

    def fuse(self, folder: Path | None = None) -> None:
        """Fuse the pair. It continues the run in `folder`, or a stopped run if nothing has changed."""
        may_continue = self.sliders_describe_run and bool(self.run and self.run.remaining)
        work = self._fusing(self.pair, self.pair.request(), folder, may_continue)
        if folder:
            self._cache.superseded.clear()  # Reopening an old result must not replace any other.
        self._opening = True
        self.panels.slider.follow = True
        self.start_job(work, 0, lambda run: self.message.emit(f"Finished {band_count(run)}."))

    def start_job(self, work: AnyWork, bands: int, on_result: Handler) -> None:
        """Start work that changes this many `bands` of the result."""
        self.pair.scores = {}
        self.job_started.emit(bands, 0)
        self._job = self.workers.start(work, on_result, self._receive, self._job_ended)
        self._update()

    def start_task(self, work: AnyWork, on_result: Handler) -> None:
        """Start long work that leaves the result as it is, with progress and under Stop."""
        self.message.emit("")
        self._task = self.workers.start(work, on_result, self._receive, self._task_ended)
        self._update()

    def toggle_pause(self) -> None:
        if self._job:
            self._job.held = not self._job.held
            self._update()

    def stop(self) -> None:
        """Stop the task if there is one, or else the job."""
        if stopped := self._task or self._job:
            stopped.quit()
            self._update()

    def refresh_leftovers(self, then: Handler | None = None) -> None:
        def found(leftovers: list[Leftover]) -> None:
            self.leftovers = leftovers
            self._update()
            self.workers.call_safely(then, leftovers)

        self.workers.start(as_work(self._cache.list_leftovers), found)

    def close(self, viewer_stays: bool) -> list[str]:
        """Stop all work and close the runs. Return what the user should be told."""
        self.connections.close()
        self.workers.close()
        if self.run and (layer := self.panels.grid.get("fused")) is not None:
            self._cache.keep_open(self.run, layer)
        return self._cache.close(viewer_stays)

    def _fusing(
        self, pair: Pair, request: RunRequest, folder: Path | None, may_continue: bool
    ) -> Generator[Any, None, Run]:
        if folder:
            prepared = yield from request.open([], folder)
            yield from prepared.run.begin(resume=True)  # It refuses other inputs and settings than it began with.
        else:
            prepared = yield from pair.open_run(request, begun=may_continue)
            prepared.run.adjust(**sliders_of(request.recipe.settings))
        self._cache.track(prepared.run)
        yield _RunReady(prepared, len(prepared.run.remaining), bool(folder))
        yield from prepared.run.work(resume=bool(folder))
        return prepared.run

    def _receive(self, event: Any) -> None:
        if isinstance(event, _RunReady):
            run = event.prepared.run
            self._opening = False
            if event.prepared is not self.pair.result:
                self._replace_result(event.prepared, supersede=not event.resumed)
            latest = run.fusion.order[max(len(run.finished) - 1, 0)]
            self.panels.show(event.prepared, latest)
            self._inputs_changed()  # A slider may have moved while the run was being opened.
            self.job_started.emit(event.remaining, len(run.inputs.order) - event.remaining)
            return
        if isinstance(event, Notice) and self.pair.result and not (self._task or self._opening):
            self.pair.result.events.append(event)
        self.event_received.emit(event)
        if isinstance(event, Band):
            self._update()

    def _replace_result(self, prepared: PreparedRun, supersede: bool) -> None:
        """Make another run the pair's result. With `supersede`, the last one goes once this one covers all of it."""
        pair = self.pair
        before = pair.result
        pair.result = prepared
        if not before:
            return
        kept = None
        if pair.keep and before.run.finished:
            pair.keep = False
            supersede = False
            kept = self.panels.keep(before, f"Kept: {short_description(before.run.recipe.settings)}")
        prepared.take_kept(before)
        if kept is not None:
            self._cache.keep_open(before.run, kept)
        else:
            same_pixels = before.run.inputs.recipe.inputs == prepared.run.inputs.recipe.inputs
            self._cache.release(before.run, superseded=supersede and same_pixels)
            self.refresh_leftovers()

    def _job_ended(self, job: BackgroundJob) -> None:
        if result := self.pair.result:
            if not self._opening:  # Otherwise the job never reached a run, and the result is as it was.
                result.ended_with = (self.pair.settings.sliders, self.pair.settings.loaded)
            self._cache.drop_replaced(result.run)
        self._job = None
        self._opening = False
        self.job_ended.emit()
        self.workers.call_safely(self.panels.grow)  # The run's closing notices belong in Fused's metadata.
        self.refresh_leftovers(None if job.complete or job.error else self._report_stopped)
        self._update()

    def _report_stopped(self, leftovers: list[Leftover]) -> None:
        if self.idle:
            earlier = any(left.folder in self._cache.superseded for left in leftovers)
            self.message.emit("Stopped. The earlier result is under Advanced." if earlier else "Stopped.")

    def _task_ended(self, task: BackgroundJob) -> None:
        self._task = None
        self._update()
        if not (task.complete or task.error):
            self.message.emit("Stopped.")

    def _turned(self, before: Pair) -> None:
        panels = self.panels
        before.look = panels.look
        before.place = (panels.slider.index, panels.grid.visible_corners())
        before.drawings = [layer for layer in (before.mask, before.outline) if layer is not None and layer.visible]
        before.opened = None
        if before.result:
            before.result.run.fusion.release()  # Its blocks may take gigabytes.
        for layer in before.drawings:
            layer.visible = False
        self.message.emit("")
        if panels.shown:
            panels.clear()
        panels.look = self.pair.look
        for layer in self.pair.drawings:
            layer.visible = True
        # The first layers that other plugins have made are left as they lie.
        if self.pair.result or self.pair.aligned or None not in before.layers:
            self.show()
        if self.pair.place:
            band, corners = self.pair.place
            panels.slider.go_to(band)
            panels.grid.look_at(corners)

    def _dropped(self, pair: Pair) -> None:
        if pair.result:
            self._cache.release(pair.result.run)
            self.refresh_leftovers()

    def _layer_removed(self, event: Any) -> None:
        if self._cache.release_layer(event.value):
            self.refresh_leftovers()

    def _inputs_changed(self) -> None:
        if self.run:
            self.run.adjust(**self.pair.settings.sliders)
        self.user_acted.emit()
        self._update()

    def _update(self) -> None:
        self.pairs.hold(not self.idle)
        self.changed.emit()


def band_count(run: Run) -> str:
    return f"{len(run.finished)} of {len(run.fused)} bands"
