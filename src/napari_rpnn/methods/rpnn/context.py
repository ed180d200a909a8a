"""What the default network is told of a band, at the cube's scale.

Each map is divided by a local scale, so that a lake and a town, or a reflectance and a count, look alike to the
network. Its correction is multiplied by the scale of what the PAN fails to explain, so a band that the PAN
explains is left nearly as injection made it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.methods.injection import TILE, Injection, Start, slope
from napari_rpnn.methods.pair import weighted_mean
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.sensor.resample import degrade, gaussian, high_pass

#: The first maps are also brought to the PAN's grid, in this order. The rest are seen at the cube's scale alone.
SHARP_MAPS = (
    "log_detail",
    "log_scale",
    "update",
    "residual",
    "pan",
    "band",
    "regain",
    "curvature",
    "coherence",
)
CHANNELS = len(SHARP_MAPS) + 8
_COMPONENTS, _SAMPLED_BANDS = 6, 16
_DETAIL_PER_HIGH_PASS = 5.0  # About how much stronger the missing detail is than the cube's own high pass.


class Context:
    """The maps that depend on the pair alone, and from them the maps of any band."""

    def __init__(self, injection: Injection) -> None:
        self.injection, pair = injection, injection.pair
        self.covered = pair.shared.float()
        self.detail = _level(degrade(pair.detail.square(), pair.sensor), self.covered)
        self.pan_level = _level(gaussian(injection.pan_high.square(), 1), self.covered)
        # Quiet ground counts nearly as much as busy ground in the regression on the components.
        self.say = 1 / (self.pan_level.square() + 0.5 * weighted_mean(self.pan_level.square(), self.covered))
        self.pan_height = _above_dark(pair.pan_low, self.covered)
        components = self._components()
        self.component_gains = torch.stack([injection.gain(high_pass(c), self.covered) for c in components])
        self.components = gaussian(components, 0.6)

    def maps(self, start: Start) -> Tensor:
        """Shape (CHANNELS, h, w)."""
        band, injection = start.band, self.injection
        pan, high = injection.pan_high, high_pass(band.values)
        by_spectrum, curvature = self._gain_by_spectrum(high, band.weight)
        gain = injection.gain(high, band.weight, by_spectrum, pull=1.0)
        residual = high - gain * pan
        band_level = _level(gaussian(high.square(), 1), band.weight)
        level = _level(gaussian(residual.square(), 1) + 0.01 * band_level.square(), band.weight)
        scale = level * _DETAIL_PER_HIGH_PASS
        per_gain, height = self.detail / scale, _above_dark(band.values, band.weight)
        maps = torch.empty(CHANNELS, *high.shape)
        makers = (
            lambda: start.trust * start.update / level,
            lambda: residual / level,
            lambda: pan / self.pan_level,
            lambda: high / band_level,
            lambda: (gain - start.gain) * per_gain,
            lambda: curvature * self.detail * per_gain,
            lambda: gain * self.pan_level / band_level,
            lambda: (by_spectrum - gain) * per_gain,
            lambda: (slope(high, pan, band.weight) - gain) * per_gain,
            lambda: (height / self.pan_height - gain) * per_gain,  # The gain, were all detail shading.
            lambda: (level / band_level).log(),
            lambda: (self.detail / self.pan_level / _DETAIL_PER_HIGH_PASS).log(),
            lambda: (height / scale).log() / 2,
            lambda: start.noise / level,
            lambda: torch.full_like(high, math.log(injection.pair.sensor.ratio / 4)),
        )
        maps[0], maps[1] = self.detail.log(), scale.log()
        for channel, make in enumerate(makers, 2):  # One at a time, since a scene's maps are large.
            value = make()
            maps[channel] = value * torch.rsqrt(1 + value.square() / 16)
        return maps

    def _components(self) -> Tensor:
        """The cube's first principal components, (K, h, w), from bands across the spectrum."""
        pair = self.injection.pair
        chosen = evenly_spaced(np.flatnonzero(pair.scene.usable), _SAMPLED_BANDS)
        bands = torch.empty(len(chosen), *pair.sensor.coarse)
        for row, index in zip(bands, chosen, strict=True):
            row.copy_(pair.band(int(index)).values)
        step = 1 + max(pair.sensor.coarse) // TILE
        seen = (bands[:, ::step, ::step] * self.covered[::step, ::step]).flatten(1).double()
        powers, axes = torch.linalg.eigh(seen @ seen.T / seen.shape[1])
        axes = axes[:, -_COMPONENTS:] / (powers[-1] + 1e-12).sqrt()
        return torch.tensordot(axes.T.float(), bands, 1)

    def _gain_by_spectrum(self, high: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """A gain that is linear in each pixel's components, and how it changes as the PAN brightens.

        It pools the evidence of all pixels of a like spectrum, wherever they lie.
        """
        pan, root = self.injection.pan_high, (self.say * weight).sqrt()
        design = torch.cat([torch.ones_like(pan)[None], self.components]).mul_(pan * root).flatten(1)
        gram, target = (design @ design.T).double(), (design @ (high * root).flatten()).double()
        ridge = torch.full_like(target, 0.01 * float(gram[0, 0]) + 1e-12)
        ridge[0] = 1e-12
        weights = torch.linalg.solve(gram + ridge.diag(), target).float()
        gain = weights[0] + torch.tensordot(weights[1:], self.components, 1)
        return gain, torch.tensordot(weights[1:], self.component_gains, 1)


def _level(power: Tensor, weight: Tensor) -> Tensor:
    """The root of a local power, kept clear of zero on flat ground."""
    return (power.clamp(min=0) + 0.002 * weighted_mean(power, weight) + 1e-10).sqrt()


def _above_dark(values: Tensor, weight: Tensor) -> Tensor:
    """Standardised values above those of the darkest ground, which stand for haze."""
    known = values[weight > 0]
    known = known[:: 1 + len(known) // 50_000]
    return (values - (known.quantile(0.005) if len(known) else 0)).clamp(min=0) + 0.3
