"""Names, notes, pins, the area to fuse and the swipe's line, drawn over every panel.

As layers they would each take a cell of the grid, and napari's own overlays double the time of a change of panels.
"""

from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from napari.layers import Image
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen
from qtpy.QtWidgets import QWidget

from napari_rpnn.viewer.canvas.comparisons import NOT_FUSED
from napari_rpnn.viewer.connections import EventConnections
from napari_rpnn.viewer.layers.image_layers import role_of
from napari_rpnn.viewer.napari_internals import canvas_widget

_MOST_NAMES = 30  # More would hide the image.


class Pin(NamedTuple):
    """A named point or outline. Its `places` are (point, 2), in world coordinates."""

    name: str
    colour: str
    places: np.ndarray


class Annotations(QWidget):
    """A transparent sheet over the canvas. Call `update` after changing what it draws.

    Attributes:
        pins: The plots and the pinned points.
        area: The outlines of the ground that Run would fuse.
        notes: A few words for each panel, by the role of its layer.
        caption: Which band or bands are shown.
        divider: The world column of a vertical line.
    """

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        canvas = canvas_widget(viewer)
        super().__init__(canvas)
        self._viewer = viewer
        self.pins: list[Pin] = []
        self.area: list[Pin] = []
        self.notes: dict[str, str] = {}
        self.caption = ""
        self.divider: float | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        self.resize(2**14, 2**14)  # Qt clips it to the canvas, whose size it then need not follow.
        self.setVisible(canvas is not None)
        for events in (viewer.scene.camera.events, viewer.layers.events, viewer.canvas.grid.events):
            connections.add(events, lambda _: self.update())

    def captions(self) -> list[tuple[tuple[int, int], str, str]]:
        """Return the cell, the name and the note of the uppermost image in each cell."""
        layers = self._viewer.layers
        grid = self._viewer.canvas.grid
        uppermost = {
            tuple(grid.position(at, layers=layers)): (layer.name, self.notes.get(role_of(layer), ""))
            for at, layer in enumerate(layers)
            if layer.visible and isinstance(layer, Image)
        }
        return [(cell, *texts) for cell, texts in uppermost.items()]

    def paintEvent(self, _: object) -> None:
        viewer = self._viewer
        painter = QPainter(self)
        if viewer.dims.ndisplay != 2 or not self.caption:
            return
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        camera = viewer.scene.camera
        shape = viewer.canvas.grid.actual_shape(viewer.layers)
        size = np.array(viewer.canvas.viewbox_size(viewer.layers))
        pitch = (viewer.canvas.size - size) / np.maximum(np.subtract(shape, 1), 1)  # From one cell to the next.
        upright = np.equal([str(way) for way in camera.orientation2d], ["down", "right"])
        zoom = np.where(upright, camera.zoom, -camera.zoom)
        pins = self.area + self.pins
        for cell, name, note in self.captions():
            top, left = pitch * cell
            box = QRectF(left, top, *size[::-1])
            painter.setClipRect(box)
            if self.divider is not None:
                x = box.center().x() + (self.divider - camera.center[-1]) * zoom[1]
                painter.setPen(QPen(QColor("yellow"), 1.5))
                painter.drawLine(QPointF(x, box.top()), QPointF(x, box.bottom()))
            for pin in pins:
                self._draw_pin(painter, pin, box, (pin.places - camera.center[-2:]) * zoom)
            self._write(painter, name, box.topLeft() + QPointF(4, self.fontMetrics().height() + 6))
            if note == NOT_FUSED:
                self._write(painter, note, box.center(), share_left=0.5)
            elif note:
                self._write(painter, note, box.bottomRight() - QPointF(8, 8), share_left=1)
            if cell == (shape[0] - 1, 0):
                self._write(painter, self.caption, box.bottomLeft() + QPointF(4, -8))

    def _draw_pin(self, painter: QPainter, pin: Pin, box: QRectF, from_centre: np.ndarray) -> None:
        y = box.center().y() + from_centre[:, 0]
        x = box.center().x() + from_centre[:, 1]
        first = QPointF(x[0], y[0])
        painter.setPen(QPen(QColor(pin.colour), 2.5))
        if len(x) == 1:
            painter.drawEllipse(first, 5, 5)
        else:
            painter.drawPath(pg.arrayToQPath(x, y))
        if pin.name and len(self.pins) <= _MOST_NAMES:
            across = np.clip((x[0] - box.left()) / max(box.width(), 1), 0, 1)  # So that the name stays in the panel.
            self._write(painter, pin.name, first + QPointF(0, -7), share_left=across, backing=pin.colour)

    def _write(self, painter: QPainter, text: str, at: QPointF, share_left: float = 0, backing: str = "black") -> None:
        """Write in white above a point, with this share of the text to its left."""
        width = self.fontMetrics().horizontalAdvance(text) + 8
        height = self.fontMetrics().height() + 2
        box = QRectF(at.x() - share_left * width, at.y() - height, width, height)
        painter.fillRect(box, QColor(backing))
        painter.setPen(QColor("white"))
        painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)
