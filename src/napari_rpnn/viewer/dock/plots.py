"""Compact plots that follow napari's theme."""

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize

from napari_rpnn.viewer.control.controller import Controller

#: Colours that stand out on both the dark and the light theme, and from each other for the colour-blind.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#3b9ae1", "#e08a00", "#14a07a", "#e0524d", "#b874c9", "#8a8f98"


class Plot(pg.PlotWidget):
    """One pair of axes."""

    def __init__(self, controller: Controller, left: str = "", bottom: str = "") -> None:
        super().__init__(enableMenu=False)
        self._viewer, self._labels = controller.viewer, {"left": left, "bottom": bottom}
        self.setMinimumSize(120, 80)
        self.plotItem.layout.setContentsMargins(1, 6, 6, 4)
        for side in self._labels:
            self.getAxis(side).enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(66)
        controller.connections.add(controller.viewer.events.theme, self._restyle)
        self._restyle()

    def sizeHint(self) -> QSize:
        return QSize(300, 140)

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
        self.addLegend(offset=(-2, 2), labelTextColor=GREY, verSpacing=-6)
        self._restyle()

    def _restyle(self, _: object = None) -> None:
        theme = get_theme(self._viewer.theme)
        self.setBackground(theme.background.as_hex())
        if self.plotItem.legend:
            backing = pg.mkColor(theme.background.as_hex())
            backing.setAlpha(200)
            self.plotItem.legend.setBrush(backing)
        for side, text in self._labels.items():
            axis = self.getAxis(side)
            axis.setPen(GREY)
            axis.setTextPen(theme.text.as_hex())
            axis.setLabel(text or None, color=theme.text.as_hex())


def spectral_axis(controller: Controller) -> tuple[np.ndarray, str]:
    """Return each band's wavelength in nm, or else its number, and the label for that axis."""
    scene = controller.require_current().run.scene
    return (scene.numbers, "band") if scene.wavelengths is None else (scene.wavelengths, "wavelength, nm")


def line_connections(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return whether to join each point to the next. Lines skip missing values and gaps in the spectrum."""
    steps, known = np.diff(x), np.isfinite(y)
    near = steps <= 2.5 * np.median(steps) if steps.size else steps.astype(bool)
    return np.append(near & known[:-1] & known[1:], False)


def _round_logarithms(low: float, high: float) -> list[float]:
    """Choose a few ticks between two logarithms. pyqtgraph's own overlap over a decade, and vanish over less."""
    low, high = np.clip([low, high], -30, 30)
    if high - low >= 2:
        return np.arange(np.ceil(low), high, np.ceil((high - low) / 4)).tolist()
    digits = 0 if high - low > 0.6 else 1 if high - low > 0.1 else 2
    return sorted({float(np.log10(float(f"{value:.{digits}e}"))) for value in np.logspace(low, high, 5)[1:-1]})
