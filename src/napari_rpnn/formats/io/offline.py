"""Opening a file with GDAL so that it runs no code and opens no connection, whatever it names."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import rasterio
from rasterio.errors import RasterioIOError

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.guard import DamagedFileError
from napari_rpnn.formats.io.storage import first_bytes

_SIGNATURES = {
    "GTiff": rb"II[*+]\0|MM\0[*+]",
    "JP2OpenJPEG": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "VRT": rb".*?<VRTDataset",
}
#: Drivers of web services, and of catalogues that may name any dataset.
_BARRED = re.compile(
    r"W[CM]T?S|HTTP|DAAS|EEDAI?|PL(MOSAIC|SCENES)|OGCAPI|NGW|STAC..|GTI|VRT|DERIVED|KML.*|MAP|PRF|PDF|PostGISRaster"
)
#: A network share, one of GDAL's virtual file systems, a URL or a driver's prefix, or a dataset spelt out in XML.
_REMOTE = re.compile(r"[/\\]{2}|[/\\]vsi|[^/\\]{2,}:|.*<", re.DOTALL)
_MAX_NESTING = 8


class UnknownFormatError(InputError):
    """No driver recognises the file."""


def driver_of(path: Path) -> str | None:
    """Return the driver that a file's first bytes call for, among the common ones, or None."""
    start = b"" if path.is_dir() else first_bytes(path)[:1024]
    return next((driver for driver, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL)), None)


def open_local(path: Path, driver: str | None, depth: int = 0) -> gdal.GdalArray:
    """Open a file inside a `session`, with its driver or else with any that reads local files."""
    for sidecar in find_beside(path, f"{path.name}.msk", f"{path.name}.ovr"):  # GDAL opens these with any driver.
        sidecar_driver = driver_of(sidecar)
        if sidecar_driver == "VRT" or (sidecar.suffix.lower() == ".msk" and sidecar_driver != "GTiff"):
            raise DamagedFileError(f"{sidecar.name} is not a TIFF file")
    named = _check_vrt(path, depth) if driver == "VRT" else []
    if driver:
        image = gdal.GdalArray.open(path, [driver])
        image.files += named
        return image
    with rasterio.Env() as env:
        drivers = [name for name in env.drivers() if not _BARRED.fullmatch(name)]
    try:
        image = gdal.GdalArray.open(path, drivers)
    except RasterioIOError as error:
        if "not recognized as" not in str(error):
            raise
        raise UnknownFormatError(f"{path.name} is not an image in a format that can be read.") from error
    for part in image.files[1:]:
        if part.is_file() and driver_of(part) == "VRT":
            _check_vrt(part, depth + 1)
    return image


def _check_vrt(path: Path, depth: int) -> list[Path]:
    """List the files that a VRT reads, at any depth. Refuse one that holds code, or names anything but local images."""
    if depth > _MAX_NESTING:
        raise InputError(f"{path.name} names itself, or lies more than {_MAX_NESTING} VRT files deep.")
    files = []
    for source, is_image in dict.fromkeys(_vrt_sources(path)):
        if not source.is_file():
            raise InputError(f"{path.name} names {source}, which does not exist.")
        try:
            files += open_local(source, driver_of(source), depth + 1).files if is_image else [source]
        except UnknownFormatError as error:
            raise InputError(f"{path.name} names {source.name}, which is not an image that can be read.") from error
    return files


def _vrt_sources(path: Path) -> Iterator[tuple[Path, bool]]:
    """Yield each file that a VRT names, and whether GDAL is free to choose the driver for it."""
    for parent in ElementTree.parse(path).iter():
        # GDAL takes an attribute for an element of the same name, in any case.
        elements = [(child.tag.rpartition("}")[2], child.text or "", child.attrib) for child in parent]
        attributes: list[tuple[str, str, dict[str, str]]] = [(key, value, {}) for key, value in parent.attrib.items()]
        for key, text, options in [*elements, *attributes]:
            key = key.lower()
            text = text.strip()
            if key == "pixelfunctioncode" or (key == "pixelfunctionlanguage" and text.upper() != "C"):
                raise InputError(f"{path.name} holds a Python function, which is never run: convert it to GeoTIFF.")
            if key in ("step", "geoloctransformer", "dempath") or text.upper() == "ROOT_PATH":
                raise InputError(f"{path.name} has a step that may open other datasets: convert it to GeoTIFF.")
            if key in ("sourcefilename", "sourcedataset"):
                is_raw = parent.get("subClass") == "VRTRawRasterBand" and parent.tag == "VRTRasterBand"
                yield _vrt_source(path, text, options, is_raw)


def _vrt_source(vrt: Path, text: str, options: dict[str, str], is_raw: bool) -> tuple[Path, bool]:
    """Resolve the `text` of one source, which may name a variable in a file, as `_vrt_sources` yields it."""
    variable = re.fullmatch(r'(?:NETCDF|HDF5):"([^"]+)":[\w/ .-]+', text)
    name = variable[1] if variable else text
    if _REMOTE.match(name):
        raise InputError(f"{vrt.name} names {text[:60]!r}, and a VRT may name local files only.")
    options = {key.lower(): value for key, value in options.items()}
    is_relative = options.get("relativetovrt", "1" if is_raw else "0") == "1"
    file = vrt.parent / name if is_relative else Path(name).absolute()
    return file, not (is_raw or variable)
