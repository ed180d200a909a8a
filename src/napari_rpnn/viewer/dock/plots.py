"""Compact plots that follow napari's theme."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize
from qtpy.QtGui import QFont

from napari_rpnn.viewer.control.controller import Controller

#: Colours that stand out on both the dark and the light theme, and from each other for the colour-blind.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#3b9ae1", "#e08a00", "#14a07a", "#e0524d", "#b874c9", "#8a8f98"


class Plot(pg.PlotWidget):
    """One pair of axes."""

    def __init__(self, controller: Controller, left: str = "", bottom: str = "") -> None:
        super().__init__(enableMenu=False)
        self._controller, self._labels = controller, {"left": left, "bottom": bottom}
        self.marker, font = self.addLine(x=0, pen=GREY), QFont(self.font().family(), 8)
        self.marker.hide()
        self.setMinimumSize(100, 60)
        self.plotItem.layout.setContentsMargins(1, 2, 8, 1)
        for side in self._labels:
            self.getAxis(side).enableAutoSIPrefix(False)
            self.getAxis(side).setTickFont(font)
        self.getAxis("left").setWidth(54)
        controller.connections.add(controller.viewer.events.theme, self._restyle)
        self._restyle()

    def sizeHint(self) -> QSize:
        return QSize(150, 90)

    def label(self, **labels: str) -> None:
        """Name the `left` or the `bottom` axis."""
        if labels.items() - self._labels.items():
            self._labels |= labels
            self._restyle()

    def use_log_scale(self) -> None:
        """Make the left axis logarithmic."""
        axis = self.getAxis("left")
        axis.logTickValues = lambda low, high, *_: [(1, _round_logarithms(low, high))]
        axis.logTickStrings = lambda values, *_: [f"{10**value:.3g}" for value in values]
        self.setLogMode(y=True)

    def legend(self) -> None:
        self.addLegend(offset=(-2, 2), labelTextColor=GREY, labelTextSize="8pt", verSpacing=-8)
        self._restyle()

    def caption(self, html: str) -> None:
        """Write a line above the axes. It must hold no text of the user's."""
        self.setTitle(html, size="9pt", color=GREY)
        self.plotItem.titleLabel.setMaximumHeight(18)
        self.plotItem.layout.setRowFixedHeight(0, 18)

    def series(self, colour: str, name: str | None = None, *, dashed: bool = False) -> Any:
        """Add an empty line of dots, for `set_series`."""
        pen = pg.mkPen(colour, dash=[3, 3] if dashed else None)
        curve = self.plot(name=name, pen=pen, symbol="o", symbolSize=3, symbolPen=None, symbolBrush=colour)
        curve.scatter.setSize(0)  # Until it has data, the legend would show a dot of pyqtgraph's own.
        return curve

    def mark_band(self) -> None:
        """Put the `marker` at the band on the slider, in a plot against `spectral_axis`."""
        panels = self._controller.panels
        self.marker.setVisible(bool(panels.shown))
        if panels.shown:
            self.marker.setPos(spectral_axis(self._controller)[0][panels.slider.index])

    def _restyle(self, _: object = None) -> None:
        theme = get_theme(self._controller.viewer.theme)
        self.setBackground(theme.background.as_hex())
        if self.plotItem.legend:
            backing = pg.mkColor(theme.background.as_hex())
            backing.setAlpha(200)
            self.plotItem.legend.setBrush(backing)
        for side, text in self._labels.items():
            axis = self.getAxis(side)
            axis.setPen(GREY)
            axis.setTextPen(theme.text.as_hex())
            axis.setLabel(text or None, color=theme.text.as_hex(), **{"font-size": "8pt"})


def spectral_axis(controller: Controller) -> tuple[np.ndarray, str]:
    """Return each band's wavelength in nm, or else its number, and the label for that axis."""
    scene = controller.require_current().run.scene
    return (scene.numbers, "band") if scene.wavelengths is None else (scene.wavelengths, "wavelength, nm")


def set_series(curve: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Plot values against wavelength. The line skips missing values and gaps in the spectrum."""
    steps, known = np.diff(x), np.isfinite(y)
    near = steps <= 2.5 * np.median(steps) if steps.size else steps.astype(bool)
    curve.setData(x[known], y[known], connect=np.append(near & known[:-1] & known[1:], False)[known])


def _round_logarithms(low: float, high: float) -> list[float]:
    """Choose a few ticks between two logarithms. pyqtgraph's own overlap over a decade, and vanish over less."""
    low, high = np.clip([low, high], -30, 30)
    if high - low >= 2:
        return np.arange(np.ceil(low), high, np.ceil((high - low) / 4)).tolist()
    digits = 0 if high - low > 0.6 else 1 if high - low > 0.1 else 2
    return sorted({float(np.log10(float(f"{value:.{digits}e}"))) for value in np.logspace(low, high, 7)[1::2]})
