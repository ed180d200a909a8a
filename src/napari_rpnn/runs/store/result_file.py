"""The output of `fuse` while it grows in the run's folder, so that no band is on the disk twice.

GDAL appends a band's tiles, and enters them in tables at the start of the file. After each band a checkpoint saves
that start and the file's length. Putting both back undoes whatever a kill or a full disk left half done.
"""

import os
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_rpnn.events import finish
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.atomic import atomic, sync_to_disk
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.writers import envi, export, tiff
from napari_rpnn.formats.writers.encoding import Encoded, nodata_of
from napari_rpnn.formats.writers.output import Output
from napari_rpnn.notices import Notice
from napari_rpnn.runs.store.band_files import Records, checksum_of
from napari_rpnn.runs.store.folder import CHECKPOINT_FILE, RESULT_FILE
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster

#: The formats whose bands can be written one at a time.
GROWING_FORMATS = ("geotiff", "cog", "envi", "vrt")
#: The version of a band that a growing output does not hold.
NO_VERSION = -1


@dataclass(frozen=True)
class Layout:
    """The options of an export, the scale and offset of its integers, and the `step` of a compact one."""

    format: str
    dtype: str
    compress: bool
    overviews: bool
    scale: float = 1.0
    offset: float = 0.0
    step: int = 1

    def suits(self, output: Output) -> bool:
        """Return whether what has grown in this layout can become that output."""
        if "vrt" in (self.format, output.resolved_format):
            return self.format == output.resolved_format
        grown = self.format, self.dtype, self.compress, self.overviews
        wanted = output.resolved_format, output.dtype, output.compress, output.overviews
        return grown == wanted and not output.with_sharp


class ResultFile:
    """A GeoTIFF or ENVI file of shape (band, row, col) that still lacks its metadata."""

    def __init__(self, folder: Path, shape: tuple[int, int, int], layout: Layout) -> None:
        self.layout = layout
        self.path = folder / RESULT_FILE
        self._checkpoint = folder / CHECKPOINT_FILE
        self._shape = shape
        self._dtype = np.dtype(layout.dtype).newbyteorder("<")
        self._coding = Coding(layout.scale, layout.offset, nodata_of(self._dtype))
        self._is_tiff = layout.format != "envi"
        # The start of the file with its tables, and its length, at the last checkpoint.
        self._start = b""
        self._length = 0
        #: Which version of each band it holds.
        self.versions = np.full(shape[0], NO_VERSION)
        # The first byte, the length and the CRC-32 of each band's part of the file.
        self._spans = np.zeros((shape[0], 3), np.int64)

    @property
    def is_gone(self) -> bool:
        """Whether it has become the output, or was removed."""
        return not self.path.exists()

    def create(self) -> None:
        self.path.write_bytes(b"")
        if self._is_tiff:
            tiff.create_geotiff(self.path, self._shape, self._dtype, self.layout.compress, self.layout.overviews)
        self._commit(self.path.stat().st_size, self.versions)

    def load(self, _: Records) -> None:
        """Take up the last checkpoint. The file itself is gone if it has become the output."""
        with np.load(self._checkpoint) as stored:
            self._start = stored["start"].tobytes()
            self._length = int(stored["length"])
            self.versions = stored["versions"]
            self._spans = stored.get("spans", self._spans)  # Format 2 has none.
        if self.path.exists():
            self._roll_back()

    def add(self, index: int, version: int, image: np.ndarray) -> bool:
        """Write a band of shape (row, col), unless its values do not fit the integers. Return whether they do."""
        band = LazyCube((1, *image.shape), lambda _, *window: image[window])  # `LazyCube.wrap` would copy it.
        encoded = Encoded(band, self._dtype, self._coding)
        if self._dtype.kind != "f":
            # Unlike `np.nanmin`, these do not warn of a band that is all nodata.
            low = np.fmin.reduce(image, axis=None)
            high = np.fmax.reduce(image, axis=None)
            if not encoded.holds(low, high):
                return False
        self._roll_back()
        if self._is_tiff:
            finish(tiff.write_tiles(self.path, encoded, index))
            start = self._length
            length = self.path.stat().st_size - self._length
        else:
            finish(envi.write_data(self.path, encoded, index))
            start = index * self._band_bytes
            length = self._band_bytes
        self._spans[index] = start, length, checksum_of(self.path, start, length)
        versions = self.versions.copy()
        versions[index] = version
        self._commit(len(self._start), versions)
        return True

    def is_intact(self, index: int) -> bool:
        start, length, checksum = self._spans[index].tolist()
        return checksum_of(self.path, start, length) == checksum

    def read(self, index: int, rows: slice, cols: slice) -> np.ndarray:
        if self._is_tiff:
            stored = gdal.GdalArray.open(self.path)[slice(index, index + 1), rows, cols][0]
        else:
            stored = np.memmap(self.path, self._dtype, "r", index * self._band_bytes, self._shape[1:])[rows, cols]
        return self._coding.decode(stored)

    def become(self, output: Output, raster: Raster) -> Generator[float, None, list[Notice]]:
        """Add the metadata of `raster`, which describes all its bands, and move it to the output's name."""
        encoded = Encoded(raster.data, self._dtype, self._coding)
        yield 0.0
        try:
            export.complete(self.path, output, raster, encoded, raster.files)
        finally:
            if self.path.exists():
                self._roll_back()
        yield 1.0
        return []

    @property
    def _band_bytes(self) -> int:
        return self._shape[1] * self._shape[2] * self._dtype.itemsize

    def _commit(self, start_bytes: int, versions: np.ndarray) -> None:
        sync_to_disk(self.path)
        with self.path.open("rb") as file:
            start = file.read(start_bytes)
            length = file.seek(0, os.SEEK_END)
        with atomic(self._checkpoint, overwrite=True) as path:
            head = np.frombuffer(start, np.uint8)
            np.savez_compressed(path, start=head, length=length, versions=versions, spans=self._spans)
        self._start = start
        self._length = length
        self.versions = versions

    def _roll_back(self) -> None:
        with self.path.open("r+b") as file:
            if file.seek(0, os.SEEK_END) < self._length:
                raise EOFError
            file.seek(0)
            file.write(self._start)
            file.truncate(self._length)
