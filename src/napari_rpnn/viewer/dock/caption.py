"""The caption that names the band on the slider."""

from typing import Any

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import make_label


class BandCaption:
    """Shows the band's number and wavelength, in the dock and on the canvas."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self.label = controller, make_label()
        self._overlay: Any = controller.viewer.canvas.overlays["text"]
        controller.panels.band_changed.connect(self._update)
        controller.selection.changed.connect(self._update)
        self._update()

    def close(self) -> None:
        if self._overlay.text == self.label.text():
            self._overlay.update({"visible": False, "text": ""})

    def _update(self) -> None:
        controller, number = self._controller, self._controller.band_number
        raster, text = controller.selection.raster, ""
        if controller.current and controller.panels.is_shown:
            text = controller.current.run.scene.label(controller.current.index_of(number))
        elif raster and number <= len(raster.data):
            known = raster.wavelengths
            text = f"band {number}" + ("" if known is None else f", {known[number - 1]:.0f} nm")
        if text != self.label.text():
            self.label.setText(text)
            self._overlay.update({"text": text, "visible": bool(text), "position": "bottom_left", "font_size": 11})
