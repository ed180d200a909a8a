"""Mirroring and turning an image by right angles, and finding that a cube without a map needs it."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from scipy import fft, ndimage

from napari_rpnn.notices import note
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.nodata import mask_markers
from napari_rpnn.scene.raster import Grid, Raster, geolocation_of, with_geolocation, with_notes

# The side of the pictures that are compared: fewer pixels match by chance, and more add nothing.
_LEAST_SIDE = 16
_MOST_SIDE = 96
_COMPARED_BANDS = 5
_DETAIL_SIGMA = 3  # In their pixels. What is smoother, such as uneven light, says nothing of the orientation.
# Another orientation is taken if it correlates this well, and this many times as well as the stored one.
_LEAST_CORRELATION = 0.5
_LEAST_LEAD = 1.6


@dataclass(frozen=True)
class Orientation:
    """What is done to an image: first the transposition, and then the flips of what are by then its rows or columns."""

    transpose: bool = False
    flip_rows: bool = False
    flip_cols: bool = False

    def apply(self, cube: LazyCube) -> LazyCube:
        """Return a cube reoriented, unread."""
        if self == Orientation():
            return cube
        size = cube.shape[:0:-1] if self.transpose else cube.shape[1:]

        def read(band: int, rows: slice, cols: slice) -> np.ndarray:
            down = _mirrored(rows, size[0]) if self.flip_rows else rows
            across = _mirrored(cols, size[1]) if self.flip_cols else cols
            return cube[band, across, down].T if self.transpose else cube[band, down, across]

        return LazyCube((len(cube), *size), read)

    def describe(self) -> str:
        """Say what the image must have been, to need this."""
        return {
            (False, False, True): "mirrored left to right",
            (False, True, False): "mirrored top to bottom",
            (False, True, True): "turned upside down",
            (True, True, False): "turned clockwise by 90 degrees",
            (True, False, True): "turned anticlockwise by 90 degrees",
        }.get((self.transpose, self.flip_rows, self.flip_cols), "turned by 90 degrees and mirrored")


def reorient(raster: Raster, orientation: Orientation) -> Raster:
    """Return a raster reoriented, unread. Each pixel keeps its place on the ground."""
    data = orientation.apply(raster.data)
    to_stored = Affine.permutation() if orientation.transpose else Affine.identity()
    if orientation.flip_rows:
        to_stored @= Affine(1, 0, 0, 0, -1, data.shape[1])
    if orientation.flip_cols:
        to_stored @= Affine(-1, 0, data.shape[2], 0, 1, 0)
    grid = raster.grid and Grid.of(raster.grid.affine @ to_stored, raster.grid.crs)
    if geolocation := geolocation_of(raster):
        if orientation.transpose:  # RPCs cannot hold that.
            geolocation = replace(geolocation, rpcs=None)
        from_stored = ~to_stored
        matrix = (from_stored.e, from_stored.d), (from_stored.b, from_stored.a)
        col, row = from_stored @ (0.5, 0.5)
        raster = with_geolocation(raster, geolocation.resampled(matrix, (row - 0.5, col - 0.5)))
    return replace(raster, data=data, grid=grid, flagged=raster.flagged and reorient(raster.flagged, orientation))


def match_orientation(cube: Raster, sharp: Raster, mask: Raster | None) -> tuple[Raster, Raster | None]:
    """Reorient a cube whose picture matches the sharp image only when mirrored or turned, as a bench camera's may.

    Return it and the user's `mask`. A mask on the cube's pixels goes with it.
    """
    orientation = Orientation() if cube.grid and sharp.grid else _best_orientation(cube.data, sharp.data)
    if orientation == Orientation():
        return cube, mask

    def following(layer: Raster | None) -> Raster | None:
        return reorient(layer, orientation) if layer and layer.data.shape[1:] == cube.data.shape[1:] else layer

    text = f"{cube.name} is {orientation.describe()} against {sharp.name}, and was set right."
    reoriented = replace(reorient(cube, orientation), mask=following(cube.mask))
    return with_notes(reoriented, note("reoriented", text)), following(mask)


def _mirrored(part: slice, size: int) -> slice:
    span = range(size)[::-1][part]
    return slice(span.start, span.stop if span.stop >= 0 else None, span.step)


def _best_orientation(cube: LazyCube, sharp: LazyCube) -> Orientation:
    """Cross-correlate the detail of the two images under each of the eight orientations of the cube."""
    as_stored = Orientation()
    side = min(*cube.shape[1:], _MOST_SIDE)
    if side < _LEAST_SIDE or max(sharp.shape[1:]) <= max(cube.shape[1:]):
        return as_stored
    bands = evenly_spaced(np.arange(len(cube)), _COMPARED_BANDS)
    cube_detail = LazyCube.wrap(np.stack([_detail(cube, band, side) for band in bands]))
    padded_shape = (2 * side, 2 * side)  # So that no shift wraps around.
    sharp_spectrum = fft.rfft2(_detail(sharp, len(sharp) // 2, side), padded_shape).conj()
    largest_shift = side // 6
    shifts = np.arange(-largest_shift, largest_shift + 1)
    peaks = {}
    for flags in itertools.product((False, True), repeat=3):
        orientation = Orientation(*flags)
        spectra = fft.rfft2(orientation.apply(cube_detail)[:], padded_shape)
        correlation = fft.irfft2(spectra * sharp_spectrum, padded_shape)
        peaks[orientation] = np.abs(correlation[:, shifts][:, :, shifts]).max()
    best = max(peaks, key=peaks.__getitem__)
    is_clear = peaks[best] >= max(_LEAST_CORRELATION, _LEAST_LEAD * peaks[as_stored])
    return best if is_clear else as_stored


def _detail(cube: LazyCube, band: int, side: int) -> np.ndarray:
    """Reduce a band to `side` x `side` pixels, and return its detail with a norm of 1."""
    step = max(min(cube.shape[1:]) // (4 * side), 1)
    image = mask_markers(cube[int(band), ::step, ::step]).astype(float)
    valid = np.isfinite(image)
    image[~valid] = image[valid].mean() if valid.any() else 0
    factors = np.divide(image.shape, side)
    image = ndimage.gaussian_filter(image, factors / 2)  # Against aliasing.
    image = ndimage.zoom(image, 1 / factors, order=1, mode="nearest", grid_mode=True)
    detail = image - ndimage.gaussian_filter(image, _DETAIL_SIGMA)
    return detail / (np.linalg.norm(detail) or 1)
