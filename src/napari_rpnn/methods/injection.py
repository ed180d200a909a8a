"""Injection and projection: the start that the network corrects, and alone the method `inject`.

    start = EXP(band + update) + EXP(gain) * (PAN - EXP(degraded PAN))

The gain is a local regression at the cube's scale. The update projects the result onto the band, as far as
the band's noise and the fit of the sensor model allow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_rpnn.events import Work
from napari_rpnn.methods.base import Method
from napari_rpnn.methods.pair import CubeBand, Pair, weighted_mean
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import sample_windows, tiles
from napari_rpnn.sensor.resample import degrade, gaussian, high_pass, interpolate, round_trip
from napari_rpnn.settings import DEFAULTS

TILE = 640  #: The side of the tiles in which a whole band is made, small enough to stay in the CPU's cache.
_ROUNDS = 4
_SHRINKAGE = 0.3
_NOISE_THROUGH_HIGH_PASS = 0.417  # The deviation of unit white noise after `high_pass`.
# How much of the update's power is put down to each unit of the band's noise, and of beta times the misfit.
_NOISE_WEIGHT, _MISFIT_WEIGHT = 1.5, 18.0


@dataclass(frozen=True, eq=False)
class Start:
    """Injection's result for one band, held at the cube's scale in the band's standardised units.

    Attributes:
        band: The band.
        gain: Shape (h, w).
        update: Shape (h, w): what the projection at full strength would add to the band.
        error: Shape (h, w): the band less the degraded start.
        trust: The projection's strength, from 0 to 1.
        noise: The deviation of the band's noise.
    """

    band: CubeBand
    gain: Tensor
    update: Tensor
    error: Tensor
    trust: float
    noise: float

    @cached_property
    def projected(self) -> Tensor:
        return self.band.values + self.trust * self.update


class Injection:
    """Injection on one pair, whose sensor model leaves a share `misfit` of the PAN unexplained."""

    def __init__(self, pair: Pair, misfit: float | None) -> None:
        self.pair, self.misfit = pair, misfit or 0.0
        self.pan_high = high_pass(pair.pan_low)

    def gain(self, high: Tensor, weight: Tensor, prior: Tensor | None = None, pull: float = _SHRINKAGE) -> Tensor:
        """The local slope of a band's `high` pass on the degraded PAN's, all (h, w).

        It is drawn toward `prior`, by default the global slope, with `pull` times the PAN's mean power.
        """
        product, power = high * self.pan_high * weight, self.pan_high.square() * weight
        pull_power = pull * weighted_mean(power, weight) + 1e-12
        prior = slope(high, self.pan_high, weight) if prior is None else prior
        return (gaussian(product, 1) + pull_power * prior) / (gaussian(power, 1) + pull_power)

    def start(self, band: CubeBand, beta: float = DEFAULTS.beta) -> Start:
        """Where the band and the PAN disagree under the sensor model, a higher `beta` believes the PAN."""
        sensor = self.pair.sensor
        gain = self.gain(high_pass(band.values), band.weight)
        injected = torch.empty(sensor.fine)
        for window in tiles(sensor.fine, TILE):
            torch.mul(interpolate(gain, sensor, window), self.pair.detail[window], out=injected[window])
        error = band.values - round_trip(band.values, sensor) - degrade(injected, sensor)
        update = project(error, band.weight, sensor)
        noise = self._noise(band)
        mismatch = (
            self.misfit * weighted_mean((gain * self.pan_high).square(), band.weight) / _NOISE_THROUGH_HIGH_PASS**2
        )
        doubt = _NOISE_WEIGHT * noise**2 + _MISFIT_WEIGHT * beta * mismatch
        trust = float((1 - doubt / (weighted_mean(update.square(), band.weight) + 1e-20)).clamp(min=0))
        return Start(band, gain, update, error - trust * round_trip(update, sensor), trust, noise)

    def image(self, start: Start, window: Window) -> Tensor:
        """A window of the start, on the PAN's grid."""
        sensor = self.pair.sensor
        smooth = interpolate(start.projected, sensor, window)
        return smooth.addcmul_(interpolate(start.gain, sensor, window), self.pair.detail[window])

    def _noise(self, band: CubeBand) -> float:
        """What the four nearest bands and the PAN leave of the band's high pass, by its median."""
        scene = self.pair.scene
        others = [int(i) for i in np.flatnonzero(scene.usable) if i != band.index]
        others = sorted(others, key=lambda i: abs(scene.centres[i] - scene.centres[band.index]))[:4]
        windows = sample_windows(band.weight.numpy() > 0, 128, 1, np.random.default_rng(0))
        if len(others) < 2 or not windows:
            return 0.0
        cut = torch.from_numpy(scene.cube[(others, *windows[0])]).double()
        kept = (band.weight[windows[0]] > 0) & cut.isfinite().all(0)
        kept = torch.from_numpy(ndimage.binary_erosion(kept.numpy(), np.ones((3, 3)), border_value=1))
        if kept.sum() < 30:
            return 0.0
        cut = cut - cut[:, kept].mean(1)[:, None, None]
        images = torch.cat([band.values[windows[0]][None], self.pair.pan_low[windows[0]][None], cut.nan_to_num()])
        columns = high_pass(images)[:, kept].T
        own, others_high = columns[:, :1], columns[:, 1:] / (columns[:, 1:].norm(dim=0) + 1e-300)
        left = own - others_high @ torch.linalg.lstsq(others_high, own, rcond=1e-6, driver="gelsd").solution
        return 1.4826 * float(left.abs().median()) / _NOISE_THROUGH_HIGH_PASS


class Inject(Method):
    def prepare(self) -> Work[None]:
        self.injection = Injection(self.pair, self.misfit)
        yield from ()

    def sharpen(self, band: CubeBand) -> Tensor:
        start, image = self.injection.start(band), torch.empty(self.pair.sensor.fine)
        for window in tiles(image.shape, TILE):
            image[window] = self.injection.image(start, window)
        return image


def project(error: Tensor, weight: Tensor, sensor: Sensor) -> Tensor:
    """The update u, (..., h, w), whose EXP degrades to nearly `error` where `weight` is 1.

    It equals rounds of `f += interpolate(band - degrade(f))`, but never leaves the cube's scale.
    """
    update = error * weight
    for _ in range(_ROUNDS - 1):
        update = update + (error - round_trip(update, sensor)) * weight
    return update


def slope(high: Tensor, pan_high: Tensor, weight: Tensor) -> Tensor:
    return weighted_mean(high * pan_high, weight) / (weighted_mean(pan_high.square(), weight) + 1e-12)
