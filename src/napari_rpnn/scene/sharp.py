"""Choosing the sharp image's bands, and opening it for reading by windows with its undeclared nodata masked."""

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.notices import Notice, note
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.collars import Witness, find_collars
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, check_size, take_bands, with_notes
from napari_rpnn.scene.rims import rims_notice, without_rims

# An image of up to this many values is read once and held, since a run reads it again for each band.
_HELD_VALUES = 2**26
_SENTINEL2_STACKS = range(10, 14)  # How many bands a stack of all its pixel sizes has.
# A band repeats its pixels if, in a square of this side, this share of the lines equal the one before, and the
# lines go from equal to different or back more than so many times, which flat ground does not cause.
_REPEAT_SIDE = 128
_REPEAT_SHARE = 0.4
_REPEAT_CHANGES = 8


def choose_bands(pan: Raster, spec: str | None, screen: bool) -> Raster:
    """Return the sharp image as (K, H, W), with the bands that `spec` selects.

    With `screen`, a sample of each is read, and those without detail of their own are left out.
    """
    check_size(pan.name, pan.data.shape)
    try:
        chosen = bands.select_bands(spec, len(pan.data), pan.wavelengths, pan.band_names)
    except InputError as error:
        raise InputError(f"pan_{error}".replace("the cube", pan.name)) from None
    if not spec and pan.bad is not None and not pan.bad.all():
        chosen &= ~pan.bad
    if chosen.sum() > MAX_SHARP_BANDS:
        raise InputError(
            f"{pan.name} has {chosen.sum()} bands, like a cube, and a sharp image may have up to {MAX_SHARP_BANDS}: "
            "choose some of them, or give the cube first."
        )
    kept = np.flatnonzero(chosen).tolist()
    notes: list[str] = []
    if screen and len(kept) > 1:
        kept = _without_flat(pan, kept, notes)
    if screen and len(kept) > 1 and not spec:
        kept = _without_coarse(pan, kept, notes)
    return with_notes(take_bands(pan, kept), *notes)


def _without_flat(pan: Raster, chosen: list[int], notes: list[str]) -> list[int]:
    """Leave out empty bands, which would make every pixel nodata, and constant ones such as an opaque alpha."""
    data = nodata.masked(pan.data)
    kept = [band for band in chosen if bands.has_contrast(data, band)] or chosen[:1]
    if flat := [band for band in chosen if band not in kept]:
        text = f"Bands of {pan.name} that are all nodata or constant are left out: {_numbers(flat)}."
        notes.append(note("sharp-bands-empty", text))
    return kept


def _without_coarse(pan: Raster, chosen: list[int], notes: list[str]) -> list[int]:
    """Leave out the bands that repeat coarser pixels, unless all do."""
    data = nodata.masked(pan.data)
    coarse = [band for band in chosen if _repeats_pixels(data, band)]
    if coarse == chosen:
        return chosen
    if coarse:
        text = f"Bands of {pan.name} that repeat coarser pixels are left out: {_numbers(coarse)}."
        notes.append(note("sharp-bands-coarse", text))
    kept = [band for band in chosen if band not in coarse]
    if len(kept) in _SENTINEL2_STACKS and not pan.product:
        text = (
            f"If bands of {pan.name} were interpolated from coarser pixels, as Sentinel-2's of 20 m often are, "
            "they blur the result: choose the others as the sharp bands."
        )
        notes.append(note("sharp-bands-maybe-coarse", text))
    return kept


def _numbers(indices: list[int]) -> str:
    return bands.format_ranges([index + 1 for index in indices])


def _repeats_pixels(data: LazyCube, band: int) -> bool:
    """Check in the middle of a band whether every other row and column, or more, repeats the one before it."""
    reach = _REPEAT_SIDE // 2
    rows, cols = (slice(max(size // 2 - reach, 0), size // 2 + reach) for size in data.shape[1:])
    image = data[band, rows, cols]
    return _repeats_rows(image) and _repeats_rows(image.T)


def _repeats_rows(image: np.ndarray) -> bool:
    repeats = ~(np.abs(np.diff(image, axis=0)) > 0).any(1)
    return bool(repeats.sum() > _REPEAT_SHARE * repeats.size and np.diff(repeats).sum() > _REPEAT_CHANGES)


def open_sharp(data: LazyCube, least_pixels: int, witness: Witness) -> tuple[LazyCube, list[Notice]]:
    """Return the (K, H, W) image with NaN for nodata, and notices of any collar of at least `least_pixels`."""
    data = nodata.masked(data)
    is_held = data.size <= _HELD_VALUES
    if is_held:
        data = _in_memory(data)
    notices = []
    for collar in find_collars(data, range(len(data)), least_pixels, witness):
        data = collar.removed_from(data)
        text = f"{collar.pixels:,} pixels at the PAN's edge are {collar.value:g}, and are taken as nodata."
        notices.append(note("pan-collar", text))
    if not is_held:
        return data, notices
    data, with_rims = without_rims(data, range(len(data)))
    if with_rims:
        notices.append(rims_notice("the sharp image", with_rims))
    was_masked = bool(notices)
    return _in_memory(data) if was_masked else data, notices


def _in_memory(data: LazyCube) -> LazyCube:
    image = data[:]
    image.flags.writeable = False
    return LazyCube(image.shape, lambda *key: image[key])
