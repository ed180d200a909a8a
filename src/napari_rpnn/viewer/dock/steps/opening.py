"""Step 1: opening files, the list of pairs, and what was recognised."""

from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_rpnn.runs.inputs.overview import describe_image
from napari_rpnn.settings import setting_rules
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.file_opener import FileOpener
from napari_rpnn.viewer.control.pair import Pair
from napari_rpnn.viewer.dock.buttons import enable_for, make_button, show_value
from napari_rpnn.viewer.dock.layout import column, make_label, row
from napari_rpnn.viewer.plugin.sample import misaligned_sample_layers

_LIST_WIDTH = 640


class OpenStep:
    """Its `image` and `calibrate` act at the next Open, and lie under Advanced."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.opener = FileOpener(controller)
        button = partial(make_button, controller, kind="start")
        self.open = button("Open…", "Open a product, or the files of a cube and its PAN.", self._open)
        self.folder = button("Folder…", "Open a product's folder.", self._open_folder)
        self.sample = button("Sample", "Load Indian Pines, with a simulated PAN and shifts.", self._load_sample)
        self.pairs = ComboBox(
            choices=lambda _: [(pair.name, pair) for pair in controller.pairs.all],
            tooltip="The pair in view. Each keeps its own area, settings and result.",
        )
        self.pairs.native.view().setMinimumWidth(_LIST_WIDTH)  # Products' names differ only at their ends.
        self.pairs.native.view().setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.recognised = make_label(small=True)
        self.image = LineEdit(tooltip=setting_rules("image")["about"])
        self.image.native.setPlaceholderText("the file's main image")
        self.calibrate = CheckBox(text="Calibrate", tooltip=setting_rules("calibrate")["about"])
        enable_for(controller, self.pairs, "start")
        self.box = column(row(self.open, self.folder, self.sample, self.pairs, grow=[3]), self.recognised)
        self.pairs.changed.connect(lambda pair: controller.pairs.pick(*pair.layers))
        controller.pairs.changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        show_value(self.pairs, self._controller.pair)
        self.recognised.setText(_recognised(self._controller.pair))

    @property
    def _options(self) -> dict[str, Any]:
        image = self.image.value.strip()
        return {"image": int(image) if image.isdecimal() else image or None, "calibrate": self.calibrate.value}

    def _open(self) -> None:
        title = "Open a product, or the files of a cube and its PAN"
        if paths := QFileDialog.getOpenFileNames(self.box.native, title)[0]:
            self.opener.open(paths, **self._options)

    def _open_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self.box.native, "Open a product's folder"):
            self.opener.open([folder], **self._options)

    def _load_sample(self) -> None:
        self.opener.add(misaligned_sample_layers())


def _recognised(pair: Pair) -> str:
    if not pair.raster:
        return "Open a cube and its sharp image, or the sample."
    if not pair.sharp:
        return f"{describe_image(pair.raster)}. Open its sharp image too."
    return f"{describe_image(pair.raster)}. Sharp image: {describe_image(pair.sharp)}."
