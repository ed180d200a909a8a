"""Predicting the degraded sharp image from the cube, and detecting changes between the two.

The two images are often of different dates. Where the sharp image shows what the cube does not, such as a cloud or a
harvested field, it is replaced by its prediction from the cube, which has no detail to inject.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, masked_quantile, regress, upload
from napari_rpnn.methods.cube_band import inpaint_nodata
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import AnySensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import tiles
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.observation import dilate, masked_high_pass
from napari_rpnn.sensor.regression import canonical_axes
from napari_rpnn.sensor.resample import degrade, upsample
from napari_rpnn.sensor.robust import WITHOUT_GLARE, cautious_weight, robust_weight, without_glare

LEAST_PIXELS = 60  #: With fewer valid pixels, nothing is predicted.
# Change thresholds: the unexplained fraction of the local high-pass power, and a multiple of the typical power.
_DISAGREEMENT = 0.08
_TIMES_USUAL = 15
_OF_CONTRAST = 0.1  # A residual of this share of the power that both images have at a place is usual there.
_EDGE = 0.3  # A change ends where its residual falls to this share of that beside it.
_SLIGHT = 0.003  # However good the fit, a residual of this share of the ground's power is usual.
# With a larger misfit, as under jitter, the images are compared after smoothing by so many cube pixels.
_ROUGH = 0.15
_SMOOTHING = 1.0
_POOR = 0.1  # With more of its variance unexplained, a sharp band is not predicted well enough to rely on.
_REWEIGHTINGS = 4
_MEDIAN_TO_MEAN = 2.2  # For the squares of Gaussian values.


@dataclass(frozen=True, eq=False)
class Prediction:
    """A regression of the K degraded sharp bands on G bands of the cube.

    Attributes:
        slopes: Shape (K, G).
        level: Shape (K,): the usual residual, which stands for the intercept.
        good: Shape (K,): 1 for a sharp band that is explained well, else 0.
        axes: Shape (K, K): mixes of the sharp bands that have unit residuals in their high passes.
        usual: The usual power of those mixes' whole residual, per mix.
        noise: The same without the `smoothing`.
        power: The usual power of their high passes, per mix.
        darkest: Shape (K,): nearly the least value of each degraded sharp band.
        misfit: The share of the sharp bands' variation that is left, under the weights.
        smoothing: The standard deviation in cube pixels by which the images are smoothed for comparing, or 0.
        glare: Shape (N, h, w): where clouds or the like are, if the rest of the ground matches well without them.
    """

    slopes: Tensor
    level: Tensor
    good: Tensor
    axes: Tensor
    usual: Tensor
    noise: Tensor
    power: Tensor
    darkest: Tensor
    misfit: float
    smoothing: float
    glare: Tensor | None = None

    @classmethod
    def fit(cls, low: Tensor, bands: Tensor, mask: Tensor) -> "Prediction":
        """Regress `low` (K, N, h, w) on `bands` (G, N, h, w) where `mask` is 1, with less weight on changed areas."""
        whole = cls._fit(low, bands, mask, 0)
        if whole.misfit > _ROUGH:
            smooth = cls._fit(low, bands, mask, _SMOOTHING)
            whole = smooth if smooth.misfit < whole.misfit / 2 else whole
        clear = without_glare(low, bands, mask)
        if clear is None or clear.sum() < LEAST_PIXELS:
            return whole
        rest = cls._fit(low, bands, clear, whole.smoothing)
        return replace(rest, glare=mask > clear) if rest.misfit < WITHOUT_GLARE * whole.misfit else whole

    @classmethod
    def _fit(cls, low: Tensor, bands: Tensor, mask: Tensor, smoothing: float) -> "Prediction":
        smooth_low = _smoothed(low, mask, smoothing)
        smooth_bands = _smoothed(bands, mask, smoothing)
        weight = cautious_weight(masked_high_pass(smooth_low, mask), masked_high_pass(smooth_bands, mask), mask)
        for _ in range(_REWEIGHTINGS):
            target = _without_haze(smooth_low, mask, weight)
            design = _without_haze(smooth_bands, mask, weight)
            root = weight.sqrt()
            slopes = regress(target * root, design * root, 1e-8)
            left = target - combine(slopes, design)
            axes = upload(canonical_axes(left * root, target * root), low.device) * root.norm()
            weight = mask * robust_weight(combine(axes, left), combine(axes, target), mask).square()

        def median_power(images: Tensor) -> Tensor:
            return masked_quantile(combine(axes, images).square(), mask) + 1e-12

        residual = smooth_low - combine(slopes, smooth_bands)
        level = masked_quantile(residual, mask)
        residual = residual - level[:, None, None, None]
        rough_residual = low - combine(slopes, bands) - level[:, None, None, None]
        variance = _mean((smooth_low - _mean(smooth_low, mask)).square(), mask).flatten()
        good = _MEDIAN_TO_MEAN * masked_quantile(residual.square(), mask) < _POOR * variance
        power = median_power(target + masked_high_pass(low - smooth_low, mask))
        return cls(
            slopes=upload(slopes, low.device),
            level=level,
            good=good.float(),
            axes=axes,
            usual=_MEDIAN_TO_MEAN * median_power(residual) + _SLIGHT * median_power(target),
            noise=_MEDIAN_TO_MEAN * median_power(rough_residual) + _SLIGHT * power,
            power=power,
            darkest=masked_quantile(low, mask, 0.002),
            misfit=float((left.square() * weight).sum() / (target.square() * weight).sum().clamp(min=1e-20)),
            smoothing=smoothing,
        )

    def of(self, bands: Tensor) -> Tensor:
        """Predict the degraded sharp bands, (K, ..., h, w), from (G, ..., h, w)."""
        return torch.tensordot(self.slopes, bands, 1) + self.level.reshape(-1, *[1] * (bands.ndim - 1))

    def changed(self, low: Tensor, predicted: Tensor, mask: Tensor) -> Tensor:
        """Return 1 for each cube pixel where the scene differs from the sharp image, else 0: (..., h, w)."""
        low = _smoothed(low, mask, self.smoothing)
        predicted = _smoothed(predicted, mask, self.smoothing)
        seen = masked_high_pass(low, mask)
        expected = masked_high_pass(predicted, mask)
        # The high passes must disagree, and by more than a pixel that is slightly out of place would.
        apart = torch.minimum(_outside(seen, expected), _outside(expected, seen))
        disagreement = (apart.square() - _DISAGREEMENT * (seen.square() + expected.square())).mean(0)
        seen = combine(self.axes, seen)
        expected = combine(self.axes, expected)
        unusual = local_mean((seen - expected).square().mean(0), mask, 1) > _TIMES_USUAL / (1 + self.smoothing)
        seeds = dilate((unusual & (local_mean(disagreement, mask, 1) > 0)).float(), 1)

        # The whole residual gives the outline, since it falls steeply there. What is usual grows with the contrast
        # that both images show, or an island in a calm sea would be a change.
        contrast = torch.minimum(local_mean(seen.square(), mask, 1), local_mean(expected.square(), mask, 1))
        usual = self.usual.reshape(-1, *[1] * mask.ndim) + _OF_CONTRAST * contrast
        size = (combine(self.axes, low - predicted).square() / usual).mean(0).sqrt() * mask
        strong = (size > 3) & (size > _EDGE * dilate(size, 1))
        found = strong * seeds
        for _ in range(3):
            found = dilate(found, 1) * strong
        return 1 - dilate(1 - dilate(found, 1), 1)  # A morphological closing fills small holes.


def _mean(images: Tensor, weight: Tensor) -> Tensor:
    """Return the weighted mean of each image in (K, N, h, w), as (K, 1, 1, 1)."""
    return (images * weight).sum((1, 2, 3), keepdim=True) / weight.sum()


def _without_haze(images: Tensor, mask: Tensor, weight: Tensor) -> Tensor:
    """Keep the high frequencies, since haze differs between dates, and enough of the rest to part similar bands."""
    return masked_high_pass(images, mask) + 0.2 * (images - _mean(images, weight)) * mask


def _outside(image: Tensor, other: Tensor) -> Tensor:
    """Return how far each value lies from all that the `other` has within half a pixel (Birchfield, Tomasi, 1998)."""
    highest = (other + dilate(other, 1)) / 2
    lowest = (other - dilate(-other, 1)) / 2
    return (image - image.clamp(lowest, highest)).abs()


def _smoothed(images: Tensor, mask: Tensor, smoothing: float) -> Tensor:
    return local_mean(images, mask, smoothing) if smoothing else images


def predictors(scene: Scene) -> list[tuple[LazyCube, int]]:
    """Pick the reference bands that the sharp image is predicted from: more of them for more sharp bands."""
    counts = min(4 + 2 * len(scene.sharp), 12), len(scene.sharp) // 2
    return [
        (cube, at)
        for cube, count in zip(scene.reference, counts, strict=True)
        for at in evenly_spaced(np.arange(len(cube)), count).tolist()
    ]


def inpaint_each(images: Tensor, valid: Tensor) -> Tensor:
    """Inpaint each image of (K, ..., h, w) where it is not `valid`."""
    return torch.stack([inpaint_nodata(image, valid) for image in images])


def inpaint_sharp(sharp: Tensor, valid: Tensor, sensor: AnySensor) -> None:
    """Inpaint the nodata of (K, ..., H, W) smoothly, in place, from the cube's scale."""
    share = degrade(valid.float(), sensor)
    low = inpaint_each(degrade(sharp.masked_fill_(~valid, 0), sensor) / share.clamp(min=1e-3), share > 0.3)
    for window in tiles(sharp.shape, 1024):
        outside = upsample(low, sensor, window, linear=True)
        sharp[..., *window] = torch.where(valid[..., *window], sharp[..., *window], outside)
