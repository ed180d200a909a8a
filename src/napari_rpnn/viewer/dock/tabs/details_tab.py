"""What was assumed and measured: in words, and in plots against wavelength and over the scene."""

import math
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_rpnn.events import Event, Iteration
from napari_rpnn.quality.inspection import BandQuality, band_correlation, band_quality
from napari_rpnn.quality.verdict import Verdict
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.buttons import make_choice
from napari_rpnn.viewer.dock.layout import column, make_table, row, show_rows
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, ORANGE, PURPLE, RED, Plot, set_series, spectral_axis
from napari_rpnn.viewer.dock.steps.verdict import NoticeBox
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.layers.pictures import DIVERGING
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_VIEWS = {
    "words": "What was assumed and measured",
    "model": "The shift and blur of each band",
    "doubts": "Error against the cube, and bands in doubt",
    "tuning": "The losses at each iteration of the band in view",
    "field": "Field of shifts over the scene",
    "matrix": "Correlation between the cube's bands",
}
#: The title of each plot, and the name and colour of its lines.
_SERIES = {
    "shift in cube pixels": {"down": PURPLE, "right": GREEN},
    "blur, as MTF at Nyquist": {"mtf": GREEN},
    "error in standard deviations": {"error": GREEN},
    "spectral loss": {"spectral": BLUE},
    "spatial loss": {"spatial": ORANGE},
}
_ARROWS = 10  # Along the result's longer side.


