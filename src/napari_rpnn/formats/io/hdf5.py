"""Reading HDF5, the container of PRISMA products, NetCDF 4 and MATLAB 7.3."""

import contextlib
import math
import re
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.guard import check_length
from napari_rpnn.formats.io.pixels import StoredBands
from napari_rpnn.formats.io.storage import Bytes, RawArray
from napari_rpnn.formats.io.text import decode_text

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MAX_CHUNK_BYTES = 1 << 30
MAX_GROUP_DEPTH = 32
MAX_OBJECTS = 20_000
_SMALL_CHUNK_BYTES = 1 << 20  # Up to this size, a chunk of one band is decoded afresh and not cached.


class Hdf5File:
    """An HDF5 file, which stays open while it is needed."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self._source = Bytes.open(path)
        with contextlib.ExitStack() as stack:
            try:  # Given a path, HDF5 would lock the file, which fails on some network drives.
                opened = stack.enter_context(path.open("rb"))
                self.root = stack.enter_context(h5py.File(opened, "r", rdcc_nbytes=0))
            except OSError as error:
                if match := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
                    check_length(self.name, self._source.size, int(match[1]))
                raise
            weakref.finalize(self, stack.pop_all().close)

    def find(self, path: str) -> Any:
        """Return a group or dataset, or None. Links to other files are not followed."""
        node = self.root
        for part in path.strip("/").split("/"):
            if not isinstance(node, h5py.Group) or not isinstance(node.get(part, getlink=True), h5py.HardLink):
                return None
            node = node[part]
        return self._local(node, path)

    def datasets(self) -> Iterator[tuple[str, h5py.Dataset]]:
        """Yield each dataset once, with its path."""
        seen = {self.root.id}
        groups = [("", self.root)]
        while groups:
            prefix, group = groups.pop(0)
            if prefix.count("/") > MAX_GROUP_DEPTH or len(seen) + len(group) > MAX_OBJECTS:
                limits = f"{MAX_GROUP_DEPTH} levels of groups or {MAX_OBJECTS:,} objects"
                raise InputError(f"{self.name} has more than {limits}, which is the limit.")
            for key in sorted(group.id):
                if group.id.links.get_info(key).type != h5py.h5l.TYPE_HARD:
                    continue
                node = group[key]
                if node.id in seen:
                    continue
                seen.add(node.id)
                path = prefix + decode_text(key)
                if isinstance(node, h5py.Group):
                    groups.append((f"{path}/", node))
                elif isinstance(node, h5py.Dataset):
                    yield path, self._local(node, path)

    def _local(self, node: Any, path: str) -> Any:
        if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
            raise InputError(f"{self.name} keeps {path} in other files, which are not read.")
        return node

    def stored(self, dataset: h5py.Dataset, axes: str, index: int = 0) -> StoredBands:
        """Open a dataset, with the `axes` and `index` of `StoredBands`."""
        is_contiguous = dataset.chunks is None and dataset.id.get_storage_size()
        if is_contiguous and (start := dataset.id.get_offset()):
            # HDF5 reads 64 kB around every row of a band, where we read the row alone.
            array = RawArray(self._source, start, dataset.dtype, dataset.shape)
            return StoredBands(self.name, array, axes, index=index)
        chunk = dataset.chunks or ()
        chunk_bytes = math.prod(chunk) * dataset.dtype.itemsize
        bands_in_chunk = chunk[axes.index("b")] if chunk and "b" in axes else 1
        is_planar = bands_in_chunk == 1 and not axes.endswith("b")
        block = None if is_planar and chunk_bytes <= _SMALL_CHUNK_BYTES else dataset.chunks
        stored = StoredBands(self.name, _Dataset(self, dataset), axes, block, index)
        if chunk_bytes > MAX_CHUNK_BYTES:
            raise InputError(f"{self.name} is compressed in pieces of over 1 GB: save it in smaller chunks.")
        return stored


class _Dataset:
    """A dataset that keeps its file open."""

    def __init__(self, file: Hdf5File, dataset: h5py.Dataset) -> None:
        self._file = file
        self._dataset = dataset
        self.shape = dataset.shape
        self.dtype = dataset.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return self._dataset[key]


def attribute_text(value: Any) -> str:
    """Decode an attribute that is bytes or str, alone or in an array of length 1."""
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 ")
