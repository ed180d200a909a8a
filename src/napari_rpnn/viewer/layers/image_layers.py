"""Turning files and rasters into napari's image layers."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.offline import open_local
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.raster import Product, Raster
from napari_rpnn.scene.windows import full_window
from napari_rpnn.viewer.layers.frames import Frame, nominal_geometry
from napari_rpnn.viewer.layers.pictures import colour_picture, sample_of, stretch_to
from napari_rpnn.viewer.layers.pyramids import is_large, lazy_layer_data

# The keys of `layer.metadata`.
RASTER_KEY = "raster"  #: The layer's `Raster`.
SOURCE_KEY = "source"  #: The paths that it was opened from.
TRUTH_KEY = "truth"  #: The `Raster` of its reference cube.
ROLE_KEY = "napari-rpnn role"  #: The role of a layer that the dock made.
AXIS_LABELS = ("band", "row", "column")
# A raster of up to this many values is read into memory, since other plugins work best on plain arrays.
_MAX_IN_MEMORY = 2**22

LayerData = tuple[Any, dict[str, Any], str]


def layer_metadata(raster: Raster) -> dict[str, Any]:
    """Return the metadata for a raster's layer."""
    # napari duplicates a layer by a deep copy. `select` hides the open file behind a function, which is not copied.
    return {RASTER_KEY: replace(raster, data=raster.data.select()), "wavelengths": raster.wavelengths}


def file_layers(paths: Iterable[str | Path], **options: Any) -> list[LayerData]:
    """Return a layer for each cube and each PAN in the files. Large ones are read only where they are shown.

    The files of one image become one layer, if they can be stacked. The `options` are those of `formats.read`.
    """
    products = {str(Path(path).expanduser().absolute()): formats.read(path, **options) for path in paths}
    images = {path: one.cube for path, one in products.items() if not (one.pan or is_mask_name(one.cube.name))}
    single_bands = {path: image for path, image in images.items() if len(image.data) == 1}
    stacked, stacks = _stacked(images, options) or _stacked(single_bands, options) or ({}, [])
    layers = [layer for path in products if path not in stacked for layer in product_layers(products[path], path)]
    layers += stacks
    if any(options.values()):  # The paths alone would open other pixels.
        for _, layer_options, _ in layers:
            layer_options["metadata"][SOURCE_KEY] = ()
    return layers


def role_of(layer: Any) -> str:
    """Return the role of a layer that the dock made, or else an empty string."""
    return layer.metadata.get(ROLE_KEY, "")


def is_mask_name(name: str) -> bool:
    return "mask" in name.lower() and "masked" not in name.lower()


def _stacked(images: dict[str, Raster], options: dict[str, Any]) -> tuple[dict[str, Raster], list[LayerData]] | None:
    """Return the images with the layers of the cube and the sharp image that they make up, if any are stacked."""
    sizes = Counter(image.data.shape[1:] for image in images.values())
    if len(sizes) == len(images):
        return None
    for image in images.values():
        if sizes[image.data.shape[1:]] > 1 and len(image.data) > 1 and image.wavelengths is None:
            return None  # It is more likely another version of the image than a part of it.
    try:
        product = formats.read_several(images, **options)
    except InputError:
        return None
    if product.pan and len(product.pan.data) > MAX_SHARP_BANDS:
        return None
    layers = product_layers(product)
    for _, layer_options, _ in layers:
        files = layer_options["metadata"][RASTER_KEY].files
        layer_options["metadata"][SOURCE_KEY] = tuple(path for path, one in images.items() if one.files[0] in files)
    return images, layers


def product_layers(product: Product, source: str | None = None) -> list[LayerData]:
    """Return a product's layers, with the cube aligned to the PAN."""
    cube = product.cube
    pan = product.pan
    cube_layer = _layer(cube, cube.name, source)
    _, options, _ = cube_layer
    if product.truth:
        options["metadata"][TRUTH_KEY] = layer_metadata(product.truth)[RASTER_KEY]
    if not pan:
        return [cube_layer]
    if sensor := nominal_geometry(cube, pan):
        options |= Frame.of_raster(pan).cube_options(sensor, ndim=len(options["axis_labels"]))
    pan_name = f"{pan.name}, PAN" if pan.name == cube.name else pan.name
    return [cube_layer, _layer(pan, pan_name, source)]


def _layer(raster: Raster, name: str, source: str | None) -> LayerData:
    cube = raster.data
    whole = full_window(raster.data.shape)
    rgb = _is_rgb(raster)
    flat = rgb or len(cube) == 1
    options = Frame.of_raster(raster).layer_options(None if flat else 0)
    options |= {"name": name, "rgb": rgb, "axis_labels": AXIS_LABELS[1:] if flat else AXIS_LABELS}
    options["metadata"] = layer_metadata(raster) | {SOURCE_KEY: (source,) if source else ()}
    values = cube[:] if cube.size <= _MAX_IN_MEMORY and not is_large(cube.shape) else None
    if rgb and values is not None and np.array_equal(values, values.clip(0, 255).round()):
        return np.dstack(list(values)).astype(np.uint8), options, "image"
    if rgb:  # napari shows only 8 bits in colour well, and has no nodata for them.
        return colour_picture(raster, whole, [0, 1, 2]), options, "image"
    middle_band = cube.select([(len(cube) - 1) // 2])
    stretch = stretch_to(sample_of(middle_band, whole))
    # Bands differ too much for one contrast.
    options |= {"auto_contrast": not flat, "contrast_limits": stretch[:2], "gamma": stretch.gamma}
    if values is None:
        return lazy_layer_data(cube, flat=flat), options, "image"
    return values[0] if flat else values, options, "image"


def _is_rgb(raster: Raster) -> bool:
    """Check whether a file labels its three bands red, green and blue, and gives them no wavelengths."""
    if len(raster.data) == 3 and raster.wavelengths is None and raster.files:
        with suppress(InputError), gdal.session():
            image = open_local(raster.files[0], None)
            return image.source.colorinterp[:3] == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    return False
