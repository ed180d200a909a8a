"""Degrading an image on the PAN's grid to the cube's resolution, allowing for its edges and nodata."""

import math

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.threads import one_thread
from napari_rpnn.backend.transfer import upload
from napari_rpnn.scene.geometry import AnySensor, Sensor, SensorStack
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.windows import add_margin
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.sensor.scattered import positions


def centres_inside(sensor: AnySensor, inset: float, device: torch.device) -> Tensor:
    """Return the ([N,] h, w) mask of the cube pixels whose centres lie `inset` cube pixels inside the PAN's edge."""
    first = sensor.parts[0]
    size = np.reshape(first.fine, (2, 1, 1, 1))
    steps = np.reshape(first.steps, (2, 1, 1, 1))
    from_centre = np.abs(positions(sensor) - (size - 1) / 2)
    inside = upload((from_centre <= size / 2 - inset * steps + 1e-6).all(0), device)
    return inside if isinstance(sensor, SensorStack) else inside[0]


def degraded(image: LazyCube, sensor: Sensor) -> LazyCube:
    """Return the cube that the sensor would see of an image, unread.

    A pixel is nodata if its blur takes in nodata, or if its centre lies outside the image.
    """

    @one_thread()
    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        coarse = (slice(rows.start, rows.stop), slice(cols.start, cols.stop))
        fine = add_margin(sensor.sharp_window(coarse), sensor.reach + sensor.whole_ratio, sensor.fine)
        values = torch.from_numpy(image[band, *fine])
        valid = values.isfinite()
        part = sensor.crop(coarse, fine)
        low = degrade(values.nan_to_num_(0, 0, 0), part)
        if not valid.all():
            share = degrade(valid.float(), part)
            low = torch.where(share > 0.99, low / share, torch.nan)
        low.masked_fill_(~centres_inside(part, 0, low.device), torch.nan)
        return low.numpy()[:: rows.step, :: cols.step]

    return LazyCube((len(image), *sensor.coarse), read)


def masked_high_pass(image: Tensor, weight: Tensor) -> Tensor:
    """Subtract from (..., h, w) its Gaussian mean under `weight`, of sigma 1.5 cube pixels, which removes haze."""
    return (image - local_mean(image, weight, 1.5)) * weight


def dilate(image: Tensor, reach: int) -> Tensor:
    """Return the largest value within `reach` pixels of each in (..., h, w)."""
    padded = torch.nn.functional.pad(image, (reach,) * 4, value=-math.inf)
    return _running_max(_running_max(padded, -2, 2 * reach + 1), -1, 2 * reach + 1)


def erode(mask: Tensor) -> Tensor:
    """Remove from a mask of shape (..., h, w) each pixel that touches one outside it, or the image's edge."""
    outside = torch.nn.functional.pad((~mask).float(), (1, 1, 1, 1), value=1)
    return dilate(outside, 1)[..., 1:-1, 1:-1] == 0


def _running_max(image: Tensor, axis: int, side: int) -> Tensor:
    """Take the largest of each `side` pixels along an axis, by runs that double. A CPU pools many times as slowly."""
    run = 1
    while run < side:
        more = min(run, side - run)
        length = image.shape[axis] - more
        image = torch.maximum(image.narrow(axis, 0, length), image.narrow(axis, more, length))
        run += more
    return image
