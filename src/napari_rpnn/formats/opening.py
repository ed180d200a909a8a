"""Choosing the reader for a path: by its name for a vendor's product, and otherwise by its first bytes."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.detect import VENDORS, find_inside, kind_of
from napari_rpnn.formats.io import archives
from napari_rpnn.formats.io.guard import reading
from napari_rpnn.formats.io.hdf5 import Hdf5File
from napari_rpnn.formats.io.offline import driver_of
from napari_rpnn.formats.metadata.header import find_headers
from napari_rpnn.formats.products import emit, hyperion, landsat, prisma, sentinel2
from napari_rpnn.formats.readers import mat
from napari_rpnn.formats.readers.arrays import read_npy, read_npz, read_variables
from napari_rpnn.formats.readers.generic import is_remote_sensing
from napari_rpnn.formats.readers.images import drop_empty_slots, open_flags, open_image, with_listed_wavelengths
from napari_rpnn.formats.readers.variables import hdf5_variables, netcdf3_variables
from napari_rpnn.formats.stacking import merge_products, without_companions
from napari_rpnn.scene.raster import Product, Raster

_PACKED_PRODUCT = re.compile(
    r"\.he5$|\.SAFE/|_B(8A|02)(_\d0m)?\.(jp2|tif)$|_MTL[._]|EO1[AH]|ENMAP|SPECTRAL_IMAGE", re.I
)
_DOWNLOAD = re.compile(r"(PRS_L[12]|S2[A-D]_|ENMAP|EMIT|L[CE]0).*\.(he5|zip|nc|tar)|.*\.vrt", re.IGNORECASE)
_BAND_FILE_READERS: tuple[tuple[Callable[..., list[Path]], Callable[..., Product]], ...] = (
    (landsat.landsat_bands_among, landsat.read_landsat),
    (hyperion.hyperion_bands_among, hyperion.read_hyperion),
    (sentinel2.sentinel2_bands_among, lambda folder, *_: sentinel2.read_sentinel2(folder, named=True)),
)
_PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Options:
    pan_shape: Sequence[int] | None
    image: int | str | None
    calibrate: bool
    archives_left: int = 2  # EnMAP comes as a zip in a tar.


def read(
    path: _PathLike, *, pan_shape: Sequence[int] | None = None, image: int | str | None = None, calibrate: bool = False
) -> Product:
    """Open an image, or a product's folder, archive or metadata file, without reading its pixels.

    Args:
        path: The file or folder.
        pan_shape: The (rows, cols) of the PAN that goes with it, if known. It settles whether the bands
            come first or last in an array that does not say.
        image: In a NetCDF, HDF5 or .npz file of several images, the number of one, from 1, or its variable's name.
        calibrate: Whether to scale Landsat's counts to reflectance, and Hyperion's to radiance.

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
        options = _Options(None if pan_shape is None else tuple(pan_shape)[-2:], image, calibrate)
        return _read(path.resolve() if path.name in ("", "..") else path, options)


def read_mask(path: _PathLike) -> Raster:
    """Open a mask. A GIS gives its classes a palette, whose colours say nothing of which class is 0."""
    raster = read(path).cube
    file = next(iter(raster.files), None)
    return open_flags(file) if file and file.suffix.lower() in (".tif", ".tiff", ".vrt", ".img") else raster


