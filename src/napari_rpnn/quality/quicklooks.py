"""Small pictures of a result, for its report."""

import io
import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from napari_rpnn.quality.inspection import COLOURS
from napari_rpnn.quality.preview import window_of
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.windows import full_window

# In pixels: a picture's longest side, and the side of the centre that is shown pixel for pixel.
_SIDE = 480
_CENTRE_SIDE = 240
# From dark to bright, so that it can be read in grey and by the colour-blind.
_ERROR_COLOURS = np.array([(15, 10, 45), (110, 30, 120), (215, 75, 70), (250, 165, 30), (252, 250, 190)])


@dataclass(frozen=True)
class Quicklook:
    """A picture as a PNG file, and its caption."""

    png: bytes
    caption: str


def views(shape: tuple[int, int]) -> dict[str, Window]:
    """Return the whole image and, if that must be reduced, its centre, each by the words that a caption adds."""
    whole = {"": full_window(shape)}
    if max(shape) <= _SIDE:
        return whole
    return whole | {", at the centre": window_of(None, shape, _CENTRE_SIDE)}


def overview(cube: LazyCube) -> np.ndarray:
    """Read every so many pixels of a cube, so that it fits a quicklook."""
    step = math.ceil(max(cube.shape[1:]) / _SIDE)
    return cube[:, ::step, ::step]


def shown_bands(wavelengths: np.ndarray | None, indices: np.ndarray) -> list[int]:
    """Choose from `indices` the red, green and blue of a false colour, or three spread evenly, or one for grey."""
    if wavelengths is not None:
        nearest = [int(indices[np.abs(wavelengths[indices] - nm).argmin()]) for nm in COLOURS["false"]]
        if len(set(nearest)) == 3:
            return nearest
    if len(indices) < 3:
        return indices[:1].tolist()
    return [int(indices[sixths * len(indices) // 6]) for sixths in (5, 3, 1)]  # The middle of each third.


def with_limits_of(image: np.ndarray, other: np.ndarray, caption: str) -> Quicklook:
    """Draw 1 or 3 bands, (band, row, col), each from the 1st to the 99th percentile of that band of an `other`."""
    low, high = np.transpose([_limits(band) for band in other])[..., None, None]
    scaled = 255 * (image - low) / np.maximum(high - low, 1e-30)
    return Quicklook(_png(np.broadcast_to(scaled, (3, *image.shape[1:]))), caption)


def error_look(error: np.ndarray, what: str) -> Quicklook:
    """Draw the predicted error (row, col) of `what`, from 0 to its 99th percentile."""
    most = max(_limits(error)[1], 1e-30)
    places = np.linspace(0, most, len(_ERROR_COLOURS))
    colours = np.stack([np.interp(error, places, channel) for channel in _ERROR_COLOURS.T])
    return Quicklook(_png(colours), f"Predicted error of {what}: from 0 (dark) to {most:.3g} (bright), in its units")


def _limits(image: np.ndarray) -> np.ndarray:
    finite = image[np.isfinite(image)]
    return np.percentile(finite, (1, 99)) if finite.size else np.zeros(2)


def _png(colours: np.ndarray) -> bytes:
    """Encode (3, row, col) from 0 to 255. Nodata is transparent."""
    opaque = 255 * np.isfinite(colours).all(0)
    pixels = np.dstack([*np.nan_to_num(colours).clip(0, 255), opaque]).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return file.getvalue()
