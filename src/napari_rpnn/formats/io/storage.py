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
        self.into(offset, buffer := bytearray(count))
        return bytes(buffer)

    def append(self, values: np.ndarray) -> int:
        """Write a contiguous array at the end, and return its offset."""
        with self.lock:
            self.file.seek(start := self.size)
            self.file.write(values.reshape(-1).view(np.uint8).data)
            self.file.flush()
            self.size += values.nbytes
        return start


class InflatedBytes(Bytes):
    """A zlib or gzip stream, unpacked into a temporary file as far as it is read."""

    def __init__(self, packed: Bytes, start: int, stop: int, size: int) -> None:
        super().__init__(temporary(), size, packed.name)
        self._packed = packed
        self._at = start
        self._stop = stop
        self._done = 0
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        #: Set once the headers are read. Any later read unpacks the whole stream, to check the checksum at its end.
        self.verify_checksum = False

    def into(self, offset: int, buffer: Any) -> None:
        with self.lock:
            end = self.size + 1 if self.verify_checksum else offset + memoryview(buffer).nbytes
            while self._done < end and not self._inflater.eof:
                if not (data := self._inflater.unconsumed_tail):
                    data = self._packed.get(self._at, min(1 << 16, self._stop - self._at))
                    self._at += len(data)
                try:
                    piece = self._inflater.decompress(data, min(1 << 20, max(4096, end - self._done)))
                except zlib.error as error:
                    raise DamagedFileError(str(error)) from error
                if not data and not piece:
                    raise DamagedFileError("its compressed data ends early")
                try:
                    self.file.seek(self._done)
                    self.file.write(piece)
                except OSError:
                    self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
                    self._at = self._stop  # A piece is lost, so every later read must fail too.
                    raise
                self._done += len(piece)
            super().into(offset, buffer)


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
        lines, places = (range(size)[part] for size, part in zip(self.shape[-2:], key[-2:], strict=True))
        planes = np.arange(math.prod(self.shape[:-2])).reshape(self.shape[:-2])[key[:-2]]
        out = np.empty((*planes.shape, len(lines), len(places)), self.dtype)
        item = self.dtype.itemsize
        height, width = self.shape[-2:]
        span = places[-1] + 1 - places[0]
        # One call for many lines, unless the gaps between them cost more than a call each.
        stride = lines.step * width
        count = min(len(lines), max(1, PIECE_BYTES // (stride * item))) if (stride - span) * item <= 8192 else 1
        buffer = np.empty((count, stride if count > 1 else span), self.dtype)
        raw = buffer.reshape(-1).view(np.uint8).data
        wanted = buffer[:, : span : places.step]
        for plane, target in zip(np.ravel(planes).tolist(), out.reshape(-1, *out.shape[-2:]), strict=True):
            for j in range(0, len(lines), count):
                taken = min(count, len(lines) - j)
                start = (plane * height + lines[j]) * width + places[0]
                self._source.into(self._offset + start * item, raw[: ((taken - 1) * stride + span) * item])
                target[j : j + taken] = wanted[:taken]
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
