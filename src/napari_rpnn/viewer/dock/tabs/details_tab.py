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
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, ORANGE, PURPLE, RED, Plot, in_colour, set_series, spectral_axis
from napari_rpnn.viewer.dock.steps.verdict import NoticeBox
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.layers.pictures import DIVERGING
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_ARROWS = 10  # Along the result's longer side.


class ModelChart:
    title = "The shift and blur of each band"

    def __init__(self, controller: Controller) -> None:
        self.shift = Plot(controller, f"shift in cube pixels: {in_colour('down', PURPLE)} {in_colour('right', GREEN)}")
        self.blur = Plot(controller, "blur, as MTF at Nyquist")
        self.down = self.shift.series(PURPLE)
        self.right = self.shift.series(GREEN)
        self.mtf = self.blur.series(GREEN)
        self.box = row(self.shift, self.blur)
        self.shift.choose_band_on_click()
        self.blur.choose_band_on_click()

    def draw(self, run: Run) -> None:
        x, _ = spectral_axis(run)
        down, right, mtf = np.full((3, len(x)), np.nan)
        for index, model in run.models.items():
            down[index], right[index] = np.divide(model.shift, run.scene.sensor.steps)
            mtf[index] = model.mtf_nyquist
        for curve, values in ((self.down, down), (self.right, right), (self.mtf, mtf)):
            set_series(curve, x, values)
        self.blur.setYRange(0, np.nanmax([0.5, *mtf]))
        self.shift.span_bands(run)
        self.blur.span_bands(run)


class DoubtsChart:
    title = "Error against the cube, and bands in doubt"

    def __init__(self, controller: Controller) -> None:
        self._queue = LatestJobQueue(controller.workers)
        self._records: object = None
        self.doubtful: list[BandQuality] = []
        self.plot = Plot(controller, "error in standard deviations")
        self.error = self.plot.series(GREEN)
        self.plot.choose_band_on_click()
        self.plot.use_log_scale()
        self._flags = self.plot.plot(pen=None, symbol="t", symbolSize=9, symbolPen=None, symbolBrush=RED)
        self.table = make_table()
        self.table.native.cellClicked.connect(lambda at: controller.panels.slider.choose(self.doubtful[at].index))
        self.box = row(self.plot, self.table)

    def draw(self, run: Run) -> None:
        self.plot.span_bands(run)
        if run.records is not self._records:
            self._records = run.records
            self._queue.submit(as_work(band_quality, run), partial(self._show, run))

    def _show(self, run: Run, bands: list[BandQuality]) -> None:
        x, _ = spectral_axis(run)
        errors = np.full(len(x), np.nan)
        errors[[band.index for band in bands]] = [band.error for band in bands]
        set_series(self.error, x, errors)
        self.doubtful = [band for band in bands if band.doubt]
        self._flags.setData([x[band.index] for band in self.doubtful], [band.error or 1 for band in self.doubtful])
        listed = [[str(run.scene.numbers[band.index]), band.doubt] for band in self.doubtful]
        show_rows(self.table, ["Band", f"{len(listed) or 'None'} in doubt"], listed)


class TuningChart:
    title = "The losses at each iteration of the band in view"

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._live: list[Iteration] = []  # Those of the band that is being tuned.
        self._plots = Plot(controller, "spectral loss"), Plot(controller, "spatial loss")
        self.curves = [plot.series(colour) for plot, colour in zip(self._plots, (BLUE, ORANGE), strict=True)]
        self.box = row(*self._plots)
        controller.event_received.connect(self._receive)
        controller.job_ended.connect(self._live.clear)

    def draw(self, run: Run) -> None:
        band = self._controller.require_result().index_of(self._controller.band_number)
        losses = run.records[band][-1].losses if band in run.records else []
        if self._live and self._controller.panels.slider.follow:
            band = self._live[0].index
            losses = [(event.spectral, event.spatial) for event in self._live]
        for plot, curve, values in zip(self._plots, self.curves, np.reshape(losses, (-1, 2)).T, strict=True):
            curve.setData(np.arange(1, len(values) + 1), values)
            plot.label(bottom=f"iteration of band {run.scene.numbers[band]}")

    def _receive(self, event: Event) -> None:
        if isinstance(event, Iteration) and event.step <= len(self._live):
            self._live[event.step :] = [event]


