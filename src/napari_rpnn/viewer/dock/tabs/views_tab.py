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
from napari_rpnn.viewer.canvas.pyramids import MAX_SINGLE_SCALE_SIDE, image_layer_data, is_large
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.request import PreparedRun, RunRequest
from napari_rpnn.viewer.dock.layout import form_box, hbox, wrap_tooltip
from napari_rpnn.viewer.dock.plots import Plot
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_MAP_NAMES = dict(zip(MAPS, ("difference from the input", "correlation with the PAN", "added detail"), strict=True))
# Blue below zero and red above it, on the canvas and in the matrix alike.
_DIVERGING = ("#2166ac", "#f7f7f7", "#b2182b")


class ViewsTab(Tab):
    """Shows the result in colour, and maps its error, its detail or its correlation with the PAN."""

    title = "Views"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._queue, self._mapped = LatestJobQueue(controller.workers), (-1, 0)
        self.preset = ComboBox(choices=list(COLOURS), tooltip="True colour, or false colour with the near infrared.")
        self.wavelengths = LineEdit(tooltip=wrap_tooltip("Any three wavelengths in nm, for red, green and blue."))
        self.colour = self.add_button(
            "Colour",
            "Show EXP and Fused in colour, under one stretch.",
            self._colour,
            lambda state: state.finished,
        )
        self.kind = ComboBox(choices=[(name, kind) for kind, name in _MAP_NAMES.items()], tooltip="What to map.")
        self.map = self.add_button(
            "Map",
            "Map the band on the slider: blue below zero, red above.",
            self._map,
            lambda state: state.finished,
        )
        self.correlate = self.add_button(
            "Correlate the bands",
            "Show the correlation between the input's bands, from blue at -1 to red at 1.",
            lambda: controller.start_task(self._correlating(controller.request()), self._show_matrix),
            lambda state: state.paired and state.bands_steady,
        )
        self.back = self.back_button()
        self.plot, self.matrix = Plot(controller, "band", "band"), pg.ImageItem(axisOrder="row-major")
        self.matrix.setColorMap(pg.ColorMap(None, _DIVERGING))
        self.plot.addItem(self.matrix)
        self.plot.setAspectLocked()
        self.plot.invertY()
        controls = form_box(
            hbox(self.preset, self.wavelengths, self.colour, grow=1),
            hbox(self.kind, self.map, grow=0),
            self.correlate,
            self.back,
        )
        self.set_parts(controls, self.plot)
        self.preset.changed.connect(self._show_preset)
        self._show_preset()
        controller.panels.band_changed.connect(self._update_map)
        controller.job_ended.connect(self._update_map)

    def _show_preset(self) -> None:
        self.wavelengths.value = ", ".join(f"{nm:g}" for nm in COLOURS[self.preset.value])

    def _colour(self) -> None:
        prepared, words = self.controller.require_current(), re.findall(r"[^\s,;]+", self.wavelengths.value)
        if len(words) != 3:
            raise InputError(f"A colour composite takes three wavelengths, not {len(words)}.")
        run, (red, green, blue) = prepared.run, to_nm(words).tolist()
        bands = colour_bands(run, (red, green, blue))
        prepared.require_bands(bands)
        region = (0, 0, *run.scene.shape[1:])
        if is_large(run.scene.shape):
            region = prepared.frame.region(self.controller.panels.grid.visible_corners())
        step = math.ceil(max(region[2:]) / MAX_SINGLE_SCALE_SIDE)
        placing = prepared.frame.window(region[:2], step).layer_options()

        def show(pictures: tuple[np.ndarray, np.ndarray]) -> None:
            if prepared is self.controller.current:
                grid = self.controller.panels.grid
                exp = grid.put("colour-exp", "Colour of EXP", pictures[0], **placing)
                fused = grid.put("colour-fused", "Colour of Fused", pictures[1], **placing)
                grid.show([exp, grid.get("pan"), fused])
                self.controller.message.emit("Red, green and blue are " + "; ".join(map(run.scene.label, bands)) + ".")

        self._queue.submit(as_work(composite, run, (red, green, blue), region, step), show)

    def _map(self, *, follows: bool = False) -> None:
        prepared, kind = self.controller.require_current(), self.kind.value
        band, panels = prepared.index_of(self.controller.band_number), self.controller.panels
        prepared.require_bands([band])
        self._mapped = (band, len(prepared.run.records[band]))

        def show(made: tuple[np.ndarray, float]) -> None:
            if prepared is self.controller.current and (self._is_mapping or not follows):
                (image, limit), name = made, f"Map of {kind}, band {prepared.run.scene.numbers[band]}"
                style: dict[str, Any] = {
                    "colormap": {"colors": _DIVERGING, "name": "blue to red"},
                    "contrast_limits": (-limit, limit),
                }
                layer = panels.grid.put("map", name, image_layer_data(image), **style, **prepared.frame.layer_options())
                layer.colorbar.update({"visible": True, "position": "bottom_right", "size": (12, 90), "font_size": 7})
                panels.show_bands(layer)
                if self.controller.state.bands_steady and not follows:
                    self.controller.message.emit(f"The map of the {_MAP_NAMES[kind]} follows the band slider.")

        self._queue.submit(as_work(_make_map, prepared.run, kind, band), show)

    @property
    def _is_mapping(self) -> bool:
        layer = self.controller.panels.grid.get("map")
        return layer is not None and layer.visible

    def _update_map(self) -> None:
        """Keep a map that is in view on the band of the slider, and on its newest version."""
        run, band = self.controller.run, self.controller.panels.band
        if run and self._is_mapping and band in run.records and self._mapped != (band, len(run.records[band])):
            self._map(follows=True)

    def _correlating(self, request: RunRequest) -> Work[tuple[PreparedRun, np.ndarray]]:
        prepared = yield from self.controller.open_for_preview(request)
        return prepared, band_correlation(prepared.run)

    def _show_matrix(self, made: tuple[PreparedRun, np.ndarray]) -> None:
        scene, matrix = made[0].run.scene, made[1]
        self.matrix.setImage(matrix, levels=(-1, 1))
        values, name = (scene.numbers, "band") if scene.wavelengths is None else (scene.wavelengths, "nm")
        ticks = [(at + 0.5, f"{values[at]:.0f}") for at in range(0, len(matrix), math.ceil(len(matrix) / 5))]
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setTicks([ticks])
        self.plot.label(left=name, bottom=name)
        self.controller.message.emit("The correlation between the input's bands runs from blue at -1 to red at 1.")


def _make_map(run: Run, kind: str, band: int) -> tuple[np.ndarray, float]:
    """Return a map, and the limit of its symmetric colour scale."""
    image = band_map(run, kind, band)
    step = 1 + max(image.shape) // 512
    values = np.abs(image[::step, ::step])
    values = values[np.isfinite(values)]
    return image, 1.0 if kind == "correlation" or not values.size else float(np.percentile(values, 99)) or 1.0
