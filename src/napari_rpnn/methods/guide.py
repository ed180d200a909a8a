"""The one sharp band that guides a band of the cube: the PAN, or that band's own mix of several sharp bands.

    detail = sum over k of EXP(weight_k) * (sharp_k - EXP(degraded sharp_k))

The weights are a local ridge regression of the band's high pass on those of the degraded sharp bands, drawn toward the
regression over the whole scene.
"""

import weakref
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, upload
from napari_rpnn.methods.cube_band import CubeBand, Statistics
from napari_rpnn.methods.jitter import jitter_in
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import nearest, upsample

_LOCAL_BANDS = 4  # Components of the sharp image with local weights. A window has too few pixels for more.
# The window's standard deviation in cube pixels, and the ridge penalty toward the global weights, in mean powers.
_WINDOW, _PULL = 1.2, 0.4
# Noise is averaged away at the cube's scale, so the regression does not see it. A component whose detail is over so
# many times as strong, beside its high pass, as that of the first principal component is taken to hold noise.
_NOISY = 2.5


@dataclass(frozen=True, eq=False)
class Guide:
    """A sharp band in a part of the scene, split by scale.

    Attributes:
        pair: The part, under the band's model.
        low: The sharp band degraded to the cube's resolution.
        high: The high pass of that.
        detail: On the PAN's grid: the sharp band minus EXP of `low`.
        statistics: Its scene-wide numbers.
        jitter: What resampling would have added to `low`, as it did to the cube, if anything.
        kept: A cache of derived values, common to all bands that share the guide.
    """

    pair: Pair
    low: Tensor
    high: Tensor
    detail: Tensor
    statistics: Statistics
    jitter: Tensor | None
    kept: dict[str, Any] = field(default_factory=dict)

    def image(self, window: Window, part: int | None = None) -> Tensor:
        """Return a window of it on the PAN's grid: of a block, or of one `part` of the sample."""
        at = () if part is None else (part,)
        if len(self.pair.sharp) == 1:
            return self.pair.pan[at][window]
        return upsample(self.low[at], self.pair.sensor.parts[part or 0], window).add_(self.detail[at][window])


def guide_for(pair: Pair, band: CubeBand) -> Guide:
    """Return the guide of a band in a part of the scene."""
    # The pair remembers its guide. In a cycle, a block's images would wait for the garbage collector.
    pair = weakref.proxy(pair)
    if len(pair.sharp) == 1:
        shared = pair.sample.remember(("guide", pair.model), Statistics)
        low, jitter = pair.pan_low, None if (jitter := jitter_in(pair)) is None else jitter[0]
        return pair.remember("guide", lambda: Guide(pair, low, high_pass(low), pair.detail, shared, jitter))
    regression, high = pair.remember("regression", partial(_Regression, pair)), high_pass(band.values)
    overall = band.statistics.get("mix", lambda: regression.overall(high, band.weight * pair.unchanged))
    weights = regression.local(high, band.weight * pair.unchanged, overall)
    local, details = len(weights), regression.details

    def mixed(window: Window) -> Tensor:
        detail = upsample(weights, pair.sensor, window).mul_(details[:local, ..., *window]).sum(0)
        return detail.add_(combine(overall[local:], details[local:, ..., *window])) if local < len(details) else detail

    def mixed_low(images: Tensor) -> Tensor:
        own = (weights * images[:local]).sum(0)
        return own.add_(combine(overall[local:], images[local:])) if local < len(details) else own

    low, statistics = torch.tensordot(overall, regression.lows, 1), band.statistics.get("guide", Statistics)
    jitter = None if regression.jitter is None else mixed_low(regression.jitter)
    return Guide(pair, low, mixed_low(regression.highs), pair.tiled(details[0], mixed), statistics, jitter)


class _Regression:
    """The sharp bands' share of the regressions, in the components of `_components`."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        self._axes, self._signal = pair.sample.remember("sharp axes", partial(_components, pair.sample))
        self.lows = torch.tensordot(self._axes, pair.sharp_low, 1)
        self.highs = high_pass(self.lows)
        self.jitter = None if (jitter := jitter_in(pair)) is None else torch.tensordot(self._axes, jitter, 1)
        # A band is regressed on what the cube would show, or its weights would come out too low.
        self._seen = self.highs if self.jitter is None else self.highs + high_pass(self.jitter)
        own = self._seen[:_LOCAL_BANDS] * pair.shared * pair.unchanged
        ridge = _PULL * torch.eye(len(own), device=own.device).reshape(len(own), len(own), *[1] * pair.covered.ndim)
        self._inverse = _inverses(gaussian(own[:, None] * own, _WINDOW) + ridge)

    @cached_property
    def details(self) -> Tensor:
        """Each component less its own EXP, and without its noise, on the PAN's grid."""
        pair, signal = self._pair, self._signal.reshape(-1, *[1] * self._pair.covered.ndim)
        axes, lows = self._axes * self._signal[:, None], self.lows * signal
        return pair.tiled(
            pair.sharp, lambda window: combine(axes, pair.sharp[..., *window]).sub_(upsample(lows, pair.sensor, window))
        )

    def overall(self, high: Tensor, weight: Tensor) -> Tensor:
        """Return the weight of each component for a band's `high` pass, over the whole part."""
        products = gram(torch.cat([self._seen, high[None]]) * weight)
        ridge = (1e-6 * products[:-1, :-1].trace() + 1e-12) * torch.eye(len(self.highs))
        return upload(torch.linalg.solve(products[:-1, :-1] + ridge, products[:-1, -1]), high.device)

    def local(self, high: Tensor, weight: Tensor, overall: Tensor) -> Tensor:
        """Return the weights of the first components at each pixel: (component, ..., h, w)."""
        left = (high - torch.tensordot(overall, self._seen, 1)) * weight
        moved = (self._inverse * gaussian(self._seen[:_LOCAL_BANDS] * left, _WINDOW)).sum(1)
        return moved + overall[: len(moved)].reshape(-1, *[1] * high.ndim)


def _inverses(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices (K, K, ...) in place, by Gauss-Jordan steps on all pixels at once."""
    for at in range(len(matrices)):
        pivot, column = matrices[at, at].reciprocal(), matrices[:, at].clone()
        matrices[:, at] = 0
        matrices[at, at] = 1
        row = matrices[at] * pivot
        matrices -= column[:, None] * row
        matrices[at] = row
    return matrices


def _components(sample: Pair) -> tuple[Tensor, Tensor]:
    """Return K mixes of the sharp bands, (K, K), and the share of each one's detail that is signal, (K,).

    Their high passes are uncorrelated and of unit power, their details are uncorrelated too, and the cleanest is first.
    """
    kept = sample.shared * sample.unchanged
    powers, axes = torch.linalg.eigh(gram(high_pass(sample.sharp_low) * kept) / max(int(sample.shared.sum()), 1))
    # A near-zero component, as from two equal bands, is dropped, since normalising it would amplify noise.
    real = powers > 1e-7 * powers[-1]
    axes = (axes * real / powers.clamp(min=1e-20).sqrt()).T
    details = sample.detail_of(sample.sharp, sample.sharp_low) * nearest(kept > 0, sample.sensor)
    covariance = gram(combine(axes, details.flatten(1)[:, :: 1 + details[0].numel() // 100_003]))
    powers, turn = torch.linalg.eigh(covariance + (1e3 * covariance.trace() * ~real).diag())
    signal = (_NOISY * covariance[-1, -1] / powers.clamp(min=1e-30)).clamp(max=1)
    return upload(turn.T @ axes, sample.device), upload(signal, sample.device)
