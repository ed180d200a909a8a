"""Making a large image in tiles that stay in the CPU's cache, on all cores."""

from collections.abc import Callable

import torch
from torch import Tensor

from napari_rpnn.backend.threads import for_each
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import tiles

TILE = 512


def tile_side(device: torch.device) -> int:
    """Return the side of the tiles in which a whole image is made on a device."""
    return TILE if device.type == "cpu" else 4 * TILE


def tiled(like: Tensor, make: Callable[[Window], Tensor]) -> Tensor:
    """Return an image of the shape and type of another, (..., H, W), of which `make` gives each tile."""
    windows = tiles(like.shape, tile_side(like.device))
    if len(windows) == 1:
        return make(windows[0])
    image = like.new_empty(like.shape)
    for_each(lambda window: image[..., *window].copy_(make(window)), windows, like.device)
    return image
