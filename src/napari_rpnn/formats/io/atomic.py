"""Writing files atomically, so that no partial output is left."""

import contextlib
import os
import platform
import re
import secrets
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from napari_rpnn.errors import InputError, OutputExistsError
from napari_rpnn.formats.io.aliases import in_utf8

#: Names of the temporary files that this process is writing.
_live: set[str] = set()
_ABANDONED_SECONDS = 7 * 24 * 3600


def file_stamp(path: Path) -> tuple[int, int] | None:
    """Return the modification time in ns and the size in bytes, which change with the file, or None if it is absent."""
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_mtime_ns, status.st_size
    return None


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or that exists while `overwrite` is false."""
    folder = path.absolute().parent
    try:
        if not folder.is_dir():
            raise InputError(f"Cannot write {path.name}: the folder {folder} does not exist.")
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder, and a file name is needed.")
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {str(error.strerror).lower()}.") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path.name}: the folder {folder} is not writable.")
    if os.path.lexists(path) and not overwrite:
        raise OutputExistsError(f"{path} exists already")


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty file beside `path`, with the same suffix, and rename it to `path` if the block succeeds."""
    path = Path(path)
    check_target(path, overwrite)
    with temporary_beside(path) as temp:
        yield temp
        sync_to_disk(temp)
        check_target(path, overwrite)  # Another process may have created it meanwhile.
        temp.replace(path)


@contextlib.contextmanager
def temporary_beside(path: Path) -> Iterator[Path]:
    """Yield an empty hidden file beside `path`, and remove it afterwards unless it was renamed."""
    for old in orphaned_temporary_files(path):
        with contextlib.suppress(OSError):
            old.unlink()
    name = f"{_prefix(path)}{os.getpid()}-{host_id()}{secrets.token_hex(4)}.part{path.suffix[:12]}"
    temp = path.absolute().with_name(name)
    _live.add(name)
    try:
        temp.touch(exist_ok=False)
        yield temp
    except OSError as error:
        if error.strerror and (error.filename is None or name in str(error.filename)):
            error.filename = str(path)  # Report the name that the user gave.
        raise
    finally:
        _live.discard(name)
        with contextlib.suppress(OSError):
            temp.unlink()


def orphaned_temporary_files(path: Path) -> list[Path]:
    """List the temporary files that killed processes left while writing `path`.

    A cluster's nodes may share the folder, and a process on another host cannot be seen from here. So its file
    counts only when nothing has written to it for a long time.
    """
    pattern = re.compile(re.escape(_prefix(path)) + r"(?P<pid>\d{1,9})-(?P<host>[0-9a-f]{8})?[0-9a-f]{8}\.part")
    found = []
    with contextlib.suppress(OSError):
        for other in path.absolute().parent.iterdir():
            if (match := pattern.match(other.name)) and other.name not in _live:
                pid = int(match["pid"])
                if match["host"] == host_id():
                    is_orphan = pid == os.getpid() or not psutil.pid_exists(pid)
                else:
                    is_orphan = time.time() - other.stat().st_mtime > _ABANDONED_SECONDS
                if is_orphan:
                    found.append(other)
    return found


def host_id() -> str:
    """Hash the place where our process number means us: the host, and any container."""
    place = platform.node()
    with contextlib.suppress(OSError):
        place += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(place)):08x}"


def sync_to_disk(path: Path) -> None:
    """Flush a file to the disk, so that a power cut after it is renamed cannot leave it incomplete."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _prefix(path: Path) -> str:
    # The stem is cut so that the longest legal name still has a legal temporary one.
    return f".{in_utf8(path.stem[:32])}.{zlib.crc32(os.fsencode(path.name)):08x}."
