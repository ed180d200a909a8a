"""Detail injection and back-projection: the initial estimate that the network corrects, and the method `inject`.

    start = EXP(band + update) + EXP(injection gain) * (PAN - EXP(degraded PAN))

The injection gain is a local regression at the cube's resolution. The update back-projects the error, as far as
the band's noise and the fit of the sensor model allow.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, masked_quantile, regress
from napari_rpnn.events import Work
from napari_rpnn.methods.base import BandFit, BandState, Method
from napari_rpnn.methods.cube_band import CubeBand, Statistics, weighted_mean
from napari_rpnn.methods.exact import exact_mix
from napari_rpnn.methods.guide import Guide, guide_for
from napari_rpnn.methods.jitter import jitter_of
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.geometry import blur_of
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.observation import dilate
from napari_rpnn.sensor.resample import AnySensor, degrade, round_trip, upsample
from napari_rpnn.settings import DEFAULTS, Settings

_ROUNDS = 4
_SHRINKAGE = 0.3
_USUAL_BLUR = blur_of(0.3)
NOISE_THROUGH_HIGH_PASS = 0.417  #: The standard deviation of unit white noise after `high_pass`.
# How much of the update's power is attributed to each unit of the band's noise, and of beta times the misfit.
_NOISE_WEIGHT, _MISFIT_WEIGHT = 1.5, 18.0
_MISFIT_AFTER_JITTER = 0.4  # About the share of the misfit that is left once the cube's jitter is taken out.
_MISFIT_OF_MIX = 0.1  # With several sharp bands, most of the misfit is of the spectra, and not of the sensor model.


@dataclass(frozen=True, eq=False)
class Injected:
    """Injection's result for one band, in the band's standardised units.

    Attributes:
        pair: The part of the scene, under the band's model.
        guide: The sharp band whose detail is injected.
        band: The band, without its jitter.
        injection_gain: The injection gain.
        added: The injected detail, which alone is on the PAN's grid.
        update: What the projection at full strength would add to the band.
        error: The band minus the degraded initial estimate.
        projection_strength: The projection's strength, from 0 to 1.
        noise: The standard deviation of the band's noise.
    """

    pair: Pair
    guide: Guide
    band: CubeBand
    injection_gain: Tensor
    added: Tensor
    update: Tensor
    error: Tensor
    projection_strength: float
    noise: float

    @cached_property
    def projected(self) -> Tensor:
        return self.band.values + self.projection_strength * self.update

    @cached_property
    def residual(self) -> Tensor:
        """What injection leaves of the band's high pass."""
        return high_pass(self.band.values) - self.injection_gain * self.guide.high

    def image(self, window: Window, part: int | None = None) -> Tensor:
        """Return a window of the initial estimate on the PAN's grid: of a block, or of one `part` of the sample."""
        at = () if part is None else (part,)
        return upsample(self.projected[at], self.pair.sensor.parts[part or 0], window).add_(self.added[at][window])


def global_injection_gain(guide: Guide, high: Tensor, weight: Tensor, statistics: Statistics) -> Tensor:
    """Return the scene-wide slope of a band's `high` pass on its guide's."""
    return statistics.get("slope", lambda: weighted_mean(high * guide.high, weight) / _power(guide, weight, statistics))


def local_injection_gain(
    guide: Guide,
    high: Tensor,
    weight: Tensor,
    statistics: Statistics,
    prior: Tensor | None = None,
    pull: float = _SHRINKAGE,
) -> Tensor:
    """Return the local slope of a band's `high` pass on its guide's.

    It is drawn toward `prior`, by default the global slope, with `pull` times the guide's mean power.
    """
    pan, pull_power = guide.high, pull * _power(guide, weight, statistics)
    prior = global_injection_gain(guide, high, weight, statistics) if prior is None else prior
    return (gaussian(high * pan * weight, 1) + pull_power * prior) / (gaussian(pan.square() * weight, 1) + pull_power)


