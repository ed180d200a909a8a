"""Choosing the sharp image's bands, and opening it for reading by windows with its undeclared nodata masked."""

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.notices import Notice, note
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.collars import Witness, find_collars, rims_notice, without_rims
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, check_size, take_bands, with_notes

# An image of up to this many values is read once and held, since a run reads it again for each band.
_HELD_VALUES = 2**26
_SENTINEL2_STACKS = range(10, 14)


def choose_bands(pan: Raster, spec: str | None) -> Raster:
    """Return the sharp image as (K, H, W), with the bands that `spec` selects."""
    check_size(pan.name, pan.data.shape)
    try:
        chosen = bands.select_bands(spec, len(pan.data), pan.wavelengths, pan.band_names)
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
    kept = varying or [int(chosen.argmax())]
    notes = []
    if flat := sorted({*np.flatnonzero(chosen).tolist()} - {*kept}):
        text = f"Bands of {pan.name} that are all nodata or constant are left out: {_numbers(flat)}."
        notes.append(note("sharp-bands-empty", text))
    if len(kept) > 1 and not spec and (coarse := [index for index in kept if _repeats_pixels(data, index)]) != kept:
        if coarse:
            text = f"Bands of {pan.name} that repeat coarser pixels are left out: {_numbers(coarse)}."
            notes.append(note("sharp-bands-coarse", text))
        kept = [index for index in kept if index not in coarse]
        if len(kept) in _SENTINEL2_STACKS and not pan.product:
            text = (
                f"If bands of {pan.name} were interpolated from coarser pixels, as Sentinel-2's of 20 m often are, "
                "they blur the result: choose the others as the sharp bands."
            )
            notes.append(note("sharp-bands-maybe-coarse", text))
    return with_notes(take_bands(pan, kept), *notes)


def _numbers(indices: list[int]) -> str:
    return bands.format_ranges([index + 1 for index in indices])


def _repeats_pixels(data: LazyCube, band: int) -> bool:
    """Check in the middle of a band whether every other row and column, or more, repeats the one before it."""
    image = data[band, *(slice(max(size // 2 - 64, 0), size // 2 + 64) for size in data.shape[1:])]
    repeats = [~(np.abs(np.diff(image, axis=axis)) > 0).any(1 - axis) for axis in (0, 1)]
    return all(along_axis.sum() > 0.4 * along_axis.size and np.diff(along_axis).sum() > 8 for along_axis in repeats)


def open_sharp(data: LazyCube, least_pixels: int, witness: Witness) -> tuple[LazyCube, list[Notice]]:
    """Return the (K, H, W) image with NaN for nodata, and notices of any collar of at least `least_pixels`."""
    data = nodata.masked(data)
    held = data.size <= _HELD_VALUES
    plain = data = _in_memory(data) if held else data
    notices = []
    for collar in find_collars(data, range(len(data)), least_pixels, witness):
        data = collar.removed_from(data)
        text = f"{collar.pixels:,} pixels at the PAN's edge are {collar.value:g}, and are taken as nodata."
        notices.append(note("pan-collar", text))
    if held:
        data, rims = without_rims(data, range(len(data)))
        notices += [rims_notice("the sharp image", rims)] if rims else []
    return _in_memory(data) if held and data is not plain else data, notices


def _in_memory(data: LazyCube) -> LazyCube:
    image = data[:]
    image.flags.writeable = False
    return LazyCube(image.shape, lambda *key: image[key])
