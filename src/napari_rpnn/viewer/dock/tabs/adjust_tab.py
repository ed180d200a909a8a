"""The three sliders with what tries and applies them, beside the two losses of the band in view."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import LineEdit
from qtpy.QtCore import Qt

from napari_rpnn.events import Band, Event, Iteration
from napari_rpnn.methods.registry import REGISTRY
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.settings_model import SLIDER_SYMBOLS, as_text
from napari_rpnn.viewer.control.trials import Trials
from napari_rpnn.viewer.dock.buttons import make_choice
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import column, labelled, make_label, row
from napari_rpnn.viewer.dock.plots import BLUE, ORANGE, Plot
from napari_rpnn.viewer.dock.tabs.tab import Tab

_ENDS = {
    "alpha": ("no tuning, quick", "long tuning"),
    "sigma": ("follow the PAN locally", "over wide areas"),
    "beta": ("softer", "sharper"),
}
_SUGGESTED = {"alpha": (0, 1.5, 5), "sigma": (2, 12, 48), "beta": (0.05, 0.5, 4)}
_LOSSES = {
    "spectral": (BLUE, "The difference between the input band and the result, degraded by the sensor model."),
    "spatial": (ORANGE, "The part of the result's local detail that the PAN does not explain."),
}


class AdjustTab(Tab):
    """Each loss is plotted as a share of its first value, and its caption gives the last."""

    title = "Adjust"

    def __init__(self, controller: Controller, form: SettingsForm, trials: Trials) -> None:
        super().__init__(controller)
        self._trials, self._live, button = trials, dict[int, list[tuple[float, float]]](), self.add_button
        self.scope = make_choice({"band": "to this band", "range": "to a range", "all": "to all bands"}, "Which bands.")
        self.range = LineEdit(visible=False, tooltip="By number or by wavelength: 12-15 or 900-1000nm.")
        self.apply = button("Apply", "Fuse finished bands again with these sliders.", self._apply, "use bands")
        self.undo = button("Undo", "Take back the last Apply.", trials.undo, "undo")
        self.preview = button("Preview", "Fuse the part in view, as moving α, σ or β does.", self._toggle, "use pair")
        self.reset = button("Reset", "Put α, σ and β back to the paper's values.", self._reset)
        self.swept, self.values = make_choice(SLIDER_SYMBOLS, "The slider to sweep."), LineEdit(tooltip="Its values.")
        self.sweep = button("Sweep", "Preview each of these values, side by side.", self._sweep, "try")
        self.plots = {name: Plot(controller, "% of start", "iteration" * (name == "spatial")) for name in _LOSSES}
        self.curves = {name: _curve(plot, _LOSSES[name][0]) for name, plot in self.plots.items()}
        for name, plot in self.plots.items():
            plot.setToolTip(_LOSSES[name][1])
        controls = column(
            *(_with_ends(name, form.controls[name]) for name in _ENDS),
            row(self.preview, self.reset),
            row(self.apply, self.scope, self.range, self.undo, grow=[1, 2]),
            row(self.sweep, self.swept, self.values, grow=[2]),
        )
        self.page = row(controls, column(*self.plots.values(), grow=[0, 1]), grow=[1])
        self.scope.changed.connect(lambda scope: self.range.native.setVisible(scope == "range"))
        self.range.native.setPlaceholderText("12-15")
        self.swept.changed.connect(lambda name: self.values.native.setText(as_text(_SUGGESTED[name])))
        self.swept.value = "beta"
        controller.event_received.connect(self._receive)
        controller.job_ended.connect(self._live.clear)
        trials.changed.connect(self.redraw_if_shown)
        trials.changed.connect(lambda: self.preview.native.setText("Close preview" if trials.active else "Preview"))

    def redraw(self) -> None:
        subject, losses = self._losses()
        for (name, plot), values in zip(self.plots.items(), np.reshape(losses, (-1, 2)).T, strict=True):
            self.curves[name].setData(np.arange(1, len(values) + 1), values)
            first = values[0] if len(values) and values[0] > 0 else 0
            plot.getAxis("left").setScale(100 / (first or 1))
            for side in ("left", "bottom"):
                plot.getAxis(side).setStyle(showValues=bool(first))
            plot.setLimits(minYRange=0.04 * first)  # Or a loss that hardly changes would seem to swing.
            plot.setLimits(yMin=0, yMax=1.5 * values.max() if first else None)
            plot.caption(f"{name} loss{subject}" + (f": {values[-1]:.2g}" if first else ""))

    def _losses(self) -> tuple[str, list[tuple[float, float]]]:
        """Return the losses of the preview, of the band being tuned if the view follows, or of the band in view."""
        run, slider = self.controller.run, self.controller.panels.slider
        if not (run and self.controller.panels.shown):
            return "", []
        if not REGISTRY[run.settings.method].tuned:
            return ": this method does not tune", []
        if self._trials.active and self._trials.losses:
            return " of the preview", self._trials.losses
        # A band that has only begun would leave the plot empty for most of a quick run.
        begun = [index for index, losses in self._live.items() if len(losses) > 2 and slider.follow]
        band = begun[0] if begun else slider.index
        losses = self._live.get(band) or (run.records[band][-1].losses if band in run.records else [])
        return f" of band {run.scene.numbers[band]}", losses

    def _receive(self, event: Event) -> None:
        if isinstance(event, Band) or (isinstance(event, Iteration) and not event.step):
            self._live.clear()
        if isinstance(event, Iteration):
            self._live.setdefault(event.index, []).append((event.spectral, event.spatial))

    def _apply(self) -> None:
        self._trials.apply({"band": None, "range": self.range.value.strip() or None, "all": ""}[self.scope.value])

    def _toggle(self) -> None:
        (self._trials.close if self._trials.active else self._trials.preview)()

    def _sweep(self) -> None:
        self._trials.sweep(self.swept.value, self.values.value)

    def _reset(self) -> None:
        self.controller.settings.reset_sliders()
        if self._trials.active:
            self._trials.preview()


def _with_ends(name: str, slider: Any) -> Any:
    """Return a slider after its symbol, above a few words on each of its ends."""
    low, high = (make_label(text, small=True) for text in _ENDS[name])
    high.setAlignment(Qt.AlignmentFlag.AlignRight)
    box = column(labelled((SLIDER_SYMBOLS[name], slider)), row(low, high))
    box.native.layout().setSpacing(0)
    return box


def _curve(plot: Plot, colour: str) -> pg.PlotDataItem:
    """Add a line with dots, since a band that has settled at once has a single value."""
    return plot.plot(pen=pg.mkPen(colour, width=2), symbol="o", symbolSize=5, symbolPen=None, symbolBrush=colour)
