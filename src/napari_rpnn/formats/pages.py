"""The pages of a TIFF file, and which of their axes holds the bands."""

import contextlib
import functools
import json
import logging
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tifffile

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats import gdal, tiff_checks
from napari_rpnn.formats.guard import check_length
from napari_rpnn.formats.pixels import StoredBands
from napari_rpnn.formats.storage import Bytes, RawArray
from napari_rpnn.scene.axes import BandAxis, find_band_axis
from napari_rpnn.scene.raster import MAX_SIDE, check_size


@dataclass(frozen=True)
class TiffLayout:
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
def _open_quietly(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file with tifffile's log silenced in this thread, since our own checks report any damage."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def from_other_thread(entry: logging.LogRecord) -> bool:
        return entry.thread != thread

    logger.addFilter(from_other_thread)
    try:
        with path.open("rb") as file, tifffile.TiffFile(file, name=path.name) as tiff:
            yield tiff
    finally:
        logger.removeFilter(from_other_thread)


def read_layout(path: Path) -> TiffLayout:
    """Read the directories, and refuse a file that is truncated or holds more than one cube."""
    name, size = path.name, path.stat().st_size
    with _open_quietly(path) as tiff:
        every: list[Any] = []
        for entry in tiff.pages:
            every.append(entry.aspage())
            tiff_checks.check_integers(every[-1])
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
        following = tiff_checks.unpack_fields(tiff, tiff.tiff.offsetformat)[0]
        check_length(name, size, following + 8 if following else 0)
        for page in (first, every[-1]):
            tiff_checks.check_tags(tiff, page, name, size)
        tiff_checks.check_gdal_metadata(tiff, first, name)

        imagej = tiff.imagej_metadata or {}
        tiff_checks.check_imagej(imagej)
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
        return TiffLayout(
            (count, first.samplesperpixel, first.imagelength, first.imagewidth),
            first.dtype.newbyteorder(tiff.byteorder),
            [page.offset for page in pages],
            starts,
            first.planarconfig == 1 and first.samplesperpixel > 1,
            masks[0].offset if masks else 0,
            axes,
            imagej,
        )


def _declared(page: Any, imagej: dict[str, Any]) -> tuple[list[int], str]:
    """Return the shape and the axis letters that the image description declares for the whole array."""
    if imagej:
        sides = [int(imagej.get(key, 1)) for key in ("frames", "slices", "channels")]
        return [*(sides if math.prod(sides) > 1 else [int(imagej.get("images", 1))]), *page.shape], "IYX"
    with contextlib.suppress(ValueError, TypeError, KeyError, OverflowError):
        description = json.loads(page.description)
        return [int(side) for side in description["shape"]], str(description.get("axes", "Q")).upper()
    return [], ""


def stack_band_axis(
    name: str, layout: TiffLayout, header_count: int | None, pan_shape: Sequence[int] | None
) -> BandAxis:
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


def mistaken_for_colour(name: str, layout: TiffLayout, pan_shape: Sequence[int] | None) -> tuple[bool, Doubt | None]:
    """Find whether the samples are a side of a tiny cube, since tifffile stores an axis of 3 or 4 as colours."""
    pages, samples, rows, cols = layout.shape
    if layout.axes != "Q" or pages > 1 or samples not in (3, 4):
        return False, None
    if layout.interleaved:
        axis = find_band_axis(name, (rows, cols, samples), pan_shape=pan_shape, default="last")
    else:
        axis = find_band_axis(name, (samples, rows, cols), pan_shape=pan_shape)
    return axis.last != layout.interleaved, axis.doubt


def open_pixels(path: Path, layout: TiffLayout, transposed: bool) -> StoredBands:
    """Open the stored values in the fastest way. `transposed` means that the bands are not the pages or samples."""
    count, samples, high, wide = layout.shape
    if count > 1:
        stack = _Stack(path, layout)
        return StoredBands(path.name, stack, (2, 0, 1)) if transposed else StoredBands(path.name, stack)
    if transposed:
        return StoredBands(
            path.name, gdal.TiffImage(path, 0, layout.shape[1:]), (1, 2, 0) if layout.interleaved else (2, 0, 1)
        )
    if layout.starts:
        shape, axes = ((high, wide, samples), (2, 0, 1)) if layout.interleaved else ((samples, high, wide), (0, 1, 2))
        return StoredBands(path.name, RawArray(Bytes.open(path), layout.starts[0], layout.dtype, shape), axes)
    page = gdal.TiffImage(path, layout.directories[0], layout.shape[1:])
    shared = layout.interleaved or math.prod(page.block) * page.dtype.itemsize > gdal.CACHE_BYTES // 2
    return StoredBands(path.name, page, block=(samples if layout.interleaved else 1, *page.block) if shared else None)


class _Stack:
    """Pages of one sample each, of shape (page, row, col)."""

    def __init__(self, path: Path, layout: TiffLayout) -> None:
        self.shape, self.dtype = (layout.shape[0], *layout.shape[2:]), layout.dtype
        source, shape = Bytes.open(path), (1, *layout.shape[2:])

        @functools.lru_cache(maxsize=4)
        def page(index: int) -> Any:
            if layout.starts:
                return RawArray(source, layout.starts[index], layout.dtype, shape)
            return gdal.TiffImage(path, layout.directories[index], shape)  # tifffile alone cannot decode LZW.

        self._page = page

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        parts = [self._page(index)[slice(0, 1), key[1], key[2]] for index in range(self.shape[0])[key[0]]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
