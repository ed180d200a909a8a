"""Which image layers make a pair."""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image

from napari_rpnn.errors import InputError
from napari_rpnn.scene.axes import MAX_SHARP_BANDS
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.placement import overlap
from napari_rpnn.scene.raster import Raster
from napari_rpnn.viewer.layers.frames import nominal_geometry
from napari_rpnn.viewer.layers.image_layers import is_mask_name
from napari_rpnn.viewer.layers.layer_input import LayerInput

_MAX_CAMERA_BANDS = 4  # Red, green, blue and near infrared.


def best_pair(layers: list[Image], cube: Image | None, pan: Image | None, new: Image | None) -> tuple[Any, Any]:
    """Return the newest pair that fits and includes the `new` layer, if any. Failing that, fill in each blank.

    A hyperspectral cube of the same ground goes before a newer one of few bands, such as Sentinel-2's 20 m bands.
    """
    images = [layer for layer in reversed(layers) if not is_mask_name(layer.name)]
    rasters = {layer: raster for layer in images if (raster := describe(layer, sharp=True))}
    counts = {layer: len(raster.data) for layer, raster in rasters.items()}
    singles = [layer for layer in rasters if counts[layer] == 1]
    stacks = [layer for layer in rasters if counts[layer] > 1]
    sharps = [layer for layer in rasters if counts[layer] <= MAX_SHARP_BANDS]
    ranks = {}
    for coarse, fine in product(stacks or singles, sharps):
        wanted = new in (coarse, fine) if new is not None else cube in (None, coarse) and pan in (None, fine)
        if not wanted or coarse is fine:
            continue
        raster, sensor = locate(coarse, rasters[fine])
        if raster and sensor and not _same_bands(raster, rasters[fine]):
            preferred = len(raster.data) > MAX_SHARP_BANDS and _same_ground(raster, rasters[fine], sensor)
            age = max(images.index(coarse), images.index(fine))
            ranks[coarse, fine] = (preferred, -age)
    if ranks:
        return max(ranks, key=lambda pair: ranks[pair])
    stacks.sort(key=lambda layer: (layer.rgb, layer in sharps))  # The likeliest cube comes first.
    if stacks and (cube is None or (pan is None and cube in sharps and stacks[0] not in sharps)):
        cube = next((layer for layer in stacks if layer is not pan), None)
    pans = singles + [layer for layer in sharps if cube in counts and counts[layer] < counts[cube]]
    return cube, pan or next(iter(pans), None)


def _same_bands(cube: Raster, fine: Raster) -> bool:
    """Check whether a finer image seems to be the cube's reference or result, and so not its sharp image."""
    if len(fine.data) != len(cube.data) or len(fine.data) == 1:
        return False
    if cube.wavelengths is None or fine.wavelengths is None:
        return len(fine.data) > _MAX_CAMERA_BANDS
    return np.allclose(cube.wavelengths, fine.wavelengths)


def _same_ground(cube: Raster, pan: Raster, sensor: Sensor) -> bool:
    """Check whether both have geotransforms, and overlap."""
    with suppress(InputError):
        return bool(cube.grid and pan.grid and overlap(sensor, cube.name, pan.name))
    return False


def describe(layer: Image | None, pan_shape: tuple[int, int] | None = None, *, sharp: bool = False) -> Raster | None:
    """Return a layer's raster, unread, or None if it holds no image that could be fused."""
    with suppress(InputError):
        return None if layer is None else LayerInput.of(layer, sharp=sharp).describe(pan_shape)
    return None


def locate(cube: Image | None, pan: Raster | None) -> tuple[Raster | None, Sensor | None]:
    """Return the raster of a cube's layer beside a PAN, and its geometry if the two fit."""
    raster = describe(cube, pan.data.shape[1:] if pan else None)
    return raster, nominal_geometry(raster, pan) if raster and pan else None
