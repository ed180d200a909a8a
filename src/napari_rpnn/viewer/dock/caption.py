"""The wavelength that is always in sight."""

from typing import Any

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import note


class BandCaption:
    """The wavelength of the band on the slider, in the dock and on the canvas."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self.label = controller, note()
        self._overlay: Any = controller.viewer.canvas.overlays["text"]
        controller.panels.band_changed.connect(self._update)
        controller.picker.changed.connect(self._update)
        self._update()

    def close(self) -> None:
        if self._overlay.text == self.label.text():
            self._overlay.update({"visible": False, "text": ""})

    def _update(self) -> None:
        controller, number = self._controller, self._controller.number
        raster, text = controller.picker.raster, ""
        if controller.opened and controller.panels.is_shown:
            text = controller.opened.run.scene.label(controller.opened.index_of(number))
        elif raster and number <= len(raster.data):
            known = raster.wavelengths
            text = f"band {number}" + ("" if known is None else f", {known[number - 1]:.0f} nm")
        if text != self.label.text():
            self.label.setText(text)
            self._overlay.update({"text": text, "visible": bool(text), "position": "bottom_left", "font_size": 11})
