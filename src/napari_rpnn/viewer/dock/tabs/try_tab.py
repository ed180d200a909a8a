"""Trying the sliders on one band in one region."""

import re
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import QTimer

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.runs.preview import Preview, previews
from napari_rpnn.runs.recipe import Sliders
from napari_rpnn.settings import SLIDERS, with_changes
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.dock.form import SYMBOLS, spelled
from napari_rpnn.viewer.dock.layout import ReadOnlyTable, column, row, tip
from napari_rpnn.viewer.dock.region_selector import DRAWN, RegionSelector, region_of
from napari_rpnn.viewer.dock.tabs.retune_controls import RetuneControls
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue

_SUGGESTED = {"alpha": (0, 0.5, 1.5, 5), "sigma": (2, 6, 12, 24), "beta": (0.05, 0.5, 1.5, 4)}
_MOST_VALUES = 8
_SETTLE_MS = 150
Tried = tuple[PreparedRun, int, list[Preview]]


class TryTab(Tab):
    """Preview and sweep, above the controls that repair a band."""

    title = "Try"

    def __init__(self, controller: Controller, area: RegionSelector) -> None:
        super().__init__(controller)
        self.area, self.repair, self.results = area, RetuneControls(controller), list[Preview]()
        self._lane, self._swept = LatestJobQueue(controller.workers), ""
        self.draw = controller.buttons.add(
            "Draw", "Drag a rectangle over the PAN.", area.draw, lambda state: state.paired
        )
        self.preview = controller.buttons.add(
            "Preview",
            "Fuse the band on the slider in the region alone.",
            self._preview,
            lambda state: state.paired,
        )
        self.live = CheckBox(text="Live", tooltip=tip("Preview again whenever a slider or the band changes."))
        self.slider = ComboBox(choices=[(SYMBOLS[name], name) for name in SLIDERS], tooltip="The slider to sweep.")
        self.values = LineEdit(tooltip="The values to try.")
        self.sweep = controller.buttons.add(
            "Sweep", "Preview each of these values, side by side.", self._sweep, lambda state: state.paired
        )
        self.back = self.back_button()
        self.table = ReadOnlyTable()
        self.table.setToolTip(
            tip("Click a row to adopt its sliders. Dλ is the departure from the input: lower is better. "
                "ρ is the local correlation with the PAN: further from 0 follows it more.")
        )  # fmt: skip
        controls = column(
            ("Region", row(area.choice, self.draw, grow=0)),
            row(self.preview, self.live, grow=0),
            row(self.slider, self.values, self.sweep, grow=1),
            row(self.repair.bands, self.repair.retune, self.repair.undo, grow=0),
            controller.keep,
            self.back,
        )
        self.fill(controls, self.table)
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.timeout.connect(self._follow)
        self.slider.changed.connect(lambda name: self.values.native.setText(spelled(_SUGGESTED[name])))
        self.slider.value = "beta"
        self.live.changed.connect(self._stirred)
        self.table.cellClicked.connect(self._adopt)
        controller.form.sliders_moved.connect(self._stirred)
        controller.panels.band_changed.connect(self._stirred)
        controller.adopted.connect(self._list)
        self._list()

    def _preview(self) -> None:
        self._try("", [self.controller.form.sliders])

    def _sweep(self) -> None:
        name, words = self.slider.value, re.findall(r"[^\s,;]+", self.values.value)
        if not 0 < len(words) <= _MOST_VALUES:
            raise InputError(f"A sweep takes 1 to {_MOST_VALUES} values, not {len(words)}.")
        values = [getattr(with_changes(None, {name: word}), name) for word in words]
        self.live.value = False
        self._try(name, [self.controller.form.sliders | {name: value} for value in values])

    def _try(self, swept: str, trials: list[Sliders]) -> None:
        controller, request, corners = self.controller, self.controller.request(), self.area.corners()
        self._lane.cancel()
        work = self._trying(request, controller.number, corners, trials)
        self._lane.submit(work, lambda tried: self._show(swept, *tried))
        if controller.state.at_rest:
            controller.said.emit("Sweeping…" if swept else "Previewing…")

    def _trying(self, request: RunRequest, number: int, corners: np.ndarray, trials: list[Sliders]) -> Work[Tried]:
        opened = yield from self.controller.obtain(request)
        band = opened.index_of(number)
        opened.limits_of(band)
        return opened, band, (yield from previews(opened.run, band, region_of(corners, opened.frame), trials))

    def _show(self, swept: str, opened: PreparedRun, band: int, results: list[Preview]) -> None:
        controller, stage, scene = self.controller, self.controller.panels.stage, opened.run.scene
        controller.offer(opened)
        top, left, height, width = results[0].region
        style: dict[str, Any] = {
            "contrast_limits": opened.limits[band],
            **opened.frame.window((top, left)).placing(),
        }
        corners = opened.frame.corners(results[0].region)
        # A preview that is a speck in the view would tell nothing.
        speck = np.ptp(corners, axis=0).prod() < 0.3 * np.ptp(stage.in_view(), axis=0).prod()
        look_at = corners if speck or (swept and self.area.choice.value == DRAWN) else None
        stage.drop("sweep")
        if swept:
            names = [f"Preview {SYMBOLS[swept]} {one.sliders[swept]:g}" for one in results]
            layers = [
                stage.put(f"sweep {at}", name, one.image, **style)
                for at, (name, one) in enumerate(zip(names, results, strict=True))
            ]
            stage.show(layers, look_at=look_at)
        else:
            layer = stage.put("preview", f"Preview, {scene.label(band)}", results[0].image, **style)
            controller.panels.show_bands(layer, look_at=look_at)
        self._list(results, scene.sensor.ratio)
        if controller.state.at_rest:
            method = opened.run.settings.method
            text = f"Previewed {scene.label(band)}, over {height} x {width} pixels."
            controller.said.emit(text + ("" if REGISTRY[method].tuned else f" The sliders do not act on {method}."))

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
        self.table.show_rows([*SYMBOLS.values(), "Dλ", "ρ", ""], rows)

    def _adopt(self, at: int) -> None:
        self.controller.form.set(**self.results[at].sliders)

    def _stirred(self) -> None:
        if self.live.value:
            self._settle.start(_SETTLE_MS)

    def _follow(self) -> None:
        if self.live.value and self.controller.state.paired:
            self.controller.workers.attempt(self._preview)
