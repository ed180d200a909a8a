"""What the error of a fused band is predicted from.

*Powers* lie on the cube's grid, and say how much of the band the sharp image leaves unexplained. *Energies* lie on
the sharp image's, and say where in a cube pixel that error falls: at edges, on bright ground, or where much was added.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, masked_quantile, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.model import Components
from napari_rpnn.methods.rpnn.guidance import LOCAL_COMPONENTS, component_details
from napari_rpnn.methods.rpnn.remainder import checkerboard, projected
from napari_rpnn.methods.rpnn.terms import sensor_facts
from napari_rpnn.methods.rpnn.ties import local_gains, middle_pass, ridge_slopes
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window
from napari_rpnn.sensor.filters import gaussian, gradient, high_pass
from napari_rpnn.sensor.resample import degrade, nearest, upsample

_POWERS = 10
_FACTS = 9
#: How many there are of each in `Evidence`.
ENERGIES = 8
DETAILS = 3
FEATURES = 2 * _POWERS + ENERGIES + 3
SUMMARY = 2 * _POWERS + _FACTS
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Slopes:
    """The regressions of high passes over the whole scene, from which a band's powers follow.

    Attributes:
        on_sharp: Shape (K,): the band's, on the sharp components.
        keys_on_sharp: Shape (keys, K): the same for each key band.
        key_spreads: Shape (keys,): the RMS of what those leave of each key band.
        on_keys: Shape (keys,): of what is left of the band, on what is left of the key bands.
        unexplained: The mean power of what `on_sharp` leaves of the band.
    """

    on_sharp: Tensor
    keys_on_sharp: Tensor
    key_spreads: Tensor
    on_keys: Tensor
    unexplained: float


@dataclass(frozen=True, eq=False)
class BandTraits:
    """What holds for a band over the whole scene, in its standardised units.

    Attributes:
        slopes: Its regressions.
        darkest: Nearly its least value.
        summary: Shape (SUMMARY,): its powers, pooled over the sample, and facts of the pair.
    """

    slopes: Slopes
    darkest: float
    summary: Tensor


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the network takes of a band. Each has a batch axis, and then its channels.

    Attributes:
        features: Shape (N, FEATURES, h, w): logarithms of ratios of powers.
        summary: Shape (N, SUMMARY).
        scales: Shape (N, 1 + ENERGIES, h, w): the unexplained power, and that over each degraded energy.
        energies: Shape (N, ENERGIES, H, W).
        details: Shape (N, DETAILS, H, W): images of detail that keep their sign, each over its local RMS.
    """

    features: Tensor
    summary: Tensor
    scales: Tensor
    energies: Tensor
    details: Tensor


def pair_facts(sample: Block, components: Components) -> list[float]:
    """Describe a pair in numbers without units. The last three tell a crisp sharp image from a soft or noisy one."""
    calibration = sample.calibration
    misfit = 1 if calibration.misfit is None else calibration.misfit
    detail = component_details(sample, components.sharp)[0]
    weight = nearest(sample.shared.float(), sample.sensor)
    whole = weighted_mean(detail.square(), weight) + _TINY
    finest = weighted_mean(_finest(detail).square(), weight) + _TINY
    noise = weighted_mean(checkerboard(detail).square(), weight[..., 1:-1, 1:-1])
    return [
        *sensor_facts(sample),
        float(calibration.matched),
        math.log(1e-4 + misfit) / 3,
        float(_log_ratio(whole, 25)),
        float(_log_ratio(finest, whole)),
        float(_log_ratio(noise, finest)),
    ]


def traits_of(sample: Block, components: Components, band: CubeBand, keys: Tensor, facts: list[float]) -> BandTraits:
    """Measure a band on the sample. The sample and the key bands, (keys, N, h, w), are under the band's model."""
    weight = _comparable(sample, band)
    slopes = _measure_slopes(sample, components, band, keys)
    powers = _powers(sample, components, band, keys, slopes)
    means = torch.stack([weighted_mean(power, weight) for power in powers])
    medians = masked_quantile(gaussian(powers, 1), weight)
    pooled = _log_ratio(torch.cat([means, medians]), slopes.unexplained)
    darkest = float(masked_quantile(band.values[None], weight, 0.005)[0])
    return BandTraits(slopes, darkest, torch.cat([pooled, upload(torch.tensor(facts), sample.device)]))


