"""EnMAP: a product's folder, its METADATA.XML, or its spectral image as TIFF, BSQ, BIL, BIP or JPEG 2000."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import LARGEST_INTEGER, Coding, drop_flagged
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.readers.images import open_flags, open_image, open_mask
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Product, Raster

_FILE = re.compile(
    r"(?P<scene>(?!\.).*?)(?:METADATA\.XML|SPECTRAL_IMAGE(?P<detector>_VNIR|_SWIR)?(?:_COG)?(?P<derived>[^.]*)"
    r"\.(?:(?:GEO)?TIFF?|BSQ|BIL|BIP|IMG|DAT|JP2|HDR))",
    re.IGNORECASE,
)
_MASK_LAYERS = {
    "CLOUD": lambda flags: flags == 1,
    "CLOUDSHADOW": lambda flags: flags == 1,
    "TESTFLAGS": lambda flags: flags & 0b110000 > 0,  # Saturation in the SWIR or the VNIR.
}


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
    detector = (match["detector"] or "").upper()
    cube = _with_metadata(image, metadata, detector, derived=bool(match["derived"]))
    cube = cube if match["derived"] else _with_quality(cube, image, match["scene"], detector)
    return Product(replace(cube, name=path.name) if path.is_dir() else cube)


def _product_files(path: Path) -> list[tuple[Path, re.Match[str]]]:
    own = None if path.is_dir() else _FILE.fullmatch(path.name)
    files = sorted(path.parent.iterdir() if own else path.iterdir() if path.is_dir() else ())
    matches = [(file, match) for file in files if (match := _FILE.fullmatch(file.name))]
    matches = [(file, match) for file, match in matches if not match["derived"] or file.stem == path.stem]
    return [(file, match) for file, match in matches if not own or match["scene"] == own["scene"]]


def _with_metadata(image: Path, metadata: Path | None, detector: str, derived: bool) -> Raster:
    """Open an image with the metadata's bands. One `derived` by the user gets the gains only if it holds counts."""
    plain, root = open_image(image), ElementTree.Element("none")
    with contextlib.suppress(ElementTree.ParseError):
        root = ElementTree.parse(metadata).getroot() if metadata else root
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    # DESIS has the same layout, with its names in another case.
    entries = [{field.tag.lower(): field.text for field in band} for band in root.findall(".//bandCharacterisation/*")]
    count = len(plain.data)
    entries = entries[:count] if detector == "_VNIR" else entries[-count:] if detector else entries
    if metadata is None or len(entries) != count:
        if (metadata is None or derived) and plain.wavelengths is not None:  # Converted by other software.
            return plain
        cause = f"{metadata.name} is damaged or lists other bands" if metadata else f"{image.name} has no METADATA.XML"
        text = f"{cause}, so EnMAP's gains and wavelengths are ignored. Keep all the files of a download together."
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


def _with_quality(cube: Raster, image: Path, scene: str, detector: str) -> Raster:
    """Make each band's defective pixels nodata, and join clouds, their shadows and saturation into the mask."""

    def layer(name: str) -> list[Path]:
        ends = (".TIF", ".TIFF", ".GEOTIFF", "_COG.TIF", "_COG.TIFF", ".JP2", ".HDR")
        return find_beside(image, *(f"{scene}QL_{name}{end}" for end in ends))[:1]

    files = layer(f"PIXELMASK{detector}")
    if files and (defects := open_flags(files[0]).data).shape == cube.data.shape:
        cube = drop_flagged(cube, lambda *key: defects[key] == 1, *files)
    mask = open_mask([(file, test) for name, test in _MASK_LAYERS.items() for file in layer(f"QUALITY_{name}")])
    return replace(cube, mask=mask, files=cube.files + mask.files) if mask else cube
