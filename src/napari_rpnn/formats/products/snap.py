"""SNAP's BEAM-DIMAP: a .dim file beside a .data folder with one ENVI file for each band."""

import contextlib
from dataclasses import replace
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import DamagedFileError
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.readers.images import open_image, stack_band_files
from napari_rpnn.scene.raster import Product, Raster


def is_snap(path: Path) -> bool:
    """Check for a .dim file or its .data folder. SPOT's DIMAP has the same suffix, and is left to GDAL."""
    if path.is_dir():
        return path.suffix == ".data" and path.with_suffix(".dim").is_file()
    return path.suffix.lower() == ".dim" and path.name.upper() != "METADATA.DIM"


def read_snap(path: Path) -> Product:
    """Open the spectral bands. Where their sizes differ, the finest are the sharp image and the next the cube."""
    path = path.with_suffix(".dim") if path.is_dir() else path
    if not path.with_suffix(".data").is_dir():
        raise InputError(f"{path.name} lacks its pixels: the folder {path.stem}.data is not beside it.")
    root = ElementTree.parse(path)
    entries = [entry for entry in root.findall(".//Spectral_Band_Info") if entry.findtext("VIRTUAL_BAND") != "true"]
    sizes: dict[float, list[ElementTree.Element]] = {}
    for entry in [entry for entry in entries if _number(entry, "BAND_WAVELEN", 0) > 0] or entries:
        sizes.setdefault(_number(entry, "BAND_RASTER_WIDTH", 0), []).append(entry)
    if not sizes:
        raise InputError(f"{path.name} holds no image: it lists no stored band.")
    acquired = None
    with contextlib.suppress(ValueError):  # ENVI and GDAL need ISO 8601, and SNAP writes 24-JUL-2022 10:45:26.000000.
        start = root.findtext(".//PRODUCT_SCENE_RASTER_START_TIME", "").strip().partition(".")[0]
        acquired = parsedate_to_datetime(start.replace("-", " ")).strftime("%Y-%m-%dT%H:%M:%SZ")
    return Product(*(replace(_stack(path, sizes[width]), acquired=acquired) for width in sorted(sizes)[-2:]))


def _stack(path: Path, entries: list[ElementTree.Element]) -> Raster:
    openers = []
    for entry in entries:
        if entry.findtext("LOG10_SCALED") == "true":
            raise InputError(f"{path.name} stores logarithms: export it from SNAP as GeoTIFF.")
        invalid = (_number(entry, "NO_DATA_VALUE", 0),) if entry.findtext("NO_DATA_VALUE_USED") == "true" else ()
        coding = Coding(_number(entry, "SCALING_FACTOR", 1), _number(entry, "SCALING_OFFSET", 0), invalid=invalid)
        image = path.with_suffix(".data") / Path(f"{entry.findtext('BAND_NAME')}.img").name
        openers.append(partial(open_image, image, [coding]))
    stack = stack_band_files(path.name, openers)
    centres, fwhm = ([_number(entry, key, 0) or None for entry in entries] for key in ("BAND_WAVELEN", "BANDWIDTH"))
    if any(centres):  # They replace any in the bands' headers.
        stack = with_bands(replace(stack, wavelengths=None), parse_bands(path.name, len(entries), centres, "nm", fwhm))
    return replace(stack, files=(path, *stack.files))


def _number(entry: ElementTree.Element, key: str, default: float) -> float:
    try:
        return float(entry.findtext(key) or default)
    except ValueError as error:
        raise DamagedFileError(f"a band's {key} is not a number") from error
