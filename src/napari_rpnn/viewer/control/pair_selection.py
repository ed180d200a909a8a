"""Which layers are the cube and the PAN."""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes
from qtpy.QtCore import QObject, Signal

from napari_rpnn.errors import InputError
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.placement import overlap
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.frames import Frame, nominal_geometry
from napari_rpnn.viewer.canvas.image_layers import RASTER_KEY, ROLE_KEY, is_mask_name
from napari_rpnn.viewer.canvas.layer_input import LayerInput
from napari_rpnn.viewer.canvas.mask_layer import MaskInput
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.control.request import LayerPair

_MAX_CAMERA_BANDS = 4  # Red, green, blue and near infrared.


class PairSelection(QObject):
    """The picked layers. When a layer is added or removed, it picks the newest cube and PAN that fit each other.

    Attributes:
        cube: The cube's layer.
        pan: The layer of the PAN, or of a sharp image of several bands.
        mask: The layer that marks ground to leave out.
        raster: The cube's shape and metadata, if it can be read.
        sharp: The PAN's likewise.
        ratio: The resolution ratio, if the two fit.
        aligned: Whether they fit, and the cube's layer is one of ours, which is then laid on the PAN's.
    """

    changed = Signal()

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        super().__init__()
        self._viewer = viewer
        self.cube: Any = None
        self.pan: Any = None
        self.mask: Any = None
        self.raster: Raster | None = None
        self.sharp: Raster | None = None
        self.ratio: int | None = None
        self.aligned = False
        connections.add(viewer.layers.events.inserted, lambda event: self._layers_changed(event.value, added=True))
        connections.add(viewer.layers.events.removed, lambda event: self._layers_changed(event.value))
        connections.add(viewer.layers.events.renamed, lambda event: self._layers_changed(viewer.layers[event.index]))
        self._layers_changed()

    @property
    def candidates(self) -> list[Image]:
        """The image layers that the dock did not make."""
        return [layer for layer in self._viewer.layers if isinstance(layer, Image) and ROLE_KEY not in layer.metadata]

    @property
    def mask_candidates(self) -> list[Any]:
        return [one for one in self._viewer.layers if isinstance(one, Labels | Shapes)] + self.candidates

    @property
    def paired(self) -> bool:
        return self.cube is not None and self.pan is not None

    def snapshot(self) -> LayerPair:
        """Return the two layers in a form that a worker may use."""
        if not self.paired:
            raise InputError("Open a cube and its PAN, and pick their layers first.")
        if self.cube is self.pan:
            raise InputError(f"{self.cube.name} is picked as both the cube and the PAN.")
        frame = Frame.of_layer(self.pan)
        mask = None if self.mask is None else MaskInput.of(self.mask, frame)
        return LayerPair(LayerInput.of(self.cube), LayerInput.of(self.pan, sharp=True), frame, mask)

    def pick_mask(self, layer: Any) -> None:
        self.mask = layer
        self.changed.emit()

    def pick(self, cube: Any, pan: Any) -> None:
        """Take these layers, either of which may be None."""
        self.cube, self.pan = cube, pan
        self.sharp = _describe(pan, sharp=True)
        self.raster, sensor = _locate(cube, self.sharp)
        self.ratio = sensor.whole_ratio if sensor else None
        self.aligned = bool(sensor and RASTER_KEY in cube.metadata and cube.ndim <= 3)
        # Files that our reader opened one by one could not be aligned with each other then.
        if sensor and self.aligned and (cube.rgb or cube.data.shape[-2:] == sensor.coarse):
            for name, value in Frame.of_layer(pan).cube_options(sensor, cube.ndim).items():
                if not np.allclose(getattr(cube, name), value):
                    setattr(cube, name, value)
        self.changed.emit()

    def _layers_changed(self, changed: Any = None, *, added: bool = False) -> None:
        if changed is not None and ROLE_KEY in changed.metadata:
            return
        new = changed if added and changed in self.candidates and not is_mask_name(changed.name) else None
        self.mask = self.mask if self.mask in self.mask_candidates else None
        cube, pan = (layer if layer in self.candidates else None for layer in (self.cube, self.pan))
        if new is not None or cube is None or pan is None:
            cube, pan = self._best_pair(cube, pan, new)
        self.pick(cube, pan)

    def _best_pair(self, cube: Image | None, pan: Image | None, new: Image | None) -> tuple[Any, Any]:
        """Return the newest pair that fits and includes the `new` layer, if any. Failing that, fill in each blank.

        A hyperspectral cube of the same ground goes before a newer one of few bands, such as Sentinel-2's 20 m bands.
        """
        images = [layer for layer in reversed(self.candidates) if not is_mask_name(layer.name)]
        rasters = {layer: raster for layer in images if (raster := _describe(layer, sharp=True))}
        counts = {layer: len(raster.data) for layer, raster in rasters.items()}
        pans = [layer for layer in rasters if counts[layer] == 1]
        cubes = [layer for layer in rasters if counts[layer] > 1]
        sharps = [layer for layer in rasters if counts[layer] <= MAX_SHARP_BANDS]
        fitting = []
        for one, other in product(cubes + pans, sharps):
            wanted = new in (one, other) if new is not None else cube in (None, one) and pan in (None, other)
            if wanted and one is not other and (one in cubes or not cubes):
                raster, sensor = _locate(one, rasters[other])
                if raster and sensor and not _same_bands(raster, rasters[other]):
                    preferred = len(raster.data) > MAX_SHARP_BANDS and _same_ground(raster, rasters[other], sensor)
                    age = max(map(list(rasters).index, (one, other)))
                    fitting.append(((preferred, -age), one, other))
        if fitting:
            return max(fitting, key=lambda found: found[0])[1:]
        cubes.sort(key=lambda layer: (layer.rgb, layer in sharps))
        if cubes and (cube is None or (pan is None and cube in sharps and cubes[0] not in sharps)):
            cube = next((layer for layer in cubes if layer is not pan), None)
        pans += [layer for layer in sharps if cube in counts and counts[layer] < counts[cube]]
        return cube, pan or next(iter(pans), None)


def _same_bands(cube: Raster, fine: Raster) -> bool:
    """Check whether a finer image seems to be the cube's reference or result, and so not its sharp image."""
    if len(fine.data) != len(cube.data) or len(fine.data) == 1:
        return False
    if cube.wavelengths is None or fine.wavelengths is None:
        return len(fine.data) > _MAX_CAMERA_BANDS
    return np.allclose(cube.wavelengths, fine.wavelengths)


def _same_ground(cube: Raster, pan: Raster, sensor: Sensor) -> bool:
    """Check whether both have geotransforms, and overlap."""
    with suppress(InputError):
        return bool(cube.grid and pan.grid and overlap(sensor, cube.name, pan.name))
    return False


def _describe(layer: Image | None, pan_shape: tuple[int, int] | None = None, *, sharp: bool = False) -> Raster | None:
    with suppress(InputError):
        return None if layer is None else LayerInput.of(layer, sharp=sharp).describe(pan_shape)
    return None


def _locate(cube: Image | None, pan: Raster | None) -> tuple[Raster | None, Sensor | None]:
    """Return the raster of a cube's layer beside a PAN, and its geometry if the two fit."""
    raster = _describe(cube, pan.data.shape[1:] if pan else None)
    return raster, nominal_geometry(raster, pan) if raster and pan else None
