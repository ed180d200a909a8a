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
from napari_rpnn.scene.raster import Grid, Raster, geolocation_of, with_geolocation

_SIDES = (16, 96)  # Of the pictures that are compared: fewer pixels match by chance, and more add nothing.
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
        back = ~to_stored
        col, row = back @ (0.5, 0.5)
        geolocation = replace(geolocation, rpcs=None) if orientation.transpose else geolocation
        raster = with_geolocation(
            raster, geolocation.resampled(((back.e, back.d), (back.b, back.a)), (row - 0.5, col - 0.5))
        )
    return replace(raster, data=data, grid=grid, flagged=raster.flagged and reorient(raster.flagged, orientation))


def facing(cube: Raster, sharp: Raster, mask: Raster | None) -> tuple[Raster, Raster | None]:
    """Reorient a cube whose picture matches the sharp image only when mirrored or turned, as a bench camera's may.

    Return it and the user's `mask`. A mask on the cube's pixels goes with it.
    """
    orientation = Orientation() if cube.grid and sharp.grid else _best_orientation(cube.data, sharp.data)
    if orientation == Orientation():
        return cube, mask

    def following(layer: Raster | None) -> Raster | None:
        return reorient(layer, orientation) if layer and layer.data.shape[1:] == cube.data.shape[1:] else layer

    said = note("reoriented", f"{cube.name} is {orientation.describe()} against {sharp.name}, and was set right.")
    return replace(reorient(cube, orientation), mask=following(cube.mask), notes=(*cube.notes, said)), following(mask)


def _mirrored(part: slice, size: int) -> slice:
    span = range(size)[::-1][part]
    return slice(span.start, span.stop if span.stop >= 0 else None, span.step)


def _best_orientation(cube: LazyCube, sharp: LazyCube) -> Orientation:
    side = min(*cube.shape[1:], _SIDES[1])
    if side < _SIDES[0] or max(sharp.shape[1:]) <= max(cube.shape[1:]):
        return Orientation()
    bands = LazyCube.wrap(np.stack([_detail(cube, band, side) for band in evenly_spaced(np.arange(len(cube)), 5)]))
    target = _detail(sharp, len(sharp) // 2, side)
    shape = (2 * side, 2 * side)
    spectrum = fft.rfft2(target, shape).conj()
    shifts = np.arange(-(side // 6), side // 6 + 1)
    peaks = {}
    for flags in itertools.product((False, True), repeat=3):
        correlation = fft.irfft2(fft.rfft2(Orientation(*flags).apply(bands)[:], shape) * spectrum, shape)
        peaks[Orientation(*flags)] = np.abs(correlation[:, shifts][:, :, shifts]).max()
    best = max(peaks, key=peaks.__getitem__)
    return best if peaks[best] >= max(_LEAST_CORRELATION, _LEAST_LEAD * peaks[Orientation()]) else Orientation()


def _detail(cube: LazyCube, band: int, side: int) -> np.ndarray:
    """Reduce a band to `side` x `side` pixels, and return its detail with a norm of 1."""
    step = max(min(cube.shape[1:]) // (4 * side), 1)
    image = mask_markers(cube[int(band), ::step, ::step]).astype(float)
    valid = np.isfinite(image)
    image[~valid] = image[valid].mean() if valid.any() else 0
    factors = np.divide(image.shape, side)
    image = ndimage.zoom(
        ndimage.gaussian_filter(image, factors / 2), 1 / factors, order=1, mode="nearest", grid_mode=True
    )
    detail = image - ndimage.gaussian_filter(image, 3)
    return detail / (np.linalg.norm(detail) or 1)
