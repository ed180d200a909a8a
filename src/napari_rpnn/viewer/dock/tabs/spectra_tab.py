"""The spectrum under the cursor, and those of field plots and pinned points."""

from itertools import cycle
from typing import Any

import numpy as np
import pyqtgraph as pg
import shapely
from magicgui.widgets import FloatSpinBox
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QSizePolicy

from napari_rpnn.derived.plots import Plot as FieldPlot
from napari_rpnn.derived.plots import read_plots
from napari_rpnn.formats.vectors import vector_files
from napari_rpnn.notices import counted
from napari_rpnn.scene.features import PIXELS, Feature
from napari_rpnn.viewer.canvas.annotations import Pin
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.readings import Reading, read_spectra
from napari_rpnn.viewer.control.request import PreparedRun
from napari_rpnn.viewer.dock.buttons import show_value
from napari_rpnn.viewer.dock.dialogs import VECTOR_FILES, ask_open
from napari_rpnn.viewer.dock.layout import column, labelled, row
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, ORANGE, PURPLE, RED, Plot, joined, set_series, spectral_axis
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.layers.frames import Frame
from napari_rpnn.viewer.workers import LatestJobQueue

_COLOURS = (ORANGE, GREEN, RED, PURPLE, "#a8a000", "#17a9b8", "#e377a2", "#a0714f", "#6f7fe8", "#7a9a5a")
_LEGEND_WIDTH = 170


class SpectrumCurves:
    """One place's spectra on a plot: the `cube`'s dashed, and the `fused` one inside the shade of its `error`."""

    def __init__(self, plot: Plot, colour: str) -> None:
        self._plot = plot
        self.cube = plot.series(colour, dashed=True)
        self.cube.setSymbol("x")
        self.fused = plot.series(colour)
        self.error = (pg.PlotCurveItem(), pg.PlotCurveItem())
        self._shade = pg.FillBetweenItem(*self.error, brush=colour + "50")
        plot.addItem(self._shade, ignoreBounds=True)

    def show(self, reading: Reading) -> None:
        x = reading.x
        set_series(self.cube, x, reading.cube)
        set_series(self.fused, x, reading.fused)
        known = np.isfinite(reading.fused + reading.errors)
        for curve, sign in zip(self.error, (-1, 1), strict=True):
            curve.setData(x[known], (reading.fused + sign * reading.errors)[known], connect=joined(x, known))

    def remove(self) -> None:
        for item in (self.cube, self.fused, self._shade):
            self._plot.removeItem(item)


