"""Keeping clouds and changed ground from bending a regression of the degraded sharp bands on the cube's bands.

The weights are those of iteratively reweighted least squares, by Cauchy's function (Holland and Welsch 1977).
Images are stacks of (K, N, h, w), and masks and weights are (N, h, w).
"""

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import download, masked_quantile
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.observation import dilate

#: Glare is left out if the rest then has less than this share of the misfit. Land in a scene of water is kept so.
WITHOUT_GLARE = 0.7
_STRONG = 3  # Times the usual local power, from which a pixel counts less in a first regression.
# How far glare and its fringe lie above the median, in ranges of the ordinary ground.
_CORE = 3
_FRINGE = 1
_MOST_GLARE = 0.6
_BLANK = 1e-4  # A range of standardised values that is under any sensor's noise.
_BLANK_EDGE = 4  # The cube pixels across which an edge is blurred.
_MEDIAN_PIXELS = 20_000


def without_glare(image: Tensor, other: Tensor, mask: Tensor) -> Tensor | None:
    """Return a `mask` without the areas that are far brighter than the ground in either stack, if it has any.

    Weights alone do not stop a cloud, since a high pass spreads it over the ground beside it.
    """
    images = torch.cat([image, other])
    low, middle, high = (masked_quantile(images, mask, share)[:, None, None, None] for share in (0.1, 0.5, 0.7))
    height = ((images - middle) / (high - low + 1e-20)).amax(0) * mask
    glare = (height > _CORE).float()
    for _ in range(3):
        glare = dilate(glare, 1) * (height > _FRINGE)
    glare = dilate(glare, 1) * mask
    share = float(glare.sum() / mask.sum().clamp(min=1))
    return mask - glare if 0 < share < _MOST_GLARE else None


def without_blank(image: Tensor, other: Tensor, mask: Tensor) -> Tensor | None:
    """Return a `mask` without the areas where either standardised stack is constant, as in a collar, if it has any."""
    blank = (torch.minimum(_local_range(image), _local_range(other)) < _BLANK) * mask
    return mask * (1 - dilate(blank, _BLANK_EDGE)) if blank.any() else None


def without_calm(image: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """Return the part of a `mask` where both stacks vary far more than usual, as a town does in a sea of noise."""
    ranges = torch.stack([_local_range(image), _local_range(other)])
    usual = masked_quantile(ranges, mask)[:, None, None, None]
    varied = (ranges > _STRONG * usual).all(0)
    return mask * dilate(varied.float(), 2)


def cautious_weight(image: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """Weigh each pixel of (N, h, w) from 0 to 1 for a first regression, less where either stack varies unusually.

    A cloud in one image varies far more than the ground. A plain regression would fit it, and so hide it.
    """
    powers = torch.stack([_local_power(image, mask), _local_power(other, mask)])
    usual = _STRONG * masked_quantile(powers, mask, 0.6) + 1e-20
    return mask / (1 + (powers / usual[:, None, None, None]).sum(0)).square()


def robust_weight(left: Tensor, signal: Tensor, mask: Tensor) -> Tensor:
    """Weigh each pixel of (N, h, w) by how usual the residual is around it, from 0 to 1.

    `left` and `signal` are (K, N, h, w). What is usual is judged where both images have texture, and not on water.
    """
    error = _local_power(left, mask)
    signal_power = _local_power(signal, mask)
    texture = torch.minimum(signal_power, _local_power(signal - left, mask)).sqrt() * mask
    usual = _weighted_median(error, texture)
    return 1 / (1 + error / (3 * usual + 1e-4 * (signal_power * mask).mean() + 1e-20))


def _local_power(images: Tensor, mask: Tensor) -> Tensor:
    return local_mean(images.square().sum(0), mask, 1)


def _local_range(images: Tensor) -> Tensor:
    """Return the largest range that any of the images has in 3 x 3 pixels."""
    return (dilate(images, 1) + dilate(-images, 1)).amax(0)


def _weighted_median(image: Tensor, weight: Tensor) -> float:
    """It is taken on the CPU, since CUDA's cumulative sum differs from run to run."""
    step = 1 + image.numel() // _MEDIAN_PIXELS
    values, weights = download(torch.stack([image, weight]).flatten(1)[:, ::step])
    order = values.argsort()
    cumulative = weights[order].cumsum()
    middle = (cumulative < cumulative[-1] / 2).sum()
    return float(values[order[middle]])
