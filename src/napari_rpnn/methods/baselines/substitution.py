"""Component substitution: `fused = EXP + g * (PAN - I)` for an intensity I, with g = cov(band, I) / var(I)."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.panchromatic import PanMethod
from napari_rpnn.sensor.resample import upsample


def bands_of(method: PanMethod, stage: str) -> Iterable[tuple[CubeBand, Progress]]:
    """Yield each usable band with its progress event."""
    usable = np.flatnonzero(method.sample.scene.usable)
    for done, index in enumerate(usable):
        yield method.band(int(index)), Progress(stage, done / len(usable))


def mean_band(method: PanMethod) -> Work[Tensor]:
    """Return the mean of the usable bands, (h, w), in their units."""
    total = torch.zeros_like(method.pan_low)
    for band, progress in bands_of(method, "Averaging the bands"):
        total += band.values * band.scale + band.mean
        yield progress
    return total / int(method.sample.scene.usable.sum())


class GramSchmidt(PanMethod):
    """GS (Laben and Brower, 2000). The intensity is the mean band, and the PAN is histogram-matched to it."""

    def intensity(self) -> Work[Tensor]:
        """Return the intensity component, (h, w), in the units of the standardised PAN."""
        intensity = yield from mean_band(self)
        centre, std = self.sample.shared_moments(intensity)
        return (intensity - centre) / std

    def prepare(self) -> Work[None]:
        self._intensity = yield from self.intensity()
        self._detail = self.pan - upsample(self._intensity, self.sample.sensor)

    def sharpen(self, band: CubeBand) -> Tensor:
        centred = self._intensity - weighted_mean(self._intensity, band.weight)
        covariance = weighted_mean(centred * band.values, band.weight)
        gain = covariance / (weighted_mean(centred.square(), band.weight) + 1e-12)
        return super().sharpen(band).addcmul_(self._detail, gain)


class AdaptiveGramSchmidt(GramSchmidt):
    """GSA (Aiazzi, Baronti and Selva, 2007). The intensity is the bands' regression onto the degraded PAN."""

    def intensity(self) -> Work[Tensor]:
        region = self.sample
        step = 1 + max(region.window_sensor.coarse) // 200  # Tens of thousands of pixels fix the weights well enough.
        columns = []
        weights = []
        for band, progress in bands_of(self, "Regressing the PAN on the bands"):
            columns.append(band.values[::step, ::step].flatten().clone())
            weights.append(band.weight[::step, ::step].flatten().bool())
            yield progress
        kept = torch.stack(weights).any(0)
        design = torch.stack([*columns, torch.ones_like(columns[0])], 1)[kept].double()
        target = self.pan_low[::step, ::step].flatten()[kept, None].double()
        *slopes, intercept = torch.linalg.lstsq(design, target, rcond=1e-6, driver="gelsd").solution[:, 0].tolist()
        intensity = torch.full(region.window_sensor.coarse, intercept)
        for slope, (band, progress) in zip(slopes, bands_of(self, "Summing the bands"), strict=True):
            intensity += slope * band.values
            yield progress
        return intensity
