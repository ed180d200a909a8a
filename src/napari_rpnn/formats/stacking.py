"""Sorting the images of one scene into a cube and a sharp image, by the size of their pixels."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import SIDECAR_SUFFIXES
from napari_rpnn.formats.readers.images import on_one_grid, stack_rasters, take_bands
from napari_rpnn.notices import note
from napari_rpnn.scene.raster import Product, Raster

_EARTH_RADIUS = 6_371_000.0
#: An ENVI header stands for its image.
_COMPANIONS = (*{*SIDECAR_SUFFIXES} - {".hdr"}, ".ovr", ".sta", ".imd", ".rpb", "_ang.txt", "_stac.json")
_ANCILLARY = re.compile(
    r"L[COETM]0?\d.*_(B?QA|ST|[SV][AZ]A|VCID|thumb)[_.].*|ENMAP.*-(QL_|HISTORY).*|T\d\d.*_(SCL|AOT|WVP)_\d0m\..*"
    r"|PRS_.*_(LATLON|ANG|CLD|LC|GLINT|ERR)\.\w+|EMIT_.*_(RFLUNCERT|MASK|OBS)_.*\.nc",
    re.IGNORECASE,
)
_DETECTOR = re.compile(r"(?<![A-Z])(VNIR|SWIR)(?![A-Z])", re.IGNORECASE)
_PAN = re.compile(r"(?<![A-Z])PAN(CHROMATIC)?(?![A-Z])", re.IGNORECASE)
_BAND_NUMBER = re.compile(r"(?<![A-Z])B(?:AND)?_?(\d+)", re.IGNORECASE)


def without_companions(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Leave out what `scene/*` takes in needlessly: sidecars, ancillary layers, and the parts of a `FULL` cube.

    Return the rest, and any note.
    """
    layers = [path for path in paths if _ANCILLARY.fullmatch(path.name) and path.exists()]
    sidecars = [path for path in paths if path.name.lower().endswith(_COMPANIONS) and path.exists()]
    images = [path for path in paths if path not in layers + sidecars]
    images = [path for path in images if _whole_of(path) not in {*images} - {path}]
    if not (images and layers):
        return images or list(paths), []
    more = f" and {len(layers) - 1} more" * (len(layers) > 1)
    text = f"Quality and other ancillary layers are not taken as bands: {layers[0].name}{more}."
    return images, [note("layers-left-out", text)]


def are_one_scene(paths: Sequence[Path]) -> bool:
    """Tell by their names whether files are the numbered bands of an image, or a PAN and the parts of one cube."""
    images = without_companions(paths)[0]
    cubes = [path for path in images if not _PAN.search(path.stem)]
    if len({path.parent for path in images}) > 1:
        return False
    whole = len(set(map(_whole_of, cubes))) == 1 and len(images) - len(cubes) < 2
    return whole or bool(_band_numbers([path.name for path in images]))


def _whole_of(path: Path) -> Path:
    """Return the name that prismaread gives to the cube of both detectors, if this is the file of one."""
    return path.with_name(_DETECTOR.sub("FULL", path.name)) if path.name else path


def _band_numbers(names: Sequence[str]) -> list[int]:
    """Return the numbers in names such as band1.tif and band2.tif, or none if the names differ otherwise."""
    found = [int(match[1]) for name in names if (match := _BAND_NUMBER.search(name))]
    return found if len(found) == len(names) and len({_BAND_NUMBER.sub("", name) for name in names}) == 1 else []


def merge_products(products: Sequence[Product]) -> Product:
    """Pair up what several files hold. A product with a sharp image of its own gives only the part that is needed."""
    coarsest = products[int(np.argmax(pixel_sizes([product.cube for product in products])))]
    rasters = [product.cube if product is coarsest else product.pan or product.cube for product in products]
    merged = sort_by_pixel_size(rasters)
    return Product(merged.cube, merged.pan or coarsest.pan, coarsest.truth if merged.cube is coarsest.cube else None)


def sort_by_pixel_size(rasters: Sequence[Raster]) -> Product:
    """Stack the rasters of each grid. The coarser stack is the cube, and any finer one the sharp image."""
    groups: list[list[Raster]] = []
    for raster in rasters:
        if group := next((group for group in groups if on_one_grid(group[0], raster)), None):
            group.append(raster)
        else:
            groups.append([raster])
    ranked = sorted(zip(pixel_sizes([group[0] for group in groups]), groups, strict=True), key=lambda pair: -pair[0])
    for (coarse, one), (fine, other) in zip(ranked, ranked[1:], strict=False):  # noqa: RUF007
        if coarse < 1.02 * fine:
            raise InputError(
                f"{one[0].name} and {other[0].name} have pixels of one size on different grids: "
                "put them on one grid to stack them, or mosaic them if they are tiles."
            )
    if len(ranked) > 2:
        names = ", ".join(group[0].name for _, group in ranked)
        raise InputError(f"The files have {len(ranked)} pixel sizes ({names}), and a pair has two: leave some out.")
    return Product(*(_stacked(group) for _, group in ranked))


def _stacked(parts: list[Raster]) -> Raster:
    if len(parts) == 1:
        return parts[0]
    more = parts[1].name if len(parts) == 2 else f"{len(parts) - 1} more files"
    stack = stack_rasters(f"{parts[0].name} + {more}", parts)
    if stack.wavelengths is None:
        numbers = _band_numbers([part.name for part in parts])
        spelt = [str(number)[0] for number in numbers]  # A wildcard goes by spelling, and puts 10 before 2.
        if len(numbers) < max(5, len(stack.data)) or spelt != sorted(spelt) or numbers == sorted(numbers):
            return stack
        said = note("files-sorted", f"The files of {stack.name} are stacked in the order of their numbers.")
        return replace(take_bands(stack, np.argsort(numbers)), notes=(*stack.notes, said))
    for part in parts:
        if np.isin(part.wavelengths, np.concatenate([p.wavelengths for p in parts if p is not part])).all():  # type: ignore[arg-type]
            raise InputError(f"The wavelengths of {part.name} are all in the other files too: leave it out.")
    return take_bands(stack, np.argsort(stack.wavelengths, kind="stable"))


def pixel_sizes(rasters: Sequence[Raster]) -> list[float]:
    """Return each pixel's side in one unit. Without a geotransform for each, all are taken to cover the same ground."""
    grids = [raster.grid for raster in rasters if raster.grid]
    if len(grids) < len(rasters):
        return [1 / math.sqrt(math.prod(raster.data.shape[1:])) for raster in rasters]
    sizes = []
    for grid in grids:
        a, b, _, d, e, north = grid.transform
        metres = 1.0
        if grid.crs and all(other.crs for other in grids):
            crs = CRS.from_user_input(grid.crs)
            metres = crs.units_factor[1]
            if crs.is_geographic:
                metres *= _EARTH_RADIUS * math.sqrt(abs(math.cos(north * metres)))
        sizes.append(metres * math.sqrt(abs(a * e - b * d)))
    return sizes
