"""Measuring the patches of one value in an image, which may be fill or flat ground. `collars` and `rims` judge them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

#: The structure that joins a pixel to its eight neighbours.
NEIGHBOURS = np.ones((3, 3))
#: In pixels: how far out the ground beside a patch is taken.
RING = 4
#: A patch with a larger share of it inside the convex hull of the ground is a bay in the footprint.
MOST_BULGE = 0.25
#: How many bands of a cube are searched.
SAMPLE_BANDS = 12
#: The most values that are read without a reason to expect fill.
READ_WHOLE = 2**26

_MOST_PIXELS = 2**22  # A larger image is searched at every so many pixels.
_DISTINCT = 2  # The least step from a patch to the ground beside it, in usual steps between neighbouring pixels.
_ABRUPT = 0.35  # The least share of that step that the first pixel makes.
_MOST_CHECKED = 12  # Only the largest patches are looked for in other images, since each look is a pass over those.
_MOST_VALUES = 3  # How many values are tried as fill.
_FAR_MORE_COMMON = 4  # As a count of pixels, and as a factor.
_TEXTURE_ROWS = 128


@dataclass(frozen=True, eq=False)
class Patches:
    """The connected patches of one value. Each list has an entry for each label, and 0 labels the ground.

    Attributes:
        labels: Shape (row, col).
        beside: Shape (row, col): the label of the patch that a pixel of ground lies within `RING` pixels of.
        sizes: In pixels.
        at_edge: Whether it touches the image's edge, or the nodata that does.
        distinct: Whether the ground beside it differs from it by more than neighbouring pixels usually do.
        abrupt: Whether it does so at once.
        bulge: The share of it that lies inside the convex hull of the ground.
    """

    labels: np.ndarray
    beside: np.ndarray
    sizes: np.ndarray
    at_edge: np.ndarray
    distinct: np.ndarray
    abrupt: np.ndarray
    bulge: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, flat: np.ndarray, deviation: np.ndarray, border: np.ndarray) -> "Patches":
        """Measure the patches of an image of (band, row, col).

        Args:
            image: With NaN for the nodata that is known.
            flat: Shape (row, col): True in the patches.
            deviation: Shape (row, col): how far each pixel is from their value.
            border: Shape (row, col), from `border_of`.
        """
        labels, count = ndimage.label(flat, NEIGHBOURS)
        ground = ~flat & np.isfinite(deviation)
        distance, nearest = ndimage.distance_transform_cdt(~flat, return_indices=True)
        beside = np.where(ground & (distance <= RING), labels[*nearest], 0)

        def mean_by_label(values: np.ndarray, owners: np.ndarray, where: np.ndarray) -> np.ndarray:
            counts = np.bincount(owners[where], minlength=count + 1)
            sums = np.bincount(owners[where], values[where], count + 1)
            return sums / np.maximum(counts, 1)

        first_step = mean_by_label(deviation, beside, ground & (distance == 1))
        whole_step = np.maximum(mean_by_label(deviation, beside, ground & (distance == RING)), first_step)
        sizes = np.bincount(labels[flat], minlength=count + 1)
        at_edge = np.bincount(labels[border & flat], minlength=count + 1) > 0
        enclosed_by_nodata = (first_step == 0) & (sizes > 0)
        distinct = (whole_step > _DISTINCT * _texture(image)) | enclosed_by_nodata
        abrupt = distinct & (first_step >= _ABRUPT * whole_step)
        bulge = mean_by_label(_convex_hull(ground), labels, flat)
        return cls(labels, beside, sizes, at_edge, distinct, abrupt, bulge)

    def unless_shown(self, chosen: np.ndarray, is_shown: Callable[[np.ndarray, np.ndarray], bool]) -> np.ndarray:
        """Drop from the `chosen` those that another image shows. `is_shown` takes a patch and the ground beside it."""
        chosen = chosen.copy()
        largest_first = np.argsort(-self.sizes * chosen)
        for label in largest_first[: min(chosen.sum(), _MOST_CHECKED)]:
            chosen[label] = not is_shown(self.labels == label, self.beside == label)
        return chosen


def search_step(shape: tuple[int, int, int]) -> int:
    """Return at every how many pixels an image of (band, row, col) is searched."""
    _, rows, cols = shape
    return math.ceil(math.sqrt(rows * cols / _MOST_PIXELS))


def border_of(image: np.ndarray) -> np.ndarray:
    """Mark the pixels on the edge of an image of (band, row, col), and those beside the nodata that touches it."""
    nodata = np.isnan(image).all(0)
    outside = np.pad(nodata, 1, constant_values=True)
    if nodata.any():
        labels = ndimage.label(outside)[0]
        outside = labels == labels[0, 0]
    beside_outside = outside[:-2, 1:-1] | outside[2:, 1:-1] | outside[1:-1, :-2] | outside[1:-1, 2:]
    return beside_outside & ~nodata


def flat_values(image: np.ndarray, border: np.ndarray) -> list[float]:
    """List the few values that are most common on the `border` among pixels that have one value in all bands."""
    spectra = image[:, border]
    lowest = np.fmin.reduce(spectra)
    highest = np.fmax.reduce(spectra)
    values, counts = np.unique(lowest[lowest == highest], return_counts=True)
    least_count = 1.0
    if len(image) <= 2:  # Ground has one value in so few bands too, so that of fill must be far more common.
        usual_count = np.median(counts) if len(counts) > 2 else 1
        least_count = _FAR_MORE_COMMON * usual_count
    commonest = np.argsort(-counts)[:_MOST_VALUES]
    return [float(values[index]) for index in commonest if counts[index] >= least_count]


def _texture(image: np.ndarray) -> float:
    """Return the usual difference between neighbouring pixels, where they differ."""
    sample = image[:, :: 1 + image.shape[1] // _TEXTURE_ROWS]
    steps = np.fmax.reduce(np.abs(np.diff(sample)))
    steps = steps[steps > 0]
    return float(np.median(steps)) if steps.size else 0.0


def _convex_hull(ground: np.ndarray) -> np.ndarray:
    """Mark the pixels whose centres lie in the convex hull of those of a mask."""
    height, width = ground.shape
    rows = np.flatnonzero(ground.any(1))
    leftmost = ground[rows].argmax(1)
    rightmost = width - 1 - ground[rows, ::-1].argmax(1)
    outline = np.column_stack([np.r_[rows, rows], np.r_[leftmost, rightmost]])
    try:
        down, across, offset = spatial.ConvexHull(outline).equations.T
    except (spatial.QhullError, ValueError):  # The ground is a line, or nothing.
        return ground
    # Each side is a half-plane, down * row + across * col + offset <= 0, and so limits the columns of each row.
    # The small numbers allow for rounding, and make the limit of a level side all but infinite.
    room = 1e-6 - offset - np.outer(np.arange(height), down)
    limits = room / np.where(np.abs(across) > 1e-9, across, 1e-12)
    is_left_side = across < -1e-9
    first = np.where(is_left_side, limits, -np.inf).max(1, keepdims=True)
    last = np.where(is_left_side, np.inf, limits).min(1, keepdims=True)
    cols = np.arange(width)
    return (cols >= first) & (cols <= last)
