"""Quality layers, whose integers flag clouds and faults, and the masks that are made of them."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.pixels import Coding, any_band
from napari_rpnn.formats.readers.bands import stack_rasters
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster

#: Says of an array of integer flags which are set.
FlagTest = Callable[[np.ndarray], np.ndarray]


def open_flags(path: Path) -> Raster:
    """Open a quality layer as numbers, even if it has a palette."""
    return open_image(path, [Coding()])


def open_mask(layers: Sequence[tuple[Path, FlagTest]]) -> Raster | None:
    """Join the first bands of quality layers of one grid into a mask of 0 and 1. Each comes with its test."""
    masks = [mask_where(open_flags(path), test) for path, test in layers]
    if not masks:
        return None
    stack = stack_rasters(masks[0].name, masks)
    return Raster(any_band([stack.data]), stack.name, stack.files, grid=stack.grid)


def mask_where(layer: Raster, test: FlagTest, bands: Sequence[int] = (0,)) -> Raster:
    """Return a mask that is 1 where the integers in any of some `bands` of a quality layer pass a `test`."""
    if max(bands) >= len(layer.data):
        raise InputError(
            f"{layer.name} has {len(layer.data)} bands, and its clouds should be in band {max(bands) + 1}."
        )
    flags = layer.data.select(bands)

    def passed(band: int, rows: slice, cols: slice) -> np.ndarray:
        return test(as_integers(flags.read_window(band, rows, cols)))

    return Raster(any_band([LazyCube(flags.shape, passed)]), layer.name, layer.files, grid=layer.grid)


def as_integers(flags: np.ndarray) -> np.ndarray:
    """Convert the floats that a layer is read as. Its nodata becomes 0."""
    return np.nan_to_num(flags).astype(np.int32)


def is_one(flags: np.ndarray) -> np.ndarray:
    return flags == 1
