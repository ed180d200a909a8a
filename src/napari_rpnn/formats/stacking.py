"""Sorting the images of one scene into a cube and a sharp image: tiles are joined, and bands are stacked."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.formats.mosaic import join_tiles, shared_part
from napari_rpnn.formats.readers.bands import on_one_grid, stack_rasters
from napari_rpnn.notices import note
from napari_rpnn.scene.collars import without_collar
from napari_rpnn.scene.raster import Product, Raster, take_bands, with_notes

_Item = TypeVar("_Item")
_EARTH_RADIUS = 6_371_000.0  # In metres.
_SAME_SIZE = 1.02  # Pixels whose sizes differ by a smaller factor are of one size.
_SAME_BAND = 0.01  # Centres that differ by a smaller share may be of one band, on two satellites of a mission.
# Tiles share less than this part of their bounding boxes, and two versions of a plain image more than that.
_TILES_SHARE = 0.5
_VERSIONS_SHARE = 0.9
# On one grid, two versions differ in where they have nodata by less than this share of a sample of this side.
_FOOTPRINTS_DIFFER = 0.01
_SAMPLE_SIDE = 256
_FEWEST_SORTED = 5  # Fewer files may have been named in their order on purpose.
_BAND_NUMBER = re.compile(r"(?<![A-Z])B(?:AND)?_?(\d+)", re.IGNORECASE)


def band_numbers(names: Sequence[str]) -> list[int]:
    """Return the numbers in names such as band1.tif and band2.tif, or none if the names differ otherwise."""
    found = [int(match[1]) for name in names if (match := _BAND_NUMBER.search(name))]
    return found if len(found) == len(names) and len({_BAND_NUMBER.sub("", name) for name in names}) == 1 else []


def merge_products(products: Sequence[Product], where: str, crs: str | None = None) -> Product:
    """Pair up what several files hold. A product with a sharp image of its own gives only the part that is needed.

    Args:
        products: What each file holds.
        where: What messages call the files.
        crs: The CRS for a mosaic whose tiles differ in theirs. By default it is that of the coarsest image.
    """
    if not crs and (grid := _coarsest(products).cube.grid):
        crs = grid.crs
    products = join_products(products, where, crs)
    coarsest = _coarsest(products)
    rasters = [product.cube if product is coarsest else product.pan or product.cube for product in products]
    merged = sort_by_pixel_size(rasters, crs)
    truth = coarsest.truth if merged.cube is coarsest.cube else None
    return Product(merged.cube, merged.pan or coarsest.pan, truth)


def _coarsest(products: Sequence[Product]) -> Product:
    sizes = pixel_sizes([product.cube for product in products])
    return products[int(np.argmax(sizes))]


def join_products(products: Sequence[Product], where: str, crs: str | None = None) -> list[Product]:
    """Join those that are scenes of one vendor's product, side by side. The others stay as they are."""
    joined = []
    for group in _grouped(products, lambda one, other: bool(one.cube.product) and are_alike(one.cube, other.cube)):
        cubes = [product.cube for product in group]
        if len(group) == 1:
            joined += group
            continue
        if twins := next((pair for pair in itertools.combinations(cubes, 2) if show_same_ground(*pair)), None):
            raise InputError(
                f"{where} holds {len(group)} {cubes[0].product} scenes, of which {twins[0].name} and {twins[1].name} "
                "show the same ground: name one of them."
            )
        pans = [product.pan for product in group if product.pan]
        sharp = join_tiles(_name_of(pans), pans, crs) if len(pans) == len(group) else None
        joined.append(Product(join_tiles(_name_of(cubes), cubes, crs), sharp))
    return joined


def one_product(products: Sequence[Product], where: str, vendor: str) -> Product:
    """Join the scenes that share a folder, or refuse them if they are not tiles of one image."""
    labelled = [replace(product, cube=replace(product.cube, product=vendor)) for product in products]
    first, *others = join_products(labelled, where)
    if others:
        raise InputError(f"{where} holds {len(products)} {vendor} scenes that differ: move them to separate folders.")
    return first


def are_alike(one: Raster, other: Raster) -> bool:
    """Check whether two georeferenced rasters could be tiles of one: by their product, bands and pixel size."""
    if not (one.grid and other.grid) or (one.product, len(one.data)) != (other.product, len(other.data)):
        return False
    sizes = pixel_sizes([one, other])
    if max(sizes) > _SAME_SIZE * min(sizes):
        return False
    if one.wavelengths is None or other.wavelengths is None:
        return one.wavelengths is other.wavelengths
    # The satellites of one mission differ a little, but by less than neighbouring bands do.
    gap = np.diff(np.sort(one.wavelengths)).min(initial=np.inf)
    tolerance = np.minimum(_SAME_BAND * one.wavelengths, max(gap, 1))
    return bool((np.abs(one.wavelengths - other.wavelengths) <= tolerance).all())


