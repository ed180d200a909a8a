"""The quality of each finished band."""

from typing import Any

import numpy as np
from magicgui.widgets import ComboBox

from napari_rpnn.runs.inspection import BandQuality, band_quality
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import ReadOnlyTable, vbox, wrap_tooltip
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, GREY, ORANGE, RED, Plot, line_connections, spectral_axis
from napari_rpnn.viewer.dock.tabs.sensor_plot import BandModelPlot, FieldPlot
from napari_rpnn.viewer.dock.tabs.tab import Tab

_SERIES = {
    "error": ("error", GREEN),
    "spectral": ("spectral loss", BLUE),
    "spatial": ("spatial loss", ORANGE),
}


class QualityTab(Tab):
    """The final losses and the error of each band over wavelength, the sensor model, and the bands in doubt."""

    title = "Quality"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.doubtful: list[BandQuality] = []
        self.plot = Plot(controller, "final value", "wavelength, nm")
        self.plot.use_log_scale()
        self.plot.legend()
        self.plot.setToolTip(
            wrap_tooltip(
                "The error is the RMS difference from the input, over its standard deviation. Click to go to a band."
            )
        )
        self.plot.scene().sigMouseClicked.connect(self._clicked)
        self.curves = {
            key: self.plot.plot(name=name, pen=colour, symbol="o", symbolSize=4, symbolPen=None, symbolBrush=colour)
            for key, (name, colour) in _SERIES.items()
        }
        self.flags = self.plot.plot(pen=None, symbol="t", symbolSize=11, symbolPen=None, symbolBrush=RED)
        self._marker = self.plot.addLine(x=0, pen=GREY)
        self.table = ReadOnlyTable()
        self.table.setToolTip("Click to go to a band.")
        self.table.cellClicked.connect(lambda at: self._go_to(self.doubtful[at].index))
        self.models, self.field = BandModelPlot(controller), FieldPlot(controller)
        self._plots = {"losses and error": self.plot, "shift and blur": self.models, "field of shifts": self.field}
        self.view = ComboBox(choices=list(self._plots), tooltip="What to plot.")
        self.view.changed.connect(self._show_view)
        self.set_parts(vbox(self.view, self.table, grow=(1,)), vbox(*self._plots.values(), grow=(0, 1, 2)))
        self._show_view()
        self._drawn: object = None
        controller.panels.band_changed.connect(self.redraw_if_shown)

    def redraw(self) -> None:
        run = self.controller.run
        if run is None:
            return
        x, name = spectral_axis(self.controller)
        self._marker.setPos(x[min(self.controller.panels.band, len(x) - 1)])
        if run.records is self._drawn:
            return
        self._drawn, rows = run.records, band_quality(run)
        self.models.draw(run)
        self.field.draw(run)
        self.plot.label(bottom=name)
        self.plot.setXRange(x.min(), x.max() + 0.2 * np.ptp(x))  # With room for the legend.
        for series, curve in self.curves.items():
            values = np.full(len(x), np.nan)
            values[[row.index for row in rows]] = [getattr(row, series) for row in rows]
            known = np.isfinite(values)
            curve.setData(x[known], values[known], connect=line_connections(x, values)[known])
        self.doubtful = [row for row in rows if row.doubt]
        self.flags.setData([x[row.index] for row in self.doubtful], [row.error or 1 for row in self.doubtful])
        listed = [[run.scene.label(row.index), row.doubt] for row in self.doubtful]
        self.table.show_rows([f"{len(listed) or 'None'} in doubt", "Why"], listed)

    def _show_view(self) -> None:
        for name, plot in self._plots.items():
            plot.setVisible(name == self.view.value)

    def _clicked(self, event: Any) -> None:
        if self.controller.run:
            place = self.plot.getViewBox().mapSceneToView(event.scenePos()).x()
            self._go_to(int(np.abs(spectral_axis(self.controller)[0] - place).argmin()))

    def _go_to(self, band: int) -> None:
        self.controller.panels.follow.set(False)
        self.controller.panels.go_to(band)
