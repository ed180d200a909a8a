"""Which file is what: its format, its vendor, its role by its name, and which files of a folder count."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.archives import TAR_SUFFIXES, is_archive, is_compressed_file, member_sizes, starts_as_tar
from napari_rpnn.formats.io.folders import SIDECAR_SUFFIXES
from napari_rpnn.formats.io.guard import reading
from napari_rpnn.formats.io.hdf5 import HDF5_MAGIC
from napari_rpnn.formats.io.storage import first_bytes
from napari_rpnn.formats.products.registry import VENDORS
from napari_rpnn.formats.products.vendor import Vendor, matching
from napari_rpnn.formats.readers.images import is_envi
from napari_rpnn.formats.stacking import band_numbers
from napari_rpnn.notices import note

_SIGNATURES = {
    HDF5_MAGIC: "hdf5",
    b"MATLAB": "mat",
    b"\x93NUMPY": "npy",
    **{b"CDF%c" % version: "netcdf3" for version in (1, 2, 5)},
}
#: Files that make a folder one image: Zarr's, and an ESRI grid's.
_IMAGE_FOLDER_MARKS = (".zgroup", ".zarray", "hdr.adf")
_ARCHIVE_SUFFIXES = (".zip", *TAR_SUFFIXES)
_PRODUCT_SUFFIXES = (".he5", ".dim", ".nc", ".h5", ".mat", *_ARCHIVE_SUFFIXES)
_IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".hdr", ".vrt", ".npy", ".img", ".ntf", ".tif.gz", ".tiff.gz")
_READ_SUFFIXES = _PRODUCT_SUFFIXES + _IMAGE_SUFFIXES
_INDEX_SUFFIXES = (".til", ".xml")
#: An ENVI header stands for its image.
_SIDECARS = (*{*SIDECAR_SUFFIXES} - {".hdr"}, ".ovr", ".sta", ".imd", ".rpb")
_DOCUMENTS = r"(manifest|catalog|collection)\.json|.*(readme|licen[cs]e|eula)[^.]*(\.(txt|md|html?|pdf|xml))?"
_LAYERS = (
    r"(.*[-_. ])?(f?mask|udm2?|qa|quality|[sv][az]a|angles?|zenith|azimuth|cirrus|thermal|lwir\d*)\.(tiff?|jp2|hdr|img)"
)
#: The words in a file's name that give its role. The first that is found counts.
_ROLES = (
    ("other", r"truth|gt|fused"),
    ("pan", r"pan(?:chromatic)?"),
    ("cube", r"hsi?|msi?|cube|hyperspectral|multispectral"),
    ("other", r"mask|latlon|ang|cld|glint|rfluncert|obs"),
    ("sharp", r"sharp|rgb|ortho(?:photo)?|s2|(?<=.)p"),
)
_DETECTOR = re.compile(r"(?:^|[-_. ])(vnir|swir\d?|full)(?=$|[-_. ])", re.IGNORECASE)


def vendor_of(path: Path) -> Vendor | None:
    """Return the vendor whose scene a file or folder stands for, going by names."""
    return next((vendor for vendor in VENDORS if vendor.scenes(path)), None)


def vendor_by_download(name: str) -> Vendor | None:
    """Return the vendor that an archive or an HDF5 file is named as."""
    return next((vendor for vendor in VENDORS if matching(vendor.download, Path(name))), None)


def kind_of(path: Path) -> str:
    """Return "product" for a vendor's, a container's name, "envi", "image" for any other raster, or "folder"."""
    if vendor_of(path):
        return "product"
    if path.is_dir():
        return "image" if any((path / name).is_file() for name in _IMAGE_FOLDER_MARKS) else "folder"
    suffix = path.suffix.lower()
    if suffix == ".hdr" or is_envi(path):
        return "envi"
    start = first_bytes(path)
    if suffix == ".mat" and (start[126:128] in (b"IM", b"MI") or start.startswith(HDF5_MAGIC)):
        return "mat"
    if starts_as_tar(start):
        return "archive"
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    return kind or ("archive" if is_archive(path) else "image")


def role_of(path: Path) -> tuple[str, str]:
    """Return what a file's name says it is, and the rest of that name: ("pan", "milan") for milan_PAN.tif.

    The role is "cube", "pan", "sharp" for another sharp image, or "other".
    """
    stem = re.sub(r"\.(img|dat|raw|bsq|bil|bip|he5|tar|tiff?)$|_MTL$|-METADATA$", "", path.stem)
    stem = _DETECTOR.sub("", stem).strip("-_. ")
    for role, words in _ROLES:
        if match := re.search(rf"(?:^|[-_. ])(?:{words})(?=$|[-_. ])", stem, re.IGNORECASE):
            return role, (stem[: match.start()] + stem[match.end() :]).strip("-_. ")
    return "cube", stem


def detector_of(path: Path) -> str:
    """Return "vnir" or "swir" if a file is named as that part of a cube, "full" for both, or else nothing."""
    found = _DETECTOR.findall(path.stem)
    return found[-1].lower() if found else ""


def is_ancillary(path: Path) -> bool:
    """Check for a vendor's mask, angle, preview or document."""
    return any(matching(vendor.ancillary, path) for vendor in VENDORS)


