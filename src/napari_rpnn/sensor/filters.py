"""Separable linear filters on images, on any device.

Each is a banded matrix per axis, applied block by block to the last two axes of a tensor, with the image
mirrored at its edges. So any window of the output costs only its own pixels, and tiles have no seams.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.scene.lazy import Window

_BLOCK_INPUTS = 36
# Where each kernel is cut, in widths.
_REACH = {"gauss": 4, "long gauss": 5.5, "box": 0.5}


@dataclass(frozen=True)
class AxisFilter:
    """Output j of `count` weighs the `size` inputs by a `kernel` of some `width`, about `offset + step * j`."""

    kernel: str
    width: float
    size: int
    count: int
    step: float = 1.0
    offset: float = 0.0
    after: "AxisFilter | None" = None  #: A filter that makes the inputs.

    @property
    def stride(self) -> float:
        """How many of the first inputs lie between two outputs."""
        return self.step * (self.after.stride if self.after else 1)

    def weights(self, outputs: range) -> tuple[np.ndarray, slice]:
        """Return the dense matrix for some outputs, and the inputs that it takes."""
        if self.after is not None:
            matrix, between = replace(self, after=None).weights(outputs)
            earlier, inputs = self.after.weights(range(between.start, between.stop))
            return matrix @ earlier, inputs
        centres = self.offset + self.step * np.asarray(outputs)
        reach = math.ceil(_REACH.get(self.kernel, 1) * self.width)
        taps = np.floor(centres).astype(int)[:, None] + np.arange(-reach, reach + 2)
        distance = np.abs(taps - centres[:, None]) / self.width
        if self.kernel in ("gauss", "long gauss"):
            values = np.exp(-(distance**2) / 2) * (distance <= _REACH[self.kernel])
        elif self.kernel == "box":
            values = (distance < 0.5) * 1.0
        elif self.kernel == "linear":
            values = (1 - distance).clip(0)
        else:
            values = np.sinc(distance * self.width) * np.sinc(distance) * (distance < 1)
        taps %= 2 * self.size
        taps = np.minimum(taps, 2 * self.size - 1 - taps)
        first, stop = int(taps.min()), int(taps.max()) + 1
        matrix = np.zeros((len(centres), stop - first))
        np.add.at(matrix, (np.arange(len(centres))[:, None], taps - first), values)
        return matrix / matrix.sum(axis=1, keepdims=True), slice(first, stop)


@lru_cache(maxsize=512)
def _matrix(of: AxisFilter, outputs: range, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, slice]:
    matrix, inputs = of.weights(outputs)
    return torch.from_numpy(matrix).to(dtype).to(device), inputs


@lru_cache(maxsize=1024)
def _blocks(
    of: AxisFilter, outputs: range, device: torch.device, dtype: torch.dtype
) -> tuple[list[tuple[Tensor, slice]], slice]:
    """Return the matrices that make some outputs, and the span of the input that they count from."""
    # A block takes about `_BLOCK_INPUTS`: longer ones multiply more zeros, and shorter ones cost more calls.
    stride = of.stride * outputs.step
    length = max(int(min(320, _BLOCK_INPUTS / stride)), 16)
    small = len(outputs) * stride <= 4 * _BLOCK_INPUTS
    length = len(outputs) if small else math.ceil(len(outputs) / max(round(len(outputs) / length), 1))
    blocks = [_matrix(of, outputs[at : at + length], device, dtype) for at in range(0, len(outputs), length)]
    first, stop = min(taken.start for _, taken in blocks), max(taken.stop for _, taken in blocks)
    return [(m, slice(taken.start - first, taken.stop - first)) for m, taken in blocks], slice(first, stop)


def _join(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def apply_filters(image: Tensor, filters: Iterable[AxisFilter], window: Window | None = None) -> Tensor:
    """Filter the last two axes of an image, for the whole output or a window of it."""
    (rows, cols), window = filters, window or (slice(None), slice(None))
    down, rows_taken = _blocks(rows, range(rows.count)[window[0]], image.device, image.dtype)
    across, cols_taken = _blocks(cols, range(cols.count)[window[1]], image.device, image.dtype)
    image = image[..., rows_taken, cols_taken]
    # Products from the left run on whole rows and are the faster ones, so they take the larger image.
    if rows.stride < 1:
        image = _join([image[..., taken] @ matrix.T for matrix, taken in across], -1)
    image = _join([matrix @ image[..., taken, :] for matrix, taken in down], -2)
    if rows.stride >= 1:
        image = _join([image[..., taken] @ matrix.T for matrix, taken in across], -1)
    return image


def filter_matrix(of: AxisFilter, like: Tensor) -> tuple[Tensor, slice]:
    """Return a short filter as one dense matrix on the device of `like`, and the inputs that it takes."""
    return _matrix(of, range(of.count), like.device, like.dtype)


def gaussian(image: Tensor, std: float) -> Tensor:
    """Smooth (..., H, W) with a Gaussian whose standard deviation is `std` pixels."""
    rows, cols = (AxisFilter("gauss", std, size, size) for size in image.shape[-2:])
    return apply_filters(image, (rows, cols))


def box(image: Tensor, side: int, reverse: bool = False) -> Tensor:
    """Average (..., H, W) over `side` x `side` pixels, about each pixel. `reverse` mirrors an even window."""
    offset = 0 if side % 2 else 0.5 if reverse else -0.5
    rows, cols = (AxisFilter("box", side, size, size, 1, offset) for size in image.shape[-2:])
    return apply_filters(image, (rows, cols))


def high_pass(image: Tensor) -> Tensor:
    """Subtract a Gaussian blur of half a pixel. At the cube's scale, this best resembles the missing detail."""
    return image - gaussian(image, 0.5)


def local_mean(image: Tensor, weight: Tensor, std: float) -> Tensor:
    """Average (..., H, W) in a Gaussian window of `std` pixels, over the pixels that have `weight`."""
    return gaussian(image * weight, std) / gaussian(weight, std).clamp(min=1e-6)
