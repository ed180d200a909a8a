"""The pickers of the cube, the PAN and the wavelengths."""

import os
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, LineEdit
from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.image_layers import RASTER, ROLE, Frame, fit
from napari_rpnn.viewer.canvas.layer_input import raster_of
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.dock.layout import tip


class Picker(QObject):
    """Offers the image layers that the dock did not make, and picks the newest pair by itself."""

    changed = Signal()

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        super().__init__()
        self._viewer = viewer
        #: What the picked cube holds, and how many PAN pixels one of its pixels spans, where these are known.
        self.raster: Raster | None = None
        self.ratio: int | None = None
        self.cube = self.layer_box("cube", "The layer with the bands to sharpen.")
        self.pan = self.layer_box("pan", "The layer with the sharp panchromatic image of the same ground.")
        self.wavelengths = LineEdit(
            name="wavelengths",
            tooltip=tip("One for each band, in nm or µm, or a file of them. Left empty, they are the layer's own."),
        )
        self.wavelengths.native.setMaxLength(2**20)
        self.cube.changed.connect(self._picked)
        self.pan.changed.connect(self._picked)
        connections.add(viewer.layers.events.inserted, lambda event: self._update(event.value))
        connections.add(viewer.layers.events.removed, lambda event: self._update())
        connections.add(viewer.layers.events.renamed, lambda event: self._update())
        self._update()

    def layer_box(self, name: str, about: str) -> ComboBox:
        """A control that offers the possible inputs, each time that its choices are reset."""
        return ComboBox(
            name=name,
            choices=lambda _: [(layer.name, layer) for layer in self.inputs],
            nullable=True,
            tooltip=tip(about),
        )

    @property
    def inputs(self) -> list[Image]:
        return [layer for layer in self._viewer.layers if isinstance(layer, Image) and ROLE not in layer.metadata]

    @property
    def paired(self) -> bool:
        return self.cube.value is not None and self.pan.value is not None

    def given_wavelengths(self) -> np.ndarray | Path | None:
        """The wavelengths that were typed, or the file that was named."""
        text = self.wavelengths.value.strip()
        if not text:
            return None
        # Unlike pathlib, this takes a long list of numbers for no file, and not for an error.
        is_file = os.path.isfile(text)  # noqa: PTH113
        if is_file or any(mark in text for mark in "/\\") or text.lower().endswith((".txt", ".csv", ".hdr")):
            return Path(text).expanduser()
        return formats.parse_wavelengths(text)

    def _update(self, new: Any = None) -> None:
        if new is not None and new not in self.inputs:
            return
        kept = [box.value if box.value in self.inputs else None for box in (self.cube, self.pan)]
        picks = self._best(kept[0], kept[1], new) if new is not None or None in kept else kept
        for box, layer in zip((self.cube, self.pan), picks, strict=True):
            with box.changed.blocked():
                box.reset_choices()
                box.value = layer
        self._picked()

    def _best(self, cube: Image | None, pan: Image | None, new: Image | None) -> list[Image | None]:
        """The newest pair that fits, with the `new` layer if there is one, or else a guess for each blank."""
        rasters = {layer: raster for layer in reversed(self.inputs) if (raster := _readable(layer))}
        pans = [layer for layer, raster in rasters.items() if len(raster.data) == 1]
        cubes = [layer for layer in rasters if layer not in pans]
        for one, other in product(cubes + pans, pans):
            wanted = new in (one, other) if new is not None else cube in (None, one) and pan in (None, other)
            if wanted and (one in cubes or not cubes) and fit(rasters[one], rasters[other]):
                return [one, other]
        cubes.sort(key=lambda layer: layer.rgb)
        return [cube or next(iter(cubes), None), pan or next(iter(pans), None)]

    def _picked(self) -> None:
        cube, pan = self.cube.value, self.pan.value
        self.raster, sharp = _readable(cube), _readable(pan)
        sensor = fit(self.raster, sharp) if self.raster and sharp else None
        self.ratio = sensor.ratio if sensor else None
        # Files that were opened one by one could not know where they lie on each other.
        if sensor and RASTER in cube.metadata and cube.ndim <= 3:
            for name, value in Frame.of(pan).under(sensor).placing(0 if cube.ndim == 3 else None).items():
                if not np.allclose(getattr(cube, name), value):
                    setattr(cube, name, value)
        own = self.raster.wavelengths if self.raster else None
        hint = "type them, or choose a file" if own is None else f"the layer's: {own.min():.0f}–{own.max():.0f} nm"
        self.wavelengths.native.setPlaceholderText(hint)
        self.changed.emit()


def _readable(layer: Image | None) -> Raster | None:
    with suppress(InputError):
        return None if layer is None else raster_of(layer)
    return None
