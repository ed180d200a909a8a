"""Trying the sliders on the band in view, and applying them to finished bands."""

import re
from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Iteration, Progress, T, Work
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.quality.preview import Preview, Region, previews, window_of
from napari_rpnn.runs.inputs.recipe import Sliders
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.bands import format_ranges, select_bands
from napari_rpnn.settings import SLIDERS, with_changes
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import PreparedRun
from napari_rpnn.viewer.control.settings_model import SLIDER_SYMBOLS
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_MAX_SWEEP_VALUES, _DEBOUNCE_MS = 8, 100
# A view that exceeds its panel by up to this factor is still previewed whole.
_OVERSIZE = 1.2
_BEFORE = "Preview before"
_Tried = tuple[PreparedRun, int, dict[str, Preview]]


class Trials(QObject):
    """Previews a slider as soon as it moves, and then follows the band and the view until the preview is closed.

    Attributes:
        active: Whether previews are shown or under way.
        losses: Those of each iteration of the latest preview.
    """

    changed = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._panels, self._queue = controller, controller.panels, LatestJobQueue(controller.workers)
        self.active, self.losses = False, list[tuple[float, float]]()
        self._zoom, self._region = False, np.zeros((2, 2))
        # The sliders before the preview began, which stand in for Fused on a band that is not fused yet.
        self._earlier = controller.settings.sliders
        self._to_apply: list[int] = []
        self._debounce = controller.connections.timer(_DEBOUNCE_MS, self._start)
        self._close_soon = controller.connections.timer(0, self.close)  # napari may be removing layers.
        controller.settings.edited.connect(lambda name: self.preview() if name in SLIDERS else self.close())
        controller.settings.values_set.connect(lambda: None if self.active else self.close())
        controller.selection.changed.connect(self._close_soon.start)
        controller.job_started.connect(self.close)
        controller.state_changed.connect(self._apply_when_idle)
        self._panels.slider.moved.connect(self._band_moved)
        self._panels.view_moved.connect(self._view_moved)
        self._panels.clicked.connect(self._adopt)

    def preview(self) -> None:
        """Preview the sliders, unless each new band of a run is about to show them anyway."""
        if self._controller.state.paired and not self._following_run:
            self.active = self._zoom = True
            self._close_soon.stop()
            self._debounce.start()
            self.changed.emit()

    def close(self) -> None:
        self._debounce.stop()
        self._queue.cancel()
        self.active, self.losses, self._earlier = False, [], self._controller.settings.sliders
        if self._panels.previews:
            self._controller.workers.call_safely(self._panels.show_previews, {})
            if self._controller.state.idle:
                self._controller.message.emit("")
        self.changed.emit()

    def sweep(self, slider: str, text: str) -> None:
        """Preview several values of one slider side by side."""
        if not 1 < len(words := re.findall(r"[^\s,;]+", text)) <= _MAX_SWEEP_VALUES:
            raise InputError(f"A sweep takes 2 to {_MAX_SWEEP_VALUES} values, not {len(words)}.")
        values = [getattr(with_changes(None, {slider: word}), slider) for word in words]
        now = self._controller.settings.sliders
        work = self._trying({f"Preview {SLIDER_SYMBOLS[slider]} {v:g}": now | {slider: v} for v in values}, sweep=True)
        self.close()
        self._controller.start_task(work, lambda tried: self._show(tried, sweep=True))

    def apply(self, spec: str | None) -> None:
        """Fuse finished bands again: that on the slider if `spec` is None, and all if it is empty."""
        controller, prepared = self._controller, self._controller.require_current()
        run = prepared.run
        asked = [prepared.index_of(controller.band_number)] if spec is None else _chosen(run, spec)
        if not (bands := [band for band in asked if band in run.records]):
            raise InputError(f"{run.scene.label(asked[0]).capitalize()} is not fused yet.")
        self._to_apply = bands
        controller.stop()  # A paused worker still holds the model and the optimizer's state.
        self._apply_when_idle()

    def undo(self) -> None:
        work = as_work(self._controller.require_current().run.undo)
        self._controller.start_job(work, 0, lambda bands: self._report("Restored", bands))

    @property
    def _following_run(self) -> bool:
        return self._controller.state.working and not self._controller.state.paused and self._panels.slider.follow

    def _apply_when_idle(self) -> None:
        controller = self._controller
        if self._to_apply and controller.state.idle:
            bands, self._to_apply = self._to_apply, []
            self._panels.slider.follow = False
            work = controller.require_current().retune(bands, controller.settings.sliders)
            controller.start_job(work, len(bands), lambda _: self._report("Applied the sliders to", bands))

    def _report(self, verb: str, bands: list[int]) -> None:
        scene = self._controller.require_current().run.scene
        which = scene.label(bands[0]) if len(bands) == 1 else f"bands {format_ranges(scene.numbers[bands].tolist())}"
        self._controller.message.emit(f"{verb} {which}.")

    def _start(self) -> None:
        self._queue.cancel()
        work = self._trying({"Preview": self._controller.settings.sliders}, sweep=False)
        self._queue.submit(work, lambda tried: self._show(tried, sweep=False), self._receive)
        if self._controller.state.bands_steady:
            self._controller.message.emit("Previewing…")

    def _trying(self, trials: dict[str, Sliders], sweep: bool) -> Work[_Tried]:
        """Take what a worker needs from the viewer, and return the work."""
        controller, grid = self._controller, self._panels.grid
        request, number, corners = controller.request(), controller.band_number, grid.visible_corners()
        result = controller.current if controller.state.finished and controller.run_is_of_pair else None
        side = max(round(grid.panel_size(len(trials) if sweep else 3).min()), 32)
        self._region, earlier = corners, self._earlier

        def work() -> Work[_Tried]:
            prepared = result or (yield from controller.open_run(request))
            run, band, made = prepared.run, prepared.index_of(number), dict[str, Preview]()
            region = _region_to_show(prepared.frame.region(corners), run.fused.shape[1:], side)
            if not sweep and band not in run.records and earlier != trials["Preview"]:
                trials[_BEFORE] = earlier
            for name, sliders in trials.items():
                yield Progress(f"Previewing {len(made) + 1} of {len(trials)}", len(made) / len(trials))
                work = previews(run, band, region, [sliders])
                (made[name],) = yield from (_without_events(work) if sweep or made else work)
            return prepared, band, made

        return work()

    def _receive(self, event: object) -> None:
        if isinstance(event, Iteration):
            self.losses = [*self.losses[: event.step], (event.spectral, event.spatial)]

    def _show(self, tried: _Tried, sweep: bool) -> None:
        prepared, band, made = tried
        controller, panels, run = self._controller, self._panels, prepared.run
        self.active = False  # Showing another run moves the band slider.
        controller.show_previewed(prepared)
        if panels.shown is prepared and panels.slider.index == band:
            first = next(iter(made.values()))
            corners = prepared.frame.corners(first.region)
            panels.show_previews(made, sweep)
            if (sweep or self._zoom) and np.ptp(corners, axis=0).prod() < 0.8 * np.ptp(self._region, axis=0).prod():
                panels.grid.look_at(corners)
            self.active, self._zoom, self._region = True, False, panels.grid.visible_corners()
            text = "Click a panel to take its value." if sweep else _describe_change(run, band, made)
            if controller.state.bands_steady:
                tuned = REGISTRY[method := run.settings.method].tuned
                controller.message.emit(text if tuned else f"The sliders do not act on {method}.")
        self.changed.emit()

    def _band_moved(self) -> None:
        if self.active and self._following_run:
            self.close()
        elif self.active:
            self._queue.cancel()
            self._debounce.start()

    def _view_moved(self) -> None:
        """Preview again once the view holds other ground, or has closed in on ground beside the preview."""
        panels = self._panels
        if panels.shown and panels.previews and not panels.sweep:
            view, held = panels.grid.visible_corners(), panels.shown.frame.corners(panels.previews["Preview"].region)
            slack = 0.02 * np.ptp(view, axis=0)
            if (np.abs(view - self._region) > slack).any() and ((view - held) * [[-1], [1]] > slack).any():
                self._debounce.start()

    def _adopt(self, _: object, panel: int) -> None:
        if self._panels.sweep and panel < len(self._panels.previews):
            self._controller.settings.set(**list(self._panels.previews.values())[panel].sliders)
            self.preview()


