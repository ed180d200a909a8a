"""Subscriptions to napari's events and Qt's timers."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from qtpy.QtCore import QTimer

from napari_rpnn.viewer.workers import WorkerPool


class EventConnections:
    """Connections to napari's events, all of which are disconnected when the dock closes."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._undo = ExitStack()
        self._timers = list[QTimer]()

    def add(self, emitter: Any, handler: Callable[[Any], object]) -> None:
        emitter.connect(handler, position="last")
        self._undo.callback(emitter.disconnect, handler)

    def add_callback(self, callbacks: list[Any], handler: Callable[..., object]) -> None:
        """Add a handler to one of napari's lists of mouse callbacks."""
        callbacks.append(handler)
        self._undo.callback(callbacks.remove, handler)

    def timer(self, milliseconds: int, action: Callable[[], object]) -> QTimer:
        """Return a timer that acts once, this long after it was last started. A failure is reported in the dock."""
        timer = QTimer()
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(lambda: self._workers.call_safely(action))
        self._timers.append(timer)
        return timer

    @property
    def waiting(self) -> bool:
        """Whether any timer is about to act."""
        return any(timer.isActive() for timer in self._timers)

    def close(self) -> None:
        self._undo.close()
