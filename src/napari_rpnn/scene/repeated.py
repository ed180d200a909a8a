"""Undoing a resampling by nearest neighbour, which has repeated each of a cube's pixels over a block of finer ones."""

from dataclasses import replace

import numpy as np
from affine import Affine

from napari_rpnn.notices import note
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.raster import Grid, Raster, with_geolocation

# A few bands are searched in the middle of the image, and must change at least so many times along each axis.
_BANDS = 3
_SIDE = 512
_LEAST_CHANGES = 4


def without_repeats(cube: Raster) -> Raster | None:
    """Return a cube on its own pixels, unread, or None unless it repeats them in blocks of one size."""
    top, left = (max(size // 2 - _SIDE // 2, 0) for size in cube.data.shape[1:])
    bands = evenly_spaced(np.arange(len(cube.data)), _BANDS).tolist()
    image = cube.data[bands, top : top + _SIDE, left : left + _SIDE]
    rows = _block_starts(image, top)
    cols = _block_starts(image.swapaxes(1, 2), left)
    if rows is None or cols is None:
        return None
    if not cube.grid and (rows.start or cols.start):  # Nothing could record that it then starts elsewhere.
        return None
    blocks = Affine.translation(cols.start, rows.start) @ Affine.scale(cols.step, rows.step)
    text = f"{cube.name} repeats each pixel {rows.step} x {cols.step} times, and is taken at its own pixel size."
    return replace(
        with_geolocation(cube, None),
        data=cube.data.select(window=(rows, cols)),
        grid=cube.grid and Grid.of(cube.grid.affine @ blocks, cube.grid.crs),
        notes=(*cube.notes, note("repeats-undone", text)),
    )


def _block_starts(part: np.ndarray, top: int) -> slice | None:
    """Return the first row of each block of equal rows, given a `part` (band, row, col) that starts at row `top`."""
    differs_from_last = (np.abs(np.diff(part, axis=1)) > 0).any((0, 2))
    changes = top + 1 + np.flatnonzero(differs_from_last)
    if len(changes) < _LEAST_CHANGES:
        return None
    period = int(np.gcd.reduce(np.diff(changes)))
    return slice(int(changes[0]) % period, None, period) if period > 1 else None
