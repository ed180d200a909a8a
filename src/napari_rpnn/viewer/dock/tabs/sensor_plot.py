"""Drawing the sensor model: the field of shifts over the scene, or each band's shift and blur."""

import numpy as np

from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, ORANGE, Plot, line_connections, spectral_axis

_ARROWS = 10  # Along the result's longer side.


class BandModelPlot(Plot):
    """Each finished band's shift in cube pixels, and its MTF at Nyquist, against wavelength."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "cube pixels; MTF", "wavelength, nm")
        self._controller = controller
        self.legend()
        self.down, self.right, self.mtf = (
            self.plot(name=name, pen=colour, symbol="o", symbolSize=4, symbolPen=None, symbolBrush=colour)
            for name, colour in (("shift down", BLUE), ("shift right", ORANGE), ("MTF", GREEN))
        )

    def draw(self, run: Run) -> None:
        x, name = spectral_axis(self._controller)
        self.label(bottom=name)
        self.setXRange(x.min(), x.max() + 0.25 * np.ptp(x))  # With room for the legend.
        values = np.full((3, len(x)), np.nan)
        for index, model in run.models.items():
            values[:, index] = *np.divide(model.shift, run.scene.sensor.steps), model.mtf_nyquist
        for curve, own in zip((self.down, self.right, self.mtf), values, strict=True):
            known = np.isfinite(own)
            curve.setData(x[known], own[known], connect=line_connections(x, own)[known])


class FieldPlot(Plot):
    """Where the cube's pixels were found to lie: a line from each of some nominal places, which are dotted."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "PAN row", "PAN column")
        self.setAspectLocked()
        self.invertY()
        self.places = self.plot(pen=None, symbol="o", symbolSize=4, symbolPen=None, symbolBrush=BLUE)
        self.lines = self.plot(pen=ORANGE, connect="pairs")

    def draw(self, run: Run) -> None:
        nominal, window = run.scene.sensor, run.fusion.sensor.cube_window(run.scene.window)
        step = max(max(span.stop - span.start for span in window) / _ARROWS, 1)
        lattice = [np.arange(span.start + (step - 1) / 2, span.stop, step) for span in window]
        starts, ends = (sensor.positions(*lattice).reshape(2, -1) for sensor in (nominal, run.fusion.sensor))
        longest = float(np.hypot(*(ends - starts)).max())
        # Lines are drawn longer than they are, unless the shifts are too small to mean anything.
        times = max(round(0.9 * step * nominal.ratio / max(longest, 0.2 * nominal.ratio)), 1)
        rows, cols = np.stack([starts, starts + times * (ends - starts)], -1).reshape(2, -1)
        self.places.setData(starts[1], starts[0])
        self.lines.setData(cols, rows)
        self.label(bottom=f"PAN column. Shifts of up to {longest:.1f} PAN pixels, drawn {times} times as long")
