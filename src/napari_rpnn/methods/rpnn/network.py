"""The two networks: the paper's, and the default's."""

import math
from contextlib import nullcontext
from itertools import pairwise

import torch
from torch import Tensor, nn

from napari_rpnn.methods.rpnn.context import CHANNELS, SHARP_MAPS
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window
from napari_rpnn.sensor.resample import upsample, upsample_channels


class PaperNetwork(nn.Module):
    """2-48-32-1 with kernels 7, 5 and 3, and a skip from EXP. Further layers have kernels of 3."""

    def __init__(self, widths: tuple[int, ...] = (48, 32), residual: bool = True) -> None:
        super().__init__()
        kernels = [7, 5, *[3] * len(widths)]
        self.layers = nn.ModuleList(
            nn.Conv2d(before, after, kernel, padding=kernel // 2)
            for (before, after), kernel in zip(pairwise((2, *widths, 1)), kernels, strict=False)
        )
        self.residual = residual
        #: How many pixels away an input still counts.
        self.reach = sum(kernel // 2 for kernel in kernels[: len(self.layers)])
        if residual:
            for parameter in self.layers[-1].parameters():
                nn.init.zeros_(parameter)

    def hidden(self, exp: Tensor, detail: Tensor) -> Tensor:
        x = torch.cat([exp, detail], 1).contiguous(memory_format=torch.channels_last)
        for layer in list(self.layers)[:-1]:
            x = layer(x).relu_()
        return x

    def forward(self, exp: Tensor, detail: Tensor) -> Tensor:
        """Return the fused band from EXP and the PAN's detail, all (N, 1, H, W) and standardised."""
        x = self.layers[-1](self.hidden(exp, detail))
        return x + exp if self.residual else x


class Corrector(nn.Module):
    """The default's network, which corrects injection.

    Three layers at the cube's scale condition four at the PAN's. They give `FEATURES` candidate corrections, and
    the last layer, `head`, weighs them.
    """

    WIDTH = 16
    FEATURES = WIDTH + 8
    #: How many cube pixels away a map still counts: 3 for the layers, 3 for interpolation, and 1 to spare.
    COARSE_REACH = 7

    def __init__(self) -> None:
        super().__init__()
        width = self.WIDTH
        self.coarse = nn.ModuleList(nn.Conv2d(count, 32, 3, padding=1) for count in (CHANNELS - 2, 32, 32))
        self.steer = nn.Conv2d(32, 2 * width, 1)
        self.fine = nn.ModuleList(nn.Conv2d(count, width, 3, padding=1) for count in (8, width, width, width))
        self.head = nn.Parameter(torch.cat([torch.full((width,), 0.02), torch.zeros(8)]))
        for parameter in self.parameters():
            if parameter.ndim == 4:
                parameter.data = parameter.data.contiguous(memory_format=torch.channels_last)

    @staticmethod
    def dilations(ratio: int) -> tuple[int, ...]:
        """Return dilations that grow with the ratio, so the receptive field spans about a cube pixel each way."""
        return 1, math.ceil(ratio / 4), math.ceil(ratio / 2.01), 1

    def features(self, maps: Tensor, detail: Tensor, sensor: Sensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the learned and the plain candidates, (N, 16 and 8, H, W), and their scale (N, 1, H, W).

        `maps` is (N, CHANNELS, h, w) and `detail` is (N, 1, H, W).
        """
        z = self.coarse[0](maps[:, 2:].contiguous(memory_format=torch.channels_last)).relu_()
        for layer in list(self.coarse)[1:]:
            z = z + layer(z).relu_()
        bias, gate = (upsample_channels(half, sensor) for half in self.steer(z).chunk(2, 1))
        # These maps carry the band's own values, which 16 bits would coarsen.
        with nullcontext() if bias.dtype == maps.dtype else torch.autocast(maps.device.type, enabled=False):
            sharp = upsample(maps[:, : len(SHARP_MAPS)], sensor)
            d = detail * sharp[:, :1].neg().exp_()
            plain = torch.cat([d, sharp[:, 2:6], sharp[:, 6:] * d], 1)
            plain[:, 6:7] *= d.clamp(-2, 2)
        plain = plain.to(bias.dtype, memory_format=torch.channels_last)
        dilations = self.dilations(sensor.whole_ratio)

        def convolved(x: Tensor, at: int) -> Tensor:
            weight, offset = self.fine[at].parameters()
            return torch.conv2d(x, weight, offset, padding=dilations[at], dilation=dilations[at])

        x = convolved(plain, 0).add_(bias).relu_()
        for at in (1, 2):
            x = x + convolved(x, at).relu_()
        return convolved(x, 3) * gate, plain, sharp[:, 1:2].exp()

    def forward(self, maps: Tensor, detail: Tensor, sensor: Sensor, head: Tensor | None = None) -> Tensor:
        """Return the correction (N, 1, H, W) in the band's standardised units, under its own or a given `head`."""
        *features, scale = self.features(maps, detail, sensor)
        parts = (self.head if head is None else head).split(self.WIDTH)
        learned, plain = (x.permute(0, 2, 3, 1) @ part for x, part in zip(features, parts, strict=True))
        return (learned + plain)[:, None] * scale


def corrector_inputs(
    maps: Tensor, detail: Tensor, sensor: Sensor, window: Window
) -> tuple[tuple[Tensor, Tensor, Sensor], Window]:
    """Crop the `Corrector`'s inputs for a window from `maps` (C, h, w) and `detail` (H, W), with its receptive field.

    Also return where the window lies in them.
    """
    fine = add_margin(window, sum(Corrector.dilations(sensor.whole_ratio)), sensor.fine)
    coarse = add_margin(sensor.cube_window(fine), Corrector.COARSE_REACH, sensor.coarse)
    inputs = maps[None, :, *coarse], detail[None, None, *fine]
    return (*inputs, sensor.crop(coarse, fine)), relative_window(window, fine)
