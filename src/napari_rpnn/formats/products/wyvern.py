"""Wyvern's Dragonette: a GeoTIFF with its wavelengths, a data mask, and a STAC item."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_json
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.products.vendor import UNSCALED, Reading, Vendor, scenes_by_name, time_in, with_mask
from napari_rpnn.formats.readers.flags import is_one, mask_where, open_flags
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Product, Raster, with_notes

_SCENE = r"(?P<scene>wyvern_dragonette-\d+_\d{8}T\d{6}_[0-9a-f]{8}(_l\d[a-z])?)"
_IMAGE = rf"{_SCENE}\.tiff?"
# Bands of the data mask, where it does not name them. Older ones end after the cloud.
_CLOUD = 1
_SHADOW = 3


def _read(path: Path, _: Reading) -> Product:
    cube = open_image(path)
    stated = _stated_coding(path)
    if cube.scale == UNSCALED and stated:
        cube = open_image(path, [stated])
    elif cube.scale == UNSCALED:
        text = f"{path.name} holds integers and states no scale, so it keeps them."
        cube = with_notes(cube, warning("scale-unknown", f"{text} Look the scale up in Wyvern's guide."))
    centres = [name.lower().removeprefix("band_") for name in cube.band_names or _descriptions(path)]
    if centres and all(centre.isdecimal() for centre in centres):
        cube = with_bands(cube, parse_bands(path.name, len(cube.data), centres, "nm"))
    cube = replace(cube, acquired=time_in(path.name))
    for file in find_beside(path, f"{path.stem}_data_mask{path.suffix}"):
        flags = open_flags(file)
        cube = with_mask(cube, mask_where(flags, is_one, _cloud_bands(flags)))
    return Product(cube)


def _cloud_bands(flags: Raster) -> list[int]:
    names = flags.band_names or ()
    if named := [band for band, name in enumerate(names) if re.search("cloud|shadow", name, re.IGNORECASE)]:
        return named
    return [_CLOUD, _SHADOW] if len(flags.data) > _SHADOW else [_CLOUD]


def _descriptions(path: Path) -> list[str]:
    """Return the descriptions such as Band_503, which other readers take for mere numbers."""
    with gdal.session():
        image = gdal.GdalArray.open(path)
        return [text or "" for text in image.source.descriptions]


def _stated_coding(path: Path) -> Coding | None:
    """Return the scale that the STAC item gives the image, if it gives one."""
    for file in find_beside(path, f"{path.stem}.json"):
        with contextlib.suppress(InputError, LookupError, TypeError, ValueError, AttributeError):
            assets = [asset for asset in read_json(file)["assets"].values() if asset["href"].endswith(path.name)]
            band = assets[0]["raster:bands"][0]
            return Coding(float(band["scale"]), float(band.get("offset", 0)))
    return None


WYVERN = Vendor(
    "Wyvern",
    _read,
    scenes_by_name(_IMAGE, rf"{_SCENE}\.json"),
    ancillary=r"wyvern_dragonette.*_(mask|preview|thumbnail)\.\w+",
    download=r"wyvern_dragonette.*",
)
