"""Finding the fill around an image's footprint, where no nodata value declares it.

A collar is a patch of one value at the image's edge. So may be a saturated cloud or a dark lake, and three things tell
them apart. A collar lies outside the footprint, which is nearly convex. It begins abruptly, where a sensor would have
blurred the outline of real ground. And the other image of the pair, or the other bands, do not show its outline.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import ndimage, spatial

from napari_rpnn.notices import Notice, note
from napari_rpnn.scene.bands import evenly_spaced, format_ranges
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.nodata import masked
from napari_rpnn.scene.raster import Raster

#: Gives other images of the same ground, (band, row, col), at every so many pixels of this one.
Witness = Callable[[int], np.ndarray]

_MOST_PIXELS = 2**22  # A larger image is searched at every so many pixels.
_READ_WHOLE = 2**26  # An image of more values is searched only if its edges are flat somewhere.
_SAMPLE_BANDS = 12
_RING = 4  # In pixels: how far out the ground beside a patch is taken.
_ABRUPT = 0.35  # The least share of the step to that ground that the first pixel makes.
# Shares of a patch that lie inside the convex hull of the ground.
_STRAIGHT = 0.03
_BULGING = 0.25
# How far JPEG moves the values beside a step, and within how many pixels of it.
_JPEG_COUNTS = 20
_JPEG_BLOCK = 16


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
        near = ndimage.binary_dilation(self.found, np.ones((3, 3)), iterations=2)

        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            image = cube[band, rows, cols]
            cells = (
                np.arange(size)[span] // self.step for size, span in zip(cube.shape[1:], (rows, cols), strict=True)
            )
            image[(np.abs(image - self.value) <= self.tolerance) & near[np.ix_(*cells)]] = np.nan
            return image

        return LazyCube(cube.shape, read)


@dataclass(frozen=True, eq=False)
class _Patches:
    """The connected patches of one value. Each list has an entry for each label, and 0 labels the ground.

    Attributes:
        labels: Shape (row, col).
        beside: Shape (row, col): the label of the patch that a pixel of ground lies within `_RING` pixels of.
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
    def of(cls, flat: np.ndarray, deviation: np.ndarray, border: np.ndarray, texture: float) -> "_Patches":
        """Measure the patches of the mask `flat`, given each pixel's `deviation` from their value."""
        labels, count = ndimage.label(flat, np.ones((3, 3)))
        ground = ~flat & np.isfinite(deviation)
        distance, nearest = ndimage.distance_transform_cdt(~flat, return_indices=True)
        beside = np.where(ground & (distance <= _RING), labels[*nearest], 0)

        def mean(values: np.ndarray, owners: np.ndarray, where: np.ndarray) -> np.ndarray:
            counts = np.bincount(owners[where], minlength=count + 1)
            return np.bincount(owners[where], values[where], count + 1) / np.maximum(counts, 1)

        first = mean(deviation, beside, ground & (distance == 1))
        further = np.maximum(mean(deviation, beside, ground & (distance == _RING)), first)
        at_edge = np.bincount(labels[border & flat], minlength=count + 1) > 0
        sizes = np.bincount(labels[flat], minlength=count + 1)
        enclosed = (first == 0) & (sizes > 0)  # By nodata alone.
        distinct = (further > 2 * texture) | enclosed
        abrupt = distinct & (first >= _ABRUPT * further)
        return cls(labels, beside, sizes, at_edge, distinct, abrupt, mean(_convex_hull(ground), labels, flat))

    def unless_shown(self, chosen: np.ndarray, shown: Callable[[np.ndarray, np.ndarray], bool]) -> np.ndarray:
        """Drop from the `chosen` those of the largest that are `shown`, given their pixels and the ground beside."""
        chosen = chosen.copy()
        for label in np.argsort(-self.sizes * chosen)[: min(chosen.sum(), 12)]:
            chosen[label] = not shown(self.labels == label, self.beside == label)
        return chosen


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
    cube = cube.select(evenly_spaced(np.array(bands), _SAMPLE_BANDS).tolist())
    if cube.size > _READ_WHOLE and not _has_flat_edge(cube):
        return []
    step = math.ceil(math.sqrt(cube.shape[1] * cube.shape[2] / _MOST_PIXELS))
    image = cube[:, ::step, ::step]
    border = _border(np.isnan(image).all(0))
    is_picture = len(image) <= 4 and _has_8_bits(image)
    is_spectrum = len(image) > 3 and not is_picture
    values = _flat_values(image, border)
    if is_spectrum and 0 not in values and (image == 0).all(0).any():
        values.append(0.0)
    collars = []
    for value in values:
        deviation = np.fmax.reduce(np.abs(image - value))
        flat = deviation == 0
        tolerance = _JPEG_COUNTS if is_picture and _rings(deviation, flat) else 0
        flat = _with_ringing(deviation, flat) if tolerance else flat
        patches = _Patches.of(flat, deviation, border, _texture(image))
        low, high = _range(image[:, ~flat])
        # Clouds are bright, and saturate just above the brightest ground.
        unlike_cloud = value <= low or value > high + 2 * (high - low)
        outside = patches.abrupt & ((patches.bulge < _BULGING) | unlike_cloud)
        # Resampling blurs a collar's edge too, but then only a customary value tells it from flat ground.
        is_customary = value == 0 or is_picture or abs(value - (low + high) / 2) > 2 * (high - low)
        resampled = patches.distinct & (patches.bulge < _STRAIGHT) & is_customary
        chosen = patches.at_edge & (outside | resampled)
        chosen &= patches.sizes * step**2 >= least_pixels
        if witness and chosen.any():
            chosen = patches.unless_shown(chosen, partial(_predicted, image.mean(0), witness(step)))
        elif len(image) < 3 and low < value < high:
            continue
        if is_spectrum and (chosen.any() or value == 0):  # No ground has such a spectrum, so holes are fill too.
            chosen |= patches.abrupt if unlike_cloud else False
        if chosen.any() and not witness:
            chosen |= patches.at_edge & patches.abrupt & (patches.sizes * step**2 >= least_pixels)
        if chosen[1:].any():
            chosen[0] = False
            collars.append(Collar(value, tolerance, chosen[patches.labels], step))
            image[:, collars[-1].found] = np.nan
    return collars


