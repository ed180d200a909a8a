"""Opening one file of pixels, with any list of wavelengths beside it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.archives import is_compressed_file
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.guard import reading
from napari_rpnn.formats.io.offline import UnknownFormatError, driver_of
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.metadata.header import NON_DATA_SUFFIXES, find_headers, read_header
from napari_rpnn.formats.metadata.wavelengths import read_wavelengths
from napari_rpnn.formats.readers import envi
from napari_rpnn.formats.readers.generic import read_with_gdal
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.raster import Raster, take_bands, with_notes

_ESRI_SUFFIXES = (".bil", ".bip", ".bsq", ".flt")
#: The format that a suffix promises.
_EXPECTED = {
    ".he5": "HDF5", ".h5": "HDF5", ".nc": "NetCDF", ".zip": "zip", ".mat": "MATLAB 5 or 7.3", ".jp2": "JPEG 2000",
    ".png": "PNG", ".jpg": "JPEG", ".npy": "NumPy", ".npz": "NumPy", ".vrt": "VRT",
}  # fmt: skip


def is_envi(path: Path) -> bool:
    """Check for raw pixels with a header. They can start with any bytes, so the header takes precedence."""
    headers = [] if path.suffix.lower() in (".tif", ".tiff", *NON_DATA_SUFFIXES) else find_headers(path)
    # A header without that field describes what the file unpacks to.
    return bool(headers) and (not is_compressed_file(path) or read_header(headers[0]).get("file compression") == "1")


def open_image(path: Path, vendor: Sequence[Coding] = (), pan_shape: Sequence[int] | None = None) -> Raster:
    """Open an ENVI file or any raster of GDAL's. `vendor` has a product's coding for each band, or one for all."""
    with reading(path.name):
        header = None
        if path.suffix.lower() == ".hdr":
            path, header = _data_and_header(path)
        if not (path.stat().st_size or path.is_dir()):
            raise InputError(f"{path.name} is empty.")
        if is_envi(path):
            return envi.read_envi(path, header or find_headers(path)[0], vendor)
        if path.suffix.lower() == ".wvl":  # GDAL would try it as a list of points.
            raise InputError(f"{path.name} is a table and not an image: give it as the list of wavelengths.")
        driver = driver_of(path)
        if path.suffix.lower() in (".tif", ".tiff") and driver in (None, "VRT"):
            raise InputError(f"{path.name} is damaged, or is not a TIFF file as its name says.")
        try:
            return read_with_gdal(path, driver, pan_shape, vendor)
        except UnknownFormatError as error:
            raise InputError(_likely_cause(path) or str(error)) from None


def _data_and_header(header: Path) -> tuple[Path, Path | None]:
    """Find the data that a .hdr file describes. ESRI's header has the same suffix as ENVI's, and is left to GDAL."""
    is_envis = header in find_headers(header.with_suffix(""))
    if not is_envis and (beside := find_beside(header, *(header.stem + suffix for suffix in _ESRI_SUFFIXES))):
        return beside[0], None
    return envi.find_data_file(header), header


def _likely_cause(path: Path) -> str | None:
    """Say what is wrong with a file that nothing recognises, going by its suffix."""
    name = path.name
    suffix = path.suffix.lower()
    if suffix in _EXPECTED:
        return f"{name} is damaged, or is not a {_EXPECTED[suffix]} file as its name says."
    if suffix not in NON_DATA_SUFFIXES and (headers := find_beside(path, f"{name}.hdr", f"{path.stem}.hdr")):
        return f"{headers[0].name}, the header of {name}, is empty or does not start with ENVI."
    if suffix in envi.DATA_SUFFIXES:
        return f"{name} has no ENVI header: {path.stem}.hdr is not beside it."
    return None


def with_listed_wavelengths(raster: Raster, path: Path) -> Raster:
    """Give a raster without wavelengths those of a .wvl table beside the file that it was opened by."""
    tables = find_beside(path, f"{path.stem}.wvl", f"{path.name}.wvl") if raster.wavelengths is None else []
    if not tables:
        return raster
    try:
        listed = read_wavelengths(tables[0], empty_slots=True)
        if len(listed) != len(raster.data):
            raise InputError(f"{tables[0].name} lists {len(listed)} wavelengths for {len(raster.data)} bands.")
    except InputError as error:
        text = f"{str(error).rstrip('.')}, so it is ignored. Correct that list, or give the wavelengths yourself."
        return with_notes(raster, warning("wavelengths-faulty", text))
    return replace(raster, wavelengths=listed, files=(*raster.files, tables[0]))


def drop_empty_slots(raster: Raster) -> Raster:
    """Leave out the bands of wavelength 0, which PRISMA's exports keep for unused rows of the detector."""
    if raster.wavelengths is None or raster.wavelengths.all():
        return raster
    count = np.sum(raster.wavelengths == 0)
    text = f"The {count} bands of wavelength 0 in {raster.name} are empty slots, and left out."
    return with_notes(take_bands(raster, np.flatnonzero(raster.wavelengths)), note("empty-slots", text))
