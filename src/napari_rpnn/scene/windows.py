"""Windows of an image: tiles, margins and samples."""

import math

import numpy as np

from napari_rpnn.scene.lazy import Window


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
    top, left = area[0].start, area[1].start
    parts = tiles((area[0].stop - top, area[1].stop - left), side)
    return [
        (slice(top + rows.start, top + rows.stop), slice(left + cols.start, left + cols.stop)) for rows, cols in parts
    ]


def windows_around(wanted: np.ndarray, window: Window, margin: int) -> list[Window]:
    """Cover the `wanted` pixels (row, col) in a window by smaller ones, where that saves work.

    Each window is taken to cost its area with a `margin` on every side.
    """

    def cost(parts: list[Window]) -> int:
        return sum(math.prod(span.stop - span.start + 2 * margin for span in part) for part in parts)

    part = wanted[window]
    if not part.any():
        return []
    rows, cols = (
        slice(span.start + int(found[0]), span.start + int(found[-1]) + 1)
        for span, found in zip(window, (np.flatnonzero(part.any(1)), np.flatnonzero(part.any(0))), strict=True)
    )
    side = max(rows.stop - rows.start, cols.stop - cols.start)
    if side <= 2 * margin or wanted[rows, cols].mean() > 0.5:
        return [(rows, cols)]
    halves = tiles_in((rows, cols), math.ceil(side / 2))
    split = [piece for half in halves for piece in windows_around(wanted, half, margin)]
    return min([(rows, cols)], split, key=cost)


def add_margin(window: Window, margin: int, shape: tuple[int, ...]) -> Window:
    """Grow a window by `margin` pixels on each side, clipped to the image."""
    rows, cols = (
        slice(max(span.start - margin, 0), min(span.stop + margin, size))
        for span, size in zip(window, shape[-2:], strict=True)
    )
    return rows, cols


def relative_window(inner: Window, outer: Window) -> Window:
    """Return the position of `inner` in an array that holds `outer`."""
    rows, cols = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))
    return rows, cols


def window_around(row: int, col: int, side: int, shape: tuple[int, ...]) -> Window:
    """Return the window of `side` pixels centred on a pixel, moved inside the image and clipped to it."""
    starts = [max(min(at - side // 2, size - side), 0) for at, size in zip((row, col), shape[-2:], strict=True)]
    return slice(starts[0], min(starts[0] + side, shape[-2])), slice(starts[1], min(starts[1] + side, shape[-1]))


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
    side = next((side for side in (512, 256, 128, 64) if shape[0] * side**2 <= 2**23), 32)
    rows, cols = ([slice(at, min(at + side, size)) for at in range(0, size, side)] for size in shape[1:])
    return [(down, across) for down in rows for across in cols]


def union(first: Window, second: Window) -> Window:
    """Return the smallest window that holds both."""
    rows, cols = (slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return rows, cols


def intersection(first: Window, second: Window) -> Window:
    """Return the part that two windows share. Its slices run backward if there is none."""
    rows, cols = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return rows, cols
