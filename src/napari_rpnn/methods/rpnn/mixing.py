"""A band's output layer: its mix of the fused key bands, and the remainder that the mix leaves.

fused = strength * (sum of a_k * fused key k + sum of c_j * sharp band j) + EXP(projected remainder)
remainder = denoised(band - strength * the same mix, as the sensor saw it)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand, inpaint_nodata
from napari_rpnn.methods.model import Noise
from napari_rpnn.methods.rpnn.remainder import denoised, measure_noise, projected
from napari_rpnn.methods.rpnn.views import Anchor
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import shift_cube
from napari_rpnn.sensor.robust import robust_weight
from napari_rpnn.settings import DEFAULTS

_STRONGEST = 1.6  # The share of the default's detail that an infinite beta adds.
# The ridges on the key bands and on the sharp bands, in shares of the band's own power and of what is left of it.
# The sharp bands are held back, since the network has not weighed them.
_ON_KEYS = 1e-5
_ON_SHARP = 0.05


@dataclass(frozen=True, eq=False)
class Mix:
    """A band's weights.

    Attributes:
        of_keys: One for each fused key band.
        direct: Shape (K,): those of the sharp bands.
        of_sharp: The same, with the share of the sharp bands that the key bands hold.
        noise: Of the remainder.
    """

    of_keys: list[float]
    direct: Tensor
    of_sharp: Tensor
    noise: Noise


def strength_of(beta: float) -> float:
    """Return the share of the sharp image's detail that is added: 0 at 0, 1 at the default beta, and at most 1.6."""
    return _STRONGEST * beta / (beta + (_STRONGEST - 1) * DEFAULTS.beta)


def agreement_of(sample: Block) -> Tensor:
    """Weigh the pixels (N, h, w) from 0 to 1, by how well the cube predicts the sharp image around them."""
    mask = sample.shared * sample.unchanged
    sharp_detail = high_pass(sample.sharp_low)
    return mask * robust_weight(sharp_detail - high_pass(sample.predicted), sharp_detail, mask).square()


def fit_mix(
    sample: Block, band: CubeBand, anchors: list[Anchor], on_sharp: Tensor, agreement: Tensor, beta: float
) -> Mix:
    """Regress a band on key bands, under the sample's model. `on_sharp` (keys, K) is what their `anchors` lack."""
    count = len(anchors)
    weight = torch.stack([band.valid, *(anchor.valid for anchor in anchors)]).all(0) * band.weight * agreement
    keys = [
        _moved(anchor, sample) + combine(sharp_weights, sample.sharp_low)
        for anchor, sharp_weights in zip(anchors, on_sharp, strict=True)
    ]
    images = torch.stack([*keys, *sample.sharp_low, band.values])
    products = gram((images - gaussian(images, 0.8)) * weight.sqrt())
    weights = _ridge_solution(products, count, weight.sum().clamp(min=1).cpu())
    noise = measure_noise(band.values - combine(weights, images[:-1]), band.weight)
    weights = weights * strength_of(beta)
    of_keys, direct = upload(weights, sample.device).split([count, len(sample.sharp)])
    return Mix(weights[:count].tolist(), direct, direct + of_keys @ on_sharp, noise)


def remainder_of(block: Block, band: CubeBand, anchors: list[Anchor], mix: Mix, calming: Tensor) -> Tensor:
    """Return the image (h, w) whose EXP completes a band's mix. The block is under the band's model.

    `calming` (K, h, w) is what `calmed_sharp` has added to the degraded sharp bands.
    """
    left = band.values - combine(mix.of_sharp, block.sharp_low) - combine(mix.direct, calming)
    for weight, anchor in zip(mix.of_keys, anchors, strict=True):
        left.sub_(_moved(anchor, block), alpha=weight)
    if band.nodata is not None:
        left = inpaint_nodata(left, band.valid)
    # More rounds would sharpen what is left of the noise, since the key bands hold nearly all else.
    return projected(denoised(left, mix.noise), band.valid & block.covered, block.sensor, rounds=2)


def _ridge_solution(products: Tensor, keys: int, pixels: Tensor) -> Tensor:
    """Solve for the weights of so many `keys` and of the sharp bands. The band is the last in the Gram matrix."""
    normal = products[:-1, :-1]
    target = products[:-1, -1]
    power = products[-1, -1] + 1e-20
    ridge = _ON_KEYS * normal.diagonal() + 1e-12
    explained = target @ torch.linalg.solve(normal + ridge.diag(), target)
    left = (1 - explained / power).clamp(0, 1)
    # The less that a first solution explains, and the fewer the pixels, the less it is trusted.
    ridge += left * normal.diagonal() / pixels
    ridge[keys:] += _ON_SHARP * left * normal.diagonal()[keys:]
    return torch.linalg.solve(normal + ridge.diag(), target)


def _moved(anchor: Anchor, block: Block) -> Tensor:
    return shift_cube(anchor.rest, block.offset_from(anchor.model), block.model.variance - anchor.model.variance)
