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
_ZIP_MAGIC = (b"PK\3\4", b"PK\5\6")  # The second starts an empty one.
_ZIP_ENCRYPTED = 1  # A bit of a member's flags.
_COPY_BYTES = 1 << 20
_PREFIX = "napari-rpnn-unpacked-"
#: A file's name, its size in bytes if that is stated, and the function that opens it.
_Member = tuple[str, int | None, Callable[[], Any]]


def is_archive(path: Path) -> bool:
    start = first_bytes(path)
    is_tar = starts_as_tar(start) or path.name.lower().endswith(TAR_SUFFIXES)
    return is_tar or start.startswith(_ZIP_MAGIC) or is_compressed_file(path)


def starts_as_tar(start: bytes) -> bool:
    """Check the first bytes of a file for a plain tar's mark. Before that comes a member's name, which may be any."""
    return start[257:262] == b"ustar"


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
        _unpack(path, folder)
        product = read_folder(folder)
    except BaseException:
        unpacked.remove()
        raise
    adopt = partial(unpacked.adopt, path)
    cube = replace(with_layers(product.cube, adopt), name=path.name)
    pan = product.pan and with_layers(product.pan, adopt)
    truth = product.truth and with_layers(product.truth, adopt)
    return Product(cube, pan, truth)


def _unpack(path: Path, folder: Path) -> None:
    with _members(path) as members:
        for name, _, open_member in members:
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            with open_member() as packed, target.open("wb") as file:
                while piece := packed.read(_COPY_BYTES):
                    file.write(piece)
                    _check_limits(path.name, size=file.tell())


class _TemporaryFolder:
    """A folder that is removed with its last user, or by a later process on this host if this one is killed."""

    def __init__(self) -> None:
        prefix = f"{_PREFIX}host{host_id()}-"
        for old in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            owner = re.match(rf"{prefix}(\d{{1,9}})-", old.name)
            if owner and not psutil.pid_exists(int(owner[1])):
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
    with zipfile.ZipFile(path) if first_bytes(path).startswith(_ZIP_MAGIC) else tarfile.open(path) as archive:
        members: list[_Member] = []
        total = 0
        for name, size, open_member in _listing(archive, path.name):
            parts = _checked_parts(name, path.name)
            total += size
            _check_limits(path.name, total, count=len(members) + 1)
            if not parts[-1].startswith("._"):  # What macOS adds.
                members.append(("/".join(parts), size, open_member))
        check_unpacked(path.name, path.stat().st_size, total)
        yield members


def _checked_parts(member: str, archive: str) -> list[str]:
    """Split a member's name into its folders and its file, and refuse one that leads out or too far down."""
    parts = member.replace("\\", "/").split("/")
    is_absolute = not parts[0]
    has_drive = ":" in (member if os.name == "nt" else parts[0][:2])
    if is_absolute or has_drive or ".." in parts:
        raise InputError(f"{archive} holds {member[:60]!r}, which would lie outside its folder.")
    if len(parts) > MAX_FOLDER_DEPTH:
        raise InputError(f"{archive} nests folders more than {MAX_FOLDER_DEPTH} deep, which is the limit.")
    return parts


def _check_limits(name: str, size: int, count: int = 1) -> None:
    if size > MAX_UNPACKED_BYTES or count > MAX_MEMBERS:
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
        if info.flag_bits & _ZIP_ENCRYPTED:
            raise InputError(f"{name} is protected by a password: unpack it first.")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} uses an unusual kind of compression: unpack it first.")
        if not info.filename.endswith(("/", "\\")):
            yield info.filename, info.file_size, partial(archive.open, info)
