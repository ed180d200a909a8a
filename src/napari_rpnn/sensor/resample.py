"""The sensor model's two operators, on any device: `degrade` to the cube's grid and `upsample` to the PAN's.

Where rows map to rows and columns to columns, each is one separable filter. Otherwise a separable filter makes a
smooth lattice, which is then sampled at scattered positions. Neither input image is ever warped itself.
"""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.caching import cached
from napari_rpnn.backend.devices import CPU
from napari_rpnn.backend.transfer import upload
from napari_rpnn.scene.geometry import AnySensor, Sensor, SensorStack
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.filters import AxisFilter, apply_filters, filter_matrix, interpolator, sampled_gaussian
from napari_rpnn.sensor.scattered import degrade_scattered, sample_blurred

_ALL = (slice(None), slice(None))
_NONE = np.zeros(2)
_NODES_PER_CELL = 12  # Of a field, between which the cube coordinates of PAN pixels are interpolated linearly.


def degrade(image: Tensor, sensor: AnySensor) -> Tensor:
    """Blur (..., H, W) on the PAN's grid and sample it at the cube's pixels: (..., h, w).

    The Gaussian is cut at 4 standard deviations, which errs by about 1e-4.
    """
    if sensor.separable:
        return apply_filters(image, (_down(sensor.parts[0], axis) for axis in (0, 1)))
    return degrade_scattered(image, sensor)


def degrade_with_derivatives(image: Tensor, sensor: AnySensor) -> Tensor:
    """Return `degrade` and its four derivatives, stacked as (5, ..., h, w).

    They are by a shift down and right in PAN pixels, and by the logarithms of the blur down and across.
    """
    values = sample_blurred(image, sensor, [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2)])
    for axis, blur in enumerate(sensor.parts[0].blur):
        values[3 + axis] *= blur**2  # By the heat equation, d / d(ln s) = s^2 d^2 / dx^2.
    return values


def upsample(image: Tensor, sensor: AnySensor, window: Window | None = None, *, linear: bool = False) -> Tensor:
    """Bring (..., h, w) on the cube's grid to the PAN's, or to a window of it, by Lanczos-3 or linearly."""
    first = sensor.parts[0]
    if sensor.separable:
        return apply_filters(image, (_up(first, 0, linear), _up(first, 1, linear)), window)
    factor = 1 if linear else min(max(math.ceil(first.ratio), 4), 8)
    grid, starts, extents = _sampling_grid(sensor, window, image.device, image.dtype)
    counts = [extent * factor + 1 for extent in extents]
    filters = (
        interpolator(size, count, 1 / factor, start, linear)
        for size, count, start in zip(first.coarse, counts, starts, strict=True)
    )
    lattice = apply_filters(image, filters).reshape(-1, len(grid), *counts).transpose(0, 1)
    fine = functional.grid_sample(lattice, grid, align_corners=True).transpose(0, 1)
    return fine.reshape(*image.shape[:-2], *grid.shape[1:3])


def upsample_channels(image: Tensor, sensor: Sensor) -> Tensor:
    """Interpolate a small (N, C, h, w) linearly, into the channels-last layout that convolutions take."""
    if sensor.separable:
        down, rows = filter_matrix(_up(sensor, 0, linear=True), image.device, image.dtype)
        across, cols = filter_matrix(_up(sensor, 1, linear=True), image.device, image.dtype)
        wide = across @ image[..., rows, cols].permute(0, 2, 3, 1)
        return (down @ wide.flatten(2)).unflatten(2, wide.shape[2:]).permute(0, 3, 1, 2)
    if image.device.type != "cpu":
        with nullcontext() if image.element_size() > 2 else torch.autocast(image.device.type, enabled=False):
            return upsample(image.float(), sensor, linear=True).to(image.dtype, memory_format=torch.channels_last)
    # A CPU is several times as fast if it weighs all channels of a pixel at once.
    pixels = image.permute(2, 3, 0, 1).flatten(2).flatten(0, 1)
    with torch.autocast("cpu", enabled=False):
        places, weights = _corners(sensor)
        fine = functional.embedding_bag(places, pixels, mode="sum", per_sample_weights=weights.to(pixels.dtype))
    return fine.reshape(*sensor.fine, *image.shape[:2]).permute(2, 3, 0, 1)


@lru_cache(4)
def _corners(sensor: Sensor) -> tuple[Tensor, Tensor]:
    """Return the flat indices of the four cube pixels about each PAN pixel, and their bilinear weights: (H W, 4)."""
    rows, cols = sensor.coarse
    down, across = cube_coordinates(sensor, None, CPU)
    down = down.clamp_(0, rows - 1).flatten()
    across = across.clamp_(0, cols - 1).flatten()
    top = down.int()
    left = across.int()
    steps = torch.tensor([0, 1, cols, cols + 1], dtype=torch.int32)
    below = down - top
    right = across - left
    weights = [(1 - below) * (1 - right), (1 - below) * right, below * (1 - right), below * right]
    places = (top * cols + left)[:, None] + steps
    return places.clamp_(max=rows * cols - 1), torch.stack(weights, 1)


def round_trip(image: Tensor, sensor: AnySensor) -> Tensor:
    """Return `degrade(upsample(image))` for (..., h, w), as one filter at the cube's scale.

    A smooth warp is undone on the way back, so it is left out.
    """
    first_part = sensor.parts[0]
    if not sensor.separable:
        first_part = replace(Sensor.nested(first_part.coarse, 6, 0.3), mtf=first_part.mtf)
    return apply_filters(image, (_down(first_part, axis, _up(first_part, axis)) for axis in (0, 1)))


