"""Making a large image in tiles that stay in the CPU's cache, on all cores."""

from collections.abc import Callable

import torch
from torch import Tensor

from napari_rpnn.backend.threads import for_each
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import tiles

TILE = 512


def tile_side(device: torch.device, on_cpu: int | None = None) -> int:
    """Return the side of the tiles in which a whole image is made on a device."""
    side = on_cpu or TILE
    return side if device.type == "cpu" else 4 * side


def tiled(like: Tensor, make: Callable[[Window], Tensor], side_on_cpu: int | None = None) -> Tensor:
    """Return an image of the shape and type of another, (..., H, W), of which `make` gives each tile."""
    windows = tiles(like.shape, tile_side(like.device, side_on_cpu))
    if len(windows) == 1:
        return make(windows[0])
    image = like.new_empty(like.shape)
    for_each(lambda window: image[..., *window].copy_(make(window)), windows, like.device)
    return image
