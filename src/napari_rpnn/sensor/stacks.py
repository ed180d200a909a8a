"""Windows of one size across a scene, stacked so that they are processed as one batch."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_rpnn.scene.geometry import Sensor, SensorStack, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, relative_window, union

_MOST_EXCESS = 12  # One read costs less than many, unless it takes over so many times the pixels that are wanted.
_LEAST_VALID = 0.2  # A window with less of the best one's valid ground is left out.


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
        for window_mask, window in zip(mask, self.coarse, strict=True):
            rows, cols = (
                slice(span.start + margin * (span.start > edge.start), span.stop - margin * (span.stop < edge.stop))
                for span, edge in zip(window, area, strict=True)
            )
            window_mask[relative_window((rows, cols), window)] = True
        return mask


def spread_windows(
    area: Window, valid: np.ndarray, side: int, most: int, overlap: int = 0, detail: np.ndarray | None = None
) -> list[Window]:
    """Spread at most `most` windows of up to `side` pixels evenly over the `valid` pixels in an `area` of the cube.

    Where they suffice to cover it, neighbours share at least `overlap` pixels. Where they do not, a quarter or more
    go to the ground with the most `detail` (h, w) that the others miss.
    """
    extent = np.array(window_shape(area))
    counts = np.ceil((extent - overlap).clip(1) / (side - overlap)).astype(int)
    size = np.ceil((extent + (counts - 1) * overlap) / counts).astype(int).tolist()

    def from_edge_to_edge(counts: np.ndarray) -> list[Window]:
        starts = (np.linspace(0, room, n).round().astype(int) for room, n in zip(extent - size, counts, strict=True))
        rows, cols = ((span.start + offsets).tolist() for span, offsets in zip(area, starts, strict=True))
        windows = [(slice(top, top + size[0]), slice(left, left + size[1])) for top in rows for left in cols]
        shares = np.array([valid[window].mean() for window in windows])
        return [windows[at] for at in np.flatnonzero(shares >= _LEAST_VALID * shares.max())]

    cover = from_edge_to_edge(counts)
    if len(cover) <= most:
        return cover
    even = most if detail is None else most - most // 4
    windows = cover
    while len(windows) > even:
        thinned = counts * np.sqrt(even / len(windows)) + 0.5
        counts = np.minimum(thinned, counts - 1).clip(1).astype(int)
        windows = from_edge_to_edge(counts)
    if detail is None:
        return windows
    missed = detail * valid
    for window in windows:
        missed[window] = 0
    by_detail = sorted(cover, key=lambda window: -missed[window].sum())
    return windows + by_detail[: most - len(windows)]


def detail_map(scene: Scene) -> np.ndarray:
    """Return the size of the Laplacian in two reference bands, each over its mean: (h, w). It is 0 beside nodata."""
    bands = scene.reference[0] or scene.reference[1]
    images = (bands[len(bands) * third // 3] for third in (1, 2))
    sizes = (np.nan_to_num(np.abs(ndimage.laplace(image)), posinf=0) for image in images)
    return np.sum([size / (size.mean() or 1) for size in sizes], axis=0)


def fit_window(window: Window, size: np.ndarray, shape: tuple[int, int]) -> Window:
    """Enlarge a window to a (rows, cols) `size`, keeping it inside an image of `shape`."""
    top, left = np.minimum((window[0].start, window[1].start), shape - size).tolist()
    return slice(top, top + int(size[0])), slice(left, left + int(size[1]))


def _read(image: LazyCube, bands: int | slice | list[int], windows: tuple[Window, ...]) -> np.ndarray:
    around = reduce(union, windows)
    wanted = len(windows) * np.prod(window_shape(windows[0]))
    if len(windows) == 1 or np.prod(window_shape(around)) > _MOST_EXCESS * wanted:
        return np.stack([image[(bands, *window)] for window in windows], -3)

    def cut(band: int) -> list[np.ndarray]:
        whole = image[band, *around]
        return [whole[relative_window(window, around)] for window in windows]

    if isinstance(bands, slice | list):
        return np.array([cut(band) for band in np.arange(len(image))[bands].tolist()])
    return np.array(cut(bands))
