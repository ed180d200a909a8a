"""SNAP's BEAM-DIMAP: a .dim file beside a .data folder with one ENVI file for each band."""

import contextlib
import re
from dataclasses import replace
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import DamagedFileError
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_xml
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.products import prisma
from napari_rpnn.formats.products.vendor import THERMAL_NM, Reading, Vendor, bands_left_out, one_scene_if
from napari_rpnn.formats.readers.bands import stack_band_files
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.scene.raster import Product, Raster, with_notes

_PRISMA_PAN = "PCO_Cube"  # It has no wavelength.
_MOST_MULTISPECTRAL = 40  # Bands.
_CIRRUS_NM = (1360, 1390)


def _is_snap(path: Path) -> bool:
    """Check for a .dim file or its .data folder. SPOT's DIMAP has the same suffix, and is left to GDAL."""
    if path.is_dir():
        return path.suffix == ".data" and path.with_suffix(".dim").is_file()
    return path.suffix.lower() == ".dim" and path.name.upper() != "METADATA.DIM"


def _read(path: Path, _: Reading) -> Product:
    """Open the spectral bands. Where their sizes differ, the finest are the sharp image and the next the cube."""
    path = path.with_suffix(".dim") if path.is_dir() else path
    if not path.with_suffix(".data").is_dir():
        raise InputError(f"{path.name} lacks its pixels: the folder {path.stem}.data is not beside it.")
    root = read_xml(path)
    stored = [entry for entry in root.iter("Spectral_Band_Info") if entry.findtext("VIRTUAL_BAND") != "true"]
    # PRISMA's level 1 has each band a second time, as it was before the detectors were registered.
    entries = {_name(entry): entry for entry in stored if not _name(entry).startswith(("HRC_", "PRC_"))}
    spectral = [entry for name, entry in entries.items() if _wavelength(entry) > 0 or name == _PRISMA_PAN]
    dropped = [entry for entry in spectral if _is_cirrus_or_thermal(entry, len(spectral))]
    dropped = dropped if len(dropped) < len(spectral) else []
    by_width: dict[float, list[ElementTree.Element]] = {}
    for entry in [entry for entry in spectral if entry not in dropped] or stored:
        by_width.setdefault(_number(entry, "BAND_RASTER_WIDTH", 0), []).append(entry)
    if not by_width:
        raise InputError(f"{path.name} holds no image: it lists no stored band.")
    two_finest = sorted(by_width)[-2:]
    images = [replace(_stack(path, by_width[width]), acquired=_start_time(root)) for width in two_finest]
    if any(name.startswith("HCO_") for name in entries):
        images = [_as_prisma(image, path, entries) for image in images]
    return Product(with_notes(images[0], *bands_left_out([_name(entry) for entry in dropped])), *images[1:])


def _start_time(root: ElementTree.Element) -> str | None:
    """Convert a time such as 24-JUL-2022 10:45:26.000000 to ISO 8601, which ENVI and GDAL need."""
    start = root.findtext(".//PRODUCT_SCENE_RASTER_START_TIME", "").strip().partition(".")[0]
    with contextlib.suppress(ValueError):  # Unlike `strptime`, this knows the months in any locale.
        return parsedate_to_datetime(start.replace("-", " ")).strftime("%Y-%m-%dT%H:%M:%SZ")
    return None


def _name(entry: ElementTree.Element) -> str:
    return entry.findtext("BAND_NAME", "")


def _wavelength(entry: ElementTree.Element) -> float:
    return _number(entry, "BAND_WAVELEN", 0)


def _is_cirrus_or_thermal(entry: ElementTree.Element, count: int) -> bool:
    """Check a band of a multispectral product. A spectrometer's band at 1375 nm is one among its neighbours."""
    centre = _wavelength(entry)
    low, high = _CIRRUS_NM
    return count <= _MOST_MULTISPECTRAL and (low < centre < high or centre > THERMAL_NM)


def _as_prisma(image: Raster, path: Path, entries: dict[str, ElementTree.Element]) -> Raster:
    """Apply the error matrices, and merge the detectors, as for the product that SNAP was given."""
    names = image.band_names or ()
    level = "SAT" if any("_SAT_ERR_" in name for name in entries) else "L2"
    # The matrix of HCO_Vnir_Rrs_12 is HCO_VNIR_PIXEL_L2_ERR_MATRIX_12, and that of PCO_Cube has no number.
    quantity = re.compile(r"_(?:[RL][a-z]+|Cube)(_\d+)?$")
    matrices = [quantity.sub(rf"_PIXEL_{level}_ERR_MATRIX\1", name).upper() for name in names]
    if names and entries.keys() >= set(matrices):
        codes = _stack(path, [entries[name] for name in matrices]).data
        image = prisma.without_errors(image, codes.read_window, level == "SAT")
    if image.wavelengths is not None and len(names) > 1:
        image = prisma.without_overlap(image, np.array(["vnir" in name.lower() for name in names]))
    return replace(image, sensor="prisma")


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
    return replace(stack, files=(path, *stack.files), band_names=tuple(map(_name, entries)))


def _number(entry: ElementTree.Element, key: str, default: float) -> float:
    try:
        return float(entry.findtext(key) or default)
    except ValueError as error:
        raise DamagedFileError(f"a band's {key} is not a number") from error


SNAP = Vendor("SNAP", _read, one_scene_if(_is_snap))
