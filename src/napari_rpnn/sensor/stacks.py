"""Windows of one size across a scene, stacked so that they are processed as one batch."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from napari_rpnn.scene.geometry import Sensor, SensorStack, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.windows import add_margin, relative_window, union


@dataclass(frozen=True)
class WindowStack:
    """N windows of the cube, and for each a window of the PAN that holds all that it sees."""

    coarse: tuple[Window, ...]
    fine: tuple[Window, ...]

    @classmethod
    def over(cls, coarse: list[Window], sensor: Sensor, margin: int) -> "WindowStack":
        """Find the PAN's windows, with a `margin` in PAN pixels."""
        seen = [add_margin(sensor.sharp_window(window), margin, sensor.fine) for window in coarse]
        size = np.max([window_shape(window) for window in seen], axis=0)
        return cls(tuple(coarse), tuple(fit_window(window, size, sensor.fine) for window in seen))

    def sensors(self, sensor: Sensor) -> SensorStack:
        return SensorStack(tuple(sensor.crop(*windows) for windows in zip(self.coarse, self.fine, strict=True)))

    def read_cube(self, cube: LazyCube, bands: int | slice | list[int]) -> np.ndarray:
        """Read bands of the cube as ([band,] N, h, w)."""
        return _read(cube, bands, self.coarse)

    def read_sharp(self, sharp: LazyCube, bands: int | slice) -> np.ndarray:
        """Read bands of the sharp image as ([K,] N, H, W)."""
        return _read(sharp, bands, self.fine)

    def interior(self, area: Window, margin: int) -> np.ndarray:
        """Return the (N, h, w) mask of the pixels that lie `margin` inside their window, or at the edge of `area`."""
        mask = np.zeros((len(self.coarse), *window_shape(self.coarse[0])), bool)
        for own, window in zip(mask, self.coarse, strict=True):
            rows, cols = (
                slice(span.start + margin * (span.start > edge.start), span.stop - margin * (span.stop < edge.stop))
                for span, edge in zip(window, area, strict=True)
            )
            own[relative_window((rows, cols), window)] = True
        return mask


def spread_windows(area: Window, valid: np.ndarray, side: int, most: int, overlap: int = 0) -> list[Window]:
    """Spread at most `most` windows of up to `side` pixels evenly over the `valid` pixels in an `area` of the cube.

    Where they suffice to cover it, neighbours share at least `overlap` pixels.
    """
    extent = np.array(window_shape(area))
    counts = np.ceil((extent - overlap).clip(1) / (side - overlap)).astype(int)
    size, corner = np.ceil((extent + (counts - 1) * overlap) / counts).astype(int), (area[0].start, area[1].start)
    while True:
        # Along each axis, windows run from edge to edge.
        starts = [
            np.linspace(0, room, count).round().astype(int) for room, count in zip(extent - size, counts, strict=True)
        ]
        windows = [_window(np.add(corner, (top, left)), size) for top in starts[0] for left in starts[1]]
        shares = np.array([valid[window].mean() for window in windows])
        windows = [window for window, share in zip(windows, shares, strict=True) if share >= 0.2 * shares.max()]
        if len(windows) <= most:
            return windows
        counts = np.maximum(np.minimum(counts * math.sqrt(most / len(windows)) + 0.5, counts - 1), 1).astype(int)


def fit_window(window: Window, size: np.ndarray, shape: tuple[int, int]) -> Window:
    """Enlarge a window to a (rows, cols) `size`, keeping it inside an image of `shape`."""
    return _window(np.minimum((window[0].start, window[1].start), shape - size), size)


def _window(start: np.ndarray, size: np.ndarray) -> Window:
    (top, left), (bottom, right) = start.tolist(), (start + size).tolist()
    return slice(top, bottom), slice(left, right)


def _read(image: LazyCube, bands: int | slice | list[int], windows: tuple[Window, ...]) -> np.ndarray:
    if len(windows) == 1:
        return image[(bands, *windows[0])][..., None, :, :]
    around = reduce(union, windows)
    if math.prod(window_shape(around)) <= 12 * len(windows) * math.prod(window_shape(windows[0])):
        # One read costs less than many, unless most of it would go unused.
        parts = [relative_window(window, around) for window in windows]
        each = (image[(int(band), *around)] for band in np.atleast_1d(np.arange(len(image))[bands]))
        stacked = np.array([[own[part] for part in parts] for own in each])
        return stacked[0] if not isinstance(bands, slice | list) else stacked
    return np.stack([image[(bands, *window)] for window in windows], -3)
