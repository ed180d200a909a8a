"""Colour composites, maps of one band, and the correlation between bands."""

import math
import re
from typing import Any

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import ComboBox, LineEdit

from napari_rpnn.errors import InputError
from napari_rpnn.events import Work
from napari_rpnn.formats import to_nm
from napari_rpnn.runs.inspection import COLOURS, MAPS, band_correlation, band_map, colour_bands, composite
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.canvas.pyramids import LARGE_SIDE, displayed_image, is_large
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.dock.layout import column, row, tip
from napari_rpnn.viewer.dock.plots import Plot
from napari_rpnn.viewer.dock.region_selector import region_of
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_MAP_NAMES = dict(zip(MAPS, ("departure from the input", "correlation with the PAN", "added detail"), strict=True))
# Blue below zero and red above it, on the canvas and in the matrix alike.
_DIVERGING = ("#2166ac", "#f7f7f7", "#b2182b")


class ViewsTab(Tab):
    """Other ways to look at the result."""

    title = "Views"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._lane, self._mapped = LatestJobQueue(controller.workers), (-1, 0)
        self.preset = ComboBox(choices=list(COLOURS), tooltip="True colour, or false colour with the near infrared.")
        self.wavelengths = LineEdit(tooltip=tip("Any three wavelengths in nm, for red, green and blue."))
        self.colour = controller.buttons.add(
            "Colour",
            "Show EXP and Fused in colour, under one stretch.",
            self._colour,
            lambda state: state.finished,
        )
        self.kind = ComboBox(choices=[(name, kind) for kind, name in _MAP_NAMES.items()], tooltip="What to map.")
        self.map = controller.buttons.add(
            "Map",
            "Map the band on the slider: blue below zero, red above.",
            self._map,
            lambda state: state.finished,
        )
        self.correlate = controller.buttons.add(
            "Correlate the bands",
            "Show the correlation between the input's bands, from blue at -1 to red at 1.",
            lambda: controller.perform(self._correlating(controller.request()), self._show_matrix),
            lambda state: state.paired and state.at_rest,
        )
        self.back = self.back_button()
        self.plot, self.matrix = Plot(controller, "band", "band"), pg.ImageItem(axisOrder="row-major")
        self.matrix.setColorMap(pg.ColorMap(None, _DIVERGING))
        self.plot.addItem(self.matrix)
        self.plot.setAspectLocked()
        self.plot.invertY()
        controls = column(
            row(self.preset, self.wavelengths, self.colour, grow=1),
            row(self.kind, self.map, grow=0),
            self.correlate,
            self.back,
        )
        self.fill(controls, self.plot)
        self.preset.changed.connect(self._spell_preset)
        self._spell_preset()
        controller.panels.band_changed.connect(self._follow)
        controller.ended.connect(self._follow)

    def _spell_preset(self) -> None:
        self.wavelengths.value = ", ".join(f"{nm:g}" for nm in COLOURS[self.preset.value])

    def _colour(self) -> None:
        opened, words = self.controller.shown(), re.findall(r"[^\s,;]+", self.wavelengths.value)
        if len(words) != 3:
            raise InputError(f"A colour composite takes three wavelengths, not {len(words)}.")
        run, (red, green, blue) = opened.run, to_nm(words).tolist()
        bands = colour_bands(run, (red, green, blue))
        opened.check_finished(bands)
        region = (0, 0, *run.scene.pan.shape)
        if is_large(run.scene.shape):
            region = region_of(self.controller.panels.stage.in_view(), opened.frame)
        step = math.ceil(max(region[2:]) / LARGE_SIDE)
        placing = opened.frame.window(region[:2], step).placing()

        def show(pictures: tuple[np.ndarray, np.ndarray]) -> None:
            if opened is self.controller.opened:
                stage = self.controller.panels.stage
                exp = stage.put("colour-exp", "Colour of EXP", pictures[0], **placing)
                fused = stage.put("colour-fused", "Colour of Fused", pictures[1], **placing)
                stage.show([exp, stage.get("pan"), fused])
                self.controller.said.emit("Red, green and blue are " + "; ".join(map(run.scene.label, bands)) + ".")

        self._lane.submit(as_work(composite, run, (red, green, blue), region, step), show)

    def _map(self, *, follows: bool = False) -> None:
        opened, kind = self.controller.shown(), self.kind.value
        band, panels = opened.index_of(self.controller.number), self.controller.panels
        opened.check_finished([band])
        self._mapped = (band, len(opened.run.records[band]))

        def show(made: tuple[np.ndarray, float]) -> None:
            if opened is self.controller.opened and (self._is_mapping or not follows):
                (image, reach), name = made, f"Map of {kind}, band {opened.run.scene.numbers[band]}"
                style: dict[str, Any] = {
                    "colormap": {"colors": _DIVERGING, "name": "blue to red"},
                    "contrast_limits": (-reach, reach),
                }
                layer = panels.stage.put("map", name, displayed_image(image), **style, **opened.frame.placing())
                layer.colorbar.update({"visible": True, "position": "bottom_right", "size": (12, 90), "font_size": 7})
                panels.show_bands(layer)
                if self.controller.state.at_rest and not follows:
                    self.controller.said.emit(f"The map of the {_MAP_NAMES[kind]} follows the band slider.")

        self._lane.submit(as_work(_mapped, opened.run, kind, band), show)

    @property
    def _is_mapping(self) -> bool:
        layer = self.controller.panels.stage.get("map")
        return layer is not None and layer.visible

    def _follow(self) -> None:
        """Keep a map that is in view on the band of the slider, and on its newest version."""
        run, band = self.controller.run, self.controller.panels.band
        if run and self._is_mapping and band in run.records and self._mapped != (band, len(run.records[band])):
            self._map(follows=True)

    def _correlating(self, request: RunRequest) -> Work[tuple[PreparedRun, np.ndarray]]:
        opened = yield from self.controller.obtain(request)
        return opened, band_correlation(opened.run)

    def _show_matrix(self, made: tuple[PreparedRun, np.ndarray]) -> None:
        scene, matrix = made[0].run.scene, made[1]
        self.matrix.setImage(matrix, levels=(-1, 1))
        values, name = (scene.numbers, "band") if scene.wavelengths is None else (scene.wavelengths, "nm")
        ticks = [(at + 0.5, f"{values[at]:.0f}") for at in range(0, len(matrix), math.ceil(len(matrix) / 5))]
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setTicks([ticks])
        self.plot.label(left=name, bottom=name)
        self.controller.said.emit("The correlation between the input's bands runs from blue at -1 to red at 1.")


def _mapped(run: Run, kind: str, band: int) -> tuple[np.ndarray, float]:
    """A map, and how far from zero its colours should reach."""
    image = band_map(run, kind, band)
    step = 1 + max(image.shape) // 512
    values = np.abs(image[::step, ::step])
    values = values[np.isfinite(values)]
    return image, 1.0 if kind == "correlation" or not values.size else float(np.percentile(values, 99)) or 1.0
