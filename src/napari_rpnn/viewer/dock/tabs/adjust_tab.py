"""The three sliders with what tries and applies them, beside the two losses."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import LineEdit
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QSlider, QWidget

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.settings_model import SLIDER_SYMBOLS, as_text
from napari_rpnn.viewer.control.trials import Trials
from napari_rpnn.viewer.dock.buttons import make_choice
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import column, labelled, make_label, row
from napari_rpnn.viewer.dock.plots import ORANGE
from napari_rpnn.viewer.dock.tabs.loss_plots import SPATIAL, SPECTRAL, LossPlot
from napari_rpnn.viewer.dock.tabs.tab import Tab

_ENDS = {
    "alpha": ("no tuning", "long tuning"),
    "sigma": ("local detail", "wide"),
    "beta": ("softer", "sharper"),
}
_SUGGESTED = {"alpha": (0, 1.5, 5), "sigma": (2, 12, 48), "beta": (0.05, 0.5, 4)}
_HANDLE_WIDTH = 16  # In napari's style.


class AdjustTab(Tab):
    """A slider's preview starts as soon as it moves."""

    title = "Adjust"

    def __init__(self, controller: Controller, form: SettingsForm, trials: Trials) -> None:
        super().__init__(controller)
        self._trials = trials
        button = self.add_button
        self.range = LineEdit(tooltip="Fewer bands, by number or by wavelength: 12-15 or 900-1000nm.")
        self.range.native.setPlaceholderText("to all bands")
        self.apply = button("Apply", "Fuse finished bands again with these sliders.", self._apply, "use bands")
        self.undo = button("Undo", "Take back the last Apply.", trials.undo, "undo")
        self.preview = button("Preview", "Fuse the part in view, as moving α, σ or β does.", self._toggle, "use pair")
        self.reset = button("Reset", "Put α, σ and β back to their marks.", self._reset)
        self.swept = make_choice(SLIDER_SYMBOLS, "The slider to sweep.")
        self.values = LineEdit(tooltip="Its values.")
        self.sweep = button("Sweep", "Preview each of these values, side by side.", self._sweep, "try")
        self.marks = {name: DefaultMark(form.controls[name], partial(form.default, name)) for name in _ENDS}
        self.plots = [LossPlot(controller, loss) for loss in (SPECTRAL, SPATIAL)]
        controls = column(
            *(_with_ends(name, form.controls[name]) for name in _ENDS),
            row(self.preview, self.reset),
            row(self.apply, self.range, self.undo, grow=[1]),
            row(self.sweep, self.swept, self.values, grow=[2]),
        )
        self.page = row(controls, column(*self.plots, grow=[0, 1]), grow=[1])
        self.swept.changed.connect(lambda name: self.values.native.setText(as_text(_SUGGESTED[name])))
        self.swept.value = "beta"
        trials.changed.connect(lambda: self.preview.native.setText("Close preview" if trials.active else "Preview"))
        controller.pairs.turned.connect(self.range.native.clear)
        controller.pairs.changed.connect(self.marks["sigma"].update)

    def redraw(self) -> None:
        for plot in self.plots:
            plot.draw(self.controller.pair.result)

    def _apply(self) -> None:
        self._trials.apply(self.range.value.strip())

    def _toggle(self) -> None:
        if self._trials.active:
            self._trials.close()
        else:
            self._trials.preview()

    def _sweep(self) -> None:
        self._trials.sweep(self.swept.value, self.values.value)

    def _reset(self) -> None:
        self.controller.pair.settings.reset_sliders()


class DefaultMark(QWidget):
    """A tick across a slider, at its default."""

    def __init__(self, slider: Any, default: Callable[[], float]) -> None:
        self._groove = slider.native.findChild(QSlider)
        super().__init__(self._groove)
        self._slider = slider
        self._default = default
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(2**12, 2**6)  # Qt clips it to the slider.

    @property
    def share(self) -> float:
        """How far along the slider it lies, from 0 to 1."""
        return (self._default() - self._slider.min) / (self._slider.max - self._slider.min)

    def paintEvent(self, _: object) -> None:
        x = _HANDLE_WIDTH / 2 + self.share * (self._groove.width() - _HANDLE_WIDTH)
        QPainter(self).fillRect(QRectF(x - 1, 0, 2, self._groove.height()), QColor(ORANGE))


def _with_ends(name: str, slider: Any) -> Any:
    """Return a slider after its symbol, above a few words on each of its ends."""
    low, high = (make_label(text, small=True) for text in _ENDS[name])
    high.setAlignment(Qt.AlignmentFlag.AlignRight)
    box = column(labelled((SLIDER_SYMBOLS[name], slider)), row(low, high))
    box.native.layout().setSpacing(0)
    return box
