"""Converting a lazy cube to the numbers that a file stores: float32, or 16-bit integers with a scale."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from napari_rpnn.formats.pixels import Coding
from napari_rpnn.scene.lazy import LazyCube

STRIP_BYTES = 32 << 20
#: Strips are a multiple of this many rows, so that they hold whole tiles.
TIFF_TILE_SIDE = 256


@dataclass(frozen=True)
class Encoded:
    """A cube to be written, with the little-endian data type and each band's scale, offset and nodata."""

    cube: LazyCube
    dtype: np.dtype
    codings: list[Coding]

    @property
    def nbytes(self) -> int:
        return self.cube.size * self.dtype.itemsize

    def strips(self) -> Iterator[tuple[int, int, np.ndarray, float]]:
        """Yield for each strip its band, its first row, its stored values (row, col), and the fraction done."""
        for band, top, values, done in _strips(self.cube):
            yield band, top, self._encode(values, self.codings[band]), done

    def _encode(self, values: np.ndarray, coding: Coding) -> np.ndarray:
        if self.dtype.kind == "f":
            return np.ascontiguousarray(values, self.dtype)
        limits, out = np.iinfo(self.dtype), np.empty(values.shape, self.dtype)
        for top in range(0, len(values), 32):  # Small pieces keep the float64 values in the CPU's cache.
            part = values[top : top + 32]
            steps = (part.astype(np.float64) - coding.offset) / coding.scale
            steps = np.clip(np.rint(steps, out=steps), limits.min + 1, limits.max, out=steps)
            steps[~np.isfinite(part)] = limits.min
            out[top : top + 32] = steps
        return out


def encode(cube: LazyCube, dtype: str, one_scale: bool) -> Generator[float, None, Encoded]:
    """Choose each band's scale and offset. Integer types need a pass over the cube, which yields the fraction done.

    The lowest integer is nodata, and the others span each band's values, or with `one_scale` the cube's.
    """
    stored = np.dtype(dtype).newbyteorder("<")
    if stored.kind == "f":
        return Encoded(cube, stored, [Coding(nodata=math.nan)] * len(cube))
    low, high = np.full(len(cube), np.inf), np.full(len(cube), -np.inf)
    integral = np.ones(len(cube), bool)
    for band, _, values, done in _strips(cube):
        finite = np.isfinite(values)
        valid = values if finite.all() else values[finite]
        if valid.size:
            at = slice(None) if one_scale else slice(band, band + 1)
            low[at], high[at] = min(low[band], valid.min()), max(high[band], valid.max())
            integral[at] = integral[band] and bool((valid == np.rint(valid)).all())
        yield done
    spans = zip(low.tolist(), high.tolist(), integral.tolist(), strict=True)
    return Encoded(cube, stored, [_coding(*span, np.iinfo(stored)) for span in spans])


def _coding(low: float, high: float, integral: bool, limits: np.iinfo) -> Coding:
    first, last = limits.min + 1, limits.max
    if low > high or (integral and first <= low and high <= last):
        return Coding(nodata=limits.min)
    scale = 1.0 if integral and high - low <= last - first else (high - low) / (last - first)
    scale = scale or min(1.0, abs(low))  # A constant band: beside a scale of 1, a tiny value would be rounded away.
    return Coding(scale, low - first * scale, limits.min)


def _strips(cube: LazyCube) -> Iterator[tuple[int, int, np.ndarray, float]]:
    bands, rows, cols = cube.shape
    height = max(1, STRIP_BYTES // (4 * cols * TIFF_TILE_SIDE)) * TIFF_TILE_SIDE
    for band in range(bands):
        for top in range(0, rows, height):
            bottom = min(rows, top + height)
            yield band, top, cube[band, top:bottom], (band * rows + bottom) / (bands * rows)
