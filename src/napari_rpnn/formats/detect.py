"""Telling what a file or folder is, and finding the one product in a folder."""

from collections.abc import Callable
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.archives import TAR_SUFFIXES, is_archive, is_compressed_file
from napari_rpnn.formats.io.hdf5 import HDF5_MAGIC
from napari_rpnn.formats.io.storage import first_bytes
from napari_rpnn.formats.products import enmap, hyperion, landsat, sentinel2, snap
from napari_rpnn.formats.readers.images import is_envi
from napari_rpnn.formats.stacking import are_one_scene
from napari_rpnn.scene.raster import Product

#: For each kind of product: the test of a path, and the reader, which is also told whether to calibrate.
VENDORS: dict[str, tuple[Callable[[Path], bool], Callable[[Path, bool], Product]]] = {
    "sentinel2": (sentinel2.is_sentinel2, lambda path, _: sentinel2.read_sentinel2(path)),
    "enmap": (enmap.is_enmap, lambda path, _: enmap.read_enmap(path)),
    "hyperion": (hyperion.is_hyperion, hyperion.read_hyperion),
    "ali": (hyperion.is_ali, lambda path, _: hyperion.read_ali(path)),
    "landsat": (landsat.is_landsat, landsat.read_landsat),
    "snap": (snap.is_snap, lambda path, _: snap.read_snap(path)),
}
_SIGNATURES = {
    HDF5_MAGIC: "hdf5",
    b"MATLAB": "mat",
    b"\x93NUMPY": "npy",
    **{b"CDF%c" % n: "netcdf3" for n in (1, 2, 5)},
}
_PRODUCT_SUFFIXES = (".he5", ".zip", ".dim", ".nc", ".h5", ".mat", *TAR_SUFFIXES)
_IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".hdr", ".vrt", ".npy", ".img", ".ntf", ".tif.gz", ".tiff.gz")


def kind_of(path: Path) -> str:
    """Return a vendor's name, a container's name, "envi", "image" for any other raster, or "folder"."""
    if vendor := next((vendor for vendor, (recognises, _) in VENDORS.items() if recognises(path)), None):
        return vendor
    if path.is_dir():
        return "image" if any((path / name).is_file() for name in (".zgroup", ".zarray", "hdr.adf")) else "folder"
    suffix = path.suffix.lower()
    if suffix == ".hdr" or is_envi(path):
        return "envi"
    start = first_bytes(path)[:128]
    if suffix == ".mat" and (start[126:] in (b"IM", b"MI") or start.startswith(HDF5_MAGIC)):
        return "mat"
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    return kind or ("archive" if is_archive(path) else "image")


def list_images(folder: Path) -> list[Path]:
    """List by their names the images and packed products in a folder, naming ENVI's by their headers."""
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".") and file.is_file()]
    files = [file for file in files if file.name.lower().endswith(_PRODUCT_SUFFIXES + _IMAGE_SUFFIXES)]
    tiffs = {name for file in files if file.suffix.lower().startswith(".tif") for name in (file.name, file.stem)}
    files = [file for file in files if file.suffix.lower() not in (".hdr", ".gz") or file.stem not in tiffs]
    described = {file.stem.lower() for file in files if file.suffix.lower() == ".hdr"}
    return [
        file
        for file in files
        if file.suffix.lower() != ".img" or not {file.stem.lower(), file.name.lower()} & described
    ]


def find_inside(folder: Path, packed: bool = False, depth: int = 6) -> list[Path]:
    """Return the one product in a folder or up to `depth` folders below it, or else the images of its one scene.

    The search ends at the first level that holds any, unless the folder was `packed` in an archive.
    """
    found, level = list[Path](), [folder]
    for _ in range(depth):
        if found and not packed:
            break
        found += [file for parent in level for file in list_images(parent)]
        below = [e for parent in level for e in sorted(parent.iterdir()) if e.is_dir() and e.suffix != ".data"]
        level = [entry for entry in below if kind_of(entry) == "folder"]
        found += [entry for entry in below if entry not in level]
    found = [entry for entry in found if not entry.name.lower().endswith(_IMAGE_SUFFIXES)] or found
    if not found:
        raise InputError(
            f"{folder.name} holds no image, and no PRISMA, EnMAP, Sentinel-2, Landsat or Hyperion product."
        )
    # Several files are each opened afresh, so inside an archive they would escape the limit on its depth.
    products = (entry.is_dir() or (is_archive(entry) and (packed or not is_compressed_file(entry))) for entry in found)
    if len(found) > 1 and (not are_one_scene(found) or any(products)):
        names = ", ".join(entry.name for entry in found[:3]) + ", ..." * (len(found) > 3)
        way = "unpack it, and name those that you want" if packed else "name those that you want"
        raise InputError(f"{folder.name} holds {len(found)} images ({names}) that are not one known product: {way}.")
    return found
