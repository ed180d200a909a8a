"""Regressing degraded sharp bands on the cube's bands. Images are stacks of N windows, (..., N, h, w)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, regress
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.stacks import WindowStack

PIXELS_PER_UNKNOWN = 5
#: The unknowns beside the slopes: two shifts and a blur.
SENSOR_UNKNOWNS = 3
_MOST_GROUPS = 14
_MOST_GROUPS_FOR_A_PAN = 10
_LEAST_LEFT = 5e-4  # No mix of the sharp bands is taken to be explained better than to this share.
_MOMENT_PIXELS = 100_003  # A mean and a standard deviation are taken of about so many pixels at most.


def band_groups(scene: Scene, windows: Sequence[Window], area: Window) -> Tensor:
    """Average the scene's reference bands into a few regressors, in N windows: (G, N, h, w), standardised."""
    interior_pixels = np.prod([max(span.stop - span.start - 2, 0) for span in area])
    affordable = max(interior_pixels // (2 * PIXELS_PER_UNKNOWN) - SENSOR_UNKNOWNS, 3)
    in_range = min(_MOST_GROUPS_FOR_A_PAN if len(scene.sharp) == 1 else _MOST_GROUPS, affordable)
    beside_range = max(len(scene.sharp) // 2, 2)
    stack = WindowStack(tuple(windows), ())
    groups = [
        _group_mean(stack, bands, group)
        for bands, count in zip(scene.reference, (in_range, beside_range), strict=True)
        for group in np.array_split(range(len(bands)), count)
        if group.size
    ]
    valid = torch.stack([group.isfinite().sum() for group in groups])
    return standardised(torch.stack(groups)[valid >= 0.5 * valid.max()])


def standardised(images: Tensor) -> Tensor:
    """Give each image of (G, N, h, w) a mean of 0 and a standard deviation of 1, in float32."""
    step = 1 + images[0].numel() // _MOMENT_PIXELS
    sample = images.flatten(1)[:, None, None, ::step].double()
    mean = sample.nanmean(3, keepdim=True)
    scale = (sample - mean).square().nanmean(3, keepdim=True).sqrt()
    scale = torch.where(scale > 0, scale, 1)
    return ((images - mean.to(images)) / scale.to(images)).float()


def unexplained(images: Tensor, regressors: Tensor) -> Tensor:
    """Return the residuals of the least-squares regression of each image in (..., N, h, w) on (G, N, h, w)."""
    targets = images.reshape(-1, *regressors.shape[1:])
    return images - combine(regress(targets, regressors, 1e-8), regressors).reshape(images.shape)


def canonical_axes(left: Tensor, signal: Tensor) -> Tensor:
    """Return K mixes of K bands, (K, K), whose residuals `left` are uncorrelated and have a sum of squares of 1.

    Their `signal`s are uncorrelated too, as in canonical correlation analysis (Hotelling 1936). Both are (K, ...).
    """
    errors = gram(left)
    powers = gram(signal)
    ridge = 1e-5 * powers.trace() / len(powers) + 1e-20
    floor = _LEAST_LEFT * powers + ridge * torch.eye(len(powers))
    whiten = torch.linalg.inv(torch.linalg.cholesky(errors + floor))
    turn = torch.linalg.eigh(whiten @ powers @ whiten.T).eigenvectors
    return (turn.T @ whiten).float()


def _group_mean(stack: WindowStack, bands: LazyCube, group: np.ndarray) -> Tensor:
    """Average some bands, leaving out any that has far more nodata than the others."""
    values = torch.from_numpy(stack.read_cube(bands, group.tolist()))
    valid = values.isfinite().flatten(1).sum(1)
    return values[valid >= 0.9 * valid.max()].double().mean(0)
