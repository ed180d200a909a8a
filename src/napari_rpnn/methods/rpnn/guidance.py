"""What the sharp image offers any key band: its components, their detail, and how far they can be trusted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, gram, masked_quantile, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.model import Components, Key
from napari_rpnn.methods.rpnn.calm import least_power, sharp_detail_power
from napari_rpnn.methods.rpnn.keys import aligned_keys
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.observation import dilate
from napari_rpnn.sensor.resample import nearest, shift_cube, upsample

#: How many components have local gains and nonlinear terms. A window has too few pixels for more.
LOCAL_COMPONENTS = 4
_COLOURS = 5
# Noise is averaged away at the cube's scale, so no regression sees it. A component whose detail is over so many
# times as strong, beside its high pass, as that of the first principal component may hold noise.
_NOISY = 1.2
# But what is left of noise at the cube's scale is a misfit, unlike what is left of crop rows. White noise keeps at
# least this share of its power in the cube's high pass, over the square of the ratio.
_NOISE_SEEN = 0.02
_TIMES_USUAL = 30  # A misfit of so many times the usual power, and above the cube's own detail, halves the trust.
_SLIGHT = 0.5  # A misfit of this share of the cube's own detail is not unusual, as on a resampled island.
_FEATURE_REACH = 6  # The cube pixels within which a flaw shows in the features.


@dataclass(frozen=True, eq=False)
class Guidance:
    """The K components of a block's sharp image under one band model.

    Attributes:
        block: The block, under that model.
        components: What they are.
        lows: Degraded to the cube's resolution.
        predicted: The same as the cube predicts them.
        details: On the sharp image's grid: each component less EXP of its degraded self.
        trust: From 0 to 1: how much a cube pixel counts in a regression.
        colours: The cube's Z principal components, each from -1 to 1.
    """

    block: Block
    components: Components
    lows: Tensor
    predicted: Tensor
    details: Tensor
    trust: Tensor
    colours: Tensor


def guidance_of(block: Block, components: Components, colours: Tensor) -> Guidance:
    """Split a block's sharp image. `colours` are from `colours_of`, and are moved to the block's model here."""
    lows, predicted = (combine(components.sharp, images) for images in (block.sharp_low, block.predicted))
    details = component_details(block, components.sharp)
    colours = shift_cube(colours, block.offset_from(block.calibration.model))
    trust = _trust(block, lows, predicted, components.misfit)
    return Guidance(block, components, lows, predicted, details, trust, colours)


def colours_of(block: Block, components: Components, keys: tuple[Key, ...], bands: list[CubeBand]) -> Tensor:
    """Return the principal components of the key `bands`, (Z, ..., h, w), under the block's model."""
    images = aligned_keys(block, keys, bands)
    with_constant = torch.cat([images, torch.ones_like(images[:1])])
    return gaussian(combine(components.colours, with_constant), 0.6).tanh()


def measure_components(sample: Block, keys: tuple[Key, ...], bands: list[CubeBand]) -> Components:
    """Find the components of the sharp image, and of the key `bands`."""
    plain = sample.sharp_low, sample.predicted
    trust = _trust(sample, *plain, _usual_misfit(sample, *plain))
    axes, noisy = _sharp_axes(sample, trust)
    lows, predicted = (combine(axes, images) for images in plain)
    mean, covariance = _moments(lows, trust)
    units = torch.stack([mean, covariance.diagonal().clamp(min=1e-12).sqrt()])

    colours = _colour_axes(aligned_keys(sample, keys, bands), trust)
    axes, noisy, units, colours = (upload(x, sample.device) for x in (axes, noisy, units, colours))
    calmest = least_power(sharp_detail_power(sample), trust)
    return Components(axes, noisy, units, _usual_misfit(sample, lows, predicted), colours, calmest)


