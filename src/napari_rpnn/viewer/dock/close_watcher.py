"""Noticing that the dock is closed, which napari does not tell a plugin."""

import atexit
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QApplication


class CloseWatcher(QObject):
    """Calls `close(viewer_stays)` when a dock is removed, its window is closed or the program ends."""

    def __init__(self, dock: Any, window: Any, close: Callable[[bool], None]) -> None:
        super().__init__(dock)
        self._dock, self._on_close, self._asked = dock, close, False
        atexit.register(self._quit)  # A script may end with its window open.
        for watched in filter(None, (dock, window)):
            watched.installEventFilter(self)
        application: Any = QApplication.instance()
        application.aboutToQuit.connect(self._quit)

    def eventFilter(self, watched: Any, event: QEvent | None) -> bool:
        # The garbage collector may have cleared this object's attributes while Qt still sends it events.
        if event is None or not hasattr(self, "_dock"):
            return False
        kind, dock = event.type(), self._dock
        if watched is dock:
            if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not dock.parent()):
                self._close(True)
        elif kind == QEvent.Type.Close and event.spontaneous():
            self._asked = True  # The user may still cancel, in napari's confirmation dialog.
        elif kind == QEvent.Type.Close or (kind == QEvent.Type.Hide and self._asked and not event.spontaneous()):
            self._close(False)
        return False

    def _close(self, viewer_stays: bool) -> None:
        atexit.unregister(self._quit)
        self._on_close(viewer_stays)

    def _quit(self) -> None:
        self._close(False)
