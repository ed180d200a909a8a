"""Blurring an image and sampling it at the cube's pixels, where those lie on no rows and columns of it.

The Gaussian is split in two: a separable filter onto a lattice, and the cubic B-spline that samples the lattice.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.caching import cached
from napari_rpnn.backend.transfer import upload
from napari_rpnn.scene.geometry import AnySensor
from napari_rpnn.sensor.filters import AxisFilter, apply_filters, sampled_gaussian

_FAR = 4  # Cube pixels past an image's edge. Positions beyond are moved in, since nothing there is used.
_SPLINE_TAPS = 4


@dataclass(frozen=True, eq=False)
class _Lattice:
    """A blurred image's samples, just dense enough for the spline.

    Attributes:
        filters: Those that make it, down and across.
        steps: Between its nodes, in PAN pixels.
        places: Shape (2, N, h w): where the cube's pixels lie on it.
    """

    filters: list[AxisFilter]
    steps: list[float]
    places: Tensor

    @property
    def nbytes(self) -> int:
        """What it takes in the cache."""
        return self.places.nbytes


@cached
def positions(sensor: AnySensor) -> np.ndarray:
    """Return where each cube pixel lies on the PAN: (2, N, h, w)."""
    return np.stack([part.positions(*map(np.arange, part.coarse)) for part in sensor.parts], 1)


def degrade_scattered(image: Tensor, sensor: AnySensor) -> Tensor:
    """Blur (..., H, W) and sample it at the cube's pixels: (..., h, w)."""
    grid, weights = _lookups(sensor, image.device, image.dtype)
    nodes = apply_filters(image, _lattice(sensor, image.device, image.dtype).filters)
    nodes = nodes.reshape(-1, len(grid), *nodes.shape[-2:]).transpose(0, 1)
    values = functional.grid_sample(nodes, grid, align_corners=True).mul_(weights).sum(2)
    return values.transpose(0, 1).reshape(*image.shape[:-2], *sensor.parts[0].coarse)


def sample_blurred(image: Tensor, sensor: AnySensor, orders: list[tuple[int, int]]) -> Tensor:
    """Do as `degrade_scattered` once for each order of derivative (down, across): (orders, ..., h, w)."""
    lattice = _lattice(sensor, image.device, image.dtype)
    rows = lattice.filters[0].count
    cols = lattice.filters[1].count
    nodes = apply_filters(image, lattice.filters).reshape(-1, len(sensor.parts) * rows * cols)

    # The flat index of the first of the 4 x 4 nodes about each cube pixel.
    whole = lattice.places.floor()
    top, left = whole.long() - 1
    part = torch.arange(len(sensor.parts), device=image.device)[:, None]
    corners = ((part * rows + top) * cols + left).flatten().expand(len(nodes), -1)
    fractions = (lattice.places - whole).flatten(1)

    def weights(axis: int) -> dict[int, Tensor]:
        wanted = {order[axis] for order in orders}
        return {order: _spline_weights(fractions[axis], order) / lattice.steps[axis] ** order for order in wanted}

    down = weights(0)
    across = weights(1)
    values = [nodes.new_zeros(())] * len(orders)
    for row in range(_SPLINE_TAPS):
        taps = [nodes[:, row * cols + col :].gather(1, corners) for col in range(_SPLINE_TAPS)]
        along_row = {order: _weighted_sum(taps, by_col) for order, by_col in across.items()}
        for at, (order_down, order_across) in enumerate(orders):
            values[at] = along_row[order_across] * down[order_down][row] + values[at]
    return torch.stack(values).reshape(len(orders), *image.shape[:-2], *sensor.parts[0].coarse)


@cached
def _lattice(sensor: AnySensor, device: torch.device, dtype: torch.dtype) -> _Lattice:
    first = sensor.parts[0]
    filters = []
    steps = []
    places = []
    for on_pan, blur, size, pixel in zip(positions(sensor), first.blur, first.fine, first.steps, strict=True):
        step = blur / 1.5 if blur >= 1.5 else min(blur / 0.8, 1)
        in_steps = on_pan.clip(-_FAR * pixel, size + _FAR * pixel).reshape(len(on_pan), -1) / step
        start = math.floor(in_steps.min()) - 1
        count = math.floor(in_steps.max() + 0.01) - start + 3  # With room for float32's rounding.
        spline_variance = step**2 / 3
        filters.append(sampled_gaussian(math.sqrt(blur**2 - spline_variance), size, count, step, start * step))
        steps.append(step)
        places.append(in_steps - start)
    return _Lattice(filters, steps, upload(np.stack(places), device, dtype))


@cached
def _lookups(sensor: AnySensor, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the cubic B-spline on the lattice as four bilinear lookups (Sigg and Hadwiger, 2005).

    They are a grid of shape (N, 4, h w, 2), and its weights (N, 1, 4, h w).
    """
    lattice = _lattice(sensor, device, dtype)
    down, by_row = _linear_lookups(lattice.places[0], lattice.filters[0].count)
    across, by_col = _linear_lookups(lattice.places[1], lattice.filters[1].count)
    grid = torch.stack(torch.broadcast_tensors(across[None], down[:, None]), -1).flatten(0, 1)
    weights = (by_row[:, None] * by_col).flatten(0, 1)
    return grid.transpose(0, 1).contiguous(), weights.transpose(0, 1)[:, None]


def _linear_lookups(places: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Return the spline along one axis as two linear lookups: their places from -1 to 1, and their weights."""
    whole = places.floor()
    first, second = _spline_weights(places - whole, 0).unflatten(0, (2, 2)).unbind(1)
    between = torch.stack([whole - 1, whole + 1]) + second / (first + second)
    return between * (2 / (nodes - 1)) - 1, first + second


def _weighted_sum(images: list[Tensor], weights: Tensor) -> Tensor:
    return sum(map(torch.mul, images[1:], weights[1:]), images[0] * weights[0])


def _spline_weights(t: Tensor, order: int) -> Tensor:
    """Return the cubic B-spline's four weights at fractions `t` (n,), or their derivatives: shape (4, n)."""
    s = 1 - t
    if order == 0:
        return torch.stack([s * s * s, 4 + t * t * (3 * t - 6), 4 + s * s * (3 * s - 6), t * t * t]) / 6
    if order == 1:
        return torch.stack([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t]) / 2
    return torch.stack([s, 3 * t - 2, 3 * s - 2, t])
