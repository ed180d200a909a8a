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
from napari_rpnn.formats.products.vendor import UNSCALED, Reading, Vendor, with_files, with_mask
from napari_rpnn.formats.readers.flags import is_one, mask_where, open_flags, open_mask
from napari_rpnn.formats.readers.images import open_image
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Product, Raster, with_notes

_FILE = re.compile(
    r"(?P<scene>(?!\.).*?)(?:METADATA\.XML|SPECTRAL_IMAGE(?P<detector>_VNIR|_SWIR)?(?:_COG)?(?P<derived>[^.]*)"
    r"\.(?:(?:GEO)?TIFF?|BSQ|BIL|BIP|IMG|DAT|JP2|HDR))",
    re.IGNORECASE,
)
_LAYER_ENDINGS = (".TIF", ".TIFF", ".GEOTIFF", "_COG.TIF", "_COG.TIFF", ".JP2", ".HDR")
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
    if not images:
        raise InputError(f"{path.name} is from a product of {sensor} whose SPECTRAL_IMAGE file is missing.")
    is_header = path.suffix.lower() == ".hdr"
    named = [(file, match) for file, match in images if file == path or (is_header and file.stem == path.stem)]
    image, match = (named or images)[0]
    if match["detector"] and path.stem != image.stem:
        raise InputError(
            f"{path.name} is EnMAP's level 1B, whose detectors are not registered to each other: "
            "use level 1C or 2A, or name the VNIR or the SWIR image."
        )
    detector = (match["detector"] or "").upper()
    cube = _with_metadata(image, metadata, detector, derived=bool(match["derived"]))
    if not match["derived"]:
        cube = with_mask(cube, _clouds(image, match["scene"]))
    return Product(replace(cube, name=path.name) if path.is_dir() else cube)


def _product_files(path: Path) -> list[tuple[Path, re.Match[str]]]:
    """List the spectral images and metadata in a folder, or those of a file's scene, each with its parsed name."""
    if path.is_dir():
        folder = path
        scene = None
    elif named := _FILE.fullmatch(path.name):
        folder = path.parent
        scene = named["scene"]
    else:
        return []
    matches = [(file, match) for file in sorted(folder.iterdir()) if (match := _FILE.fullmatch(file.name))]
    # What the user has derived from the image counts only if it is named.
    matches = [(file, match) for file, match in matches if not match["derived"] or file.stem == path.stem]
    return [(file, match) for file, match in matches if scene in (None, match["scene"])]


def _with_metadata(image: Path, metadata: Path | None, detector: str, derived: bool) -> Raster:
    """Open an image with the metadata's bands. One `derived` by the user gets the gains only if it holds counts."""
    plain = open_image(image)
    root = ElementTree.Element("none")
    with contextlib.suppress(InputError):
        root = read_xml(metadata) if metadata else root
    # DESIS has the same layout, with its names in another case.
    entries = [{field.tag.lower(): field.text for field in band} for band in root.findall(".//bandCharacterisation/*")]
    count = len(plain.data)
    if detector:  # The list has the VNIR first, and then the SWIR.
        entries = entries[:count] if detector == "_VNIR" else entries[-count:]
    if metadata is None or len(entries) != count:
        if (metadata is None or derived) and plain.wavelengths is not None:  # Converted by other software.
            return plain
        cause = f"{metadata.name} is damaged or lists other bands" if metadata else f"{image.name} has no METADATA.XML"
        text = f"{cause}, so the product's gains and wavelengths are ignored."
        return with_notes(plain, warning("metadata-missing", f"{text} Keep all the files of a download together."))
    try:
        terms = [(float(entry.get("gainofband") or 1), float(entry.get("offsetofband") or 0)) for entry in entries]
        background = tuple(float(field.text or "nan") for field in root.findall(".//backgroundValue"))
    except ValueError as error:
        raise InputError(f"{metadata.name} is damaged: a gain, offset or background is not a number.") from error
    cube = plain
    is_our_export = plain.recipe is not None
    if not is_our_export and (not derived or plain.scale == UNSCALED):
        invalid = (*background, LARGEST_INTEGER)
        cube = open_image(image, [Coding(gain, offset, invalid=invalid) for gain, offset in terms])
    centres = [entry.get("wavelengthcenterofband") for entry in entries]
    fwhm = [entry.get("fwhmofband") or entry.get("wavelengthwidthofband") for entry in entries]
    cube = with_bands(cube, parse_bands(metadata.name, count, centres, "nm", fwhm))
    acquired = root.findtext(".//temporalCoverage/startTime") or cube.acquired
    return with_files(replace(cube, acquired=acquired), metadata)


def _clouds(image: Path, scene: str) -> Raster | None:
    """Join clouds, their shadows and saturation into a mask.

    QL_PIXELMASK is not used: DLR has already interpolated the values that it flags (Langheinrich et al., IGARSS 2023),
    and in a real scene every spectrum may have some.
    """

    def layer(name: str) -> list[Path]:
        return find_beside(image, *(f"{scene}QL_QUALITY{name}{ending}" for ending in _LAYER_ENDINGS))[:1]

    if of_desis := layer("-2"):
        return mask_where(open_flags(of_desis[0]), is_one, _DESIS_SHADOW_AND_CLOUDS)
    return open_mask([(file, test) for name, test in _MASK_LAYERS.items() for file in layer(f"_{name}")])


ENMAP = Vendor(
    "EnMAP",
    _read,
    partial(_scenes, desis=False),
    ancillary=r"ENMAP.*-(QL_|HISTORY).*|iif|tools",
    download=r"ENMAP.*|.*SPECTRAL_IMAGE.*|dims_op_.*\.tar(\.gz)?",
)
DESIS = Vendor("DESIS", _read, partial(_scenes, desis=True), ancillary=r"DESIS.*-(QL_|HISTORY).*", download=r"DESIS.*")
