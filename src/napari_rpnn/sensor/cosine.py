"""Moving and blurring a band at the cube's own scale, through its cosine series.

Unlike a short interpolation kernel, the series keeps the power of noise the same at any shift, so that noise does not
draw an estimated shift toward half a pixel.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import upload


def move_with_derivatives(image: Tensor, offset: np.ndarray, added: np.ndarray, variance: np.ndarray) -> Tensor:
    """Resample (N, h, w) at each pixel plus `offset`, and blur it by the `added` variance, which may be negative.

    Each argument has a value for each axis, in cube pixels. The result, (4, N, h, w), also holds the derivatives by
    the two offsets, and by the logarithm of a blur whose whole `variance` is given.
    """
    down, across = (
        upload(_filters(size, by, more), image.device, image.dtype)
        for size, by, more in zip(image.shape[-2:], offset, added, strict=True)
    )
    rows = down[:, None] @ image
    plain, by_col, twice_by_col = rows[0] @ across[:, None].mT
    by_row, twice_by_row = rows[1:] @ across[0].T
    return torch.stack([plain, by_row, by_col, float(variance[0]) * twice_by_row + float(variance[1]) * twice_by_col])


def _filters(size: int, offset: float, added: float) -> np.ndarray:
    """Return the matrices that move and blur `size` mirrored pixels, and give two derivatives: (3, size, size)."""
    frequency = np.pi * np.arange(size) / size
    phase = (np.arange(size)[:, None] + 0.5 + offset) * frequency
    response = np.exp(-added * frequency**2 / 2)
    waves = np.stack([np.cos(phase), -frequency * np.sin(phase), -(frequency**2) * np.cos(phase)])
    return (waves * response) @ _transform(size)


@lru_cache(maxsize=8)
def _transform(size: int) -> np.ndarray:
    return np.linalg.inv(np.cos((np.arange(size)[:, None] + 0.5) * np.pi * np.arange(size) / size))
