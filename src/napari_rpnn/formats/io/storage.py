"""Bytes, and arrays stored in them, read by position: a memory map would leave its pages in the process."""

import io
import math
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import DamagedFileError, check_length

#: The most that is read in one piece, and the most that a temporary file keeps in memory.
PIECE_BYTES = 8 << 20
_GAP_BYTES = 8192  # Reading over a longer gap between two lines costs more than a call for each.
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32  # It tells them apart by their headers.
# How much is given to zlib at once, and the least and the most that is taken from it.
_PACKED_BYTES = 1 << 16
_LEAST_INFLATED = 4096
_MOST_INFLATED = 1 << 20


class Bytes:
    """An open file that any thread may read. It closes when the last image that uses it is dropped."""

    def __init__(self, file: IO[bytes], size: int, name: str = "A temporary file") -> None:
        self.file = file
        self.size = size
        self.name = name
        self.lock = threading.RLock()
        weakref.finalize(self, file.close)

    @staticmethod
    def open(path: Path) -> "Bytes":
        file = path.open("rb", buffering=0)
        return Bytes(file, file.seek(0, io.SEEK_END), path.name)

    def into(self, offset: int, buffer: Any) -> None:
        """Read from `offset` into a contiguous buffer, until it is full."""
        view = memoryview(buffer).cast("B")
        with self.lock:
            self.file.seek(offset)
            while view:
                if not (count := self.file.readinto(view)):  # type: ignore[attr-defined]
                    raise DamagedFileError("it ends before its last pixel")
                view = view[count:]

    def get(self, offset: int, count: int) -> bytes:
        """Read `count` bytes from `offset`, such as a part of a header."""
        if not 0 <= count <= PIECE_BYTES or offset + count > self.size:
            raise DamagedFileError("it is shorter than its header says")
        buffer = bytearray(count)
        self.into(offset, buffer)
        return bytes(buffer)

    def append(self, values: np.ndarray) -> int:
        """Write a contiguous array at the end, and return its offset."""
        with self.lock:
            start = self.size
            self.file.seek(start)
            self.file.write(values.reshape(-1).view(np.uint8).data)
            self.file.flush()
            self.size += values.nbytes
        return start


class InflatedBytes(Bytes):
    """A zlib or gzip stream, unpacked into a temporary file as far as it is read."""

    def __init__(self, packed: Bytes, start: int, stop: int, size: int) -> None:
        super().__init__(temporary(), size, packed.name)
        self._packed = packed
        self._position = start
        self._stop = stop
        self._inflated = 0
        self._inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
        #: Set once the headers are read. Any later read unpacks the whole stream, to check the checksum at its end.
        self.verify_checksum = False

    def into(self, offset: int, buffer: Any) -> None:
        with self.lock:
            end = self.size + 1 if self.verify_checksum else offset + memoryview(buffer).nbytes
            while self._inflated < end and not self._inflater.eof:
                self._inflate(end - self._inflated)
            super().into(offset, buffer)

    def _inflate(self, wanted: int) -> None:
        """Unpack the next piece, toward so many bytes."""
        packed = self._inflater.unconsumed_tail
        if not packed:
            packed = self._packed.get(self._position, min(_PACKED_BYTES, self._stop - self._position))
            self._position += len(packed)
        try:
            piece = self._inflater.decompress(packed, min(max(wanted, _LEAST_INFLATED), _MOST_INFLATED))
        except zlib.error as error:
            raise DamagedFileError(str(error)) from error
        if not packed and not piece:
            raise DamagedFileError("its compressed data ends early")
        try:
            self.file.seek(self._inflated)
            self.file.write(piece)
        except OSError:
            self._inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
            self._position = self._stop  # A piece is lost, so every later read must fail too.
            raise
        self._inflated += len(piece)


class RawArray:
    """An uncompressed array in C order. It is read whole, or by a slice with a positive step for each of its axes."""

    def __init__(self, source: Bytes, offset: int, dtype: Any, shape: Sequence[int]) -> None:
        self._source = source
        self._offset = offset
        self.dtype = np.dtype(dtype)
        self.shape = tuple(shape)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        check_length(source.name, source.size, offset + self.nbytes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.frombuffer(self._source.get(self._offset, self.nbytes), self.dtype).reshape(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        *outer, height, width = self.shape
        planes = np.arange(math.prod(outer)).reshape(outer)[key[:-2]]
        rows = range(height)[key[-2]]
        cols = range(width)[key[-1]]
        out = np.empty((*planes.shape, len(rows), len(cols)), self.dtype)

        # In values: how much of a row is read, and how far apart the rows start.
        span = cols[-1] + 1 - cols[0]
        stride = rows.step * width
        itemsize = self.dtype.itemsize
        rows_a_call = 1
        if (stride - span) * itemsize <= _GAP_BYTES:
            rows_a_call = min(len(rows), max(1, PIECE_BYTES // (stride * itemsize)))
        buffer = np.empty((rows_a_call, stride if rows_a_call > 1 else span), self.dtype)
        buffer_bytes = buffer.reshape(-1).view(np.uint8).data
        wanted = buffer[:, : span : cols.step]

        for plane, target in zip(np.ravel(planes).tolist(), out.reshape(-1, len(rows), len(cols)), strict=True):
            for done in range(0, len(rows), rows_a_call):
                count = min(rows_a_call, len(rows) - done)
                start = (plane * height + rows[done]) * width + cols[0]
                length = (count - 1) * stride + span
                self._source.into(self._offset + start * itemsize, buffer_bytes[: length * itemsize])
                target[done : done + count] = wanted[:count]
        return out


def first_bytes(path: Path) -> bytes:
    """Read as much of a file as tells its format."""
    with path.open("rb") as file:
        return file.read(4096)


def temporary() -> IO[bytes]:
    """Open an unnamed temporary file, which is removed even if the process is killed."""
    return tempfile.SpooledTemporaryFile(PIECE_BYTES)


def temporary_room() -> int:
    """Return the free bytes in the temporary folder."""
    return shutil.disk_usage(tempfile.gettempdir()).free


def check_unpacked(name: str, packed: int, size: int) -> None:
    """Refuse compressed data whose claimed size is impossible, or does not fit in the temporary folder."""
    if size > 1100 * packed + 1024:  # Deflate cannot pack more than 1032 to 1.
        raise InputError(f"{name} claims an absurd size: {size:,} bytes, packed into {packed:,}.")
    if size > PIECE_BYTES and size > (room := temporary_room()):
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, and {tempfile.gettempdir()} has {room / 1e6:,.0f} MB free."
        )
