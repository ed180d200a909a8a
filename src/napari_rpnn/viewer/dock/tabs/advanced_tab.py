"""All that is seldom needed: the layers, the files, and the remaining settings."""

from typing import Any

from magicgui.widgets import CheckBox

from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.dialogs import ask_open
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import column, labelled, row
from napari_rpnn.viewer.dock.steps.exporting import ExportStep
from napari_rpnn.viewer.dock.steps.opening import OpenStep
from napari_rpnn.viewer.dock.tabs.files_controls import FilesControls
from napari_rpnn.viewer.dock.tabs.tab import Tab

_FIRST = ("cube", "pan", "mask", "wavelengths", "pan_bands", "method", "device")
_ELSEWHERE = ("bands", "region", "area", "truth", *SLIDERS)
_LABELS = {"pan": "PAN", "pan_bands": "PAN bands", "pan_range": "PAN range", "rho_max": "ρ max", "gain": "MTF"}


class AdvancedTab(Tab):
    """One page that scrolls, with the rarest settings last."""

    title = "Advanced"

    def __init__(self, controller: Controller, form: SettingsForm, opening: OpenStep, export: ExportStep) -> None:
        super().__init__(controller)
        self._controls = controls = form.controls
        self.files = FilesControls(controller, opening.opener, export)
        actions = {
            "wavelengths": ("File…", "Read the wavelengths from a file.", self._choose_wavelengths),
            "mask": ("Draw", "Outline the ground to leave out, on a new layer.", self._draw_mask),
            "weights": ("File…", "Choose weights that pretrain has made.", self._choose_weights),
        }
        self.buttons = {name: self.add_button(*action, "start") for name, action in actions.items()}
        self.keep = CheckBox(text="Keep this result beside the next", tooltip="Otherwise Run replaces it.")
        self.keep.changed.connect(lambda keep: setattr(controller.pair, "keep", keep))
        controller.changed.connect(lambda: self.keep.native.setChecked(controller.pair.keep))

        def line(name: str) -> tuple[str, Any]:
            field = row(controls[name], self.buttons[name], grow=[0]) if name in actions else row(controls[name])
            return _LABELS.get(name, name.capitalize()), field

        first = labelled(
            *map(line, _FIRST),
            ("On opening", row(opening.image, opening.calibrate, grow=[0])),
            ("Export as", row(export.dtype, export.compress, export.overviews)),
        )
        rare = labelled(*(line(name) for name in controls if name not in (*_FIRST, *_ELSEWHERE)))
        self.page = column(first, self.files.box, self.keep, rare)

    def _choose_wavelengths(self) -> None:
        if path := ask_open("Choose the wavelengths", "Wavelengths (*.txt *.csv *.hdr)"):
            self._controls["wavelengths"].value = str(path)

    def _choose_weights(self) -> None:
        if path := ask_open("Choose starting weights", "Weights (*.npz)"):
            self._controls["weights"].value = str(path)

    def _draw_mask(self) -> None:
        shapes = self.controller.start_drawing("Mask", "Drag around the ground to leave out, and press Run.")
        shapes.mode = "add_polygon_lasso"
        self._controls["mask"].value = shapes
