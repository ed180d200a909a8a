"""The wavelength that is always in sight."""

from typing import Any

from napari_rpnn.viewer.session import Session
from napari_rpnn.viewer.widgets import note


class Caption:
    """The wavelength of the band on the slider, in the dock and on the canvas."""

    def __init__(self, session: Session) -> None:
        self._session, self.label = session, note()
        self._overlay: Any = session.viewer.canvas.overlays["text"]
        session.panels.band_changed.connect(self._update)
        session.picker.changed.connect(self._update)
        self._update()

    def close(self) -> None:
        if self._overlay.text == self.label.text():
            self._overlay.update({"visible": False, "text": ""})

    def _update(self) -> None:
        session, number = self._session, self._session.number
        raster, text = session.picker.raster, ""
        if session.opened and session.panels.is_shown:
            text = session.opened.run.scene.label(session.opened.index_of(number))
        elif raster and number <= len(raster.data):
            known = raster.wavelengths
            text = f"band {number}" + ("" if known is None else f", {known[number - 1]:.0f} nm")
        if text != self.label.text():
            self.label.setText(text)
            self._overlay.update({"text": text, "visible": bool(text), "position": "bottom_left", "font_size": 11})
