"""A band as the methods compute on it: standardised, with its nodata inpainted."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True, eq=False)
class CubeBand:
    """One band of the cube in a block, (h, w), or in a sample, (N, h, w). In its units it is `values * scale + mean`.

    Attributes:
        index: Its place in the scene.
        values: Standardised, and with its nodata inpainted.
        valid: False for nodata.
        nodata: Where it is nodata, on the CPU, or None if that is nowhere.
        weight: 1 where the band and the PAN under it are valid, else 0.
        mean: Of the valid pixels.
        scale: Their standard deviation, or 1 for a constant band.
    """

    index: int
    values: Tensor
    valid: Tensor
    nodata: np.ndarray | None
    weight: Tensor
    mean: float
    scale: float


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    """Average `values` over the pixels whose `weight` is 1."""
    return (values * weight).sum() / weight.sum().clamp(min=1)


def moments(image: np.ndarray) -> tuple[float, float]:
    """Return the mean and standard deviation of an image's finite pixels, summed in float64; 1 for a constant."""
    count = 0
    total = 0.0
    squares = 0.0
    origin = None  # Sums about the first value keep their digits.
    for strip in np.array_split(image, 1 + image.size // 2**18):
        values = strip[np.isfinite(strip)].astype(np.float64)
        if values.size:
            origin = values[0] if origin is None else origin
            values -= origin
            count += values.size
            total += values.sum()
            squares += np.square(values).sum()
    if origin is None:
        return 0.0, 1.0
    mean = total / count
    variance = max(squares / count - mean**2, 0)
    return float(origin + mean), float(np.sqrt(variance) or 1)


def inpaint_nodata(image: Tensor, valid: Tensor) -> Tensor:
    """Fill the invalid pixels of (..., h, w) smoothly from the valid ones, through a pyramid (Gortler et al. 1996)."""
    image = torch.where(valid, image, 0)
    # Asking a GPU whether anything is left to fill would cost more than the smaller levels do.
    if max(image.shape[-2:]) == 1 or (image.device.type == "cpu" and valid.all()):
        return image
    return torch.where(valid, image, half_resolution(image, valid))


def half_resolution(image: Tensor, valid: Tensor) -> Tensor:
    """Average the valid pixels of (..., h, w) to half the resolution, inpaint that, and interpolate it back."""
    rows, cols = image.shape[-2:]
    stacked = torch.stack([image * valid, valid.float()]).reshape(2, -1, rows, cols)
    sums, share = functional.avg_pool2d(stacked, 2, ceil_mode=True)
    half = inpaint_nodata(sums / share.clamp(min=1e-6), share > 0)
    return functional.interpolate(half[None], scale_factor=2, mode="bilinear")[0, :, :rows, :cols].reshape(image.shape)
