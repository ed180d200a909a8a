"""The network that predicts a band's error. It weighs the energies, as the default's arbiter weighs its terms:

    variance = (EXP(exp(w[0]) level) + sum over j of EXP(exp(w[j]) level / degrade(energy j)) energy j) * refinement

The level is the local power that the sharp image leaves unexplained at the cube's scale. The weights w follow from
ratios of powers, and the refinement from each term's share of the sum, so neither has units.
"""

import torch
from torch import Tensor, nn

from napari_rpnn.methods.rpnn.network import Arbiter
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.methods.uncertainty.evidence import DETAILS, ENERGIES, FEATURES, SUMMARY, Evidence
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window
from napari_rpnn.sensor.resample import upsample

_TERMS = 1 + ENERGIES
_WIDTH = 12
_REACH = 3  # Of the refinement, in sharp pixels.
_TILE = 192  # Its many channels then stay in a CPU's cache.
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
        )
        self.head = nn.Linear(_WIDTH, 1)  # As a convolution it would take a CPU longer than all the others.

    def forward(self, evidence: Evidence, sensor: Sensor) -> Tensor:
        """Return the predicted mean square error, (N, H, W), in the band's standardised units."""
        weights = self.arbiter(evidence.features, evidence.summary)[0].clamp(-_MOST_WEIGHT, _MOST_WEIGHT)
        factors = weights.exp() * evidence.scales

        def make(tile: Window) -> Tensor:
            wide = add_margin(tile, _REACH, sensor.fine)
            variance = self._variance(upsample(factors, sensor, wide, linear=True), evidence, wide)
            return variance[:, 0, *relative_window(tile, wide)]

        return tiled(evidence.energies[:, 0], make, _TILE)

    def _variance(self, terms: Tensor, evidence: Evidence, window: Window) -> Tensor:
        """Return the variance (N, 1, H, W) in a window, from each term's factor there."""
        terms[:, 1:] *= evidence.energies[..., *window]
        variance = terms.sum(1, keepdim=True)
        shares = terms * (3 / variance.clamp(min=1e-30))  # Then about as large as the details.
        inputs = torch.cat([shares, evidence.details[..., *window]], 1)
        hidden = self.refinement(inputs.contiguous(memory_format=torch.channels_last))
        refinement = self.head(hidden.movedim(1, -1)).movedim(-1, 1)
        return variance * (_MOST_REFINEMENT * (refinement / _MOST_REFINEMENT).tanh()).exp()
