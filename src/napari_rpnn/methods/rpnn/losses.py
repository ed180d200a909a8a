"""The two terms of the paper's loss, as maps. Images are (..., H, W) and standardised."""

import torch
from torch import Tensor

from napari_rpnn.sensor.filters import box

# A local variance under this is float32's rounding, and a correlation with it would be noise.
_FLAT = 1e-6
#: rho_max is estimated in windows this many times as wide as sigma, since its images are smooth.
BOUND_WINDOWS = 6


def covariances(x: Tensor, y: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return var(x), var(y) and cov(x, y) in the `side` x `side` window about each pixel."""
    mean_x = box(x, side)
    mean_y = box(y, side)
    return (
        (box(x * x, side) - mean_x * mean_x).clamp(min=0),
        (box(y * y, side) - mean_y * mean_y).clamp(min=0),
        box(x * y, side) - mean_x * mean_y,
    )


def local_correlation(x: Tensor, y: Tensor, side: int) -> Tensor:
    """Return rho = cov(x, y) / sqrt(var(x) var(y)) in the `side` x `side` window about each pixel."""
    var_x, var_y, covariance = covariances(x, y, side)
    return covariance * torch.rsqrt((var_x + _FLAT) * (var_y + _FLAT))


def correlation_gap(fused: Tensor, pan: Tensor, rho_max: Tensor, sigma: int) -> Tensor:
    """Return the paper's spatial loss: |rho_max - rho| between the fused band and the PAN."""
    return (rho_max - local_correlation(fused, pan, sigma)).abs()
