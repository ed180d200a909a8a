"""The networks of the learned baselines. Each maps EXP (N, B, H, W) and the PAN (N, 1, H, W) to all B bands."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

#: How many pixels away an input still counts, in the deepest of them.
REACH = 7


def _layers(*channels: int, kernel: int) -> nn.Sequential:
    layers = nn.Sequential()
    for before, after in pairwise(channels):
        layers.append(nn.Conv2d(before, after, kernel, padding=kernel // 2))
        layers.append(nn.ReLU())
    return layers


class HyperPnn(nn.Module):
    """HyperPNN (He et al., 2019). Version 2 adds the second layer's output to the fifth's."""

    def __init__(self, bands: int, version: int) -> None:
        super().__init__()
        self.skip = version == 2
        self.spectral = _layers(bands, 64, 64, kernel=1)
        self.spatial = _layers(65, 64, 64, 64, kernel=3)
        self.out = nn.Sequential(_layers(64, 64, kernel=1), nn.Conv2d(64, bands, 1))

    def forward(self, exp: Tensor, pan: Tensor) -> Tensor:
        spectral = self.spectral(exp)
        spatial = self.spatial(torch.cat([spectral, pan], 1))
        return self.out(spatial + spectral if self.skip else spatial)


class HSpeNet(nn.Module):
    """HSpeNet (He et al., 2020). Version 1 is our reading: no dense connections and no final skip."""

    def __init__(self, bands: int, version: int) -> None:
        super().__init__()
        self.dense = version == 2
        self.smooth = _layers(1, 16, 16, kernel=3)
        self.spectral = _layers(bands, 64, 64, kernel=1)
        widths = [80 + 16 * i for i in range(6)] if self.dense else [80, *[16] * 5]
        self.fusion = nn.ModuleList(_layers(width, 16, kernel=3) for width in widths[:-1])
        self.out = nn.Conv2d(widths[-1], bands, 1)

    def forward(self, exp: Tensor, pan: Tensor) -> Tensor:
        x = torch.cat([self.spectral(exp), pan - self.smooth(pan)], 1)
        for layer in self.fusion:
            x = torch.cat([x, layer(x)], 1) if self.dense else layer(x)
        return self.out(x) + exp if self.dense else self.out(x)


def angle_loss(fused: Tensor, truth: Tensor) -> Tensor:
    """Return 1 - cos of the spectral angle at each pixel of two (N, B, H, W), as (N, 1, H, W)."""
    return 1 - functional.cosine_similarity(fused, truth, dim=1)[:, None]
