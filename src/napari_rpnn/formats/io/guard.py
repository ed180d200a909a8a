"""Reporting an unreadable or damaged file in one sentence, without hiding bugs in this package."""

import contextlib
import errno
import traceback
from collections.abc import Iterator

from napari_rpnn.errors import InputError

# On a damaged file these raise errors of every type, so their errors are recognised by origin.
_PARSING_LIBRARIES = {"bz2", "gzip", "h5py", "lzma", "rasterio", "scipy", "tarfile", "tifffile", "xml", "zipfile"}


class DamagedFileError(Exception):
    """A failed check in code that does not know the file's name. `reading` adds the name."""


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Raise `InputError` for a failure of the system, of a parsing library, or of a check on the file `name`.

    Any other exception is a bug in this package, and passes through unchanged.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or name} does not exist.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise InputError(f"{name} cannot be unpacked: the disk of the temporary folder is full.") from error
        if isinstance(error, OSError) and error.errno and error.strerror:
            raise InputError(f"{name} cannot be read: {_clause(error.strerror).lower()}.") from error
        if not (isinstance(error, DamagedFileError) or _raised_by_library(error)):
            raise
        cause = _clause(str(error.__cause__ or error)) or type(error).__name__
        raise InputError(f"{name} is truncated or damaged ({cause}).") from error


def check_length(name: str, size: int, needed: int) -> None:
    """Refuse a file of `size` bytes whose header describes `needed` bytes."""
    if size < needed:
        raise InputError(f"{name} is truncated: it has {size:,} bytes, and its header calls for {needed:,}.")


def _raised_by_library(error: Exception) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(module.partition(".")[0] in _PARSING_LIBRARIES for module in modules)


def _clause(text: str) -> str:
    return " ".join(text.split()).replace(". ", "; ")[:200].rstrip(".")
