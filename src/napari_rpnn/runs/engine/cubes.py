"""A result and its predicted error as lazy cubes, in which a band that is not fused is NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import LazyCube

if TYPE_CHECKING:
    from napari_rpnn.runs.engine.fusion import Fusion


@dataclass(frozen=True)
class BandOrigin:
    """How a band was fused: its `index` in the scene, its `beta`, and its shift and blur if they were recorded."""

    index: int
    beta: float
    model: BandModel | None


def cube_with_gaps(shape: tuple[int, int, int], read: Callable[[int, slice, slice], np.ndarray | None]) -> LazyCube:
    """Return a cube (band, row, col) that is NaN in the bands for which `read` gives None."""
    gap = np.broadcast_to(np.float32("nan"), shape[1:])

    def read_or_fill(band: int, rows: slice, cols: slice) -> np.ndarray:
        part = read(band, rows, cols)
        return gap[rows, cols].copy() if part is None else part

    return LazyCube(shape, read_or_fill)


def error_cube(
    fused: LazyCube, count: int, origin_of: Callable[[int], BandOrigin | None], get_fusion: Callable[[], "Fusion"]
) -> LazyCube:
    """Return the predicted standard error of `count` bands, (band, row, col), computed where it is read.

    Args:
        fused: The result, with each band at its index in the scene.
        count: How many bands the error has.
        origin_of: Tells how the band at some place among those was fused, or None if it was not.
        get_fusion: Gives the fusion, whose method must predict an error. It is not called until a band is read.
    """

    def read(place: int, rows: slice, cols: slice) -> np.ndarray | None:
        origin = origin_of(place)
        if origin is None:
            return None
        fusion = get_fusion()
        model = origin.model or fusion.calibration.model
        error = fusion.error(origin.index, model, origin.beta, fused.select([origin.index]))
        assert error is not None
        return error.read_window(0, rows, cols)

    return cube_with_gaps((count, *fused.shape[1:]), read)
