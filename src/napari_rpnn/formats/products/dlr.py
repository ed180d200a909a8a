"""DLR's EnMAP and DESIS: a product's folder, its METADATA.XML, or its spectral image as TIFF, ENVI or JPEG 2000."""

import contextlib
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import LARGEST_INTEGER, Coding
from napari_rpnn.formats.io.text import read_xml
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.products.vendor import Reading, Vendor, with_mask
from napari_rpnn.formats.readers.images import is_one, mask_where, open_flags, open_image, open_mask
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Product, Raster

_FILE = re.compile(
    r"(?P<scene>(?!\.).*?)(?:METADATA\.XML|SPECTRAL_IMAGE(?P<detector>_VNIR|_SWIR)?(?:_COG)?(?P<derived>[^.]*)"
    r"\.(?:(?:GEO)?TIFF?|BSQ|BIL|BIP|IMG|DAT|JP2|HDR))",
    re.IGNORECASE,
)
_MASK_LAYERS = {
    "CLOUD": is_one,
    "CLOUDSHADOW": is_one,
    "TESTFLAGS": lambda flags: flags & 0b110000 > 0,  # Saturation in the SWIR or the VNIR.
}
_DESIS_SHADOW_AND_CLOUDS = (0, 5, 6)  # Bands of QL_QUALITY-2: shadow, and cloud over land and over water.


def _scenes(path: Path, desis: bool) -> list[Path]:
    """Take a spectral image, and a folder or metadata file that has one with it or is named as DLR's."""
    files = _product_files(path)
    names = [match[0].upper() for _, match in files]
    if not any("SPECTRAL" in name or name.startswith(("ENMAP", "DESIS")) for name in names):
        return []
    if names[0].startswith("DESIS") != desis:
        return []
    images = {match["scene"]: file for file, match in files if file.suffix.lower() not in (".xml", ".hdr")}
    metadata = {match["scene"]: file for file, match in files if file.suffix.lower() == ".xml"}
    several = len(images) > 1 and images.keys() >= metadata.keys()
    return [*(images | metadata).values()] if several else [path]


def _read(path: Path, _: Reading) -> Product:
    """Open the cube, with the wavelengths, gains and offsets of the metadata file."""
    files = _product_files(path)
    sensor = "DESIS" if files[0][0].name.upper().startswith("DESIS") else "EnMAP"
    if len(scenes := {match["scene"] for _, match in files}) > 1:
        raise InputError(f"{path.name} holds {len(scenes)} {sensor} scenes: name the METADATA.XML of one.")
    metadata = next((file for file, _ in files if file.suffix.lower() == ".xml"), None)
    images = [(file, match) for file, match in files if file.suffix.lower() not in (".xml", ".hdr")]
    images = [entry for entry in images if path.stem == entry[0].stem and path.suffix.lower() == ".hdr"] or images
    images = [entry for entry in images if entry[0] == path] or images
    if not images:
        raise InputError(f"{path.name} is from a product of {sensor} whose SPECTRAL_IMAGE file is missing.")
    image, match = images[0]
    if match["detector"] and path.stem != image.stem:
        raise InputError(
            f"{path.name} is EnMAP's level 1B, whose detectors are not registered to each other: "
            "use level 1C or 2A, or name the VNIR or the SWIR image."
        )
    detector = (match["detector"] or "").upper()
    cube = _with_metadata(image, metadata, detector, derived=bool(match["derived"]))
    cube = cube if match["derived"] else with_mask(cube, _clouds(image, match["scene"]))
    return Product(replace(cube, name=path.name) if path.is_dir() else cube)


def _product_files(path: Path) -> list[tuple[Path, re.Match[str]]]:
    named = None if path.is_dir() else _FILE.fullmatch(path.name)
    files = sorted(path.parent.iterdir() if named else path.iterdir() if path.is_dir() else ())
    matches = [(file, match) for file in files if (match := _FILE.fullmatch(file.name))]
    matches = [(file, match) for file, match in matches if not match["derived"] or file.stem == path.stem]
    return [(file, match) for file, match in matches if not named or match["scene"] == named["scene"]]


def _with_metadata(image: Path, metadata: Path | None, detector: str, derived: bool) -> Raster:
    """Open an image with the metadata's bands. One `derived` by the user gets the gains only if it holds counts."""
    plain = open_image(image)
    root = ElementTree.Element("none")
    with contextlib.suppress(InputError):
        root = read_xml(metadata) if metadata else root
    # DESIS has the same layout, with its names in another case.
    entries = [{field.tag.lower(): field.text for field in band} for band in root.findall(".//bandCharacterisation/*")]
    count = len(plain.data)
    entries = entries[:count] if detector == "_VNIR" else entries[-count:] if detector else entries
    if metadata is None or len(entries) != count:
        if (metadata is None or derived) and plain.wavelengths is not None:  # Converted by other software.
            return plain
        cause = f"{metadata.name} is damaged or lists other bands" if metadata else f"{image.name} has no METADATA.XML"
        text = (
            f"{cause}, so the product's gains and wavelengths are ignored. Keep all the files of a download together."
        )
        return replace(plain, notes=(*plain.notes, warning("metadata-missing", text)))
    try:
        terms = [(float(entry.get("gainofband") or 1), float(entry.get("offsetofband") or 0)) for entry in entries]
        background = tuple(float(field.text or "nan") for field in root.findall(".//backgroundValue"))
    except ValueError as error:
        raise InputError(f"{metadata.name} is damaged: a gain, offset or background is not a number.") from error
    cube = plain
    if plain.recipe is None and (not derived or plain.scale == (1, 0)):
        cube = open_image(image, [Coding(*pair, invalid=(*background, LARGEST_INTEGER)) for pair in terms])
    centres = [entry.get("wavelengthcenterofband") for entry in entries]
    fwhm = [entry.get("fwhmofband") or entry.get("wavelengthwidthofband") for entry in entries]
    cube = with_bands(cube, parse_bands(metadata.name, count, centres, "nm", fwhm))
    acquired = root.findtext(".//temporalCoverage/startTime") or cube.acquired
    return replace(cube, files=(*cube.files, metadata), acquired=acquired)


def _clouds(image: Path, scene: str) -> Raster | None:
    """Join clouds, their shadows and saturation into a mask.

    QL_PIXELMASK is not used: DLR has already interpolated the values that it flags (Langheinrich et al., IGARSS 2023),
    and in a real scene every spectrum may have some.
    """

    def layer(name: str) -> list[Path]:
        ends = (".TIF", ".TIFF", ".GEOTIFF", "_COG.TIF", "_COG.TIFF", ".JP2", ".HDR")
        return find_beside(image, *(f"{scene}QL_QUALITY{name}{end}" for end in ends))[:1]

    for file in layer("-2"):
        return mask_where(open_flags(file), is_one, _DESIS_SHADOW_AND_CLOUDS)
    return open_mask([(file, test) for name, test in _MASK_LAYERS.items() for file in layer(f"_{name}")])


ENMAP = Vendor(
    "EnMAP",
    _read,
    partial(_scenes, desis=False),
    ancillary=r"ENMAP.*-(QL_|HISTORY).*|iif|tools",
    download=r"ENMAP.*|.*SPECTRAL_IMAGE.*|dims_op_.*\.tar(\.gz)?",
)
DESIS = Vendor("DESIS", _read, partial(_scenes, desis=True), ancillary=r"DESIS.*-(QL_|HISTORY).*", download=r"DESIS.*")
