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
        key = key if isinstance(key, tuple) else (key,)
        if (at := next((i for i, k in enumerate(key) if k is Ellipsis), None)) is not None:
            key = key[:at] + (slice(None),) * (4 - len(key)) + key[at + 1 :]
        band_key, *place = key + (slice(None),) * (3 - len(key))
        bands = np.arange(len(self))[band_key]
        picks = [range(size)[k] for size, k in zip(self.shape[1:], place, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        out = np.empty((bands.size, len(spans[0]), len(spans[1])), np.float32)
        if out.size:
            rows, cols = (_slice(span if span.step > 0 else span[::-1]) for span in spans)
            for i, band in enumerate(bands.flat):
                out[i] = self.read_window(int(band), rows, cols)
        after = [slice(None, None, 1 if p.step > 0 else -1) if isinstance(p, range) else 0 for p in picks]
        return out[(slice(None) if bands.ndim else 0, *after)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:].astype(dtype or self.dtype, copy=False)


def _slice(span: range) -> slice:
    return slice(span.start, span[-1] + 1, span.step)
