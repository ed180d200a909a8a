"""Bands that are a linear mix of the sharp bands, as where the sharp image was simulated from the cube's own scene.

For such a band the mix itself is the best result. Any projection or network could only add the sensor model's error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.transfer import combine, regress
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.sensor.observation import erode
from napari_rpnn.sensor.resample import degrade, upsample

# In the band's standard deviations: the residual of an exact mix, and the most attributed to the sensor model.
_EXACT, _MODEL_ERROR = 3e-4, 1e-2


@dataclass(frozen=True, eq=False)
class ExactMix:
    """The `weights` of the K standardised sharp bands, and the `constant`, that give a standardised band."""

    weights: Tensor
    constant: float

    def image(self, block: Pair, band: CubeBand) -> Tensor:
        """Return the band on a block's PAN grid. Where the cube differs from the mix, it follows the cube."""
        left = band.values - combine(self.weights, block.sharp_low) - self.constant
        smooth = upsample(functional.softshrink(left, _MODEL_ERROR), block.sensor, linear=True)
        return smooth.add_(combine(self.weights, block.sharp)).add_(self.constant)


def exact_mix(sample: Pair, band: CubeBand) -> ExactMix | None:
    """Return the mix that gives a band on the sample, if there is one."""
    count = len(sample.sharp)
    if count == 1 or (kept := erode(erode(band.weight * sample.unchanged > 0))).sum() < 20 * count:
        return None
    low = sample.remember("precise", lambda: degrade(sample.sharp, sample.sensor, precise=True))
    design = torch.cat([low, torch.ones_like(low[:1])])
    weights, error = _fit(band.values, design, kept)
    if error > _MODEL_ERROR:
        return None
    # The mix's derivatives by the shift and the blur absorb the remaining error of the sensor model.
    mixed = combine(weights[:count], sample.sharp)
    (down, right), (along, across) = sample.model.shift, sample.model.mtf
    nearby = [BandModel((down + 0.01, right), (along, across)), BandModel((down, right + 0.01), (along, across))]
    nearby += [BandModel((down, right), (0.99 * along, 0.99 * across))]
    changes = [degrade(mixed, sample.sensors_under(model)) - degrade(mixed, sample.sensor) for model in nearby]
    weights, error = _fit(band.values, torch.cat([design, 100 * torch.stack(changes)]), kept)
    return ExactMix(weights[:count], float(weights[count])) if error < _EXACT else None


def _fit(image: Tensor, design: Tensor, kept: Tensor) -> tuple[Tensor, float]:
    """Regress an image on the `design` (G, ...) in the `kept` pixels. Return the weights and the RMS residual."""
    weights = regress(image[None] * kept, design * kept, 1e-10)[0]
    return weights, float(weighted_mean((image - combine(weights, design)).square(), kept).sqrt())
