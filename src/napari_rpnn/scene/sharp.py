"""Opening the sharp image for reading by windows, with its undeclared nodata masked."""

import math

import numpy as np
from scipy import ndimage

from napari_rpnn.scene import nodata
from napari_rpnn.scene.lazy import LazyCube

# An image of up to this many values is read once and held, since a run reads it again for each band.
_HELD_VALUES = 2**26
_STRIP_ROWS, _OUTLINE_PIXELS = 512, 2**22


def open_sharp(data: LazyCube, min_pixels: int) -> tuple[LazyCube, int]:
    """Return the (K, H, W) image with NaN for nodata, and how many zeros at its edge were taken as nodata.

    Such zeros lie outside a tilted footprint. They count where they form a patch of `min_pixels` in all K bands.
    """
    if data.size <= _HELD_VALUES:
        image = nodata.mask_markers(data[:])
        if (outside := nodata.edge_zeros(np.logical_and.reduce(image == 0), min_pixels)) is not None:
            image[:, outside] = np.nan
        image.flags.writeable = False
        return LazyCube(image.shape, lambda *key: image[key]), 0 if outside is None else int(outside.sum())
    data = nodata.masked(data)
    if all(data[(0, *edge)].all() for edge in (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1])):
        return data, 0
    cell = math.ceil(math.sqrt(data.shape[1] * data.shape[2] / _OUTLINE_PIXELS))
    if (outside := nodata.edge_zeros(_zero_cells(data, cell), 1)) is None:
        return data, 0
    near = ndimage.binary_dilation(outside, np.ones((3, 3)), iterations=2)

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        image = data[band, rows, cols]
        cells = (np.arange(size)[span] // cell for size, span in zip(data.shape[1:], (rows, cols), strict=True))
        image[(image == 0) & near[np.ix_(*cells)]] = np.nan
        return image

    return LazyCube(data.shape, read), int(outside.sum()) * cell**2


def _zero_cells(data: LazyCube, cell: int) -> np.ndarray:
    """Return whether each block of `cell` x `cell` pixels is 0 in every band."""
    strips, step = [], cell * math.ceil(_STRIP_ROWS / cell)
    for top in range(0, data.shape[1], step):
        zero = ~data[:, top : top + step].any(0)
        for axis in (0, 1):
            zero = np.logical_and.reduceat(zero, np.arange(0, zero.shape[axis], cell), axis)
        strips.append(zero)
    return np.concatenate(strips)