def show_same_ground(one: Raster, other: Raster) -> bool:
    """Check whether two alike rasters are versions of one scene, such as two dates, and not tiles."""
    shared = shared_part(one, other)
    if shared < _TILES_SHARE:
        return False
    if one.acquired and other.acquired and one.acquired[:10] != other.acquired[:10]:
        return True
    if not on_one_grid(one, other):
        return not one.product and shared > _VERSIONS_SHARE
    # Scenes that were cut to one area share a grid, and each fills a part of it.
    step = 1 + max(one.data.shape[1:]) // _SAMPLE_SIDE
    band = len(one.data) // 4  # Clear of the absorption bands, which may be empty.
    differs = np.isnan(one.data[band, ::step, ::step]) != np.isnan(other.data[band, ::step, ::step])
    return bool(differs.mean() < _FOOTPRINTS_DIFFER)


def are_tiles(one: Raster, other: Raster) -> bool:
    """Check whether two rasters are parts of one image, side by side."""
    return are_alike(one, other) and not show_same_ground(one, other)


def sort_by_pixel_size(rasters: Sequence[Raster], crs: str | None = None) -> Product:
    """Stack the rasters of each grid, and join the tiles. The coarser image is the cube, and any finer one is sharp."""
    stacks = [_stacked(group) for group in _grouped(rasters, on_one_grid)]
    images = []
    for tiles in _grouped(stacks, are_tiles):
        # A collar that stayed would cover the neighbour's ground.
        tiles = [without_collar(tile) for tile in tiles] if len(tiles) > 1 else tiles
        images.append(join_tiles(_name_of(tiles), tiles, crs))
    ranked = sorted(zip(pixel_sizes(images), images, strict=True), key=lambda pair: -pair[0])
    for (coarse, one), (fine, other) in itertools.pairwise(ranked):
        if coarse < _SAME_SIZE * fine:
            raise InputError(
                f"{one.name} and {other.name} have pixels of one size on different grids, and are not tiles of one "
                "image: put them on one grid to stack them, or leave one out."
            )
    if len(ranked) > 2:
        names = ", ".join(image.name for _, image in ranked)
        raise InputError(f"The files have {len(ranked)} pixel sizes ({names}), and a pair has two: leave some out.")
    return Product(*(image for _, image in ranked))


def _grouped(items: Sequence[_Item], belong: Callable[[_Item, _Item], bool]) -> list[list[_Item]]:
    """Put each item in the first group whose first item it belongs with."""
    groups: list[list[_Item]] = []
    for item in items:
        if group := next((group for group in groups if belong(group[0], item)), None):
            group.append(item)
        else:
            groups.append([item])
    return groups


def _name_of(parts: Sequence[Raster]) -> str:
    if len(parts) > 2:
        return f"{parts[0].name} + {len(parts) - 1} more files"
    return " + ".join(part.name for part in parts)


def _stacked(parts: list[Raster]) -> Raster:
    if len(parts) == 1:
        return parts[0]
    stack = stack_rasters(_name_of(parts), parts)
    if stack.wavelengths is None:
        return _sorted_by_number(stack, band_numbers([part.name for part in parts]))
    first = 0
    for part in parts:
        bands = np.arange(first, first + len(part.data))
        first += len(bands)
        if np.isin(stack.wavelengths[bands], np.delete(stack.wavelengths, bands)).all():
            raise InputError(f"The wavelengths of {part.name} are all in the other files too: leave it out.")
    return take_bands(stack, np.argsort(stack.wavelengths, kind="stable"))


def _sorted_by_number(stack: Raster, numbers: list[int]) -> Raster:
    """Sort files of one band by the `numbers` in their names, if they came by spelling, which puts 10 before 2."""
    first_digits = [str(number)[0] for number in numbers]
    came_by_spelling = first_digits == sorted(first_digits) and numbers != sorted(numbers)
    if not came_by_spelling or len(numbers) < max(_FEWEST_SORTED, len(stack.data)):
        return stack
    text = f"The files of {stack.name} are stacked in the order of their numbers."
    return with_notes(take_bands(stack, np.argsort(numbers)), note("files-sorted", text))


def pixel_sizes(rasters: Sequence[Raster]) -> list[float]:
    """Return each pixel's side in one unit. Without a geotransform for each, all are taken to cover the same ground."""
    grids = [raster.grid for raster in rasters if raster.grid]
    if len(grids) < len(rasters):
        return [1 / math.sqrt(math.prod(raster.data.shape[1:])) for raster in rasters]
    sizes = []
    for grid in grids:
        a, b, _, d, e, north = grid.transform
        metres_per_unit = 1.0
        if all(other.crs for other in grids):
            crs = CRS.from_user_input(grid.crs)
            metres_per_unit = crs.units_factor[1]
            if crs.is_geographic:  # That factor is to radians, and a pixel narrows with the latitude.
                latitude = north * crs.units_factor[1]
                metres_per_unit *= _EARTH_RADIUS * math.sqrt(abs(math.cos(latitude)))
        sizes.append(metres_per_unit * math.sqrt(abs(a * e - b * d)))
    return sizes