def inject(pair: Pair, band: CubeBand, beta: float = DEFAULTS.beta) -> Injected:
    """Inject the PAN's detail. Where the band and the PAN disagree, a higher `beta` favours the PAN."""
    sensor, statistics = pair.sensor, band.statistics
    guide = guide_for(pair, band)
    if len(pair.sharp) == 1:
        seen = guide if guide.jitter is None else replace(guide, high=guide.high + high_pass(guide.jitter))
        gain = local_injection_gain(seen, high_pass(band.values), band.weight * pair.unchanged, statistics)
        added = pair.tiled(guide.detail, lambda window: upsample(gain, sensor, window).mul_(guide.detail[..., *window]))
    else:  # The regression weights of the mix already include the injection gain.
        gain, added = torch.ones_like(band.values), guide.detail
    if (jitter := jitter_of(pair.sample)) and guide.jitter is not None:
        removed = statistics.get("jitter", lambda: jitter.removed(beta))
        band = replace(band, values=band.values - removed * gain * guide.jitter)
    error = band.values - round_trip(band.values, sensor) - degrade(added, sensor)
    update = project(error, band.weight, sensor)
    noise = statistics.get("noise", lambda: _noise(pair, band))

    def strength() -> float:
        explained = weighted_mean((gain * guide.high).square(), band.weight) / NOISE_THROUGH_HIGH_PASS**2
        misfit = (pair.calibration.misfit or 0) * (1 if len(pair.sharp) == 1 else _MISFIT_OF_MIX)
        # Under a wide blur the projection amplifies what the model misses, such as jitter that went unseen.
        amplified = max(blur_of(pair.model.mtf_nyquist) / _USUAL_BLUR, 1) ** 4
        misfit *= amplified if guide.jitter is None else _MISFIT_AFTER_JITTER
        unreal = _NOISE_WEIGHT * noise**2 + _MISFIT_WEIGHT * beta * misfit * explained
        return float((1 - unreal / (weighted_mean(update.square(), band.weight) + 1e-20)).clamp(min=0))

    projection_strength = statistics.get("projection_strength", strength)
    return Injected(
        pair,
        guide,
        band,
        gain,
        added,
        update,
        error - projection_strength * round_trip(update, sensor),
        projection_strength,
        noise,
    )


class Inject(Method):
    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        yield from ()
        band = self.pair.band(index)
        if not (exact := exact_mix(self.pair, band)):
            inject(self.pair, band)
        return BandFit(self.pair.model, state, band.statistics, exact=exact)

    def sharpen(self, block: Pair, band: CubeBand) -> Tensor:
        start = inject(block, band)
        return block.tiled(start.added, start.image)


def project(error: Tensor, weight: Tensor, sensor: AnySensor) -> Tensor:
    """Return the update u, (..., h, w), whose EXP degrades to nearly `error` where `weight` is 1.

    It equals rounds of `f += upsample(band - degrade(f))`, but never leaves the cube's scale.
    """
    update = error * weight
    for _ in range(_ROUNDS - 1):
        update = update + (error - round_trip(update, sensor)) * weight
    return update


def _power(guide: Guide, weight: Tensor, statistics: Statistics) -> Tensor:
    return statistics.get("PAN power", lambda: weighted_mean(guide.high.square(), weight) + 1e-12)


def _noise(pair: Pair, band: CubeBand) -> float:
    """Estimate a band's noise from the median residual of its high pass regressed on four neighbours and the PAN."""
    scene = pair.scene
    others = np.flatnonzero(scene.usable & (np.arange(len(scene.usable)) != band.index))
    others = others[np.abs(scene.centres[others] - scene.centres[band.index]).argsort(kind="stable")[:4]]
    if len(others) < 2:
        return 0.0
    images, masks = zip(*(pair.standardised(scene.cube, index) for index in others.tolist()), strict=True)
    kept = 1 - dilate(1 - band.weight * torch.stack(masks).all(0), 1)
    highs = high_pass(torch.cat([band.values[None], pair.sharp_low, torch.stack(images)])) * kept
    left = highs[:1] - combine(regress(highs[:1], highs[1:], 1e-9), highs[1:])
    return 1.4826 * float(masked_quantile(left.abs(), kept) * (kept.sum() >= 30)) / NOISE_THROUGH_HIGH_PASS
