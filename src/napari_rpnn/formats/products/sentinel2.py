"""Sentinel-2: a .SAFE folder at level 1C or 2A, or a folder of band files."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_xml
from napari_rpnn.formats.products.vendor import Reading, Vendor, one_scene_if, time_in, with_band_specs, with_files
from napari_rpnn.formats.readers.flags import is_one, open_mask
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.formats.stacking import one_product, sort_by_pixel_size
from napari_rpnn.notices import note
from napari_rpnn.scene.raster import Product, Raster, with_notes

#: Sentinel-2A's centres and widths in nm, in the order of the metadata's band_id.
SENTINEL2_BANDS: dict[str, tuple[float, float]] = {
    "B01": (442.7, 21), "B02": (492.4, 66), "B03": (559.8, 36), "B04": (664.6, 31), "B05": (704.1, 15),
    "B06": (740.5, 15), "B07": (782.8, 20), "B08": (832.8, 106), "B8A": (864.7, 21), "B09": (945.1, 20),
    "B10": (1373.5, 31), "B11": (1613.7, 91), "B12": (2202.4, 175),
}  # fmt: skip
_AT_60_METRES = ("B01", "B09", "B10")
_FILE = re.compile(
    r"(?!MSK_|EO1|L[COETM]0?\d|HLS\.|\.)(?P<scene>.*?)(?<![A-Z\d])B(?P<band>0?[1-9]|1[0-2]|8A)"
    r"(?:_(?P<metres>[126]0)m)?(?:_\(Raw\))?\.(?:jp2|tiff?)",
    re.IGNORECASE,
)
_NAMED = re.compile(r"T\d\d[A-Z]{3}_\d{8}T|(?<![A-Z\d])S2[A-D]?_|Sentinel.?2", re.IGNORECASE)
_METADATA = "MTD_MSIL[12][AC].xml"
_NODATA = 0
_SATURATED = 65535
#: In level 2A's scene classification: saturated or defective, cloud shadow, and cloud of medium and high probability.
_MASKED_CLASSES = (1, 3, 8, 9)


def _is_sentinel2(path: Path) -> bool:
    """Check for a product's folder or metadata, or for one band's file under its delivered name."""
    if not path.is_dir():
        described = path.match(_METADATA) or path.match("*.SAFE/manifest.safe")
        return described or bool(_FILE.fullmatch(path.name) and _NAMED.search(path.name))
    files = _band_files(path)
    bands = {match["band"].upper() for _, match in files}
    is_named = any(_NAMED.search(file.name) for file, _ in files) or bool(files and _NAMED.search(path.name))
    # Landsat has those four numbers too, but with ten bands or more.
    has_its_bands = "8A" in bands or ({"02", "03", "04", "08"} <= bands and len(bands) < 10)
    return is_named or has_its_bands or path.suffix.upper() == ".SAFE"


def _bands_among(paths: Sequence[Path]) -> list[Path]:
    """Pick a folder's band files and its true-colour picture, if a wildcard has named all its bands of three sizes."""
    for folder in dict.fromkeys(path.parent for path in paths if _FILE.fullmatch(path.name) and path.exists()):
        files = {file: int(match["band"].strip("Aa")) for file, match in _band_files(folder)}
        has_three_sizes = {1, 2, 11} <= set(files.values())  # Those are of 60, 10 and 20 m.
        if files.keys() <= set(paths) and has_three_sizes and _is_sentinel2(folder):
            others = re.compile(r"(.*_)?(TCI|SCL|AOT|WVP)(_\d0m)?\.\w+")
            return [*files, *(path for path in paths if path.parent == folder and others.fullmatch(path.name))]
    return []


def _read(path: Path, options: Reading) -> Product:
    """Open the 20 m bands as the cube and the 10 m bands as the sharp image, or else the bands that there are."""
    if not path.is_dir() and (match := _FILE.fullmatch(path.name)):
        lone = _band(path, _band_name(match), _find_metadata(path.parent))
        return Product(replace(lone, mask=_clouds(path, match["scene"])))
    folder = path if path.is_dir() else path.parent
    found = sorted(_band_files(folder), key=lambda entry: -int(entry[1]["metres"] or 0))
    scenes = sorted({match["scene"] for _, match in found}) or [""]
    products = []
    for scene in scenes:
        # Level 2A repeats bands, and the finest wins.
        files = {_band_name(match): file for file, match in found if match["scene"] == scene}
        products.append(_tile(folder, files, scene if len(scenes) > 1 else ""))
    product = one_product(products, folder.name, SENTINEL2.name)
    if options.only:  # The user has named them all.
        said = note("bands-left-out", "Sentinel-2's 60 m bands are left out.")
        product = replace(product, cube=with_notes(product.cube, said))
    return product


