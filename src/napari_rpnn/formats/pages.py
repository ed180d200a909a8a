"""The pages of a TIFF file, and which of their axes holds the bands."""

import contextlib
import functools
import json
import logging
import math
import re
import struct
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats import gdal
from napari_rpnn.formats.guard import DamagedFileError, check_length
from napari_rpnn.formats.pixels import Stored
from napari_rpnn.formats.storage import Bytes, RawArray
from napari_rpnn.scene.axes import BandAxis, find_band_axis
from napari_rpnn.scene.raster import MAX_SIDE, check_size


@dataclass(frozen=True)
class Layout:
    """A TIFF file's full-size images.

    Attributes:
        shape: (page, sample, row, col).
        dtype: The stored type, in the file's byte order.
        directories: The offset of each page's directory.
        starts: The offset of each page's pixels, if they all lie uncompressed and in one piece.
        interleaved: Whether the samples of a pixel lie together.
        mask: The offset of the directory of a mask, or 0.
        axes: The letters that the writer gave the axes, "Q" for an array saved without any.
        imagej: ImageJ's description.
    """

    shape: tuple[int, int, int, int]
    dtype: np.dtype
    directories: list[int]
    starts: list[int]
    interleaved: bool
    mask: int
    axes: str
    imagej: dict[str, Any]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file without tifffile's complaints on the terminal: damage is reported by our own checks."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def elsewhere(entry: logging.LogRecord) -> bool:
        return entry.thread != thread

    logger.addFilter(elsewhere)
    try:
        with path.open("rb") as file, tifffile.TiffFile(file, name=path.name) as tiff:
            yield tiff
    finally:
        logger.removeFilter(elsewhere)


def survey(path: Path) -> Layout:
    """Read the directories, and refuse a file that is truncated or holds more than one cube."""
    name, size = path.name, path.stat().st_size
    with opened(path) as tiff:
        every: list[Any] = []
        for entry in tiff.pages:
            every.append(entry.aspage())
            _check_integers(every[-1])
            if len(every) > MAX_SIDE:
                raise InputError(f"{name} has more than {MAX_SIDE:,} pages, which is past the limits.")
        if not every:
            raise InputError(f"{name} is truncated or damaged: it holds no image.")
        images = [page for page in every if not page.subfiletype & 5] or every[:1]  # No overviews or masks.
        first = images[0]
        check_size(name, (first.samplesperpixel, first.imagelength, first.imagewidth))
        if first.dtype is None or first.imagedepth > 1:
            raise InputError(f"{name} holds a kind of TIFF image that cannot be read: save it as a plain stack.")
        pages = [page for page in images if (page.shaped, page.dtype) == (first.shaped, first.dtype)]
        if any(page.imagelength >= first.imagelength for page in set(images) - set(pages)):
            raise InputError(f"{name} has pages of different sizes or types, which do not make one cube.")
        masks = [page for page in every if page.subfiletype == 4 and page.shaped[2:4] == first.shaped[2:4]]
        for page in pages + masks:
            if not page.dataoffsets or len(page.dataoffsets) != len(page.databytecounts):
                raise InputError(f"{name} is truncated or damaged: the list of its strips or tiles is missing.")
            check_length(name, size, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        following = _unpack(tiff, tiff.tiff.offsetformat)[0]
        check_length(name, size, following + 8 if following else 0)
        for page in (first, every[-1]):
            _check_tags(tiff, page, name, size)
        _check_metadata(tiff, first, name)

        imagej = tiff.imagej_metadata or {}
        _check_imagej(imagej)
        declared, axes = _declared(first, imagej)
        starts = [page.dataoffsets[0] for page in pages] if all(page.is_final for page in pages) else []
        count = len(pages)
        if starts and count == 1 and (imagej or '"truncated": true' in first.description):
            # Past 4 GB, ImageJ writes one directory and then all the pixels.
            count = max(1, math.prod(declared) // first.size)
            check_length(name, size, starts[0] + count * first.nbytes)
            check_size(name, (count, first.imagelength, first.imagewidth))
            starts = [starts[0] + i * first.nbytes for i in range(count)]
        if count > 1 and (first.samplesperpixel > 1 or sum(side > 1 for side in declared) > 3):
            shape = " x ".join(map(str, declared if len(declared) > 3 else (count, *first.shape)))
            raise InputError(f"{name} has four or more axes ({shape}), and a cube has three.")
        return Layout(
            (count, first.samplesperpixel, first.imagelength, first.imagewidth),
            first.dtype.newbyteorder(tiff.byteorder),
            [page.offset for page in pages],
            starts,
            first.planarconfig == 1 and first.samplesperpixel > 1,
            masks[0].offset if masks else 0,
            axes,
            imagej,
        )


def _unpack(tiff: tifffile.TiffFile, form: str) -> tuple[Any, ...]:
    """Read the fields of a `struct` format at the file's current position."""
    data = tiff.filehandle.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        raise DamagedFileError("it ends inside a list of tags")
    return struct.unpack(form, data)


def _check_integers(page: Any) -> None:
    """Refuse sizes and offsets of another type, which tifffile passes on from a damaged tag."""
    sizes = (page.subfiletype, page.samplesperpixel, page.imagelength, page.imagewidth, page.imagedepth)
    for values in (sizes, page.dataoffsets, page.databytecounts):
        if not isinstance(values, tuple) or not all(isinstance(value, int | np.integer) for value in values):
            raise DamagedFileError("a size or offset is not a whole number")


def _check_imagej(imagej: dict[str, Any]) -> None:
    counts = all(isinstance(imagej.get(key, 1), int) for key in ("images", "frames", "slices", "channels"))
    if not counts or not all(isinstance(imagej.get(key, 0), int | float) for key in ("c0", "c1")):
        raise DamagedFileError("its ImageJ description has text where a number is needed")


def _check_tags(tiff: tifffile.TiffFile, page: Any, name: str, size: int) -> None:
    """Refuse a file cut inside its tags, which libraries skip: its grid or scale would silently be lost."""
    form = tiff.tiff
    tiff.filehandle.seek(page.offset)
    for _ in range(_unpack(tiff, form.tagnoformat)[0]):
        _, kind, count, value = _unpack(tiff, form.tagheaderformat)
        length = count * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "0B"))
        if length > form.offsetsize:
            check_length(name, size, struct.unpack(form.offsetformat, value)[0] + length)