def shift_cube(image: Tensor, shift: np.ndarray, spread: np.ndarray = _NONE) -> Tensor:
    """Resample (..., h, w) at each pixel's position plus `shift`, and add `spread` to the variance of its blur.

    Both have a value for each axis, in cube pixels.
    """
    if not (shift.any() or spread.any()):
        return image
    filters = (
        AxisFilter("lanczos", 3, size, size, offset=offset, spread=variance)
        for size, offset, variance in zip(image.shape[-2:], shift.tolist(), spread.tolist(), strict=True)
    )
    return apply_filters(image, filters)


def cube_coordinates(sensor: AnySensor, window: Window | None, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the cube's row and column under each PAN pixel of a window, as tensors that broadcast to its shape."""
    if sensor.separable:
        down, across = (upload(at, device) for at in _axis_coordinates(sensor.parts[0], window))
        return down[:, None], across[None]
    grid, starts, extents = _sampling_grid(sensor, window, device, torch.float32)
    grid = grid if isinstance(sensor, SensorStack) else grid[0]
    down, across = (grid[..., 1 - axis].add(1).mul_(extents[axis] / 2).add_(starts[axis]) for axis in (0, 1))
    return down, across


def nearest(image: Tensor, sensor: AnySensor, window: Window | None = None) -> Tensor:
    """Give each PAN pixel of a window the value of its cube pixel in (h, w), or in (N, h, w) for a stack."""
    if sensor.separable:
        for axis, at in enumerate(_axis_coordinates(sensor.parts[0], window), -2):
            indices = np.floor(at + 0.500001).clip(0, image.shape[axis] - 1).astype(np.int64)
            image = image.index_select(axis, upload(indices, image.device))
        return image
    rows, cols = (
        at.add_(0.5).floor_().clamp_(0, size - 1).long()
        for at, size in zip(cube_coordinates(sensor, window, image.device), image.shape[-2:], strict=True)
    )
    return image.flatten(-2).gather(-1, (rows * image.shape[-1] + cols).flatten(-2)).reshape(rows.shape)


def _axis_coordinates(sensor: Sensor, window: Window | None) -> list[np.ndarray]:
    spans = _ranges(sensor, window)
    return [(np.array(spans[axis]) - sensor.offset[axis]) / sensor.matrix[axis][axis] for axis in (0, 1)]


def _ranges(sensor: Sensor, window: Window | None) -> tuple[range, range]:
    rows, cols = window or _ALL
    return range(sensor.fine[0])[rows], range(sensor.fine[1])[cols]


def _down(sensor: Sensor, axis: int, after: AxisFilter | None = None) -> AxisFilter:
    sizes = sensor.fine[axis], sensor.coarse[axis]
    return sampled_gaussian(sensor.blur[axis], *sizes, sensor.matrix[axis][axis], sensor.offset[axis], after)


def _up(sensor: Sensor, axis: int, linear: bool = False) -> AxisFilter:
    step = sensor.matrix[axis][axis]
    return interpolator(sensor.coarse[axis], sensor.fine[axis], 1 / step, -sensor.offset[axis] / step, linear)


def _source_nodes(sensor: AnySensor, rows: range, cols: range) -> np.ndarray:
    """Return the cube coordinates at evenly spaced nodes from a window's first pixel to its last: (N, a, b, 2)."""
    first = sensor.parts[0]
    apart = min((min(field.spacing) for field in first.fields), default=math.inf) * first.ratio / _NODES_PER_CELL
    down, across = (
        np.linspace(span[0], span[-1], min(2 + int((span[-1] - span[0]) / apart), max(len(span), 2)))
        for span in (rows, cols)
    )
    return np.stack([np.moveaxis(part.sources(down, across), 0, -1) for part in sensor.parts])


def _sampling_grid(
    sensor: AnySensor, window: Window | None, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, list[int], list[int]]:
    """Return `grid_sample`'s grid for a window of the PAN, and the start and extent of the cube pixels it spans."""
    down, node_rows, starts, extents = _grid_factors(sensor, *_ranges(sensor.parts[0], window), device, dtype)
    return (down @ node_rows).unflatten(2, (-1, 2)), starts, extents


@cached
def _grid_factors(
    sensor: AnySensor, rows: range, cols: range, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor, list[int], list[int]]:
    """Return the grid as two small factors: the weights of the rows of nodes, (rows, a), and those, (N, a, 2 cols)."""
    nodes = _source_nodes(sensor, rows, cols)
    starts = np.floor(nodes.min((0, 1, 2)) - 0.01)
    extents = np.ceil(nodes.max((0, 1, 2)) + 0.01) - starts
    down, across = (
        np.maximum(1 - np.abs(np.linspace(0, count - 1, len(span))[:, None] - np.arange(count)), 0)
        for count, span in zip(nodes.shape[1:3], (rows, cols), strict=True)
    )
    nodes = (2 * (nodes - starts) / extents - 1)[..., ::-1].copy()
    node_rows = (across @ nodes).reshape(*nodes.shape[:2], -1)
    return (
        upload(down, device, dtype),
        upload(node_rows, device, dtype),
        starts.astype(int).tolist(),
        extents.astype(int).tolist(),
    )
