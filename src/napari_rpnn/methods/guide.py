"""The one sharp band that guides a band of the cube: the PAN, or that band's own mix of several sharp bands.

    detail = sum over k of EXP(weight_k) * (sharp_k - EXP(degraded sharp_k))

The weights are a local ridge regression of the band's high pass on those of the degraded sharp bands, drawn toward the
regression over the whole scene.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from napari_rpnn.methods.cube_band import CubeBand, Statistics
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import tiles
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import nearest, upsample

_LOCAL_BANDS = 4  # Components of the sharp image with local weights. A window has too few pixels for more.
# The window's standard deviation in cube pixels, and the ridge penalty toward the global weights, in mean powers.
_WINDOW, _PULL = 1.2, 0.4
# Noise is averaged away at the cube's scale, so the regression does not see it. A component whose detail is over so
# many times as strong, beside its high pass, as that of the first principal component is taken to hold noise.
_NOISY = 2.5
_TILE = 400


@dataclass(frozen=True, eq=False)
class Guide:
    """A sharp band in a part of the scene, split by scale.

    Attributes:
        pair: The part, under the band's model.
        low: The sharp band degraded to the cube's resolution.
        high: The high pass of that.
        detail: On the PAN's grid: the sharp band minus EXP of `low`.
        statistics: Its scene-wide numbers.
        kept: A cache of derived values, common to all bands that share the guide.
    """

    pair: Pair
    low: Tensor
    high: Tensor
    detail: Tensor
    statistics: Statistics
    kept: dict[str, Any] = field(default_factory=dict)

    def image(self, window: Window, part: int | None = None) -> Tensor:
        """Return a window of it on the PAN's grid: of a block, or of one `part` of the sample."""
        at = () if part is None else (part,)
        if len(self.pair.sharp) == 1:
            return self.pair.pan[at][window]
        return upsample(self.low[at], self.pair.sensor.parts[part or 0], window).add_(self.detail[at][window])


def guide_for(pair: Pair, band: CubeBand) -> Guide:
    """Return the guide of a band in a part of the scene."""
    if len(pair.sharp) == 1:
        shared = pair.sample.remember(("guide", pair.model), Statistics)
        return pair.remember("guide", lambda: Guide(pair, pair.pan_low, high_pass(pair.pan_low), pair.detail, shared))
    regression, high = pair.remember("regression", partial(_Regression, pair)), high_pass(band.values)
    overall = band.statistics.get("mix", lambda: regression.overall(high, band.weight * pair.unchanged))
    weights = regression.local(high, band.weight * pair.unchanged, overall)
    detail, local = torch.empty_like(pair.sharp[0]), len(weights)
    for window in tiles(pair.window_sensor.fine, _TILE):
        details = regression.details[..., *window]
        torch.sum(upsample(weights, pair.sensor, window).mul_(details[:local]), 0, out=detail[..., *window])
        if local < len(details):
            detail[..., *window] += torch.tensordot(overall[local:], details[local:], 1)
    own = (weights * regression.highs[:local]).sum(0) + torch.tensordot(overall[local:], regression.highs[local:], 1)
    low = torch.tensordot(overall, regression.lows, 1)
    return Guide(pair, low, own, detail, band.statistics.get("guide", Statistics))


class _Regression:
    """The sharp bands' share of the regressions, in the components of `_components`."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        self._axes, self._signal = pair.sample.remember("sharp axes", partial(_components, pair.sample))
        self.lows = torch.tensordot(self._axes, pair.sharp_low, 1)
        self.highs = high_pass(self.lows)
        own = self.highs[:_LOCAL_BANDS] * pair.shared * pair.unchanged
        gram = gaussian(own[:, None] * own, _WINDOW).movedim((0, 1), (-2, -1))
        self._inverse = torch.linalg.inv(gram + _PULL * torch.eye(len(own))).movedim((-2, -1), (0, 1)).contiguous()

    @cached_property
    def details(self) -> Tensor:
        """Each component less its own EXP, and without its noise, on the PAN's grid."""
        pair = self._pair
        details = torch.empty_like(pair.sharp)
        for window in tiles(pair.window_sensor.fine, _TILE):
            sharp = torch.tensordot(self._axes, pair.sharp[..., *window], 1)
            torch.sub(sharp, upsample(self.lows, pair.sensor, window), out=details[..., *window])
        return details.mul_(self._signal.reshape(-1, *[1] * pair.covered.ndim))

    def overall(self, high: Tensor, weight: Tensor) -> Tensor:
        """Return the weight of each component for a band's `high` pass, over the whole part."""
        design = (self.highs * weight).flatten(1).double()
        gram = design @ design.T
        ridge = (1e-6 * gram.trace() + 1e-12) * torch.eye(len(gram))
        return torch.linalg.solve(gram + ridge, design @ high.flatten().double()).float()

    def local(self, high: Tensor, weight: Tensor, overall: Tensor) -> Tensor:
        """Return the weights of the first components at each pixel: (component, ..., h, w)."""
        left = (high - torch.tensordot(overall, self.highs, 1)) * weight
        moved = (self._inverse * gaussian(self.highs[:_LOCAL_BANDS] * left, _WINDOW)).sum(1)
        return moved + overall[: len(moved)].reshape(-1, *[1] * high.ndim)


def _components(sample: Pair) -> tuple[Tensor, Tensor]:
    """Return K mixes of the sharp bands, (K, K), and the share of each one's detail that is signal, (K,).

    Their high passes are uncorrelated and of unit power, their details are uncorrelated too, and the cleanest is first.
    """
    highs = (high_pass(sample.sharp_low) * sample.shared * sample.unchanged).flatten(1).double()
    powers, axes = torch.linalg.eigh(highs @ highs.T / sample.shared.sum().clamp(min=1))
    # A near-zero component, as from two equal bands, is dropped, since normalising it would amplify noise.
    real = powers > 1e-7 * powers[-1]
    axes = (axes * real / powers.clamp(min=1e-20).sqrt()).T
    details = (sample.sharp - upsample(sample.sharp_low, sample.sensor)) * nearest(
        sample.shared * sample.unchanged > 0, sample.sensor
    )
    details = axes @ details.flatten(1)[:, :: 1 + details[0].numel() // 100_003].double()
    covariance = details @ details.T
    powers, turn = torch.linalg.eigh(covariance + (1e3 * covariance.trace() * ~real).diag())
    return (turn.T @ axes).float(), (_NOISY * covariance[-1, -1] / powers.clamp(min=1e-30)).clamp(max=1).float()
