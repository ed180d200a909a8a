"""Trying the sliders on one band in one region."""

import re
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import QTimer

from napari_rpnn.errors import InputError
from napari_rpnn.events import Notice, Work
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.runs.preview import Preview, previews
from napari_rpnn.runs.recipe import Sliders
from napari_rpnn.settings import SLIDERS, with_changes
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.control.settings_model import SLIDER_SYMBOLS, as_text
from napari_rpnn.viewer.dock.buttons import make_check_box
from napari_rpnn.viewer.dock.layout import ReadOnlyTable, form_box, hbox, wrap_tooltip
from napari_rpnn.viewer.dock.notice_box import NoticeBox
from napari_rpnn.viewer.dock.region_selector import DRAWN, RegionSelector
from napari_rpnn.viewer.dock.tabs.retune_controls import RetuneControls
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue

_SUGGESTED = {"alpha": (0, 0.5, 1.5, 5), "sigma": (2, 6, 12, 24), "beta": (0.05, 0.5, 1.5, 4)}
_MAX_SWEEP_VALUES = 8
_DEBOUNCE_MS = 150
_PreviewResults = tuple[PreparedRun, int, list[Preview]]


class TryTab(Tab):
    """Preview and sweep, above the controls that retune bands."""

    title = "Try"

    def __init__(self, controller: Controller, regions: RegionSelector, notices: NoticeBox) -> None:
        super().__init__(controller)
        self.regions, self.retuning, self.results = regions, RetuneControls(controller), list[Preview]()
        self._queue, self._notices = LatestJobQueue(controller.workers), notices
        self.keep = make_check_box(
            controller.keep, "Keep this result beside the next", "Otherwise the next Run replaces it."
        )
        self.draw = self.add_button("Draw", "Drag a rectangle over the PAN.", regions.draw, lambda state: state.paired)
        self.preview = self.add_button(
            "Preview",
            "Fuse the band on the slider in the region alone.",
            self._preview,
            lambda state: state.paired,
        )
        self.live = CheckBox(text="Live", tooltip=wrap_tooltip("Preview again whenever a slider or the band changes."))
        self.slider = ComboBox(
            choices=[(SLIDER_SYMBOLS[name], name) for name in SLIDERS], tooltip="The slider to sweep."
        )
        self.values = LineEdit(tooltip="The values to try.")
        self.sweep = self.add_button(
            "Sweep", "Preview each of these values, side by side.", self._sweep, lambda state: state.paired
        )
        self.back = self.back_button()
        self.table = ReadOnlyTable()
        self.table.setToolTip(
            wrap_tooltip("Click a row to adopt its sliders. Dλ is the spectral distortion: lower is better. "
                "ρ is the local correlation with the PAN: further from 0 is closer to the PAN.")
        )  # fmt: skip
        controls = form_box(
            ("Region", hbox(regions.choice, self.draw, grow=0)),
            hbox(self.preview, self.live, grow=0),
            hbox(self.slider, self.values, self.sweep, grow=1),
            hbox(self.retuning.bands, self.retuning.retune, self.retuning.undo, grow=0),
            self.keep,
            self.back,
        )
        self.set_parts(controls, self.table)
        self._debounce = QTimer(self)
        self._debounce.setSingleShot(True)
        self._debounce.timeout.connect(self._live_preview)
        self.slider.changed.connect(lambda name: self.values.native.setText(as_text(_SUGGESTED[name])))
        self.slider.value = "beta"
        self.live.changed.connect(self._schedule_live_preview)
        self.table.cellClicked.connect(self._adopt)
        controller.settings.sliders_moved.connect(self._schedule_live_preview)
        controller.panels.band_changed.connect(self._schedule_live_preview)
        controller.run_changed.connect(self._list)
        self._list()

    def _preview(self) -> None:
        self._try("", [self.controller.settings.sliders])

    def _sweep(self) -> None:
        name, words = self.slider.value, re.findall(r"[^\s,;]+", self.values.value)
        if not 0 < len(words) <= _MAX_SWEEP_VALUES:
            raise InputError(f"A sweep takes 1 to {_MAX_SWEEP_VALUES} values, not {len(words)}.")
        values = [getattr(with_changes(None, {name: word}), name) for word in words]
        self.live.value = False
        self._try(name, [self.controller.settings.sliders | {name: value} for value in values])

    def _try(self, swept: str, trials: list[Sliders]) -> None:
        controller, request, corners = self.controller, self.controller.request(), self.regions.corners()
        self._queue.cancel()
        work = self._trying(request, controller.band_number, corners, trials)
        self._queue.submit(work, lambda tried: self._show(swept, *tried))
        if controller.state.bands_steady:
            controller.message.emit("Sweeping…" if swept else "Previewing…")

    def _trying(
        self, request: RunRequest, number: int, corners: np.ndarray, trials: list[Sliders]
    ) -> Work[_PreviewResults]:
        prepared = yield from self.controller.open_for_preview(request)
        band = prepared.index_of(number)
        prepared.limits_of(band)
        return prepared, band, (yield from previews(prepared.run, band, prepared.frame.region(corners), trials))

    def _show(self, swept: str, prepared: PreparedRun, band: int, results: list[Preview]) -> None:
        controller, grid, scene = self.controller, self.controller.panels.grid, prepared.run.scene
        controller.show_previewed(prepared)
        if (
            controller.current and prepared is not controller.current
        ):  # Its other notices would be mistaken for those of the result.
            for notice in prepared.run.fusion.notices:
                if notice.doubt and notice not in controller.current.run.fusion.notices:
                    self._notices.add(Notice(f"In the preview: {notice.text}", doubt=True))
        top, left, height, width = results[0].region
        style: dict[str, Any] = {
            "contrast_limits": prepared.limits[band],
            **prepared.frame.window((top, left)).layer_options(),
        }
        corners = prepared.frame.corners(results[0].region)
        # Zoom to a preview that would be too small to judge.
        too_small = np.ptp(corners, axis=0).prod() < 0.3 * np.ptp(grid.visible_corners(), axis=0).prod()
        look_at = corners if too_small or (swept and self.regions.choice.value == DRAWN) else None
        grid.drop("sweep")
        if swept:
            names = [f"Preview {SLIDER_SYMBOLS[swept]} {one.sliders[swept]:g}" for one in results]
            layers = [
                grid.put(f"sweep {at}", name, one.image, **style)
                for at, (name, one) in enumerate(zip(names, results, strict=True))
            ]
            grid.show(layers, look_at=look_at)
        else:
            layer = grid.put("preview", f"Preview, {scene.label(band)}", results[0].image, **style)
            controller.panels.show_bands(layer, look_at=look_at)
        self._list(results, scene.sensor.whole_ratio)
        if controller.state.bands_steady:
            method = prepared.run.settings.method
            text = f"Previewed {scene.label(band)}, over {height} x {width} pixels."
            controller.message.emit(text + ("" if REGISTRY[method].tuned else f" The sliders do not act on {method}."))

    def _list(self, results: list[Preview] | None = None, ratio: int = 0) -> None:
        self.results = results or []
        rows = [
            [
                own["alpha"],
                own["sigma"] or ratio,
                own["beta"],
                scores["d_lambda"],
                scores["correlation"],
                "adopt",
            ]
            for own, scores in ((one.sliders, one.scores) for one in self.results)
        ]
        self.table.show_rows([*SLIDER_SYMBOLS.values(), "Dλ", "ρ", ""], rows)

    def _adopt(self, at: int) -> None:
        self.controller.settings.set(**self.results[at].sliders)

    def _schedule_live_preview(self) -> None:
        if self.live.value:
            self._debounce.start(_DEBOUNCE_MS)

    def _live_preview(self) -> None:
        if self.live.value and self.controller.state.paired:
            self.controller.workers.call_safely(self._preview)
