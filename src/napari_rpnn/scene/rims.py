"""Finding the fill where one band ends before the others do, as after its detector was registered to theirs."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy import ndimage

from napari_rpnn.notices import Notice, note
from napari_rpnn.scene.bands import evenly_spaced, format_ranges
from napari_rpnn.scene.collars import Collar
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.patches import (
    MOST_BULGE,
    READ_WHOLE,
    RING,
    SAMPLE_BANDS,
    Patches,
    border_of,
    flat_values,
    search_step,
)

_SEARCH_ALL_BANDS = READ_WHOLE // 4  # The most values of a cube whose bands are all searched at once.
_LEAST_LENGTH = 1 / 4  # A rim has at least as many pixels as this share of the image's shorter side.
_LEAST_STEP = 1.5  # In standard deviations of the ground beside a patch: the step by which another band shows it.


def without_rims(cube: LazyCube, bands: Sequence[int]) -> tuple[LazyCube, list[int]]:
    """Return a cube, unread, with NaN where a band ends before the others do, and the `bands` that were seen to.

    Of a large cube only a sample of them is searched at once. If that has rims, any other is searched when it is read.
    """
    count, height, width = cube.shape
    if count < 2 or height * width > READ_WHOLE:
        return cube, []
    step = search_step(cube.shape)
    sampled = evenly_spaced(np.array(bands), SAMPLE_BANDS).tolist()
    sample = cube[sampled, ::step, ::step]
    border = border_of(sample)

    @cache
    def witnesses() -> np.ndarray:
        """Return the bands that are asked whether a patch is ground. One or two chosen bands are too few."""
        if len(sample) > 2:
            return sample
        return cube[evenly_spaced(np.arange(count), SAMPLE_BANDS).tolist(), ::step, ::step]

    @cache
    def without_rim(band: int) -> LazyCube | None:
        """Return one band with NaN in its rim, or None if it has none."""
        image = sample[[sampled.index(band)]] if band in sampled else cube[[band], ::step, ::step]
        low = np.fmin.reduce(image, None)
        high = np.fmax.reduce(image, None)
        for value in flat_values(image, border):
            may_be_fill = value in (0, low, high) and low < high
            if not may_be_fill:
                continue
            deviation = np.abs(image[0] - value)
            patches = Patches.of(image, deviation == 0, deviation, border)
            chosen = patches.at_edge & patches.abrupt & (patches.bulge < MOST_BULGE)
            chosen &= patches.sizes >= _LEAST_LENGTH * min(border.shape)
            if chosen.any():
                others = np.where(witnesses() == value, np.nan, witnesses())
                chosen = patches.unless_shown(chosen, partial(_is_outlined, others))
            if chosen.any():
                rim = Collar(value, tolerance=0, found=chosen[patches.labels], step=step)
                return rim.removed_from(cube.select([band]))
        return None

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        trimmed = without_rim(band)
        return trimmed.read_window(0, rows, cols) if trimmed else cube.read_window(band, rows, cols)

    searched = bands if cube.size <= _SEARCH_ALL_BANDS else sampled
    found = [band for band in searched if without_rim(band)]
    if not found:
        return cube, []
    return LazyCube(cube.shape, read), found


def rims_notice(name: str, bands: list[int]) -> Notice:
    numbers = format_ranges(band + 1 for band in bands)
    text = f"Some bands of {name} end before the others, such as {numbers}. Their rims are taken as nodata."
    return note("rims", text)


def _is_outlined(others: np.ndarray, patch: np.ndarray, beside: np.ndarray) -> bool:
    """Check whether any of the `others` steps from a `patch` to the ground beside, by more than that ground varies."""
    patch_edge = patch & ndimage.binary_dilation(beside, iterations=RING)
    for band in others:
        known = np.isfinite(band)
        inner = band[patch_edge & known]
        outer = band[beside & known]
        if inner.size <= patch_edge.sum() / 2 or not outer.size:
            continue
        if abs(inner.mean() - outer.mean()) > _LEAST_STEP * outer.std():
            return True
    return False
