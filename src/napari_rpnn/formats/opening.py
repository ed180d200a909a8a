"""Choosing the reader for a path: by its name for a vendor's product, and otherwise by its first bytes."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats import archives, enmap, hdf5, landsat, mat, mat_variables, prisma, sentinel2
from napari_rpnn.formats.generic import is_remote_sensing
from napari_rpnn.formats.guard import reading
from napari_rpnn.formats.header import NON_DATA_SUFFIXES, find_beside, find_headers
from napari_rpnn.formats.images import is_envi, open_image
from napari_rpnn.formats.offline import UnknownFormatError, driver_of
from napari_rpnn.formats.several import merge_products
from napari_rpnn.formats.storage import Bytes
from napari_rpnn.scene.raster import Product

_EXPECTED = {".he5": "HDF5", ".zip": "zip", ".mat": "MATLAB 5 or 7.3", ".jp2": "JPEG 2000", ".png": "PNG"}
_PACKED_PRODUCT = re.compile(r"\.he5$|\.SAFE/|_B(8A|02)(_\d0m)?\.(jp2|tif)$|_MTL[._]|SPECTRAL_IMAGE", re.IGNORECASE)
_PathLike = str | os.PathLike[str]


def read(path: _PathLike, *, pan_shape: Sequence[int] | None = None) -> Product:
    """Open an image, or a product's folder, archive or metadata file, without reading its pixels.

    Args:
        path: The file or folder.
        pan_shape: The (rows, cols) of the PAN that goes with it, if known. It settles whether the bands
            come first or last in an array that does not say.

    Raises:
        InputError: If it cannot be used. A later read of its pixels raises the same.
    """
    given = Path(path)
    with reading(given.name or str(given)):
        path = Path(os.path.expanduser(given)).absolute()  # noqa: PTH111 - pathlib raises for an unknown ~user.
        if not path.exists():
            raise InputError(f"{given} does not exist.")
        if not (path.is_dir() or path.is_file()):
            raise InputError(f"{given} is not an ordinary file.")
        return _read(path.resolve() if path.name in ("", "..") else path, pan_shape and tuple(pan_shape)[-2:])


def read_several(paths: Iterable[_PathLike]) -> Product:
    """Open several files of one scene, and stack those that share a grid: by wavelength, or else in the order given.

    The coarser stack is the `cube`, and the finer one the `pan`, which is None if all files share a grid.
    """
    products = {path: read(path) for path in paths}
    if not products:
        raise InputError("No file is given.")
    sharpest = max(((p.pan or p.cube).data.shape[1:] for p in products.values()), key=lambda size: size[0] * size[1])
    distinct = {}
    for path, product in products.items():
        if not product.cube.grid and product.cube.data.shape[1:] != sharpest:
            product = read(path, pan_shape=sharpest)
        distinct[product.cube.files[0].resolve()] = product  # A header and its data are one image.
    return merge_products(list(distinct.values()))


def _read(path: Path, pan_shape: Sequence[int] | None) -> Product:
    name = path.name
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{name} is empty.")
    match _kind(path):
        case "sentinel2":
            return sentinel2.read_sentinel2(path)
        case "enmap":
            return enmap.read_enmap(path)
        case "landsat":
            return landsat.read(path)
        case "folder":
            inside = [entry for entry in path.iterdir() if entry.is_dir() or entry.suffix.lower() == ".he5"]
            if len(inside) == 1 and not inside[0].is_symlink():
                return _read(inside[0], pan_shape)
            raise InputError(f"{name} holds no image of a PRISMA, Sentinel-2 or Landsat product.")
        case "archive":
            return archives.read_archive(path, lambda folder: _read(folder, pan_shape))
        case "mat":
            return mat.read(path, mat_variables.variables(name, Bytes.open(path)), pan_shape)
        case "hdf5":
            file = hdf5.Hdf5File(name, Bytes.open(path))
            if path.suffix.lower() == ".mat":
                return mat.read(path, list(mat_variables.walk_hdf5(file)), pan_shape)
            return prisma.read(path, file)
    try:
        return Product(open_image(path, pan_shape=pan_shape))
    except UnknownFormatError:
        suffix = path.suffix.lower()
        if suffix in _EXPECTED:
            raise InputError(f"{name} is damaged, or is not a {_EXPECTED[suffix]} file as its name says.") from None
        if suffix not in NON_DATA_SUFFIXES and (headers := find_beside(path, f"{name}.hdr", f"{path.stem}.hdr")):
            message = f"{headers[0].name}, the header of {name}, is empty or does not start with ENVI."
            raise InputError(message) from None
        if suffix in ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip"):
            raise InputError(f"{name} has no ENVI header: {path.stem}.hdr is not beside it.") from None
        raise


def _kind(path: Path) -> str:
    if sentinel2.is_sentinel2(path):
        return "sentinel2"
    if enmap.is_enmap(path):
        return "enmap"
    if path.is_dir():
        return "landsat" if landsat.scenes(path) else "folder"
    if landsat.is_metadata(path):
        return "landsat"
    suffix = path.suffix.lower()
    if suffix == ".hdr" or is_envi(path):
        return "envi"
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(hdf5.HDF5_MAGIC):
        return "hdf5"
    if start.startswith(b"MATLAB") or (suffix == ".mat" and start[126:] in (b"IM", b"MI")):
        return "mat"
    return "archive" if archives.is_archive(path) else "image"


def claims(path: _PathLike) -> bool:
    """Check whether our napari reader should open a path. It declines pictures and microscopy, and never raises."""
    try:
        path = Path(path).expanduser().absolute()
        if not (path.is_dir() or path.is_file()):
            return False
        match _kind(path):
            case "image":
                return is_remote_sensing(path, driver_of(path))
            case "envi":  # Radiance pictures and Analyze volumes have headers with this suffix too.
                return path.suffix.lower() != ".hdr" or path in find_headers(path.with_suffix(""))
            case "landsat":
                return any(landsat.mission(path, scene) in (7, 8, 9) for scene in landsat.scenes(path))
            case "archive":
                return any(map(_PACKED_PRODUCT.search, archives.member_names(path)))
            case "hdf5":
                file = hdf5.Hdf5File(path.name, Bytes.open(path))
                return path.suffix.lower() == ".mat" or prisma.level(file) is not None
            case kind:
                return kind != "folder"
    except Exception:
        # Accept a broken download, so that `read` can say what is wrong with it.
        return bool(re.fullmatch(r"(PRS_L[12]|S2[A-D]_|ENMAP|EMIT|L[CE]0).*\.(he5|zip|nc|tar)", Path(path).name, re.I))
