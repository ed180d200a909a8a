"""A block: part of a scene as the methods compute on it, in standardised tensors."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, download, upload
from napari_rpnn.methods.changes import Outlines, replace_changed
from napari_rpnn.methods.cube_band import CubeBand, half_resolution, inpaint_nodata, moments, weighted_mean
from napari_rpnn.methods.grain import measure_grain, without_grain
from napari_rpnn.methods.model import SceneModel, Units
from napari_rpnn.methods.parts import Part
from napari_rpnn.methods.reconciling import LEAST_PIXELS, Prediction, inpaint_each, inpaint_sharp, predictors
from napari_rpnn.scene.geometry import AnySensor, BandModel, Sensor, SensorStack
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import relative_window
from napari_rpnn.sensor.calibration import Calibration
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.observation import centres_inside, dilate
from napari_rpnn.sensor.resample import degrade, shift_cube


@dataclass(frozen=True, eq=False)
class Block:
    """The tensors of one window of a scene, (..., row, col), or of the sample's windows, (..., N, row, col).

    Attributes:
        scene: The whole scene.
        calibration: Its sensor model.
        part: Where the block lies.
        model: The shift and blur under which the sharp image is degraded here.
        sharp: The K bands of the sharp image, standardised, without nodata, grain or changed ground.
        sharp_valid: False where the sharp image is nodata, or None if that is nowhere.
        sharp_low: The sharp bands degraded to the cube's resolution.
        predicted: Those as the cube predicts them, or themselves where it cannot.
        covered: Whether a cube pixel sees valid sharp pixels alone.
        counted: Whether a cube pixel is valid, and clear of the edges of the sample's windows.
        unchanged: 1 where no change between the two acquisitions is near, else 0.
        edge_correction: What is added to `sharp_low` where it is not `covered`, under the pair's own model.
    """

    scene: Scene
    calibration: Calibration
    part: Part
    model: BandModel
    sharp: Tensor
    sharp_valid: Tensor | None
    sharp_low: Tensor
    predicted: Tensor
    covered: Tensor
    counted: Tensor
    unchanged: Tensor
    edge_correction: Tensor | None = None

    @property
    def device(self) -> torch.device:
        return self.sharp.device

    @property
    def sensor(self) -> AnySensor:
        """The model of its cube on its sharp image."""
        return self.part.sensor(self.calibration.sensor(self.scene.sensor, self.model))

    @property
    def window_sensor(self) -> Sensor:
        """The sensor model of its first window. All windows share its sizes and ratio."""
        whole = self.calibration.sensor(self.scene.sensor, self.model)
        return whole.crop(self.part.windows.coarse[0], self.part.windows.fine[0])

    @property
    def shared(self) -> Tensor:
        """Whether a cube pixel is valid in both images."""
        return self.covered & self.counted

    @property
    def changed(self) -> float:
        """The fraction of its area where the sharp image differs from the cube and is replaced."""
        return float(weighted_mean(1 - dilate(self.unchanged, 1), self.shared))

    def sensors_under(self, model: BandModel) -> SensorStack:
        """Return the sensor model of each of its windows under a band's model."""
        return self.part.windows.sensors(self.calibration.sensor(self.scene.sensor, model))

    def offset_from(self, other: BandModel) -> np.ndarray:
        """Return how far its cube pixels lie from those of an `other` model, in cube pixels."""
        return self.scene.sensor.in_cube_pixels(np.subtract(self.model.shift, other.shift))

    def under(self, model: BandModel) -> "Block":
        """Return a block that is under the pair's own model, under a band's."""
        if model == self.model:
            return self
        moved = _observed(replace(self, model=model))
        # The prediction itself is aliased, so moving it would make a misfit where the two images agree.
        misfit = shift_cube(self.sharp_low - self.predicted, moved.offset_from(self.model))
        return replace(moved, predicted=moved.sharp_low - misfit)

    def read(self, cube: LazyCube, index: int) -> np.ndarray:
        """Read this part of a band, in its own units."""
        return self.part.unstacked(self.part.windows.read_cube(cube, index))

    def units_of(self, cube: LazyCube, index: int) -> Units:
        """Return a band's mean and standard deviation in this part."""
        image = self.read(cube, index)
        if self.part.stacked and not np.fmin.reduce(image, axis=None) < np.fmax.reduce(image, axis=None):
            image = cube[index]  # The sample misses the band's valid or varying pixels.
        return moments(image)

    def band(self, index: int, units: Units | None = None, cube: LazyCube | None = None) -> CubeBand:
        """Read a band of the scene, or of another `cube` on its grid, and standardise and inpaint it."""
        cube = self.scene.cube if cube is None else cube
        mean, scale = units or self.units_of(cube, index)
        image = self.read(cube, index)
        values = (upload(image, self.device) - mean) / scale
        valid = values.isfinite()
        nodata = np.isnan(image)
        weight = (valid & self.shared).float()
        if not nodata.any():
            return CubeBand(index, values, valid, None, weight, mean, scale)
        return CubeBand(index, inpaint_nodata(values, valid), valid, nodata, weight, mean, scale)

    def guided(self, band: CubeBand, guide: Tensor) -> CubeBand:
        """Let the inpainting of a band follow a `guide`, which is a degraded sharp band.

        Otherwise the band would be flat where the guide is not, and injection would leave a halo.
        """
        if band.nodata is None:
            return band
        valid = band.valid
        of_band, of_guide = (x - inpaint_nodata(half_resolution(x, valid), valid) for x in (band.values, guide))
        power = weighted_mean(of_guide.square(), band.weight).clamp(min=1e-12)
        slope = weighted_mean(of_band * of_guide, band.weight) / power
        return replace(band, values=band.values + slope * (guide - inpaint_nodata(guide, valid)))

    def with_data(self) -> np.ndarray:
        """Return which cube pixels lie near ground that is valid in both images, on the CPU."""
        seen = self.counted
        if self.sharp_valid is not None:
            seen = seen & (degrade(self.sharp_valid.float(), self.sensor) > 0)
        return download(dilate(seen.float(), 6) > 0)

    def locate(self, window: Window) -> Window:
        """Return where a window of the input PAN lies in this block."""
        return relative_window(window, self.part.windows.fine[0])

    def shared_moments(self, image: Tensor) -> Units:
        """Return the mean and standard deviation of (h, w) where both images are valid."""
        return moments(download(image.masked_fill(~self.shared, torch.nan)))


