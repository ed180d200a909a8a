"""Arranging the dock's layers side by side, under one camera."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image

from napari_rpnn.viewer.canvas.image_layers import ROLE_KEY

#: The kinds of layer, in their order on screen. A role is a kind, with a number where there are several.
LAYER_KINDS = ("exp", "colour-exp", "pan", "kept", "fused", "colour-fused", "preview", "sweep", "map")
_SPACING = 4
# The share of a panel that the whole result takes up.
_FULL_VIEW_ZOOM = 0.98


class LayerGrid:
    """Puts layers on the canvas by role. The user may delete any of them at any time."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        #: The corners of the result in the world, as ((top, left), (bottom, right)).
        self.extent: np.ndarray | None = None

    def get(self, role: str) -> Image | None:
        return next((layer for layer in self.viewer.layers if layer.metadata.get(ROLE_KEY) == role), None)

    def of_kind(self, *kinds: str) -> list[Image]:
        return [layer for layer in self.viewer.layers if _kind(layer) in kinds]

    def put(self, role: str, name: str, data: Any, metadata: dict[str, Any] | None = None, **style: Any) -> Image:
        """Create or update the layer of a role. A new one is hidden until it is shown."""
        layer, metadata = self.get(role), {**(metadata or {}), ROLE_KEY: role}
        if layer is not None:
            layer.name, layer.metadata, layer.data = name, metadata, data
            if "contrast_limits" in style:
                set_contrast(layer, style.pop("contrast_limits"))
            for key, value in style.items():
                if key not in ("scale", "translate") or not np.array_equal(getattr(layer, key), value):
                    setattr(layer, key, value)
            return layer
        rgb = style.pop("rgb", role.startswith("colour"))
        layer = Image(
            data,
            name=name,
            metadata=metadata,
            rgb=rgb,
            multiscale=isinstance(data, list),
            visible=False,
            **style,
        )
        layer.name_overlay.update({"visible": True, "font_size": 10, "position": "top_left"})
        later = self.of_kind(*LAYER_KINDS[LAYER_KINDS.index(_kind(layer)) + 1 :])
        self.viewer.layers.insert(self.viewer.layers.index(later[0]) if later else len(self.viewer.layers), layer)
        return layer

    def drop(self, *kinds: str) -> None:
        if layers := self.of_kind(*kinds):
            with self.viewer.layers.batched_update():  # Otherwise napari runs the garbage collector after each.
                for layer in layers:
                    self.viewer.layers.remove(layer)

    def show(self, layers: Sequence[Any], *, look_at: np.ndarray | None = None, stacked: bool = False) -> None:
        """Show these layers alone, over the area that was in view or between the corners `look_at`."""
        grid, layers = self.viewer.canvas.grid, [layer for layer in layers if layer is not None]
        changing = [layer for layer in self.viewer.layers if layer.visible != (layer in layers)]
        if not changing and look_at is None and grid.enabled != stacked:
            return
        corners = self.visible_corners() if look_at is None else look_at
        if len(changing) > 1:
            grid.enabled = False  # Otherwise napari rebuilds its grid for each layer.
        for layer in changing:
            layer.visible = not layer.visible
        grid.shape, grid.stride, grid.spacing = self._shape(len(layers)), 1, _SPACING
        grid.enabled = not stacked
        self.look_at(corners)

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
        camera, size = self.viewer.scene.camera, self.viewer.canvas.viewbox_size(self.viewer.layers)
        share = _FULL_VIEW_ZOOM if self.extent is not None and np.allclose(corners, self.extent) else 1
        camera.center = (0, *corners.mean(axis=0))
        camera.zoom = max(share * float(np.min(size / (corners[1] - corners[0]))), 1e-9)

    def _shape(self, panels: int) -> tuple[int, int]:
        """Return the grid's shape: one row for up to three panels, or else the rows that make them largest."""
        height, width = self.viewer.canvas.size
        rows = max(range(1, 4), key=lambda rows: min(height / rows, width / math.ceil(max(panels, 1) / rows)))
        return (rows if panels > 3 else 1, -1)


def set_contrast(layer: Image, limits: tuple[float, float]) -> None:
    """Set a layer's contrast limits, and give their slider some range on both sides."""
    if tuple(layer.contrast_limits) != tuple(limits):
        low, high = layer.contrast_limits = limits
        layer.contrast_limits_range = (2 * low - high, 2 * high - low)


def _kind(layer: Any) -> str:
    return str(layer.metadata.get(ROLE_KEY)).split()[0]
