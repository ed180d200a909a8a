"""Writing ENVI: band-sequential pixels and their header."""

import re
import uuid
from collections.abc import Generator, Iterable
from pathlib import Path
from urllib.parse import quote

from rasterio.io import MemoryFile

from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.text import decode_text
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.metadata.header import Header, parse_header
from napari_rpnn.formats.metadata.labels import band_labels
from napari_rpnn.formats.readers.envi import GRID_KEYS, RECORD_KEY, TYPES, header_grid
from napari_rpnn.formats.writers.encoding import Encoded, true_colour_bands
from napari_rpnn.scene.geolocation import RPC_LISTS, RPC_NUMBERS
from napari_rpnn.scene.raster import Grid, Raster, geolocation_of

# GDAL limits the length of a header's line, so lists and the record are broken into several.
_VALUES_PER_LINE = 6
_CHARACTERS_PER_LINE = 1000


def write_data(path: Path, encoded: Encoded, first: int = 0) -> Generator[float, None, None]:
    """Write the pixels in BSQ order from the band of index `first` on, yielding the fraction done."""
    with path.open("r+b") as file:
        file.seek(first * encoded.nbytes // len(encoded.cube))
        for _, _, values, done in encoded.strips():
            file.write(values.data)
            yield done


def compose_header(raster: Raster, encoded: Encoded, suffix: str) -> str:
    """Return the text of the header for a data file whose name ends in `suffix`."""
    bands, rows, cols = raster.data.shape
    fields: dict[str, object] = {
        "description": "{Written by napari-rpnn}",
        "samples": cols,
        "lines": rows,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(code for code, kind in TYPES.items() if kind == encoded.dtype.str[1:]),
        "interleave": "bsq",
        "byte order": 0,
        "data ignore value": encoded.coding.nodata,
    }
    georeferencing = _grid_fields(raster.grid) if raster.grid else {}
    fields |= {key: f"{{{value}}}" for key, value in georeferencing.items()}
    if encoded.dtype.kind != "f":
        fields["data gain values"] = _list([encoded.coding.scale] * bands)
        fields["data offset values"] = _list([encoded.coding.offset] * bands)
    if raster.wavelengths is not None:
        fields["wavelength units"] = "Nanometers"
        fields["wavelength"] = _list(map(float, raster.wavelengths))
    if labels := band_labels(raster):  # The record keeps the names as they are.
        fields["band names"] = _list(re.sub(r"[{},;\s]", " ", label) for label in labels)
    if raster.fwhm is not None:
        fields["fwhm"] = _list(map(float, raster.fwhm))
    if raster.bad is not None:
        fields["bbl"] = _list(int(not bad) for bad in raster.bad)
    if colours := true_colour_bands(raster):
        fields["default bands"] = _list(band + 1 for band in colours)
    if raster.acquired:
        fields["acquisition time"] = re.sub(r"[{};\s]", " ", raster.acquired)
    located = geolocation_of(raster)
    if located and (rpcs := located.rpcs):
        terms = [*(rpcs[key] for key in RPC_NUMBERS), *(term for key in RPC_LISTS for term in rpcs[key])]
        fields["rpc info"] = _list(terms)
    if located and (points := located.control_points):
        fields["geo points"] = _list(
            term for row, col, east, north in points for term in (col + 1, row + 1, north, east)
        )
    # A header cannot hold a sheared geotransform, for one. The export record then keeps it.
    lost = not gdal.same_grid(raster.grid, header_grid(georeferencing, raster.name))
    # Percent-encoded, as braces, commas and semicolons have a meaning here.
    text = quote(record.dump_record(raster, grid=lost, suffix=suffix, **record.unplaced_fields(raster)), safe='":[]')
    lines = [text[start : start + _CHARACTERS_PER_LINE] for start in range(0, len(text), _CHARACTERS_PER_LINE)]
    fields[RECORD_KEY] = "{\n" + "\n".join(lines) + "}"
    return "ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items())


def _list(values: Iterable[object]) -> str:
    texts = [str(value) for value in values]
    lines = [", ".join(texts[start : start + _VALUES_PER_LINE]) for start in range(0, len(texts), _VALUES_PER_LINE)]
    return "{\n " + ",\n ".join(lines) + "}"


def _grid_fields(grid: Grid) -> Header:
    """Return the header fields that GDAL writes for this geotransform and CRS."""
    profile = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"} | gdal.georeferencing_profile(grid)
    folder = uuid.uuid4().hex
    with (
        gdal.session(),
        MemoryFile(dirname=folder, filename="grid.hdr") as text,
        MemoryFile(dirname=folder, filename="grid.img") as data,
    ):
        gdal.dataset(data.name, "w", "ENVI", **profile).close()
        header = parse_header(decode_text(bytes(text.getbuffer())), "The georeferencing")
    return {key: header[key] for key in GRID_KEYS if key in header}
