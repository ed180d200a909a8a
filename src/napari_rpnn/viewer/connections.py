"""Subscriptions to napari's events and Qt's timers, and an on/off option that can be subscribed to."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal


class EventConnections:
    """Connections to napari's events, all of which are disconnected when the dock closes."""

    def __init__(self) -> None:
        self._undo, self._timers = ExitStack(), list[QTimer]()

    def add(self, emitter: Any, handler: Callable[[Any], object]) -> None:
        emitter.connect(handler, position="last")
        self._undo.callback(emitter.disconnect, handler)

    def add_callback(self, callbacks: list[Any], handler: Callable[..., object]) -> None:
        """Add a handler to one of napari's lists of mouse callbacks."""
        callbacks.append(handler)
        self._undo.callback(callbacks.remove, handler)

    def timer(self, milliseconds: int, action: Callable[[], object]) -> QTimer:
        """Return a timer that acts once, this long after it was last started."""
        timer = QTimer()
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(action)
        self._undo.callback(timer.blockSignals, True)
        self._timers.append(timer)
        return timer

    @property
    def waiting(self) -> bool:
        """Whether any timer is about to act."""
        return any(timer.isActive() for timer in self._timers)

    def close(self) -> None:
        self._undo.close()


class Toggle(QObject):
    """An on/off option that both a check box and the code can change."""

    changed = Signal(bool)

    def __init__(self, value: bool) -> None:
        super().__init__()
        self.value = value

    def set(self, value: bool) -> None:
        if value != self.value:
            self.value = value
            self.changed.emit(value)
