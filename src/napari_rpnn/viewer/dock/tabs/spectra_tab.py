"""The spectrum under the cursor, and those of pinned points."""

from typing import Any

import numpy as np

from napari_rpnn.quality.inspection import spectrum
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import column, make_label, row
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Plot, set_series, spectral_axis
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_Pixel = tuple[int, int]
#: The input's and the fused spectrum at each of some pixels of the result.
_Readings = dict[_Pixel, tuple[np.ndarray, np.ndarray]]
_PIN_COLOURS = (ORANGE, GREEN, RED, PURPLE)


class SpectraTab(Tab):
    """Plots the input and fused spectra. A click on the canvas pins a point while this tab is in front."""

    title = "Spectra"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.plot = Plot(controller, "value", "wavelength, nm")
        self.plot.legend()
        self.input, self.fused = self.plot.series(GREY, "input", dashed=True), self.plot.series(BLUE, "fused")
        self.pins: dict[_Pixel, list[Any]] = {}
        self._pixel: _Pixel | None = None
        self._area: object = None
        self._queue = LatestJobQueue(controller.workers)
        # The run's records when each pin was read. They are replaced whenever a band changes.
        self._read_at: dict[_Pixel, object] = {}
        hint = make_label("Point at the result. A click pins a spectrum.")
        self.clear = self.add_button("Clear", "Remove the pins.", self._clear, "inspect")
        self.save = self.add_button("Save CSV…", "Save the pinned spectra, or the last one.", self._save, "inspect")
        self.page = column(self.plot, row(hint, self.clear, self.save, grow=[0]), grow=[0])
        controller.connections.add(controller.viewer.cursor.events.position, self._cursor_moved)
        controller.panels.clicked.connect(self._clicked)
        controller.run_changed.connect(self._run_changed)

    def pin(self, pixel: _Pixel) -> None:
        """Keep the spectra of a pixel of the result on the plot."""
        if pixel not in self.pins:
            colour, prepared = _PIN_COLOURS[len(self.pins) % len(_PIN_COLOURS)], self.controller.require_current()
            name = "{}: row {}, column {}".format(len(self.pins) + 1, *np.add(prepared.run.scene.origin, pixel))
            self.pins[pixel] = [self.plot.series(colour, dashed=True), self.plot.series(colour, name)]
            self.controller.panels.annotations.pins[tuple(prepared.frame.to_world(pixel))] = colour
            self.controller.panels.annotations.update()
            self.redraw()

    def redraw(self) -> None:
        self.plot.mark_band()
        if not (run := self.controller.run):
            return
        records, pointed = run.records, self._pixel
        pixels = [pixel for pixel in self.pins if self._read_at.get(pixel) is not records]

        def show(readings: _Readings) -> None:
            x, name = spectral_axis(self.controller)
            self.plot.label(bottom=name)
            for pixel, spectra in readings.items() if run is self.controller.run else ():
                self._read_at |= {pixel: records} if pixel in self.pins else {}
                for curves in filter(None, ([self.input, self.fused] * (pixel == pointed), self.pins.get(pixel))):
                    for curve, values in zip(curves, spectra, strict=True):
                        set_series(curve, x, values)

        self._queue.submit(as_work(_readings, run, [*pixels, *filter(None, [pointed])]), show)

    def _pixel_at(self, position: Any) -> _Pixel | None:
        """Return the result's pixel at a position in world coordinates, if this tab is in front."""
        shown = self.controller.panels.shown
        return shown.pixel_at(position) if shown and self.in_front else None

    def _cursor_moved(self, _: object) -> None:
        if (pixel := self._pixel_at(self.controller.viewer.cursor.position)) and pixel != self._pixel:
            self._pixel = pixel
            self.redraw()

    def _clicked(self, position: Any) -> None:
        if pixel := self._pixel_at(position):
            self.pin(pixel)

    def _clear(self) -> None:
        self.controller.panels.annotations.pins.clear()
        self.controller.panels.annotations.update()
        self._read_at.clear()
        while self.pins:
            for curve in self.pins.popitem()[1]:
                self.plot.removeItem(curve)

    def _run_changed(self) -> None:
        prepared = self.controller.require_current()
        if (area := (*prepared.extent.flat, *prepared.exp.shape[1:])) != self._area:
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
