"""Making finished bands again, and taking that back."""

import numpy as np
from magicgui.widgets import LineEdit

from napari_rpnn.errors import InputError
from napari_rpnn.runs.run import Run
from napari_rpnn.scene.bands import format_ranges, select_bands
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import tip
from napari_rpnn.viewer.workers import as_work


class RetuneControls:
    """The controls of Retune and Undo."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.bands = LineEdit(tooltip=tip("The bands to retune, by number or wavelength: 12-15 or 900-1000nm."))
        self.bands.native.setPlaceholderText("the band on the slider")
        self.retune = controller.buttons.add(
            "Retune",
            "Make these bands again with the current sliders. No other band changes.",
            self._retune,
            lambda state: state.can_retune,
        )
        self.undo = controller.buttons.add(
            "Undo",
            "Take back the last Retune exactly.",
            self._undo,
            lambda state: state.can_retune and state.undoable,
        )

    def _retune(self) -> None:
        controller, opened = self._controller, self._controller.shown()
        run, spec = opened.run, self.bands.value.strip()
        bands = _chosen(run, spec) if spec else [opened.index_of(controller.number)]
        opened.check_finished(bands)
        work = opened.lightened(run.retune(bands, **controller.form.sliders))
        controller.edit(work, len(bands), lambda _: self._report("Retuned", bands))

    def _undo(self) -> None:
        self._controller.edit(
            as_work(self._controller.shown().run.undo), 0, lambda bands: self._report("Restored", bands)
        )

    def _report(self, verb: str, bands: list[int]) -> None:
        scene = self._controller.shown().run.scene
        self._controller.panels.grow()
        which = scene.label(bands[0]) if len(bands) == 1 else f"bands {format_ranges(scene.numbers[bands].tolist())}"
        self._controller.said.emit(f"{verb} {which}.")


def _chosen(run: Run, spec: str) -> list[int]:
    """The bands of the result that a spec names by their numbers in the input, or by wavelength."""
    places, wavelengths = run.scene.numbers - 1, None
    if run.wavelengths is not None:
        wavelengths = np.full(places.max() + 1, np.inf)
        wavelengths[places] = run.wavelengths
    if not (bands := np.flatnonzero(select_bands(spec, places.max() + 1, wavelengths)[places]).tolist()):
        raise InputError(f"bands {spec!r} selects none of the result's.")
    return bands
