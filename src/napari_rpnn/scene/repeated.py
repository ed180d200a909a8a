"""Undoing a resampling by nearest neighbour, which has repeated each of a cube's pixels over a block of finer ones."""

from dataclasses import replace

import numpy as np
from affine import Affine

from napari_rpnn.notices import note
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.raster import Grid, Raster, with_geolocation

_SIDE = 512
_LEAST_STEPS = 4


def without_repeats(cube: Raster) -> Raster | None:
    """Return a cube on its own pixels, unread, or None unless it repeats them in blocks of one size."""
    starts = [max(size // 2 - _SIDE // 2, 0) for size in cube.data.shape[1:]]
    bands = evenly_spaced(np.arange(len(cube.data)), 3).tolist()
    image = cube.data[bands, starts[0] : starts[0] + _SIDE, starts[1] : starts[1] + _SIDE]
    picks = []
    for axis, start in enumerate(starts):
        changes = start + 1 + np.flatnonzero((np.abs(np.diff(image, axis=1 + axis)) > 0).any((0, 2 - axis)))
        if len(changes) < _LEAST_STEPS or (period := int(np.gcd.reduce(np.diff(changes)))) < 2:
            return None
        picks.append(slice(int(changes[0]) % period, None, period))
    rows, cols = picks
    if not cube.grid and (rows.start or cols.start):
        return None
    blocks = Affine.translation(cols.start, rows.start) @ Affine.scale(cols.step, rows.step)
    text = f"{cube.name} repeats each pixel {rows.step} x {cols.step} times, and is taken at its own pixel size."
    return replace(
        with_geolocation(cube, None),
        data=cube.data.select(window=(rows, cols)),
        grid=cube.grid and Grid.of(cube.grid.affine @ blocks, cube.grid.crs),
        notes=(*cube.notes, note("repeats-undone", text)),
    )
