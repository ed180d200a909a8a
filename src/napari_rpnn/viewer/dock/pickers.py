"""The controls for the cube, the PAN, the mask and the wavelengths."""

from magicgui.widgets import ComboBox, LineEdit

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.control.pair_selection import PairSelection
from napari_rpnn.viewer.dock.layout import wrap_tooltip


def make_layer_box(selection: PairSelection, name: str, tooltip: str, *, masks: bool = False) -> ComboBox:
    """Make a list of the input layers, which is brought up to date by its `reset_choices`."""
    return ComboBox(
        name=name,
        choices=lambda _: [
            (layer.name, layer) for layer in (selection.mask_candidates if masks else selection.candidates)
        ],
        nullable=True,
        tooltip=wrap_tooltip(tooltip),
    )


class InputPickers:
    """Keeps the controls in step with the controller."""

    def __init__(self, controller: Controller) -> None:
        selection, settings = self._selection, self._settings = controller.selection, controller.settings
        self.cube = make_layer_box(selection, "cube", "The layer with the bands to sharpen.")
        self.pan = make_layer_box(selection, "pan", "The sharp image of the same area: a PAN, RGB, or up to 16 bands.")
        tooltip = "Labels, shapes or an image that is not 0 on ground to leave out, such as clouds."
        self.mask = make_layer_box(selection, "mask", tooltip, masks=True)
        self.mask.changed.connect(selection.pick_mask)
        tooltip = "One for each band, in nm or µm, or a file of them. Leave it empty to use the layer's own."
        self.wavelengths = LineEdit(name="wavelengths", tooltip=wrap_tooltip(tooltip))
        self.wavelengths.native.setMaxLength(2**20)
        self._show_layers()
        for box in (self.cube, self.pan):
            box.changed.connect(lambda _: selection.pick(self.cube.value, self.pan.value))
        self.wavelengths.changed.connect(lambda text: settings.type_wavelengths(text))
        selection.changed.connect(self._show_layers)
        settings.wavelengths_set.connect(self._show_wavelengths)

    def _show_layers(self) -> None:
        for box in (self.cube, self.pan, self.mask):
            layer = getattr(self._selection, box.name)
            with box.changed.blocked():
                box.reset_choices()
                box.value = layer
        self._show_wavelengths()

    def _show_wavelengths(self) -> None:
        if self.wavelengths.value != self._settings.wavelengths_text:
            self.wavelengths.value = self._settings.wavelengths_text
        own = self._selection.raster.wavelengths if self._selection.raster else None
        hint = "type them, or choose a file" if own is None else f"the layer's: {own.min():.0f}–{own.max():.0f} nm"
        if self._settings.loaded.wavelengths:
            hint = "as loaded, if for this pair"
        self.wavelengths.native.setPlaceholderText(hint)