class FieldChart:
    title = "Field of shifts over the scene"

    def __init__(self, controller: Controller) -> None:
        self._plot = Plot(controller, left="PAN row", bottom="PAN column")
        self._plot.lay_out_as_image()
        self.arrows = self._plot.plot(pen=ORANGE, connect="pairs")
        self._places = self._plot.series(BLUE)
        self._places.setPen(None)
        self.box = row(self._plot)

    def draw(self, run: Run) -> None:
        """Draw a line from each of some nominal places of the cube's pixels to where they were found to lie."""
        nominal = run.scene.sensor
        window = run.fusion.sensor.cube_window(run.scene.window)
        step = max(max(span.stop - span.start for span in window) / _ARROWS, 1)
        lattice = [
            np.arange(span.start + (min(step, span.stop - span.start) - 1) / 2, span.stop, step) for span in window
        ]
        starts = nominal.positions(*lattice).reshape(2, -1)
        shifts = run.fusion.sensor.positions(*lattice).reshape(2, -1) - starts
        longest = float(np.hypot(*shifts).max())
        # Lines are drawn longer than they are, unless the shifts are too small to mean anything.
        times = max(round(0.9 * step * nominal.ratio / max(longest, 0.2 * nominal.ratio)), 1)
        rows, cols = np.stack([starts, starts + times * shifts], -1).reshape(2, -1)
        self._places.setData(starts[1], starts[0])
        self.arrows.setData(cols, rows)
        self._plot.caption(f"shifts of up to {longest:.1f} PAN pixels, drawn {times} times as long")


class MatrixChart:
    title = "Correlation between the cube's bands"

    def __init__(self, controller: Controller) -> None:
        self._queue = LatestJobQueue(controller.workers)
        self._run: Run | None = None
        self._plot = Plot(controller, "blue at -1, red at +1")
        self._plot.lay_out_as_image()
        self.matrix = pg.ImageItem(axisOrder="row-major", colorMap=pg.ColorMap(None, list(DIVERGING)))
        self._plot.addItem(self.matrix)
        self.box = row(self._plot)

    def draw(self, run: Run) -> None:
        if run is not self._run:
            self._run = run
            self._queue.submit(as_work(band_correlation, run), partial(self._show, run))

    def _show(self, run: Run, matrix: np.ndarray) -> None:
        self.matrix.setImage(matrix, levels=(-1, 1))
        x, axis = spectral_axis(run)
        ticks = [(at + 0.5, f"{x[at]:.0f}") for at in range(0, len(x), math.ceil(len(x) / 4))]
        for side in ("left", "bottom"):
            self._plot.getAxis(side).setTicks([ticks])
        self._plot.label(bottom=axis)


_CHARTS: dict[str, Any] = {
    "model": ModelChart,
    "doubts": DoubtsChart,
    "tuning": TuningChart,
    "field": FieldChart,
    "matrix": MatrixChart,
}


class DetailsTab(Tab):
    """Each of its `charts` is made when it is first chosen, since making them all would slow the dock's opening."""

    title = "Details"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        titles = {name: chart.title for name, chart in _CHARTS.items()}
        self.view = make_choice({"words": "What was assumed and measured", **titles}, "What to show.")
        self.words = NoticeBox("It appears here at Run or Preview.")
        self.charts: dict[str, Any] = {}
        self.page = column(self.view, self.words, grow=[1])
        self.view.changed.connect(self.redraw_if_shown)

    def redraw(self) -> None:
        run = self.controller.run
        view = self.view.value if run else "words"
        if view in _CHARTS and view not in self.charts:
            self.charts[view] = _CHARTS[view](self.controller)
            self.page.native.layout().addWidget(self.charts[view].box.native, stretch=1)
        self.words.setVisible(view == "words")
        for name, chart in self.charts.items():
            chart.box.visible = name == view
        if view in self.charts:
            self.charts[view].draw(run)
        elif described := self.controller.pair.result or self.controller.pair.opened:
            summary = described.verdict.summary if isinstance(described.verdict, Verdict) else ""
            self.words.write([summary, *(notice for notice in described.notices if not notice.doubt)])
        else:
            self.words.write([])
