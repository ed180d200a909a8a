"""Files to rasters and back, and lists of wavelengths."""

from napari_rpnn.formats.metadata.units import to_nm
from napari_rpnn.formats.metadata.wavelengths import parse_wavelengths, read_wavelengths
from napari_rpnn.formats.opening import claims, read, read_foreign, read_mask, read_several
from napari_rpnn.formats.readers.images import drop_empty_slots
from napari_rpnn.formats.writers.export import DTYPES, FORMATS, check_output, output_files, write

__all__ = [
    "DTYPES",
    "FORMATS",
    "check_output",
    "claims",
    "drop_empty_slots",
    "output_files",
    "parse_wavelengths",
    "read",
    "read_foreign",
    "read_mask",
    "read_several",
    "read_wavelengths",
    "to_nm",
    "write",
]
