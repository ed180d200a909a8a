"""The finished bands against wavelength: what tuning gained, the sensor model, and the bands in doubt."""

import math
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_rpnn.quality.inspection import BandQuality, band_correlation, band_quality
from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.canvas.pictures import DIVERGING
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.buttons import make_choice
from napari_rpnn.viewer.dock.layout import column, make_table, row, show_rows
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, Plot, set_series, spectral_axis
from napari_rpnn.viewer.dock.tabs.tab import Tab
from napari_rpnn.viewer.workers import LatestJobQueue, as_work

_VIEWS = {
    "tuning": "Losses before and after tuning, with the shift and blur",
    "doubts": "Error against the cube, and bands in doubt",
    "field": "Field of shifts over the scene",
    "matrix": "Correlation between the cube's bands",
}
#: The title of each plot against wavelength, and the name and colour of its lines.
_SERIES = {
    "spectral loss": {"spectral before": GREY, "spectral after": BLUE},
    "spatial loss": {"spatial before": GREY, "spatial after": ORANGE},
    "shift in cube pixels": {"down": PURPLE, "right": GREEN},
    "blur, as MTF at Nyquist": {"mtf": GREEN},
    "error in standard deviations": {"error": GREEN},
}
_ARROWS = 10  # Along the result's longer side.


class BandsTab(Tab):
    """A click on a plot against wavelength, or on the table, goes to that band."""

    title = "Bands"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._queue, self.doubtful = LatestJobQueue(controller.workers), list[BandQuality]()
        self._drawn: dict[str, object] = {}
        self.plots, self.curves = [Plot(controller) for _ in _SERIES], dict[str, Any]()
        for plot, (title, lines) in zip(self.plots, _SERIES.items(), strict=True):
            keys = [f"<span style='color: {colour}'>{name.split()[-1]}</span>" for name, colour in lines.items()]
            plot.caption(f"{title}: {' '.join(keys)}" if len(keys) > 1 else title)
            plot.scene().sigMouseClicked.connect(partial(self._clicked, plot))
            self.curves |= {name: plot.series(colour) for name, colour in lines.items()}
        spectral, spatial, shift, blur, error = self.plots
        for plot in (spectral, spatial, error):
            plot.use_log_scale()
        self._flags = error.plot(pen=None, symbol="t", symbolSize=9, symbolPen=None, symbolBrush=RED)
        self.table = make_table()
        self.table.native.cellClicked.connect(lambda at: controller.panels.slider.choose(self.doubtful[at].index))
        self._field, self._bands = Plot(controller, "PAN row", "PAN column"), Plot(controller)
        self.arrows, self._places = self._field.plot(pen=ORANGE, connect="pairs"), self._field.series(BLUE)
        self._places.setPen(None)
        self.matrix = pg.ImageItem(axisOrder="row-major", colorMap=pg.ColorMap(None, list(DIVERGING)))
        self._bands.addItem(self.matrix)
        self._bands.caption("blue at -1, red at +1")
        for plot in (self._field, self._bands):
            plot.setAspectLocked()
            plot.invertY()
        tuning = column(row(spectral, shift), row(spatial, blur), grow=[0, 1])
        self._parts = dict(
            zip(_VIEWS, (tuning, row(error, self.table), row(self._field), row(self._bands)), strict=True)
        )
        self.view = make_choice(_VIEWS, "What to plot.")
        self.page = column(self.view, *self._parts.values(), grow=[1, 2, 3, 4])
        self.view.changed.connect(self.redraw_if_shown)

    def redraw(self) -> None:
        view, run = self.view.value, self.controller.run
        for name, part in self._parts.items():
            part.visible = name == view
        for plot in self.plots:
            plot.mark_band()
        # The field and the matrix are the pair's, and the other plots change with each band.
        if run and self._drawn.get(view) is not (now := run if view in ("field", "matrix") else run.records):
            self._drawn[view] = now
            if view == "matrix":
                self.controller.workers.start(as_work(band_correlation, run), partial(self._draw_matrix, run))
            elif view == "field":
                self._draw_field(run)
            else:
                self._queue.submit(as_work(band_quality, run), partial(self._draw_bands, run))

    def _draw_bands(self, run: Run, rows: list[BandQuality]) -> None:
        if run is not self.controller.run:
            return
        x, axis = spectral_axis(self.controller)
        values = np.full((len(self.curves), len(x)), np.nan)
        for one in rows:
            if losses := run.records[one.index][-1].losses:
                values[:4, one.index] = np.transpose([losses[0], losses[-1]]).ravel()
            values[7, one.index] = one.error
        for index, model in run.models.items():
            values[4:7, index] = *np.divide(model.shift, run.scene.sensor.steps), model.mtf_nyquist
        for curve, own in zip(self.curves.values(), values, strict=True):
            set_series(curve, x, own)
        for at, plot in enumerate(self.plots):
            plot.setXRange(x.min(), x.max())
            plot.label(bottom=axis if at in (1, 3, 4) else "")
        self.plots[3].setYRange(0, max(0.5, np.nanmax([0, *values[6]])))
        self.doubtful = [one for one in rows if one.doubt]
        self._flags.setData([x[one.index] for one in self.doubtful], [one.error or 1 for one in self.doubtful])
        listed = [[str(run.scene.numbers[one.index]), one.doubt] for one in self.doubtful]
        show_rows(self.table, ["Band", f"{len(listed) or 'None'} in doubt"], listed)

    def _draw_field(self, run: Run) -> None:
        """Draw a line from each of some nominal places of the cube's pixels to where they were found to lie."""
        nominal, window = run.scene.sensor, run.fusion.sensor.cube_window(run.scene.window)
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
        if run is self.controller.run:
            self.matrix.setImage(matrix, levels=(-1, 1))
            x, axis = spectral_axis(self.controller)
            for side in ("left", "bottom"):
                ticks = [(at + 0.5, f"{x[at]:.0f}") for at in range(0, len(x), math.ceil(len(x) / 4))]
                self._bands.getAxis(side).setTicks([ticks])
            self._bands.label(bottom=axis)

    def _clicked(self, plot: Plot, event: Any) -> None:
        if self.controller.panels.shown:
            place = plot.getViewBox().mapSceneToView(event.scenePos()).x()
            self.controller.panels.slider.choose(int(np.abs(spectral_axis(self.controller)[0] - place).argmin()))
