"""Setting right what was swapped, turned or repeated in two images, before they are paired."""

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.notices import note
from napari_rpnn.presets import FALLBACK
from napari_rpnn.scene.axes import MAX_SHARP_BANDS, put_bands_first
from napari_rpnn.scene.coarser import with_coarser_bands
from napari_rpnn.scene.orientation import match_orientation
from napari_rpnn.scene.placement import MIN_RATIO, placements
from napari_rpnn.scene.raster import Raster, check_size, with_notes
from napari_rpnn.scene.repeated import without_repeats
from napari_rpnn.scene.sharp import choose_bands
from napari_rpnn.settings import Settings


def arranged(
    cube: Raster,
    pan: Raster,
    settings: Settings,
    wavelengths: np.ndarray | None = None,
    mask: Raster | None = None,
    *,
    for_fusion: bool = False,
) -> tuple[Raster, Raster, Raster | None]:
    """Return the cube, the chosen sharp bands and the mask, with what was swapped, turned or repeated set right.

    A vendor's sharp bands are searched for empty ones only `for_fusion`. They seldom have any, and decoding
    Sentinel-2's JPEG 2000 takes far longer than a description of the pair may.
    """
    if _are_swapped(cube, pan):
        cube, pan = pan, cube
        pan = with_notes(pan, note("inputs-swapped", f"The inputs were swapped: {pan.name} is taken as the PAN."))
    if pan.coarser and cube.grid:
        ratio = placements(cube, pan, FALLBACK.mtf_nyquist)[0].ratio
        pan = with_coarser_bands(pan, cube, ratio, settings.pan_bands)
    pan = choose_bands(pan, settings.pan_bands, screen=for_fusion or not pan.product)
    cube = put_bands_first(cube, pan, None if wavelengths is None else len(wavelengths))
    check_size(cube.name, cube.data.shape)
    cube, mask = match_orientation(cube, pan, mask)
    if not _can_be_placed(cube, pan):
        cube = without_repeats(cube) or cube
    return cube, pan, mask


def _are_swapped(first: Raster, second: Raster) -> bool:
    """Check whether the first image, which should be the cube, has few bands and the finer pixels."""
    bands, rows, cols = first.data.shape
    _, second_rows, second_cols = second.data.shape
    if bands > MAX_SHARP_BANDS or rows < MIN_RATIO * second_rows or cols < MIN_RATIO * second_cols:
        return False
    # An array with a short last axis may be a sharp image of (row, col, band), which only seems small.
    second_may_be_sharp = second_cols <= MAX_SHARP_BANDS and not second.grid
    if bands > 1 and second_may_be_sharp:
        return False
    return _can_be_placed(second, first)


def _can_be_placed(cube: Raster, pan: Raster) -> bool:
    try:
        placements(cube, pan, FALLBACK.mtf_nyquist)
    except InputError:
        return False
    return True
