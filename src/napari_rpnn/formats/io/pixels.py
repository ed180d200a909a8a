"""Converting a stored array, in any order of axes, to a lazy cube in the file's units."""

import itertools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import storage
from napari_rpnn.formats.io.guard import reading
from napari_rpnn.scene.lazy import LazyCube, Reader
from napari_rpnn.scene.nodata import mask_markers
from napari_rpnn.scene.raster import Raster, check_size

#: As an invalid value of a `Coding`, the largest that the stored type holds, where a detector saturates.
LARGEST_INTEGER = math.inf
_STRIP_ROWS = 256  # Values are scaled in double precision, in strips that need no second band's memory.
_LARGEST_CELL = 16  # In pieces.


@dataclass(frozen=True)
class Coding:
    """How one band is stored: value = stored * scale + offset, and `nodata` and `invalid` are in stored units."""

    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None
    invalid: tuple[float, ...] = ()  #: A product's own nodata and saturation values.
    unsigned: bool = False  #: Whether signed integers stand for unsigned ones, which NetCDF 3 lacks.
    saturated: float | None = None  #: Invalid too, and marked in `Raster.flagged`.

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def is_invertible(self) -> bool:
        """Whether its scale and offset are numbers, and the scale is not 0."""
        return self.scale != 0 and math.isfinite(self.scale + self.offset)

    @staticmethod
    def combine(in_file: list["Coding"], vendor: Sequence["Coding"], name: str) -> list["Coding"]:
        """Add to a file's codings those of its product, one for each band or for all. Only one scale applies."""
        if len(vendor) not in (0, 1, len(in_file)):
            raise InputError(f"{name} has {len(in_file)} bands, and its product's metadata describes {len(vendor)}.")
        if not all(coding.is_invertible for coding in vendor):
            raise InputError(f"The metadata of {name} is damaged: the scale of a band is zero or not a number.")
        combined = []
        for ours, theirs in zip(in_file, itertools.cycle(vendor or in_file), strict=False):
            scaled = theirs if theirs.is_scaled else ours
            combined.append(replace(scaled, nodata=ours.nodata, invalid=theirs.invalid, saturated=theirs.saturated))
        return combined

    def saturates(self, stored: np.ndarray) -> np.ndarray:
        if self.saturated is None:
            return np.zeros(stored.shape, bool)
        return self._is_nodata(stored, self.saturated)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Convert stored values of shape (row, col) to float32 in the file's units, with NaN for nodata.

        Scaling would hide an undeclared -9999 and the like from the scene's check, so they become NaN here.
        """
        numbers = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        with np.errstate(over="ignore", invalid="ignore"):
            if self.is_scaled:
                values = np.empty(stored.shape, np.float32)
                for top in range(0, len(stored), _STRIP_ROWS):
                    rows = slice(top, top + _STRIP_ROWS)
                    strip = numbers[rows].astype(np.float64)
                    if not self._spans_all_integers(stored.dtype):
                        mask_markers(strip)
                    values[rows] = strip * self.scale + self.offset
            else:
                values = numbers.astype(np.float32)
            for nodata in (self.nodata, self.saturated, *self.invalid):
                if nodata is not None and not math.isnan(nodata):
                    values[self._is_nodata(stored, nodata)] = np.nan
        return values

    def _spans_all_integers(self, dtype: np.dtype) -> bool:
        """Check for packed data, as in our exports: nodata is at an end of the integer range, and -9999 is a value."""
        if dtype.kind != "i" or self.nodata is None:
            return False
        return abs(self.nodata) >= np.iinfo(dtype).max

    @staticmethod
    def _is_nodata(stored: np.ndarray, nodata: float) -> np.ndarray:
        if stored.dtype.kind != "f":
            return stored == np.float64(np.iinfo(stored.dtype).max if nodata == LARGEST_INTEGER else nodata)
        if abs(nodata) > 1e38:  # Headers round the lowest float, each to its own number of digits.
            return stored <= -1e38 if nodata < 0 else stored >= 1e38
        return stored == stored.dtype.type(nodata)


class StoredBands:
    """The bands of an array, in the stored type.

    Where reading one band means reading or decompressing others, each cell of the image is read once, and
    kept band by band in a temporary file. A pass over all bands then costs one pass over the file.

    Args:
        name: The file's name.
        array: Has `shape` and `dtype`, and takes a slice for each axis.
        axes: A letter for each of its axes: y for rows, x for columns, b for any bands and i for any images.
        block: The shape, along its own axes, of the smallest block that it can read; None for single values.
        index: The image to take.
    """

    def __init__(
        self, name: str, array: Any, axes: str = "byx", block: Sequence[int] | None = None, index: int = 0
    ) -> None:
        self.name = name
        self._array = array
        self._axes = axes
        self._index = index
        self.dtype = np.dtype(array.dtype)
        bands, rows, cols = self._in_order(array.shape)
        self.shape = (bands, rows, cols)
        check_size(name, self.shape)
        if self.dtype.kind not in "biuf":
            raise InputError(f"{name} holds complex or other values that are not real numbers.")
        if block is None and axes.endswith("b") and bands > 1:  # One band of a line costs as much as all.
            block = [1] * (len(axes) - 2) + list(array.shape[-2:])
        self._cell = None if block is None else self._grow(self._in_order(block))
        self._lock = threading.Lock()
        self._cache = storage.Bytes(storage.temporary(), 0)
        self._cells: dict[tuple[int, ...], storage.RawArray] = {}

    def _in_order(self, sides: Sequence[int]) -> list[int]:
        """Convert lengths along the array's axes to (band, row, col)."""
        return [int(sides[self._axes.index(axis)]) if axis in self._axes else 1 for axis in "byx"]

    def _grow(self, block: list[int]) -> list[int]:
        """Return the shape of a cell of whole blocks that is large enough to be read efficiently."""
        cell = [min(side, size) for side, size in zip(block, self.shape, strict=True)]
        for axis in (2, 1):
            times = max(1, storage.PIECE_BYTES // (math.prod(cell) * self.dtype.itemsize))
            cell[axis] = min(self.shape[axis], cell[axis] * times)
        # A block that is too large to hold twice is taken in parts.
        bands, rows, cols = cell
        most_rows = _LARGEST_CELL * storage.PIECE_BYTES // (bands * cols * self.dtype.itemsize)
        return [bands, max(1, min(rows, most_rows)), cols]

    def _fetch(self, bands: slice, rows: slice, cols: slice) -> np.ndarray:
        """Read from the array itself, and return (band, row, col)."""
        wanted = {"i": slice(self._index, self._index + 1), "b": bands, "y": rows, "x": cols}
        values = self._array[tuple(wanted[axis] for axis in self._axes)]
        values = values.transpose([self._axes.index(axis) for axis in "ibyx" if axis in self._axes])
        return values.reshape(-1, *values.shape[-2:])

    def read(self, band: int, rows: slice, cols: slice) -> np.ndarray:
        """Read a window of one band, of shape (row, col)."""
        if self._cell is None:
            return self._fetch(slice(band, band + 1), rows, cols)[0]
        down = range(self.shape[1])[rows]
        across = range(self.shape[2])[cols]
        out = np.empty((len(down), len(across)), self.dtype)
        cell_bands, cell_rows, cell_cols = self._cell
        in_cell = band % cell_bands
        for top, out_rows, in_rows in split_by_block(down, cell_rows):
            for left, out_cols, in_cols in split_by_block(across, cell_cols):
                cell = self._load((band - in_cell, top, left), self._cell)
                out[out_rows, out_cols] = cell[in_cell : in_cell + 1, in_rows, in_cols][0]
        return out

    def _load(self, corner: tuple[int, int, int], cell: list[int]) -> Any:
        """Return the cell that starts at a (band, row, col), from the cache if it is there."""
        with self._lock:
            if corner in self._cells:
                return self._cells[corner]
            spans = zip(corner, cell, self.shape, strict=True)
            values = self._fetch(*(slice(start, min(start + side, size)) for start, side, size in spans))
            try:  # Without the cache it is slower, but it leaves half of the disk to others.
                if self._cache.size + values.nbytes <= max(storage.PIECE_BYTES, storage.temporary_room()):
                    start = self._cache.append(np.ascontiguousarray(values, self.dtype))
                    self._cells[corner] = storage.RawArray(self._cache, start, self.dtype, values.shape)
            except OSError:
                self._cache = storage.Bytes(storage.temporary(), 0)
                self._cells = {}
            return values

    def raster(self, codings: Coding | Sequence[Coding], **fields: Any) -> Raster:
        """Return all bands under one coding, or a band for each coding, unread. `fields` are those of `Raster`."""
        each = codings if isinstance(codings, Sequence) else [codings] * self.shape[0]
        shape = (len(each), *self.shape[1:])

        def values(band: int, rows: slice, cols: slice) -> np.ndarray:
            return each[band].decode(self.read(band, rows, cols))

        def saturated(band: int, rows: slice, cols: slice) -> np.ndarray:
            return each[band].saturates(self.read(band, rows, cols))

        if any(coding.saturated is not None for coding in each):
            fields["flagged"] = Raster(any_band([guarded_cube(self.name, shape, saturated)]), self.name)
        scales = {(coding.scale, coding.offset) for coding in each}
        if len(scales) == 1 and self.dtype.kind in "iu":
            fields["scale"] = scales.pop()
        return Raster(guarded_cube(self.name, shape, values), self.name, **fields)


def guarded_cube(name: str, shape: Sequence[int], read: Reader) -> LazyCube:
    """Return a lazy cube of shape (band, row, col) whose read errors name the file."""

    def guarded(band: int, rows: slice, cols: slice) -> np.ndarray:
        with reading(name):
            return read(band, rows, cols)

    return LazyCube(shape, guarded)


def drop_flagged(raster: Raster, flagged: Reader, *files: Path) -> Raster:
    """Return a raster, unread, with NaN wherever `flagged` is true in a window of a band. `files` hold the flags."""
    data = raster.data

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        return np.where(flagged(band, rows, cols), np.nan, data.read_window(band, rows, cols))

    return replace(raster, data=guarded_cube(raster.name, data.shape, read), files=(*raster.files, *files))


def any_band(layers: Sequence[LazyCube]) -> LazyCube:
    """Return one band that is 1 where any band of any of some layers of one size is above 0, and else 0."""

    def read(_: int, rows: slice, cols: slice) -> np.ndarray:
        parts = [layer.read_window(band, rows, cols) > 0 for layer in layers for band in range(len(layer))]
        return np.any(parts, 0).astype(np.float32)

    return LazyCube((1, *layers[0].shape[1:]), read)


def split_by_block(span: range, side: int) -> list[tuple[int, slice, slice]]:
    """Split a range of indices at the edges of blocks of length `side`.

    For each block, return its first index, the slice of `span` that falls in it, and those indices within the block.
    """
    parts = []
    done = 0
    while done < len(span):
        start = span[done] - span[done] % side
        inside = range(span[done], min(span[-1] + 1, start + side), span.step)
        in_span = slice(done, done + len(inside))
        in_block = slice(inside[0] - start, inside[-1] + 1 - start, span.step)
        parts.append((start, in_span, in_block))
        done += len(inside)
    return parts
