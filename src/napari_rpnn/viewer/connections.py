"""Following the viewer's events for as long as the dock lives, and no longer."""

import atexit
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QApplication


class EventConnections:
    """Connections to napari's events that are all undone together."""

    def __init__(self) -> None:
        self._undo = ExitStack()

    def add(self, emitter: Any, handler: Callable[[Any], object]) -> None:
        emitter.connect(handler, position="last")
        self._undo.callback(emitter.disconnect, handler)

    def add_callback(self, callbacks: list[Any], handler: Callable[..., object]) -> None:
        """Join one of napari's lists of mouse callbacks."""
        callbacks.append(handler)
        self._undo.callback(callbacks.remove, handler)

    def close(self) -> None:
        self._undo.close()


class CloseWatcher(QObject):
    """Calls `close(viewer_stays)` when a dock is removed, its window is closed or the program ends.

    napari tells a dock of none of these.
    """

    def __init__(self, dock: Any, window: Any, close: Callable[[bool], None]) -> None:
        super().__init__(dock)
        self._dock, self._on_close, self._asked = dock, close, False
        atexit.register(self._quit)  # A script may end with its window open.
        for watched in filter(None, (dock, window)):
            watched.installEventFilter(self)
        application: Any = QApplication.instance()
        application.aboutToQuit.connect(self._quit)

    def eventFilter(self, watched: Any, event: QEvent | None) -> bool:
        # The garbage collector may have emptied this object while Qt still delivers to it.
        if event is None or not hasattr(self, "_dock"):
            return False
        kind, dock = event.type(), self._dock
        if watched is dock:
            if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not dock.parent()):
                self._close(True)
        elif kind == QEvent.Type.Close and event.spontaneous():
            self._asked = True  # The user may yet decline, in napari's own dialog.
        elif kind == QEvent.Type.Close or (kind == QEvent.Type.Hide and self._asked and not event.spontaneous()):
            self._close(False)
        return False

    def _close(self, viewer_stays: bool) -> None:
        atexit.unregister(self._quit)
        self._on_close(viewer_stays)

    def _quit(self) -> None:
        self._close(False)
