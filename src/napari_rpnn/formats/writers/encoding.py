"""Converting a lazy cube to the numbers that a file stores: float32, or 16-bit integers with a scale."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.metadata.labels import COLOURS
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster

#: A band is read and written in strips of about this size, whatever the scene's.
STRIP_BYTES = 32 << 20
#: Strips are a multiple of this many rows, so that they hold whole tiles.
TIFF_TILE_SIDE = 256
#: The part of an export to integers that goes into finding the range of the values.
RANGING_SHARE = 0.3
_CACHED_ROWS = 32  # So few rows of float64 stay in the CPU's cache.
# The red, green and blue that a GIS is told to show, and how far a band may lie from each, in nm.
_TRUE_COLOUR_NM = (640, 550, 470)
_COLOUR_REACH_NM = 70


@dataclass(frozen=True)
class Encoded:
    """A cube to be written, with the little-endian data type and the scale, offset and nodata."""

    cube: LazyCube
    dtype: np.dtype
    coding: Coding

    @property
    def nbytes(self) -> int:
        return self.cube.size * self.dtype.itemsize

    def holds(self, low: float, high: float) -> bool:
        """Check whether a range fits the integers. An unsigned 0 is nodata, so a 0 is stored one step higher."""
        limits = np.iinfo(self.dtype)
        first, last = np.rint(np.subtract([low, high], self.coding.offset) / self.coding.scale)
        return self.coding.scale > 0 and not (first < min(limits.min + 1, 0) or last > limits.max)

    def strips(self) -> Iterator[tuple[int, int, np.ndarray, float]]:
        """Yield for each strip its band, its first row, its stored values (row, col), and the fraction done."""
        for band, top, values, done in _strips(self.cube):
            yield band, top, self._encode(values), done

    def _encode(self, values: np.ndarray) -> np.ndarray:
        if self.dtype.kind == "f":
            return np.ascontiguousarray(values, self.dtype)
        limits = np.iinfo(self.dtype)
        out = np.empty(values.shape, self.dtype)
        for top in range(0, len(values), _CACHED_ROWS):
            rows = slice(top, top + _CACHED_ROWS)
            steps = (values[rows].astype(np.float64) - self.coding.offset) / self.coding.scale
            np.rint(steps, out=steps)
            np.clip(steps, limits.min + 1, limits.max, out=steps)
            steps[~np.isfinite(values[rows])] = limits.min
            out[rows] = steps
        return out


def nodata_of(dtype: np.dtype) -> float:
    return math.nan if dtype.kind == "f" else np.iinfo(dtype).min


def encode(raster: Raster, dtype: str, headroom: float = 1) -> Generator[float, None, Encoded]:
    """Choose one scale and offset for all bands. Integer types need a pass over them, which yields its progress.

    The lowest integer is nodata. Unless the raster's own scale fits, there is room for `headroom` times its values.
    """
    cube = raster.data
    stored = np.dtype(dtype).newbyteorder("<")
    if stored.kind == "f":
        return Encoded(cube, stored, Coding(nodata=math.nan))
    low = math.inf
    high = -math.inf
    integral = headroom == 1  # Values that are yet to be made will not be whole numbers.
    for _, _, values, done in _strips(cube):
        finite = np.isfinite(values)
        valid = values if finite.all() else values[finite]
        if valid.size:
            low = min(low, float(valid.min()))
            high = max(high, float(valid.max()))
            integral = integral and bool((valid == np.rint(valid)).all())
        yield RANGING_SHARE * done
    limits = np.iinfo(stored)
    if raster.scale:
        as_input = Encoded(cube, stored, Coding(*raster.scale, limits.min))
        if as_input.holds(low, high):
            return as_input
    low = min(low, low * headroom)
    high = max(high, high * headroom)
    return Encoded(cube, stored, Coding(*_scale(low, high, integral, limits), limits.min))


def _scale(low: float, high: float, integral: bool, limits: np.iinfo) -> tuple[float, float]:
    """Prefer a scale without an offset, so that the stored bands keep their ratios."""
    first = limits.min + 1
    last = limits.max
    if low > high or (integral and first <= low and high <= last):
        return 1.0, 0.0
    largest = max(-low, high)
    signs_fit = first < 0 or low >= 0
    if signs_fit and largest:
        return largest / last, 0.0
    scale = (high - low) / (last - first)
    if not scale:  # All values are the same.
        scale = min(1.0, abs(low)) or 1.0
    return scale, low - first * scale


def true_colour_bands(raster: Raster) -> list[int]:
    """Return the indices of the bands for red, green and blue: the input's own, or else the nearest good ones.

    It returns none if the cube lacks a colour.
    """
    if raster.colours and set(raster.colours) >= set(COLOURS):
        return [raster.colours.index(colour) for colour in COLOURS]
    if raster.wavelengths is None:
        return []
    centres = np.asarray(raster.wavelengths)
    if raster.bad is not None:
        centres = np.where(raster.bad, np.inf, centres)
    distances = np.abs(centres - np.array(_TRUE_COLOUR_NM)[:, None])
    bands = distances.argmin(1).tolist()
    return bands if len(set(bands)) == 3 and distances.min(1).max() < _COLOUR_REACH_NM else []


def _strips(cube: LazyCube) -> Iterator[tuple[int, int, np.ndarray, float]]:
    bands, rows, cols = cube.shape
    height = max(1, STRIP_BYTES // (4 * cols * TIFF_TILE_SIDE)) * TIFF_TILE_SIDE
    for band in range(bands):
        for top in range(0, rows, height):
            bottom = min(rows, top + height)
            values = cube.read_window(band, slice(top, bottom, 1), slice(0, cols, 1))
            yield band, top, values, (band * rows + bottom) / (bands * rows)
