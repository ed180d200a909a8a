"""WorldView and Maxar's other satellites: tiles that a .TIL file lists, with their metadata in an .IMD file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.io.text import read_text
from napari_rpnn.formats.products.tiled import open_tiles
from napari_rpnn.formats.products.vendor import Reading, Vendor, counts_notice, matching, with_band_specs, with_files
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.scene.geolocation import RPC_COEFFICIENTS, RPC_LISTS, RPC_NUMBERS, Geolocation
from napari_rpnn.scene.raster import Product, with_notes

_FILE = r"(?P<start>\d\d[A-Z]{3}\d{8}-[MPSA]\w{3})(_R\d+C\d+)?(?P<end>-\w+_P\d{3})\.(?P<suffix>TIFF?|NTF|TIL|IMD|XML)"
#: Centres in nm, as SNAP has them, and widths, by the letters of the .IMD file.
_BANDS = {
    "C": ("coastal", 427, 50), "B": ("blue", 478, 60), "G": ("green", 546, 70), "Y": ("yellow", 608, 40),
    "R": ("red", 659, 60), "RE": ("red edge", 724, 40), "N": ("NIR 1", 831, 125), "N2": ("NIR 2", 908, 180),
    "P": ("PAN", 625, 350), "S1": ("SWIR 1", 1210, 30), "S2": ("SWIR 2", 1570, 40), "S3": ("SWIR 3", 1660, 40),
    "S4": ("SWIR 4", 1730, 40), "S5": ("SWIR 5", 2165, 40), "S6": ("SWIR 6", 2205, 40), "S7": ("SWIR 7", 2260, 50),
    "S8": ("SWIR 8", 2330, 70),
}  # fmt: skip


def _sibling(path: Path, suffix: str) -> list[Path]:
    """Find the file with this suffix that belongs to the whole image."""
    return find_beside(path, re.sub(r"_R\d+C\d+", "", path.stem) + suffix)[:1]


def _scenes(path: Path) -> list[Path]:
    if not (path.suffix.upper() == ".TIL" or matching(_FILE, path)) or not _sibling(path, ".IMD"):
        return []
    if path.suffix.upper() in (".IMD", ".XML"):
        return _sibling(path, ".TIL") or _sibling(path, ".TIF")
    return [path]


def _groups(path: Path) -> dict[str, dict[str, str]]:
    """Parse lines of `key = value;` by the name of their group, which is empty outside any."""
    groups: dict[str, dict[str, str]] = {"": {}}
    group = ""
    for key, value in re.findall(r"(\w+)\s*=\s*(\([^)]*\)|[^;\n]*)", read_text(path)):
        if key in ("BEGIN_GROUP", "END_GROUP"):
            group = value.strip() if key == "BEGIN_GROUP" else ""
        else:
            groups.setdefault(group, {})[key] = value.strip(' "')
    return groups


def _read(path: Path, options: Reading) -> Product:
    (metadata,) = _sibling(path, ".IMD")
    groups = _groups(metadata)
    bands = {name.removeprefix("BAND_"): fields for name, fields in groups.items() if name.startswith("BAND_")}
    index = next(iter(_sibling(path, ".TIL")), None)
    models = _sibling(path, ".RPB")
    try:
        scales = [1.0]
        if options.calibrate:
            scales = [float(band["absCalFactor"]) / float(band["effectiveBandwidth"]) for band in bands.values()]
        tiles = [fields for fields in _groups(index).values() if "filename" in fields] if index else []
        corners = {tile["filename"]: (int(tile["ULRowOffset"]), int(tile["ULColOffset"])) for tile in tiles}
        rpcs = _rpcs(models[0]) if models else None
    except InputError:
        raise
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"The metadata of {path.name} is damaged: a number in it is missing or unreadable.") from error
    codings = [Coding(scale, invalid=(0,)) for scale in scales]
    listed = path == index or path.name.lower() in map(str.lower, corners)
    image = open_tiles(path, index, corners, codings, rpcs) if index and listed else open_image(path, codings)
    if bands and bands.keys() <= _BANDS.keys() and len(bands) == len(image.data):
        image = with_band_specs(image, [_BANDS[band] for band in bands])
    if not options.calibrate and len(image.data) > 1:
        image = with_notes(image, counts_notice(path.name, "radiance"))
    taken = groups.get("IMAGE_1", {})
    sensor = "worldview" if taken.get("satId") in ("WV02", "WV03") else None
    image = with_files(image, metadata)
    return Product(replace(image, acquired=taken.get("firstLineTime"), sensor=sensor))


def _rpcs(path: Path) -> Geolocation:
    """Read an .RPB file. GDAL finds it only for an image of one tile."""
    fields = {key.lower(): value for group in _groups(path).values() for key, value in group.items()}
    rpcs: dict[str, Any] = {}
    for key in RPC_NUMBERS:  # There, line_off is lineOffset.
        rpcs[key] = float(fields[key.replace("_off", "offset").replace("_", "")])
    for key in RPC_LISTS:  # And line_num_coeff is lineNumCoef.
        listed = fields[key.replace("_coeff", "coef").replace("_", "")]
        rpcs[key] = [float(term) for term in listed.strip("()").split(",")]
        if len(rpcs[key]) != RPC_COEFFICIENTS:
            raise InputError(f"{path.name} is damaged: a list has {len(rpcs[key])} of its {RPC_COEFFICIENTS} numbers.")
    return Geolocation(rpcs=rpcs)


WORLDVIEW = Vendor(
    "WorldView",
    _read,
    _scenes,
    ancillary=r".*_P\d{3}(-BROWSE\.JPG|_README\.TXT|\.(ATT|EPH|GEO|STE))|\d{9,}_\d\d_(LAYOUT\.JPG|README\.\w+)|GIS_FILES",
    download=r".*_P\d{3}\.(TIL|IMD)",
    gives="pair",
    sharp_source="the order's PAN folder",
    calibrates=True,
)
