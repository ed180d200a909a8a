"""The sharp image without its noise on calm ground, such as open water.

A band takes a share of the sharp bands directly, beside its key bands. The network has not weighed that share.
"""

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import masked_quantile
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import degrade, upsample

_BY_CHANCE = 1.5  # The local power of noise varies by about this factor.
_WINDOW = 2.0  # In which the two images are compared, in cube pixels.
# The share of the sharp image's high pass that the cube shows: by chance for noise, and at least for real ground.
_BY_NOISE = 0.25
_CONFIRMED = 0.6


def least_power(detail_power: Tensor, weight: Tensor) -> float:
    """Return nearly the least local power of some detail, (..., h, w). The image's noise has no more than that."""
    return float(masked_quantile(gaussian(detail_power, 0.7)[None], weight, 0.03)[0])


def calm_share(detail_power: Tensor, least: float) -> Tensor:
    """Return 1 where some detail is as weak as its `least_power`, and toward 0 as it is stronger."""
    return (_BY_CHANCE * least / (gaussian(detail_power, 0.7) + 1e-20)).clamp(max=1)


def sharp_detail_power(block: Block) -> Tensor:
    """Return the power (..., h, w) of all that `calmed_sharp` could take from the sharp bands."""
    smooth = _smooth(block)
    sensor = block.sensor

    def power(tile: Window) -> Tensor:
        return upsample(smooth, sensor, tile, linear=True).sub_(block.sharp[..., *tile]).square_().sum(0)

    return degrade(tiled(block.sharp[0], power), sensor)


def calmed_sharp(block: Block, least: float) -> tuple[Tensor, Tensor]:
    """Smooth the sharp bands where they are calm and the cube does not confirm what they show.

    Return them, (K, H, W), and what that adds to the degraded ones, (K, h, w).
    """
    calm = calm_share(sharp_detail_power(block), least)
    # Without this weight, a shore would outweigh all the water near it.
    observed, predicted = (calm * high_pass(images) for images in (block.sharp_low, block.predicted))
    shared, whole = gaussian(torch.stack([observed * predicted, observed.square()]).sum(1), _WINDOW)
    noise = calm * ((_CONFIRMED - shared / (whole + 1e-20)) / (_CONFIRMED - _BY_NOISE)).clamp(0, 1)
    coarse = torch.cat([noise[None], _smooth(block)])

    def blend(tile: Window) -> Tensor:
        share, smooth = upsample(coarse, block.sensor, tile, linear=True).tensor_split([1])
        return block.sharp[..., *tile].lerp(smooth, share)

    return tiled(block.sharp, blend), noise * (coarse[1:] - block.sharp_low)


def _smooth(block: Block) -> Tensor:
    """Return the degraded sharp bands with the cube's high pass in place of their own. That blurs no shore."""
    return block.predicted + gaussian(block.sharp_low - block.predicted, 1.0)
