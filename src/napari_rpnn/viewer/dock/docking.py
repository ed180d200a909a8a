"""Giving the dock its place below the canvas, where the three panels are largest."""

from collections.abc import Callable
from typing import Any

from napari.settings import get_settings
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow

from napari_rpnn.viewer.control.controller import Controller

# napari titles the dock in one way from its menu, and in another from a script.
_TITLES = ("R-PNN (R-PNN pansharpening)", "R-PNN (napari-rpnn)")
_HEIGHT, _MIN_WINDOW = 300, QSize(1366, 860)


class Placement(QObject):
    """Sizes the dock when it is first shown, and tells `set_wide` whether it lies along the top or the bottom."""

    def __init__(self, dock: Any, controller: Controller, set_wide: Callable[[bool], None]) -> None:
        super().__init__(dock)
        self._dock, self._controller, self._set_wide, self._sized = dock, controller, set_wide, False
        self._resize = controller.connections.timer(0, self._make_room)
        self._refit = controller.connections.timer(50, self._fill_canvas)
        for title in _TITLES:  # napari remembers where the user moves it.
            get_settings().application.plugin_widget_positions.setdefault(title, "bottom")
        dock.installEventFilter(self)

    def eventFilter(self, _: Any, event: QEvent | None) -> bool:
        # The garbage collector may have cleared this object's attributes while Qt still sends it events.
        if event is None or not hasattr(self, "_dock"):
            return False
        if event.type() == QEvent.Type.ParentChange and isinstance(frame := self._dock.parent(), QDockWidget):
            frame.dockLocationChanged.connect(self._docked)
        elif event.type() == QEvent.Type.Show and not self._sized:
            self._sized = True
            self._resize.start()
        return False

    def _docked(self, area: Qt.DockWidgetArea) -> None:
        self._set_wide(area in (Qt.DockWidgetArea.TopDockWidgetArea, Qt.DockWidgetArea.BottomDockWidgetArea))
        if frame := self._dock.parentWidget():
            frame.setMinimumSize(0, 0)  # Otherwise it keeps the minimum size of the other layout.
        if area == Qt.DockWidgetArea.BottomDockWidgetArea and isinstance(window := self._dock.window(), QMainWindow):
            # Otherwise the dock would extend under the layer list, and leave it only two lines.
            window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)

    def _make_room(self) -> None:
        """Enlarge a small window as far as the screen allows, and leave the canvas all that the dock does not need."""
        window, frame = self._dock.window(), self._dock.parent()
        if isinstance(window, QMainWindow) and isinstance(frame, QDockWidget) and (screen := window.screen()):
            room, margins = screen.availableGeometry(), window.frameGeometry().size() - window.size()
            size = window.size().expandedTo(_MIN_WINDOW).boundedTo(room.size() - margins)
            if size != window.size() and not (window.isMaximized() or window.isFullScreen()):
                window.resize(size)
                window.move(room.topLeft())
            window.resizeDocks([frame], [_HEIGHT], Qt.Orientation.Vertical)
            self._refit.start()

    def _fill_canvas(self) -> None:
        panels, selection = self._controller.panels, self._controller.selection
        if panels.shown:
            panels.grid.look_at(panels.shown.extent)
        elif selection.paired:
            panels.grid.look_at_layers([selection.cube, selection.pan])
