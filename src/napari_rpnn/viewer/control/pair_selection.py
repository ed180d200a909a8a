"""Which layers are the cube and the PAN."""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.frames import Frame, nominal_geometry
from napari_rpnn.viewer.canvas.image_layers import RASTER_KEY, ROLE_KEY
from napari_rpnn.viewer.canvas.layer_input import LayerInput
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.request import LayerPair


class PairSelection(QObject):
    """The picked layers. When a layer is added or removed, it picks the newest cube and PAN that fit each other.

    Attributes:
        cube: The cube's layer.
        pan: The PAN's layer.
        raster: The cube's shape and metadata, if it can be read.
        ratio: The resolution ratio, if the two fit.
    """

    changed = Signal()

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        super().__init__()
        self._viewer = viewer
        self.cube: Any = None
        self.pan: Any = None
        self.raster: Raster | None = None
        self.ratio: int | None = None
        connections.add(viewer.layers.events.inserted, lambda event: self._layers_changed(event.value))
        connections.add(viewer.layers.events.removed, lambda event: self._layers_changed())
        connections.add(viewer.layers.events.renamed, lambda event: self._layers_changed())
        self._layers_changed()

    @property
    def candidates(self) -> list[Image]:
        """The image layers that the dock did not make."""
        return [layer for layer in self._viewer.layers if isinstance(layer, Image) and ROLE_KEY not in layer.metadata]

    @property
    def paired(self) -> bool:
        return self.cube is not None and self.pan is not None

    def snapshot(self) -> LayerPair:
        """Return the two layers in a form that a worker may use."""
        if not self.paired:
            raise InputError("Open a cube and its PAN, and pick their layers first.")
        if self.cube is self.pan:
            raise InputError(f"{self.cube.name} is picked as both the cube and the PAN.")
        return LayerPair(LayerInput.of(self.cube), LayerInput.of(self.pan), Frame.of_layer(self.pan))

    def pick(self, cube: Any, pan: Any) -> None:
        """Take these layers, either of which may be None."""
        self.cube, self.pan = cube, pan
        self.raster, sensor = _locate(cube, _describe(pan))
        self.ratio = sensor.whole_ratio if sensor else None
        # Files that our reader opened one by one could not be aligned with each other then.
        if sensor and self.raster and RASTER_KEY in cube.metadata and cube.ndim <= 3:
            options = Frame.of_layer(pan).cube_frame(sensor).layer_options(0 if cube.ndim == 3 else None)
            for name, value in options.items():
                if cube.data.shape[-2:] == self.raster.data.shape[1:] and not np.allclose(getattr(cube, name), value):
                    setattr(cube, name, value)
        self.changed.emit()

    def _layers_changed(self, new: Any = None) -> None:
        if new is not None and new not in self.candidates:
            return
        cube, pan = (layer if layer in self.candidates else None for layer in (self.cube, self.pan))
        if new is not None or cube is None or pan is None:
            cube, pan = self._best_pair(cube, pan, new)
        self.pick(cube, pan)

    def _best_pair(self, cube: Image | None, pan: Image | None, new: Image | None) -> tuple[Any, Any]:
        """Return the newest pair that fits and includes the `new` layer, if any. Failing that, fill in each blank."""
        rasters = {layer: raster for layer in reversed(self.candidates) if (raster := _describe(layer))}
        pans = [layer for layer, raster in rasters.items() if len(raster.data) == 1]
        cubes = [layer for layer in rasters if layer not in pans]
        for one, other in product(cubes + pans, pans):
            wanted = new in (one, other) if new is not None else cube in (None, one) and pan in (None, other)
            if wanted and (one in cubes or not cubes) and _locate(one, rasters[other])[1]:
                return one, other
        cubes.sort(key=lambda layer: layer.rgb)
        return cube or next(iter(cubes), None), pan or next(iter(pans), None)


def _describe(layer: Image | None, pan_shape: tuple[int, int] | None = None) -> Raster | None:
    with suppress(InputError):
        return None if layer is None else LayerInput.of(layer).describe(pan_shape)
    return None


def _locate(cube: Image | None, pan: Raster | None) -> tuple[Raster | None, Sensor | None]:
    """Return the raster of a cube's layer beside a PAN, and its geometry if the two fit."""
    raster = _describe(cube, pan.data.shape[1:] if pan else None)
    return raster, nominal_geometry(raster, pan) if raster and pan else None
