"""EnMAP: a product's folder, its METADATA.XML, or its spectral image as TIFF, BSQ, BIL, BIP or JPEG 2000."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats.images import open_image
from napari_rpnn.formats.pixels import Coding
from napari_rpnn.formats.units import BandMetadata, parse_bands
from napari_rpnn.scene.raster import Product, Raster

_FILE = re.compile(
    r"(?P<scene>[^.].*-)(?:METADATA\.XML|"
    r"SPECTRAL_IMAGE(?P<detector>_VNIR|_SWIR)?(?:_COG)?\.(?:TIFF?|BSQ|BIL|BIP|JP2|HDR))",
    re.IGNORECASE,
)


def is_enmap(path: Path) -> bool:
    """Check for a spectral image, or for a folder or metadata file that has one with it or is named as EnMAP's."""
    matches = [match for _, match in _product_files(path)]
    return any("SPECTRAL" in match[0].upper() or match[0].upper().startswith("ENMAP") for match in matches)


def read_enmap(path: Path) -> Product:
    """Open the cube, with the wavelengths, gains and offsets of the metadata file."""
    files = _product_files(path)
    if len(scenes := {match["scene"] for _, match in files}) > 1:
        raise InputError(f"{path.name} holds {len(scenes)} EnMAP scenes: name the METADATA.XML of one.")
    metadata = next((file for file, _ in files if file.suffix.lower() == ".xml"), None)
    images = [(file, match) for file, match in files if file.suffix.lower() not in (".xml", ".hdr")]
    images = [entry for entry in images if path.stem == entry[0].stem and path.suffix.lower() == ".hdr"] or images
    images = [entry for entry in images if entry[0] == path] or images
    if not images:
        raise InputError(f"{path.name} is from an EnMAP product whose SPECTRAL_IMAGE file is missing.")
    image, match = images[0]
    if match["detector"] and path.stem != image.stem:
        raise InputError(
            f"{path.name} is EnMAP's level 1B, whose detectors are not registered to each other: "
            "use level 1C or 2A, or name the VNIR or the SWIR image."
        )
    cube = _with_metadata(image, metadata, (match["detector"] or "").upper())
    return Product(replace(cube, name=path.name) if path.is_dir() else cube)


def _product_files(path: Path) -> list[tuple[Path, re.Match[str]]]:
    own = None if path.is_dir() else _FILE.fullmatch(path.name)
    files = sorted(path.parent.iterdir() if own else path.iterdir() if path.is_dir() else ())
    matches = [(file, match) for file in files if (match := _FILE.fullmatch(file.name))]
    return [(file, match) for file, match in matches if not own or match["scene"] == own["scene"]]


def _with_metadata(image: Path, metadata: Path | None, detector: str) -> Raster:
    plain = open_image(image)
    try:
        entries = ElementTree.parse(metadata).findall(".//bandCharacterisation/bandID") if metadata else []
    except ElementTree.ParseError:
        entries = []
    count = len(plain.data)
    entries = entries[:count] if detector == "_VNIR" else entries[-count:] if detector else entries
    if metadata is None or len(entries) != count:
        if metadata is None and plain.wavelengths is not None:  # Converted by other software.
            return plain
        cause = f"{metadata.name} is damaged or lists other bands" if metadata else f"{image.name} has no METADATA.XML"
        return replace(plain, notes=(*plain.notes, Doubt(f"{cause}, so EnMAP's gains and wavelengths are ignored.")))
    try:
        gains = [float(entry.findtext("GainOfBand", "1")) for entry in entries]
        offsets = [float(entry.findtext("OffsetOfBand", "0")) for entry in entries]
    except ValueError:
        gains = offsets = [math.nan]
    if not (all(gains) and math.isfinite(sum(gains + offsets))):
        raise InputError(f"{metadata.name} is damaged: a band's gain or offset is not a usable number.")
    cube = open_image(image, [Coding(gain, offset) for gain, offset in zip(gains, offsets, strict=True)])
    centres, fwhm = ([entry.findtext(key) for entry in entries] for key in ("wavelengthCenterOfBand", "FWHMOfBand"))
    listed = parse_bands(metadata.name, count, centres, "nm", fwhm)
    bands = BandMetadata(cube.wavelengths, cube.fwhm, cube.bad).otherwise(listed)
    return replace(cube, files=(*cube.files, metadata), **bands.fields(*cube.notes))
