"""The lists of layers: the cube, the PAN, the mask and the reference."""

from magicgui.widgets import ComboBox

from napari_rpnn.viewer.control.pair_selection import PairSelection


class LayerPickers:
    """Keeps the lists in step with the selection."""

    def __init__(self, selection: PairSelection) -> None:
        self._selection = selection
        self.cube = self._box("cube", "The layer with the bands to sharpen.")
        self.pan = self._box("pan", "The sharp image of the same area: a PAN, RGB, or up to 16 bands.")
        self.mask = self._box("mask", "Labels, shapes or an image that is not 0 on ground to leave out, as clouds.")
        self.truth = self._box("truth", "A reference cube at the PAN's resolution. Blank takes the file's own, if any.")
        self._show()
        for box in (self.cube, self.pan):
            box.changed.connect(lambda _: selection.pick(self.cube.value, self.pan.value))
        self.mask.changed.connect(selection.pick_mask)
        selection.changed.connect(self._show)

    def _box(self, name: str, tooltip: str) -> ComboBox:
        def choices(_: object) -> list[tuple[str, object]]:
            layers = self._selection.mask_candidates if name == "mask" else self._selection.candidates
            return [(layer.name, layer) for layer in layers]

        return ComboBox(name=name, choices=choices, nullable=True, tooltip=tooltip)

    def _show(self) -> None:
        self.truth.reset_choices()
        for box in (self.cube, self.pan, self.mask):
            with box.changed.blocked():
                box.reset_choices()
                box.value = getattr(self._selection, box.name)
