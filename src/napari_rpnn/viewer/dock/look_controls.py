"""Choosing what the canvas shows, and saying what it shows."""

from typing import Any

import numpy as np
from magicgui.widgets import LineEdit
from napari.layers import Labels, Shapes
from qtpy.QtWidgets import QLabel

from napari_rpnn.viewer.canvas.comparisons import COMPARISONS, NOT_FUSED, STRETCHES
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.buttons import make_check_box, make_choice
from napari_rpnn.viewer.dock.layout import row
from napari_rpnn.viewer.napari_internals import main_window, show_slice_numbers

_COLOURS = {"": "One band", "true": "True colour", "false": "False colour", "typed": "Three bands"}


class LookControls:
    """The row under the canvas, the caption on it, and the `place` of the cursor in the status bar."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._panels, self.caption = controller, controller.panels, ""
        self._overlay: Any = controller.viewer.canvas.overlays["text"]
        self.colours = make_choice(_COLOURS, "The band on the slider, or three in colour.")
        self.typed = LineEdit(visible=False, tooltip="Red, green and blue in nm, or without wavelengths by number.")
        self.compare = make_choice(COMPARISONS, "How to compare EXP with Fused. Choosing brings back deleted layers.")
        self.stretch = make_choice(STRETCHES, "A locked area keeps each band stretched to the same ground.")
        self.follow = make_check_box(self._panels.slider.follow, "Follow", "Show each band as soon as it is finished.")
        self.box = row(self.colours, self.typed, self.compare, self.stretch, self.follow, grow=[0, 1, 2, 3])
        self.place = QLabel()
        if window := main_window(controller.viewer):
            window.statusBar().insertPermanentWidget(1, self.place)
        self.colours.changed.connect(lambda: controller.act(self._choose_colours))
        self.typed.native.editingFinished.connect(lambda: controller.act(self._choose_colours))
        self.compare.changed.connect(lambda how: controller.act(lambda: self._panels.set_look(compare=how)))
        self.compare.native.activated.connect(lambda: controller.act(self._panels.set_look))
        self.stretch.changed.connect(lambda how: controller.act(lambda: self._panels.set_look(stretch=how)))
        for signal in (self._panels.drawn, self._panels.slider.moved, controller.selection.changed):
            signal.connect(self._describe)
        controller.connections.add(controller.viewer.cursor.events.position, self._locate)
        controller.connections.add(controller.viewer.dims.events.ndim, self._hide_slice_numbers)  # The slider is new.
        # In the grid, a layer to draw on would get a cell of its own.
        alone = controller.connections.timer(0, lambda: setattr(self.compare, "value", "alone"))
        inserted = controller.viewer.layers.events.inserted
        controller.connections.add(
            inserted, lambda event: self._panels.shown and isinstance(event.value, Labels | Shapes) and alone.start()
        )
        self._describe()

    def close(self) -> None:
        self._set_caption("")
        self.place.hide()

    def _choose_colours(self) -> None:
        typing, run = self.colours.value == "typed", self._controller.run
        self.typed.visible = typing
        if typing and not self.typed.value.strip():
            by_number = run and run.wavelengths is None
            numbers = np.percentile(run.scene.numbers, [75, 50, 25]) if run and by_number else (2200, 850, 560)
            self.typed.value = ", ".join(f"{number:.0f}" for number in numbers)
        self._panels.set_look(colours=self.typed.value if typing else self.colours.value)

    def _describe(self) -> None:
        panels, raster, number = self._panels, self._controller.selection.raster, self._controller.band_number
        with self.stretch.changed.blocked():  # napari's own contrast controls lock it.
            self.stretch.value = panels.look.stretch
        if panels.shown:
            run, bands = panels.shown.run, panels.bands
            text = run.scene.label(bands[0])
            if len(bands) > 1:
                text = "RGB: bands " + ", ".join(str(run.scene.numbers[band]) for band in bands)
            self._set_caption(text if run.records.keys() >= set(bands) else f"{text}, {NOT_FUSED}")
        elif raster and number <= len(raster.data):
            known = raster.wavelengths
            self._set_caption(f"band {number}" + ("" if known is None else f", {known[number - 1]:.0f} nm"))
        else:
            self._set_caption("")

    def _set_caption(self, text: str) -> None:
        if text != self.caption:
            before, self.caption = self.caption, text
            if not (text and before):
                self._hide_slice_numbers()
            self._overlay.update({"text": text, "visible": bool(text), "position": "bottom_left", "font_size": 8})

    def _hide_slice_numbers(self, _: object = None) -> None:
        show_slice_numbers(self._controller.viewer, not self.caption)

    def _locate(self, _: object) -> None:
        shown, text = self._panels.shown, ""
        if shown and (pixel := shown.pixel_at(self._controller.viewer.cursor.position)):
            scene = shown.run.scene
            text = "row {}, col {}".format(*np.add(scene.origin, pixel))
            if scene.grid:
                a, b, x, _, _, y = scene.grid.window(pixel[0] + 0.5, pixel[1] + 0.5).transform
                digits = int(np.clip(1 - np.floor(np.log10(np.hypot(a, b) or 1)), 0, 8))  # A tenth of a pixel.
                text = f"x {x:.{digits}f}, y {y:.{digits}f} ({text})"
        self.place.setText(text)
