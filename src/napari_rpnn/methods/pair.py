"""Part of a scene as the methods compute on it: standardised tensors under one sensor model.

A part is either one block of the scene, with images of (row, col), or the scene's sample: N windows spread over the
whole pair, with images of (N, row, col). Whatever must hold for the whole scene is taken from the sample.
"""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.events import T
from napari_rpnn.methods.cube_band import (
    CubeBand,
    Statistics,
    half_resolution,
    inpaint_nodata,
    moments,
    weighted_mean,
)
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel, Sensor, SensorStack
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import add_margin, full_window, intersection, relative_window, tiles, union
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.observation import centres_inside
from napari_rpnn.sensor.resample import AnySensor, degrade, nearest, shift_cube, upsample
from napari_rpnn.sensor.stacks import WindowStack, spread_windows

_EDGE_BANDS = 6
# A sample has up to so many windows, of about so many PAN pixels a side, within these bounds in cube pixels.
_SAMPLE_WINDOWS, _SAMPLE_SIDE, _SAMPLE_CUBE_SIDES = 16, 180, (20, 48)
_SAMPLE_EDGE = 2  # The cube pixels at a window's edge whose filters take in its mirror image.


class Pair:
    """Holds the PAN's share of the work, which is done once for all bands of one model. Its tensors are on the CPU.

    Attributes:
        model: The shift and blur that it is under.
        sensor: The model of its cube on its PAN.
        shape: The same for any one window, for sizes and the ratio.
        pan: Standardised, with its nodata inpainted.
        pan_low: The PAN as the cube's sensor would see it.
        covered: Whether a cube pixel sees valid PAN pixels alone.
        shared: Where the cube has values too.
        reference: The same part under the pair's own model, which may be itself.
        sample: The part that scene-wide statistics come from, which may be itself.
    """

    def __init__(
        self, scene: Scene, calibration: Calibration, windows: WindowStack, stacked: bool, sample: "Pair | None" = None
    ) -> None:
        self.scene, self.calibration, self.windows, self._stacked = scene, calibration, windows, stacked
        self.sample, self._remembered = sample or self, dict[Hashable, Any]()
        self._last: dict[str, Hashable] = {}
        pan = self._unstacked(windows.read_sharp(scene.sharp, 0))
        self.pan_valid, self._complete = (valid := pan.isfinite()), bool(valid.all())
        self._pan_units = self.sample.remember("pan", lambda: moments(pan.numpy()))
        self.pan = pan.sub_(self._pan_units[0]).div_(self._pan_units[1])
        self._counted = self._unstacked(torch.from_numpy(np.stack([scene.valid[window] for window in windows.coarse])))
        self._interior = self._unstacked(windows.interior(_area(scene, calibration), _SAMPLE_EDGE * stacked))
        self.reference: Pair = self
        self._place(calibration.model)
        if not self._complete:
            self._inpaint_pan()
        self._observe()
        self._edge_correction = self._extrapolate_pan_edges()
        self._observe_edges()

    @classmethod
    def sample_of(cls, scene: Scene, calibration: Calibration, window: Window | None = None) -> Self:
        """Sample the whole pair, whatever its region. A small pair is its own sample, as is a `window` of the PAN."""
        sensor, area = calibration.sensor(scene.sensor), _area(scene, calibration)
        area = sensor.cube_window(window) if window else area
        side = int(np.clip(_SAMPLE_SIDE // sensor.ratio, *_SAMPLE_CUBE_SIDES))
        small = math.prod(span.stop - span.start for span in area) <= _SAMPLE_WINDOWS * side**2
        coarse = [area] if small or window else spread_windows(area, _sampled(scene, sensor), side, _SAMPLE_WINDOWS)
        return cls(scene, calibration, WindowStack.over(coarse, sensor, sensor.whole_ratio), True)

    @classmethod
    def block(cls, scene: Scene, calibration: Calibration, window: Window, margin: int, sample: "Pair | None") -> Self:
        """Take a window of the input PAN with a `margin` of cube pixels around it."""
        sensor, area = calibration.sensor(scene.sensor), _area(scene, calibration)
        own = sensor.cube_window(window)
        coarse = union(own, intersection(add_margin(own, margin, sensor.coarse), area))
        seen = add_margin(sensor.sharp_window(coarse), sensor.whole_ratio, sensor.fine)
        return cls(
            scene, calibration, WindowStack((coarse,), (union(window, seen) if margin else window,)), False, sample
        )

    def under(self, model: BandModel) -> "Pair":
        """Return the same part under a band's own model."""
        if self is not self.reference:
            return self.reference.under(model)

        def derive() -> Pair:
            pair: Pair = copy.copy(self)
            pair._remembered, pair._last = {}, {}
            pair._place(model)
            pair._observe()
            pair._observe_edges()
            return pair

        return self if model == self.model else self.remember(("under", model), derive, last=True)

    def sensors_under(self, model: BandModel) -> SensorStack:
        """Return the sensor model of each of its windows under a band's model."""
        return self.windows.sensors(self.calibration.sensor(self.scene.sensor, model))

    def remember(self, key: Any, compute: Callable[[], T], *, last: bool = False) -> T:
        """Compute something once for this part under this model. With `last`, a key is (name, version), and only the
        latest version is kept."""
        if last and self._last.setdefault(key[0], key) != key:
            self._remembered.pop(self._last[key[0]], None)
            self._last[key[0]] = key
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    @property
    def detail(self) -> Tensor:
        """The PAN less its own EXP."""

        def subtract() -> Tensor:
            detail = torch.empty_like(self.pan)
            for window in tiles(self.shape.fine, 640):
                torch.sub(self.pan[..., *window], upsample(self.pan_low, self.sensor, window), out=detail[..., *window])
            return detail

        return self.remember("detail", subtract)

    def band(self, index: int, statistics: Statistics | None = None, *, guided: bool = True) -> CubeBand:
        """Read one band. Where it has nodata and the PAN has none, `guided` inpainting follows the PAN.

        Otherwise the band would be flat where the degraded PAN is not, and injection would leave a halo.
        """
        mean, scale, lowest = self.sample.band_units(index)
        image = self.read(self.scene.cube, index)
        valid, values = image.isfinite(), (image - mean) / scale
        weight = (valid & self.covered & self._interior).float()
        if not valid.all():
            values = inpaint_nodata(values, valid)
            if guided:
                own, pan = (x - inpaint_nodata(half_resolution(x, valid), valid) for x in (values, self.pan_low))
                slope = weighted_mean(own * pan, weight) / weighted_mean(pan * pan, weight).clamp(min=1e-12)
                values = values + slope * (self.pan_low - inpaint_nodata(self.pan_low, valid))
        lowest = float(np.fmin.reduce(image.numpy(), axis=None, initial=lowest))
        return CubeBand(index, values, valid, weight, mean, scale, lowest, statistics or Statistics())

    def read(self, cube: LazyCube, index: int) -> Tensor:
        """Read this part of a band of the scene, or of its reference bands, in its own units."""
        if not self._stacked:
            return self.windows.read_cube(cube, index)[0]
        return self.reference.remember((id(cube), index), lambda: self.windows.read_cube(cube, index))

    def band_units(self, index: int) -> tuple[float, float, float]:
        """Return a band's mean, standard deviation and least value in this part."""

        def measure() -> tuple[float, float, float]:
            image = self.read(self.scene.cube, index).numpy()
            if self._stacked and not np.fmin.reduce(image, axis=None) < np.fmax.reduce(image, axis=None):
                image = self.scene.cube[index]  # Its values lie elsewhere.
            return *moments(image), float(np.fmin.reduce(image, axis=None))

        return self.reference.remember(("units", index), measure)

    def valid(self, band: CubeBand, window: Window | None = None) -> Tensor:
        """Return which PAN pixels, or those of a window, are valid in both the PAN and the band."""
        window = window or full_window(self.shape.fine)
        if band.valid.all():
            return self.pan_valid[..., *window]
        return nearest(band.valid, self.reference.sensor, window).logical_and_(self.pan_valid[..., *window])

    def locate(self, window: Window) -> Window:
        """Return where a window of the input PAN lies in this block."""
        return relative_window(window, self.windows.fine[0])

    def shared_moments(self, image: Tensor) -> tuple[float, float]:
        """Return the mean and standard deviation of (h, w) where both the cube and the PAN are valid."""
        return moments(image.masked_fill(~self.shared, torch.nan).numpy())

    @property
    def offset(self) -> np.ndarray:
        """How far this model's pixels lie from those of the pair's own, in cube pixels."""
        return self.shape.in_cube_pixels(np.subtract(self.model.shift, self.calibration.model.shift))

    def _unstacked(self, images: Tensor) -> Tensor:
        return images if self._stacked else images[0]

    def _place(self, model: BandModel) -> None:
        sensors = self.sensors_under(model)
        self.model, self.shape = model, sensors.parts[0]
        self.sensor: AnySensor = sensors if self._stacked else self.shape

    def _inpaint_pan(self) -> None:
        share = degrade(self.pan_valid.float(), self.sensor)
        low = inpaint_nodata(degrade(self.pan.nan_to_num_(0), self.sensor) / share.clamp(min=1e-3), share > 0.3)
        for window in tiles(self.shape.fine, 1024):
            outside = upsample(low, self.sensor, window, linear=True)
            self.pan[..., *window] = torch.where(self.pan_valid[..., *window], self.pan[..., *window], outside)

    def _observe(self) -> None:
        self.pan_low = degrade(self.pan, self.sensor)
        # Further in than this, the PAN's mirror image stands in well enough for what lies past its edge.
        self.covered = centres_inside(self.sensor, 1 / 3)
        if not self._complete:
            self.covered &= degrade(self.pan_valid.float(), self.sensor) > 0.97
        self.shared = self.covered & self._counted & self._interior

    def _observe_edges(self) -> None:
        if self._edge_correction is not None:
            self.pan_low = self.pan_low + shift_cube(self._edge_correction, self.offset) * ~self.covered

    def _extrapolate_pan_edges(self) -> Tensor | None:
        """Estimate the degraded PAN by regression where a cube pixel overlaps PAN nodata. Return the correction.

        There the inpainted PAN is only a guess, and injection would print its error along the edge.
        """
        edge = self._counted & ~self.covered
        if not edge.any() or (slopes := self.sample.remember("edges", self.sample.regress_pan)) is None:
            return None
        residual = self.pan_low.clone()
        for index, slope in slopes.items():
            residual -= slope * self.band(index, guided=False).values
        return (inpaint_nodata(residual, self.shared) - residual) * edge

    def regress_pan(self) -> dict[int, float] | None:
        """Return the weights of a few bands whose sum is nearly the degraded PAN, or None if there are none."""
        scene = self.scene
        if self.shared.sum() < 10 * _EDGE_BANDS:
            return None
        inside = scene.usable & scene.inside
        indices = evenly_spaced(np.flatnonzero(inside if inside.any() else scene.usable), _EDGE_BANDS).tolist()
        images = (*(self.band(index, guided=False).values for index in indices), self.pan_low)
        step = 1 + int(self.shared.sum()) // 50_000
        columns = torch.stack([image[self.shared][::step] for image in images], 1).double()
        bands, pan = (columns - columns.mean(0)).split(len(indices), 1)
        slopes = torch.linalg.lstsq(bands, pan, rcond=1e-4, driver="gelsd").solution
        explained = (pan - bands @ slopes).var() < 0.1 * pan.var()
        return dict(zip(indices, slopes[:, 0].tolist(), strict=True)) if explained else None


def _area(scene: Scene, calibration: Calibration) -> Window:
    """Return the cube's pixels that lie over the PAN."""
    return calibration.sensor(scene.sensor).cube_window(full_window(scene.sensor.fine))


def _sampled(scene: Scene, sensor: Sensor) -> np.ndarray:
    """Return the (h, w) mask of the cube's valid pixels that lie over valid PAN, judged on a coarse lattice."""
    cells = np.minimum(sensor.coarse, 48)
    centres = [(np.arange(count) + 0.5) * size / count - 0.5 for count, size in zip(cells, sensor.coarse, strict=True)]
    rows, cols = sensor.positions(*centres).round().astype(int)
    inside = (rows >= 0) & (rows < sensor.fine[0]) & (cols >= 0) & (cols < sensor.fine[1])
    step = 1 + max(sensor.fine) // 256
    overview = np.isfinite(scene.sharp[0, ::step, ::step])
    inside[inside] = overview[rows[inside] // step, cols[inside] // step]
    cell_of = (np.arange(size) * count // size for count, size in zip(cells, sensor.coarse, strict=True))
    both = scene.valid & inside[np.ix_(*cell_of)]
    return both if both.any() else scene.valid
