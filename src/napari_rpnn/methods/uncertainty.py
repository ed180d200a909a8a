"""The predicted error of a fused band. A small network weighs a few maps of detail, as the arbiter weighs the terms:

    variance = EXP(exp(w[0]) level) + sum over j of EXP(exp(w[j]) level / degrade(energy j)) energy j

The level is the local power that the sharp image leaves unexplained at the cube's scale. The energies say where in a
cube pixel the error lies: at edges, on bright ground, or where much was added. The weights w follow from ratios of
powers, which have no units.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, masked_quantile, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand, weighted_mean
from napari_rpnn.methods.model import Components, Units
from napari_rpnn.methods.optimiser import seeded
from napari_rpnn.methods.rpnn.guidance import LOCAL_COMPONENTS
from napari_rpnn.methods.rpnn.mixing import strength_of
from napari_rpnn.methods.rpnn.network import Arbiter
from napari_rpnn.methods.rpnn.ties import local_gains, middle_pass, ridge_slopes
from napari_rpnn.methods.rpnn.weights import load_weights
from napari_rpnn.scene.geometry import BandModel, Sensor
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import degrade, upsample

_POWERS = 7
_ENERGIES = 7
_FEATURES = 2 * _POWERS + _ENERGIES + 3
_SUMMARY = 2 * _POWERS + 6
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class BandTraits:
    """What holds for a band over the whole scene, in its standardised units.

    Attributes:
        gains: Shape (K,): its slopes on the sharp components.
        unexplained: The mean power that those leave of its high pass.
        darkest: Nearly its least value.
        summary: Shape (S,): its powers, pooled over the sample, and facts of the pair.
    """

    gains: Tensor
    unexplained: float
    darkest: float
    summary: Tensor


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the error of a band is predicted from. Each has a batch axis, and then its channels.

    Attributes:
        features: Shape (N, F, h, w): logarithms of ratios of powers.
        summary: Shape (N, S).
        scales: Shape (N, 1 + J, h, w): the level, and the level over each degraded energy.
        energies: Shape (N, J, H, W).
    """

    features: Tensor
    summary: Tensor
    scales: Tensor
    energies: Tensor


class ErrorNetwork(Arbiter):
    """Weighs the energies at each cube pixel."""

    def __init__(self) -> None:
        super().__init__(_FEATURES, _SUMMARY, [0.0] * (1 + _ENERGIES))

    def variance(self, evidence: Evidence, sensor: Sensor) -> Tensor:
        """Return the predicted mean square error, (N, H, W), in the band's standardised units."""
        weights = self(evidence.features, evidence.summary)[0].clamp(-15, 15)
        factors = upsample(weights.exp() * evidence.scales, sensor, linear=True)
        return factors[:, 0] + (factors[:, 1:] * evidence.energies).sum(1)


class ErrorModel:
    """Predicts the error of the default's bands in any block, from what it measures on the `sample`."""

    def __init__(self, sample: Block, components: Components) -> None:
        self._sample = sample
        self._components = components
        self._traits = lru_cache(256)(self._measure_band)

    def error(self, block: Block, cube: LazyCube, index: int, beta: float, fused: Tensor) -> Tensor:
        """Return the standard error (H, W) of a `fused` band in a block under its model, both in the band's units.

        The `cube` is the scene's with its masked ground, which was interpolated and has an error too.
        """
        evidence, scale = self.evidence(block, cube, index, beta, fused)
        return self._network.variance(evidence, block.window_sensor)[0].sqrt_().mul_(scale)

    def evidence(self, block: Block, cube: LazyCube, index: int, beta: float, fused: Tensor) -> tuple[Evidence, float]:
        """Return what `error` is predicted from, and the band's standard deviation, which is its unit."""
        (mean, scale), traits = self._traits(index, block.model, beta)
        band = block.band(index, (mean, scale), cube)
        return evidence_of(block, self._components, band, traits, (fused - mean) / scale), scale

    @cached_property
    def _network(self) -> ErrorNetwork:
        with seeded(0):
            network = ErrorNetwork()
        load_weights(network, "rpnn-error", None)
        return network.requires_grad_(False).to(self._sample.device)

    def _measure_band(self, index: int, model: BandModel, beta: float) -> tuple[Units, BandTraits]:
        sample = self._sample.under(model)
        band = sample.band(index)
        strength = strength_of(beta) if sample.scene.usable[index] else 0.0
        return (band.mean, band.scale), traits_of(sample, self._components, band, strength)


