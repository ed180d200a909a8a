"""Retuning finished bands, and undoing that."""

from functools import partial

import numpy as np
from magicgui.widgets import LineEdit

from napari_rpnn.errors import InputError
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.bands import format_ranges, select_bands
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.buttons import make_button
from napari_rpnn.viewer.dock.layout import wrap_tooltip
from napari_rpnn.viewer.workers import as_work


class RetuneControls:
    """The controls of Retune and Undo."""

    def __init__(self, controller: Controller) -> None:
        self._controller, button = controller, partial(make_button, controller)
        self.bands = LineEdit(
            tooltip=wrap_tooltip("The bands to retune, by number or wavelength: 12-15 or 900-1000nm.")
        )
        self.bands.native.setPlaceholderText("the band on the slider")
        self.retune = button(
            "Retune",
            "Fuse these bands again with the current sliders. No other band changes.",
            self._retune,
            lambda state: state.can_retune,
        )
        self.undo = button(
            "Undo",
            "Restore the bands as they were before the last Retune.",
            self._undo,
            lambda state: state.can_retune and state.undoable,
        )

    def _retune(self) -> None:
        controller, prepared = self._controller, self._controller.require_current()
        run, spec = prepared.run, self.bands.value.strip()
        bands = _chosen(run, spec) if spec else [prepared.index_of(controller.band_number)]
        prepared.require_bands(bands)
        work = prepared.retune(bands, controller.settings.sliders)
        controller.start_job(work, len(bands), lambda _: self._report("Retuned", bands))

    def _undo(self) -> None:
        self._controller.start_job(
            as_work(self._controller.require_current().run.undo), 0, lambda bands: self._report("Restored", bands)
        )

    def _report(self, verb: str, bands: list[int]) -> None:
        scene = self._controller.require_current().run.scene
        self._controller.panels.grow()
        which = scene.label(bands[0]) if len(bands) == 1 else f"bands {format_ranges(scene.numbers[bands].tolist())}"
        self._controller.message.emit(f"{verb} {which}.")


def _chosen(run: Run, spec: str) -> list[int]:
    """Return the indices in the result of the bands that a spec names, by number in the input or by wavelength."""
    places, wavelengths = run.scene.numbers - 1, None
    if run.wavelengths is not None:
        wavelengths = np.full(places.max() + 1, np.inf)
        wavelengths[places] = run.wavelengths
    if not (bands := np.flatnonzero(select_bands(spec, places.max() + 1, wavelengths)[places]).tolist()):
        raise InputError(f"bands {spec!r} selects none of the result's.")
    return bands
