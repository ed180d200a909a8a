"""A cube that reads or computes only the part that is asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

#: Rows and columns, as slices with a start and a stop inside the image.
Window = tuple[slice, slice]
#: `read(band, rows, cols)`. The slices are not empty, lie inside the image and have a positive step.
Reader = Callable[[int, slice, slice], np.ndarray]


class LazyCube:
    """A read-only float32 array of shape (band, row, col), with NaN for nodata.

    It takes integers and slices on each axis, and a list of bands.

    Attributes:
        shape: (band, row, col).
        read_window: Reads a (row, col) window of one band, without the checks and the copy that indexing makes.
            It may be called from any thread.
    """

    dtype = np.dtype(np.float32)
    ndim = 3

    def __init__(self, shape: Sequence[int], read: Reader) -> None:
        self.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        self.read_window = read

    @classmethod
    def wrap(cls, array: Any) -> "LazyCube":
        """View anything that slices like a (band, row, col) array, without reading it."""
        if isinstance(array, LazyCube):
            return array

        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            part = array[band, rows, cols]
            with np.errstate(over="ignore"):  # A float64 nodata of -1e308 becomes infinite, which is nodata too.
                return np.ma.filled(np.asanyarray(part).astype(np.float32), np.nan)

        return cls(array.shape, read)

    @classmethod
    def concatenate(cls, cubes: Sequence["LazyCube"]) -> "LazyCube":
        """Put the bands of some cubes of one size after each other, without reading them."""
        sources = [(cube, band) for cube in cubes for band in range(len(cube))]

        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            cube, band_in_cube = sources[band]
            return cube.read_window(band_in_cube, rows, cols)

        return cls((len(sources), *cubes[0].shape[1:]), read)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    def __len__(self) -> int:
        return self.shape[0]

    def select(self, bands: Sequence[int] | None = None, window: Window | None = None) -> "LazyCube":
        """Select bands by index and a window, without reading them. The window's slices may have a step."""
        chosen = range(len(self)) if bands is None else [int(band) for band in bands]
        window = window or (slice(None), slice(None))
        down = range(self.shape[1])[window[0]]
        across = range(self.shape[2])[window[1]]
        return LazyCube(
            (len(chosen), len(down), len(across)),
            lambda band, rows, cols: self.read_window(chosen[band], _slice(down[rows]), _slice(across[cols])),
        )

    def __getitem__(self, key: Any) -> np.ndarray:
        band_key, row_key, col_key = _three_keys(key)
        bands = np.arange(len(self))[band_key]
        rows, row_finish = _ascending(range(self.shape[1])[row_key])
        cols, col_finish = _ascending(range(self.shape[2])[col_key])
        values = np.empty((bands.size, len(rows), len(cols)), np.float32)
        if values.size:
            for index, band in enumerate(bands.flat):
                values[index] = self.read_window(int(band), _slice(rows), _slice(cols))
        band_finish = slice(None) if bands.ndim else 0
        return values[band_finish, row_finish, col_finish]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:].astype(dtype or self.dtype, copy=False)


def _slice(span: range) -> slice:
    return slice(span.start, span[-1] + 1, span.step)


def _three_keys(key: Any) -> tuple[Any, ...]:
    """Spell out an index with one entry for each axis."""
    keys = key if isinstance(key, tuple) else (key,)
    gap = next((axis for axis, entry in enumerate(keys) if entry is Ellipsis), len(keys))
    before = keys[:gap]
    after = keys[gap + 1 :]
    return before + (slice(None),) * (3 - len(before) - len(after)) + after


def _ascending(chosen: int | range) -> tuple[range, int | slice]:
    """Return the indices to read, and the key that then drops their axis or reverses it, if `chosen` asks for that."""
    if not isinstance(chosen, range):
        return range(chosen, chosen + 1), 0
    if chosen.step < 0:
        return chosen[::-1], slice(None, None, -1)
    return chosen, slice(None)
