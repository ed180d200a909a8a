"""The spectrum under the cursor, and those of pinned points."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_rpnn.runs.inspection import spectrum
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import hbox, make_label, vbox
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Plot, line_connections, spectral_axis
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_Pixel = tuple[int, int]
#: The input's and the fused spectrum at each of some pixels of the result.
_Readings = dict[_Pixel, tuple[np.ndarray, np.ndarray]]
_CLICK_PIXELS = 4


class SpectraTab(Tab):
    """Plots the input and fused spectra. A click on the canvas pins a point while this tab is in front."""

    title = "Spectra"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.plot = Plot(controller, "value", "wavelength, nm")
        self.plot.legend()
        self.input, self.fused = self._curves(GREY, BLUE, ("input", "fused"))
        self.pins: dict[_Pixel, list[Any]] = {}
        self._pixel: _Pixel | None = None
        self._area: tuple[int, ...] | None = None
        self._colours = cycle((ORANGE, GREEN, RED, PURPLE))
        self._hovering, self._pinning = LatestJobQueue(controller.workers), LatestJobQueue(controller.workers)
        self._drawn: object = None
        self._place = make_label("After Run, point at the image. Click to pin.")
        self.clear = self.add_button("Clear", "Remove the pins.", self._clear, lambda state: state.has_run)
        self.save = self.add_button(
            "Save CSV…",
            "Save the pinned spectra, or else the last one.",
            self._save,
            lambda state: state.has_run,
        )
        self.set_parts(None, vbox(self.plot, hbox(self._place, self.clear, self.save, grow=0), grow=(0,)))
        controller.connections.add(controller.viewer.cursor.events.position, self._cursor_moved)
        controller.connections.add_callback(controller.viewer.mouse_drag_callbacks, self._pressed)
        controller.run_changed.connect(self._run_changed)

    def pin(self, pixel: _Pixel) -> None:
        """Keep the spectra of a pixel of the result on the plot."""
        if pixel not in self.pins:
            colour, (row, col) = next(self._colours), self._in_pan(pixel)
            self.pins[pixel] = self._curves(colour, colour, (None, f"row {row}, column {col}"))
            self.redraw()

    def redraw(self) -> None:
        run = self.controller.run
        if run and (now := (run.records, list(self.pins))) != self._drawn:
            self._drawn = now
            self._read(self._pinning, [*self.pins, *filter(None, [self._pixel])])

    def _curves(self, first: str, second: str, names: tuple[str | None, str]) -> list[Any]:
        dashed = pg.mkPen(first, style=Qt.PenStyle.DashLine)
        dots = {"symbol": "o", "symbolSize": 3, "symbolPen": None}
        return [
            self.plot.plot(pen=dashed, name=names[0], symbolBrush=first, **dots),
            self.plot.plot(pen=second, name=names[1], symbolBrush=second, **dots),
        ]

    def _read(self, queue: LatestJobQueue, pixels: list[_Pixel]) -> None:
        run = self.controller.require_current().run
        queue.submit(as_work(_readings, run, pixels), lambda found: self._show(run, found, queue))

    def _show(self, run: Run, readings: _Readings, queue: LatestJobQueue) -> None:
        if run is not self.controller.run:
            return
        x, name = spectral_axis(self.controller)
        self.plot.label(bottom=name)
        for pixel, spectra in readings.items():
            pointed = queue is self._hovering or pixel == self._pixel
            for curves in filter(None, ([self.input, self.fused] if pointed else None, self.pins.get(pixel))):
                for curve, values in zip(curves, spectra, strict=True):
                    known = np.isfinite(values)
                    curve.setData(x[known], values[known], connect=line_connections(x, values)[known])
            if pointed:
                self._place.setText("Row {}, column {}. Click to pin.".format(*self._in_pan(pixel)))

    def _pixel_at(self, position: Any) -> _Pixel | None:
        """Return the result's pixel at a position in world coordinates, if this tab is in front."""
        if not (self.in_front and (prepared := self.controller.current)):
            return None
        pixel = np.rint(prepared.frame.to_pixel(position))
        inside = (pixel >= 0).all() and (pixel < prepared.run.fused.shape[1:]).all()
        return (int(pixel[0]), int(pixel[1])) if inside else None

    def _in_pan(self, pixel: _Pixel) -> _Pixel:
        top, left = self.controller.require_current().run.scene.origin
        return top + pixel[0], left + pixel[1]

    def _cursor_moved(self, _: object) -> None:
        if (pixel := self._pixel_at(self.controller.viewer.cursor.position)) and pixel != self._pixel:
            self._pixel = pixel
            self._read(self._hovering, [pixel])

    def _pressed(self, _: object, event: Any) -> Iterator[None]:
        start, pixel = np.array(event.pos), self._pixel_at(event.position)
        yield
        while event.type == "mouse_move":
            yield
        if pixel and self.controller.current and np.abs(event.pos - start).max() <= _CLICK_PIXELS:
            self.pin(pixel)

    def _clear(self) -> None:
        while self.pins:
            for curve in self.pins.popitem()[1]:
                self.plot.removeItem(curve)

    def _run_changed(self) -> None:
        scene = self.controller.require_current().run.scene
        area, self._drawn = (*scene.origin, *scene.shape[1:]), None
        if area != self._area:
            self._area, self._pixel = area, None
            self._clear()

    def _save(self) -> None:
        pixels, run = list(self.pins or filter(None, [self._pixel])), self.controller.require_current().run
        if pixels:
            self.save_table("spectra", as_work(_table, run, pixels))
        else:
            self.controller.message.emit("Click on the image first, to pin a point.")


def _readings(run: Run, pixels: list[_Pixel]) -> _Readings:
    return {pixel: spectrum(run, *pixel) for pixel in pixels}


def _table(run: Run, pixels: list[_Pixel]) -> list[list[object]]:
    """Return a table row for each band of each pixel. Rows and columns are those of the input PAN."""
    scene = run.scene
    rows: list[list[object]] = [["row", "column", "band", "wavelength_nm", "input", "fused"]]
    for pixel, (given, fused) in _readings(run, pixels).items():
        place = np.add(scene.origin, pixel).tolist()
        for index, number in enumerate(scene.numbers.tolist()):
            rows.append([*place, number, scene.wavelength(index), float(given[index]), float(fused[index])])
    return rows
