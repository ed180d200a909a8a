"""Deciding whether an array that does not name its axes is (band, row, col) or (row, col, band)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from napari_rpnn.notices import Notice, note, warning
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.nodata import mask_markers
from napari_rpnn.scene.raster import Raster

MAX_SHARP_BANDS = 16
_MAX_RATIO = 32
# The pixels settle a doubt if one order correlates with the PAN at least this well, and by this much better.
_MIN_CORRELATION = 0.5
_MIN_LEAD = 0.2


@dataclass(frozen=True)
class BandAxis:
    """Whether the bands are on the last axis, and a note for the user if the other order is possible too."""

    last: bool
    doubt: Notice | None = None


def find_band_axis(
    name: str,
    shape: Sequence[int],
    *,
    pan_shape: Sequence[int] | None = None,
    band_count: int | None = None,
    default: Literal["first", "last"] | None = "first",
) -> BandAxis:
    """Decide from sizes alone whether the first or the last of three axes holds the bands.

    Args:
        name: What the note calls the array.
        shape: The lengths of its three axes, as stored.
        pan_shape: The (rows, cols) of its PAN, if known. The resolution ratio need not be whole.
        band_count: The number of bands, if known, for instance from a list of wavelengths.
        default: The convention of the array's source, which holds unless the sizes speak against it. With None,
            the two axes of most similar length are taken as the rows and columns.
    """
    if min(shape) < 1:
        return BandAxis(default == "last")
    usual, unsure = (default == "last", False) if default else _guess_from_shape(shape)
    # Each with the bands first, and last.
    counts = (shape[0], shape[2])
    sizes = (shape[1:], shape[:2])
    mismatch, other_mismatch = (
        size_mismatch(sizes[last], pan_shape) if pan_shape else math.inf for last in (usual, not usual)
    )
    fits = math.isfinite(mismatch)
    other_fits = math.isfinite(other_mismatch)

    if counts[usual] == band_count != counts[not usual]:
        return BandAxis(usual)
    if fits != other_fits:
        return BandAxis(usual if fits else not usual)
    if counts[not usual] == band_count != counts[usual]:
        return BandAxis(not usual)
    last = usual
    if fits:
        # A PAN may be a few pixels off, so only an exact match outweighs the convention.
        last = usual != (other_mismatch == 0 < mismatch)
        unsure = not mismatch == 0 < other_mismatch
    doubt = warning(
        "axes-guessed",
        f"{name} does not name its axes, and is read with its bands {'last' if last else 'first'}: "
        f"{counts[last]} bands of {sizes[last][0]} x {sizes[last][1]} pixels. "
        "If that is wrong, give its wavelengths, or save it as a GeoTIFF.",
    )
    return BandAxis(last, doubt if unsure else None)


def size_mismatch(size: Sequence[int], pan_shape: Sequence[int]) -> float:
    """Return by how many PAN pixels an image of (rows, cols) misses having one resolution ratio along both axes.

    It is infinite if that is more than a few pixels, or if the image is larger or far smaller than the PAN.
    """
    rows, cols = size
    height, width = pan_shape
    ratio = (height + width) / (rows + cols)
    whole_ratio = math.ceil(ratio)
    tolerance = sum(max(min(side / 4, max(2 * whole_ratio, 12)), whole_ratio - 1) / side for side in size)
    if not 0.9 <= ratio <= _MAX_RATIO or abs(height / rows - width / cols) > tolerance:
        return math.inf
    return abs(height * cols - width * rows) / (rows + cols)


def put_bands_first(cube: Raster, pan: Raster, band_count: int | None = None) -> Raster:
    """Return the cube as (band, row, col), with a note if its bands were last or their axis is in doubt.

    Where the sizes allow both orders, the one whose bands correlate with the PAN is taken.
    """
    if cube.grid or cube.wavelengths is not None:
        return cube
    axis = find_band_axis(cube.name, cube.data.shape, pan_shape=pan.data.shape[1:], band_count=band_count)
    if axis.doubt:
        first, last = (_correlation_with_pan(cube.data, pan.data, bands_last) for bands_last in (False, True))
        if max(first, last) >= _MIN_CORRELATION and abs(first - last) >= _MIN_LEAD:
            axis = BandAxis(last > first)
    if axis.last:
        text = f"{cube.name} fits the PAN only with its bands on the last axis, and is read so."
        said = axis.doubt or note("axes-order", text)
        return replace(cube, data=LazyCube.wrap(np.moveaxis(cube.data[:], 2, 0)), notes=(*cube.notes, said))
    # A file's reader has raised its own doubt, if the format leaves any.
    return replace(cube, notes=(*cube.notes, axis.doubt)) if axis.doubt and not cube.files else cube


def sharp_bands_first(sharp: Raster) -> Raster:
    """Return a sharp image as (K, H, W). It has few bands, so they are last if that axis is short and the shortest."""
    first, rows, last = sharp.data.shape
    if sharp.grid or sharp.wavelengths is not None or not last <= MAX_SHARP_BANDS or last >= min(first, rows):
        return sharp
    return replace(sharp, data=LazyCube.wrap(np.moveaxis(sharp.data[:], 2, 0)))


def _guess_from_shape(shape: Sequence[int]) -> tuple[bool, bool]:
    """Return whether the bands seem to be last, and whether that is in doubt.

    The two sides of an image are usually closer to each other than to the number of bands.
    """
    first, middle, last = shape
    last_differs = abs(math.log(last / middle))
    first_differs = abs(math.log(first / middle))
    bands_last = last_differs > first_differs + 0.35 and first > 4 and (last < middle or first > middle / 2.5)
    return bands_last, last_differs > first_differs


def _correlation_with_pan(array: LazyCube, pan: LazyCube, bands_last: bool) -> float:
    """Return the highest absolute correlation of five bands with the PAN, sampled at their pixel centres."""
    count, size = (array.shape[2], array.shape[:2]) if bands_last else (array.shape[0], array.shape[1:])
    rows, cols = (
        ((np.arange(side) + 0.5) * pan_side / side).astype(int)
        for side, pan_side in zip(size, pan.shape[1:], strict=True)
    )
    sampled = np.stack([pan[0, int(row)][cols] for row in rows])
    best = 0.0
    for index in np.unique(np.linspace(0, count - 1, 5).astype(int)).tolist():
        band = array[:, :, index] if bands_last else array[index]
        valid = np.isfinite(mask_markers(band)) & np.isfinite(mask_markers(sampled))
        if valid.sum() >= 16 and np.ptp(band[valid]) > 0 and np.ptp(sampled[valid]) > 0:
            best = max(best, abs(float(np.corrcoef(band[valid], sampled[valid])[0, 1])))
    return best
