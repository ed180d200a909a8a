"""The network that predicts a band's error. It weighs the energies, as the default's arbiter weighs its terms:

    variance = (EXP(exp(w[0]) level) + sum over j of EXP(exp(w[j]) level / degrade(energy j)) energy j) * refinement

The level is the local power that the sharp image leaves unexplained at the cube's scale. The weights w follow from
ratios of powers, and the refinement from each term's share of the sum, so neither has units.
"""

import torch
from torch import Tensor, nn

from napari_rpnn.methods.rpnn.network import Arbiter
from napari_rpnn.methods.uncertainty.evidence import DETAILS, ENERGIES, FEATURES, SUMMARY, Evidence
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import upsample

_TERMS = 1 + ENERGIES
_WIDTH = 12
# Bounds on logarithms, which keep the variance finite on unfamiliar ground.
_MOST_WEIGHT = 15
_MOST_REFINEMENT = 3


class ErrorNetwork(nn.Module):
    """An arbiter weighs the energies at each cube pixel, and three layers on the sharp image's grid refine the sum."""

    def __init__(self) -> None:
        super().__init__()
        self.arbiter = Arbiter(FEATURES, SUMMARY, [0.0] * _TERMS)
        self.refinement = nn.Sequential(
            nn.Conv2d(_TERMS + DETAILS, _WIDTH, 3, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=2, dilation=2),
            nn.ReLU(inplace=True),
            nn.Conv2d(_WIDTH, 1, 1),
        )

    def forward(self, evidence: Evidence, sensor: Sensor) -> Tensor:
        """Return the predicted mean square error, (N, H, W), in the band's standardised units."""
        weights = self.arbiter(evidence.features, evidence.summary)[0].clamp(-_MOST_WEIGHT, _MOST_WEIGHT)
        factors = upsample(weights.exp() * evidence.scales, sensor, linear=True)
        terms = torch.cat([factors[:, :1], factors[:, 1:] * evidence.energies], 1)
        variance = terms.sum(1, keepdim=True)
        shares = terms / variance.clamp(min=1e-30)
        inputs = torch.cat([3 * shares, evidence.details], 1).contiguous(memory_format=torch.channels_last)
        refinement = _MOST_REFINEMENT * (self.refinement(inputs) / _MOST_REFINEMENT).tanh()
        return (variance * refinement.exp())[:, 0]
