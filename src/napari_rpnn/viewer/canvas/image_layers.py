"""Turning files and rasters into napari's image layers."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_rpnn import formats
from napari_rpnn.errors import InputError
from napari_rpnn.runs.inspection import stretch
from napari_rpnn.scene.raster import Product, Raster
from napari_rpnn.viewer.canvas.frames import Frame, nominal_geometry
from napari_rpnn.viewer.canvas.pyramids import is_large, lazy_layer_data

#: Keys of `layer.metadata`: the layer's `Raster`, the paths that it was opened from, the `Raster` of its
#: reference cube, and the role of a layer that the dock made.
RASTER_KEY, SOURCE_KEY, TRUTH_KEY, ROLE_KEY = "raster", "source", "truth", "napari-rpnn role"
AXIS_LABELS = ("band", "row", "column")
# A raster of up to this many values is read into memory, since other plugins work best on plain arrays.
_MAX_IN_MEMORY = 2**22

LayerData = tuple[Any, dict[str, Any], str]


def layer_metadata(raster: Raster) -> dict[str, Any]:
    """Return the metadata for a raster's layer."""
    # napari duplicates a layer by a deep copy. `select` hides the open file behind a function, which is not copied.
    return {RASTER_KEY: replace(raster, data=raster.data.select()), "wavelengths": raster.wavelengths}


def file_layers(paths: Iterable[str | Path]) -> list[LayerData]:
    """Return a layer for each cube and each PAN in the files. Large ones are read only where they are shown.

    Files of one band each become one layer for each pixel size, if they can be stacked.
    """
    products = {str(Path(path).expanduser().absolute()): formats.read(path) for path in paths}
    bands = {path: one.cube for path, one in products.items() if len(one.cube.data) == 1 and not one.pan}
    stacks: list[LayerData] = []
    if len(bands) > 1:
        with suppress(InputError):
            stacks = product_layers(formats.read_several(bands))
    for _, options, _ in stacks:
        files = options["metadata"][RASTER_KEY].files
        options["metadata"][SOURCE_KEY] = tuple(path for path, band in bands.items() if band.files[0] in files)
    others = [path for path in products if not (stacks and path in bands)]
    return [layer for path in others for layer in product_layers(products[path], path)] + stacks


def product_layers(product: Product, source: str | None = None) -> list[LayerData]:
    """Return a product's layers, with the cube aligned to the PAN."""
    cube, pan = product.cube, product.pan
    sensor = pan and nominal_geometry(cube, pan)
    frame = Frame.of_raster(pan).cube_frame(sensor) if pan and sensor else Frame.of_raster(cube)
    layers = [_layer(cube, cube.name, frame, source)]
    if pan and sensor:
        layers[0][1]["affine"] = Frame.of_raster(pan).cube_affine(sensor, len(layers[0][1]["axis_labels"]))
    if product.truth:
        layers[0][1]["metadata"][TRUTH_KEY] = layer_metadata(product.truth)[RASTER_KEY]
    if pan:
        name = f"{pan.name}, PAN" if pan.name == cube.name else pan.name
        layers.append(_layer(pan, name, Frame.of_raster(pan), source))
    return layers


def _layer(raster: Raster, name: str, frame: Frame, source: str | None) -> LayerData:
    cube, flat = raster.data, len(raster.data) == 1
    if cube.size <= _MAX_IN_MEMORY and not is_large(cube.shape):
        data = cube[0] if flat else cube[:]
    else:
        data = lazy_layer_data(cube, flat=flat)
    options = {
        "name": name,
        "rgb": False,
        # Bands differ too much for one contrast.
        "auto_contrast": not flat,
        "axis_labels": AXIS_LABELS[flat:],
        "multiscale": isinstance(data, list),
        "contrast_limits": stretch(cube, (len(cube) - 1) // 2),
        "metadata": layer_metadata(raster) | {SOURCE_KEY: (source,) if source else ()},
    }
    return data, options | frame.layer_options(None if flat else 0), "image"
