"""Multiresolution analysis: EXP plus the PAN's own high frequencies, after histogram matching.

Matching gives the degraded PAN the standard deviation of the band (Alparone, Garzelli and Vivone, 2017).
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.baselines.substitution import mean_band
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.panchromatic import PanMethod
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import upsample


class MtfGlp(PanMethod):
    """MTF-GLP (Aiazzi et al., 2006): the detail is what the cube's own blur removes from the PAN."""

    def sharpen(self, band: CubeBand) -> Tensor:
        _, std = self.sample.shared_moments(self.pan_low)
        return super().sharpen(band).add_(self.detail, alpha=1 / std)


class Awlp(PanMethod):
    """AWLP (Otazu et al., 2005): the a trous wavelet planes of the PAN, in proportion to band / mean band."""

    def prepare(self) -> Work[None]:
        region = self.sample
        intensity = yield from mean_band(self)
        low = self.pan.numpy()
        for level in range(_levels(region.window_sensor)):
            kernel = np.zeros(4 * 2**level + 1)
            kernel[:: 2**level] = np.array([1, 4, 6, 4, 1]) / 16
            for axis in (0, 1):
                low = ndimage.convolve1d(low, kernel, axis)
                yield Progress("Decomposing the PAN", level / _levels(region.window_sensor))
        std = region.shared_moments(intensity)[1]
        matched = (self.pan - torch.from_numpy(low)) * (std / region.shared_moments(self.pan_low)[1])
        self._relative = matched / upsample(intensity, region.sensor).clamp_(min=0.1 * std)

    def sharpen(self, band: CubeBand) -> Tensor:
        exp = super().sharpen(band)
        return exp.addcmul_(exp + band.mean / band.scale, self._relative)


class Morphological(PanMethod):
    """MF (Restaino et al., 2016): `fused = EXP * PAN / low`, with `low` from a pyramid of half-gradients."""

    def prepare(self) -> Work[None]:
        region = self.sample
        cross = ndimage.generate_binary_structure(2, 1)
        low = self.pan.numpy()
        levels = _levels(region.window_sensor)
        for level in range(levels):
            yield Progress("Decomposing the PAN", level / levels)
            midrange = (ndimage.grey_dilation(low, footprint=cross) + ndimage.grey_erosion(low, footprint=cross)) / 2
            low = midrange[::2, ::2]
        pyramid = Sensor(
            low.shape, region.window_sensor.fine, ((2**levels, 0), (0, 2**levels)), (0, 0), region.window_sensor.mtf
        )
        self._low = upsample(torch.from_numpy(low), pyramid, linear=True)

    def sharpen(self, band: CubeBand) -> Tensor:
        # In units of the band's std, the matched PAN is the standardised one plus the band's level.
        exp = super().sharpen(band)
        level = band.mean / band.scale
        share = (exp + level).div_((self._low + level).clamp_(min=0.1)).clamp_(0, 10)
        return exp.addcmul_(share, self.pan - self._low)


def _levels(sensor: Sensor) -> int:
    return math.ceil(math.log2(sensor.whole_ratio))
