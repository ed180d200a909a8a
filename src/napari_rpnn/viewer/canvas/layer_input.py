"""What an image layer holds, as a raster, whoever made the layer."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.canvas.image_layers import RASTER, SOURCE
from napari_rpnn.viewer.canvas.pyramids import LazyImage, as_cube

_WAVELENGTH_KEYS = ("wavelengths", "wavelength", "wavelengths_nm", "wavelength_nm", "wl", "wvl", "band_centers")


def source_of(layer: Any) -> str | None:
    """The path that a layer was opened from, by our reader or another."""
    path = layer.metadata.get(SOURCE) if RASTER in layer.metadata else layer.source.path
    return str(Path(path).absolute()) if isinstance(path, str) and "://" not in path else None


def raster_of(layer: Any) -> Raster:
    """A layer's values, unread, with what its metadata or else its file tells of them."""
    state = {key: getattr(layer, key) for key in ("name", "metadata", "multiscale", "rgb")}
    raster = raster_from(layer.data, state)
    if RASTER in layer.metadata or not (source := source_of(layer)) or not (path := Path(source)).is_file():
        return raster
    # Another reader has opened it, which drops the wavelengths and the map grid.
    told, data = _header(path, path.stat().st_mtime_ns), layer.data[0] if layer.multiscale else layer.data
    for cube in (raster.data, as_cube(data, bands_last=True)):
        if told and cube.shape == told.data.shape:
            own = raster.wavelengths
            return replace(told, data=cube, name=raster.name, wavelengths=told.wavelengths if own is None else own)
    return replace(raster, files=(path,))


@lru_cache(64)
def _header(path: Path, modified: int) -> Raster | None:
    """What a file says of itself, with blank pixels so that it is not held open."""
    try:
        raster = formats.read(path).cube if formats.claims(path) else None
    except InputError:
        return None
    return raster and replace(raster, data=LazyCube.wrap(np.broadcast_to(np.nan, raster.data.shape)))


def raster_from(data: Any, state: Mapping[str, Any]) -> Raster:
    """`raster_of`, from a layer's data and its attributes by name, as napari hands them to a writer."""
    name, metadata = state.get("name", "the layer"), state.get("metadata") or {}
    data = data[0] if state.get("multiscale") or isinstance(data, list) else data
    shape = tuple(data.shape)
    if math.prod(shape[:-3]) != 1 or np.dtype(data.dtype).kind not in "biuf":
        raise InputError(f"{name} must hold real numbers on 2 or 3 axes, not {data.dtype} of shape {shape}.")
    wavelengths, notes = _wavelengths(metadata, name)
    count = None if wavelengths is None else len(wavelengths)
    cube = as_cube(data, bands_last=bool(state.get("rgb")) or (len(shape) > 2 and shape[-3] != count == shape[-1]))
    if count not in (None, len(cube)):
        wavelengths, notes = None, (f"The {count} wavelengths of {name} do not match its {len(cube)} bands.",)
    own = metadata.get(RASTER)
    if not (isinstance(own, Raster) and own.data.shape == cube.shape):
        return Raster(cube, name, wavelengths=wavelengths, notes=notes)
    # An array in memory may have been edited since it was read.
    return replace(own, data=own.data if isinstance(data, LazyCube | LazyImage) else cube, wavelengths=wavelengths)


def _wavelengths(metadata: Mapping[Any, Any], name: str) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The wavelengths in nm under any of the usual keys, or a note on why they are of no use."""
    known = {str(key).lower().replace(" ", "_"): value for key, value in metadata.items()}
    listed = next((known[key] for key in _WAVELENGTH_KEYS if known.get(key) is not None), None)
    if listed is None:
        return None, ()
    try:
        if isinstance(listed, str):
            return formats.parse_wavelengths(listed), ()
        return formats.to_nm(np.asarray(listed, float).ravel()), ()
    except (ValueError, TypeError):
        return None, (f"The wavelengths in the metadata of {name} cannot be read.",)
