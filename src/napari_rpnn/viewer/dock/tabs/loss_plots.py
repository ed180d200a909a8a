"""One loss of the whole run against wavelength: the result's, EXP's, and what tuning took off."""

import math
from itertools import pairwise

import numpy as np
import pyqtgraph as pg

from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.losses import BandLosses
from napari_rpnn.viewer.control.request import PreparedRun
from napari_rpnn.viewer.dock.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, Plot, in_colour, set_series, spectral_axis

#: The place of each loss in a pair of them.
SPECTRAL, SPATIAL = range(2)
_ABOUT = (
    "How far a band, degraded by the sensor model, lies from the input, in its standard deviations.",
    "The part of a band's local detail that the sharp image does not explain. A wide gap to EXP is where it helps.",
)
_MORE = (
    "Bars give the share of its own loss that tuning removed. A dotted line is a step in the bands' shift, as between "
    "two detectors. Click to go to a band."
)
_NOTABLE_STEP = 0.1  # In cube pixels.


class LossPlot(Plot):
    """The `SPECTRAL` or the `SPATIAL` loss. The second lies below the first, and labels the wavelengths for both."""

    def __init__(self, controller: Controller, loss: int) -> None:
        super().__init__(controller)
        self._loss = loss
        name, colour = ("spectral", BLUE) if loss == SPECTRAL else ("spatial", ORANGE)
        self.exp = self.series(GREY, dashed=True)
        self.fused = self.series(colour)
        self.tuning = pg.BarGraphItem(x=[], height=[], width=1, pen=None, brush=GREEN + "90")
        self.steps = pg.PlotCurveItem(pen=pg.mkPen(PURPLE, width=2, dash=[1, 2]), connect="pairs")
        self._percent = pg.ViewBox(enableMouse=False, enableMenu=False)  # The right axis's.
        self._percent.setZValue(-1000)
        self._percent.addItem(self.tuning)
        self._percent.addItem(self.steps)
        self._percent.setXLink(self.getViewBox())
        self.scene().addItem(self._percent)
        self.getViewBox().sigResized.connect(lambda box: self._percent.setGeometry(box.sceneBoundingRect()))
        self.showAxis("right")
        self.getAxis("right").linkToView(self._percent)
        self.getAxis("right").setWidth(42)
        self.setMouseEnabled(x=False, y=False)
        if loss == SPECTRAL:
            self.use_log_scale()
            self.getAxis("right").setLogMode(False, False)
        self.setToolTip(f"{_ABOUT[loss]} {_MORE}")
        self.choose_band_on_click()
        self._key = f"<b>{name} loss</b>: EXP, {in_colour('result', colour)}"
        self._result: PreparedRun | None = None
        self._bands: dict[int, BandLosses] = {}
        self._plot_bands()

    def draw(self, result: PreparedRun | None) -> None:
        bands = dict(result.losses) if result else {}  # A worker is adding to them.
        if result is not self._result or bands != self._bands:
            self._result = result
            self._bands = bands
            self._plot_bands()
        self.mark_band()

    def _plot_bands(self) -> None:
        result = self._result
        x, axis = spectral_axis(result.run) if result else (np.zeros(0), "wavelength, nm")
        exp, fused, removed = np.full((3, len(x)), np.nan)
        for index, band in self._bands.items():
            exp[index] = band.exp[self._loss]
            fused[index] = band.fused[self._loss]
            by_iteration = [losses[self._loss] for losses in band.record.losses]
            if by_iteration and by_iteration[0] > 0:
                removed[index] = 100 * (1 - by_iteration[-1] / by_iteration[0])
        set_series(self.exp, x, exp)
        set_series(self.fused, x, fused)
        tuned = np.isfinite(removed)
        width = np.ptp(x) / max(len(x), 60) if result else 1
        self.tuning.setOpts(x=x[tuned], height=removed[tuned].clip(0), width=width)
        tallest = max(math.ceil(np.nanmax([0, *removed])), 1)
        self._percent.setYRange(0, 2 * tallest, padding=0)  # The bars stay in the lower half.
        self.getAxis("right").setTicks([[(0, "0"), (tallest, f"{tallest}%")] if tuned.any() else []])
        if self._loss == SPATIAL:
            self.label(bottom=axis)
            self.setYRange(0, np.nanmax([0.1, *exp, *fused]))
        steps = _detector_steps(result.run, x) if result else []
        self.steps.setData(np.repeat(steps, 2), np.tile([0, 2 * tallest], len(steps)))
        keys = [self._key]
        if tuned.any():
            keys.append(in_colour("cut by tuning", GREEN))
        if steps:
            keys.append(in_colour("detector", PURPLE))
        self.caption(", ".join(keys))
        self.getAxis("bottom").setStyle(showValues=bool(result))
        self.getAxis("left").setStyle(showValues=bool(result))
        if result:
            self.setXRange(x.min(), x.max())


def _detector_steps(run: Run, x: np.ndarray) -> list[float]:
    """Return the places between finished bands where their shift jumps."""
    models = run.models
    indices = [index for index in sorted(models) if run.scene.usable[index]]
    steps = {
        float(x[[one, other]].mean()): np.hypot(*np.subtract(models[one].shift, models[other].shift))
        for one, other in pairwise(indices)
    }
    # Small steps beside a large one are a keystone that is followed by fits and starts.
    least = max(_NOTABLE_STEP * run.scene.sensor.ratio, max(steps.values(), default=0) / 2)
    return [place for place, step in steps.items() if step >= least]