def _region_to_show(region: Region, shape: tuple[int, int], side: int) -> Region:
    rows, cols = window_of(region, shape, side if max(region[2:]) > _OVERSIZE * side else None)
    return rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start


def _without_events(work: Work[T]) -> Generator[Any, None, T]:
    """Do the work, with only a point to stop at in place of each event."""
    with closing(work):
        try:
            while True:
                yield next(work) and None
        except StopIteration as end:
            return end.value


def _describe_change(run: Run, band: int, made: dict[str, Preview]) -> str:
    image, (top, left, height, width) = made["Preview"].image, made["Preview"].region
    before = made[_BEFORE].image if _BEFORE in made else run.fused[band, top : top + height, left : left + width]
    text, known = f"Previewed {height} x {width} pixels of band {run.scene.numbers[band]}", np.isfinite(image - before)
    if not (known.any() and image[known].std()):
        return f"{text}."
    change = np.sqrt(np.square(image - before)[known].mean()) / image[known].std()
    return f"{text}: they change by {change:.1%} of their standard deviation."


def _chosen(run: Run, spec: str) -> list[int]:
    """Return the indices in the result of the bands that a spec names, by number in the input or by wavelength."""
    places, wavelengths = run.scene.numbers - 1, None
    if run.wavelengths is not None:
        wavelengths = np.full(places.max() + 1, np.inf)
        wavelengths[places] = run.wavelengths
    if not (bands := np.flatnonzero(select_bands(spec, places.max() + 1, wavelengths)[places]).tolist()):
        raise InputError(f"bands {spec!r} selects none of the result's.")
    return bands
