"""Unpacking a zip, a tar or one compressed file into a temporary folder that lasts as long as its images."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.atomic import host_id
from napari_rpnn.formats.io.folders import SIDECAR_SUFFIXES, find_beside
from napari_rpnn.formats.io.guard import DamagedFileError
from napari_rpnn.formats.io.storage import check_unpacked, first_bytes
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster, with_layers

MAX_UNPACKED_BYTES = 16 << 30
MAX_MEMBERS = 10_000
MAX_FOLDER_DEPTH = 32
TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz", ".tar.bz2", ".tar.xz")
_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_PREFIX = "napari-rpnn-unpacked-"
#: A file's name, its size in bytes if that is stated, and the function that opens it.
_Member = tuple[str, int | None, Callable[[], Any]]


def is_archive(path: Path) -> bool:
    start = first_bytes(path)
    tar = start[257:262] == b"ustar" or path.name.lower().endswith(TAR_SUFFIXES)
    return tar or start.startswith((b"PK\3\4", b"PK\5\6")) or is_compressed_file(path)


def is_compressed_file(path: Path) -> bool:
    """Check for a file such as scene.tif.gz. A browser may have unpacked it, and left its name."""
    named = path.suffix.lower() in (".gz", ".bz2", ".xz") and not path.name.lower().endswith(TAR_SUFFIXES)
    return named and first_bytes(path)[:2] in _COMPRESSIONS


def member_sizes(path: Path) -> dict[str, int | None]:
    """Map the name of each file in an archive to its size in bytes, where that is stated."""
    with _members(path) as members:
        return {name: size for name, size, _ in members}


def read_archive(path: Path, read_folder: Callable[[Path], Product]) -> Product:
    """Unpack an archive and read the product in it. Its rasters name the archive as their file."""
    unpacked = _TemporaryFolder()
    try:
        folder = unpacked.path / path.name  # So that messages name the archive.
        folder.mkdir()
        with _members(path) as members:
            for name, _, open_member in members:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with open_member() as packed, (folder / name).open("wb") as file:
                    while piece := packed.read(1 << 20):
                        file.write(piece)
                        _check_limits(path.name, file.tell(), 0)
        product = read_folder(folder)
    except BaseException:
        unpacked.remove()
        raise
    adopt = partial(unpacked.adopt, path)
    cube, *others = (raster and with_layers(raster, adopt) for raster in (product.cube, product.pan, product.truth))
    return Product(replace(cube or product.cube, name=path.name), *others)


class _TemporaryFolder:
    """A folder that is removed with its last user, or by a later process on this host if this one is killed."""

    def __init__(self) -> None:
        prefix = f"{_PREFIX}host{host_id()}-"
        for old in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            if (match := re.match(rf"{prefix}(\d{{1,9}})-", old.name)) and not psutil.pid_exists(int(match[1])):
                shutil.rmtree(old, ignore_errors=True)
        self.path = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-"))
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def adopt(self, archive: Path, raster: Raster) -> Raster:
        """Return a raster of this folder that keeps the folder alive."""
        data = LazyCube(raster.data.shape, partial(self._read, raster.data))
        return replace(raster, data=data, files=(archive,))

    def _read(self, data: LazyCube, band: int, rows: slice, cols: slice) -> np.ndarray:
        return data.read_window(band, rows, cols)


@contextlib.contextmanager
def _members(path: Path) -> Iterator[list[_Member]]:
    """Yield the ordinary files of an archive, once their names and sizes are checked. Links are left out."""
    if is_compressed_file(path):  # It does not state its size. Its header and the like lie beside it.
        stems = (path.stem, Path(path.stem).stem)
        sidecars = find_beside(path, *(stem + suffix for stem in stems for suffix in SIDECAR_SUFFIXES))
        unpacked = (path.stem, None, partial(_COMPRESSIONS[first_bytes(path)[:2]], path))
        yield [unpacked, *((file.name, None, partial(file.open, "rb")) for file in sidecars)]
        return
    with zipfile.ZipFile(path) if first_bytes(path).startswith(b"PK") else tarfile.open(path) as archive:
        members: list[_Member] = []
        total = 0
        for name, size, open_member in _listing(archive, path.name):
            parts = name.replace("\\", "/").split("/")
            total = total + size
            if not parts[0] or ".." in parts or ":" in (name if os.name == "nt" else parts[0][:2]):
                raise InputError(f"{path.name} holds {name[:60]!r}, which would lie outside its folder.")
            if len(parts) > MAX_FOLDER_DEPTH:
                raise InputError(f"{path.name} nests folders more than {MAX_FOLDER_DEPTH} deep, which is the limit.")
            _check_limits(path.name, total, len(members))
            if not parts[-1].startswith("._"):  # What macOS adds.
                members.append(("/".join(parts), size, open_member))
        check_unpacked(path.name, path.stat().st_size, total)
        yield members


def _check_limits(name: str, size: int, count: int) -> None:
    if size > MAX_UNPACKED_BYTES or count == MAX_MEMBERS:
        limits = f"{MAX_UNPACKED_BYTES >> 30} GiB or {MAX_MEMBERS:,} files"
        raise InputError(f"{name} unpacks to more than {limits}: unpack it, and name the image inside.")


def _listing(archive: zipfile.ZipFile | tarfile.TarFile, name: str) -> Iterator[tuple[str, int, Callable[[], Any]]]:
    if isinstance(archive, tarfile.TarFile):
        yield from ((entry.name, entry.size, partial(archive.extractfile, entry)) for entry in archive if entry.isreg())
        # tarfile takes a file that is cut between two members for a whole one.
        archive.fileobj.seek(archive.offset)
        if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise DamagedFileError("it lacks its end mark")
        return
    for info in archive.infolist():
        if info.flag_bits & 1:
            raise InputError(f"{name} is protected by a password: unpack it first.")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} uses an unusual kind of compression: unpack it first.")
        if not info.filename.endswith(("/", "\\")):
            yield info.filename, info.file_size, partial(archive.open, info)
