"""Trying the sliders on the band in view, and applying them to finished bands."""

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.quality.preview import Preview, Region, previews, window_of
from napari_rpnn.runs.inputs.recipe import Sliders
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.bands import format_ranges, select_bands
from napari_rpnn.settings import SLIDERS, with_changes
from napari_rpnn.viewer.canvas.comparisons import typed_words
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import PreparedRun
from napari_rpnn.viewer.control.settings_model import SLIDER_SYMBOLS
from napari_rpnn.viewer.workers import LatestJobQueue, as_work, reporting

_MAX_SWEEP_VALUES = 8
_DEBOUNCE_MS = 100
# A view that exceeds its panel by up to this factor is still previewed whole.
_OVERSIZE = 1.2
_BEFORE = "Preview before"
_Tried = tuple[PreparedRun, int, dict[str, Preview]]


class Trials(QObject):
    """Previews a slider as soon as it moves, and then follows the band and the view until the preview is closed.

    Attributes:
        active: Whether previews are shown or under way.
    """

    changed = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self._panels = controller.panels
        self._queue = LatestJobQueue(controller.workers)
        self.active = False
        self._may_zoom = False
        self._corners = np.zeros((2, 2))
        # The sliders before the preview began, which stand in for Fused on a band that is not fused yet.
        self._earlier = controller.pair.settings.sliders
        self._to_apply: list[int] = []
        self._debounce = controller.connections.timer(_DEBOUNCE_MS, self._start)
        controller.pairs.settings_changed.connect(self._settings_changed)
        controller.pairs.changed.connect(self.close)
        controller.job_started.connect(self.close)
        controller.changed.connect(self._apply_when_idle)
        self._panels.slider.moved.connect(self._band_moved)
        self._panels.view_moved.connect(self._view_moved)
        self._panels.clicked.connect(self._adopt)

    def preview(self) -> None:
        """Preview the sliders, unless each new band of a run is about to show them anyway."""
        if self._controller.pair.complete and not self._following_run:
            self.active = True
            self._may_zoom = True
            self._debounce.start()
            self.changed.emit()

    def close(self) -> None:
        self._debounce.stop()
        self._queue.cancel()
        self.active = False
        self._earlier = self._controller.pair.settings.sliders
        if self._panels.previews:
            self._panels.previews = {}
            elsewhere = self._controller.pair.result not in (None, self._panels.shown)
            self._controller.workers.call_safely(self._controller.show if elsewhere else self._panels.draw)
            if self._controller.idle:
                self._controller.message.emit("")
        self.changed.emit()

    def sweep(self, slider: str, text: str) -> None:
        """Preview several values of one slider side by side."""
        words = typed_words(text)
        if not 2 <= len(words) <= _MAX_SWEEP_VALUES:
            raise InputError(f"A sweep takes 2 to {_MAX_SWEEP_VALUES} values, not {len(words)}.")
        values = [getattr(with_changes(None, {slider: word}), slider) for word in words]
        now = self._controller.pair.settings.sliders
        trials = {f"Preview {SLIDER_SYMBOLS[slider]} {value:g}": now | {slider: value} for value in values}
        work = self._trying(trials, sweep=True)
        self.close()
        self._controller.start_task(work, lambda tried: self._show(tried, sweep=True))

    def apply(self, spec: str) -> None:
        """Fuse again the finished bands among those that `spec` names. An empty one names all."""
        result = self._controller.require_result()
        if changed := self._controller.pair.request().difference(result.request):
            raise InputError(f"Apply takes only the sliders, and {changed} changed too: press Run.")
        asked = _chosen(result.run, spec)
        bands = [band for band in asked if band in result.run.records]
        if not bands:
            raise InputError(f"{result.run.scene.label(asked[0]).capitalize()} is not fused yet.")
        self._to_apply = bands
        self._controller.stop()  # A paused worker still holds the model and the optimizer's state.
        self._apply_when_idle()

    def undo(self) -> None:
        work = as_work(self._controller.require_result().run.undo)
        self._controller.start_job(work, 0, lambda bands: self._report("Restored", bands))

    @property
    def _following_run(self) -> bool:
        return self._controller.fusing and not self._controller.paused and self._panels.slider.follow

    def _settings_changed(self, names: list[str], by_control: bool) -> None:
        if set(names) <= set(SLIDERS) and (by_control or self.active):
            self.preview()
        else:
            self.close()

    def _apply_when_idle(self) -> None:
        controller = self._controller
        if (bands := self._to_apply) and controller.idle:
            self._to_apply = []
            self._panels.slider.follow = False
            work = controller.require_result().retune(bands, controller.pair.settings.sliders)
            controller.start_job(work, len(bands), lambda _: self._report("Applied the sliders to", bands))

    def _report(self, verb: str, bands: list[int]) -> None:
        scene = self._controller.require_result().run.scene
        which = scene.label(bands[0]) if len(bands) == 1 else f"bands {format_ranges(scene.numbers[bands].tolist())}"
        self._controller.message.emit(f"{verb} {which}.")

    def _start(self) -> None:
        self._queue.cancel()
        work = self._trying({"Preview": self._controller.pair.settings.sliders}, sweep=False)
        self._queue.submit(work, lambda tried: self._show(tried, sweep=False))
        if self._controller.steady:
            self._controller.message.emit("Previewing…")

    def _trying(self, trials: dict[str, Sliders], sweep: bool) -> Work[_Tried]:
        """Take what a worker needs from the viewer, and return the work. It gives the run to show the previews on."""
        pair = self._controller.pair
        request = pair.request()
        number = self._controller.band_number
        result = pair.result if self._controller.finished else None
        side = max(round(self._panels.grid.panel_size(len(trials) if sweep else 3).min()), 32)
        corners = self._corners = self._panels.grid.visible_corners()
        earlier = self._earlier

        def work() -> Work[_Tried]:
            unchanged = result and not request.difference(result.request)
            prepared = result if result and unchanged else (yield from pair.open_run(request))
            band = prepared.index_of(number)
            shown = result if result and result.holds(prepared, band) else prepared
            place = shown.index_of(prepared.run.scene.numbers[band])
            region = _region_to_show(prepared.frame.region(corners), prepared.exp.shape[1:], side)
            if not sweep and place not in shown.run.records and earlier != trials["Preview"]:
                trials[_BEFORE] = earlier
            made: dict[str, Preview] = {}
            for name, sliders in trials.items():
                stage = Progress(f"Previewing {len(made) + 1} of {len(trials)}", len(made) / len(trials))
                (made[name],) = yield from reporting(stage, previews(prepared.run, band, region, [sliders]))
            return shown, place, made

        return work()

    def _show(self, tried: _Tried, sweep: bool) -> None:
        shown, band, made = tried
        controller = self._controller
        panels = self._panels
        self.active = False  # Showing another run moves the band slider.
        # A run that is neither of these was closed while its preview was under way.
        if shown is not panels.shown and controller.idle and shown in (controller.pair.result, controller.pair.opened):
            panels.show(shown, band)
        if panels.shown is shown:
            panels.slider.go_to(band)
            corners = shown.frame.corners(next(iter(made.values())).region)
            panels.show_previews(made, sweep)
            share = np.ptp(corners, axis=0).prod() / np.ptp(self._corners, axis=0).prod()
            if (sweep or self._may_zoom) and share < 0.8:
                panels.grid.look_at(corners)
            self.active = True
            self._may_zoom = False
            self._corners = panels.grid.visible_corners()
            text = "Click a panel to take its value." if sweep else _describe_change(shown.run, band, made)
            method = controller.pair.settings.values["method"]
            if not REGISTRY[method].calibrated:
                text = f"The sliders do not act on {method}."
            if controller.steady:
                controller.message.emit(text)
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
            view = panels.grid.visible_corners()
            held = panels.shown.frame.corners(panels.previews["Preview"].region)
            slack = 0.02 * np.ptp(view, axis=0)
            moved = (np.abs(view - self._corners) > slack).any()
            beyond = (view[0] < held[0] - slack).any() or (view[1] > held[1] + slack).any()
            if moved and beyond:
                self._debounce.start()

    def _adopt(self, _: object, panel: int) -> None:
        if self._panels.sweep and panel < len(self._panels.previews):
            clicked = list(self._panels.previews.values())[panel]
            self._controller.pair.settings.set(**clicked.sliders)


