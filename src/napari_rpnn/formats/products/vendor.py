"""What the registry knows of a vendor, and the steps that several vendors' readers share."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.hdf5 import Hdf5File
from napari_rpnn.notices import Notice, note
from napari_rpnn.scene.raster import Product, Raster

#: A band's name, and its centre and width in nm.
BandSpec = tuple[str, float, float]
#: Beyond this wavelength in nm, a band sees heat and not reflected sunlight.
THERMAL_NM = 3000
#: The `scale` of a raster whose file holds integers and states no scale for them.
UNSCALED = (1, 0)


@dataclass(frozen=True)
class Reading:
    """Whether to `calibrate` counts, and the `only` band files to take, if the user has named some."""

    calibrate: bool = False
    only: tuple[Path, ...] = ()


def _nothing(_: object) -> list[Path]:
    return []


@dataclass(frozen=True)
class Vendor:
    """One kind of product. Patterns match whole names, in any case of letters.

    Attributes:
        name: What its users call it.
        read: Opens one scene, by a path that `scenes` gave.
        scenes: Lists a path for each scene that a file or folder stands for. It goes by names, and reads no pixels.
        holds: Recognises an HDF5 file by its contents, in place of `scenes`.
        bands_among: Picks from the files that a user has named those that are the bands of one scene.
        ancillary: The pattern of its files that are never bands: masks, angles, previews and documents.
        download: The pattern of its archive, or of a file in that.
        gives: Whether it is a cube, a sharp image, or a pair.
        sharp_source: Where the sharp image is found, if it lacks one.
        calibrates: Whether the option `calibrate` applies.
    """

    name: str
    read: Callable[[Path, Reading], Product]
    scenes: Callable[[Path], list[Path]] = _nothing
    holds: Callable[[Hdf5File], bool] | None = None
    bands_among: Callable[[Sequence[Path]], list[Path]] = _nothing
    ancillary: str = ""
    download: str = ""
    gives: Literal["cube", "sharp", "pair"] = "cube"
    sharp_source: str = "one"
    calibrates: bool = False

    def open(self, path: Path, reading: Reading) -> Product:
        """Read a scene, and label its images as this product."""
        product = self.read(path, reading)

        def labelled(image: Raster) -> Raster:
            return replace(image, product=image.product or self.name, calibrated=reading.calibrate and self.calibrates)

        return replace(product, cube=labelled(product.cube), pan=product.pan and labelled(product.pan))


def matching(pattern: str, path: Path) -> re.Match[str] | None:
    """Match a whole name in any case of letters. Hidden files never match, nor does a path without a name."""
    if not path.name or path.name.startswith("."):
        return None
    return re.fullmatch(pattern, path.name, re.IGNORECASE)


def files_matching(pattern: str, folder: Path) -> list[Path]:
    return [file for file in sorted(folder.iterdir()) if matching(pattern, file) and file.is_file()]


def one_scene_if(is_product: Callable[[Path], bool]) -> Callable[[Path], list[Path]]:
    """Make `Vendor.scenes` for a product whose file or folder stands for itself."""
    return lambda path: [path] if is_product(path) else []


def scenes_by_name(image: str, metadata: str = "") -> Callable[[Path], list[Path]]:
    """Make `Vendor.scenes` for a product with one image a scene, from patterns that share the group `scene`."""

    def scenes(path: Path) -> list[Path]:
        if matching(image, path) and path.is_file():
            return [path]
        if not (metadata_match := matching(metadata, path)):
            return []
        return [file for file in files_matching(image, path.parent) if scene_in(image, file) == metadata_match["scene"]]

    return scenes


def scene_in(pattern: str, path: Path) -> str:
    """Return the group `scene` of a file's name, which is empty if the pattern does not match."""
    match = matching(pattern, path)
    return (match["scene"] or "") if match else ""


def time_in(name: str) -> str | None:
    """Return as ISO 8601 the first time in a file's name, such as 20220724T102021 or 20220724_102021, in UTC."""
    match = re.search(r"(?<![^\W_])(\d{4})(\d\d)(\d\d)[Tt_](\d\d)(\d\d)(\d\d)_", name)
    return "{}-{}-{}T{}:{}:{}Z".format(*match.groups()) if match else None


def with_band_specs(raster: Raster, specs: Sequence[BandSpec]) -> Raster:
    """Give a raster the names, centres and widths of its product's bands."""
    if len(specs) != len(raster.data):
        raise InputError(f"{raster.name} has {len(raster.data)} bands, and its product should have {len(specs)}.")
    names, centres, widths = zip(*specs, strict=True)
    return replace(raster, band_names=names, wavelengths=np.array(centres, float), fwhm=np.array(widths, float))


def between_nm(name: str, low: float, high: float) -> BandSpec:
    """Describe a band by the two ends of its range."""
    return name, round((low + high) / 2, 6), round(high - low, 6)


def with_files(raster: Raster, *files: Path) -> Raster:
    """Add to the files that a raster is read from."""
    return replace(raster, files=tuple(dict.fromkeys((*raster.files, *files))))


def with_mask(raster: Raster, mask: Raster | None) -> Raster:
    return with_files(replace(raster, mask=mask), *mask.files) if mask else raster


def counts_notice(name: str, unit: str) -> Notice:
    return note("counts", f"{name} stays in counts, as released. Open it with the option calibrate for {unit}.")


def bands_left_out(names: Sequence[str]) -> tuple[Notice, ...]:
    """Say that bands which do not show the ground's reflectance are left out, if there are any."""
    return (note("bands-left-out", f"Cirrus and thermal bands are left out: {', '.join(names)}."),) if names else ()
