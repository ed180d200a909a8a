"""Reading ENVI: raw pixels, described by a header beside them."""

import contextlib
import math
import uuid
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
from rasterio.io import MemoryFile

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.pixels import Coding, StoredBands
from napari_rpnn.formats.io.storage import Bytes, InflatedBytes, RawArray, check_unpacked
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.metadata.header import (
    Header,
    find_headers,
    header_bands,
    header_colours,
    header_geolocation,
    header_names,
    list_items,
    read_header,
)
from napari_rpnn.formats.metadata.units import BandMetadata, parse_bands, with_bands
from napari_rpnn.notices import Notice, warning
from napari_rpnn.scene.raster import Grid, Raster, check_size, with_geolocation

TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
GRID_KEYS = ("map info", "projection info", "coordinate system string")
RECORD_KEY = record.RECORD_NAME.replace("_", " ")
_AXES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".cube", ".tif", ".tiff")


def find_data_file(header_path: Path) -> Path:
    """Find the data file that a header describes."""
    header = read_header(header_path)
    stem = header_path.stem
    ours = header_record(header, header_path.name)
    likely = [ours["suffix"]] if "suffix" in ours else []
    if "tif" in header.get("file type", "").lower():
        likely += [".tif", ".tiff"]
    found = find_beside(header_path, *(stem + suffix for suffix in (*likely, *DATA_SUFFIXES)))
    # In a folder with x.hdr, x.img and x.img.hdr, the first header belongs to another file.
    found.sort(key=lambda data: find_headers(data)[:1] != [header_path])
    if not found:
        raise InputError(f"{header_path.name} is a header without its data: no {stem}.img or the like is beside it.")
    return found[0]


def read_envi(path: Path, header_path: Path, vendor: Sequence[Coding] = ()) -> Raster:
    """Open an ENVI data file with its header, without reading the pixels."""
    header = read_header(header_path)
    ours = header_record(header, header_path.name)
    stored, doubts = _open_pixels(path, header, header_path.name)
    count = stored.shape[0]

    bands = header_bands(header, header_path.name, count)
    auxiliary = find_beside(path, f"{path.name}.aux.xml")
    if auxiliary and not ours:
        of_gdal = _auxiliary(auxiliary[0], count)
        bands = bands.otherwise(of_gdal) if "wavelength" in header else of_gdal.otherwise(bands)
    raster = stored.raster(
        Coding.combine(header_codings(header, header_path.name, count), vendor, path.name),
        files=(path, header_path, *auxiliary),
        notes=tuple(doubts),
        grid=header_grid(header, header_path.name),
        acquired=header.get("acquisition time"),
        band_names=header_names(header, count),
        colours=header_colours(header, count),
    )
    raster = with_geolocation(raster, header_geolocation(header))
    return record.apply_record(ours, with_bands(raster, bands))


def _open_pixels(path: Path, header: Header, header_name: str) -> tuple[StoredBands, list[Notice]]:
    """Return the stored values as the header lays them out, and any doubts about that."""

    def integer(key: str, default: int | None = None) -> int:
        if key not in header and default is None:
            raise InputError(f"{header_name} lacks the field '{key}'.")
        (value,) = _numbers(header, key, header_name, 1, default or 0)
        if value < 0 or not value.is_integer():
            raise InputError(f"{header_name} has {value:g} as '{key}', where a whole number is needed.")
        return int(value)

    name = path.name
    if "spectral library" in header.get("file type", "").lower():
        raise InputError(f"{name} holds no image: it is a spectral library.")
    shape = (integer("bands"), integer("lines"), integer("samples"))
    check_size(name, shape)
    data_type = integer("data type")
    byte_order = integer("byte order", 0)
    interleave = header.get("interleave", "bsq").strip("\"'").lower()
    supported = {"data type": data_type in TYPES, "byte order": byte_order < 2, "interleave": interleave in _AXES}
    for key, is_supported in supported.items():
        if not is_supported:
            raise InputError(f"{header_name} has {header[key][:30]!r} as '{key}', which cannot be read.")
    for key in ("major frame offsets", "minor frame offsets"):
        if set(list_items(header.get(key, ""))) - {"0"}:
            raise InputError(f"{header_name} has '{key}', which cannot be read: save it again without them.")

    count, rows, cols = shape
    axes = _AXES[interleave]
    dtype = np.dtype((">" if byte_order else "<") + TYPES[data_type])
    offset = integer("header offset", 0)
    band_bytes = rows * cols * dtype.itemsize
    needed = offset + count * band_bytes
    source = Bytes.open(path)
    if integer("file compression", 0) and source.size != needed:  # It may have been unpacked since.
        check_unpacked(name, source.size, needed)
        source = InflatedBytes(source, 0, source.size, needed)
        source.verify_checksum = True
    array = RawArray(source, offset, dtype, [shape["byx".index(axis)] for axis in axes])

    doubts = []
    if source.size >= needed + band_bytes:
        text = f"{name} has {source.size:,} bytes, and its header describes only the first {needed:,}."
        doubts.append(warning("header-too-small", f"{text} Check that the header is this file's."))
    if "interleave" not in header and count > 1:
        text = f"{header_name} states no interleave, so BSQ is assumed."
        doubts.append(warning("interleave-assumed", f"{text} If the bands look scrambled, add it to the header."))
    if "byte order" not in header and dtype.itemsize > 1:
        text = f"{header_name} states no byte order, so little-endian is assumed."
        doubts.append(warning("byte-order-assumed", f"{text} If the bands look like noise, add it to the header."))
    return StoredBands(name, array, axes), doubts


