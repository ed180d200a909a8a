"""Choosing the sharp image's bands, and opening it for reading by windows with its undeclared nodata masked."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_rpnn.errors import InputError
from napari_rpnn.notices import note
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, check_size

# An image of up to this many values is read once and held, since a run reads it again for each band.
_HELD_VALUES = 2**26
_STRIP_ROWS, _OUTLINE_PIXELS = 512, 2**22
_SENTINEL2_STACKS = range(10, 14)


def choose_bands(pan: Raster, spec: str | None) -> Raster:
    """Return the sharp image as (K, H, W), with the bands that `spec` selects."""
    check_size(pan.name, pan.data.shape)
    try:
        chosen = bands.select_bands(spec, len(pan.data), pan.wavelengths)
    except InputError as error:
        raise InputError(f"pan_{error}".replace("the cube", pan.name)) from None
    chosen &= True if pan.bad is None or spec or pan.bad.all() else ~pan.bad
    if chosen.sum() > MAX_SHARP_BANDS:
        raise InputError(
            f"{pan.name} has {chosen.sum()} bands, like a cube, and a sharp image may have up to {MAX_SHARP_BANDS}: "
            "choose some of them, or give the cube first."
        )
    data = nodata.masked(pan.data)
    # An empty band would make every pixel nodata, and a constant one, such as an opaque alpha, has no detail.
    varying = [
        index for index in np.flatnonzero(chosen).tolist() if chosen.sum() == 1 or bands.has_contrast(data, index)
    ]
    kept, notes = varying or [int(chosen.argmax())], []
    if flat := sorted({*np.flatnonzero(chosen).tolist()} - {*kept}):
        text = f"Bands of {pan.name} that are all nodata or constant are left out: {_numbers(flat)}."
        notes.append(note("sharp-bands-empty", text))
    if len(kept) > 1 and not spec and (coarse := [index for index in kept if _repeats_pixels(data, index)]) != kept:
        if coarse:
            text = f"Bands of {pan.name} that repeat coarser pixels are left out: {_numbers(coarse)}."
            notes.append(note("sharp-bands-coarse", text))
        kept = [index for index in kept if index not in coarse]
        if len(kept) in _SENTINEL2_STACKS:
            text = (
                f"If bands of {pan.name} were interpolated from coarser pixels, as Sentinel-2's of 20 m often are, "
                "they blur the result: choose the others as the sharp bands."
            )
            notes.append(note("sharp-bands-maybe-coarse", text))
    wavelengths, fwhm = (None if values is None else values[kept] for values in (pan.wavelengths, pan.fwhm))
    return replace(pan, data=pan.data.select(kept), wavelengths=wavelengths, fwhm=fwhm, notes=(*pan.notes, *notes))


def _numbers(indices: list[int]) -> str:
    return bands.format_ranges([index + 1 for index in indices])


def _repeats_pixels(data: LazyCube, band: int) -> bool:
    """Check in the middle of a band whether every other row and column, or more, repeats the one before it."""
    image = data[band, *(slice(max(size // 2 - 64, 0), size // 2 + 64) for size in data.shape[1:])]
    repeats = [~(np.abs(np.diff(image, axis=axis)) > 0).any(1 - axis) for axis in (0, 1)]
    return all(own.sum() > 0.4 * own.size and np.diff(own).sum() > 8 for own in repeats)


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
