"""Separable linear filters on images, on any device.

Each is a banded matrix per axis, applied block by block to the last two axes of a tensor, with the image
mirrored at its edges. So any window of the output costs only its own pixels, and tiles have no seams.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.caching import cached
from napari_rpnn.backend.threads import for_each
from napari_rpnn.backend.transfer import upload
from napari_rpnn.scene.lazy import Window

# How many inputs a block takes: longer ones multiply more zeros, and shorter ones cost more calls.
_CPU_BLOCK = 24
_GPU_BLOCK = 512
_MOST_BLOCKS_AS_ONE = 6  # A filter that is no longer than so many blocks is one dense matrix.
_STRIP = 2**20  # The CPU takes more than two times this many values in strips, on all cores.
_GAUSSIAN_REACH = 4  # In standard deviations.
_NARROW = 0.5  # The standard deviation in pixels under which a Gaussian is sampled on a finer grid.
_NARROW_OVERSAMPLING = 4
_NO_BLUR = 0.1  # A Gaussian so narrow does not reach the next pixel.


@dataclass(frozen=True)
class AxisFilter:
    """A filter along one axis: output j weighs the inputs by a kernel about the place `offset + step * j`.

    Attributes:
        kernel: "gauss", "linear" or "lanczos".
        width: The standard deviation of a Gaussian, or the radius of another kernel, in inputs.
        size: The number of inputs.
        count: The number of outputs.
        step: How many inputs lie between two outputs.
        offset: Where the first output lies.
        after: A filter that makes the inputs.
        spread: The variance of a blur that Lanczos interpolation adds, or takes away if it is negative.
    """

    kernel: str
    width: float
    size: int
    count: int
    step: float = 1.0
    offset: float = 0.0
    after: "AxisFilter | None" = None
    spread: float = 0.0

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
        reach = math.ceil(self.width * (_GAUSSIAN_REACH if self.kernel == "gauss" else 1))
        taps = np.floor(centres).astype(int)[:, None] + np.arange(-reach, reach + 2)
        values = self._kernel_at(np.abs(taps - centres[:, None]) / self.width)
        # The image is mirrored at its edges.
        taps %= 2 * self.size
        taps = np.minimum(taps, 2 * self.size - 1 - taps)
        first = int(taps.min())
        stop = int(taps.max()) + 1
        matrix = np.zeros((len(centres), stop - first))
        np.add.at(matrix, (np.arange(len(centres))[:, None], taps - first), values)
        return matrix / matrix.sum(axis=1, keepdims=True), slice(first, stop)

    def _kernel_at(self, distance: np.ndarray) -> np.ndarray:
        """Return the kernel's values at distances that are given in its widths."""
        if self.kernel == "gauss":
            return np.exp(-(distance**2) / 2) * (distance <= _GAUSSIAN_REACH)
        if self.kernel == "linear":
            return (1 - distance).clip(0)
        return _blurred_sinc(distance * self.width, self.spread) * np.sinc(distance) * (distance < 1)


def interpolator(size: int, count: int, step: float, offset: float, linear: bool = False) -> AxisFilter:
    """Return the filter that interpolates by Lanczos-3, or linearly."""
    kernel, radius = ("linear", 1) if linear else ("lanczos", 3)
    return AxisFilter(kernel, radius, size, count, step, offset)


def sampled_gaussian(
    std: float, size: int, count: int, step: float, offset: float, after: AxisFilter | None = None
) -> AxisFilter:
    """Return the filter that blurs and samples. It interpolates first if the Gaussian would fall between the pixels."""
    if std >= _NARROW:
        return AxisFilter("gauss", std, size, count, step, offset, after)
    times = _NARROW_OVERSAMPLING
    first = (1 / times - 1) / 2
    finer = replace(interpolator(size, size * times, 1 / times, first), after=after)
    finer_std = max(std * times, 0.6)
    return AxisFilter("gauss", finer_std, size * times, count, step * times, (offset - first) * times, finer)


def _blurred_sinc(distance: np.ndarray, variance: float) -> np.ndarray:
    """Return the kernel whose response is a Gaussian's up to the Nyquist frequency, and 0 beyond."""
    if not variance:
        return np.sinc(distance)
    frequencies = (np.arange(32) + 0.5) * np.pi / 32
    return np.cos(distance[..., None] * frequencies) @ np.exp(-variance * frequencies**2 / 2) / 32


@cached
def _blocks(
    of: AxisFilter, outputs: range, device: torch.device, dtype: torch.dtype
) -> tuple[list[tuple[Tensor, slice]], slice]:
    """Return the matrices that make some outputs, and the span of the input that they count from."""
    length = _block_length(len(outputs), of.stride * outputs.step, device)
    blocks = [of.weights(outputs[at : at + length]) for at in range(0, len(outputs), length)]
    first = min(taken.start for _, taken in blocks)
    stop = max(taken.stop for _, taken in blocks)
    # One upload costs a GPU less than many.
    joined = upload(np.concatenate([matrix.ravel() for matrix, _ in blocks]), device, dtype)
    parts = joined.split([matrix.size for matrix, _ in blocks])
    uploaded = [
        (values.view(matrix.shape), slice(taken.start - first, taken.stop - first))
        for values, (matrix, taken) in zip(parts, blocks, strict=True)
    ]
    return uploaded, slice(first, stop)


def _block_length(outputs: int, stride: float, device: torch.device) -> int:
    """Return how many of some `outputs` a block makes, such that all blocks are about as long."""
    inputs = _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK
    if outputs * stride <= _MOST_BLOCKS_AS_ONE * inputs:
        return outputs
    wanted = max(int(min(9 * inputs - 4, inputs / stride)), 16)
    blocks = max(round(outputs / wanted), 1)
    return math.ceil(outputs / blocks)