def _region_to_show(region: Region, shape: tuple[int, int], side: int) -> Region:
    rows, cols = window_of(region, shape, side if max(region[2:]) > _OVERSIZE * side else None)
    return rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start


def _describe_change(run: Run, band: int, made: dict[str, Preview]) -> str:
    image = made["Preview"].image
    top, left, height, width = made["Preview"].region
    before = made[_BEFORE].image if _BEFORE in made else run.fused[band, top : top + height, left : left + width]
    number = run.scene.numbers[band]
    known = np.isfinite(image - before)
    if not (known.any() and image[known].std()):
        return f"Previewed band {number}."
    change = np.sqrt(np.square(image - before)[known].mean()) / image[known].std()
    return f"Band {number} changes by {change:.1%} of its standard deviation."


def _chosen(run: Run, spec: str) -> list[int]:
    """Return the indices in the result of the bands that a spec names, by number in the input or by wavelength."""
    places = run.scene.numbers - 1
    wavelengths = None
    if run.wavelengths is not None:
        wavelengths = np.full(places.max() + 1, np.inf)
        wavelengths[places] = run.wavelengths
    selected = select_bands(spec, places.max() + 1, wavelengths)
    bands = np.flatnonzero(selected[places]).tolist()
    if not bands:
        raise InputError(f"bands {spec!r} selects none of the result's.")
    return bands
