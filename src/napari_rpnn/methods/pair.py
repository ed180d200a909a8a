"""A scene as the methods compute on it: standardised tensors with the fill bridged, under one sensor model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.threads import one_thread
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window, tiles
from napari_rpnn.sensor.resample import degrade, interpolate

_RIM_BANDS = 6


@dataclass(frozen=True, eq=False)
class CubeBand:
    """One band of the cube, which in its own units is `values * scale + mean`.

    Attributes:
        index: Its place in the scene.
        values: Shape (h, w), with mean 0 and deviation 1 over its valid pixels, and its fill bridged.
        valid: Shape (h, w), False for fill.
        weight: Shape (h, w): 1 where the band and the PAN under it are valid, else 0.
        mean: Of the valid pixels.
        scale: Their deviation, or 1 for a constant band.
        lowest: Their least value.
    """

    index: int
    values: Tensor
    valid: Tensor
    weight: Tensor
    mean: float
    scale: float
    lowest: float


class Pair:
    """Holds the PAN's share of the work, which is done once for all bands. Its tensors are on the CPU."""

    def __init__(self, scene: Scene, sensor: Sensor) -> None:
        self.scene, self.sensor = scene, sensor
        self.pan_valid = torch.from_numpy(np.isfinite(scene.pan))
        self._parents = [torch.from_numpy(axis.parents()) for axis in (scene.sensor.rows, scene.sensor.cols)]
        self.pan_mean, self.pan_scale = moments(scene.pan)
        self.pan = torch.from_numpy((scene.pan - np.float32(self.pan_mean)) / np.float32(self.pan_scale))
        #: Shape (h, w): whether a cube pixel sees valid PAN pixels alone.
        self.covered = _centres_inside(sensor)
        if not self.pan_valid.all():
            share = degrade(self.pan_valid.float(), sensor)
            self.covered &= share > 0.97
            low = inpaint_nodata(degrade(self.pan.nan_to_num_(0), sensor) / share.clamp(min=1e-3), share > 0.3)
            for window in tiles(sensor.fine, 1024):
                outside = interpolate(low, sensor, window, linear=True)
                self.pan[window] = torch.where(self.pan_valid[window], self.pan[window], outside)
        #: Shape (h, w): the PAN as the cube's sensor would see it.
        self.pan_low = degrade(self.pan, sensor)
        #: Shape (h, w): where the cube has values too.
        self.shared = self.covered & torch.from_numpy(scene.valid)
        self._extrapolate_pan_edges()

    def _extrapolate_pan_edges(self) -> None:
        """Predict `pan_low` from the bands where a cube pixel saw ground that the PAN does not show.

        There the bridged PAN is only a guess, and injection would print its error along the rim.
        """
        scene, rim = self.scene, torch.from_numpy(self.scene.valid) & ~self.covered
        if not rim.any() or self.shared.sum() < 10 * _RIM_BANDS:
            return
        inside = scene.usable & scene.inside
        indices = evenly_spaced(np.flatnonzero(inside if inside.any() else scene.usable), _RIM_BANDS)
        bands = [*(self.band(int(index), guided=False).values for index in indices), torch.ones_like(self.pan_low)]
        step = 1 + int(self.shared.sum()) // 50_000
        columns = torch.stack([image[self.shared][::step] for image in (*bands, self.pan_low)], 1).double()
        slopes = torch.linalg.lstsq(columns[:, :-1], columns[:, -1:], rcond=1e-4, driver="gelsd").solution
        residual = self.pan_low.clone()
        for slope, band in zip(slopes[:, 0].tolist(), bands, strict=True):
            residual -= slope * band
        if residual[self.shared].var() < 0.1 * self.pan_low[self.shared].var():
            self.pan_low = torch.where(
                rim, self.pan_low - residual + inpaint_nodata(residual, self.shared), self.pan_low
            )

    @cached_property
    def detail(self) -> Tensor:
        """Shape (H, W): the PAN less its own EXP."""
        return interpolate(self.pan_low, self.sensor).neg_().add_(self.pan)

    def band(self, index: int, *, guided: bool = True) -> CubeBand:
        """Read one band. Where it has fill and the PAN has none, `guided` inpainting follows the PAN.

        Otherwise the band would be flat where the degraded PAN is not, and injection would leave a halo.
        """
        image = self.scene.cube[index]
        valid = torch.from_numpy(np.isfinite(image))
        mean, scale = moments(image)
        values = torch.from_numpy((image - np.float32(mean)) / np.float32(scale))
        weight = (valid & self.covered).float()
        if not valid.all():
            values = inpaint_nodata(values, valid)
            if guided:
                own, pan = (x - inpaint_nodata(_halved(x, valid), valid) for x in (values, self.pan_low))
                slope = (own * pan * weight).sum() / (pan * pan * weight).sum().clamp(min=1e-12)
                values = values + slope * (self.pan_low - inpaint_nodata(self.pan_low, valid))
        lowest = float(np.fmin.reduce(image, axis=None))
        return CubeBand(index, values, valid, weight, mean, scale, lowest)

    def valid(self, band: CubeBand, window: Window | None = None) -> Tensor:
        """Which pixels of the result, or of a window of it, are not fill."""
        rows, cols = window or full_window(self.sensor.fine)
        if band.valid.all():
            return self.pan_valid[rows, cols]
        under = band.valid.index_select(1, self._parents[1][cols]).index_select(0, self._parents[0][rows])
        return under.logical_and_(self.pan_valid[rows, cols])

    def in_units(self, band: CubeBand, image: Tensor, window: Window | None = None) -> np.ndarray:
        """Turn a standardised result back, in place: with NaN for fill, and negatives only if the band has any."""
        image.mul_(band.scale).add_(band.mean)
        if band.lowest >= 0:
            image.clamp_(min=0)
        valid = self.valid(band, window)
        return (image if valid.all() else image.masked_fill_(~valid, torch.nan)).numpy()

    def spread(self, image: Tensor) -> tuple[float, float]:
        """The mean and deviation of (h, w) over the ground that the cube and the PAN share."""
        return moments(image.masked_fill(~self.shared, torch.nan).numpy())

    def exp(self) -> LazyCube:
        """EXP, the interpolated cube, computed where it is indexed."""
        recent: dict[int, CubeBand] = {}

        @one_thread()
        def read(index: int, rows: slice, cols: slice) -> np.ndarray:
            nonlocal recent
            band = recent.get(index) or self.band(index, guided=False)
            recent = dict([*recent.items(), (index, band)][-4:])  # Enough for a colour composite.
            return self.in_units(band, interpolate(band.values, self.sensor, (rows, cols)), (rows, cols))

        return LazyCube(self.scene.shape, read)


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    """The mean of `values` over the pixels whose `weight` is 1."""
    return (values * weight).sum() / weight.sum().clamp(min=1)