def read_block(
    scene: Scene, model: SceneModel, part: Part, device: torch.device, outlines: Outlines | None = None
) -> Block:
    """Read part of a scene under its model.

    With `outlines`, changed ground is replaced, and those are filled in. The published methods give none, and take the
    sharp image as it is.
    """
    return _reconciled(_read(scene, model, part, device), model, outlines)


def measure_pair(
    scene: Scene, calibration: Calibration, part: Part, device: torch.device, outlines: Outlines | None = None
) -> tuple[SceneModel, Block]:
    """Measure on a `part` how the cube predicts the sharp image. Also return that part as `read_block` would."""
    sharp = part.windows.read_sharp(scene.sharp, slice(None))
    model = SceneModel(calibration, tuple(moments(image) for image in sharp))
    block = _read(scene, model, part, device, sharp)
    grain = None if outlines is None else measure_grain(block.sharp)
    if grain is not None:
        model = replace(model, grain=grain)
        block = _read(scene, model, part, device)
    model = replace(model, predictor_units=tuple(block.units_of(cube, at) for cube, at in predictors(scene)))
    bands, valid = _predictors(block, model)
    mask = block.shared & valid
    if mask.sum() >= LEAST_PIXELS:
        shape = (-1, len(part.windows.coarse), *mask.shape[-2:])
        fitted = Prediction.fit(block.sharp_low.reshape(shape), bands.reshape(shape), mask.float().reshape(shape[1:]))
        model = replace(model, prediction=fitted)
    return model, _reconciled(block, model, outlines)