def header_codings(header: Header, name: str, count: int) -> list[Coding]:
    """Return the scale, offset and nodata of each of `count` bands."""
    gains = _numbers(header, "data gain values", name, count, 1)
    offsets = _numbers(header, "data offset values", name, count, 0)
    divisor = _numbers(header, "reflectance scale factor", name, 1, 1)[0] or 1
    if np.allclose(np.multiply(gains, divisor), 1):  # The same scale, stated in both ways.
        divisor = 1
    if not np.isfinite([*gains, *offsets, divisor]).all():
        raise InputError(f"{name} has a gain, an offset or a scale factor that is not a finite number.")
    nodata = _numbers(header, "data ignore value", name, count, math.nan)
    of_bands = zip(gains, offsets, nodata, strict=True)
    return [Coding(gain / divisor, offset / divisor, ignored) for gain, offset, ignored in of_bands]


def header_grid(header: Header, name: str) -> Grid | None:
    """Return a header's geotransform and CRS. GDAL parses them, since it knows ENVI's projections and datums."""
    if "map info" not in header:
        return None
    parts = [part.strip() for part in header["map info"].split(",") if part.strip()]
    try:
        usable = np.isfinite([float(part) for part in parts[1:7]]).sum() == 6
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"{name} has a 'map info' without the six numbers of a geotransform.")
    # GDAL takes a rotation only as "rotation=30". It gets the fields in the header of an image of one pixel.
    parts = [part.replace(" ", "").lower() if part.lower().startswith("rotation") else part for part in parts]
    fields = header | {"map info": ", ".join(parts)}
    text = "ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\nbyte order = 0\n"
    text += "".join(f"{key} = {{{' '.join(fields[key].split())}}}\n" for key in GRID_KEYS if key in fields)
    folder = uuid.uuid4().hex
    with (
        gdal.session(),
        MemoryFile(text.encode(), dirname=folder, filename="grid.hdr"),
        MemoryFile(bytes(8), dirname=folder, filename="grid.img") as data,
        gdal.dataset(data.name, driver="ENVI") as source,
    ):
        return gdal.grid_of(source)


def _numbers(header: Header, key: str, name: str, count: int, default: float) -> list[float]:
    """Parse a field as `count` numbers. A single number applies to all."""
    texts = [text for text in list_items(header.get(key, "")) if text.lower() != "none"]
    try:
        values = [float(text) for text in texts] or [float(default)]
    except ValueError as error:
        raise InputError(f"{name} has {header[key][:30]!r} as '{key}', where a number is needed.") from error
    if len(values) not in (1, count):
        raise InputError(f"{name} has {len(values)} numbers as '{key}', and should have {count}.")
    return values * (count // len(values))


def _auxiliary(path: Path, count: int) -> BandMetadata:
    """Read the band metadata that some versions of GDAL put in .aux.xml and leave out of the header."""

    def fields(parent: ElementTree.Element) -> Header:
        items = parent.findall("Metadata/MDI")
        return {item.get("key", "").lower().replace("_", " "): (item.text or "").strip("{} \n") for item in items}

    with contextlib.suppress(ElementTree.ParseError):
        root = ElementTree.parse(path).getroot()
        tags = [fields(band) for band in root.findall("PAMRasterBand")]
        centres, fwhm, good = ([band.get(key) for band in tags] for key in ("wavelength", "fwhm", "bbl"))
        unit = tags[0].get("wavelength units") if tags else None
        of_bands = parse_bands(path.name, count, centres, unit, fwhm, good)
        return header_bands(fields(root), path.name, count).otherwise(of_bands)
    return BandMetadata()


def header_record(header: Header, name: str) -> record.ExportRecord:
    """Return the export record in a header, which is empty if other software wrote it."""
    return record.parse_record(unquote("".join(header.get(RECORD_KEY, "").split())), name)
