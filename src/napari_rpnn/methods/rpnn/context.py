"""The default network's input maps for a band, at the cube's resolution.

Each map is divided by a local scale, so that a lake and a town, or a reflectance and a count, look alike to the
network. Its correction is multiplied by the scale of what the PAN fails to explain, so a band that the PAN
explains is left nearly as injection made it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import gram, masked_quantile, upload
from napari_rpnn.methods.cube_band import Statistics, weighted_mean
from napari_rpnn.methods.guide import Guide
from napari_rpnn.methods.injection import Injected, global_injection_gain, local_injection_gain
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import degrade, shift_cube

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


def component_bands(scene: Scene) -> list[int]:
    """Return the bands, from across the spectrum, that the principal components are made of."""
    return evenly_spaced(np.flatnonzero(scene.usable), _SAMPLED_BANDS).tolist()


class Components:
    """The cube's first principal components, of bands that are first moved from their `models` onto the pair's."""

    def __init__(self, sample: Pair, models: dict[int, BandModel]) -> None:
        self._models = models
        seen = torch.stack([self._registered(sample, index) for index in models]) * sample.shared
        powers, axes = torch.linalg.eigh(gram(seen) / seen[0].numel())
        self._axes = upload(axes[:, -_COMPONENTS:] / (powers[-1] + 1e-12).sqrt(), sample.device)

    def of(self, pair: Pair) -> Tensor:
        """Return the components in a part of the scene, at the pixels of its model: (component, ..., h, w)."""

        def weighted_sums() -> Tensor:
            total = torch.zeros(self._axes.shape[1], *pair.covered.shape, device=pair.device)
            for index, weights in zip(self._models, self._axes, strict=True):
                total += weights.reshape(-1, *[1] * pair.covered.ndim) * self._registered(pair.reference, index)
            return total

        return shift_cube(pair.reference.remember("components", weighted_sums), pair.offset)

    def _registered(self, pair: Pair, index: int) -> Tensor:
        offset = pair.window_sensor.in_cube_pixels(np.subtract(pair.model.shift, self._models[index].shift))
        return shift_cube(pair.band(index, guided=not offset.any()).values, offset)


@dataclass(frozen=True, eq=False)
class _PanMaps:
    """The maps that are the same for every band of one guide."""

    detail: Tensor
    level: Tensor
    regression_weight: Tensor
    height: Tensor
    components: Tensor
    component_gains: Tensor


def context_maps(start: Injected, components: Components) -> Tensor:
    """Return the network's inputs at the cube's scale: (CHANNELS, ..., h, w)."""
    pair, band, statistics = start.pair, start.band, start.band.statistics
    weight = band.weight * pair.unchanged  # Changed areas would bend the gains of all the others.
    shared, pan, high = _guide_maps(start.guide, components), start.guide.high, high_pass(band.values)
    by_spectrum, curvature = _gain_by_spectrum(shared, pan, high, weight, statistics)
    gain = local_injection_gain(start.guide, high, weight, statistics, by_spectrum, pull=1.0)
    residual = high - gain * pan
    band_level = _level(gaussian(high.square(), 1), weight, statistics, "band level")
    level = _level(gaussian(residual.square(), 1) + 0.01 * band_level.square(), weight, statistics, "level")
    scale = level * _DETAIL_PER_HIGH_PASS
    per_gain, height = shared.detail / scale, _above_dark(band.values, weight, statistics)
    maps = high.new_empty(CHANNELS, *high.shape)
    makers = (
        lambda: start.projection_strength * start.update / level,
        lambda: residual / level,
        lambda: pan / shared.level,
        lambda: high / band_level,
        lambda: (gain - start.injection_gain) * per_gain,
        lambda: curvature * shared.detail * per_gain,
        lambda: gain * shared.level / band_level,
        lambda: (by_spectrum - gain) * per_gain,
        lambda: (global_injection_gain(start.guide, high, weight, statistics) - gain) * per_gain,
        lambda: (height / shared.height - gain) * per_gain,  # The injection gain if all detail were shading.
        lambda: (level / band_level).log(),
        lambda: (shared.detail / shared.level / _DETAIL_PER_HIGH_PASS).log(),
        lambda: (height / scale).log() / 2,
        lambda: start.noise / level,
        lambda: torch.full_like(high, math.log(pair.window_sensor.ratio / 4)),
    )
    maps[0], maps[1] = shared.detail.log(), scale.log()
    for channel, make in enumerate(makers, 2):  # One at a time, since a block's maps are large.
        value = make()
        maps[channel] = value * torch.rsqrt(1 + value.square() / 16)
    return maps


def _guide_maps(guide: Guide, components: Components) -> _PanMaps:
    if "maps" not in guide.kept:
        pair, statistics, covered = guide.pair, guide.statistics, guide.pair.shared.float() * guide.pair.unchanged
        own, level = components.of(pair), _level(gaussian(guide.high.square(), 1), covered, statistics, "level")
        highs, smooth = pair.remember("filtered components", lambda: (high_pass(own), gaussian(own, 0.6)))
        gains = [
            local_injection_gain(guide, high, covered, statistics.get(f"component {at}", Statistics))
            for at, high in enumerate(highs)
        ]
        guide.kept["maps"] = _PanMaps(
            detail=_level(degrade(guide.detail.square(), pair.sensor), covered, statistics, "detail"),
            level=level,
            # Smooth areas weigh nearly as much as textured ones in the regression on the components.
            regression_weight=1
            / (level.square() + 0.5 * statistics.get("power", lambda: weighted_mean(level.square(), covered))),
            height=_above_dark(guide.low, covered, statistics),
            components=smooth,
            component_gains=torch.stack(gains),
        )
    return guide.kept["maps"]


def _gain_by_spectrum(
    shared: _PanMaps, pan: Tensor, high: Tensor, weight: Tensor, statistics: Statistics
) -> tuple[Tensor, Tensor]:
    """Return an injection gain that is linear in each pixel's components, and how it changes as the PAN brightens.

    It pools the evidence of all pixels of a similar spectrum, wherever they lie.
    """

    def fit() -> Tensor:
        root = (shared.regression_weight * weight).sqrt()
        products = gram(torch.cat([pan[None], shared.components * pan, high[None]]).mul_(root))
        ridge = torch.full_like(products[0, 1:], 0.01 * float(products[0, 0]) + 1e-12)
        ridge[0] = 1e-12
        return upload(torch.linalg.solve(products[:-1, :-1] + ridge.diag(), products[:-1, -1]), pan.device)

    weights = statistics.get("gain by spectrum", fit)
    gain = weights[0] + torch.tensordot(weights[1:], shared.components, 1)
    return gain, torch.tensordot(weights[1:], shared.component_gains, 1)


def _level(power: Tensor, weight: Tensor, statistics: Statistics, name: str) -> Tensor:
    """Return the root of a local power, kept clear of zero in flat areas."""
    return (power.clamp(min=0) + 0.002 * statistics.get(name, lambda: weighted_mean(power, weight)) + 1e-10).sqrt()


def _above_dark(values: Tensor, weight: Tensor, statistics: Statistics) -> Tensor:
    """Return standardised values above those of the darkest pixels (dark-object subtraction)."""
    return (values - statistics.get("dark", lambda: masked_quantile(values[None], weight, 0.005)[0])).clamp(min=0) + 0.3