def without_rims(cube: LazyCube, bands: Sequence[int]) -> tuple[LazyCube, list[int]]:
    """Return a cube, unread, with NaN where a band ends before the others do, and the `bands` that were seen to.

    Of a large cube only a sample of them is searched at once. If that has rims, any other is searched when it is read.
    """
    if len(cube) < 2 or cube.shape[1] * cube.shape[2] > _READ_WHOLE:
        return cube, []
    step = math.ceil(math.sqrt(cube.shape[1] * cube.shape[2] / _MOST_PIXELS))
    spaced = evenly_spaced(np.array(bands), _SAMPLE_BANDS).tolist()
    others = cube[spaced, ::step, ::step]
    border = _border(np.isnan(others).all(0))

    @cache
    def witnesses() -> np.ndarray:
        return cube[evenly_spaced(np.arange(len(cube)), _SAMPLE_BANDS).tolist(), ::step, ::step]

    @cache
    def rimless(band: int) -> LazyCube | None:
        image = others[[spaced.index(band)]] if band in spaced else cube[[band], ::step, ::step]
        low = np.fmin.reduce(image, None)
        high = np.fmax.reduce(image, None)
        for value in _flat_values(image, border):
            if low == high or (low < value < high and value != 0):
                continue
            deviation = np.abs(image[0] - value)
            patches = _Patches.of(deviation == 0, deviation, border, _texture(image))
            chosen = patches.at_edge & patches.abrupt & (patches.bulge < _BULGING)
            chosen &= patches.sizes >= min(border.shape) / 4
            if chosen.any():
                known = others if len(others) > 2 else witnesses()
                chosen = patches.unless_shown(chosen, partial(_outlined, np.where(known == value, np.nan, known)))
            if chosen.any():
                return Collar(value, 0, chosen[patches.labels], step).removed_from(cube.select([band]))
        return None

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        without_rim = rimless(band)
        return without_rim.read_window(0, rows, cols) if without_rim else cube.read_window(band, rows, cols)

    found = [band for band in (bands if cube.size <= _READ_WHOLE // 4 else spaced) if rimless(band)]
    return LazyCube(cube.shape, read) if found else cube, found


def may_have_collar(cube: LazyCube, bands: Sequence[int]) -> bool:
    """Check whether any pixel has one value in a few of some `bands`. If none has, other bands need not be read."""
    sample = cube.select(evenly_spaced(np.array(bands), 4).tolist())
    if sample.size > _READ_WHOLE:
        return True
    image = sample[:]
    return bool((np.fmin.reduce(image) == np.fmax.reduce(image)).any())


def without_collar(raster: Raster) -> Raster:
    """Return a raster, unread, with NaN in its collar, and a note if it has one."""
    data = masked(raster.data)
    collars = find_collars(data, range(len(data)), min(data.shape[1:]))
    for collar in collars:
        data = collar.removed_from(data)
    return replace(raster, data=data, notes=(*raster.notes, *(cube_collar_notice(raster.name, one) for one in collars)))


def cube_collar_notice(name: str, collar: Collar) -> Notice:
    text = f"{collar.pixels:,} pixels of {name} are {collar.value:g} in every band, and are taken as nodata."
    return note("cube-collar", text)


def rims_notice(name: str, bands: list[int]) -> Notice:
    numbers = format_ranges(band + 1 for band in bands)
    return note(
        "rims", f"Some bands of {name} end before the others, such as {numbers}. Their rims are taken as nodata."
    )


def _has_flat_edge(cube: LazyCube) -> bool:
    edges = (cube[(0, *edge)] for edge in (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1]))
    return any(ndimage.binary_erosion(np.diff(edge) == 0, np.ones(16)).any() for edge in edges)


def _border(nodata: np.ndarray) -> np.ndarray:
    """Mark the pixels on the image's edge, and those beside the nodata that touches it."""
    outside = np.pad(nodata, 1, constant_values=True)
    if nodata.any():
        labels = ndimage.label(outside)[0]
        outside = labels == labels[0, 0]
    return (outside[:-2, 1:-1] | outside[2:, 1:-1] | outside[1:-1, :-2] | outside[1:-1, 2:]) & ~nodata


def _flat_values(image: np.ndarray, border: np.ndarray) -> list[float]:
    """List the few values that are most common on the `border` among pixels that have one value in all bands."""
    spectra = image[:, border]
    lowest = np.fmin.reduce(spectra)
    values, counts = np.unique(lowest[lowest == np.fmax.reduce(spectra)], return_counts=True)
    order = np.argsort(-counts)[:3]
    # In a single band every pixel has one value, so a collar's must be far more common than others.
    least = 1 if len(image) > 2 else max(4, 4 * np.median(counts) if len(counts) > 2 else 0)
    return [float(values[at]) for at in order if counts[at] >= least]


def _has_8_bits(image: np.ndarray) -> bool:
    sample = np.nan_to_num(image[:, :: 1 + image.shape[1] // 64])
    return bool(sample.max() > 2 * _JPEG_COUNTS and (sample == sample.round().clip(0, 255)).all())


def _rings(deviation: np.ndarray, flat: np.ndarray) -> bool:
    """Check whether most pixels beside a patch differ only a little from it, as after JPEG compression."""
    beside = deviation[ndimage.binary_dilation(flat) & (deviation > 0)]
    return beside.size > 0 and np.mean(beside <= _JPEG_COUNTS) > 0.3


def _with_ringing(deviation: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Grow a patch over the values near its own, and over the specks between them."""
    grown = ndimage.binary_dilation(flat, np.ones((3, 3)), _JPEG_BLOCK, mask=deviation <= _JPEG_COUNTS)
    return ndimage.binary_closing(np.pad(grown, 2, "edge"), np.ones((3, 3)))[2:-2, 2:-2]


def _texture(image: np.ndarray) -> float:
    """Return the usual difference between neighbouring pixels, where they differ."""
    steps = np.fmax.reduce(np.abs(np.diff(image[:, :: 1 + image.shape[1] // 128])))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _range(values: np.ndarray) -> tuple[float, float]:
    """Return the range of all but the most extreme values."""
    values = values[:, :: 1 + values.shape[1] // 50_000]
    low, high = np.quantile(finite, (0.02, 0.999)) if (finite := values[np.isfinite(values)]).size else (0, 0)
    return float(low), float(high)


def _convex_hull(ground: np.ndarray) -> np.ndarray:
    """Mark the pixels whose centres lie in the convex hull of those of a mask."""
    rows = np.flatnonzero(ground.any(1))
    ends = ground[rows].argmax(1), ground.shape[1] - 1 - ground[rows, ::-1].argmax(1)
    try:
        down, across, offset = spatial.ConvexHull(np.column_stack([np.tile(rows, 2), np.hstack(ends)])).equations.T
    except (spatial.QhullError, ValueError):  # The ground is a line, or nothing.
        return ground
    # Each side is a half-plane: down * row + across * col + offset <= 0.
    room = 1e-6 - offset - np.outer(np.arange(len(ground)), down)
    limits = room / np.where(np.abs(across) > 1e-9, across, 1e-12)
    first = np.where(across < -1e-9, limits, -np.inf).max(1, keepdims=True)
    last = np.where(across < -1e-9, np.inf, limits).min(1, keepdims=True)
    cols = np.arange(ground.shape[1])
    return (cols >= first) & (cols <= last)


def _predicted(image: np.ndarray, others: np.ndarray, patch: np.ndarray, beside: np.ndarray) -> bool:
    """Check whether a linear fit on the `others` puts a `patch` much nearer to its value than to the ground beside."""
    value = np.median(image[patch])
    known = np.isfinite(others).all(0) & np.isfinite(image)
    ground = np.flatnonzero(known & (image != value) & ~beside)  # Coarser pixels mix the patch into the ground beside.
    ground = ground[:: 1 + len(ground) // 20_000]
    if (known & patch).sum() < patch.sum() / 2 or len(ground) < 4 * len(others) or not (known & beside).any():
        return False
    terms = np.vstack([others.reshape(len(others), -1), np.ones(image.size, np.float32)])
    weights = np.linalg.lstsq(terms[:, ground].T.astype(float), image.flat[ground], rcond=1e-4)[0]
    predicted = np.median(weights @ terms[:, (known & patch).ravel()])
    usual = np.median(image[known & beside])
    return bool((predicted - usual) * (value - usual) > 0.7 * (value - usual) ** 2)


def _outlined(others: np.ndarray, patch: np.ndarray, beside: np.ndarray) -> bool:
    """Check whether any of the `others` steps from a `patch` to the ground beside, by more than that ground varies."""
    rim = patch & ndimage.binary_dilation(beside, iterations=_RING)
    for band in others:
        inner, outer = (values[np.isfinite(values)] for values in (band[rim], band[beside]))
        if inner.size > rim.sum() / 2 and outer.size and abs(inner.mean() - outer.mean()) > 1.5 * outer.std():
            return True
    return False
