"""Files to rasters and back, and lists of wavelengths."""

from napari_rpnn.formats.export import DTYPES, FORMATS, check_output, output_files, write
from napari_rpnn.formats.images import drop_empty_slots
from napari_rpnn.formats.opening import claims, read, read_mask, read_several
from napari_rpnn.formats.units import to_nm
from napari_rpnn.formats.wavelengths import parse_wavelengths, read_wavelengths

__all__ = [
    "DTYPES",
    "FORMATS",
    "check_output",
    "claims",
    "drop_empty_slots",
    "output_files",
    "parse_wavelengths",
    "read",
    "read_mask",
    "read_several",
    "read_wavelengths",
    "to_nm",
    "write",
]
