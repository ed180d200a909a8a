"""Finding the fill that a file does not declare."""

import numpy as np
from scipy import ndimage

from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.lazy import LazyCube

_MARKERS = (-9999.0, -32768.0)
_HUGE = 1e30
_MASK_SAMPLE_BANDS = 12  # So many bands across the spectrum tell as well as all, and spare a large cube a whole pass.


def without_markers(image: np.ndarray) -> np.ndarray:
    """Set the customary markers of fill (-9999, -32768, +-3.4e38, infinities) to NaN, in place."""
    low, high = np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)
    if low <= max(_MARKERS) or high >= _HUGE:
        image[(image <= -_HUGE) | (image >= _HUGE) | np.isin(image, _MARKERS)] = np.nan
    return image


def masked(cube: LazyCube, fill: np.ndarray | None = None) -> LazyCube:
    """The cube with NaN for the markers, and for `fill` of shape (row, col)."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        image = without_markers(cube[band, rows, cols])
        if fill is not None:
            image[fill[rows, cols]] = np.nan
        return image

    return LazyCube(cube.shape, read)


def outer_zeros(zero: np.ndarray, least: int) -> np.ndarray | None:
    """The patches of `zero` (row, col) that touch the image's edge and have `least` pixels, if any.

    These lie outside a tilted footprint. Zeros elsewhere are values, such as dark water.
    """
    if not (zero[[0, -1]].any() or zero[:, [0, -1]].any()):
        return None
    labels, count = ndimage.label(zero)
    sizes = sum(np.bincount(strip.ravel(), minlength=count + 1) for strip in np.array_split(labels, 16))
    outer = np.zeros(count + 1, bool)
    outer[labels[[0, -1]]] = outer[labels[:, [0, -1]]] = True
    outer &= sizes >= least
    outer[0] = False
    return outer[labels] if outer.any() else None


def footprint(cube: LazyCube, bands: np.ndarray) -> np.ndarray | None:
    """The pixels that are 0 in all of `bands`, if any. With few bands, only those that touch the edge."""
    zero = np.ones(cube.shape[1:], bool)
    for band in evenly_spaced(bands, _MASK_SAMPLE_BANDS):
        zero &= cube[band] == 0
        if not zero.any():
            return None
    return zero if len(bands) > 3 else outer_zeros(zero, 1)


def ground(cube: LazyCube, bands: np.ndarray) -> np.ndarray:
    """The pixels that have a value in any of `bands`."""
    valid = np.zeros(cube.shape[1:], bool)
    for band in evenly_spaced(bands, _MASK_SAMPLE_BANDS):
        valid |= np.isfinite(cube[band])
        if valid.all():
            break
    return valid
