"""NASA's Harmonized Landsat and Sentinel-2, version 2: a GeoTIFF for each band, all at 30 m."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.products.sentinel2 import SENTINEL2_BANDS
from napari_rpnn.formats.products.vendor import (
    THERMAL_NM,
    UNSCALED,
    Reading,
    Vendor,
    bands_left_out,
    files_matching,
    matching,
    scene_in,
    with_band_specs,
    with_mask,
)
from napari_rpnn.formats.readers.bands import stack_band_files
from napari_rpnn.formats.readers.flags import open_mask
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.formats.stacking import one_product
from napari_rpnn.scene.raster import Product, Raster, with_notes

_FILE = r"(?P<scene>HLS\.(?P<sensor>[SL]30)\..+)\.(?P<band>B\d[\dA])(\.subset|_cropped)?\.tiff?"
_LANDSAT: dict[str, tuple[float, float]] = {
    "B01": (443, 16), "B02": (482, 60), "B03": (561, 57), "B04": (655, 37), "B05": (865, 28), "B06": (1609, 85),
    "B07": (2201, 187), "B09": (1373, 20), "B10": (10895, 590), "B11": (12005, 1010),
}  # fmt: skip
_BANDS = {"S30": SENTINEL2_BANDS, "L30": _LANDSAT}
_CIRRUS_AND_THERMAL = {"S30": {"B10"}, "L30": {"B09", "B10", "B11"}}
_CLOUD_OR_SHADOW = 0b1010  # Bits of Fmask. Its top two give the aerosol level, so clear ground is seldom 0.
_FILL = -9999
_FMASK_FILL = 255
# What one count is, in reflectance and in degrees Celsius.
_REFLECTANCE = 1e-4
_TEMPERATURE = 0.01


def _scenes(path: Path) -> list[Path]:
    if path.is_dir():
        return [path] if files_matching(_FILE, path) else []
    return [path] if matching(_FILE, path) else []


def _bands_among(paths: Sequence[Path]) -> list[Path]:
    files = [path for path in paths if matching(_FILE, path) and path.exists()]
    return [file for file in files if file.parent == files[0].parent]


def _read(path: Path, options: Reading) -> Product:
    files = options.only or (files_matching(_FILE, path) if path.is_dir() else [path])
    scenes = sorted({scene_in(_FILE, file) for file in files})
    products = [_scene(scene, [file for file in files if scene_in(_FILE, file) == scene]) for scene in scenes]
    return one_product(products, path.name, HLS.name)


def _scene(scene: str, files: list[Path]) -> Product:
    """Stack a scene's files. Cirrus and thermal bands are kept only if they are all that was asked for."""
    sensor = scene.split(".")[1].upper()
    found = {match["band"].upper(): file for file in files if (match := matching(_FILE, file))}
    known = [band for band in _BANDS[sensor] if band in found]
    kept = [band for band in known if band not in _CIRRUS_AND_THERMAL[sensor]] or known
    if not kept:
        raise InputError(f"{files[0].name} is not one of the bands of HLS {sensor}.")
    openers = []
    for band in kept:
        centre, _ = _BANDS[sensor][band]
        openers.append(partial(_band, found[band], _TEMPERATURE if centre > THERMAL_NM else _REFLECTANCE))
    cube = stack_band_files(scene if len(kept) > 1 else files[0].name, openers)
    cube = with_band_specs(cube, [(band, *_BANDS[sensor][band]) for band in kept])
    cube = with_notes(cube, *bands_left_out([band for band in known if band not in kept]))
    layers = files_matching(rf"{re.escape(scene)}\.Fmask.*\.tiff?", files[0].parent)[:1]
    mask = open_mask([(layer, _is_cloud_or_shadow) for layer in layers])
    return Product(with_mask(replace(cube, acquired=_time(scene)), mask))


def _is_cloud_or_shadow(flags: np.ndarray) -> np.ndarray:
    return (flags != _FMASK_FILL) & (flags & _CLOUD_OR_SHADOW > 0)


def _band(path: Path, scale: float) -> Raster:
    """Open a band. Tools that cut subsets save them as scaled floats."""
    plain = open_image(path)
    return open_image(path, [Coding(scale, invalid=(_FILL,))]) if plain.scale == UNSCALED else plain


def _time(scene: str) -> str | None:
    with contextlib.suppress(ValueError, IndexError):
        return datetime.strptime(scene.split(".")[3], "%Y%jT%H%M%S").strftime("%Y-%m-%dT%H:%M:%SZ")
    return None


HLS = Vendor(
    "HLS",
    _read,
    _scenes,
    bands_among=_bands_among,
    ancillary=r"HLS\.[SL]30\..*(\.(Fmask|[SV][AZ]A)[._].*|\.(jpg|xml|json))",
    download=r"HLS\.[SL]30\..*",
)
