"""Which band napari's slider is on, and how far it goes."""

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
        count: The number of those bands, or 0 to leave the slider's range to napari.
        follow: Whether each band is shown as soon as it is finished.
    """

    moved = Signal()

    def __init__(self, viewer: Any, connections: EventConnections) -> None:
        super().__init__()
        self._dims = viewer.dims
        self._held = False
        self.index = self._position()
        self.count = 0
        self.follow = True
        connections.add(viewer.dims.events.point, self._slid)
        connections.add(viewer.dims.events.range, lambda _: self._fit())

    def go_to(self, index: int) -> None:
        with self.held():
            self.index = min(index, self.count - 1) if self.count else index
        self.moved.emit()

    def choose(self, index: int) -> None:
        """Go to a band as the user's choice, which new bands then do not displace."""
        self.follow = False
        self.go_to(index)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the slider on its band while layers come and go."""
        nested = self._held
        self._held = True
        try:
            yield
            self._fit()
            if not nested and self._exists and self._position() != self.index:
                self._dims.set_point(_BAND_AXIS, self.index)
        finally:
            self._held = nested

    @property
    def _exists(self) -> bool:
        return self._dims.ndim >= 3

    def _fit(self) -> None:
        """napari spans the bands of all layers, those of hidden pairs too."""
        span = (0, self.count - 1, 1)
        if self.count and self._exists and self._dims.range[_BAND_AXIS] != span:
            self._dims.set_range(_BAND_AXIS, span)

    def _position(self) -> int:
        return max(round(self._dims.point[_BAND_AXIS]), 0) if self._exists else 0

    def _slid(self, _: object) -> None:
        if not self._held and self._position() != self.index:
            self.choose(self._position())
