"""The default network's output layers, which are what each band tunes, and their loss on sampled patches.

correction  c = sum over k of head_k * feature_k
regression  c -= gamma * (start + c - its local linear regression on the PAN)
projection  fused = start + c + EXP(extra * update - projection_strength * keep * project(degrade(c)))
"""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.methods.injection import project
from napari_rpnn.methods.rpnn.losses import LocalPanRegression, products
from napari_rpnn.scene.geometry import SensorStack
from napari_rpnn.sensor.resample import degrade, round_trip, upsample

#: Beside the head, three numbers are tuned: gamma, extra, and 1 - keep. All are 0 in the pretrained network.
COEFFICIENT_COUNT = 3


@dataclass(eq=False)
class Patches:
    """N patches of one band.

    Attributes:
        sensor: Their models.
        features: Shape (K, N, H, W): the network's candidate corrections, in the band's standardised units.
        start: Shape (N, H, W): injection's result.
        valid: Shape (N, H, W): 1 where it is not nodata.
        error: Shape (N, h, w): the band less the degraded start.
        update: Shape (N, h, w): the projection's update at full strength.
        weight: Shape (N, h, w): 1 where the error counts.
        lines: The local linear regression on the patches' PAN.
        projection_strength: How much of the back-projection is applied, from 0 to 1.
        pretrained: Shape (N, H, W): the change that tuning is drawn toward. Set it before asking for the losses.
    """

    sensor: SensorStack
    features: Tensor
    start: Tensor
    valid: Tensor
    error: Tensor
    update: Tensor
    weight: Tensor
    lines: LocalPanRegression
    projection_strength: float
    pretrained: Tensor = field(init=False)

    def change(self, head: Tensor, coefficients: Tensor) -> Tensor:
        """Return the fused patches minus the initial estimate, (N, H, W)."""
        return torch.tensordot(self._weights(head, coefficients), self._basis[0], 1)

    def losses(self, head: Tensor, coefficients: Tensor) -> Tensor:
        """Return the spectral loss, the spatial loss, and the distance from the pretrained change: mean squares."""
        weights = functional.pad(self._weights(head, coefficients), (0, 1), value=1)
        return self._forms @ weights @ weights

    def _weights(self, head: Tensor, coefficients: Tensor) -> Tensor:
        own = torch.cat([head, -coefficients[0] * head, -coefficients[:1]])
        return torch.cat([own, -self.projection_strength * (1 - coefficients[2]) * own, coefficients[1:2]])

    @cached_property
    def _basis(self) -> tuple[Tensor, Tensor]:
        """Return the images that any change is a weighted sum of, (4 K + 3, N, H, W), and all of them degraded.

        They are the features, their regression residuals and the start's, the projections of those, and the update.
        """
        parts = torch.cat([self.features, self.lines.residual(torch.cat([self.features, self.start[None]]))])
        low = degrade(parts, self.sensor)
        back = torch.cat([project(low, self.weight, self.sensor), self.update[None]])
        return torch.cat([parts, upsample(back, self.sensor)]), torch.cat([low, round_trip(back, self.sensor)])

    @cached_property
    def _forms(self) -> Tensor:
        """Return the three losses as quadratic forms in the weights and a 1, so that a step handles no image."""
        fine, low = self._basis
        on_cube, on_pan = ((x / x.sum().clamp(min=1)).sqrt() for x in (self.weight, self.valid))
        spectral = products(torch.cat([low, -self.error[None]]) * on_cube)
        distance = products(torch.cat([fine, -self.pretrained[None]]) * on_pan)
        spatial = self.lines.unexplained_products(torch.cat([fine, self.start[None]]), on_pan.square())
        return torch.stack([spectral, spatial, distance])
