"""Checks for damage in a TIFF file's tags that tifffile and GDAL let pass."""

import re
import struct
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_rpnn.errors import InputError
from napari_rpnn.formats.guard import DamagedFileError, check_length


def unpack_fields(tiff: tifffile.TiffFile, form: str) -> tuple[Any, ...]:
    """Read the fields of a `struct` format at the file's current position."""
    data = tiff.filehandle.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        raise DamagedFileError("it ends inside a list of tags")
    return struct.unpack(form, data)


def check_integers(page: Any) -> None:
    """Refuse sizes and offsets of another type, which tifffile passes on from a damaged tag."""
    sizes = (page.subfiletype, page.samplesperpixel, page.imagelength, page.imagewidth, page.imagedepth)
    for values in (sizes, page.dataoffsets, page.databytecounts):
        if not isinstance(values, tuple) or not all(isinstance(value, int | np.integer) for value in values):
            raise DamagedFileError("a size or offset is not a whole number")


def check_imagej(imagej: dict[str, Any]) -> None:
    """Refuse an ImageJ description whose sizes or calibration are not numbers."""
    counts = all(isinstance(imagej.get(key, 1), int) for key in ("images", "frames", "slices", "channels"))
    if not counts or not all(isinstance(imagej.get(key, 0), int | float) for key in ("c0", "c1")):
        raise DamagedFileError("its ImageJ description has text where a number is needed")


def check_tags(tiff: tifffile.TiffFile, page: Any, name: str, size: int) -> None:
    """Refuse a file truncated inside its tags: libraries skip those, and would lose the geotransform or scale."""
    form = tiff.tiff
    tiff.filehandle.seek(page.offset)
    for _ in range(unpack_fields(tiff, form.tagnoformat)[0]):
        _, kind, count, value = unpack_fields(tiff, form.tagheaderformat)
        length = count * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "0B"))
        if length > form.offsetsize:
            check_length(name, size, struct.unpack(form.offsetformat, value)[0] + length)


def check_gdal_metadata(tiff: tifffile.TiffFile, page: Any, name: str) -> None:
    """Refuse broken XML where GDAL would go on without the scale or wavelengths that it held."""
    if (tag := page.tags.get("GDAL_METADATA")) is None:
        return
    tiff.filehandle.seek(tag.valueoffset)
    text = tiff.filehandle.read(tag.count).decode("latin-1")
    try:
        # GDAL tolerates control characters and bare ampersands, and only ASCII in the names of elements.
        ElementTree.fromstring(re.sub(r"[\x80-\xff]", "?", re.sub(r"[\x00-\x1f&]", " ", text)).strip())
    except ElementTree.ParseError as error:
        if not text.isascii() or re.search("scale|offset|wavelength|napari_rpnn", text, re.IGNORECASE):
            raise InputError(f"{name} is damaged: the tag with its scale and wavelengths is unreadable.") from error
