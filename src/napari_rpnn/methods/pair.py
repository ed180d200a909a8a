"""Part of a scene as the methods compute on it: standardised tensors under one sensor model."""

import copy
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.devices import CPU
from napari_rpnn.backend.threads import for_each
from napari_rpnn.backend.transfer import combine, download, upload
from napari_rpnn.events import T
from napari_rpnn.methods.agreement import predicted_sharp, prediction_of
from napari_rpnn.methods.changes import Outlines, replace_changed
from napari_rpnn.methods.cube_band import (
    CubeBand,
    Statistics,
    half_resolution,
    inpaint_nodata,
    moments,
    weighted_mean,
)
from napari_rpnn.methods.parts import Part
from napari_rpnn.methods.reconciling import (
    best_mix,
    inpaint_each,
    inpaint_sharp,
)
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel, SensorStack
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import relative_window, tiles
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.observation import centres_inside, dilate
from napari_rpnn.sensor.resample import AnySensor, degrade, nearest, shift_cube, upsample

TILE = 512  #: The side of the tiles in which a whole band is made, small enough to stay in the CPU's cache.
_MIX_BANDS = 16


class Pair:
    """The PAN-side computations, shared by all bands of one sensor model.

    Attributes:
        device: Where its tensors are.
        model: The shift and MTF that it uses.
        sensor: The model of its cube on its PAN.
        window_sensor: The sensor model of the first window. All windows share its sizes and ratio.
        sharp: The K bands of the sharp image, standardised, with their nodata inpainted.
        sharp_low: Those bands degraded to the cube's resolution.
        covered: Whether a cube pixel sees valid PAN pixels alone.
        unchanged: 1 where no change between the two acquisitions is near, else 0.
        changed: The fraction of its area where the sharp image differs from the cube and is replaced.
        shared: Whether a cube pixel is `covered` and valid.
        reference: The same part under the pair's own model, which may be itself.
        sample: The part that scene-wide statistics come from, which may be itself.
    """

    def __init__(
        self,
        scene: Scene,
        calibration: Calibration,
        part: Part,
        device: torch.device = CPU,
        sample: "Pair | None" = None,
    ) -> None:
        self.scene, self.calibration, self.windows, self._stacked = scene, calibration, part.windows, part.stacked
        self.device, self.sample, self.reference = device, sample or self, self
        self._remembered: dict[Hashable, Any] = {}
        self._last: dict[str, Hashable] = {}
        sharp = self._unstacked(self.windows.read_sharp(scene.sharp, slice(None)))
        self.sharp = upload(sharp, device)
        self.pan_valid, self._complete = (valid := self.sharp.isfinite().all(0)), bool(valid.all())
        units = self.sample.remember("sharp units", lambda: [moments(image) for image in sharp])
        for image, (mean, scale) in zip(self.sharp, units, strict=True):
            image.sub_(mean).div_(scale)
        self._counted = upload(self._unstacked(np.stack([scene.valid[w] for w in self.windows.coarse])), device)
        self._interior = upload(self._unstacked(part.interior), device)
        self.unchanged: Tensor | float = 1.0
        self.changed = 0.0
        self._edge_correction: Tensor | None = None
        self._place(calibration.model)
        if not self._complete:
            inpaint_sharp(self.sharp, self.pan_valid, self.sensor)
        self._observe()
        self._reconcile((part.stacked or sample is not None) and calibration.matched)
        self._observe_edges()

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
        """Compute something once for this part under this model.

        With `last`, a key is (name, version), and only the latest version is kept.
        """
        if last and self._last.setdefault(key[0], key) != key:
            self._remembered.pop(self._last[key[0]], None)
            self._last[key[0]] = key
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def forget(self) -> None:
        """Free its tensors at once. It refers to itself, so they would wait for the garbage collector."""
        vars(self).clear()

    @property
    def pan(self) -> Tensor:
        """The PAN. For a sharp image of several bands, it is the mix that best fits the cube."""
        return self.reference.remember("PAN", lambda: self._mixed(self.sharp))

    @property
    def pan_low(self) -> Tensor:
        """The PAN degraded to the cube's resolution."""
        return self.remember("low PAN", lambda: self._mixed(self.sharp_low))

    @property
    def detail(self) -> Tensor:
        """The PAN minus EXP of the degraded PAN."""

        return self.remember("detail", lambda: self.detail_of(self.pan, self.pan_low))

    def detail_of(self, image: Tensor, low: Tensor) -> Tensor:
        """Return (..., H, W) minus EXP of `low`."""
        return self.tiled(image, lambda window: image[..., *window] - upsample(low, self.sensor, window))

    @property
    def tiles(self) -> list[Window]:
        """The windows in which an image on its PAN's grid is made."""
        return tiles(self.sharp.shape, TILE if self.device.type == "cpu" else 4 * TILE)

    def tiled(self, like: Tensor, make: Callable[[Window], Tensor]) -> Tensor:
        """Return an image `like` another, (..., H, W), of which `make` gives each tile."""
        if len(windows := self.tiles) == 1:
            return make(windows[0])
        image = torch.empty_like(like)
        for_each(lambda window: image[..., *window].copy_(make(window)), windows, self.device)
        return image

    def band(self, index: int, statistics: Statistics | None = None, *, guided: bool = True) -> CubeBand:
        """Read one band. Where it has nodata and the PAN has none, `guided` inpainting follows the PAN.

        Otherwise the band would be flat where the degraded PAN is not, and injection would leave a halo.
        """
        mean, scale = self.sample.band_units(index)
        image, on_device = self.read(self.scene.cube, index)
        valid, values, nodata = on_device.isfinite(), (on_device - mean) / scale, np.isnan(image)
        weight, gaps = (valid & self.covered & self._interior).float(), nodata.any()
        if gaps:
            values = inpaint_nodata(values, valid)
            if guided:
                own, pan = (x - inpaint_nodata(half_resolution(x, valid), valid) for x in (values, self.pan_low))
                slope = weighted_mean(own * pan, weight) / weighted_mean(pan * pan, weight).clamp(min=1e-12)
                values = values + slope * (self.pan_low - inpaint_nodata(self.pan_low, valid))
        statistics = statistics or Statistics()
        return CubeBand(index, values, valid, nodata if gaps else None, weight, mean, scale, statistics)

    def read(self, cube: LazyCube, index: int) -> tuple[np.ndarray, Tensor]:
        """Read this part of a band of the scene, or of its reference bands, in its own units: also to the device."""

        def load() -> tuple[np.ndarray, Tensor]:
            image = self._unstacked(self.windows.read_cube(cube, index))
            return image, upload(image, self.device)

        return self.reference.remember(("read", id(cube), index), load, last=not self._stacked)

    def standardised(self, cube: LazyCube, index: int) -> tuple[Tensor, Tensor]:
        """Return any band with a mean of 0 and a standard deviation of 1, and inpainted, and where it is valid."""
        image, on_device = self.read(cube, index)
        units = self.sample.remember(("moments", id(cube), index), lambda: moments(self.sample.read(cube, index)[0]))
        values, valid = (on_device - units[0]) / units[1], on_device.isfinite()
        return inpaint_nodata(values, valid) if np.isnan(image).any() else values, valid

    def band_units(self, index: int) -> tuple[float, float]:
        """Return a band's mean and standard deviation in this part."""

        def measure() -> tuple[float, float]:
            image = self.read(self.scene.cube, index)[0]
            if self._stacked and not np.fmin.reduce(image, axis=None) < np.fmax.reduce(image, axis=None):
                image = self.scene.cube[index]  # The sample misses the band's valid or varying pixels.
            return moments(image)

        return self.reference.remember(("units", index), measure)

    def valid(self, band: CubeBand, window: Window | None = None) -> Tensor:
        """Return which PAN pixels, or those of a window, are valid in both the PAN and the band."""
        valid = self.pan_valid
        if band.nodata is not None:  # Most bands have the same nodata as the one before.
            sensor, key = self.reference.sensor, ("valid", np.packbits(band.nodata).tobytes())
            valid = self.reference.remember(
                key,
                lambda: self.tiled(valid, lambda tile: nearest(band.valid, sensor, tile) & valid[..., *tile]),
                last=True,
            )
        return valid[..., *window] if window else valid

    def has_data(self, window: Window) -> bool:
        """Return whether the cube and the PAN are both valid anywhere near a window of this block."""
        sensor = self.reference.window_sensor
        known = self.reference.remember("has data", lambda: download(dilate(self._seen().float(), 6) > 0))
        return bool(known[sensor.cube_window(window)].any())

    def _seen(self) -> Tensor:
        return self._counted if self._complete else self._counted & (degrade(self.pan_valid.float(), self.sensor) > 0)

    def locate(self, window: Window) -> Window:
        """Return where a window of the input PAN lies in this block."""
        return relative_window(window, self.windows.fine[0])

    def shared_moments(self, image: Tensor) -> tuple[float, float]:
        """Return the mean and standard deviation of (h, w) where both the cube and the PAN are valid."""
        return moments(download(image.masked_fill(~self.shared, torch.nan)))

    @property
    def offset(self) -> np.ndarray:
        """How far this model's pixels lie from those of the pair's own, in cube pixels."""
        return self.window_sensor.in_cube_pixels(np.subtract(self.model.shift, self.calibration.model.shift))

    def _unstacked(self, images: np.ndarray) -> np.ndarray:
        return images if self._stacked else images[..., 0, :, :]

    def _place(self, model: BandModel) -> None:
        sensors = self.sensors_under(model)
        self.model, self.window_sensor = model, sensors.parts[0]
        self.sensor: AnySensor = sensors if self._stacked else self.window_sensor

    def _mixed(self, images: Tensor) -> Tensor:
        return images[0] if len(images) == 1 else combine(self.sample.mix, images)

    @property
    def mix(self) -> Tensor:
        """The weights of the standardised sharp bands, (K,), under which they explain most of the cube's variance."""

        def fit() -> Tensor:
            indices = evenly_spaced(np.flatnonzero(self.scene.usable), _MIX_BANDS).tolist()
            bands = torch.stack([self.band(index, guided=False).values for index in indices])
            return best_mix(self.sharp_low, bands, self.shared)

        return self.remember("mix", fit)

    def _observe(self) -> None:
        self.sharp_low = degrade(self.sharp, self.sensor)
        # Further in than this, the PAN's mirror image is a good enough estimate of the scene past its edge.
        self.covered = centres_inside(self.sensor, 1 / 3, self.device)
        if not self._complete:
            self.covered &= degrade(self.pan_valid.float(), self.sensor) > 0.97
        self.shared = self.covered & self._counted & self._interior

    def _observe_edges(self) -> None:
        if self._edge_correction is not None:
            self.sharp_low = self.sharp_low + shift_cube(self._edge_correction, self.offset) * ~self.covered

    def _reconcile(self, with_changes: bool) -> None:
        """Predict the sharp image from the cube where the scene changed, and the degraded one next to nodata.

        There the inpainted image is only a guess, and injection would print its error along the edge.
        """
        edge = self._counted & ~self.covered
        if not (with_changes or edge.any()):
            return
        if (prediction := prediction_of(self.sample)) is None:
            return
        predicted, valid = predicted_sharp(self, prediction)
        mask = (self.covered & self._counted & valid).float()
        if with_changes and (changed := prediction.changed(self.sharp_low, predicted, mask) * mask).any():
            self.changed, self.unchanged = float(changed.sum() / mask.sum()), 1 - dilate(changed, 1)
            mask = mask * self.unchanged
            # Haze and the like are carried in from the ground around, by a filter that is the same in every block.
            around = mask * (1 - dilate(changed, 2))
            predicted = predicted + gaussian((self.sharp_low - predicted) * around, 2) / (gaussian(around, 2) + 0.01)
            outlines = self.sample.remember("outlines", Outlines)
            for at, sensor in enumerate(self.sensor.parts):
                own = (..., at, slice(None), slice(None)) if self._stacked else ...
                replace_changed(self.sharp[own], predicted[own], changed[own], prediction, sensor, outlines)
            self._observe()
        if edge.any():
            residual, good = self.sharp_low - predicted, prediction.good.reshape(-1, *[1] * edge.ndim)
            self._edge_correction = (inpaint_each(residual, mask > 0) - residual) * (edge & valid) * good
