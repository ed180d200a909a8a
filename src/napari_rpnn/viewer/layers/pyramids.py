"""Lazy cubes as the arrays and pyramids that napari's image layers take, and back."""

from functools import lru_cache
from typing import Any

import numpy as np

from napari_rpnn.scene.lazy import LazyCube

#: An image with a longer side than this is shown as a pyramid.
MAX_SINGLE_SCALE_SIDE = 2048
# napari reads the whole coarsest level for its thumbnail, each time that the band changes.
_MAX_COARSEST_SIDE = 160
_CACHED_WINDOWS = 16
_MAX_CACHED_PIXELS = 2**21


class LazyImage:
    """A lazy cube of one band, as an array of (row, col)."""

    dtype: Any = LazyCube.dtype
    ndim = 2

    def __init__(self, cube: LazyCube) -> None:
        self.cube = cube
        self.size = cube.size
        self.shape: tuple[int, ...] = cube.shape[1:]

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.cube[(0, *key) if isinstance(key, tuple) else (0, key)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class PyramidLevel(LazyCube):
    """A level of a pyramid. Indexing it with three slices gives another lazy cube, and reads nothing.

    napari crops all bands to the tile in view before it picks one, which would otherwise read them all.
    """

    def __init__(self, cube: LazyCube) -> None:
        super().__init__(cube.shape, cube.read_window)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and [type(part) for part in key] == [slice] * 3:
            bands: slice = key[0]
            return PyramidLevel(self.select(range(len(self))[bands], key[1:]))
        return super().__getitem__(key)


def is_large(shape: tuple[int, ...]) -> bool:
    return max(shape[-2:]) > MAX_SINGLE_SCALE_SIDE


def lazy_layer_data(cube: LazyCube, *, flat: bool = False) -> Any:
    """Return a layer's data for a cube: one lazy array, or a pyramid of them. With `flat`, they are (row, col)."""
    if not is_large(cube.shape):
        return LazyImage(cube) if flat else cube
    return [LazyImage(level) if flat else PyramidLevel(level) for level in pyramid_of(cube, 0)]


def pyramid_of(cube: LazyCube, max_whole_side: int) -> list[LazyCube]:
    """Return the cube, unread, and if it has a longer side than `max_whole_side` its ever coarser levels."""
    levels = [cube]
    while max(cube.shape[1:]) > max_whole_side and max(levels[-1].shape[1:]) > _MAX_COARSEST_SIDE:
        levels.append(levels[-1].select(window=(slice(None, None, 2),) * 2))
    return levels


def with_cache(cube: LazyCube) -> LazyCube:
    """Keep the last few windows of a cube that is slow to read, since each new stretch or swipe asks for them again."""

    @lru_cache(_CACHED_WINDOWS)
    def cached(band: int, rows: range, cols: range) -> np.ndarray:
        return cube.read_window(band, *(slice(span.start, span.stop, span.step) for span in (rows, cols)))

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        down = range(cube.shape[1])[rows]
        across = range(cube.shape[2])[cols]
        small = len(down) * len(across) <= _MAX_CACHED_PIXELS
        return cached(band, down, across) if small else cube.read_window(band, rows, cols)

    return LazyCube(cube.shape, read)


def as_cube(data: Any, *, bands_last: bool = False) -> LazyCube:
    """View any array of two or three axes as a lazy (band, row, col) cube. Leading axes of length 1 are dropped."""
    if isinstance(data, LazyCube) and not bands_last:
        return data.select()
    lead = (0,) * max(len(data.shape) - 3, 0)
    shape = tuple(data.shape[-3:])
    if len(shape) == 2:
        return LazyCube((1, *shape), lambda _, rows, cols: _as_float(data[rows, cols]))
    if bands_last:
        return LazyCube((shape[2], *shape[:2]), lambda band, rows, cols: _as_float(data[*lead, rows, cols, band]))
    return LazyCube(shape, lambda band, rows, cols: _as_float(data[*lead, band, rows, cols]))


def _as_float(window: Any) -> np.ndarray:
    """Convert (row, col) of any type to float32, with NaN where it is masked."""
    return LazyCube.wrap(np.asanyarray(window)[None])[0]
