"""Arranging the dock's layers side by side, under one camera."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Image

from napari_rpnn.viewer.layers.image_layers import ROLE_KEY, role_of
from napari_rpnn.viewer.layers.pictures import Stretch

_SPACING = 4


class LayerGrid:
    """Puts layers on the canvas by role. The user may delete any of them at any time."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self._rearranging = False
        self._gridded = False
        #: The corners of the result in the world, as ((top, left), (bottom, right)).
        self.extent: np.ndarray | None = None

    @property
    def layers(self) -> list[Image]:
        """The layers that the dock made."""
        return [layer for layer in self.viewer.layers if role_of(layer)]

    def get(self, role: str) -> Image | None:
        return next((layer for layer in self.viewer.layers if role_of(layer) == role), None)

    def put(self, role: str, name: str, data: Any, metadata: dict[str, Any], **style: Any) -> Image:
        """Create the layer of a role, hidden and in this `style`, or give the one that exists new data."""
        layer = self.get(role)
        metadata = {**metadata, ROLE_KEY: role}
        if layer is not None:
            level = layer.data_level
            layer.name = name
            layer.metadata = metadata
            layer.data = data
            layer.data_level = level  # New data sends a pyramid to its coarsest level, which would flash.
            if not np.array_equal(layer.translate, style["translate"]):
                layer.translate = style["translate"]
            return layer
        style = {"rgb": False, "contrast_limits": (0, 255), **style}
        layer = Image(data, name=name, metadata=metadata, visible=False, **style)
        layers = self.viewer.layers
        selected = layers.selection.active
        above = layers.index(self.layers[-1]) + 1 if self.layers else len(layers)
        if role not in ("exp", "fused") and selected is not None:
            # Only those two have the controls of the shared stretch, and turning to a layer's controls is slow.
            with layers.selection.events.blocker_all():
                layers.insert(above, layer)
                layers.selection.active = selected
        else:
            layers.insert(above, layer)
        return layer

    @contextmanager
    def rearranging(self) -> Iterator[None]:
        """Let napari rebuild its canvas once for all changes, and keep the zoom on a part of the same ground."""
        if self._rearranging:
            yield
            return
        camera = self.viewer.scene.camera
        grid = self.viewer.canvas.grid
        place = (camera.center, camera.zoom)
        extent = self.extent
        self._rearranging = True
        zoomed = extent is not None and not np.allclose(self.visible_corners(), extent)
        try:
            with self.viewer.layers.batched_update():
                # New cells do not exist until the rebuild.
                self._gridded = grid.enabled
                grid.enabled = False
                yield
                grid.enabled = self._gridded
        finally:
            self._rearranging = False
        camera.center, camera.zoom = place
        if self.extent is not None and (extent is None or not zoomed or not np.allclose(extent, self.extent)):
            self.fit()

    def drop(self, layers: Sequence[Any]) -> None:
        if layers:
            with self.rearranging():
                for layer in layers:
                    self.viewer.layers.remove(layer)

    def show(self, layers: Sequence[Any], *, stacked: bool = False) -> None:
        """Show these images alone, side by side. If they are `stacked` instead, labels and shapes stay on them."""
        grid = self.viewer.canvas.grid
        with self.rearranging():
            for layer in self.viewer.layers:
                if (isinstance(layer, Image) or not stacked) and layer.visible != (layer in layers):
                    layer.visible = not layer.visible
            grid.shape = (self._rows(len(layers)), -1)
            grid.stride = 1
            grid.spacing = _SPACING
            self._gridded = not stacked

    def panel_size(self, panels: int) -> np.ndarray:
        """Return the height and width in screen pixels that each of this many panels would have."""
        return self._cell_size(panels, self._rows(panels))

    def visible_corners(self) -> np.ndarray:
        """Return the corners, in world coordinates, of the visible part of the result, or of all if none is."""
        camera = self.viewer.scene.camera
        half = np.array(self.viewer.canvas.viewbox_size(self.viewer.layers)) / camera.zoom / 2
        corners = np.array([camera.center[-2:] - half, camera.center[-2:] + half])
        if self.extent is None:
            return corners
        corners = corners.clip(*self.extent)
        return corners if (corners[1] > corners[0]).all() else self.extent

    def look_at(self, corners: np.ndarray) -> None:
        camera = self.viewer.scene.camera
        size = self.viewer.canvas.viewbox_size(self.viewer.layers)
        camera.center = (0, *corners.mean(axis=0))
        camera.zoom = max(0.99 * float(np.min(size / (corners[1] - corners[0]))), 1e-9)

    def fit(self) -> None:
        """Fill the panels with the result, or else with the layers that can be seen."""
        if self.extent is not None:
            self.look_at(self.extent)
        elif seen := [layer for layer in self.viewer.layers if layer.visible]:
            # napari's own `fit_to_view` raises if the layers have fewer axes than the viewer.
            corners = self.viewer.layers.get_extent(seen).world[:, -2:]
            if np.isfinite(corners).all():
                self.look_at(corners + [[-0.5], [0.5]] * np.abs(seen[-1].scale[-2:]))

    def _rows(self, panels: int) -> int:
        """Return the number of rows that makes the panels largest, or 1 for up to three."""
        return 1 if panels <= 3 else max((1, 2, 3), key=lambda rows: self._cell_size(panels, rows).min())

    def _cell_size(self, panels: int, rows: int) -> np.ndarray:
        return np.divide(self.viewer.canvas.size, (rows, math.ceil(panels / rows)))


def set_stretch(layer: Image, stretch: Stretch) -> None:
    """Set a layer's contrast limits and gamma, and give their slider some range on both sides."""
    if (*layer.contrast_limits, layer.gamma) != stretch:
        low, high, gamma = stretch
        layer.contrast_limits = (low, high)
        layer.contrast_limits_range = (2 * low - high, 2 * high - low)
        layer.gamma = gamma