def read_several(paths: Iterable[_PathLike], *, image: int | str | None = None, calibrate: bool = False) -> Product:
    """Open several files of one scene, and stack those that share a grid: by wavelength, or else in the order given.

    The coarser stack is the `cube`, and the finer one the `pan`, which is None if all files share a grid. Sidecars
    and ancillary layers among the files are passed over. The keywords are those of `read`.
    """
    given = [Path(os.path.expanduser(path)).absolute() for path in paths]  # noqa: PTH111
    if not given:
        raise InputError("No file is given.")
    files, notes = without_companions(given)
    products = {}
    for find_bands, read_bands in _BAND_FILE_READERS:
        with reading(given[0].parent.name):
            if bands := find_bands(files):
                products[bands[0]] = read_bands(bands[0].parent, calibrate, bands)
        files = [file for file in files if file not in bands]
    products |= {file: read(file, image=image, calibrate=calibrate) for file in files}
    sharpest = max(((p.pan or p.cube).data.shape[1:] for p in products.values()), key=lambda size: size[0] * size[1])
    distinct = {}
    for path, product in products.items():
        if path in files and not (product.cube.grid or product.pan) and product.cube.data.shape[1:] != sharpest:
            product = read(path, pan_shape=sharpest, image=image, calibrate=calibrate)
        distinct[product.cube.files[0].resolve()] = product  # A header and its data are one image.
    merged = merge_products(list(distinct.values()))
    return replace(merged, cube=replace(merged.cube, notes=(*merged.cube.notes, *notes)))


def _read(path: Path, options: _Options) -> Product:
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path.name} is empty.")
    product = _read_kind(path, kind_of(path), options)
    return replace(product, cube=drop_empty_slots(with_listed_wavelengths(product.cube, path)))


def _read_kind(path: Path, kind: str, options: _Options) -> Product:
    name, pan_shape = path.name, options.pan_shape
    match kind:
        case _ if kind in VENDORS:
            return VENDORS[kind][1](path, options.calibrate)
        case "folder":
            first, *others = find_inside(path, packed=options.archives_left < 2)
            if others:
                return read_several([first, *others], image=options.image, calibrate=options.calibrate)
            with reading(first.name):
                return _read(first, options)
        case "archive" if path.suffix.lower() == ".npz":
            return archives.read_archive(path, lambda folder: read_npz(folder, options.image, pan_shape))
        case "archive":
            if not options.archives_left:
                raise InputError(f"{name} lies inside two other archives: unpack them first.")
            inner = replace(options, archives_left=options.archives_left - 1)
            inside = path.stem if archives.is_compressed_file(path) else ""
            return archives.read_archive(path, lambda folder: _read(folder / inside, inner))
        case "npy":
            return Product(read_npy(path, pan_shape))
        case "netcdf3":
            return read_variables(path, netcdf3_variables(path), options.image, pan_shape)
        case "mat":
            return mat.read_mat(path, pan_shape)
        case "hdf5":
            file = Hdf5File(path)
            if prisma.prisma_level(file):
                return prisma.read_prisma(path, file)
            if emit.is_emit(file):
                return Product(emit.read_emit(path, file))
            return read_variables(path, hdf5_variables(file), options.image, pan_shape)
    return Product(open_image(path, pan_shape=pan_shape))


def claims(path: _PathLike) -> bool:
    """Check whether our napari reader should open a path. It declines pictures and microscopy, and never raises."""
    try:
        path = Path(path).expanduser().absolute()
        if not (path.is_dir() or path.is_file()):
            return False
        match kind_of(path):
            case "image":
                return is_remote_sensing(path, driver_of(path))
            case "envi":  # Radiance pictures and Analyze volumes have headers with this suffix too.
                return path.suffix.lower() != ".hdr" or path in find_headers(path.with_suffix(""))
            case "archive":
                names = archives.member_names(path)
                return bool(_DOWNLOAD.fullmatch(path.name)) or any(map(_PACKED_PRODUCT.search, names))
            case "hdf5" if path.suffix.lower() not in (".nc", ".he5"):
                product = read(path)
                return bool(product.pan or product.cube.grid or product.cube.wavelengths is not None)
            case "folder":
                return kind_of(find_inside(path, depth=1)[0]) in VENDORS.keys() - {"snap"}
            case kind:
                return kind != "npy"
    except Exception:
        # Accept a broken download or VRT, so that `read` can say what is wrong with it.
        return bool(_DOWNLOAD.fullmatch(Path(path).name))
