"""Hypersharpening (Selva, Aiazzi, Butera, Chiarantini and Baronti, 2015), with a synthesised band."""

import torch
from torch import Tensor

from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.panchromatic import PanMethod
from napari_rpnn.sensor.resample import upsample


class Hypersharpening(PanMethod):
    """Regresses each band on the degraded sharp bands and a constant, and adds that mix of their detail to EXP."""

    def notes(self) -> list[str]:
        return []

    def sharpen(self, band: CubeBand) -> Tensor:
        block = self.sample
        kept = band.weight > 0 if band.weight.any() else band.valid
        design = torch.cat([block.sharp_low, torch.ones_like(block.sharp_low[:1])])[:, kept].double()
        inverse = torch.linalg.pinv(design @ design.T, rtol=1e-12, hermitian=True)
        weights = (inverse @ (design @ band.values[kept].double()))[:-1].float()
        smooth = upsample(band.values - torch.tensordot(weights, block.sharp_low, 1), block.sensor)
        return smooth.add_(torch.tensordot(weights, block.sharp, 1))