def _read(scene: Scene, model: SceneModel, part: Part, device: torch.device, images: np.ndarray | None = None) -> Block:
    images = part.windows.read_sharp(scene.sharp, slice(None)) if images is None else images
    sharp = upload(part.unstacked(images), device)
    for image, (mean, scale) in zip(sharp, model.sharp_units, strict=True):
        image.sub_(mean).div_(scale)
    valid = sharp.isfinite().all(0) if sharp.sum().isnan() else None
    if valid is not None:
        inpaint_sharp(sharp, valid, part.sensor(model.calibration.sensor(scene.sensor)))
    if model.grain is not None:
        sharp = without_grain(sharp, model.grain)
    counted = np.stack([scene.valid[window] for window in part.windows.coarse]) & part.interior
    mask = upload(part.unstacked(counted), device)
    ones = torch.ones_like(mask, dtype=torch.float32)
    unobserved = Block(
        scene=scene,
        calibration=model.calibration,
        part=part,
        model=model.calibration.model,
        sharp=sharp,
        sharp_valid=valid,
        sharp_low=ones,
        predicted=ones,
        covered=mask,
        counted=mask,
        unchanged=ones,
    )
    block = _observed(unobserved)
    return replace(block, predicted=block.sharp_low)


def _observed(block: Block) -> Block:
    """Degrade a block's sharp image under its model."""
    sensor = block.sensor
    low = degrade(block.sharp, sensor)
    # Further in than this, the sharp image's mirror image is a good enough estimate of the scene past its edge.
    covered = centres_inside(sensor, 1 / 3, block.device)
    if block.sharp_valid is not None:
        covered &= degrade(block.sharp_valid.float(), sensor) > 0.97
    if block.edge_correction is not None:
        low += shift_cube(block.edge_correction, block.offset_from(block.calibration.model)) * ~covered
    return replace(block, sharp_low=low, covered=covered)


def _predictors(block: Block, model: SceneModel) -> tuple[Tensor, Tensor]:
    """Return the bands that predict the sharp image, and where all are valid."""
    sources = zip(predictors(block.scene), model.predictor_units, strict=True)
    bands = [block.band(at, units, cube) for (cube, at), units in sources]
    return torch.stack([band.values for band in bands]), torch.stack([band.valid for band in bands]).all(0)


def _reconciled(block: Block, model: SceneModel, outlines: Outlines | None) -> Block:
    """Predict the sharp image from the cube where the scene changed, and the degraded one next to nodata.

    There the inpainted image is only a guess, and injection would print its error along the edge.
    """
    if (prediction := model.prediction) is None:
        return block
    bands, valid = _predictors(block, model)
    predicted = prediction.of(bands)
    mask = (block.shared & valid).float()
    if outlines is not None and model.calibration.matched:
        block = _without_changes(block, prediction, predicted, mask, outlines)
    low = block.sharp_low
    edge = ~block.covered & valid
    if not (valid.all() and block.covered.all()):
        residual = inpaint_each(low - predicted, mask * block.unchanged > 0)
        correction = combine(prediction.good.diag(), predicted + residual - low) * edge
        low = low + correction
        predicted = torch.where(valid, predicted, low - residual)
        block = replace(block, sharp_low=low, edge_correction=correction)
    return replace(block, predicted=predicted)


def _without_changes(
    block: Block, prediction: Prediction, predicted: Tensor, mask: Tensor, outlines: Outlines
) -> Block:
    changed = prediction.changed(block.sharp_low, predicted, mask) * mask
    if not changed.any():
        return block
    # Haze and the like are carried in from the ground around, by a filter that is the same in every block.
    around = mask * (1 - dilate(changed, 2))
    predicted = predicted + gaussian((block.sharp_low - predicted) * around, 2) / (gaussian(around, 2) + 0.01)
    for at, sensor in enumerate(block.sensor.parts):
        in_stack = (..., at, slice(None), slice(None)) if block.part.stacked else ...
        replace_changed(block.sharp[in_stack], predicted[in_stack], changed[in_stack], prediction, sensor, outlines)
    return _observed(replace(block, unchanged=1 - dilate(changed, 1)))
