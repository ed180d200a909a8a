"""The dock's life in napari's window: its place below the canvas, and its closing, of which napari tells no plugin."""

import atexit
from collections.abc import Callable
from typing import Any

from napari.settings import get_settings
from qtpy.QtCore import QEvent, QObject, QSize, Qt, Signal
from qtpy.QtWidgets import QApplication, QDockWidget, QMainWindow

from napari_rpnn.viewer.control.controller import Controller
from napari_rpnn.viewer.napari_internals import main_window

# napari titles the dock in one way from its menu, and in another from a script.
_TITLES = ("R-PNN (R-PNN pansharpening)", "R-PNN (napari-rpnn)")
_HEIGHT = 300
_MIN_WINDOW = QSize(1366, 860)


class Docking(QObject):
    """Sizes the dock when it is first shown. Calls `close(viewer_stays)` when it, its window or the program ends."""

    moved = Signal(bool)  #: Whether the dock now lies along the top or the bottom.

    def __init__(self, dock: Any, controller: Controller, close: Callable[[bool], None]) -> None:
        super().__init__(dock)
        self._dock = dock
        self._on_close = close
        self._sized = False
        self._asked = False
        self._resize = controller.connections.timer(0, self._make_room)
        self._refit = controller.connections.timer(50, controller.panels.grid.fit)
        for title in _TITLES:  # napari remembers where the user moves it.
            get_settings().application.plugin_widget_positions.setdefault(title, "bottom")
        for watched in filter(None, (dock, main_window(controller.viewer))):
            watched.installEventFilter(self)
        application: Any = QApplication.instance()
        application.aboutToQuit.connect(self._close)
        atexit.register(self._close)  # A script may end with its window open.

    def eventFilter(self, watched: Any, event: QEvent | None) -> bool:
        # The garbage collector may have cleared this object's attributes while Qt still sends it events.
        if event is None or not hasattr(self, "_dock"):
            return False
        kind = event.type()
        if watched is not self._dock:
            if kind == QEvent.Type.Close and event.spontaneous():
                self._asked = True  # The user may still cancel, in napari's confirmation dialog.
            elif kind == QEvent.Type.Close or (kind == QEvent.Type.Hide and self._asked and not event.spontaneous()):
                self._close()
        elif kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not watched.parent()):
            self._close(viewer_stays=True)
        elif kind == QEvent.Type.ParentChange and isinstance(frame := watched.parent(), QDockWidget):
            frame.dockLocationChanged.connect(self._docked)
        elif kind == QEvent.Type.Show and not self._sized:
            self._sized = True
            self._resize.start()
        return False

    def _close(self, viewer_stays: bool = False) -> None:
        atexit.unregister(self._close)
        self._on_close(viewer_stays)

    def _docked(self, area: Qt.DockWidgetArea) -> None:
        self.moved.emit(area in (Qt.DockWidgetArea.TopDockWidgetArea, Qt.DockWidgetArea.BottomDockWidgetArea))
        if frame := self._dock.parentWidget():
            frame.setMinimumSize(0, 0)  # Otherwise it keeps the minimum size of the other layout.
        if area == Qt.DockWidgetArea.BottomDockWidgetArea and isinstance(window := self._dock.window(), QMainWindow):
            # Otherwise the dock would extend under the layer list, and leave it only two lines.
            window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)

    def _make_room(self) -> None:
        """Enlarge a small window as far as the screen allows, and leave the canvas all that the dock does not need."""
        window = self._dock.window()
        frame = self._dock.parent()
        if isinstance(window, QMainWindow) and isinstance(frame, QDockWidget) and (screen := window.screen()):
            room = screen.availableGeometry()
            margins = window.frameGeometry().size() - window.size()
            size = window.size().expandedTo(_MIN_WINDOW).boundedTo(room.size() - margins)
            if size != window.size() and not (window.isMaximized() or window.isFullScreen()):
                window.resize(size)
                window.move(room.topLeft())
            window.resizeDocks([frame], [_HEIGHT], Qt.Orientation.Vertical)
            self._refit.start()
