"""Live plots of the two losses."""

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import CheckBox

from napari_rpnn.events import Band, Event, Iteration
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import hbox, make_label, vbox, wrap_tooltip
from napari_rpnn.viewer.dock.plots import BLUE, GREY, ORANGE, Plot
from napari_rpnn.viewer.dock.tabs.tab import Tab


class LossesTab(Tab):
    """The spectral and the spatial loss at each iteration, with a line where each band begins."""

    title = "Losses"

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.alone = CheckBox(text="This band alone", tooltip=wrap_tooltip("Plot only the band on the slider."))
        self.plots = [Plot(controller, "spectral loss"), Plot(controller, "spatial loss", "iteration")]
        self.plots[0].setToolTip(
            wrap_tooltip("The difference between the input band and the result, degraded by the sensor model.")
        )
        self.plots[1].setToolTip(wrap_tooltip("The shortfall in the result's local correlation with the PAN."))
        self.plots[0].use_log_scale()
        faint = pg.mkColor(GREY)
        faint.setAlpha(70)
        self.boundaries = [plot.plot(pen=pg.mkPen(faint), connect="pairs") for plot in self.plots]
        self.curves = [
            plot.plot(pen=colour, connect="finite") for plot, colour in zip(self.plots, (BLUE, ORANGE), strict=True)
        ]
        self._hint = make_label()
        self._live: dict[int, list[tuple[float, float]]] = {}
        self.set_parts(None, vbox(*self.plots, hbox(self._hint, self.alone, grow=0), grow=(0, 1)))
        self.alone.changed.connect(self.redraw_if_shown)
        controller.event_received.connect(self._receive)
        controller.job_ended.connect(self._clear_live)
        controller.panels.band_changed.connect(self._band_changed)

    def redraw(self) -> None:
        run = self.controller.run
        if run is None:
            return
        losses = {index: made[-1].losses for index, made in run.records.items()} | self._live
        order = [self.controller.panels.band] if self.alone.value else run.fusion.order
        bands = [losses[index] for index in order if losses.get(index)]
        values = np.array([pair for band in bands for pair in band], float).reshape(-1, 2)
        starts = np.cumsum([len(band) for band in bands[:-1]]) - 0.5
        for curve, lines, own in zip(self.curves, self.boundaries, values.T, strict=True):
            known = own[np.isfinite(own) & (own > 0)]
            curve.setData(np.arange(len(own)), own)
            span = (known.min(), known.max()) if known.size else (0, 0)
            lines.setData(np.repeat(starts, 2), np.tile(span, len(starts)))
        if not REGISTRY[run.settings.method].tuned:
            self._hint.setText(f"{run.settings.method} does not tune by band, so it has no such losses.")
        else:
            self._hint.setText("" if self.alone.value else "A grey line marks each new band.")

    def _receive(self, event: Event) -> None:
        if isinstance(event, Iteration):
            if event.step == 0 or event.index not in self._live:
                self._live = {event.index: []}
            self._live[event.index].append((event.spectral, event.spatial))
        elif isinstance(event, Band):
            self._live = {}

    def _clear_live(self) -> None:
        self._live = {}
        self.redraw_if_shown()

    def _band_changed(self) -> None:
        if self.alone.value:
            self.redraw_if_shown()
