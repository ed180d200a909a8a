"""Small pictures of a result, for its report."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.windows import full_window

_SIDE = 480
_FALSE_COLOUR_NM = (850, 660, 560)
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
    rows, cols = (slice(max(size - _SIDE // 2, 0) // 2, min((size + _SIDE // 2) // 2, size)) for size in shape)
    return whole | {", at the centre": (rows, cols)}


def overview(cube: LazyCube) -> np.ndarray:
    """Read every so many pixels of a cube, so that it fits a quicklook."""
    step = -(-max(cube.shape[1:]) // _SIDE)
    return cube[:, ::step, ::step]


def shown_bands(wavelengths: np.ndarray | None, indices: np.ndarray) -> list[int]:
    """Choose from `indices` the red, green and blue of a false colour, or three spread evenly, or one for grey."""
    if wavelengths is not None:
        nearest = indices[np.abs(wavelengths[indices] - np.array(_FALSE_COLOUR_NM)[:, None]).argmin(1)].tolist()
        if len(set(nearest)) == 3:
            return nearest
    return indices[np.array([5, 3, 1]) * len(indices) // 6].tolist() if len(indices) >= 3 else indices[:1].tolist()


def with_limits_of(image: np.ndarray, other: np.ndarray, caption: str) -> Quicklook:
    """Draw 1 or 3 bands, (band, row, col), each from the 1st to the 99th percentile of that band of an `other`."""
    low, high = np.transpose([_limits(band) for band in other])[..., None, None]
    values = np.broadcast_to(255 * (image - low) / np.maximum(high - low, 1e-30), (3, *image.shape[1:]))
    return Quicklook(_png(values), caption)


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
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return file.getvalue()
