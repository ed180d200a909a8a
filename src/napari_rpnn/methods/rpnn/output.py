"""The default network's output layers, which are what each band tunes, and their loss on sampled patches.

correction  c = sum over k of head_k * feature_k
lines       c -= gamma * (start + c - its local lines through the PAN)
projection  fused = start + c + EXP(extra * update - trust * keep * project(degrade(c)))
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from napari_rpnn.methods.injection import project
from napari_rpnn.methods.pair import weighted_mean
from napari_rpnn.methods.rpnn.losses import PanLines
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import degrade, interpolate

#: Beside the head, three numbers are tuned: gamma, extra, and 1 - keep. All are 0 in the pretrained network.
KNOBS = 3


def reprojection(
    degraded: Tensor, update: Tensor, weight: Tensor, trust: Tensor | float, knobs: Tensor, sensor: Sensor
) -> Tensor:
    """What takes a correction back out of the cube's scale, (..., h, w), given the `degraded` correction."""
    return knobs[1] * update - trust * (1 - knobs[2]) * project(degraded, weight, sensor)


@dataclass(eq=False)
class Patches:
    """N patches of one band that share a sensor model.

    Attributes:
        sensor: Of one patch.
        features: Shape (K, N, H, W): the network's candidate corrections, in the band's standardised units.
        start: Shape (N, H, W): injection's result.
        valid: Shape (N, H, W): 1 where it is not fill.
        error: Shape (N, h, w): the band less the degraded start.
        update: Shape (N, h, w): the projection's update at full strength.
        weight: Shape (N, h, w): 1 where the error counts.
        lines: Through the patches' PAN.
        trust: The projection's strength.
    """

    sensor: Sensor
    features: Tensor
    start: Tensor
    valid: Tensor
    error: Tensor
    update: Tensor
    weight: Tensor
    lines: PanLines
    trust: float

    @cached_property
    def _off_lines(self) -> tuple[Tensor, Tensor]:
        """The lines' residual is linear, so it is taken once of the start and the features, and not at each step."""
        return self.lines.residual(self.start), self.lines.residual(self.features)

    def change(self, head: Tensor, knobs: Tensor) -> Tensor:
        """The fused patches less the start."""
        residual = self._off_lines[0] + torch.tensordot(head, self._off_lines[1], 1)
        correction = torch.tensordot(head, self.features, 1) - knobs[0] * residual
        back = reprojection(degrade(correction, self.sensor), self.update, self.weight, self.trust, knobs, self.sensor)
        return correction + interpolate(back, self.sensor)

    def losses(self, change: Tensor, pretrained: Tensor) -> Tensor:
        """The spectral loss, the spatial loss, and the distance from the `pretrained` change: three mean squares."""
        spectral = weighted_mean((self.error - degrade(change, self.sensor)).square(), self.weight)
        spatial = weighted_mean(self.lines.unexplained(self.start + change), self.valid)
        return torch.stack([spectral, spatial, weighted_mean((change - pretrained).square(), self.valid)])
