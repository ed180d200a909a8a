"""Choosing the reader for a path, by the file's first bytes where they identify the format."""

import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats import envi, hdf5, landsat, mat, mat_variables, prisma, tiff
from napari_rpnn.formats.guard import reading
from napari_rpnn.formats.header import NON_DATA_SUFFIXES, find_beside, find_headers
from napari_rpnn.formats.storage import Bytes
from napari_rpnn.scene.raster import Product

_PICTURE = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0", re.DOTALL)
_EXPECTED = {".tif": "TIFF", ".tiff": "TIFF", ".he5": "HDF5", ".zip": "zip", ".mat": "MATLAB 5 or 7.3"}


def read(path: str | os.PathLike[str], *, pan_shape: Sequence[int] | None = None) -> Product:
    """Open a file or a Landsat folder, without reading its pixels.

    Args:
        path: A PRISMA product or its zip, an ENVI header or data file, a TIFF or MATLAB file, or a Landsat
            folder or its MTL file.
        pan_shape: The (rows, cols) of the PAN that goes with it, if known. It settles whether the bands
            come first or last in a TIFF stack or MATLAB array that does not say.

    Raises:
        InputError: If it cannot be used. A later read of its pixels raises the same.
    """
    given = Path(path)
    with reading(given.name or str(given)):
        path = Path(os.path.expanduser(given)).absolute()  # noqa: PTH111 - pathlib raises for an unknown ~user.
        if not path.exists():
            raise InputError(f"{given} does not exist.")
        if path.is_dir():
            return landsat.read(path.resolve() if path.name in ("", "..") else path)
        if not path.is_file():
            raise InputError(f"{given} is not an ordinary file.")
        return _read_file(path, None if pan_shape is None else tuple(pan_shape)[-2:])


def _read_file(path: Path, pan_shape: Sequence[int] | None, header: Path | None = None) -> Product:
    name = path.name
    if not path.stat().st_size:
        raise InputError(f"{name} is empty.")
    match _kind(path):
        case "tiff":
            return Product(tiff.read(path, pan_shape))
        case "header":
            return _read_file(envi.find_data_file(path), pan_shape, path)
        case "envi":
            return Product(envi.read(path, header or find_headers(path)[0]))
        case "landsat":
            return landsat.read(path)
        case "zip":
            return prisma.read_zip(path)
        case "mat":
            return mat.read(path, mat_variables.variables(name, Bytes.open(path)), pan_shape)
        case "hdf5":
            file = hdf5.Hdf5File(name, Bytes.open(path))
            if path.suffix.lower() == ".mat":
                return mat.read(path, list(mat_variables.walk_hdf5(file)), pan_shape)
            return prisma.read(path, file)
        case "picture":
            raise InputError(f"{name} is an ordinary picture (RGB or grey), and not a cube or PAN: use TIFF.")
    if expected := _EXPECTED.get(path.suffix.lower()):
        raise InputError(f"{name} is damaged, or is not a {expected} file as its name says.")
    if headers := find_beside(path, f"{name}.hdr", f"{path.stem}.hdr"):
        if path.suffix.lower() not in NON_DATA_SUFFIXES:
            raise InputError(f"{headers[0].name}, the header of {name}, is empty or does not start with ENVI.")
    elif path.suffix.lower() in ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip"):
        raise InputError(f"{name} has no ENVI header: {path.stem}.hdr is not beside it.")
    raise InputError(f"{name} is not a PRISMA, ENVI, TIFF or MATLAB file, or an unpacked Landsat folder.")


def _kind(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if suffix == ".hdr":
        return "header"
    if landsat.is_metadata(path):
        return "landsat"
    # Raw pixels can start with any bytes, so an ENVI header takes precedence over them.
    if suffix not in (*_EXPECTED, *NON_DATA_SUFFIXES) and find_headers(path):
        return "envi"
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(tiff.TIFF_MAGIC):
        return "tiff"
    if start.startswith(hdf5.HDF5_MAGIC):
        return "hdf5"
    if start.startswith(b"MATLAB") or (suffix == ".mat" and start[126:] in (b"IM", b"MI")):
        return "mat"
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    return "picture" if _PICTURE.match(start) else None


def claims(path: str | os.PathLike[str]) -> bool:
    """Check whether our napari reader should open a path. It declines pictures and microscopy, and never raises."""
    try:
        path = Path(path).expanduser().absolute()
        if path.is_dir():
            return any(landsat.mission(path, scene) in (7, 8, 9) for scene in landsat.scenes(path))
        if not path.is_file():
            return False
        match _kind(path):
            case "tiff":
                return tiff.is_remote_sensing(path)
            case "header":  # Radiance pictures and Analyze volumes have this suffix too.
                return path in find_headers(path.with_suffix(""))
            case "zip":
                with zipfile.ZipFile(path) as archive:
                    return bool(prisma.members(archive))
            case "hdf5":
                file = hdf5.Hdf5File(path.name, Bytes.open(path))
                return path.suffix.lower() == ".mat" or prisma.level(file) is not None
            case kind:
                return kind in ("envi", "landsat", "mat")
    except Exception:
        # Accept a broken PRISMA download, so that `read` can say what is wrong with it.
        return bool(re.search(r"PRS_L[12][^/\\]*\.(he5|zip)$", str(path), re.IGNORECASE))