def _join(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def apply_filters(image: Tensor, filters: Iterable[AxisFilter], window: Window | None = None) -> Tensor:
    """Filter the last two axes of an image, for the whole output or a window of it."""
    rows, cols = filters
    window = window or (slice(None), slice(None))
    down = range(rows.count)[window[0]]
    across = range(cols.count)[window[1]]
    size = math.prod(image.shape[:-2]) * len(down) * len(across) * max(rows.stride * cols.stride, 1)
    if size <= 2 * _STRIP or image.device.type != "cpu" or image.requires_grad:
        return _filtered(image, rows, down, cols, across)
    result = image.new_empty(*image.shape[:-2], len(down), len(across))
    step = max(int(len(down) * _STRIP / size), 32)

    def make(top: int) -> None:
        result[..., top : top + step, :] = _filtered(image, rows, down[top : top + step], cols, across)

    for_each(make, range(0, len(down), step), image.device)
    return result


def _filtered(image: Tensor, rows: AxisFilter, made_rows: range, cols: AxisFilter, made_cols: range) -> Tensor:
    down, rows_taken = _blocks(rows, made_rows, image.device, image.dtype)
    across, cols_taken = _blocks(cols, made_cols, image.device, image.dtype)
    image = image[..., rows_taken, cols_taken]
    # Products from the left run on whole rows and are the faster ones, so they take the larger image.
    if rows.stride < 1:
        image = _join([image[..., taken] @ matrix.T for matrix, taken in across], -1)
    image = _join([matrix @ image[..., taken, :] for matrix, taken in down], -2)
    if rows.stride >= 1:
        image = _join([image[..., taken] @ matrix.T for matrix, taken in across], -1)
    return image


@cached
def filter_matrix(of: AxisFilter, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, slice]:
    """Return a short filter as one dense matrix, and the inputs that it takes."""
    matrix, inputs = of.weights(range(of.count))
    return upload(matrix, device, dtype), inputs


def gaussian(image: Tensor, std: float | tuple[float, float]) -> Tensor:
    """Smooth (..., H, W) with a Gaussian whose standard deviation is `std` pixels, or one such down and across."""
    down, across = std if isinstance(std, tuple) else (std, std)
    rows, cols = image.shape[-2:]
    if max(rows, cols) <= _MOST_BLOCKS_AS_ONE * _CPU_BLOCK and image.numel() <= 2 * _STRIP:
        # This is called thousands of times on small images, where planning blocks would take longer than filtering.
        left, right = _gaussian_matrices(down, across, rows, cols, image.device, image.dtype)
        return left @ image @ right
    return apply_filters(image, (_gaussian_filter(down, rows), _gaussian_filter(across, cols)))


def _gaussian_filter(std: float, size: int) -> AxisFilter:
    return AxisFilter("gauss", std or _NO_BLUR, size, size)


@cached
def _gaussian_matrices(
    down: float, across: float, rows: int, cols: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    left = filter_matrix(_gaussian_filter(down, rows), device, dtype)[0]
    right = filter_matrix(_gaussian_filter(across, cols), device, dtype)[0]
    return left, right.T


def box(image: Tensor, side: int, reverse: bool = False) -> Tensor:
    """Average (..., H, W) over `side` x `side` pixels, about each pixel. `reverse` mirrors an even window."""
    before = (side - reverse) // 2
    for axis in (-2, -1):
        image = _running_sum(_mirrored(image, axis, before, side - 1 - before), axis, side)
    return image / side**2


def _running_sum(image: Tensor, axis: int, side: int) -> Tensor:
    """Sum each `side` pixels along an axis, from runs of 1, 2, 4 ... A CPU takes twice as long by a matrix."""
    size = image.shape[axis] - side + 1
    sums = image
    terms = []
    for bit in range(side.bit_length()):
        run = 2**bit
        if run > 1:
            length = sums.shape[axis] - run // 2
            sums = sums.narrow(axis, 0, length) + sums.narrow(axis, run // 2, length)
        if side & run:
            terms.append(sums.narrow(axis, side % run, size))
    return sum(terms[1:], terms[0])


def _mirrored(image: Tensor, axis: int, before: int, after: int) -> Tensor:
    while before or after:
        size = image.shape[axis]
        first = min(before, size)
        last = min(after, size)
        ends = image.narrow(axis, 0, first).flip(axis), image.narrow(axis, size - last, last).flip(axis)
        image = torch.cat([ends[0], image, ends[1]], axis)
        before -= first
        after -= last
    return image


def high_pass(image: Tensor) -> Tensor:
    """Subtract a Gaussian blur of half a pixel. At the cube's scale, this best resembles the missing detail."""
    return image - gaussian(image, 0.5)


def gradient(image: Tensor) -> Tensor:
    """Return the slopes of (H, W) down and across, (2, H, W), by central differences."""
    padded = _mirrored(_mirrored(image, 0, 1, 1), 1, 1, 1)
    down = padded[2:, 1:-1] - padded[:-2, 1:-1]
    across = padded[1:-1, 2:] - padded[1:-1, :-2]
    return torch.stack([down, across]) / 2


def local_mean(image: Tensor, weight: Tensor, std: float) -> Tensor:
    """Average (..., H, W) in a Gaussian window of `std` pixels, over the pixels that have `weight`."""
    return gaussian(image * weight, std) / gaussian(weight, std).clamp(min=1e-6)
