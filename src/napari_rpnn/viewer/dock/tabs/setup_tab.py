"""All that is seldom needed: what to fuse, the files, and the remaining settings."""

from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, LineEdit
from napari.layers import Shapes

from napari_rpnn.quality.preview import window_of
from napari_rpnn.settings import SLIDERS
from napari_rpnn.viewer.canvas.mask_layer import shape_outlines
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.file_opener import FileOpener
from napari_rpnn.viewer.dock.dialogs import ask_open
from napari_rpnn.viewer.dock.files_controls import FilesControls
from napari_rpnn.viewer.dock.form import SettingsForm
from napari_rpnn.viewer.dock.layout import column, labelled, row
from napari_rpnn.viewer.dock.tabs.tab import Tab

_USUAL = ("wavelengths", "bands", "pan_bands", "region", "mask")
_ELSEWHERE = ("method", "device", *SLIDERS)
_LABELS = {"pan_bands": "PAN bands", "pan_range": "PAN range", "rho_max": "ρ max", "gain": "MTF"}
_PRESET = "no-absorption"


class SetupTab(Tab):
    """One page that scrolls, with the rarest settings last."""

    title = "Setup"

    def __init__(self, controller: Controller, form: SettingsForm, mask: ComboBox, opener: FileOpener) -> None:
        super().__init__(controller)
        self.files, self._wavelengths = FilesControls(controller, opener), form.controls["wavelengths"]
        controls = {"mask": mask, **form.controls}
        actions = {
            "wavelengths": ("File…", "Read the wavelengths from a file.", self._choose_wavelengths),
            "bands": ("No absorption", "Leave out the noisy bands of water vapour.", self._no_absorption),
            "region": ("As shown", "Fuse only the part in view, or that of the selected shapes.", self._take_region),
            "mask": ("Draw", "Outline the ground to leave out, on a new layer.", self._draw_mask),
            "weights": ("File…", "Choose weights that pretrain has made.", self._choose_weights),
        }
        self.buttons = {name: self.add_button(*action, "start") for name, action in actions.items()}
        self.keep = CheckBox(text="Keep this result beside the next", tooltip="Otherwise Run replaces it.")
        self.keep.changed.connect(lambda keep: setattr(controller, "keep", keep))
        controller.run_changed.connect(lambda: self.keep.native.setChecked(controller.keep))
        self.image = LineEdit(tooltip="For Open: the number or name of one of a NetCDF or HDF5 file's images.")
        self.image.native.setPlaceholderText("the file's main image")
        self.calibrate = CheckBox(text="Calibrate", tooltip="Landsat's counts to reflectance, Hyperion's to radiance.")

        def line(name: str) -> tuple[str, Any]:
            field = row(controls[name], self.buttons[name], grow=[0]) if name in actions else row(controls[name])
            return _LABELS.get(name, name.capitalize()), field

        rare = [line(name) for name in controls if name not in (*_USUAL, *_ELSEWHERE)]
        rare.insert(0, ("On opening", row(self.image, self.calibrate, grow=[0])))
        self.page = column(labelled(*map(line, _USUAL)), self.files.box, self.keep, labelled(*rare))

    @property
    def read_options(self) -> dict[str, Any]:
        """The options of `formats.read` that Open and Folder use."""
        image = self.image.value.strip()
        return {"image": int(image) if image.isdecimal() else image or None, "calibrate": self.calibrate.value}

    def _choose_wavelengths(self) -> None:
        if path := ask_open("Choose the wavelengths", "Wavelengths (*.txt *.csv *.hdr)"):
            self._wavelengths.value = str(path)

    def _choose_weights(self) -> None:
        if path := ask_open("Choose starting weights", "Weights (*.npz)"):
            self.controller.settings.set(weights=str(path))

    def _no_absorption(self) -> None:
        if _PRESET not in (text := self.controller.settings.values["bands"] or ""):
            self.controller.settings.set(bands=f"{text},{_PRESET}" if text else _PRESET)

    def _take_region(self) -> None:
        controller, corners = self.controller, self.controller.panels.grid.visible_corners()
        pair, layer = controller.selection.snapshot(), controller.viewer.layers.selection.active
        if isinstance(layer, Shapes) and layer.data and layer is not controller.selection.mask:
            points = np.concatenate(shape_outlines(layer))
            corners = np.array([points.min(axis=0), points.max(axis=0)])
        rows, cols = window_of(pair.frame.region(corners), pair.pan.describe().data.shape[1:])
        controller.settings.set(region=(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start))

    def _draw_mask(self) -> None:
        viewer = self.controller.viewer
        style = {"face_color": "#ffff0055", "edge_color": "yellow", "edge_width": 2 / viewer.scene.camera.zoom}
        shapes = viewer.add_shapes(name="Mask", ndim=2, **style)
        shapes.mode = "add_polygon_lasso"
        self.controller.selection.pick_mask(shapes)
        self.controller.message.emit("Drag around the ground to leave out, and press Run.")
