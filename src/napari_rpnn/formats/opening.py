"""Opening a path, or several: choosing the reader by what `detect` says, and putting the parts together."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats import detect
from napari_rpnn.formats.io import archives
from napari_rpnn.formats.io.guard import reading
from napari_rpnn.formats.io.hdf5 import Hdf5File
from napari_rpnn.formats.io.offline import driver_of
from napari_rpnn.formats.metadata.header import find_headers
from napari_rpnn.formats.products.registry import VENDORS
from napari_rpnn.formats.products.snap import SNAP
from napari_rpnn.formats.products.vendor import Reading
from napari_rpnn.formats.readers import mat
from napari_rpnn.formats.readers.arrays import read_npy, read_npz, read_variables
from napari_rpnn.formats.readers.flags import open_flags
from napari_rpnn.formats.readers.generic import is_remote_sensing
from napari_rpnn.formats.readers.images import drop_empty_slots, open_image, with_listed_wavelengths
from napari_rpnn.formats.readers.objects import read_object
from napari_rpnn.formats.readers.variables import hdf5_variables, netcdf3_variables
from napari_rpnn.formats.stacking import are_tiles, merge_products
from napari_rpnn.scene.raster import Product, Raster, with_notes

#: The most paths that one image or pair may be given as.
MAX_FILES = 2_500
_NESTED_ARCHIVES = 2  # EnMAP comes as a zip in a tar.
_CLAIMED_DEPTH = 4  # How far below a dropped folder a product is looked for. napari waits for the answer.
_PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Options:
    pan_shape: Sequence[int] | None
    image: int | str | None
    calibrate: bool
    crs: str | None = None
    archives_left: int = _NESTED_ARCHIVES


def read(
    path: _PathLike, *, pan_shape: Sequence[int] | None = None, image: int | str | None = None, calibrate: bool = False
) -> Product:
    """Open an image, or a product's folder, archive or metadata file, without reading its pixels.

    Args:
        path: The file or folder.
        pan_shape: The (rows, cols) of the PAN that goes with it, if known. It settles whether the bands
            come first or last in an array that does not say.
        image: In a NetCDF, HDF5 or .npz file of several images, the number of one, from 1, or its variable's name.
        calibrate: Whether to scale counts to reflectance or radiance, in the products that keep counts by default.

    Raises:
        InputError: If it cannot be used. A later read of its pixels raises the same.
    """
    pan_size = None if pan_shape is None else tuple(pan_shape)[-2:]
    return _read_given(Path(path), _Options(pan_size, image, calibrate))


def _read_given(given: Path, options: _Options) -> Product:
    with reading(given.name or str(given)):
        path = _absolute(given)
        if not path.exists():
            raise InputError(f"{given} does not exist.")
        if not (path.is_dir() or path.is_file()):
            raise InputError(f"{given} is not an ordinary file.")
        return _read(path.resolve() if path.name in ("", "..") else path, options)


def _absolute(path: _PathLike) -> Path:
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 - pathlib raises for an unknown ~user.


def read_foreign(image: object, name: str) -> Product | None:
    """Take an image that xarray, rasterio or Spectral Python has opened, or return None for anything else."""
    return read_object(image, name, read)


def read_mask(path: _PathLike) -> Raster:
    """Open a mask. A GIS gives its classes a palette, whose colours say nothing of which class is 0."""
    raster = read(path).cube
    file = next(iter(raster.files), None)
    return open_flags(file) if file and file.suffix.lower() in (".tif", ".tiff", ".vrt", ".img") else raster


def read_several(
    paths: Iterable[_PathLike], *, image: int | str | None = None, calibrate: bool = False, crs: str | None = None
) -> Product:
    """Open several files of one scene. Tiles are joined, and files on one grid stacked by wavelength or else in order.

    The coarser image is the `cube`, and any finer one the `pan`. Sidecars and ancillary layers among the files are
    passed over. Tiles that differ in their CRS are joined in this `crs`, if one has it. Other keywords are `read`'s.
    """
    given = list(map(_absolute, paths))
    if not given:
        raise InputError("No file is given.")
    return _read_several(given, "The list of files", _Options(None, image, calibrate, crs))


def _read_several(given: list[Path], where: str, options: _Options) -> Product:
    if len(given) > MAX_FILES:
        raise InputError(f"{where} holds {len(given):,} files, and the limit for one scene is {MAX_FILES:,}.")
    with reading(given[0].parent.name):
        files, notes = detect.without_companions(list(dict.fromkeys(given)))
        products = []
        for vendor in VENDORS:
            while bands := vendor.bands_among(files):
                products.append(vendor.open(bands[0].parent, Reading(options.calibrate, tuple(bands))))
                files = [file for file in files if file not in bands]
    opened = {file: _read_given(file, options) for file in files}
    sizes = [(product.pan or product.cube).data.shape[1:] for product in (*products, *opened.values())]
    sharpest = max(sizes, key=lambda size: size[0] * size[1])
    for file, product in opened.items():
        # The sharp image's size may settle the axes of a plain array.
        if not (product.cube.grid or product.pan) and product.cube.data.shape[1:] != sharpest:
            product = _read_given(file, replace(options, pan_shape=sharpest))
        products.append(product)
    merged = merge_products(_distinct(products), where, options.crs)
    return replace(merged, cube=with_notes(merged.cube, *notes))


def _distinct(products: list[Product]) -> list[Product]:
    """Drop what is opened twice: by its header and its data, or as a tile and by the index of all tiles."""
    kept = set()
    covered: set[Path] = set()
    most_files_first = sorted(range(len(products)), key=lambda index: -len(products[index].cube.files))
    for index in most_files_first:
        cube = products[index].cube
        if cube.files[0].resolve() not in covered:
            kept.add(index)
            # A VRT lists its sources too, and is another image than they are.
            covered.update(file.resolve() for file in (cube.files if cube.product else cube.files[:1]))
    return [products[index] for index in sorted(kept)]


def _read(path: Path, options: _Options) -> Product:
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path.name} is empty.")
    product = _read_kind(path, options)
    if options.image is not None and detect.kind_of(path) in ("hdf5", "netcdf3", "archive"):
        product = replace(product, cube=replace(product.cube, image=str(options.image)))
    return replace(product, cube=drop_empty_slots(with_listed_wavelengths(product.cube, path)))


def _read_kind(path: Path, options: _Options) -> Product:
    pan_shape = options.pan_shape
    if vendor := detect.vendor_of(path):
        first, *others = vendor.scenes(path)
        if others:
            return _read_several([first, *others], path.name, options)
        return vendor.open(first, Reading(options.calibrate))
    match detect.kind_of(path):
        case "folder":
            return _read_folder(path, options)
        case "archive" if path.suffix.lower() == ".npz":
            return archives.read_archive(path, lambda folder: read_npz(folder, options.image, pan_shape))
        case "archive":
            if not options.archives_left:
                raise InputError(f"{path.name} lies inside two other archives: unpack them first.")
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
            if vendor := next((vendor for vendor in VENDORS if vendor.holds and vendor.holds(file)), None):
                return vendor.open(path, Reading(options.calibrate))
            return read_variables(path, hdf5_variables(file), options.image, pan_shape)
    return Product(open_image(path, pan_shape=pan_shape))


def _read_folder(folder: Path, options: _Options) -> Product:
    packed = options.archives_left < _NESTED_ARCHIVES
    found = detect.find_inside(folder, packed)
    if len(found) == 1:
        return _read_given(found[0], options)
    if detect.are_one_scene(found, packed) or _are_numbered_tiles(found):
        return _read_several(found, folder.name, options)
    names = ", ".join(entry.name for entry in found[:3]) + (", ..." if len(found) > 3 else "")
    way = "unpack it, and name those that you want" if packed else "name those that you want"
    raise InputError(f"{folder.name} holds {len(found)} images ({names}) that are not one known product: {way}.")


def _are_numbered_tiles(files: list[Path]) -> bool:
    """Check for images of the same bands that lie side by side, and whose names differ only in their numbers."""
    if len({re.sub(r"\d+", "", file.name) for file in files}) > 1 or detect.kind_of(files[0]) not in ("image", "envi"):
        return False
    first, *others = map(open_image, files)
    return all(are_tiles(first, other) for other in others)


def claims(path: _PathLike) -> bool:
    """Check whether our napari reader should open a path. It declines pictures and microscopy, and never raises."""
    try:
        path = Path(path).expanduser().absolute()
        if not (path.is_dir() or path.is_file()):
            return False
        match detect.kind_of(path):
            case "image":
                return is_remote_sensing(path, driver_of(path))
            case "envi":  # Radiance pictures and Analyze volumes have headers with this suffix too.
                return path.suffix.lower() != ".hdr" or path in find_headers(path.with_suffix(""))
            case "archive":
                parts = {part for name in archives.member_sizes(path) for part in name.split("/")}
                return any(map(detect.vendor_by_download, (path.name, *parts)))
            case "hdf5" if path.suffix.lower() not in (".nc", ".he5"):
                product = read(path)
                return bool(product.pan or product.cube.grid or product.cube.wavelengths is not None)
            case "folder":
                found = detect.without_companions(detect.find_inside(path, depth=_CLAIMED_DEPTH))[0]
                vendors = [detect.vendor_of(entry) or detect.vendor_by_download(entry.name) for entry in found]
                return all(vendors) and SNAP not in vendors
            case kind:
                return kind != "npy"
    except Exception:
        # Accept a broken download or VRT, so that `read` can say what is wrong with it.
        is_ours = detect.vendor_by_download(Path(path).name) or Path(path).suffix.lower() == ".vrt"
        return bool(is_ours) and os.path.isfile(path)  # noqa: PTH113 - pathlib raises for a name that is too long.