def moments(image: np.ndarray) -> tuple[float, float]:
    """The mean and deviation of the finite pixels of (row, col), summed in float64; 1 for no deviation."""
    count, total, squares, origin = 0, 0.0, 0.0, None
    for strip in np.array_split(image, 1 + image.size // 2**18):
        values = strip[np.isfinite(strip)].astype(np.float64)
        if values.size:
            origin = values[0] if origin is None else origin
            values -= origin
            count, total, squares = (
                count + values.size,
                total + values.sum(),
                squares + np.square(values).sum(),
            )
    if origin is None:
        return 0.0, 1.0
    return float(origin + total / count), float(np.sqrt(max(squares / count - (total / count) ** 2, 0)) or 1)


def inpaint_nodata(image: Tensor, valid: Tensor) -> Tensor:
    """Fill the invalid pixels of (h, w) smoothly from the valid ones, through a pyramid of means."""
    image = torch.where(valid, image, 0)
    if valid.all() or not valid.any():
        return image
    return torch.where(valid, image, _halved(image, valid))


def _halved(image: Tensor, valid: Tensor) -> Tensor:
    """The valid pixels at half the resolution, bridged and brought back."""
    sums, share = functional.avg_pool2d(torch.stack([image * valid, valid.float()]), 2, ceil_mode=True)
    half = inpaint_nodata(sums / share.clamp(min=1e-6), share > 0)
    doubled = functional.interpolate(half[None, None], scale_factor=2, mode="bilinear")[0, 0]
    return doubled[: image.shape[0], : image.shape[1]]


def _centres_inside(sensor: Sensor) -> Tensor:
    """The cube pixels that lie far enough inside the PAN's edge for its mirror image to stand in for the rest."""
    rows, cols = (
        ((axis.offset + axis.step * torch.arange(axis.coarse)) - (axis.fine - 1) / 2).abs()
        <= axis.fine / 2 - axis.step / 3
        for axis in (sensor.rows, sensor.cols)
    )
    return rows[:, None] & cols