def traits_of(sample: Block, components: Components, band: CubeBand, strength: float) -> BandTraits:
    """Measure a band on the sample, which is under its model. `strength` is that with which detail was added."""
    weight = _comparable(sample, band)
    gains = ridge_slopes(high_pass(band.values), high_pass(combine(components.sharp, sample.sharp_low)), weight)
    powers = _powers(sample, components, band, gains)
    means = torch.stack([weighted_mean(power, weight) for power in powers]) + _TINY
    medians = masked_quantile(gaussian(powers, 1), weight) + _TINY
    calibration = sample.calibration
    facts = (
        math.log(sample.scene.sensor.ratio / 4),
        math.log(sample.model.mtf_nyquist / 0.3),
        min(len(sample.sharp) - 1, 3) / 3,
        float(calibration.matched),
        math.log(1e-4 + (1 if calibration.misfit is None else calibration.misfit)) / 3,
        strength - 1,
    )
    pooled = _log_ratio(torch.cat([means, medians]), means[1])
    darkest = float(masked_quantile(band.values[None], weight, 0.005)[0])
    summary = torch.cat([pooled, upload(torch.tensor(facts), sample.device)])
    return BandTraits(gains, float(means[1]), darkest, summary)


def evidence_of(block: Block, components: Components, band: CubeBand, traits: BandTraits, fused: Tensor) -> Evidence:
    """Gather the evidence in a block. `fused` (H, W) is standardised, and NaN where there is no result."""
    sensor = block.sensor
    exp = upsample(band.values, sensor)
    fused = torch.where(fused.isfinite(), fused, exp)
    details = combine(components.sharp, block.sharp - upsample(block.sharp_low, sensor))
    added = fused - exp
    linear = combine(traits.gains, details)
    sharp_energy = details.square_().mean(0) * traits.unexplained
    energies = torch.stack(
        [
            added.square(),
            gaussian(added.square(), 1),
            gaussian((fused - gaussian(fused, 0.7)).square(), 0.7),
            gaussian((added - linear).square(), 0.7),
            sharp_energy,
            gaussian(sharp_energy, 1),
            (fused - traits.darkest).clamp(min=0).square() * traits.unexplained,
        ]
    )
    powers = _powers(block, components, band, traits.gains)
    near = gaussian(powers, 0.6)
    wide = gaussian(powers, 1.5)
    level = wide[1] + 0.01 * wide[0] + 1e-3 * traits.unexplained + _TINY
    pooled = degrade(energies, sensor).clamp(min=0)
    inconsistent = gaussian((degrade(fused, sensor) - band.values).square(), 0.7)
    features = torch.cat(
        [
            _log_ratio(torch.cat([near, wide, pooled, inconsistent[None]]), level),
            _log_ratio(level[None], traits.unexplained),
            _comparable(block, band)[None] - 1,
        ]
    )
    scales = torch.cat([level[None], level / (pooled + 0.01 * level)])
    return Evidence(features[None], traits.summary[None], scales[None], energies[None])


def _comparable(block: Block, band: CubeBand) -> Tensor:
    return band.weight * block.unchanged


def _powers(block: Block, components: Components, band: CubeBand, gains: Tensor) -> Tensor:
    """Return the squares of a band's high pass, of what the sharp image leaves of it, and of their misfit."""
    weight = _comparable(block, band)
    lows = combine(components.sharp, block.sharp_low)
    high = high_pass(band.values)
    highs = high_pass(lows)
    # Under a mask and on changed ground the sharp image explains nothing.
    explained = combine(gains, highs) * weight
    left = high - explained
    local = highs[:LOCAL_COMPONENTS] * weight
    left_locally = left - (local_gains(left, local, weight, 1.5, 0.05) * local).sum(0)
    rest = band.values - combine(gains, lows)
    misfit = high_pass(combine(gains, lows - combine(components.sharp, block.predicted)))
    return torch.stack([high, left, left_locally, high_pass(left), middle_pass(rest), explained, misfit]).square()


def _log_ratio(power: Tensor, other: Tensor | float) -> Tensor:
    return (power.clamp(min=0) / other + 1e-4).log() / 3
