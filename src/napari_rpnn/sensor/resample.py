"""Separable linear operators on images: degradation, interpolation and smoothing.

Each is a banded matrix per axis, applied block by block to the last two axes of a tensor, with the image
mirrored at its edges. So any window of the output costs only its own pixels, and tiles have no seams.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.scene.geometry import Axis, Sensor
from napari_rpnn.scene.lazy import Window

_BLOCK_INPUTS = 36


@dataclass(frozen=True)
class _Filter:
    """Output j of `count` weighs the `size` inputs by a `kernel` of some `width`, about `offset + step * j`."""

    kernel: str
    width: float
    size: int
    count: int
    step: float = 1.0
    offset: float = 0.0
    after: "_Filter | None" = None  #: A filter that makes the inputs.

    def weights(self, outputs: range) -> tuple[np.ndarray, slice]:
        """The dense matrix for some outputs, and the inputs that it takes."""
        if self.after is not None:
            matrix, between = replace(self, after=None).weights(outputs)
            earlier, inputs = self.after.weights(range(between.start, between.stop))
            return matrix @ earlier, inputs
        centres = self.offset + self.step * np.asarray(outputs)
        reach = math.ceil({"gauss": 4, "box": 0.5}.get(self.kernel, 1) * self.width)
        taps = np.floor(centres).astype(int)[:, None] + np.arange(-reach, reach + 2)
        distance = np.abs(taps - centres[:, None]) / self.width
        if self.kernel == "gauss":
            values = np.exp(-(distance**2) / 2) * (distance <= 4)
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
def _matrix(of: _Filter, outputs: range, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, slice]:
    matrix, inputs = of.weights(outputs)
    return torch.from_numpy(matrix).to(dtype).to(device), inputs


@lru_cache(maxsize=1024)
def _blocks(
    of: _Filter, outputs: range, device: torch.device, dtype: torch.dtype
) -> tuple[list[tuple[Tensor, slice]], slice]:
    """The matrices that make some outputs, and the span of the input that they count from."""
    # A block takes about `_BLOCK_INPUTS`: longer ones multiply more zeros, and shorter ones cost more calls.
    stride = of.step * outputs.step * (of.after.step if of.after else 1)
    length = max(int(min(320, _BLOCK_INPUTS / stride)), 16)
    small = len(outputs) * stride <= 4 * _BLOCK_INPUTS
    length = len(outputs) if small else math.ceil(len(outputs) / max(round(len(outputs) / length), 1))
    blocks = [_matrix(of, outputs[at : at + length], device, dtype) for at in range(0, len(outputs), length)]
    first, stop = min(taken.start for _, taken in blocks), max(taken.stop for _, taken in blocks)
    return [(m, slice(taken.start - first, taken.stop - first)) for m, taken in blocks], slice(first, stop)


def _join(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _apply(image: Tensor, rows: _Filter, cols: _Filter, window: Window | None = None) -> Tensor:
    window = window or (slice(None), slice(None))
    down, rows_taken = _blocks(rows, range(rows.count)[window[0]], image.device, image.dtype)
    across, cols_taken = _blocks(cols, range(cols.count)[window[1]], image.device, image.dtype)
    image = image[..., rows_taken, cols_taken]
    # Products from the left run on whole rows and are the faster ones, so they take the larger image.
    if rows.step < 1:
        image = _join([image[..., taken] @ matrix.T for matrix, taken in across], -1)
    image = _join([matrix @ image[..., taken, :] for matrix, taken in down], -2)
    if rows.step >= 1:
        image = _join([image[..., taken] @ matrix.T for matrix, taken in across], -1)
    return image


def _down(axis: Axis, deviation: float, after: _Filter | None = None) -> _Filter:
    return _Filter("gauss", deviation, axis.fine, axis.coarse, axis.step, axis.offset, after)


def _up(axis: Axis, linear: bool = False) -> _Filter:
    kernel, width = ("linear", 1) if linear else ("lanczos", 3)
    return _Filter(kernel, width, axis.coarse, axis.fine, 1 / axis.step, -axis.offset / axis.step)


def degrade(image: Tensor, sensor: Sensor, window: Window | None = None) -> Tensor:
    """Blur (..., H, W) on the PAN's grid and sample it at the cube's pixels, or at a window of them."""
    return _apply(image, _down(sensor.rows, sensor.deviation), _down(sensor.cols, sensor.deviation), window)


def interpolate(image: Tensor, sensor: Sensor, window: Window | None = None, *, linear: bool = False) -> Tensor:
    """Bring (..., h, w) on the cube's grid to the PAN's, or to a window of it, by Lanczos-3 or linearly."""
    return _apply(image, _up(sensor.rows, linear), _up(sensor.cols, linear), window)


def interpolate_channels(image: Tensor, sensor: Sensor) -> Tensor:
    """Linear interpolation of a small (N, C, h, w), into the channels-last layout that convolutions take."""
    down, across = (
        _matrix(_up(axis, True), range(axis.fine), image.device, image.dtype) for axis in (sensor.rows, sensor.cols)
    )
    wide = across[0] @ image[..., down[1], across[1]].permute(0, 2, 3, 1)
    return (down[0] @ wide.flatten(2)).unflatten(2, wide.shape[2:]).permute(0, 3, 1, 2)


def round_trip(image: Tensor, sensor: Sensor) -> Tensor:
    """`degrade(interpolate(image))` for (..., h, w), as one filter at the cube's scale."""
    rows, cols = (_down(axis, sensor.deviation, _up(axis)) for axis in (sensor.rows, sensor.cols))
    return _apply(image, rows, cols)


def gaussian(image: Tensor, deviation: float) -> Tensor:
    """Smooth (..., H, W) with a Gaussian of `deviation` pixels."""
    rows, cols = (_Filter("gauss", deviation, size, size) for size in image.shape[-2:])
    return _apply(image, rows, cols)


def box(image: Tensor, side: int, reverse: bool = False) -> Tensor:
    """The mean of (..., H, W) over `side` x `side` pixels, about each pixel. `reverse` mirrors an even window."""
    offset = 0 if side % 2 else 0.5 if reverse else -0.5
    rows, cols = (_Filter("box", side, size, size, 1, offset) for size in image.shape[-2:])
    return _apply(image, rows, cols)


def high_pass(image: Tensor) -> Tensor:
    """What a Gaussian of half a pixel removes: at the cube's scale, the nearest thing to the missing detail."""
    return image - gaussian(image, 0.5)