def _band_name(match: re.Match[str]) -> str:
    return f"B{match['band'].upper().zfill(2)}"


def _tile(folder: Path, files: dict[str, Path], scene: str) -> Product:
    wanted = [band for band in SENTINEL2_BANDS if band not in _AT_60_METRES]
    present = [band for band in wanted if band in files]
    if not present:
        raise InputError(f"{folder.name} holds none of Sentinel-2's bands of 10 or 20 m, such as *_B02.jp2.")
    metadata = _find_metadata(folder)
    product = sort_by_pixel_size([_band(files[band], band, metadata) for band in present])
    mask = _clouds(files[present[0]], scene)
    cube = replace(product.cube, name=scene.strip("_") or folder.name, mask=mask)
    if not product.pan:
        return Product(cube)
    if missing := ", ".join(band for band in wanted if band not in files):
        cube = with_notes(cube, note("bands-missing", f"{folder.name} lacks {missing}."))
    return Product(cube, replace(product.pan, name=f"the 10 m bands of {cube.name}", mask=mask, coarser=cube))


def is_cloud_in_scl(classes: np.ndarray) -> np.ndarray:
    return np.isin(classes, _MASKED_CLASSES)


def _clouds(band: Path, scene: str) -> Raster | None:
    """Open the scene classification of level 2A, or else the opaque clouds of level 1C, given a band's file."""
    folder = band.parent.parent if band.parent.match("R[126]0m") else band.parent
    classes = re.compile(re.escape(scene) + r"(.*_)?SCL(_20m)?\.(jp2|tiff?)")
    if files := [file for file in _files(folder) if classes.fullmatch(file.name)]:
        return open_mask([(files[0], is_cloud_in_scl)])
    opaque = folder.parent / "QI_DATA" / "MSK_CLASSI_B00.jp2"
    if folder.name == "IMG_DATA" and opaque.exists():
        return open_mask([(opaque, is_one)])
    return None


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
    index = list(SENTINEL2_BANDS).index(band)
    centre, width = SENTINEL2_BANDS[band]
    coding = Coding(invalid=(_NODATA,), saturated=_SATURATED)
    acquired = time_in(path.name)
    if metadata:
        root = read_xml(metadata)

        def number(default: float, *places: str) -> float:
            text = next((text for place in places if (text := root.findtext(f".//{place}"))), str(default))
            if not re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", text):
                raise InputError(f"{metadata.name} has {text[:30]!r} where a number is needed.")
            return float(text)

        divisor = number(1, "QUANTIFICATION_VALUE", "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE") or 1
        offset = number(0, f"RADIO_ADD_OFFSET[@band_id='{index}']", f"BOA_ADD_OFFSET[@band_id='{index}']")
        centre = number(centre, f"Spectral_Information[@bandId='{index}']/Wavelength/CENTRAL")
        coding = replace(coding, scale=1 / divisor, offset=offset / divisor)
        acquired = root.findtext(".//PRODUCT_START_TIME") or acquired
    raster = open_image(path, [coding])
    if len(raster.data) != 1:
        return raster
    raster = replace(with_band_specs(raster, [(band, centre, width)]), acquired=acquired)
    if metadata:
        return with_files(raster, metadata)
    text = "Sentinel-2 bands without their MTD_MSIL file keep their values, offset included."
    return with_notes(raster, note("counts-without-metadata", text))


SENTINEL2 = Vendor(
    "Sentinel-2",
    _read,
    one_scene_if(_is_sentinel2),
    bands_among=_bands_among,
    ancillary=r"T\d\d.*_(SCL|AOT|WVP)_\d0m\..*|INSPIRE\.xml|AUX_DATA|DATASTRIP|HTML|rep_info",
    download=r"S2[A-D]_.*\.(zip|tar)|.*\.SAFE|.*_B(8A|02)(_\d0m)?\.(jp2|tif)",
    gives="sharp",
)
