"""Stretching values to brightness, and colouring lazy cubes only where napari looks at them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_rpnn.quality.inspection import COLOURS
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.layers.pyramids import LazyImage, pyramid_of

#: Turns values of (band, row, col) into red, green and blue from 0 to 1, of shape (3 or 1, row, col).
Painter = Callable[[np.ndarray], np.ndarray]
#: The colours of a negative value, of zero and of a positive value.
DIVERGING = ((33, 102, 172), (247, 247, 247), (178, 24, 43))
_SAMPLE_SIDE = 128
_MEDIAN_BRIGHTNESS = 0.35
# A picture is computed anew at each change of stretch, so it becomes a pyramid sooner than a stored image.
_MAX_WHOLE_SIDE = 512


class Stretch(NamedTuple):
    """The values that are shown as black and as white, and the gamma between them."""

    low: float = 0.0
    high: float = 1.0
    gamma: float = 1.0


def sample_of(cube: LazyCube, window: Window) -> np.ndarray:
    """Read a window coarsely, as (band, pixel)."""
    step = 1 + max(span.stop - span.start for span in window) // _SAMPLE_SIDE
    return cube[:, *(slice(span.start, span.stop, step) for span in window)].reshape(len(cube), -1)


def stretch_to(values: np.ndarray) -> Stretch:
    """Span the 1st to the 99th percentile, and lift a dark median, as that of land among clouds."""
    values = values[np.isfinite(values)]
    if not values.size:
        return Stretch()
    low, median, high = np.percentile(values, [1, 50, 99]).tolist()
    if high <= low:
        return Stretch(low - (abs(low) or 1), low + (abs(low) or 1))
    # A band that is not fused yet will gain detail beyond the range of EXP.
    low -= 0.2 * (median - low)
    high += 0.15 * (high - median)
    high = min(high, median + max(10 * (median - low), 0.3 * (high - median)))  # Clouds may be clipped.
    median_share = np.clip((median - low) / (high - low), 0.01, 0.99)
    gamma = math.log(_MEDIAN_BRIGHTNESS) / math.log(median_share)
    return Stretch(low, high, round(min(max(gamma, 0.5), 1), 2))


def stretch_bands(values: np.ndarray) -> list[Stretch]:
    """Stretch each of (band, pixel) so that all clip the same share under one gamma, which keeps clouds white."""
    stretches = [stretch_to(band) for band in values]
    values = values[:, np.isfinite(values).all(0)]
    lows, highs, gammas = np.array(stretches).T
    clipped = np.mean(values > highs[:, None]) if values.size and len(stretches) > 1 else 0
    if clipped > 0.01:
        alike = np.quantile(values, 1 - clipped, axis=1)
        highs = np.where(alike > lows, alike, highs)
    gamma = round(float(gammas.mean()), 2)
    return [Stretch(low, high, gamma) for low, high in zip(lows.tolist(), highs.tolist(), strict=True)]


def stretched(stretches: Sequence[Stretch]) -> Painter:
    """Paint one band in grey, or three as red, green and blue."""
    low, high, gamma = np.array(stretches, np.float32).T[..., None, None]
    return lambda values: ((values - low) / (high - low)).clip(0, 1) ** gamma


def ramp(low: float, high: float, colours: Sequence[tuple[int, int, int]]) -> Painter:
    """Paint one band through some colours, from the first at `low` to the last at `high`."""
    stops = np.linspace(low, high, len(colours))
    return lambda values: np.stack([np.interp(values[0], stops, channel) for channel in np.transpose(colours) / 255])


class Picture(LazyImage):
    """Some bands of a `cube`, painted as uint8 of (row, col, 4). Nodata is transparent."""

    dtype = np.dtype(np.uint8)
    ndim = 3

    def __init__(self, cube: LazyCube, bands: Sequence[int], paint: Painter) -> None:
        super().__init__(cube)
        self._bands = list(bands)
        self._paint = paint
        self.shape = (*cube.shape[1:], 4)

    def __getitem__(self, key: Any) -> np.ndarray:
        given = key if isinstance(key, tuple) else (key,)
        rows, cols, channels = (*given, slice(None), slice(None))[:3]
        if not (isinstance(rows, slice) and isinstance(cols, slice)):
            return self[:][key]
        values = self.cube[self._bands, rows, cols]
        picture = np.empty((4, *values.shape[1:]), np.uint8)
        picture[:3] = np.fmax(self._paint(values), 0) * 255 + 0.5
        picture[3] = np.isfinite(values).all(0) * 255
        return np.ascontiguousarray(np.moveaxis(picture, 0, 2))[..., channels]


def picture_data(cube: LazyCube, paint: Painter, bands: Sequence[int] | None = None) -> Any:
    """Return a layer's data: one `Picture` of a cube's `bands`, by default all, or a pyramid of them."""
    levels = [Picture(level, bands or range(len(cube)), paint) for level in pyramid_of(cube, _MAX_WHOLE_SIDE)]
    return levels if len(levels) > 1 else levels[0]


def nearest_bands(sharp: Raster, wavelengths: Sequence[float] = ()) -> list[int]:
    """Return the bands nearest to one wavelength or three, in nm. Failing that, those nearest to true colour."""
    count = len(sharp.data)
    centres = sharp.wavelengths
    if centres is None:  # Three are taken for a camera's red, green and blue, and more for ascending from blue.
        return {1: [0], 2: [1, 0, 0], 3: [0, 1, 2]}.get(count, [2, 1, 0])
    for wanted in (wavelengths, COLOURS["true"]):
        bands = [int(np.abs(centres - nm).argmin()) for nm in wanted]
        if len(set(bands)) == len(bands) in (1, 3):
            return bands
    return np.argsort(centres)[np.minimum([2, 1, 0], count - 1)].tolist()


def colour_picture(sharp: Raster, window: Window, bands: Sequence[int]) -> Any:
    """Return a layer's data for one band or three of an image of a few, stretched to a window."""
    sample = sample_of(sharp.data.select(bands), window)
    balanced = len(sharp.data) == 3 and sharp.wavelengths is None  # By a camera, and one stretch keeps its colours.
    return picture_data(sharp.data, stretched([stretch_to(sample)] if balanced else stretch_bands(sample)), bands)
