"""Compact plots that follow napari's theme."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize
from qtpy.QtGui import QFont

from napari_rpnn.runs.run import Run
from napari_rpnn.viewer.control.controller import Controller

#: Colours that stand out on both the dark and the light theme, and from each other for the colour-blind.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#3b9ae1", "#e08a00", "#14a07a", "#e0524d", "#b874c9", "#8a8f98"


class Plot(pg.PlotWidget):
    """One pair of axes."""

    def __init__(self, controller: Controller, caption: str = "", *, left: str = "", bottom: str = "") -> None:
        super().__init__(enableMenu=False)
        self._controller = controller
        self._labels = {"left": left, "right": "", "bottom": bottom}
        self.marker = self.addLine(x=0, pen=GREY)
        self.hideButtons()
        self.marker.hide()
        self.setMinimumSize(100, 60)
        self.plotItem.layout.setContentsMargins(1, 2, 8, 1)
        for side in self._labels:
            self.getAxis(side).enableAutoSIPrefix(False)
            self.getAxis(side).setTickFont(QFont(self.font().family(), 8))
        self.getAxis("left").setWidth(48 if left else 36)
        self.caption(caption)
        controller.connections.add(controller.viewer.events.theme, self._restyle)
        self._restyle()

    def sizeHint(self) -> QSize:
        return QSize(150, 90)

    def label(self, **labels: str) -> None:
        """Name the `left`, the `right` or the `bottom` axis."""
        if labels.items() - self._labels.items():
            self._labels |= labels
            self._restyle()

    def use_log_scale(self) -> None:
        """Make the left axis logarithmic."""
        axis = self.getAxis("left")
        axis.logTickValues = lambda low, high, *_: [(1, _round_logarithms(low, high))]
        axis.logTickStrings = lambda values, *_: [f"{10**value:.3g}" for value in values]
        self.setLogMode(y=True)

    def lay_out_as_image(self) -> None:
        self.setAspectLocked()
        self.invertY()

    def caption(self, html: str) -> None:
        """Write a line above the axes. It must hold no text of the user's."""
        self.setTitle(html, size="8pt", color=GREY)
        self.plotItem.titleLabel.setMaximumHeight(18)
        self.plotItem.layout.setRowFixedHeight(0, 18)

    def series(self, colour: str, *, dashed: bool = False) -> Any:
        """Add an empty line of dots, for `set_series`."""
        pen = pg.mkPen(colour, dash=[3, 3] if dashed else None)
        return self.plot(pen=pen, symbol="o", symbolSize=3, symbolPen=None, symbolBrush=colour)

    def span_bands(self, run: Run) -> None:
        """Fit and label the bottom axis for a run's `spectral_axis`, and mark the band on the slider."""
        places, label = spectral_axis(run)
        self.setXRange(places.min(), places.max())
        self.label(bottom=label)
        self.mark_band()

    def mark_band(self) -> None:
        """Put the `marker` at the band on the slider, in a plot against `spectral_axis`."""
        result = self._controller.pair.result
        self.marker.setVisible(bool(result))
        if result:
            places, _ = spectral_axis(result.run)
            self.marker.setPos(places[result.index_of(self._controller.band_number)])

    def choose_band_on_click(self) -> None:
        """Let a click go to the nearest band, in a plot against `spectral_axis`."""

        def clicked(event: Any) -> None:
            result = self._controller.pair.result
            if result and result is self._controller.panels.shown:
                place = self.getViewBox().mapSceneToView(event.scenePos()).x()
                places, _ = spectral_axis(result.run)
                self._controller.panels.slider.choose(int(np.abs(places - place).argmin()))

        self.scene().sigMouseClicked.connect(clicked)

    def _restyle(self, _: object = None) -> None:
        theme = get_theme(self._controller.viewer.theme)
        self.setBackground(theme.background.as_hex())
        for side, text in self._labels.items():
            axis = self.getAxis(side)
            axis.setPen(GREY)
            axis.setTextPen(theme.text.as_hex())
            axis.setLabel(text or None, color=theme.text.as_hex(), **{"font-size": "8pt"})


def in_colour(text: str, colour: str) -> str:
    return f"<span style='color: {colour}'>{text}</span>"


def spectral_axis(run: Run) -> tuple[np.ndarray, str]:
    """Return each band's wavelength in nm, or else its number, and the label for that axis."""
    scene = run.scene
    return (scene.numbers, "band") if scene.wavelengths is None else (scene.wavelengths, "wavelength, nm")


def set_series(curve: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Plot values against wavelength. The line skips missing values and gaps in the spectrum."""
    known = np.isfinite(y)
    curve.setData(x[known], y[known], connect=joined(x, known))


def joined(x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return for each `known` band whether a line goes on to the next."""
    steps = np.diff(x)
    near = steps <= 2.5 * np.median(steps) if steps.size else steps.astype(bool)
    return np.append(near & known[:-1] & known[1:], False)[known]


def _round_logarithms(low: float, high: float) -> list[float]:
    """Choose a few ticks between two logarithms. pyqtgraph's own overlap over a decade, and vanish over less."""
    low, high = np.clip([low, high], -30, 30)
    if high - low >= 2:
        return np.arange(np.ceil(low), high, np.ceil((high - low) / 4)).tolist()
    digits = 0 if high - low > 0.6 else 1 if high - low > 0.1 else 2
    return sorted({float(np.log10(float(f"{value:.{digits}e}"))) for value in np.logspace(low, high, 7)[1::2]})
