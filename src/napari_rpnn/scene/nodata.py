"""Finding the nodata that a file does not declare."""

import numpy as np
from scipy import ndimage

from napari_rpnn.scene.bands import evenly_spaced, has_contrast
from napari_rpnn.scene.lazy import LazyCube

_MARKERS = (-9999.0, -32768.0)
_HUGE = 1e30
# Masks are found from this many bands across the spectrum, which saves a pass over a large cube.
_MASK_SAMPLE_BANDS = 12


def mask_markers(image: np.ndarray) -> np.ndarray:
    """Set the customary nodata values (-9999, -32768, +-3.4e38, infinities) of a float image to NaN, in place."""
    low, high = np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)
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


def edge_zeros(zero: np.ndarray, min_pixels: int) -> np.ndarray | None:
    """Return the patches of the mask `zero` (row, col) that touch the image's edge and have `min_pixels`, or None.

    These lie outside a tilted footprint. Zeros elsewhere are values, such as dark water.
    """
    if not (zero[[0, -1]].any() or zero[:, [0, -1]].any()):
        return None
    labels, count = ndimage.label(zero)
    sizes = sum(np.bincount(strip.ravel(), minlength=count + 1) for strip in np.array_split(labels, 16))
    outer = np.zeros(count + 1, bool)
    outer[labels[[0, -1]]] = outer[labels[:, [0, -1]]] = True
    outer &= sizes >= min_pixels
    outer[0] = False
    return outer[labels] if outer.any() else None


def zeros_in_all_bands(cube: LazyCube, selected: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """Return the (row, col) mask of the pixels that are 0 across the whole spectrum, or None if there are none.

    In a cube of three bands or fewer, only patches that touch the edge count.

    Args:
        cube: All bands of the input.
        selected: The indices of the usable bands that are to be fused.
        others: The indices of the unselected bands that are not marked bad. Water can be 0 in every selected band.
            A few of these are read, and only if the selected bands share zeros.
    """
    zero, count = np.ones(cube.shape[1:], bool), len(selected)
    for band in evenly_spaced(selected, _MASK_SAMPLE_BANDS):
        zero &= cube[band] == 0
        if not zero.any():
            return None
    for group in np.array_split(others, _MASK_SAMPLE_BANDS):
        if (other := next((band for band in group if has_contrast(cube, band)), None)) is not None:
            zero &= cube[other] == 0
            count += 1
        if not zero.any():
            return None
    return zero if count > 3 else edge_zeros(zero, 1)


def valid_pixels(cube: LazyCube, bands: np.ndarray) -> np.ndarray:
    """Return the (row, col) mask of the pixels that have a value in any of the bands with these indices."""
    valid = np.zeros(cube.shape[1:], bool)
    for band in evenly_spaced(bands, _MASK_SAMPLE_BANDS):
        valid |= np.isfinite(cube[band])
        if valid.all():
            break
    return valid