class DetailsTab(Tab):
    """A click on a plot against wavelength, or on the table, goes to that band."""

    title = "Details"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._queue = LatestJobQueue(controller.workers)
        self._drawn: object = None
        self._live: list[Iteration] = []
        self.doubtful: list[BandQuality] = []
        self.words = NoticeBox("It appears here at Run or Preview.")
        self.plots = [Plot(controller) for _ in _SERIES]
        self.curves: dict[str, Any] = {}
        for plot, (title, lines) in zip(self.plots, _SERIES.items(), strict=True):
            keys = [f"<span style='color: {colour}'>{name}</span>" for name, colour in lines.items()]
            plot.caption(f"{title}: {' '.join(keys)}" if len(keys) > 1 else title)
            self.curves |= {name: plot.series(colour) for name, colour in lines.items()}
        shift, blur, error, spectral, spatial = self.plots
        for plot in (shift, blur, error):
            plot.choose_band_on_click()
        error.use_log_scale()
        self._flags = error.plot(pen=None, symbol="t", symbolSize=9, symbolPen=None, symbolBrush=RED)
        self.table = make_table()
        self.table.native.cellClicked.connect(lambda at: controller.panels.slider.choose(self.doubtful[at].index))
        self._field = Plot(controller, "PAN row", "PAN column")
        self.arrows = self._field.plot(pen=ORANGE, connect="pairs")
        self._places = self._field.series(BLUE)
        self._places.setPen(None)
        self._bands = Plot(controller)
        self.matrix = pg.ImageItem(axisOrder="row-major", colorMap=pg.ColorMap(None, list(DIVERGING)))
        self._bands.addItem(self.matrix)
        self._bands.caption("blue at -1, red at +1")
        for plot in (self._field, self._bands):
            plot.setAspectLocked()
            plot.invertY()
        parts: list[list[Any]] = [
            [self.words],
            [shift, blur],
            [error, self.table],
            [spectral, spatial],
            [self._field],
            [self._bands],
        ]
        self._parts = {view: row(*part) for view, part in zip(_VIEWS, parts, strict=True)}
        self.view = make_choice(_VIEWS, "What to show.")
        self.page = column(self.view, *self._parts.values(), grow=range(1, 1 + len(parts)))
        self.view.changed.connect(self.redraw_if_shown)
        controller.event_received.connect(self._receive)
        controller.job_ended.connect(self._live.clear)

    def redraw(self) -> None:
        pair = self.controller.pair
        view = self.view.value if pair.result else "words"
        for name, part in self._parts.items():
            part.visible = name == view
        for plot in self.plots[:3]:
            plot.mark_band()
        described = pair.result or pair.opened
        summary = described.verdict.summary if described and isinstance(described.verdict, Verdict) else ""
        self.words.write(
            [summary, *(notice for notice in (described.notices if described else ()) if not notice.doubt)]
        )
        if not pair.result or view == "words":
            return
        run = pair.result.run
        if view == "tuning":
            self._draw_tuning(run, pair.result.index_of(self.controller.band_number))
        elif self._drawn != (now := (view, run, view == "matrix" or run.records)):
            self._drawn = now
            if view == "matrix":
                self._queue.submit(as_work(band_correlation, run), partial(self._draw_matrix, run))
            elif view == "field":
                self._draw_field(run)
            else:
                self._queue.submit(as_work(band_quality, run), partial(self._draw_bands, run))

    def _receive(self, event: Event) -> None:
        if isinstance(event, Iteration):
            self._live[event.step :] = [event]

    def _draw_tuning(self, run: Run, band: int) -> None:
        losses = run.records[band][-1].losses if band in run.records else []
        if self._live and self.controller.panels.slider.follow:
            band = self._live[0].index
            losses = [(event.spectral, event.spatial) for event in self._live]
        for plot, name, values in zip(
            self.plots[3:], ("spectral", "spatial"), np.reshape(losses, (-1, 2)).T, strict=True
        ):
            self.curves[name].setData(np.arange(1, len(values) + 1), values)
            plot.label(bottom=f"iteration of band {run.scene.numbers[band]}")

    def _draw_bands(self, run: Run, rows: list[BandQuality]) -> None:
        x, axis = spectral_axis(run)
        values = np.full((4, len(x)), np.nan)
        for index, model in run.models.items():
            values[:3, index] = *np.divide(model.shift, run.scene.sensor.steps), model.mtf_nyquist
        values[3, [one.index for one in rows]] = [one.error for one in rows]
        for curve, by_band in zip(self.curves.values(), values, strict=False):
            set_series(curve, x, by_band)
        for plot in self.plots[:3]:
            plot.setXRange(x.min(), x.max())
            plot.label(bottom=axis)
        self.plots[1].setYRange(0, max(0.5, np.nanmax([0, *values[2]])))
        self.doubtful = [one for one in rows if one.doubt]
        self._flags.setData([x[one.index] for one in self.doubtful], [one.error or 1 for one in self.doubtful])
        listed = [[str(run.scene.numbers[one.index]), one.doubt] for one in self.doubtful]
        show_rows(self.table, ["Band", f"{len(listed) or 'None'} in doubt"], listed)

    def _draw_field(self, run: Run) -> None:
        """Draw a line from each of some nominal places of the cube's pixels to where they were found to lie."""
        nominal = run.scene.sensor
        window = run.fusion.sensor.cube_window(run.scene.window)
        step = max(max(span.stop - span.start for span in window) / _ARROWS, 1)
        lattice = [
            np.arange(span.start + (min(step, span.stop - span.start) - 1) / 2, span.stop, step) for span in window
        ]
        starts, ends = (sensor.positions(*lattice).reshape(2, -1) for sensor in (nominal, run.fusion.sensor))
        longest = float(np.hypot(*(ends - starts)).max())
        # Lines are drawn longer than they are, unless the shifts are too small to mean anything.
        times = max(round(0.9 * step * nominal.ratio / max(longest, 0.2 * nominal.ratio)), 1)
        rows, cols = np.stack([starts, starts + times * (ends - starts)], -1).reshape(2, -1)
        self._places.setData(starts[1], starts[0])
        self.arrows.setData(cols, rows)
        self._field.caption(f"shifts of up to {longest:.1f} PAN pixels, drawn {times} times as long")

    def _draw_matrix(self, run: Run, matrix: np.ndarray) -> None:
        self.matrix.setImage(matrix, levels=(-1, 1))
        x, axis = spectral_axis(run)
        ticks = [(at + 0.5, f"{x[at]:.0f}") for at in range(0, len(x), math.ceil(len(x) / 4))]
        for side in ("left", "bottom"):
            self._bands.getAxis(side).setTicks([ticks])
        self._bands.label(bottom=axis)
