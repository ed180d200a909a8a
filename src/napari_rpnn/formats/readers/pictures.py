"""What photographs and screen pictures have, and measurements lack: alpha, palettes, colours and an orientation."""

from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from napari_rpnn.formats.io.pixels import Coding, StoredBands, drop_flagged, guarded_cube
from napari_rpnn.formats.metadata.labels import COLOURS
from napari_rpnn.notices import note
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.orientation import Orientation
from napari_rpnn.scene.raster import Raster, with_notes

_PICTURE_DRIVERS = ("PNG", "WEBP", "GIF", "BMP")
_OPAQUE = (1, 255, 32767, 65535)
#: A mask has clear and masked ground, and nodata.
_MASK_VALUES = 3
#: What sets a picture upright, for each EXIF orientation but the upright one.
_ORIENTATIONS = {
    "2": Orientation(flip_cols=True),
    "3": Orientation(flip_rows=True, flip_cols=True),
    "4": Orientation(flip_rows=True),
    "5": Orientation(transpose=True),
    "6": Orientation(transpose=True, flip_cols=True),
    "7": Orientation(transpose=True, flip_rows=True, flip_cols=True),
    "8": Orientation(transpose=True, flip_rows=True),
}


def decode(stored: StoredBands, codings: list[Coding]) -> Raster:
    """Decode the first bands. In a photograph, one channel at the nodata value is a saturated or black one."""
    is_photograph = stored.dtype == np.uint8 and len(codings) in (3, 4)
    if not is_photograph or any(coding.nodata is None for coding in codings):
        return stored.raster(codings)

    def is_nodata_in_all(_: int, rows: slice, cols: slice) -> np.ndarray:
        return np.all([stored.read(band, rows, cols) == coding.nodata for band, coding in enumerate(codings)], 0)

    raster = stored.raster([replace(coding, nodata=None) for coding in codings])
    return drop_flagged(raster, is_nodata_in_all)


def has_alpha(source: Any, stored: StoredBands) -> bool:
    """Check whether the last band is a mask. Writers label any fourth band alpha, so it must be mostly opaque."""
    count, rows, cols = stored.shape
    if count == 1 or source.colorinterp[-1] != ColorInterp.alpha or "wavelength" in source.tags(count):
        return False
    if source.driver in _PICTURE_DRIVERS:
        return True
    eight_rows = slice(rows // 16, rows, max(1, rows // 8))
    sample = stored.read(count - 1, eight_rows, slice(0, cols, 1))
    visible = sample[sample != 0]
    return bool(visible.size and np.isin(visible, _OPAQUE).mean() > 0.5)


def is_paletted(source: Any, stored: StoredBands) -> bool:
    """Check for a picture with a palette. A GIS also gives one to a mask, which has few values, and to measurements."""
    if source.colorinterp[0] != ColorInterp.palette or stored.dtype != np.uint8 or source.scales[0] != 1:
        return False
    if source.driver in _PICTURE_DRIVERS:
        return True
    _, rows, cols = stored.shape
    sample = stored.read(0, slice(0, rows, max(1, rows // 32)), slice(0, cols, 1))
    return len(np.unique(sample)) > _MASK_VALUES


def palette_colours(source: Any, stored: StoredBands) -> LazyCube:
    """Return the colours that a palette gives: one band if all are grey, and NaN where they are transparent."""
    red, green, blue, alpha = np.array(list(source.colormap(1).values()), np.float32).T
    is_grey = (red == green).all() and (red == blue).all()
    tables = np.where(alpha == 0, np.float32(np.nan), [red] if is_grey else [red, green, blue])

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        return tables[band].take(stored.read(0, rows, cols), mode="clip")

    return guarded_cube(stored.name, (len(tables), *stored.shape[1:]), read)


def shown_colours(source: Any, count: int) -> tuple[str, ...] | None:
    """Return the colour in which a dataset shows each of `count` bands, if it names any."""
    if source.colorinterp[0] == ColorInterp.palette:
        return COLOURS if count == len(COLOURS) else None
    colours = tuple(kind.name if kind.name in COLOURS else "" for kind in source.colorinterp[:count])
    return colours if any(colours) and len(colours) == count else None


def turn_upright(raster: Raster, orientation: str) -> Raster:
    """Turn a photograph as its EXIF orientation says, unless a world file or the like places its stored pixels."""
    if orientation not in _ORIENTATIONS:
        return raster
    if raster.grid or raster.geolocation:
        text = f"The EXIF orientation of {raster.name} is not applied, since its georeferencing places its pixels."
        return with_notes(raster, note("orientation-ignored", text))
    turned = replace(raster, data=_ORIENTATIONS[orientation].apply(raster.data))
    return with_notes(turned, note("turned-upright", f"{raster.name} is turned upright, as its EXIF orientation says."))
