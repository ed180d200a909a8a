"""Finding the fill around an image's footprint, where no nodata value declares it.

A collar is a patch of one value at the image's edge. So may be a saturated cloud or a dark lake, and three things tell
them apart. A collar lies outside the footprint, which is nearly convex. It begins abruptly, where a sensor would have
blurred the outline of real ground. And the other image of the pair does not show its outline.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from napari_rpnn.notices import Notice, note
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.nodata import masked
from napari_rpnn.scene.patches import (
    MOST_BULGE,
    NEIGHBOURS,
    READ_WHOLE,
    SAMPLE_BANDS,
    Patches,
    border_of,
    flat_values,
    search_step,
)
from napari_rpnn.scene.raster import Raster, with_notes

#: Gives other images of the same ground, (band, row, col), at every so many pixels of this one.
Witness = Callable[[int], np.ndarray]

_STRAIGHT = 0.03  # A patch with a smaller share of it inside the convex hull of the ground has a straight edge.
_FAR = 2  # In ranges of the ground's values: a value so far off is no measurement.
_GROUND_QUANTILES = (0.02, 0.999)  # The ends of that range.
_FLAT_RUN = 16  # So many equal pixels along its edge make a large image worth searching.
_QUICK_BANDS = 4
# How far JPEG moves the values beside a step, within how many pixels of it, and for what share of those at least.
_JPEG_COUNTS = 20
_JPEG_BLOCK = 16
_JPEG_SHARE = 0.3
# A witness shows a patch if it predicts this share of the step to it, from at least so many pixels for each band.
_SHOWN = 0.7
_PIXELS_PER_TERM = 4
# The sizes of samples.
_FIT_PIXELS = 20_000
_RANGE_PIXELS = 50_000
_DEPTH_ROWS = 64


@dataclass(frozen=True, eq=False)
class Collar:
    """The pixels within a `tolerance` of a `value` that are fill: `found` marks them at every `step` pixels."""

    value: float
    tolerance: float
    found: np.ndarray
    step: int

    @property
    def pixels(self) -> int:
        return int(self.found.sum()) * self.step**2

    def removed_from(self, cube: LazyCube) -> LazyCube:
        """Return a cube, unread, with NaN in this collar."""
        if self.step == 1:
            return masked(cube, self.found)
        # Between the pixels that were searched, the value alone tells where the collar ends.
        near = ndimage.binary_dilation(self.found, NEIGHBOURS, iterations=2)
        _, height, width = cube.shape

        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            image = cube[band, rows, cols]
            searched = np.ix_(np.arange(height)[rows] // self.step, np.arange(width)[cols] // self.step)
            has_value = np.abs(image - self.value) <= self.tolerance
            image[has_value & near[searched]] = np.nan
            return image

        return LazyCube(cube.shape, read)


def find_collars(
    cube: LazyCube, bands: Sequence[int], least_pixels: int = 1, witness: Witness | None = None
) -> list[Collar]:
    """Find the areas that hold one value in all of some `bands`, and are fill.

    Args:
        cube: The image, with NaN for the nodata that is known.
        bands: Those to go by. Of many, a sample is read.
        least_pixels: The size of the smallest patch that counts.
        witness: The pair's other image.
    """
    cube = cube.select(evenly_spaced(np.array(bands), SAMPLE_BANDS).tolist())
    if cube.size > READ_WHOLE and not _has_flat_edge(cube):
        return []
    step = search_step(cube.shape)
    image = cube[:, ::step, ::step]
    border = border_of(image)
    is_picture = len(image) <= 4 and _has_8_bits(image)  # Grey, RGB or RGBA.
    is_spectrum = len(image) > 3 and not is_picture
    values = flat_values(image, border)
    if is_spectrum and 0 not in values and (image == 0).all(0).any():
        values.append(0.0)

    collars = []
    for value in values:
        deviation = np.fmax.reduce(np.abs(image - value))
        flat = deviation == 0
        tolerance = 0
        if is_picture and _has_ringing(deviation, flat):
            tolerance = _JPEG_COUNTS
            flat = _with_ringing(deviation, flat)
        patches = Patches.of(image, flat, deviation, border)
        is_large = patches.sizes * step**2 >= least_pixels

        low, high = _usual_range(image[:, ~flat])
        far = _FAR * (high - low)
        # Clouds are bright, and saturate just above the brightest ground.
        unlike_cloud = value <= low or value > high + far
        outside_footprint = patches.abrupt & ((patches.bulge < MOST_BULGE) | unlike_cloud)
        # Resampling blurs a collar's edge too, but then only a customary value tells it from flat ground.
        is_customary = value == 0 or is_picture or abs(value - (low + high) / 2) > far
        resampled = patches.distinct & (patches.bulge < _STRAIGHT) & is_customary
        is_fill = patches.at_edge & is_large & (outside_footprint | resampled)

        if witness and is_fill.any():
            is_fill = patches.unless_shown(is_fill, partial(_is_predicted, image.mean(0), witness(step)))
        elif len(image) < 3 and low < value < high:
            continue  # In so few bands, ground may have this value too.
        if is_spectrum and unlike_cloud and (is_fill.any() or value == 0):
            is_fill |= patches.abrupt  # No ground has such a spectrum, so holes are fill too.
        if is_fill.any() and not witness:
            is_fill |= patches.at_edge & is_large & patches.abrupt
        is_fill[0] = False  # The ground's label.
        if is_fill.any():
            found = is_fill[patches.labels]
            collars.append(Collar(value, tolerance, found, step))
            image[:, found] = np.nan
    return collars


def may_have_collar(cube: LazyCube, bands: Sequence[int]) -> bool:
    """Check whether any pixel has one value in a few of some `bands`. If none has, other bands need not be read."""
    sample = cube.select(evenly_spaced(np.array(bands), _QUICK_BANDS).tolist())
    if sample.size > READ_WHOLE:
        return True
    image = sample[:]
    return bool((np.fmin.reduce(image) == np.fmax.reduce(image)).any())


def without_collar(raster: Raster) -> Raster:
    """Return a raster, unread, with NaN in its collar, and a note if it has one."""
    data = masked(raster.data)
    for collar in find_collars(data, range(len(data)), least_pixels=min(data.shape[1:])):
        data = collar.removed_from(data)
        raster = with_notes(raster, cube_collar_notice(raster.name, collar))
    return replace(raster, data=data)


def cube_collar_notice(name: str, collar: Collar) -> Notice:
    text = f"{collar.pixels:,} pixels of {name} are {collar.value:g} in every band, and are taken as nodata."
    return note("cube-collar", text)


def _has_flat_edge(cube: LazyCube) -> bool:
    for edge in (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1]):
        repeats = np.diff(cube[0, *edge]) == 0
        if ndimage.binary_erosion(repeats, np.ones(_FLAT_RUN)).any():
            return True
    return False


def _has_8_bits(image: np.ndarray) -> bool:
    """Check for whole numbers from 0 to 255, of a range that JPEG's errors do not swamp."""
    sample = np.nan_to_num(image[:, :: 1 + image.shape[1] // _DEPTH_ROWS])
    return bool(sample.max() > 2 * _JPEG_COUNTS and (sample == sample.round().clip(0, 255)).all())


def _has_ringing(deviation: np.ndarray, flat: np.ndarray) -> bool:
    """Check whether many pixels beside a patch differ only a little from it, as after JPEG compression."""
    beside = deviation[ndimage.binary_dilation(flat) & (deviation > 0)]
    return beside.size > 0 and np.mean(beside <= _JPEG_COUNTS) > _JPEG_SHARE


def _with_ringing(deviation: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Grow a patch over the values near its own, and over the specks between them."""
    grown = ndimage.binary_dilation(flat, NEIGHBOURS, _JPEG_BLOCK, mask=deviation <= _JPEG_COUNTS)
    padded = np.pad(grown, 2, "edge")  # Or the closing would eat into the image's edge.
    return ndimage.binary_closing(padded, NEIGHBOURS)[2:-2, 2:-2]


def _usual_range(spectra: np.ndarray) -> tuple[float, float]:
    """Return the range of all but the most extreme values of (band, pixel)."""
    sample = spectra[:, :: 1 + spectra.shape[1] // _RANGE_PIXELS]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0.0, 0.0
    low, high = np.quantile(sample, _GROUND_QUANTILES)
    return float(low), float(high)


def _is_predicted(image: np.ndarray, others: np.ndarray, patch: np.ndarray, beside: np.ndarray) -> bool:
    """Check whether a linear fit on the `others` puts a `patch` much nearer to its value than to the ground beside.

    `others` has shape (band, row, col), and the other arguments (row, col).
    """
    value = np.median(image[patch])
    known = np.isfinite(others).all(0) & np.isfinite(image)
    ground = np.flatnonzero(known & (image != value) & ~beside)  # Coarser pixels mix the patch into the ground beside.
    ground = ground[:: 1 + len(ground) // _FIT_PIXELS]
    is_covered = (known & patch).sum() >= patch.sum() / 2 and (known & beside).any()
    if not is_covered or len(ground) < _PIXELS_PER_TERM * len(others):
        return False
    terms = np.vstack([others.reshape(len(others), -1), np.ones(image.size, np.float32)])
    weights = np.linalg.lstsq(terms[:, ground].T.astype(float), image.flat[ground], rcond=1e-4)[0]
    level_beside = np.median(image[known & beside])
    step = value - level_beside
    predicted_step = np.median(weights @ terms[:, (known & patch).ravel()]) - level_beside
    return bool(predicted_step * step > _SHOWN * step**2)
