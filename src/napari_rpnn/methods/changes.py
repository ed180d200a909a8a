"""Taking changed ground out of the sharp image, up to its outline on the sharp image's own pixels.

With D the sharp image less EXP of its prediction from the cube, a mask m of the change makes degrade(m D) the residual
that is seen at the cube's scale. The mask is fitted to that, with a penalty on its area, and on the length of its
outline wherever that follows no edge of the sharp image.
"""

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.threads import for_each
from napari_rpnn.backend.transfer import combine, download, upload
from napari_rpnn.methods.optimiser import Adam
from napari_rpnn.methods.reconciling import Prediction
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window, tiles
from napari_rpnn.sensor.observation import dilate
from napari_rpnn.sensor.resample import degrade, upsample

_TILE = 256  # In PAN pixels.
_MARGIN = 5  # In cube pixels.
# Of the descent that fits the mask.
_STEPS = 24
_RATE = 0.3
# What a cube pixel's side of outline and its area cost, in mean squared residuals.
_LENGTH = 4.0
_AREA = 1.3
_HIDDEN = 0.5  # The power of the detail that a change hides, over that of the ground's high pass.
_STEP = 8.0  # An outline costs half as much along a step of so many times that power.
_SPECK = 0.4  # A change must fill this share of a cube pixel nearby.
# Of the back-projection under the mask.
_ROUNDS = 4
_DAMPING = 0.1

#: The outlines that are fitted already, as packed bits, by the corner and size of their tile.
Outlines = dict[tuple[int, ...], np.ndarray]


def replace_changed(
    sharp: Tensor, predicted: Tensor, changed: Tensor, prediction: Prediction, sensor: Sensor, outlines: Outlines
) -> None:
    """Put the `predicted` bands (K, h, w) in place of `sharp` (K, H, W), about the `changed` cube pixels."""
    near = download(dilate(changed, 1) > 0)
    made = []

    def make(window: Window) -> None:
        coarse = add_margin(sensor.cube_window(window), _MARGIN, sensor.coarse)
        fine = add_margin(window, (_MARGIN + 1) * sensor.whole_ratio, sensor.fine)
        part = sensor.crop(coarse, fine)
        sharp_part = sharp[:, *fine]
        low = predicted[:, *coarse]
        plain = upsample(low, part)
        key = (*part.origin, *part.fine)
        if key not in outlines:
            fitted = _outline(sharp_part, plain, low, changed[coarse], prediction, part)
            outlines[key] = np.packbits(download(fitted))
        bits = np.unpackbits(outlines[key], count=sharp_part[0].numel())
        mask = upload(bits.reshape(part.fine), sharp.device).float()
        sharp_part = sharp_part.lerp(plain, mask)
        seen = degrade(mask, part)
        # The cube saw the hidden ground's share of each pixel that the outline cuts, so the ground beside stays exact.
        # That needs a prediction that holds at the finest scale.
        for _ in range(0 if prediction.smoothing else _ROUNDS):
            more = upsample((low - degrade(sharp_part, part)) / (seen + _DAMPING), part, linear=True).add_(sharp_part)
            sharp_part.lerp_(more.clamp_(min=prediction.darkest[:, None, None]), mask)
        made.append((window, sharp_part[:, *relative_window(window, fine)]))

    touched = [tile for tile in tiles(sharp.shape, _TILE) if near[sensor.cube_window(tile)].any()]
    for_each(make, touched, sharp.device)
    # Only now, since each tile reads its neighbours.
    for window, image in made:
        sharp[:, *window] = image


def _outline(
    sharp: Tensor, plain: Tensor, predicted: Tensor, changed: Tensor, prediction: Prediction, sensor: Sensor
) -> Tensor:
    """Fit the mask, (H, W), near the outline of the `changed` cube pixels. `plain` is EXP of `predicted`."""
    whiten = prediction.axes / prediction.noise.sqrt()[:, None]
    power = (prediction.power / prediction.noise)[:, None, None]
    difference = combine(whiten, sharp - plain)
    residual = combine(whiten, degrade(sharp, sensor) - predicted)
    bounds = torch.stack([1 - dilate(1 - changed, 2), changed, dilate(changed, 1)])
    least, mask, most = (upsample(bounds, sensor, linear=True) > 0.5).float()
    scaled = combine(whiten, sharp) / power.sqrt()
    costs = [_LENGTH * sensor.ratio / (1 + scaled.diff(dim=axis).square().mean(0) / _STEP) for axis in (1, 2)]
    optimiser = Adam([mask])
    for step in range(_STEPS):
        seen = degrade(torch.cat([mask[None], mask * difference]), sensor)
        error = (seen[1:] - residual) / (1 + _HIDDEN * power * seen[0].square())
        # Linear interpolation stands in for the transpose of `degrade`, whose own would not repeat exactly on CUDA.
        gradient = upsample(error, sensor, linear=True).mul_(difference).mean(0).add_(_AREA)
        for axis, cost in enumerate(costs):
            slope = mask.diff(dim=axis)
            pull = slope * cost * torch.rsqrt(slope.square() + 0.1)
            gradient.narrow(axis, 1, pull.shape[axis]).add_(pull)
            gradient.narrow(axis, 0, pull.shape[axis]).sub_(pull)
        mask.grad = gradient
        optimiser.step(_RATE * (1 - step / _STEPS))
        mask.clamp_(least, most)
    # A speck would have to take up the whole residual of its cube pixel.
    mask = (mask > 0.5).float()
    return mask * upsample(dilate(degrade(mask, sensor), 1), sensor, linear=True) > _SPECK
