"""Sentinel-2: a .SAFE folder at level 1C or 2A, or a folder of band files."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.guard import reading
from napari_rpnn.formats.images import open_image, open_mask
from napari_rpnn.formats.pixels import Coding
from napari_rpnn.formats.several import sort_by_pixel_size
from napari_rpnn.scene.raster import Product, Raster

#: Sentinel-2A's centres and widths in nm, in the order of the metadata's band_id.
_BANDS = {
    "01": (442.7, 21), "02": (492.4, 66), "03": (559.8, 36), "04": (664.6, 31), "05": (704.1, 15), "06": (740.5, 15),
    "07": (782.8, 20), "08": (832.8, 106), "8A": (864.7, 21), "09": (945.1, 20), "10": (1373.5, 31),
    "11": (1613.7, 91), "12": (2202.4, 175),
}  # fmt: skip
_AT_60_METRES = ("01", "09", "10")
_FILE = re.compile(
    r"(?!MSK_|EO1|L[COETM]0?\d|HLS\.L30|\.)(?P<scene>.*?)(?<![A-Z\d])B(?P<band>0?[1-9]|1[0-2]|8A)"
    r"(?:_(?P<metres>[126]0)m)?(?:_\(Raw\))?\.(?:jp2|tiff?)",
    re.IGNORECASE,
)
_NAMED = re.compile(r"T\d\d[A-Z]{3}_\d{8}T|(?<![A-Z\d])S2[A-D]?_|Sentinel.?2", re.IGNORECASE)
_METADATA = "MTD_MSIL[12][AC].xml"
_NODATA, _SATURATED = 0, 65535
#: In level 2A's scene classification: cloud shadow, and cloud of medium and high probability.
_CLOUD_CLASSES = (3, 8, 9)


def is_sentinel2(path: Path) -> bool:
    """Check for a product's folder or metadata, or for one band's file under its delivered name."""
    if not path.is_dir():
        return path.match(_METADATA) or bool(_FILE.fullmatch(path.name) and _NAMED.search(path.name))
    files = _band_files(path)
    named = any(_NAMED.search(file.name) or match["band"].upper() == "8A" for file, match in files)
    sharp = {"02", "03", "04", "08"} <= (bands := {match["band"] for _, match in files}) and len(bands) < 10
    return named or sharp or path.suffix.upper() == ".SAFE" or bool(files and _NAMED.search(path.name))


def read_sentinel2(path: Path) -> Product:
    """Open the 20 m bands as the cube and the 10 m bands as the sharp image, or else the bands that there are."""
    if match := None if path.is_dir() else _FILE.fullmatch(path.name):
        return Product(_band(path, match["band"].upper().zfill(2), _find_metadata(path.parent)))
    folder = path if path.is_dir() else path.parent
    found = sorted(_band_files(folder), key=lambda entry: -int(entry[1]["metres"] or 0))
    if len(scenes := {match["scene"] for _, match in found}) > 1:
        raise InputError(f"{folder.name} holds {len(scenes)} Sentinel-2 scenes: move them to separate folders.")
    files = {match["band"].upper().zfill(2): file for file, match in found}  # Level 2A repeats bands; the finest wins.
    wanted = [band for band in _BANDS if band not in _AT_60_METRES]
    if not files.keys() & wanted:
        raise InputError(f"{folder.name} holds none of Sentinel-2's bands of 10 or 20 m, such as *_B02.jp2.")
    metadata = _find_metadata(folder)
    product = sort_by_pixel_size([_band(files[band], band, metadata) for band in wanted if band in files])
    missing = ", ".join(f"B{band}" for band in wanted if band not in files)
    notes = (f"{folder.name} lacks {missing}.",) if missing and product.pan else ()
    cube = replace(product.cube, name=folder.name, notes=product.cube.notes + notes)
    classes = sorted(file for file in _files(folder) if re.fullmatch(r"(.*_)?SCL(_20m)?\.(jp2|tiff?)", file.name))
    mask = open_mask([(file, partial(np.isin, test_elements=_CLOUD_CLASSES)) for file in classes[:1]])
    if product.pan is None:
        return Product(replace(cube, mask=mask))
    return Product(cube, replace(product.pan, name=f"the 10 m bands of {folder.name}", mask=mask))


def _files(folder: Path) -> list[Path]:
    places = ("*", "R[126]0m/*", "IMG_DATA/**/*", "GRANULE/*/IMG_DATA/**/*")
    return sorted(file for place in places for file in folder.glob(place))


def _band_files(folder: Path) -> list[tuple[Path, re.Match[str]]]:
    return [(file, match) for file in _files(folder) if (match := _FILE.fullmatch(file.name))]


def _find_metadata(folder: Path) -> Path | None:
    """Find the product's metadata in a folder of bands, or at the top of the product that the folder lies in."""
    tops = [place.parent for place in (folder, *folder.parents[:3]) if place.name == "GRANULE"]
    return next((file for place in (folder, *tops) for file in sorted(place.glob(_METADATA))), None)


def _band(path: Path, band: str, metadata: Path | None) -> Raster:
    index, (centre, width), coding = str(list(_BANDS).index(band)), _BANDS[band], Coding(invalid=(_NODATA, _SATURATED))
    notes: tuple[str, ...] = ("Sentinel-2 bands without their MTD_MSIL file keep their values, offset included.",)
    acquired = None
    if metadata:
        with reading(metadata.name):
            root = ElementTree.parse(metadata).getroot()

        def number(default: float, *places: str) -> float:
            text = next((text for place in places if (text := root.findtext(f".//{place}"))), str(default))
            if not re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", text):
                raise InputError(f"{metadata.name} has {text[:30]!r} where a number is needed.")
            return float(text)

        divisor = number(1, "QUANTIFICATION_VALUE", "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE") or 1
        offset = number(0, f"RADIO_ADD_OFFSET[@band_id='{index}']", f"BOA_ADD_OFFSET[@band_id='{index}']")
        centre = number(centre, f"Spectral_Information[@bandId='{index}']/Wavelength/CENTRAL")
        coding, notes = replace(coding, scale=1 / divisor, offset=offset / divisor), ()
        acquired = root.findtext(".//PRODUCT_START_TIME")
    raster = open_image(path, [coding])
    if len(raster.data) != 1:
        return raster
    files = (*raster.files, *filter(None, [metadata]))
    raster = replace(raster, wavelengths=np.array([centre]), fwhm=np.array([width], float), acquired=acquired)
    return replace(raster, files=files, notes=raster.notes + notes)
