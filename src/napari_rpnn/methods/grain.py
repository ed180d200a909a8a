"""Grain: the finest detail of a sharp image's colours that is not the ground's, as from a Bayer filter or noise.

The power of real ground falls toward the finest scale. A mix of the sharp bands whose power does not holds only grain
there. A band that the sharp image does not cover takes such mixes with large gains, and would show a maze.
"""

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, masked_quantile, upload
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window
from napari_rpnn.sensor.filters import box
from napari_rpnn.sensor.observation import dilate

_WHITE = (0.640, 0.0201)  # The shares of white noise's power in the finest range of frequency, and in the next.
# The ratio of those two powers over that of white noise, from which a mix holds some grain, and nothing else.
# Real ground has 0.1 to 0.4.
_SOME = 0.7
_ALL = 0.95
_OUTLYING = 10


def measure_grain(sharp: Tensor) -> Tensor | None:
    """Return the matrix (K, K) that takes the finest detail of `sharp` (K, N, H, W) to its grain, if it has any."""
    finest = _finest(sharp)
    power = dilate(finest.square().sum(0), 3)
    # A few hot pixels or a stripe would pass for grain in the whole image.
    usual = power <= _OUTLYING * masked_quantile(power[None], torch.ones_like(power), 0.8)
    first = gram(finest * usual) / _WHITE[0]
    second = gram(_finest(sharp - finest) * usual) / _WHITE[1]
    powers, axes = torch.linalg.eigh(second)
    whiten = axes / (powers.clamp(min=0) + 1e-6 * powers[-1] + 1e-20).sqrt()
    whitened = whiten.T @ first @ whiten
    flatness, turn = torch.linalg.eigh(whitened)
    mixes = (whiten @ turn).T
    # A fine pattern in the first principal component, such as crop rows, is the ground's, and raises the limit.
    start = max(_SOME, 2 * float(whitened[-1, -1]))
    shares = ((flatness - start) / (_ALL - _SOME)).clamp(0, 1)
    return upload(torch.linalg.solve(mixes, shares[:, None] * mixes), sharp.device) if shares.any() else None


def without_grain(sharp: Tensor, grain: Tensor) -> Tensor:
    """Return `sharp` (K, ..., H, W) less its `grain`."""

    def make(tile: Window) -> Tensor:
        around = add_margin(tile, 1, sharp.shape[-2:])
        finest = _finest(sharp[..., *around])[..., *relative_window(tile, around)]
        return sharp[..., *tile] - combine(grain, finest)

    return tiled(sharp, make)


def _finest(image: Tensor) -> Tensor:
    """Subtract the binomial mean (1, 2, 1), which holds nothing at all of the Nyquist frequency."""
    return image - box(box(image, 2), 2, reverse=True)