def without_companions(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Leave out what `scene/*` takes in needlessly. Return the rest, and any note.

    That is sidecars, documents, ancillary layers, the parts of a `FULL` cube, and archives that lie unpacked.
    """
    present = [path for path in paths if path.exists()]
    papers = [path for path in present if _ends_in(path, _SIDECARS) or matching(_DOCUMENTS, path)]
    layers = [path for path in present if is_ancillary(path) or matching(_LAYERS, path)]
    images = _without_parts([path for path in paths if path not in layers + papers])
    images = [path for path in images if not _lies_unpacked(path, images)]
    layers = [path for path in layers if _ends_in(path, (*_IMAGE_SUFFIXES, ".nc"))]
    if not (images and layers):
        return images or list(paths), []
    more = f" and {len(layers) - 1} more" if len(layers) > 1 else ""
    text = f"Quality and other ancillary layers are not taken as bands: {layers[0].name}{more}."
    return images, [note("layers-left-out", text)]


def _ends_in(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def _without_parts(images: list[Path]) -> list[Path]:
    """Leave out the VNIR and the SWIR of a cube that is there whole too."""
    wholes = {(path.parent, role_of(path)) for path in images if detector_of(path) == "full"}
    parts = [path for path in images if detector_of(path) not in ("", "full")]
    needless = {path for path in parts if (path.parent, role_of(path)) in wholes}
    return [path for path in images if path not in needless]


def _lies_unpacked(archive: Path, others: Sequence[Path]) -> bool:
    """Check whether each image in an archive lies, by name and size, in or beside one of the `others`."""
    if not _ends_in(archive, _ARCHIVE_SUFFIXES):
        return False
    near = [other for other in others if other != archive and archive.parent in other.parents]
    if all(other.parent == archive.parent and _ends_in(other, _ARCHIVE_SUFFIXES) for other in near):
        return False  # Listing a compressed tar means reading it all.
    places = {other if other.is_dir() else other.parent for other in near}
    files = [file for place in places for file in place.rglob("*") if file.is_file()]
    with contextlib.suppress(InputError), reading(archive.name):  # A damaged one is refused when it is opened.
        members = {Path(name): size for name, size in member_sizes(archive).items()}
        packed = {(member.name, size) for member, size in members.items() if _ends_in(member, _READ_SUFFIXES)}
        return bool(packed) and packed <= {(file.name, file.stat().st_size) for file in files}
    return False


def list_images(folder: Path) -> list[Path]:
    """List by their names the images and packed products in a folder, naming ENVI's by their headers."""
    files = [file for file in sorted(folder.iterdir()) if not file.name.startswith(".") and file.is_file()]
    files = [file for file in files if _ends_in(file, _READ_SUFFIXES)]
    tiffs = {name for file in files if _ends_in(file, (".tif", ".tiff")) for name in (file.name, file.stem)}
    of_tiffs = [file for file in files if _ends_in(file, (".hdr", ".gz")) and file.stem in tiffs]
    files = [file for file in files if file not in of_tiffs]
    described = {file.stem.lower() for file in files if _ends_in(file, (".hdr",))}
    raw = [file for file in files if _ends_in(file, (".img",))]
    of_headers = [file for file in raw if {file.stem.lower(), file.name.lower()} & described]
    return [file for file in files if file not in of_headers]


def _index_files(folder: Path) -> list[Path]:
    """List the scenes that vendors' index files in a folder stand for."""
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _INDEX_SUFFIXES]
    return [scene for file in files if (vendor := vendor_of(file)) for scene in vendor.scenes(file)]


def find_inside(folder: Path, packed: bool = False, depth: int = 6) -> list[Path]:
    """Return the products in a folder or up to `depth` folders below it, or else its images.

    The search ends at the first level that holds any, unless the folder was `packed` in an archive.
    """
    found: list[Path] = []
    level = [folder]
    for _ in range(depth):
        found += [file for parent in level for file in (*_index_files(parent), *list_images(parent))]
        below = [entry for parent in level for entry in sorted(parent.iterdir()) if entry.is_dir()]
        below = [entry for entry in below if entry.suffix != ".data"]  # SNAP's .dim file stands for that.
        level = [entry for entry in below if kind_of(entry) == "folder"]
        found += [entry for entry in below if entry not in level]
        if found and not packed:
            break
    found = list(dict.fromkeys(found))
    found = [entry for entry in found if not _lies_unpacked(entry, found)]
    if not all(_ends_in(entry, _IMAGE_SUFFIXES) for entry in found):  # Beside a product, a loose image is a by-product.
        found = [entry for entry in found if not _ends_in(entry, _IMAGE_SUFFIXES) or vendor_of(entry)]
    if not found:
        raise InputError(f"{folder.name} holds no image, and no product that is known.")
    return found


def are_one_scene(paths: Sequence[Path], packed: bool) -> bool:
    """Tell by their names whether the files of a folder belong together.

    They do if all are vendors' products, the numbered bands of an image, or a PAN and the parts of one cube.
    """
    images = without_companions(paths)[0]
    if all(vendor_of(path) or vendor_by_download(path.name) for path in images):
        return True
    if len({path.parent for path in images}) > 1:
        return False
    if any(path.is_dir() or (is_archive(path) and (packed or not is_compressed_file(path))) for path in images):
        return False
    cubes = [path for path in images if role_of(path)[0] != "pan"]
    cube_names = {_DETECTOR.sub("", path.stem) + path.suffix for path in cubes}
    is_pair = len(cube_names) == 1 and len(images) - len(cubes) <= 1
    return is_pair or bool(band_numbers([path.name for path in images]))
