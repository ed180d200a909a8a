"""Windows of an image: tiles, margins and samples."""

import math

import numpy as np

from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import Window

_CHUNK_VALUES = 2**23  # 64 MB in float64.


def full_window(shape: tuple[int, ...]) -> Window:
    """Return the window that covers an image whose last two axes are (row, col)."""
    return slice(0, shape[-2]), slice(0, shape[-1])


def tiles(shape: tuple[int, ...], side: int) -> list[Window]:
    """Split an image into windows of nearly equal size, at most `side` pixels a side, that do not overlap."""

    def spans(size: int) -> list[slice]:
        step = math.ceil(size / math.ceil(size / side))
        return [slice(start, min(start + step, size)) for start in range(0, size, step)]

    return [(rows, cols) for rows in spans(shape[-2]) for cols in spans(shape[-1])]


def tiles_in(area: Window, side: int) -> list[Window]:
    """Split a window into tiles of nearly equal size, at most `side` pixels a side."""
    rows, cols = area
    return [shifted(tile, rows.start, cols.start) for tile in tiles(window_shape(area), side)]


def shifted(window: Window, down: int, right: int) -> Window:
    rows, cols = window
    return slice(rows.start + down, rows.stop + down), slice(cols.start + right, cols.stop + right)


def windows_around(wanted: np.ndarray, window: Window, margin: int) -> list[Window]:
    """Cover the `wanted` pixels (row, col) in a window by smaller ones, where that saves work.

    Each window is taken to cost its area with a `margin` on every side.
    """

    def cost(parts: list[Window]) -> int:
        return sum((height + 2 * margin) * (width + 2 * margin) for height, width in map(window_shape, parts))

    part = wanted[window]
    if not part.any():
        return []
    rows = np.flatnonzero(part.any(1)).tolist()
    cols = np.flatnonzero(part.any(0)).tolist()
    box = shifted((slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)), window[0].start, window[1].start)
    side = max(window_shape(box))
    if side <= 2 * margin or wanted[box].mean() > 0.5:
        return [box]
    halves = tiles_in(box, math.ceil(side / 2))
    split = [piece for half in halves for piece in windows_around(wanted, half, margin)]
    return min([box], split, key=cost)


def add_margin(window: Window, margin: int, shape: tuple[int, ...]) -> Window:
    """Grow a window by `margin` pixels on each side, clipped to the image."""
    rows, cols = (
        slice(max(span.start - margin, 0), min(span.stop + margin, size))
        for span, size in zip(window, shape[-2:], strict=True)
    )
    return rows, cols


def relative_window(inner: Window, outer: Window) -> Window:
    """Return the position of `inner` in an array that holds `outer`."""
    rows, cols = outer
    return shifted(inner, -rows.start, -cols.start)


def window_around(row: int, col: int, side: int, shape: tuple[int, ...]) -> Window:
    """Return the window of `side` pixels centred on a pixel, moved inside the image and clipped to it."""
    height, width = shape[-2:]
    top = max(min(row - side // 2, height - side), 0)
    left = max(min(col - side // 2, width - side), 0)
    return slice(top, min(top + side, height)), slice(left, min(left + side, width))


def sample_windows(valid: np.ndarray, side: int, count: int, rng: np.random.Generator) -> list[Window]:
    """Draw `count` windows around random pixels of the mask `valid` (row, col). A small image is returned whole."""
    if valid.size <= count * side**2:
        return [full_window(valid.shape)]
    per_row = valid.sum(axis=1)
    if not per_row.any():
        return []
    rows = rng.choice(len(valid), count, p=per_row / per_row.sum())
    return [window_around(int(row), int(rng.choice(np.flatnonzero(valid[row]))), side, valid.shape) for row in rows]


def chunks(shape: tuple[int, int, int]) -> list[Window]:
    """Split a (band, row, col) cube into windows, each small enough to hold with all its bands in float64.

    They start at multiples of 32, and of 256 where the bands allow, to suit Q2n's blocks and files' tiles.
    """
    side = next((side for side in (512, 256, 128, 64) if shape[0] * side**2 <= _CHUNK_VALUES), 32)
    rows, cols = ([slice(start, min(start + side, size)) for start in range(0, size, side)] for size in shape[1:])
    return [(down, across) for down in rows for across in cols]


def union(first: Window, second: Window) -> Window:
    """Return the smallest window that holds both."""
    rows, cols = (slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return rows, cols


def intersection(first: Window, second: Window) -> Window:
    """Return the part that two windows share. Its slices run backward if there is none."""
    rows, cols = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return rows, cols
