"""From what users pass, be it a path, an array or a raster, to a scene."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.runs.recipe import PathLike, Recipe, as_recipe
from napari_rpnn.scene.axes import find_band_axis
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.pairing import make_scene
from napari_rpnn.scene.raster import Product, Raster
from napari_rpnn.scene.scene import Scene
from napari_rpnn.settings import Settings

#: A path, a `Raster`, or anything that slices like an array of (band, row, col) or (row, col).
Image: TypeAlias = Any
#: A path, or numbers in nm or um.
Wavelengths: TypeAlias = Any


def as_product(image: Image, name: str, pan_shape: tuple[int, int] | None = None) -> Product:
    """`name` is what messages call an array. `pan_shape` tells which axis of a plain stack holds the bands."""
    if isinstance(image, Raster):
        return Product(image)
    if isinstance(image, str | os.PathLike):
        return formats.read(image, pan_shape=pan_shape)
    if not isinstance(getattr(image, "dtype", None), np.dtype):
        try:
            image = np.asarray(image)
        except (ValueError, TypeError, RuntimeError):
            raise InputError(f"{name} is not an array of numbers.") from None
    if image.dtype.kind not in "biuf" or len(image.shape) not in (2, 3):
        raise InputError(f"{name} must hold real numbers on 2 or 3 axes, not {image.dtype} of shape {image.shape}.")
    if len(image.shape) == 2:
        image = np.asanyarray(image)[None]
    elif name == "the PAN" and find_band_axis(name, image.shape, band_count=1).last:
        image = np.moveaxis(np.asanyarray(image), 2, 0)
    return Product(Raster(LazyCube.wrap(image), name))


def as_wavelengths(wavelengths: Wavelengths) -> np.ndarray | None:
    if wavelengths is None:
        return None
    if isinstance(wavelengths, str | os.PathLike):
        return formats.read_wavelengths(wavelengths)
    return formats.to_nm(wavelengths)


def open_pair(hs: Image, pan: Image) -> tuple[Raster, Raster]:
    """The cube and the PAN. `pan` may be None where `hs` is a file that holds both."""
    if hs is None:
        raise InputError("No cube is given.")
    other = None if pan is None else as_product(pan, "the PAN")
    panchromatic = (other.pan or other.cube) if other else None
    product = as_product(hs, "the cube", panchromatic.data.shape[1:] if panchromatic else None)
    if not (panchromatic := panchromatic or product.pan):
        raise InputError(f"{product.cube.name} holds no PAN: name one as the second input.")
    return product.cube, panchromatic


def load_inputs(
    hs: Image,
    pan: Image,
    wavelengths: Wavelengths,
    settings: Settings | Recipe | PathLike | None,
    changes: dict[str, Any],
) -> tuple[Scene, Recipe]:
    """The scene and the recipe that the usual arguments of the API describe."""
    recipe = as_recipe(settings, changes)
    cube, panchromatic = open_pair(hs, pan)
    listed = as_wavelengths(recipe.wavelengths if wavelengths is None else wavelengths)
    if listed is not None and (path := path_of(wavelengths)) and len(listed) not in cube.data.shape:
        raise InputError(f"{path.name} lists {len(listed)} wavelengths for the {len(cube.data)} bands of {cube.name}.")
    scene = make_scene(cube, panchromatic, recipe.settings, listed)
    if listed is not None and wavelengths is not None:
        recipe = replace(recipe, wavelengths=tuple(listed.tolist()))
    others = (path_of(wavelengths), path_of(settings), path_of(recipe.settings.weights))
    return replace(scene, files=(*scene.files, *(path for path in others if path and path.is_file()))), recipe


def path_of(source: object) -> Path | None:
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else None
