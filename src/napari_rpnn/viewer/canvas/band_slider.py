"""Which band napari's slider is on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qtpy.QtCore import QObject, Signal

from napari_rpnn.viewer.connections import EventConnections

_BAND_AXIS = -3


class BandSlider(QObject):
    """Follows the slider, and tells the user's moves from the dock's own.

    Attributes:
        index: The band's place in the result, or in the input while no result is shown.
        count: The number of the result's bands, or 0 while none is shown.
        follow: Whether each band is shown as soon as it is finished.
    """

    moved = Signal()

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        super().__init__()
        self._dims, self._held = viewer.dims, False
        self.index, self.count, self.follow = self._position(), 0, True
        connections.add(viewer.dims.events.point, self._slid)

    def go_to(self, index: int) -> None:
        with self.held():
            self.index = min(index, self.count - 1) if self.count else index
        self.moved.emit()

    def choose(self, index: int) -> None:
        """Go to a band as the user's choice, which new bands then do not displace."""
        self.follow = self.follow and not self.count
        self.go_to(index)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the slider on its band while layers come and go."""
        before, self._held = self._held, True
        try:
            yield
            if not before and self._dims.ndim >= -_BAND_AXIS and self._position() != self.index:
                self._dims.set_point(_BAND_AXIS, self.index)
        finally:
            self._held = before

    def _position(self) -> int:
        return max(round(self._dims.point[_BAND_AXIS]), 0) if self._dims.ndim >= -_BAND_AXIS else 0

    def _slid(self, _: object) -> None:
        if not self._held and self._position() != self.index:
            self.choose(self._position())
