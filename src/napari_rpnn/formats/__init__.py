"""Files to rasters and back, and lists of wavelengths."""

from napari_rpnn.formats.metadata.units import to_nm
from napari_rpnn.formats.metadata.wavelengths import parse_wavelengths, read_wavelengths
from napari_rpnn.formats.opening import claims, read, read_foreign, read_mask, read_several
from napari_rpnn.formats.readers.images import drop_empty_slots
from napari_rpnn.formats.writers.export import check_output, write
from napari_rpnn.formats.writers.output import DTYPES, FORMATS, Output, check_file

__all__ = [
    "DTYPES",
    "FORMATS",
    "Output",
    "check_file",
    "check_output",
    "claims",
    "drop_empty_slots",
    "parse_wavelengths",
    "read",
    "read_foreign",
    "read_mask",
    "read_several",
    "read_wavelengths",
    "to_nm",
    "write",
]
