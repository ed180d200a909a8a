"""Quality maps: a band's local correlation with the PAN, and the correlation between bands."""

import numpy as np
import torch

from napari_rpnn.methods.cube_band import moments
from napari_rpnn.methods.rpnn.losses import local_correlation
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.windows import add_margin, relative_window, tiles
from napari_rpnn.sensor.filters import box

_TILE = 1024  # In pixels. It bounds the memory that a large band takes.
_SAMPLE_SIDE = 200


def pan_correlation(image: np.ndarray, pan: np.ndarray, side: int) -> np.ndarray:
    """Return the correlation of two (row, col) images in `side` x `side` windows, with NaN next to nodata."""
    rho = np.empty(image.shape, np.float32)
    image_mean, image_scale = moments(image)
    pan_mean, pan_scale = moments(pan)
    for window in tiles(image.shape, _TILE):
        wide = add_margin(window, side, image.shape)
        x = torch.from_numpy((image[wide] - image_mean) / image_scale)
        y = torch.from_numpy((pan[wide] - pan_mean) / pan_scale)
        near_nodata = box((x + y).isnan().float(), side) > 0
        part = local_correlation(x.nan_to_num(), y.nan_to_num(), side).clamp(-1, 1)
        part = part.masked_fill(near_nodata, torch.nan)
        rho[window] = part[relative_window(window, wide)].numpy()
    return rho


def correlation_matrix(cube: LazyCube, usable: np.ndarray) -> np.ndarray:
    """Return the correlation matrix of the `usable` bands, (band, band), from up to 200 x 200 sampled pixels."""
    step = 1 + max(cube.shape[1:]) // _SAMPLE_SIDE
    bands = np.flatnonzero(usable)
    pixels = torch.from_numpy(cube[bands, ::step, ::step]).flatten(1).double()
    pixels = (pixels - pixels.nanmean(1, keepdim=True)).nan_to_num()
    pixels /= pixels.norm(dim=1, keepdim=True)
    matrix = np.full((len(cube), len(cube)), np.nan)
    matrix[np.ix_(bands, bands)] = (pixels @ pixels.T).numpy()
    return matrix