def _check_metadata(tiff: tifffile.TiffFile, page: Any, name: str) -> None:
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


def _declared(page: Any, imagej: dict[str, Any]) -> tuple[list[int], str]:
    """The shape and the axes that the description gives the whole array."""
    if imagej:
        sides = [int(imagej.get(key, 1)) for key in ("frames", "slices", "channels")]
        return [*(sides if math.prod(sides) > 1 else [int(imagej.get("images", 1))]), *page.shape], "IYX"
    with contextlib.suppress(ValueError, TypeError, KeyError, OverflowError):
        description = json.loads(page.description)
        return [int(side) for side in description["shape"]], str(description.get("axes", "Q")).upper()
    return [], ""


def band_axis(name: str, layout: Layout, header_count: int | None, pan_shape: Sequence[int] | None) -> BandAxis:
    """Find whether each page is a band, or a row of a (row, col, band) array: tifffile and napari store both alike.

    `header_count` is the number of bands in an ENVI header, and `pan_shape` is the PAN's (rows, cols).
    """
    pages, _, rows, cols = layout.shape
    if layout.axes not in ("", "Q"):
        return BandAxis(layout.axes.startswith(("YX", "XY")))
    if header_count and pages != cols:
        pan_shape = None  # The header is certain, and its geotransform may place the cube on a part of the PAN.
    default: Literal["first"] | None = None if layout.axes else "first"
    return find_band_axis(name, (pages, rows, cols), pan_shape=pan_shape, band_count=header_count, default=default)


def mistaken_for_colour(name: str, layout: Layout, pan_shape: Sequence[int] | None) -> tuple[bool, Doubt | None]:
    """Find whether the samples are a side of a tiny cube, since tifffile stores an axis of 3 or 4 as colours."""
    pages, samples, rows, cols = layout.shape
    if layout.axes != "Q" or pages > 1 or samples not in (3, 4):
        return False, None
    if layout.interleaved:
        axis = find_band_axis(name, (rows, cols, samples), pan_shape=pan_shape, default="last")
    else:
        axis = find_band_axis(name, (samples, rows, cols), pan_shape=pan_shape)
    return axis.last != layout.interleaved, axis.doubt


def pixels(path: Path, layout: Layout, turned: bool) -> Stored:
    """The stored values, by the cheapest way. `turned` means that the bands are not the pages or samples."""
    count, samples, high, wide = layout.shape
    if count > 1:
        stack = _Stack(path, layout)
        return Stored(path.name, stack, (2, 0, 1)) if turned else Stored(path.name, stack)
    if turned:
        return Stored(path.name, gdal.Page(path, 0, layout.shape[1:]), (1, 2, 0) if layout.interleaved else (2, 0, 1))
    if layout.starts:
        shape, axes = ((high, wide, samples), (2, 0, 1)) if layout.interleaved else ((samples, high, wide), (0, 1, 2))
        return Stored(path.name, RawArray(Bytes.open(path), layout.starts[0], layout.dtype, shape), axes)
    page = gdal.Page(path, layout.directories[0], layout.shape[1:])
    shared = layout.interleaved or math.prod(page.block) * page.dtype.itemsize > gdal.CACHE_BYTES // 2
    return Stored(path.name, page, block=(samples if layout.interleaved else 1, *page.block) if shared else None)


class _Stack:
    """Pages of one sample each, of shape (page, row, col)."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.shape, self.dtype = (layout.shape[0], *layout.shape[2:]), layout.dtype
        source, shape = Bytes.open(path), (1, *layout.shape[2:])

        @functools.lru_cache(maxsize=4)
        def page(index: int) -> Any:
            if layout.starts:
                return RawArray(source, layout.starts[index], layout.dtype, shape)
            return gdal.Page(path, layout.directories[index], shape)  # tifffile alone cannot decode LZW.

        self._page = page

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        parts = [self._page(index)[slice(0, 1), key[1], key[2]] for index in range(self.shape[0])[key[0]]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
