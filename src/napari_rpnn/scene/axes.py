"""Deciding whether an array that does not name its axes is (band, row, col) or (row, col, band)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from napari_rpnn.notices import Notice, note, warning
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.nodata import mask_markers
from napari_rpnn.scene.raster import Raster, with_notes

MAX_SHARP_BANDS = 16
# The resolution ratios at which two images may be a pair. They are wider than those that can be fused, so that a
# pair of a wrong ratio is refused for that, and not read the wrong way round.
_MIN_RATIO = 0.9
_MAX_RATIO = 32
# The pixels settle a doubt if one order correlates with the PAN at least this well, and by this much better.
_MIN_CORRELATION = 0.5
_MIN_LEAD = 0.2
_CORRELATED_BANDS = 5
_MIN_CORRELATED_PIXELS = 16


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
    count, size = _bands_and_size(shape, usual)
    other_count, other_size = _bands_and_size(shape, not usual)
    mismatch = size_mismatch(size, pan_shape) if pan_shape else math.inf
    other_mismatch = size_mismatch(other_size, pan_shape) if pan_shape else math.inf
    fits = math.isfinite(mismatch)
    other_fits = math.isfinite(other_mismatch)

    if count == band_count != other_count:
        return BandAxis(usual)
    if fits != other_fits:
        return BandAxis(usual if fits else not usual)
    if other_count == band_count != count:
        return BandAxis(not usual)
    last = usual
    if fits:
        # A PAN may be a few pixels off, so only an exact match outweighs the convention.
        if other_mismatch == 0 < mismatch:
            last = not usual
        unsure = not mismatch == 0 < other_mismatch
    if not unsure:
        return BandAxis(last)
    count, (rows, cols) = _bands_and_size(shape, last)
    text = (
        f"{name} does not name its axes, and is read with its bands {'last' if last else 'first'}: "
        f"{count} bands of {rows} x {cols} pixels. If that is wrong, give its wavelengths, or save it as a GeoTIFF."
    )
    return BandAxis(last, warning("axes-guessed", text))


def size_slack(side: int, ratio: int) -> float:
    """Return by how many pixels a PAN may miss being `ratio` times as long as a cube's `side`.

    That is two cube pixels or 12 of the PAN's, but at most a quarter of a PAN pixel for each cube pixel. Less than
    one cube pixel is always allowed.
    """
    few_pixels = min(max(2 * ratio, 12), side / 4)
    return max(few_pixels, ratio - 1)


def size_mismatch(size: Sequence[int], pan_shape: Sequence[int]) -> float:
    """Return by how many PAN pixels an image of (rows, cols) misses having one resolution ratio along both axes.

    It is infinite if that is more than a few pixels, or if the image is larger or far smaller than the PAN.
    """
    rows, cols = size
    height, width = pan_shape
    ratio = (height + width) / (rows + cols)
    tolerance = sum(size_slack(side, math.ceil(ratio)) / side for side in size)
    if not _MIN_RATIO <= ratio <= _MAX_RATIO or abs(height / rows - width / cols) > tolerance:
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
        return with_notes(_last_axis_first(cube), axis.doubt or note("axes-order", text))
    if axis.doubt and not cube.files:  # A file's reader has raised its own doubt, if the format leaves any.
        return with_notes(cube, axis.doubt)
    return cube


def sharp_bands_first(sharp: Raster) -> Raster:
    """Return a sharp image as (K, H, W). It has few bands, so they are last if that axis is short and the shortest."""
    if sharp.grid or sharp.wavelengths is not None:
        return sharp
    first, middle, last = sharp.data.shape
    bands_last = last <= MAX_SHARP_BANDS and last < min(first, middle)
    return _last_axis_first(sharp) if bands_last else sharp


def _last_axis_first(raster: Raster) -> Raster:
    return replace(raster, data=LazyCube.wrap(np.moveaxis(raster.data[:], 2, 0)))


def _bands_and_size(shape: Sequence[int], bands_last: bool) -> tuple[int, Sequence[int]]:
    """Split a shape into the number of bands and the (rows, cols)."""
    return (shape[2], shape[:2]) if bands_last else (shape[0], shape[1:])


def _guess_from_shape(shape: Sequence[int]) -> tuple[bool, bool]:
    """Return whether the bands seem to be last, and whether that is in doubt.

    The two sides of an image are usually closer to each other than to the number of bands.
    """
    first, middle, last = shape
    last_differs = abs(math.log(last / middle))
    first_differs = abs(math.log(first / middle))
    last_stands_out = last_differs > first_differs + 0.35  # By a factor of 1.4.
    # Up to four planes are colours, and a long last axis after a short first one is a strip of ground.
    first_may_be_rows = first > 4 and (last < middle or first > middle / 2.5)
    bands_last = last_stands_out and first_may_be_rows
    return bands_last, last_differs > first_differs


def _correlation_with_pan(array: LazyCube, pan: LazyCube, bands_last: bool) -> float:
    """Return the highest absolute correlation of a few bands with the PAN, sampled at their pixel centres."""
    count, size = _bands_and_size(array.shape, bands_last)
    rows, cols = (
        ((np.arange(side) + 0.5) * pan_side / side).astype(int)
        for side, pan_side in zip(size, pan.shape[1:], strict=True)
    )
    sampled = mask_markers(np.stack([pan[0, int(row)][cols] for row in rows]))
    best = 0.0
    for index in np.unique(np.linspace(0, count - 1, _CORRELATED_BANDS).astype(int)).tolist():
        band = mask_markers(array[:, :, index] if bands_last else array[index])
        valid = np.isfinite(band) & np.isfinite(sampled)
        if valid.sum() >= _MIN_CORRELATED_PIXELS and np.ptp(band[valid]) > 0 and np.ptp(sampled[valid]) > 0:
            correlation = float(np.corrcoef(band[valid], sampled[valid])[0, 1])
            best = max(best, abs(correlation))
    return best
