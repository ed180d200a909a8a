"""Selecting a region of the scene: the part in view, or a drawn rectangle."""

from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Shapes
from qtpy.QtCore import QObject, QTimer

from napari_rpnn.errors import InputError
from napari_rpnn.viewer.canvas.image_layers import ROLE_KEY
from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.dock.layout import wrap_tooltip

IN_VIEW, DRAWN = "in view", "the rectangle"


class RegionSelector(QObject):
    """Offers the two choices, and lets the user draw the rectangle."""

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._viewer = controller, controller.viewer
        self._hidden: list[Any] = []
        self.choice = ComboBox(
            choices=[IN_VIEW, DRAWN],
            tooltip=wrap_tooltip(
                "The part of the scene to try. The rectangle is the newest shape of any Shapes layer."
            ),
        )
        controller.connections.add(self._viewer.layers.events, self._changed)

    def corners(self) -> np.ndarray:
        """Return the region as ((top, left), (bottom, right)) in world coordinates."""
        if self.choice.value == IN_VIEW:
            return self._controller.panels.grid.visible_corners()
        for layer in reversed(self._viewer.layers):
            if isinstance(layer, Shapes) and layer.data:
                points = np.array([layer.data_to_world(point)[-2:] for point in layer.data[-1]])
                return np.array([points.min(axis=0), points.max(axis=0)])
        raise InputError("There is no rectangle: press Draw, and drag one over the PAN.")

    def draw(self) -> None:
        """Show the PAN alone until a rectangle is dragged over it, since in the grid it would get its own panel."""
        grid, pan = self._controller.panels.grid, self._controller.selection.pan
        if (shapes := grid.get("region")) is None:
            style = {"face_color": "transparent", "edge_color": "yellow"}
            shapes = self._viewer.add_shapes(name="Region", metadata={ROLE_KEY: "region"}, **style)
        self._viewer.layers.move(self._viewer.layers.index(shapes), len(self._viewer.layers))
        self._hidden = [layer for layer in self._viewer.layers if layer.visible and layer is not shapes]
        grid.show([grid.get("pan") or pan, shapes], stacked=True)
        shapes.data = []
        shapes.current_edge_width = 2 / self._viewer.scene.camera.zoom
        self._viewer.layers.selection.active, shapes.mode = shapes, "add_rectangle"
        self._controller.message.emit("Drag a rectangle over the PAN.")

    def _changed(self, event: Any) -> None:
        if event.type in ("data", "inserted"):
            layer = self._viewer.layers[event.index]
            if isinstance(layer, Shapes) and layer.data and getattr(event, "action", "added") == "added":
                self.choice.value = DRAWN
                QTimer.singleShot(0, self._drawn)  # napari is still handling the drag.

    def _drawn(self) -> None:
        hidden, self._hidden, grid = self._hidden, [], self._controller.panels.grid
        if hidden and (shapes := grid.get("region")) is not None and not self._controller.workers.closed:
            shapes.mode = "pan_zoom"
            grid.show([layer for layer in hidden if layer in self._viewer.layers], stacked=not self._controller.current)
            self._viewer.layers.selection.active = hidden[-1] if hidden[-1] in self._viewer.layers else None
            self._controller.message.emit("The rectangle is set.")