def evidence_of(
    block: Block, components: Components, band: CubeBand, keys: Tensor, traits: BandTraits, fused: Tensor
) -> Evidence:
    """Gather the evidence in a block. `fused` (H, W) is standardised, and NaN where there is no result."""
    sensor = block.sensor
    ratio = sensor.parts[0].ratio
    unexplained = traits.slopes.unexplained
    exp = upsample(band.values, sensor)
    sharp_details = component_details(block, components.sharp)
    linear = combine(traits.slopes.on_sharp, sharp_details)
    fused = _completed(fused, exp + linear, block, band)

    def make(tile: Window) -> Tensor:
        wide = add_margin(tile, math.ceil(4 * max(ratio, 2)), fused.shape)  # As far as the Gaussians reach.
        images = _fine_images(fused[wide], exp[wide], linear[wide], sharp_details[:, *wide], traits, ratio)
        return images[:, *relative_window(tile, wide)]

    energies, details = tiled(fused.expand(ENERGIES + DETAILS, -1, -1), make).split([ENERGIES, DETAILS])

    powers = _powers(block, components, band, keys, traits.slopes)
    near = gaussian(powers, 0.6)
    wide = gaussian(powers, 1.5)
    whole, left = wide[:2]
    level = left + 0.01 * whole + 1e-3 * unexplained + _TINY
    pooled = degrade(energies, sensor).clamp(min=0)
    inconsistent = gaussian((degrade(fused, sensor) - band.values).square(), 0.7)
    features = torch.cat(
        [
            _log_ratio(torch.cat([near, wide, pooled, inconsistent[None]]), level),
            _log_ratio(level[None], unexplained),
            _comparable(block, band)[None] - 1,
        ]
    )
    scales = torch.cat([level[None], level / (pooled + 0.01 * level)])
    return Evidence(features[None], traits.summary[None], scales[None], energies[None], details[None])


def _fine_images(
    fused: Tensor, exp: Tensor, linear: Tensor, sharp_details: Tensor, traits: BandTraits, ratio: float
) -> Tensor:
    """Return the energies and then the details. `linear` is the detail that the scene's slopes alone would add."""
    unexplained = traits.slopes.unexplained
    added = fused - exp
    nonlinear = added - linear
    sharp_energy = sharp_details.square().mean(0) * unexplained
    energies = [
        added.square(),
        gaussian(added.square(), 1),
        gaussian(_finest(fused).square(), 0.7),
        gradient(fused).square().sum(0),
        gaussian(nonlinear.square(), 0.7),
        sharp_energy,
        gaussian(sharp_energy, 1),
        (fused - traits.darkest).clamp(min=0).square() * unexplained,
    ]
    signed = (added, nonlinear, sharp_details[0])
    details = (image * (gaussian(image.square(), ratio) + _TINY).rsqrt() for image in signed)
    return torch.stack([*energies, *details])


def _completed(fused: Tensor, injected: Tensor, block: Block, band: CubeBand) -> Tensor:
    """Let plain injection stand in where there is no result, as around a region, whose edge would look like a fault."""
    missing = fused.isnan()
    if not missing.any():
        return fused
    filled = torch.where(missing, injected, fused)
    update = projected(band.values - degrade(filled, block.sensor), band.weight, block.sensor)
    return filled + upsample(update, block.sensor) * missing


def _measure_slopes(sample: Block, components: Components, band: CubeBand, keys: Tensor) -> Slopes:
    weight = _comparable(sample, band)
    highs = high_pass(combine(components.sharp, sample.sharp_low))
    targets = high_pass(torch.cat([band.values[None], keys]))
    on_sharp = torch.stack([ridge_slopes(target, highs, weight) for target in targets])
    left = targets - combine(on_sharp, highs)
    powers = torch.stack([weighted_mean(image.square(), weight) for image in left]) + _TINY
    on_keys = ridge_slopes(left[0], left[1:], weight, 1e-3)
    return Slopes(on_sharp[0], on_sharp[1:], powers[1:].sqrt(), on_keys, float(powers[0]))


def _powers(block: Block, components: Components, band: CubeBand, keys: Tensor, slopes: Slopes) -> Tensor:
    """Return the squares of a band's high pass, of what the sharp image leaves of it, and of eight more such parts."""
    weight = _comparable(block, band)
    lows = combine(components.sharp, block.sharp_low)
    high = high_pass(band.values)
    # Under a mask and on changed ground the sharp image explains nothing.
    highs = high_pass(lows) * weight
    explained = combine(slopes.on_sharp, highs)
    left = high - explained
    local = highs[:LOCAL_COMPONENTS]
    left_locally = left - (local_gains(left, local, weight, 1.5, 0.05) * local).sum(0)
    rest = band.values - combine(slopes.on_sharp, lows)
    misfit = high_pass(combine(slopes.on_sharp, lows - combine(components.sharp, block.predicted)))

    # What other bands show too is ground that the sharp image lacks. The rest is mostly noise.
    keys_left = high_pass(keys) - combine(slopes.keys_on_sharp, highs)
    shared = combine(slopes.on_keys, keys_left)
    in_any_key = combine(slopes.unexplained / slopes.key_spreads.square() / len(keys), keys_left.square())
    parts = [high, left, left_locally, high_pass(left), middle_pass(rest), explained, misfit, shared, left - shared]
    return torch.cat([torch.stack(parts).square(), in_any_key[None]])


def _comparable(block: Block, band: CubeBand) -> Tensor:
    return band.weight * block.unchanged


def _finest(image: Tensor) -> Tensor:
    return image - gaussian(image, 0.7)


def _log_ratio(power: Tensor, other: Tensor | float) -> Tensor:
    return (power.clamp(min=0) / other + 1e-4).log() / 3