class SpectraTab(Tab):
    """A click on the canvas pins a point while this tab is in front. Choosing plots in the list shows them alone."""

    title = "Spectra"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        caption = "Click to pin. Dashed: the cube. Shade: the error."
        self.plot = Plot(controller, caption, left="value", bottom="wavelength, nm")
        self.pointed = SpectrumCurves(self.plot, BLUE)
        self.curves: list[SpectrumCurves] = []
        self.legend = QListWidget()
        self.legend.setSelectionMode(QListWidget.SelectionMode.MultiSelection)
        self.legend.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.legend.setStyleSheet("* { font-size: 8pt } QListWidget::item { padding: 0; margin: 0 }")
        self.load = self.add_button("Plots…", "Load field plots: points or polygons.", self._load, "use pair")
        self.clear = self.add_button("Clear", "Remove the plots and pins.", self._clear)
        self.radius = FloatSpinBox(min=0, max=10_000, step=5, tooltip="Average the pixels this near to each point.")
        side = column(self.legend, labelled(("Radius, m", self.radius)), row(self.load, self.clear), grow=[0])
        side.min_width = side.max_width = _LEGEND_WIDTH
        self.page = row(self.plot, side, grow=[0])
        self._pixel: Feature | None = None
        self._readings: list[Reading] = []
        self._placed_for: object = None
        self._read_for: object = None
        self._placed: list[FieldPlot] = []
        self._cursor_queue = LatestJobQueue(controller.workers)
        self._plots_queue = LatestJobQueue(controller.workers)
        self.legend.itemSelectionChanged.connect(self._draw_plots)
        self.radius.changed.connect(self._set_radius)
        controller.connections.add(controller.viewer.cursor.events.position, self._cursor_moved)
        controller.panels.clicked.connect(self._clicked)
        controller.panels.drawn.connect(lambda: controller.workers.call_safely(self._place))
        controller.pairs.turned.connect(self._turned)

    def pin(self, position: Any) -> None:
        """Keep the spectra of the pixel at a position in the world."""
        if (point := self._point_at(position)) and point not in self.controller.pair.plots:
            self._set_plots([*self.controller.pair.plots, point])

    def redraw(self) -> None:
        self.plot.mark_band()
        if not (result := self.controller.pair.result):
            return
        self.plot.label(bottom=spectral_axis(result.run)[1])
        state = (self._placed_for, result.run.records, self.controller.steady)
        if state != self._read_for:
            self._read_for = state
            self._start_reading(self._plots_queue, result, self._placed, self._take_readings)
            self._read_pointed()

    def _start_reading(self, queue: LatestJobQueue, result: PreparedRun, plots: list[FieldPlot], take: Any) -> None:
        """Read the values, and then the errors too unless bands are being fused."""

        def taken(readings: list[Reading]) -> None:
            take(readings)
            if self.controller.steady:
                queue.submit(read_spectra(result, plots, with_errors=True), take)

        queue.cancel()
        queue.submit(read_spectra(result, plots, with_errors=False), taken)

    def _read_pointed(self) -> None:
        pair = self.controller.pair
        if self._pixel and (result := pair.result):
            plots = pair.placed([self._pixel])
            self._start_reading(self._cursor_queue, result, plots, lambda found: self.pointed.show(found[0]))

    def _place(self) -> None:
        """Put the plots on the canvas and in the list, if they or the result have changed."""
        pair = self.controller.pair
        result = pair.result if pair.result is self.controller.panels.shown else None
        state = (result, pair.plots, pair.radius)
        if state == self._placed_for:
            return
        self._placed_for = state
        self._placed = []
        self._plots_queue.cancel()
        self._take_readings([])
        self._placed = pair.placed(pair.plots) if result else []
        self.legend.clear()
        for feature, colour in zip(pair.plots, cycle(_COLOURS), strict=False):
            QListWidgetItem(feature.name, self.legend).setForeground(QColor(colour))
        self.controller.panels.annotations.pins = _pins(self._placed, result.frame) if result else []
        self.controller.panels.annotations.update()
        self.redraw_if_shown()

    def _take_readings(self, readings: list[Reading]) -> None:
        self._readings = readings
        for at, (plot, reading) in enumerate(zip(self._placed, readings, strict=False)):
            if item := self.legend.item(at):
                item.setText(f"{plot.name} ({reading.fault})" if reading.fault else plot.name)
        self._draw_plots()

    def _draw_plots(self) -> None:
        while self.curves:
            self.curves.pop().remove()
        chosen = {index.row() for index in self.legend.selectedIndexes()}
        for at, (reading, colour) in enumerate(zip(self._readings, cycle(_COLOURS), strict=False)):
            if at in chosen or not chosen:
                self.curves.append(SpectrumCurves(self.plot, colour))
                self.curves[-1].show(reading)

    def _point_at(self, position: Any) -> Feature | None:
        """Return the PAN's pixel at a position in the world, if it is in the result and this tab is in front."""
        result = self.controller.pair.result
        if not (self.in_front and result and (pixel := result.pixel_at(position))):
            return None
        down, across = np.add(result.run.scene.origin, pixel).tolist()
        return Feature(shapely.Point(across, down), f"row {down}, col {across}", PIXELS)

    def _cursor_moved(self, _: object) -> None:
        if (pixel := self._point_at(self.controller.viewer.cursor.position)) and pixel != self._pixel:
            self._pixel = pixel
            self.controller.workers.call_safely(self._read_pointed)

    def _clicked(self, position: Any) -> None:
        if not self.controller.panels.sweep or not self.controller.panels.previews:
            self.controller.act(lambda: self.pin(position))

    def _turned(self) -> None:
        self._pixel = None
        self._cursor_queue.cancel()
        self.pointed.remove()
        self.pointed = SpectrumCurves(self.plot, BLUE)
        show_value(self.radius, self.controller.pair.radius)

    def _set_radius(self, metres: float) -> None:
        self.controller.pair.radius = metres
        self.controller.act(self._place)

    def _set_plots(self, plots: list[Feature]) -> None:
        pair = self.controller.pair
        if pair.result:
            pair.placed(plots)  # It refuses those that cannot be placed.
        pair.plots = plots
        self._place()

    def _load(self) -> None:
        if path := ask_open("Choose the field plots", f"Points or polygons (*.csv *.txt {VECTOR_FILES})"):
            pair = self.controller.pair
            loaded = read_plots(path)
            names = {plot.name for plot in loaded}  # A corrected file takes the place of the one before.
            self._set_plots([*(plot for plot in pair.plots if plot.name not in names), *loaded])
            pair.plot_files += vector_files(path)
            missed = sum(plot.window is None for plot in pair.placed(loaded)) if pair.result else 0
            advice = f" Off the result: {missed}. Check their coordinates." if missed else ""
            self.controller.message.emit(f"Loaded {counted(len(loaded), 'plot')} from {path.name}.{advice}")

    def _clear(self) -> None:
        self._set_plots([])


def _pins(plots: list[FieldPlot], frame: Frame) -> list[Pin]:
    """Return each part of the plots that are on the result."""
    coloured = zip(plots, cycle(_COLOURS), strict=False)
    on_result = [(plot, colour) for plot, colour in coloured if plot.window]
    return [Pin(plot.name, colour, places) for plot, colour in on_result for places in frame.outlines(plot.outline)]
