"""From what users pass, be it a path, an array or another library's image, to a cube and a sharp image."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.mosaic import shared_part
from napari_rpnn.formats.products.registry import BY_NAME
from napari_rpnn.formats.stacking import are_alike, join_products, pixel_sizes
from napari_rpnn.scene.axes import sharp_bands_first
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster
from napari_rpnn.settings import DEFAULTS, Settings

#: A path, a list of paths, a `Raster`, an image of xarray, rasterio or Spectral Python, or anything that slices like
#: an array of (band, row, col) or (row, col).
Image: TypeAlias = Any
# Two like products that share less of their ground than this are tiles of one scene, and not a pair.
_MOST_SHARED_BY_TILES = 0.5
_COARSER = 1.02  # Pixels count as larger than others from this ratio on, which rounding does not reach.


def as_product(
    image: Image,
    name: str,
    pan_shape: tuple[int, int] | None = None,
    settings: Settings = DEFAULTS,
    crs: str | None = None,
) -> Product:
    """Open an image, which messages call `name` unless it has its own.

    `pan_shape` helps find the band axis. Tiles that differ in their CRS are joined in this `crs`, if one has it.
    """
    chosen = int(settings.image) if settings.image and settings.image.isdecimal() else settings.image
    if isinstance(image, Raster):
        return Product(image)
    if isinstance(image, str | os.PathLike):
        return formats.read(image, pan_shape=pan_shape, image=chosen, calibrate=settings.calibrate)
    if is_paths(image):
        return formats.read_several(image, image=chosen, calibrate=settings.calibrate, crs=crs)
    if product := formats.read_foreign(image, name):
        return product
    if not isinstance(getattr(image, "dtype", None), np.dtype):
        try:
            image = np.asarray(image)
        except (ValueError, TypeError, RuntimeError):
            raise InputError(f"{name} is not an array of numbers.") from None
    if image.dtype.kind not in "biuf" or len(image.shape) not in (2, 3):
        raise InputError(f"{name} must hold real numbers on 2 or 3 axes, not {image.dtype} of shape {image.shape}.")
    if len(image.shape) == 2:
        image = np.asanyarray(image)[None]
    return Product(Raster(LazyCube.wrap(image), name))


def as_companion(
    image: Image, name: str, pan_shape: tuple[int, int] | None, settings: Settings, crs: str | None = None
) -> Product:
    """Open a sharp image or a truth. It takes the number of the cube's image, if its file has that many."""
    if settings.image and settings.image.isdecimal():
        with suppress(InputError):
            return as_product(image, name, pan_shape, settings, crs)
    return as_product(image, name, pan_shape, replace(settings, image=None), crs)


def pair_of_files(hs: Path, pan: Path | None = None, *more: Path) -> tuple[Image, Image]:
    """Return the arguments `hs` and `pan` for some files. More than two are sorted by the size of their pixels."""
    if not more:
        return hs, pan
    return [path for path in (hs, pan, *more) if path], None


def open_images(hs: Image, pan: Image, settings: Settings = DEFAULTS) -> tuple[Raster, Raster | None]:
    """Return the cube, and the sharp image if `pan` or `hs` holds one."""
    if hs is None:
        raise InputError("No cube is given.")
    # The sharp image is opened first, since its size may settle the cube's axes. But tiles take the cube's CRS.
    product = as_product(hs, "the cube", None, settings) if pan is None or is_paths(pan) else None
    if product and pan is None:
        return product.cube, product.pan
    grid = product.cube.grid if product else None
    other = as_companion(pan, "the PAN", None, settings, grid.crs if grid else None)
    sharp = sharp_bands_first(other.pan or other.cube)
    if not (product and grid):
        product = as_product(hs, "the cube", sharp.data.shape[1:], settings, sharp.grid.crs if sharp.grid else None)
    if not (product.pan and sharp.grid and product.cube.grid):
        return product.cube, sharp
    if _are_tiles(product.cube, other.cube):
        (joined,) = join_products([product, other], "The pair")  # Each has its own sharp image.
        return joined.cube, joined.pan
    sharp_pixel, cube_pixel = pixel_sizes([sharp, product.cube])
    if sharp_pixel > _COARSER * cube_pixel:  # The two are swapped, so the product gives its finer image.
        return product.pan, other.cube
    return product.cube, sharp


def _are_tiles(one: Raster, other: Raster) -> bool:
    return bool(one.product) and are_alike(one, other) and shared_part(one, other) < _MOST_SHARED_BY_TILES


def open_pair(hs: Image, pan: Image, settings: Settings = DEFAULTS) -> tuple[Raster, Raster]:
    """Return the cube and the sharp image. `pan` may be None where `hs` holds both."""
    cube, sharp = open_images(hs, pan, settings)
    if not sharp:
        source = BY_NAME[cube.product].sharp_source if cube.product in BY_NAME else "one"
        raise InputError(f"{cube.name} holds no PAN: name {source} as the second input.")
    return cube, sharp


def check_is_result(raster: Raster) -> None:
    """Refuse a file that was derived from a result, such as its error, where the result itself is needed."""
    if quantity := (raster.provenance or {}).get("quantity"):
        raise InputError(f"{raster.name} holds a result's {quantity}: name the result itself.")


def is_paths(image: Image) -> bool:
    return isinstance(image, list | tuple) and bool(image) and all(map(path_of, image))


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return a path as a user means it, with ~ for their home folder."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 - pathlib raises for an unknown ~user.


def path_of(source: object) -> Path | None:
    """Return the absolute path that an argument names, or None if it is anything else, such as an array."""
    return as_path(source).absolute() if isinstance(source, str | os.PathLike) else None
