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
# Under any sensor's noise, and the cube pixels across which an edge is blurred.
_BLANK = 1e-4
_BLANK_EDGE = 4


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
    return mask - glare if 0 < float(glare.sum() / mask.sum().clamp(min=1)) < _MOST_GLARE else None


def without_blank(image: Tensor, other: Tensor, mask: Tensor) -> Tensor | None:
    """Return a `mask` without the areas where either standardised stack is constant, as in a collar, if it has any."""
    spans = torch.stack([(dilate(x, 1) + dilate(-x, 1)).amax(0) for x in (image, other)])
    blank = (spans.amin(0) < _BLANK) * mask
    return mask * (1 - dilate(blank, _BLANK_EDGE)) if blank.any() else None


def without_calm(image: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """Return the part of a `mask` where both stacks vary far more than usual, as a town does in a sea of noise."""
    spans = torch.stack([(dilate(x, 1) + dilate(-x, 1)).amax(0) for x in (image, other)])
    return mask * dilate((spans > _STRONG * masked_quantile(spans, mask)[:, None, None, None]).all(0).float(), 2)


def cautious_weight(image: Tensor, other: Tensor, mask: Tensor) -> Tensor:
    """Weigh each pixel of (N, h, w) from 0 to 1 for a first regression, less where either stack varies unusually.

    A cloud in one image varies far more than the ground. A plain regression would fit it, and so hide it.
    """
    powers = torch.stack([local_mean(x.square().sum(0), mask, 1) for x in (image, other)])
    usual = _STRONG * masked_quantile(powers, mask, 0.6) + 1e-20
    return mask / (1 + (powers / usual[:, None, None, None]).sum(0)).square()


def robust_weight(left: Tensor, signal: Tensor, mask: Tensor) -> Tensor:
    """Weigh each pixel of (N, h, w) by how usual the residual is around it, from 0 to 1.

    `left` and `signal` are (K, N, h, w). What is usual is judged where both images have texture, and not on water.
    """
    error, signal_power, other = (local_mean(x.square().sum(0), mask, 1) for x in (left, signal, signal - left))
    step = 1 + error.numel() // 20_000
    # The weighted median is taken on the CPU, since CUDA's cumulative sum differs from run to run.
    errors, weights = download(
        torch.stack([error, torch.minimum(signal_power, other).sqrt() * mask]).flatten(1)[:, ::step]
    )
    cumulative_weight = weights[order := errors.argsort()].cumsum()
    usual = float(errors[order[(cumulative_weight < cumulative_weight[-1] / 2).sum()]])
    return 1 / (1 + error / (3 * usual + 1e-4 * (signal_power * mask).mean() + 1e-20))
