"""The base of the published methods, which hold their whole region, and take the sharp image as one PAN."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram
from napari_rpnn.events import Work
from napari_rpnn.methods.base import BandFit, Canvas, Method
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.notices import detail, note
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.sensor.resample import upsample

_MIX_BANDS = 16


class PanMethod(Method):
    """A method on one PAN. Of a sharp image of several bands, that is the mix which best fits the cube."""

    def notes(self) -> list[str]:
        if len(self.sample.sharp) == 1:
            return []
        weights = ", ".join(f"{weight:.2f}" for weight in self.mix.tolist())
        text = f"{self.settings.method} needs one sharp band, and takes the mix of them that best fits the cube."
        return [note("one-sharp-band", text), detail("sharp-mix", f"The standardised sharp bands weigh {weights}.")]

    @cached_property
    def mix(self) -> Tensor:
        """The weights (K,) under which the sharp bands explain most of the cube's variance."""
        region = self.sample
        indices = evenly_spaced(np.flatnonzero(region.scene.usable), _MIX_BANDS).tolist()
        return best_mix(region.sharp_low, torch.stack([region.band(index).values for index in indices]), region.shared)

    @cached_property
    def pan(self) -> Tensor:
        return self._mixed(self.sample.sharp)

    @cached_property
    def pan_low(self) -> Tensor:
        """The PAN degraded to the cube's resolution."""
        return self._mixed(self.sample.sharp_low)

    @cached_property
    def detail(self) -> Tensor:
        """The PAN minus EXP of the degraded PAN."""
        pan = self.pan
        low = self.pan_low
        sensor = self.sample.sensor
        return tiled(pan, lambda tile: pan[tile] - upsample(low, sensor, tile))

    def band(self, index: int) -> CubeBand:
        """Read a band whose inpainting follows the PAN."""
        return self.sample.guided(self.sample.band(index), self.pan_low)

    def apply(self, canvas: Canvas, band: CubeBand, fit: BandFit) -> Work[Tensor]:
        yield from ()
        return self.sharpen(self.sample.guided(band, self.pan_low))

    def sharpen(self, band: CubeBand) -> Tensor:
        """Return the fused band, (H, W) in standardised units. Fast methods override this in place of `apply`."""
        return upsample(band.values, self.sample.sensor)

    def _mixed(self, images: Tensor) -> Tensor:
        return images[0] if len(images) == 1 else combine(self.mix, images)


def best_mix(sharp: Tensor, bands: Tensor, mask: Tensor) -> Tensor:
    """Return the weights (K,) of the mix of `sharp` (K, ...) that explains most of `bands` (G, ...) in a `mask`.

    The mix has unit variance, and rises with the mean of the sharp bands.
    """
    count = len(sharp)
    products = gram(torch.cat([sharp, bands, torch.ones_like(sharp[:1])]) * mask)
    pixels = products[-1, -1]
    if pixels < 2:
        return torch.full((count,), 1 / count)
    covariance = products / pixels - torch.outer(products[-1], products[-1]) / pixels**2
    among_sharp = covariance[:count, :count]
    with_bands = covariance[:count, count:-1]
    powers, axes = torch.linalg.eigh(among_sharp)
    whiten = axes / (powers.clamp(min=0) + 1e-4 * powers[-1] + 1e-20).sqrt()
    weights = whiten @ torch.linalg.svd(whiten.T @ with_bands)[0][:, 0]
    return (weights if weights @ among_sharp.sum(1) >= 0 else -weights).float()
