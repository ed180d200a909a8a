"""Showing a sharp image of three or more bands in colour."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_rpnn.runs.inspection import COLOURS, stretch, to_bytes
from napari_rpnn.scene.bands import has_contrast, select_bands
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.nodata import masked
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.viewer.canvas.pyramids import is_large, pyramid_of


class ColourImage:
    """Three bands of a lazy cube as a read-only uint8 array of (row, col, 3). Nodata is black.

    Attributes:
        cube: All the bands, in their own units.
    """

    dtype, ndim = np.dtype(np.uint8), 3

    def __init__(self, cube: LazyCube, bands: Sequence[int], limits: Sequence[tuple[float, float]]) -> None:
        self.cube, self._channels = cube, list(zip(bands, limits, strict=True))
        self.shape, self.size = (*cube.shape[1:], 3), 3 * cube.shape[1] * cube.shape[2]

    def __getitem__(self, key: Any) -> np.ndarray:
        if not is_large(self.cube.shape):
            return self._whole[key]
        rows, cols, channels = (*(key if isinstance(key, tuple) else (key,)), slice(None), slice(None))[:3]
        return self._read(rows, cols)[..., channels]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:], dtype)

    @cached_property
    def _whole(self) -> np.ndarray:
        """The picture, kept since napari asks for it again whenever the band slider moves."""
        return self._read(slice(None), slice(None))

    def _read(self, rows: Any, cols: Any) -> np.ndarray:
        return np.stack([to_bytes(self.cube[band, rows, cols], limits) for band, limits in self._channels], -1)


def sharp_under_result(scene: Scene, given: Raster, pan_bands: str | None) -> Raster:
    """Return the sharp bands that a run uses, under its result, with their wavelengths in the `given` image."""
    raster = Raster(scene.sharp.select(window=scene.window), "PAN", scene.files, grid=scene.grid)
    if given.wavelengths is None or given.data.shape[1:] != scene.sharp.shape[1:]:
        return raster
    used = np.flatnonzero(select_bands(pan_bands, len(given.data), given.wavelengths)).tolist()
    if len(used) > len(scene.sharp) and given.bad is not None and not pan_bands:
        used = [band for band in used if not given.bad[band]]
    if len(used) > len(scene.sharp):
        used = [band for band in used if has_contrast(masked(given.data), band)]
    if len(used) != len(scene.sharp):
        return raster
    return replace(raster, wavelengths=given.wavelengths[used], fwhm=None if given.fwhm is None else given.fwhm[used])


def colour_layer_data(sharp: Raster, *, is_rgb: bool) -> Any:
    """Return a layer's data: one `ColourImage`, or a pyramid of them. It reads pixels, so call it in a worker.

    Args:
        sharp: An image of three or more bands.
        is_rgb: Whether, without wavelengths, the bands are R, G, B and not B, G, R and more.
    """
    picture = is_rgb and sharp.wavelengths is None
    bands = [0, 1, 2] if picture else _red_green_blue(sharp.wavelengths)
    limits = [stretch(sharp.data, band) for band in bands]
    if picture:  # A camera has balanced its colours, and one stretch keeps them.
        limits = [(min(low for low, _ in limits), max(high for _, high in limits))] * 3
    levels = [ColourImage(level, bands, limits) for level in pyramid_of(sharp.data)]
    np.asarray(levels[-1])  # napari would read it on the GUI thread.
    return levels if len(levels) > 1 else levels[0]


def _red_green_blue(wavelengths: np.ndarray | None) -> list[int]:
    """Return the bands nearest to true colour, or else the three shortest, or else the first three, longest first."""
    if wavelengths is None:
        return [2, 1, 0]
    nearest = [int(np.abs(wavelengths - nm).argmin()) for nm in COLOURS["true"]]
    return nearest if len(set(nearest)) == 3 else np.argsort(wavelengths)[2::-1].tolist()
