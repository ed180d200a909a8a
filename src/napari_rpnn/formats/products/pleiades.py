"""Pleiades, Pleiades Neo and SPOT 6 and 7, in DIMAP 2: tiles that a DIM_*.XML file lists."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_xml
from napari_rpnn.formats.metadata.units import to_nm
from napari_rpnn.formats.products.tiled import open_tiles
from napari_rpnn.formats.products.vendor import (
    Reading,
    Vendor,
    between_nm,
    counts_notice,
    matching,
    scene_in,
    with_band_specs,
)
from napari_rpnn.formats.readers.bands import stack_rasters
from napari_rpnn.notices import warning
from napari_rpnn.scene.geolocation import RPC_COEFFICIENTS, RPC_LISTS, RPC_NUMBERS, Geolocation
from napari_rpnn.scene.raster import Product, Raster, take_bands, with_notes

_INDEX = r"DIM_(?P<scene>(PHR|PNEO|SPOT[67]).+)\.XML"
_TILE = r"IMG_(?P<scene>(PHR|PNEO|SPOT[67]).+?)(_RGB|_NED)?_R\d+C\d+\.(JP2|TIFF?)"
_VOLUME = r"(VOL_(PHR|PNEO|SPOT\w*)|SPOT_VOL)\.XML"
_NAMES = {"B0": "blue", "B1": "green", "B2": "red", "B3": "NIR", "P": "PAN"}


def _scenes(path: Path) -> list[Path]:
    if matching(_VOLUME, path):
        return [file for file in sorted(path.parent.glob("*/*")) if matching(_INDEX, file)]
    if matching(_TILE, path):
        return [path] if _index_of(path) else []
    return [path] if matching(_INDEX, path) else []


def _index_of(tile: Path) -> list[Path]:
    return find_beside(tile, f"DIM_{scene_in(_TILE, tile)}.XML")


def _read(path: Path, options: Reading) -> Product:
    index = path if matching(_INDEX, path) else _index_of(path)[0]
    root = read_xml(index)
    groups = root.findall(".//Data_Files")  # Neo has two files of three bands for each tile.
    of_tile = [group for group in groups if any(_href(file) == path.name for file in group.iter("Data_File"))]
    try:
        parts = [_part(path, index, root, group, options) for group in of_tile or groups]
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, ZeroDivisionError) as error:
        raise InputError(f"{index.name} is damaged: a number in it is missing or unreadable.") from error
    if not parts:
        raise InputError(f"{index.name} is damaged: it lists no tile.")
    image = stack_rasters(path.name, parts)
    if image.wavelengths is not None:
        image = take_bands(image, np.argsort(image.wavelengths))
    if not options.calibrate and len(image.data) > 1:
        image = with_notes(image, counts_notice(path.name, "radiance"))
    date, time = (root.findtext(f".//IMAGING_{key}") for key in ("DATE", "TIME"))
    return Product(replace(image, acquired=f"{date}T{time}" if date and time else date))


def _href(file: Element) -> str:
    return Path(next(file.iter("DATA_FILE_PATH"), file).get("href", "")).name


def _by_band(root: Element, tag: str) -> dict[str, Element]:
    return {entry.findtext("BAND_ID", ""): entry for entry in root.iter(tag)}


def _number(entry: Element, key: str) -> float:
    return float(entry.findtext(f".//{key}") or "")


def _part(path: Path, index: Path, root: Element, group: Element, options: Reading) -> Raster:
    """Open the tiles of one group of bands."""
    ranges = _by_band(root, "Band_Spectral_Range")
    places = _by_band(group, "Raster_Index") or _by_band(root, "Raster_Index")
    bands = sorted(places, key=lambda band: _number(places[band], "BAND_INDEX")) or sorted(ranges)
    special = {
        entry.findtext("SPECIAL_VALUE_TEXT"): _number(entry, "SPECIAL_VALUE_COUNT")
        for entry in root.iter("Special_Value")
    }
    codings = [Coding(invalid=(special.get("NODATA", 0),), saturated=special.get("SATURATED"))]
    if options.calibrate:  # L = DN / GAIN + BIAS
        radiance = [_by_band(root, "Band_Radiance")[band] for band in bands]
        codings = [replace(codings[0], scale=1 / _number(one, "GAIN"), offset=_number(one, "BIAS")) for one in radiance]
    size = next(root.iter("NTILES_SIZE"), Element(""))
    height = int(size.get("nrows", 0))
    width = int(size.get("ncols", 0))
    corners = {}
    for file in group.iter("Data_File"):
        row = int(file.get("tile_R", 1)) - 1
        col = int(file.get("tile_C", 1)) - 1
        corners[_href(file)] = (row * height, col * width)
    image = open_tiles(path, index, corners, codings, _rpcs(index))
    if len(bands) != len(image.data) or not ranges.keys() >= set(bands):
        return image
    specs = []
    for band in bands:
        ends = to_nm([_number(ranges[band], "MIN"), _number(ranges[band], "MAX")], name=index.name)
        specs.append(between_nm(_NAMES.get(band, band), *ends.tolist()))
    if not places and len(bands) > 1:
        text = f"{index.name} does not state the order of its bands, so blue, green, red and NIR are assumed."
        advice = "Some deliveries have red first: look at a colour picture, and give the wavelengths if it is wrong."
        image = with_notes(image, warning("band-order-assumed", f"{text} {advice}"))
    return with_band_specs(image, specs)


def _rpcs(index: Path) -> Geolocation | None:
    """Read the model from ground to image in RPC_*.XML. Pleiades 1 counts its pixels from 1."""
    files = find_beside(index, f"RPC_{index.name.partition('_')[2]}")
    if not files:
        return None
    root = read_xml(files[0])
    model = next(iter(root.findall(".//Inverse_Model") + root.findall(".//GroundtoImage_Values")), root)
    rpcs: dict[str, Any] = {key: _number(root, key.upper()) for key in RPC_NUMBERS}
    for key in RPC_LISTS:
        rpcs[key] = [_number(model, f"{key.upper()}_{term + 1}") for term in range(RPC_COEFFICIENTS)]
    first = 0 if "PNEO" in index.name.upper() else 1
    return Geolocation(rpcs=rpcs).window(first, first)


PLEIADES = Vendor(
    "Pleiades",
    _read,
    _scenes,
    ancillary=r"(PREVIEW|ICON|RPC|ISO|LUT)_(PHR|PNEO|SPOT).*|INDEX\.HTM|MASKS|LINEAGE|LIBRARY",
    download=r"DIM_(PHR|PNEO|SPOT[67]).*\.XML",
    gives="pair",
    sharp_source="the order's panchromatic folder",
    calibrates=True,
)
