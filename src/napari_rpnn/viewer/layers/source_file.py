"""Recovering what another reader drops from a file: its scale, nodata, geotransform and wavelengths."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import file_stamp
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.layers.pyramids import as_cube

_REOPEN = "To keep them, open the file with this plugin."
_TIFF_SUFFIXES = (".tif", ".tiff")


def file_stamps(paths: Iterable[Path]) -> tuple[object, ...]:
    """Return a value that changes when any of the files does."""
    return tuple(map(file_stamp, paths))


def same_pixels(one: LazyCube, other: LazyCube) -> bool:
    """Compare two cubes, one band at a time."""
    return one.shape == other.shape and all(
        np.array_equal(one[band], other[band], equal_nan=True) for band in range(len(one))
    )


def file_metadata(path: Path, pan_shape: tuple[int, int] | None) -> Raster | None:
    """Return a file's raster with blank pixels, so that the file is not held open, or None if we cannot read it."""
    return _cached_metadata(path, pan_shape, file_stamps([path, path.with_name(f"{path.name}.aux.xml")]))


@lru_cache(64)
def _cached_metadata(path: Path, pan_shape: tuple[int, int] | None, stamps: object) -> Raster | None:
    raster = _read(path, pan_shape)
    return raster and replace(raster, data=LazyCube.wrap(np.broadcast_to(np.nan, raster.data.shape)))


def match_with_file(
    data: Any, shown: Raster, path: Path, pan_shape: tuple[int, int] | None, name: str
) -> tuple[Raster, bool]:
    """Return the raster to fuse for a layer that another reader opened, and whether it differs from its file.

    While the layer holds the file's pixels, that is the file as our reader gives it. Otherwise it is the layer's
    own values, which may be in any units by now, with a note that says so.

    Args:
        data: The layer's array, with its axes in the order that the other reader gave them.
        shown: The same values as (band, row, col), with the layer's metadata.
        path: The file.
        pan_shape: The (rows, cols) of the PAN, if the layer is the cube.
        name: The layer's name.
    """
    file = _read(path, pan_shape)
    stored = _stored_values(path)
    shown = replace(shown, files=file.files if file else (path,))
    comparable = stored is not None and stored.shape == tuple(data.shape)
    as_stored = file and comparable and same_pixels(as_cube(stored), as_cube(data))
    if file and (as_stored or same_pixels(shown.data, file.data)):
        given = shown.wavelengths if shown.data.shape == file.data.shape else None
        return replace(file, wavelengths=file.wavelengths if given is None else given), False

    if not (file and file.data.shape == shown.data.shape):
        if path.suffix.lower() not in _TIFF_SUFFIXES:
            return shown, False  # It may be a picture, or one of several arrays in the file.
        said = warning(
            "layer-unlike-file",
            f"The layer {name} cannot be matched with {path.name}, so any scale, nodata value, geotransform or "
            f"wavelengths in that file are not used. {_REOPEN}",
        )
        return replace(shown, notes=(*shown.notes, said)), True

    text = f"The layer {name} differs from {path.name}, and is used as it is now"
    original = as_cube(stored, bands_last=as_cube(data).shape != file.data.shape) if comparable else None
    if original is not None and same_pixels(original, file.data):  # The file has no scale and no nodata to lose.
        said = note("layer-edited", f"{text}.")
    elif original is not None:
        lost = "the file's scale and offset are not applied, and its nodata only to unedited pixels"
        said = warning("layer-unlike-file", f"{text}: {lost}. {_REOPEN}")
        shown = replace(shown, data=_mask_unedited_nodata(shown.data, original, file.data))
    else:
        lost = "any scale, offset or nodata value in that file is not applied"
        said = warning("layer-unlike-file", f"{text}: {lost}. {_REOPEN}")
    return replace(shown, notes=(*shown.notes, said), recipe=None, provenance=None), True


def _read(path: Path, pan_shape: tuple[int, int] | None) -> Raster | None:
    with suppress(InputError):
        if path.suffix.lower() in _TIFF_SUFFIXES or formats.claims(path):
            return formats.read(path, pan_shape=pan_shape).cube
    return None


def _stored_values(path: Path) -> np.ndarray | None:
    """Map a TIFF file's values as napari's own reader gives them: unscaled, and in the stored order of axes."""
    try:
        return tifffile.imread(path, out="memmap")
    except Exception:  # It is no TIFF, or needs a codec that is missing. Each codec has errors of its own.
        return None


def _mask_unedited_nodata(edited: LazyCube, original: LazyCube, decoded: LazyCube) -> LazyCube:
    """Return `edited` with NaN where the file has nodata and the layer still has the stored value."""

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        part = edited[band, rows, cols]
        part[np.isnan(decoded[band, rows, cols]) & (part == original[band, rows, cols])] = np.nan
        return part

    return LazyCube(edited.shape, read)
