"""The default's two losses for a band under one shift and blur, with the slopes that say how to lower them.

    loss = log(spectral loss) + beta * log(spatial loss)

The spectral loss is what the band's high pass differs from the fused band as the sensor would see it: a mix of the
sharp bands and of key bands, the anchors. The spatial loss is what a regression on the sharp image alone leaves, in
windows of sigma.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, download, regress
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.rpnn.views import Anchor, Views
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.observation import erode, masked_high_pass
from napari_rpnn.sensor.regression import unexplained
from napari_rpnn.sensor.robust import robust_weight

_BY_CHANCE = 0.8  # The share of an unrelated band that a regression in small windows leaves.
_LEAST_LOSS = 1e-4  # As a share of the band's power: no fit is taken to be more exact than 1% of the band.
_PULL = 0.05  # How strongly a local gain is drawn to the scene's, as a share of the guide's mean power.


@dataclass(frozen=True, eq=False)
class Trial:
    """A band under one model.

    Attributes:
        model: That model.
        losses: The spectral and the spatial loss: mean squares in the band's standardised units.
        share: The share of the band's high pass that is unexplained, by the better of the two.
        pixels: How many took part.
        products: Shape (folds, 4, 4): of the residual and its three slopes in each fold, as shares of the loss.
    """

    model: BandModel
    losses: tuple[float, float]
    share: float
    pixels: int
    products: np.ndarray


def try_model(
    views: Views, band: CubeBand, anchors: Sequence[Anchor], model: BandModel, beta: float, window: float
) -> Trial:
    """Measure a band's losses under a `model`. `window` is sigma in cube pixels."""
    regressors, kept = views.view(model, anchors)
    mask = erode(kept & band.valid).float()
    target = masked_high_pass(band.values[None], mask)
    regressors = masked_high_pass(regressors, mask)
    left = unexplained(target, regressors[:, 0])

    root = robust_weight(left, target, mask).sqrt() * mask
    weighted = target * root
    regressors = regressors * root
    spectral = _spectral_residual(weighted, regressors)
    spatial = _spatial_residual(weighted, regressors[: len(views.sample.sharp)], window)
    both = torch.stack([spectral, spatial]).flatten(2)
    products = download((both[:, :, None] * both[:, None]) @ views.folds.T).transpose(0, 3, 1, 2)
    costs = products[:, :, 0, 0].sum(1).astype(float)

    # The losses are shown without the weights, which differ from one model to the next.
    images = torch.cat([mask[None], weighted, target, left, spatial[:1] / root.clamp(min=1e-6)])
    pixels, weighted_power, whole_power, spectral_sum, spatial_sum = images.square().sum((1, 2, 3)).tolist()
    losses = (spectral_sum / max(pixels, 1), spatial_sum / max(pixels, 1))
    spectral_share = spectral_sum / max(whole_power, 1e-20)
    spatial_share = costs[1] / max(_BY_CHANCE * weighted_power, 1e-20)
    # The slope of a logarithm is that of its argument over the argument.
    factors = np.array([1, beta]) / (costs + _LEAST_LOSS * weighted_power + 1e-30)
    return Trial(model, losses, min(spectral_share, spatial_share), int(pixels), np.tensordot(factors, products, 1))


def _best_mix(target: Tensor, regressors: Tensor) -> Tensor:
    """Return the least-squares fit of a `target` (1, ...) on `regressors` (G, 4, ...), with its three slopes."""
    return combine(regress(target, regressors[:, 0], 1e-7)[0], regressors)


def _spectral_residual(target: Tensor, regressors: Tensor) -> Tensor:
    """Return what the best mix leaves of the `target`, and its slopes by the two shifts and the blur: (4, ...)."""
    slopes = _best_mix(target, regressors)[1:]
    return unexplained(torch.cat([target, slopes]), regressors[:, 0])


def _spatial_residual(target: Tensor, sharp: Tensor, window: float) -> Tensor:
    """Return the same for local gains on the best mix of the `sharp` bands. Those cannot tell the blur."""
    guide = _best_mix(target, sharp)
    pull = _PULL * guide[0].square().mean() + 1e-20
    cross, power = gaussian(torch.cat([target, guide[:1]]) * guide[0], window) + pull
    tied = guide * cross / power
    return torch.cat([target - tied[0], tied[1:3], torch.zeros_like(target)])
