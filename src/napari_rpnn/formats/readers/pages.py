"""What GDAL does not see in a TIFF file: a truncated download, and a stack of one page for each band."""

import contextlib
import functools
import html
import json
import logging
import math
import re
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.guard import DamagedFileError, check_length
from napari_rpnn.formats.io.pixels import StoredBands
from napari_rpnn.formats.io.storage import Bytes, RawArray
from napari_rpnn.scene.axes import BandAxis, find_band_axis
from napari_rpnn.scene.raster import MAX_SIDE, check_size

_DESCRIPTION = r'<Item name="DESCRIPTION" sample="(\d+)" role="description">([^<]*)<'
# Bits of a page's NewSubfileType.
_OVERVIEW = 1
_MASK = 4
#: The axes of an array that tifffile saved without naming any.
_UNNAMED = "Q"


class TiffPages:
    """A TIFF file's full-size pages. A file that is truncated or holds more than one cube is refused.

    Attributes:
        shape: (page, sample, row, col).
        imagej: ImageJ's description.
        descriptions: GDAL's description of each band that has one, by its index.
        orientation: The number in the tag of that name.
    """

    def __init__(self, path: Path) -> None:
        name = path.name
        size = path.stat().st_size
        with open_strictly(path) as tiff:
            every = _every_page(tiff, name, size)
            self.imagej = tiff.imagej_metadata or {}
            pages = _full_size_pages(every, name)
            first = pages[0]
            count = len(pages)
            _check_gdal_metadata(first, name)
            found = re.findall(_DESCRIPTION, str(first.tags.valueof("GDAL_METADATA", "")))
            self.descriptions = {int(band): html.unescape(html.unescape(text)) for band, text in found}
            self.orientation = str(first.tags.valueof("Orientation", 1))
        declared, self._axes = _declared(first, self.imagej)
        self._starts = [page.dataoffsets[0] for page in pages] if all(page.is_final for page in pages) else []
        if self._starts and count == 1 and (self.imagej or '"truncated": true' in first.description):
            # Past 4 GB, ImageJ writes one directory and then all the pixels.
            count = max(1, math.prod(declared) // first.size)
            check_length(name, size, self._starts[0] + count * first.nbytes)
            check_size(name, (count, first.imagelength, first.imagewidth))
            self._starts = [self._starts[0] + i * first.nbytes for i in range(count)]
        if count > 1 and (first.samplesperpixel > 1 or sum(side > 1 for side in declared) > 3):
            shape = " x ".join(map(str, declared if len(declared) > 3 else (count, *first.shape)))
            raise InputError(f"{name} has four or more axes ({shape}), and a cube has three.")
        self.shape = (count, first.samplesperpixel, first.imagelength, first.imagewidth)
        self._path = path
        self._directories = [page.offset for page in pages]
        self._dtype = first.dtype.newbyteorder(tiff.byteorder)
        self._interleaved = first.planarconfig == 1

    def open_stack(
        self, image: gdal.GdalArray, band_count: int | None, pan_shape: Sequence[int] | None
    ) -> tuple[StoredBands | None, str | None]:
        """Return the bands, or None where they are those of GDAL's `image`, and any doubt about their axis."""
        name = self._path.name
        count, samples, rows, cols = self.shape
        if image.shape != self.shape[1:]:
            raise DamagedFileError("its tags disagree on the image's size")
        if count == 1:
            if self._axes != _UNNAMED or samples not in (3, 4):
                return None, None
            # tifffile stores an axis of 3 or 4 as colours, though it may be the side of a tiny cube.
            last = self._interleaved
            shape = (rows, cols, samples) if last else (samples, rows, cols)
            axis = find_band_axis(name, shape, pan_shape=pan_shape, default="last" if last else "first")
            if axis.last == last:
                return None, axis.doubt
            return StoredBands(name, image, "xby" if last else "yxb"), axis.doubt
        axis = BandAxis(self._axes.startswith(("YX", "XY")))
        if self._axes in ("", _UNNAMED):  # Each page may be a band, or a row of a (row, col, band) array.
            if band_count and count != cols:
                pan_shape = None  # A header is certain, and its geotransform may place the cube on a part of the PAN.
            default: Literal["first"] | None = None if self._axes else "first"
            sides = (count, rows, cols)
            axis = find_band_axis(name, sides, pan_shape=pan_shape, band_count=band_count, default=default)
        stack = _Stack(self._path, (count, rows, cols), self._dtype, self._starts, self._directories)
        return StoredBands(name, stack, "yxb" if axis.last else "byx"), axis.doubt


class _Stack:
    """Pages of one sample each, of shape (page, row, col). `starts` are the offsets of uncompressed pixels."""

    def __init__(self, path: Path, shape: Sequence[int], dtype: Any, starts: list[int], directories: list[int]) -> None:
        self.shape = shape
        self.dtype = dtype
        source = Bytes.open(path)

        @functools.lru_cache(maxsize=4)
        def page(index: int) -> Any:
            if starts:
                return RawArray(source, starts[index], dtype, (1, *shape[1:]))
            # tifffile cannot decode LZW.
            return gdal.GdalArray.open(path, prefix=f"GTIFF_DIR:off:{directories[index]}:")

        self._page = page

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        pages, rows, cols = key
        return np.concatenate([self._page(index)[0:1, rows, cols] for index in range(self.shape[0])[pages]])


@contextlib.contextmanager
def open_strictly(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file, and refuse it if tifffile logs that a tag or a page lies outside it. The log is not shown."""
    thread = threading.get_ident()
    logger = logging.getLogger("tifffile")
    errors = []

    def divert(entry: logging.LogRecord) -> bool:
        if entry.thread == thread and entry.levelno >= logging.ERROR:
            errors.append(entry.getMessage())
        return entry.thread != thread

    logger.addFilter(divert)
    try:
        with path.open("rb") as file, tifffile.TiffFile(file, name=path.name) as tiff:
            yield tiff
    finally:
        logger.removeFilter(divert)
    if any(re.search("invalid (page |value )?offset|corrupted tag list", error) for error in errors):
        raise DamagedFileError("some of its tags lie past its end")


def _end(page: Any) -> int:
    """Return the offset after a page's last pixel."""
    return int(max(start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True)))


def _every_page(tiff: tifffile.TiffFile, name: str, size: int) -> list[Any]:
    every: list[Any] = []
    for entry in tiff.pages:
        page = entry.aspage()
        every.append(page)
        numbers = ((page.subfiletype, page.samplesperpixel, *page.shaped), page.dataoffsets, page.databytecounts)
        if not all(map(_are_integers, numbers)):
            raise DamagedFileError("a size or offset is not a whole number")
        if len(every) > MAX_SIDE:
            raise InputError(f"{name} has more than {MAX_SIDE:,} pages, which is past the limits.")
        if not page.dataoffsets or len(page.dataoffsets) != len(page.databytecounts):
            raise DamagedFileError("the list of its strips or tiles is missing")
        if not page.subfiletype & _OVERVIEW:
            check_length(name, size, _end(page))
    return every


def _are_integers(tag: Any) -> bool:
    return isinstance(tag, tuple) and all(isinstance(number, int | np.integer) for number in tag)


def _full_size_pages(every: list[Any], name: str) -> list[Any]:
    if not every:
        raise DamagedFileError("it holds no image")
    first, *others = [page for page in every if not page.subfiletype & (_OVERVIEW | _MASK)] or every[:1]
    if first.dtype is None or first.imagedepth > 1:
        raise InputError(f"{name} holds a kind of TIFF image that cannot be read: save it as a plain stack.")
    others = [page for page in others if page.imagelength >= first.imagelength]
    if any((page.shaped, page.dtype) != (first.shaped, first.dtype) for page in others):
        raise InputError(f"{name} has pages of different sizes or types, which do not make one cube.")
    return [first, *others]


def _declared(page: Any, imagej: dict[str, Any]) -> tuple[list[int], str]:
    """Return the whole array's shape and axis letters from its description, if it has one."""
    if imagej:
        sides = [imagej.get(key, 1) for key in ("frames", "slices", "channels")]
        images = imagej.get("images", 1)
        numbers = [*sides, images, imagej.get("c0", 0), imagej.get("c1", 0)]
        if not all(isinstance(number, int | float) for number in numbers):
            raise DamagedFileError("its ImageJ description has text where a number is needed")
        outer = sides if math.prod(sides) > 1 else [images]
        return [*map(int, outer), *page.shape], "IYX"
    with contextlib.suppress(ValueError, TypeError, KeyError, OverflowError):
        description = json.loads(page.description)
        return [int(side) for side in description["shape"]], str(description.get("axes", _UNNAMED)).upper()
    return [], ""


def _check_gdal_metadata(page: Any, name: str) -> None:
    """Refuse broken XML where GDAL would go on without the scale or wavelengths that it held."""
    text = str(page.tags.valueof("GDAL_METADATA", "<none/>"))
    # GDAL tolerates control characters and bare ampersands, and only ASCII in the names of elements.
    cleaned = re.sub(r"[\x00-\x1f&]", " ", text)
    cleaned = re.sub(r"[^\x00-\x7f]", "?", cleaned)
    try:
        ElementTree.fromstring(cleaned.strip())
    except ElementTree.ParseError as error:
        if not text.isascii() or re.search("scale|offset|wavelength|napari_rpnn", text, re.IGNORECASE):
            raise InputError(f"{name} is damaged: the tag with its scale and wavelengths is unreadable.") from error
