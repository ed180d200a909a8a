"""The default network's output layers, which are what each band tunes, and their loss on sampled patches.

correction  c = sum over k of head_k * feature_k
regression  c -= gamma * (start + c - its local linear regression on the PAN)
projection  fused = start + c + EXP(extra * update - projection_strength * keep * project(degrade(c)))
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from napari_rpnn.methods.cube_band import weighted_mean
from napari_rpnn.methods.injection import project
from napari_rpnn.methods.rpnn.losses import LocalPanRegression
from napari_rpnn.scene.geometry import SensorStack
from napari_rpnn.sensor.resample import AnySensor, degrade, round_trip, upsample

#: Beside the head, three numbers are tuned: gamma, extra, and 1 - keep. All are 0 in the pretrained network.
COEFFICIENT_COUNT = 3


def reprojection(
    degraded: Tensor,
    update: Tensor,
    weight: Tensor,
    projection_strength: Tensor | float,
    coefficients: Tensor,
    sensor: AnySensor,
) -> Tensor:
    """Return the update, (..., h, w), that makes a correction consistent with the cube, from the `degraded` one."""
    return coefficients[1] * update - projection_strength * (1 - coefficients[2]) * project(degraded, weight, sensor)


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

    @cached_property
    def _linear_parts(self) -> tuple[Tensor, Tensor]:
        """Return the features, their regression residuals and the start's, (2 K + 1, N, H, W), and all degraded.

        The correction is a weighted sum of these, so each is filtered once, and not at each step.
        """
        parts = torch.cat([self.features, self.lines.residual(torch.cat([self.features, self.start[None]]))])
        return parts, degrade(parts, self.sensor)

    def change(self, head: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fused patches minus the initial estimate, at the PAN's and the cube's resolution."""
        weights = torch.cat([head, -coefficients[0] * head, -coefficients[:1]])
        correction, low = (torch.tensordot(weights, parts, 1) for parts in self._linear_parts)
        back = reprojection(low, self.update, self.weight, self.projection_strength, coefficients, self.sensor)
        return correction + upsample(back, self.sensor), low + round_trip(back, self.sensor)

    def losses(self, head: Tensor, coefficients: Tensor, pretrained: Tensor) -> Tensor:
        """Return the spectral loss, the spatial loss, and the distance from the `pretrained` change: mean squares."""
        change, low = self.change(head, coefficients)
        spectral = weighted_mean((self.error - low).square(), self.weight)
        spatial = weighted_mean(self.lines.unexplained(self.start + change), self.valid)
        return torch.stack([spectral, spatial, weighted_mean((change - pretrained).square(), self.valid)])
