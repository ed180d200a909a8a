"""The linear terms that are proposed for a key band, and the features by which the network weighs them.

Every feature is a ratio of powers or a correlation, and so has no units. A lake and a town, or a reflectance and a
count, look alike to the network, and what it has learned carries over between sensors.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from napari_rpnn.backend.threads import for_each
from napari_rpnn.backend.transfer import combine, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.model import Ties
from napari_rpnn.methods.rpnn.calm import calm_share
from napari_rpnn.methods.rpnn.guidance import LOCAL_COMPONENTS, Guidance, ordinary_ground
from napari_rpnn.methods.rpnn.remainder import projected, stripes_of
from napari_rpnn.methods.rpnn.ties import local_gains, middle_pass, nonlinear_terms
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.filters import gaussian, high_pass
from napari_rpnn.sensor.resample import degrade, round_trip, upsample

#: How many there are of each in `Terms`, and of the numbers in a key's summary.
GAINS = 9
REPAIRS = 11
FEATURES = 34
CORRECTOR_MAPS = 17
SUMMARY = 2 * FEATURES + 4
#: The feature that is 1 where the sharp image is as calm as anywhere, so that all its detail may be noise.
CALM = FEATURES - 5
_DETAIL_PER_HIGH_PASS = 5.0  # About how much stronger the missing detail is than the cube's own high pass.
_FLAT = 0.002  # Of the scene's mean power, which keeps a local power clear of zero.


@dataclass(frozen=True, eq=False)
class Terms:
    """All that the network takes of a key band. Each image has its channels first.

    Attributes:
        band: Shape (2, h, w): the standardised band, and 1 where it can be compared with the sharp image.
        gains: Shape (GAINS K, h, w): injection gains for the K components. The first are the scene's, and each
            further kind is a departure from those.
        repairs: Shape (REPAIRS, h, w): what may be wrong with the band itself.
        features: Shape (FEATURES, h, w): the evidence for and against each term.
        maps: Shape (CORRECTOR_MAPS, h, w): the inputs of the `Corrector`.
        details: Shape (K, H, W): those of the components.
        fine: Shape (2, H, W): the detail of the band's guide, and of its nonlinear terms.
    """

    band: Tensor
    gains: Tensor
    repairs: Tensor
    features: Tensor
    maps: Tensor
    details: Tensor
    fine: Tensor

    def crop(self, coarse: Window, fine: Window) -> "Terms":
        """Return a window of the terms as a batch of one, with a new first axis."""
        on_cube = (self.band, self.gains, self.repairs, self.features, self.maps)
        parts = [x[None, :, *coarse] for x in on_cube] + [x[None, :, *fine] for x in (self.details, self.fine)]
        return Terms(*parts)


def terms_of(guidance: Guidance, band: CubeBand, ties: Ties, window: float = 1.0) -> Terms:
    """Propose the terms of a key band. `window` is the width of the local regressions, in cube pixels."""
    fits = _Fits(guidance, band, ties, window)
    gains = fits.gains()
    repairs = fits.repairs()
    return Terms(
        band=torch.stack([band.values, (band.valid & guidance.block.covered).float()]),
        gains=gains.flatten(0, 1),
        repairs=repairs,
        features=fits.features(gains, repairs),
        maps=fits.maps(),
        details=guidance.details,
        fine=fits.fine,
    )


def summary_of(guidance: Guidance, terms: Terms, ties: Ties) -> Tensor:
    """Pool the features of a key band over the sample: over all ground alike, and over its detail.

    The ground about a flaw is left out, or the network would treat the whole scene for a cloud or a stripe.
    """
    weight = guidance.trust * terms.band[1] * ordinary_ground(guidance)
    detailed = weight * (3 * terms.features[0]).exp()
    pooled = [
        (terms.features * weighting).flatten(1).sum(1) / (weighting.sum() + 1e-20) for weighting in (weight, detailed)
    ]
    block = guidance.block
    facts = (*sensor_facts(block), math.log(ties.noise**2 / ties.powers[0] + 1e-4) / 3)
    return torch.cat([*pooled, upload(torch.tensor(facts), block.device)])


def sensor_facts(block: Block) -> tuple[float, float, float]:
    """Return the ratio, the MTF and the number of sharp bands as a network takes them, each 0 for a usual PAN."""
    return (
        math.log(block.scene.sensor.ratio / 4),
        math.log(block.model.mtf_nyquist / 0.3),
        min(len(block.sharp) - 1, 3) / 3,
    )


class _Fits:
    """The local regressions of one key band, from which its terms and features follow.

    The trained weights rely on every width and ridge in here, so a change to one needs a new training.
    """

    def __init__(self, guidance: Guidance, band: CubeBand, ties: Ties, window: float) -> None:
        self._guidance = guidance
        self._band = band
        self._ties = ties
        self._window = window
        self._sensor = guidance.block.sensor
        self._weight = guidance.trust * band.weight
        self._high = high_pass(band.values)
        self._highs = high_pass(guidance.lows)
        self._guide = combine(ties.guide, guidance.lows)
        self._guide_high = combine(ties.guide, self._highs)
        self._left = self._high - combine(ties.gains[0], self._highs)
        self._slope = ties.gains[0] @ ties.guide
        self._by_colour = _per_pixel(ties.by_colour[0], band) + combine(ties.by_colour[1:].T, guidance.colours)
        local = self._highs[:LOCAL_COMPONENTS]
        self._narrow = local_gains(self._left, local, self._weight, 0.9 * window, 0.1)
        self._wide = local_gains(self._left, local, self._weight, math.hypot(window, 1.7), 0.01)
        # Noise or a flaw in either image bends those. The cube's prediction of the sharp image is free of both.
        self._predicted = high_pass(guidance.predicted)
        self._left_by_cube = self._high - combine(ties.gains[2], self._predicted)
        predicted = self._predicted[:LOCAL_COMPONENTS]
        self._by_cube = local_gains(self._left_by_cube, predicted, self._weight, 1.2 * window, 0.05)
        self._noisy_gains = -ties.gains[0] * guidance.components.noisy
        self._height = (band.values - ties.darkest[0]).clamp(min=0) + 0.3 * ties.spread
        self._shading = self._shading_gain()
        self.fine, self._curve_high = self._fine_terms()
        self._detail_power = self._pooled_power(self.fine[0])

    def gains(self) -> Tensor:
        """Return each kind of injection gain: (GAINS, K, ..., h, w)."""
        ties = self._ties
        gains = self._high.new_zeros(GAINS, *self._highs.shape)
        finest, next_scale, on_predicted = ties.gains
        kinds = [
            _per_pixel(finest, self._band),
            _per_pixel(next_scale - finest, self._band),
            _per_pixel(on_predicted - finest, self._band),
            self._narrow,
            self._wide,
            self._by_colour,
            self._by_cube,
            _per_pixel(ties.guide, self._band) * (self._shading - self._slope),
            _per_pixel(self._noisy_gains, self._band),
        ]
        for gain, kind in zip(gains, kinds, strict=True):
            gain[: len(kind)] = kind  # Only the first components have local gains.
        return gains

    def repairs(self) -> Tensor:
        """Return what the sharp image says that the band lacks, what it does not explain, and its stripes."""
        guidance = self._guidance
        scene_wide = self._ties.gains[0]
        misfit = (guidance.lows - guidance.predicted) * guidance.block.covered * guidance.block.unchanged
        lack = combine(scene_wide, misfit)
        rest = self._band.values - combine(scene_wide, guidance.lows)
        local = self._narrow
        count = len(local)
        lack_by_cube = combine(self._ties.gains[2], misfit)
        return torch.stack(
            [
                high_pass(lack_by_cube),
                middle_pass(lack_by_cube),
                (self._by_cube * high_pass(misfit[:count])).sum(0),
                (self._by_cube * middle_pass(misfit[:count])).sum(0),
                high_pass(lack),
                middle_pass(lack),
                gaussian(lack, 1.2) - gaussian(lack, 3),
                self._left - (local * self._highs[:count]).sum(0),
                middle_pass(rest) - (local * middle_pass(guidance.lows[:count])).sum(0),
                *stripes_of(rest),
            ]
        )

    def features(self, gains: Tensor, repairs: Tensor) -> Tensor:
        """Return the logarithms of local powers, over the band's own or over the guide's, and five shares."""
        ties = self._ties
        guidance = self._guidance
        narrow, wide, by_colour, by_cube, shading = gains[3:8]
        features = self._high.new_empty(FEATURES, *self._high.shape)
        near = gaussian(self._high.square(), 1.2) + 0.1 * _FLAT * ties.powers[0]
        near_guide = gaussian(self._guide_high.square(), 1.2) + 0.1 * _FLAT
        misfit = high_pass(combine(ties.guide, guidance.lows - guidance.predicted))
        near_detail = near * _DETAIL_PER_HIGH_PASS**2

        def over_near(image: Tensor) -> Tensor:
            return gaussian(image.square(), 0.7) / near

        def left_by(gain: Tensor) -> Tensor:
            return over_near(self._left - (gain * self._highs).sum(0))

        # Each is made only when it is written, since a block's maps are large.
        ratios: list[Callable[[], Tensor]] = [
            lambda: near / ties.powers[0],
            lambda: near_guide,
            lambda: over_near(self._high),
            lambda: over_near(self._left),
            *(partial(left_by, gain) for gain in (narrow, wide, by_colour, shading)),
            lambda: over_near(self._left_by_cube),
            lambda: over_near(self._left_by_cube - (by_cube * self._predicted).sum(0)),
            lambda: over_near(self._left - self._curve_high),
            *(partial(over_near, repair) for repair in repairs),
            lambda: gaussian(misfit.square(), 0.7) / near_guide,
            lambda: gaussian(self._guide_high.square(), 0.7) / near_guide,
            lambda: self._detail_power / near_guide / _DETAIL_PER_HIGH_PASS**2,
            lambda: self._pooled_power(self.fine[0] - gaussian(self.fine[0], 0.7)) / (self._detail_power + 1e-10),
            lambda: self._pooled_power(self.fine[1]) / near_detail,
            lambda: self._pooled_power(combine(self._noisy_gains, guidance.details)) / near_detail,
            lambda: ties.noise**2 / near,
        ]

        def write(at: int) -> None:
            features[at] = ratios[at]().clamp(min=0).add_(1e-4).log_().div_(3)

        for_each(write, range(len(ratios)), features.device)
        explained = self._high - self._left
        features[CALM] = calm_share(self._detail_power, ties.calmest)
        features[-4] = (gaussian(self._high * explained, 1) / near).tanh()
        features[-3] = (gaussian(self._left * repairs[0], 1) / near).mul_(4).tanh()
        features[-2] = gaussian(self._high * self._guide_high, 1.2) * (near * near_guide).rsqrt()
        features[-1] = self._weight - 1
        return features

    def maps(self) -> Tensor:
        """Return the inputs of the `Corrector`. Its stored weights rely on their order and their meaning."""
        ties = self._ties
        high = self._high
        pan = self._guide_high
        count = len(self._by_colour)
        by_colour = self._slope + combine(ties.guide[:count], self._by_colour)
        plain = self._slope + self._gain_on(pan, high - self._slope * pan, 0.3)
        gain = by_colour + self._gain_on(pan, high - by_colour * pan, 1.0)
        curvature = self._gain_on(pan, high_pass(by_colour), 0.3)
        residual = high - gain * pan
        band_level = _level(gaussian(high.square(), 1), ties.powers[0])
        level = _level(gaussian(residual.square(), 1) + 0.01 * band_level.square(), ties.powers[1])
        pan_level = _level(gaussian(pan.square(), 1), 1)
        detail = _level(self._detail_power, ties.powers[2])
        scale = level * _DETAIL_PER_HIGH_PASS
        per_gain = detail / scale
        lost, lost_guide = (image - round_trip(image, self._sensor) for image in (self._band.values, self._guide))
        update = projected((lost - plain * lost_guide) * self._band.weight, self._band.weight, self._sensor)

        def ratios() -> Iterator[Tensor]:
            yield 0.8 * update / level
            yield residual / level
            yield pan / pan_level
            yield high / band_level
            yield (gain - plain) * per_gain
            yield curvature * detail * per_gain
            yield gain * pan_level / band_level
            yield (by_colour - gain) * per_gain
            yield (self._slope - gain) * per_gain
            yield (self._shading - gain) * per_gain
            yield (level / band_level).log()
            yield (detail / pan_level / _DETAIL_PER_HIGH_PASS).log()
            yield (self._height / scale).log() / 2
            yield ties.noise / level / 2
            yield torch.full_like(high, math.log(self._sensor.parts[0].ratio / 4))

        maps = high.new_empty(CORRECTOR_MAPS, *high.shape)
        maps[0] = detail.log()
        maps[1] = scale.log()
        for at, ratio in enumerate(ratios(), 2):
            maps[at] = ratio * torch.rsqrt(1 + ratio.square() / 16)
        return maps

    def _shading_gain(self) -> Tensor:
        """Return the gain on the guide if all detail were shading (dark-object subtraction, Chavez 1988)."""
        ties = self._ties
        guide_std = (ties.guide * self._guidance.components.sharp_units[1]).norm()
        guide_height = (self._guide - ties.darkest[1]).clamp(min=0) + 0.3 * guide_std
        # It must not call for far more contrast than the band has there.
        band_power = gaussian(self._high.square(), 1.7)
        guide_power = gaussian(self._guide_high.square(), 1.7)
        return torch.minimum(self._height / guide_height, 1.5 * (band_power / (guide_power + 1e-12)).sqrt())

    def _gain_on(self, guide: Tensor, target: Tensor, pull: float) -> Tensor:
        return local_gains(target, guide[None], self._weight, self._window, pull)[0]

    def _pooled_power(self, image: Tensor) -> Tensor:
        return degrade(image.square(), self._sensor)

    def _fine_terms(self) -> tuple[Tensor, Tensor]:
        """Return the detail of the guide and of the nonlinear terms, and the high pass of those degraded."""
        guidance = self._guidance
        sharp = guidance.block.sharp
        linear, curved = self._ties.curve.split([len(sharp), len(self._ties.curve) - len(sharp)])
        curve = tiled(sharp[0], lambda tile: combine(curved, nonlinear_terms(sharp[..., *tile], guidance.components)))
        low = degrade(curve, self._sensor)
        mixes = torch.stack([self._ties.guide, linear])

        def details(tile: Window) -> Tensor:
            both = combine(mixes, guidance.details[..., *tile])
            both[1] += curve[..., *tile] - upsample(low, self._sensor, tile)
            return both

        return tiled(curve.expand(2, *curve.shape), details), high_pass(low) + combine(linear, self._highs)


def _per_pixel(values: Tensor, band: CubeBand) -> Tensor:
    """Shape (G,) so that it broadcasts against G images like a `band`."""
    return values.reshape(-1, *[1] * band.values.ndim)


def _level(power: Tensor, usual: float) -> Tensor:
    """Return the root of a local power, kept clear of zero on flat ground."""
    return (power.clamp(min=0) + _FLAT * usual + 1e-10).sqrt()
