"""The regressions that tie a key band to the sharp image: over the whole scene, and in a window about each pixel."""

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, masked_quantile, upload
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.model import Components, Ties
from napari_rpnn.methods.rpnn.calm import least_power
from napari_rpnn.methods.rpnn.guidance import LOCAL_COMPONENTS, Guidance
from napari_rpnn.methods.rpnn.remainder import measure_noise
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import degrade

_PRIOR_PIXELS = 8  # A further regressor is drawn to 0 as if so many pixels had said so.


def measure_ties(guidance: Guidance, band: CubeBand) -> Ties:
    """Regress a key band on the sample's components. The `summary` is left empty, since it is made from the rest."""
    block = guidance.block
    weight = guidance.trust * band.weight
    high = high_pass(band.values)
    highs = high_pass(guidance.lows)
    finest = ridge_slopes(high, highs, weight)
    next_scale = ridge_slopes(middle_pass(band.values), middle_pass(guidance.lows), weight)
    on_predicted = ridge_slopes(high, high_pass(guidance.predicted), weight, 1e-3)
    guide = _guide(finest, guidance.components)
    left = high - combine(finest, highs)

    # Smooth ground weighs nearly as much as textured ground, or a town would set the gains of the fields.
    even = weight / (gaussian(highs.square().mean(0), 1) + 0.5)
    pull = 0.01 + _PRIOR_PIXELS / max(float(weight.sum()), 1)
    local = highs[:LOCAL_COMPONENTS]
    colours = torch.cat([torch.ones_like(high)[None], guidance.colours])
    coloured = (colours[:, None] * local).flatten(0, 1)
    by_colour = ridge_slopes(left, coloured, even, 0.3 * pull).unflatten(0, (-1, len(local)))

    curves = degrade(nonlinear_terms(block.sharp, guidance.components), block.sensor)
    curve = ridge_slopes(left, torch.cat([highs, high_pass(curves)]), even, 0.1 * pull)

    detail = degrade(combine(guide, guidance.details).square(), block.sensor)
    whole, rest, fine = (
        float(weighted_mean(power, weight)) + 1e-12 for power in (high.square(), left.square(), detail)
    )
    levels = torch.stack([band.values, combine(guide, guidance.lows)])
    dark, dark_guide = masked_quantile(levels, weight, 0.005).tolist()
    variance = weighted_mean((band.values - weighted_mean(band.values, weight)).square(), weight)
    return Ties(
        gains=torch.stack([finest, next_scale, on_predicted]),
        guide=guide,
        by_colour=by_colour,
        curve=curve,
        powers=(whole, rest, fine),
        darkest=(dark, dark_guide),
        spread=float(variance) ** 0.5 + 1e-6,
        calmest=least_power(detail, weight),
        noise=measure_noise(band.values - combine(finest, guidance.lows), weight).white,
        summary=guide[:0],
    )


def middle_pass(image: Tensor) -> Tensor:
    """Return the range of frequencies below that of `high_pass`."""
    return gaussian(image, 0.5) - gaussian(image, 1.2)


def nonlinear_terms(sharp: Tensor, components: Components) -> Tensor:
    """Return the first components of `sharp` (K, ...), each bent by tanh, and the products of each two."""
    mean, std = components.sharp_units[:, :LOCAL_COMPONENTS].reshape(2, -1, *[1] * (sharp.ndim - 1))
    bent = combine(components.sharp[:LOCAL_COMPONENTS], sharp).sub_(mean).div_(2 * std).tanh_()
    return torch.cat([bent, *(bent[at] * bent[at:] for at in range(len(bent)))])


def local_gains(target: Tensor, highs: Tensor, weight: Tensor, window: float, pull: float) -> Tensor:
    """Return the slopes (G, ..., h, w) of a `target` on G `highs` of unit power, in a Gaussian `window`.

    They are drawn to 0 by a ridge of `pull`. The equations of all pixels are solved at once, by Gaussian elimination.
    It is the guided filter's local linear model (He, Sun and Tang 2013).
    """
    weighted = highs * weight
    count = len(highs)
    images = torch.cat([highs, target[None]])
    # Row i holds the upper triangle of the normal equations, from the diagonal to the right-hand side.
    rows = [gaussian(weighted[at] * images[at:], window) for at in range(count)]
    for at, row in enumerate(rows):
        row[0] += pull
        for below in range(1, count - at):
            rows[at + below] -= row[below] / row[0] * row[below:]
    slopes: list[Tensor] = []
    for row in reversed(rows):
        known = sum(factor * slope for factor, slope in zip(row[1:-1], slopes, strict=True))
        slopes.insert(0, (row[-1] - known) / row[0])
    return torch.stack(slopes)


def ridge_slopes(target: Tensor, regressors: Tensor, weight: Tensor, pull: float = 1e-6) -> Tensor:
    """Return the weighted least-squares slopes (G,), under a ridge of `pull` times each regressor's power."""
    products = gram(torch.cat([regressors, target[None]]) * weight.sqrt())
    normal = products[:-1, :-1]
    ridge = pull * normal.diagonal() + 1e-9 * normal.trace() + 1e-12
    return upload(torch.linalg.solve(normal + ridge.diag(), products[:-1, -1]), target.device)


def _guide(gains: Tensor, components: Components) -> Tensor:
    """Scale the `gains` to unit length, with the sign under which their mix rises with the sharp bands."""
    rising = (gains @ components.sharp).sum() >= 0
    gains = torch.where(rising, gains, -gains) + 1e-9
    return gains / gains.norm()
