"""Finding the nodata that a file does not declare."""

import numpy as np

from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.lazy import LazyCube

_MARKERS = (-9999.0, -32768.0)
_HUGE = 1e30  # Beyond any measurement, and below the ends of float32 however a header rounds them.
# Masks are found from this many bands across the spectrum, which saves a pass over a large cube.
_MASK_SAMPLE_BANDS = 12


def mask_markers(image: np.ndarray) -> np.ndarray:
    """Set the customary nodata values (-9999, -32768, +-3.4e38, infinities) of a float image to NaN, in place."""
    low = np.fmin.reduce(image, axis=None)
    high = np.fmax.reduce(image, axis=None)
    if low <= max(_MARKERS) or high >= _HUGE:
        image[(image <= -_HUGE) | (image >= _HUGE) | np.isin(image, _MARKERS)] = np.nan
    return image


def masked(cube: LazyCube, mask: np.ndarray | None = None) -> LazyCube:
    """Return the cube, unread, with NaN for the customary nodata values and where `mask` (row, col) is True."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        image = mask_markers(cube[band, rows, cols])
        if mask is not None:
            image[mask[rows, cols]] = np.nan
        return image

    return LazyCube(cube.shape, read)


def valid_pixels(cube: LazyCube, bands: np.ndarray) -> np.ndarray:
    """Return the (row, col) mask of the pixels that have a value in any of the bands with these indices."""
    valid = np.zeros(cube.shape[1:], bool)
    for band in evenly_spaced(bands, _MASK_SAMPLE_BANDS):
        valid |= np.isfinite(cube[band])
        if valid.all():
            break
    return valid