def ordinary_ground(guidance: Guidance) -> Tensor:
    """Weigh each cube pixel from 0 to 1, by how far it lies from any change or unusual misfit."""
    misfit = _local_power(guidance.lows - guidance.predicted)
    least = _SLIGHT * _local_power(guidance.predicted)
    excess = misfit / (_TIMES_USUAL * guidance.components.misfit + least + 1e-12)
    far = 1 - dilate(1 - guidance.block.unchanged, _FEATURE_REACH)
    return (far + 0.01) / (1 + dilate(excess, _FEATURE_REACH).square())


def _colour_axes(keys: Tensor, trust: Tensor) -> Tensor:
    """Return the leading principal axes of the key bands, (Z, keys + 1), with a constant that centres each."""
    mean, covariance = _moments(keys, trust)
    powers, axes = torch.linalg.eigh(covariance)
    # A weak component is mostly noise, and is kept small.
    variances = powers.clamp(min=0) + 0.01 * powers[-1]
    axes = (axes / (4 * variances + 1e-12).sqrt()).T[-_COLOURS:]
    return torch.cat([axes, -axes @ mean[:, None]], 1)


def _moments(images: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted mean (G,) and covariance (G, G) of G images, on the CPU."""
    products = gram(torch.cat([images, torch.ones_like(images[:1])]) * weight.sqrt())
    products = products / products[-1, -1].clamp(min=1e-6)
    mean = products[-1, :-1]
    return mean, products[:-1, :-1] - torch.outer(mean, mean)


def component_details(block: Block, axes: Tensor) -> Tensor:
    """Return some mixes (G, K) of the sharp bands, each less EXP of its degraded self: (G, ..., H, W)."""
    lows = combine(axes, block.sharp_low)
    sensor = block.sensor
    return tiled(block.sharp, lambda tile: combine(axes, block.sharp[..., *tile]).sub_(upsample(lows, sensor, tile)))


def _local_power(images: Tensor) -> Tensor:
    return gaussian(high_pass(images).square().mean(0), 0.7)


def _usual_misfit(sample: Block, lows: Tensor, predicted: Tensor) -> float:
    return float(masked_quantile(_local_power(lows - predicted)[None], sample.shared, 0.75)[0])


def _trust(block: Block, lows: Tensor, predicted: Tensor, usual: float) -> Tensor:
    """Distrust what the sharp image alone shows, such as a hot pixel or a car, which would bend every regression."""
    excess = _local_power(lows - predicted) / (_TIMES_USUAL * usual + _local_power(predicted) + 1e-12)
    return block.shared * block.unchanged / (1 + dilate(excess, 1).square())


def _sharp_axes(sample: Block, trust: Tensor) -> tuple[Tensor, Tensor]:
    """Return K mixes of the sharp bands, (K, K), and the share of each one's detail that may be noise, (K,).

    Their high passes are uncorrelated and of unit power, their details are uncorrelated too, and the cleanest is first.
    """
    pixels = max(float(trust.sum()), 1)
    powers, axes = torch.linalg.eigh(gram(high_pass(sample.sharp_low) * trust.sqrt()) / pixels)
    # A near-zero component, as from two equal bands, is dropped, since normalising it would amplify noise.
    real = powers > 1e-7 * powers[-1]
    axes = (axes * real / powers.clamp(min=1e-20).sqrt()).T

    weight = nearest(trust, sample.sensor)
    step = 1 + sample.sharp[0].numel() // 100_003
    details = (component_details(sample, axes) * weight.sqrt()).flatten(1)[:, ::step]
    covariance = gram(details) / max(float(weight.sum()) / step, 1)
    powers, turn = torch.linalg.eigh(covariance + (1e3 * covariance.trace() * ~real).diag())
    axes = turn.T @ axes
    powers = powers.clamp(min=1e-30)

    misfits = high_pass(combine(axes, sample.sharp_low - sample.predicted))
    misfit_powers = gram(misfits * trust.sqrt()).diagonal() / pixels
    most_noise = misfit_powers * sample.scene.sensor.ratio**2 / _NOISE_SEEN
    excess = powers - _NOISY * covariance[-1, -1]
    return axes, torch.minimum(excess, most_noise).clamp(min=0) / powers
