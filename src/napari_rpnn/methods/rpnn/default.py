"""`rpnn`: a pretrained network corrects injection, and its output layers are tuned on each band and rolled.

    loss = w_spectral * spectral + beta * w_ratio * spatial + (1.5 / alpha)^2 * distance from the pretrained output

Tuning sees a few sampled patches, so an iteration costs the same on any scene. The band is then made in tiles.
"""

import copy
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.devices import Tiling, fast_precision
from napari_rpnn.backend.threads import map_tiles
from napari_rpnn.events import Progress, Work, finish
from napari_rpnn.methods.base import BandState
from napari_rpnn.methods.injection import TILE, Inject, Start
from napari_rpnn.methods.optimiser import Adam, seeded
from napari_rpnn.methods.pair import CubeBand, weighted_mean
from napari_rpnn.methods.rpnn import weights
from napari_rpnn.methods.rpnn.context import Context
from napari_rpnn.methods.rpnn.losses import PanLines, covariances
from napari_rpnn.methods.rpnn.network import Corrector
from napari_rpnn.methods.rpnn.output import KNOBS, Patches, reprojection
from napari_rpnn.methods.rpnn.tuning import band_beta, tune
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window, sample_windows, tiles
from napari_rpnn.sensor.resample import degrade, interpolate
from napari_rpnn.settings import DEFAULTS, Settings

_RATE = 0.03
_PATCHES, _PATCH_SIDE = 4, 72
_FLOOR = 0.03  # Of the PAN's mean local variance, under which the spatial loss takes the PAN to be flat.
_HEAD_UNIT = 0.1  # A tuned value of 1 adds a feature at this share of the strength of the band's detail.
_SPATIAL = 0.15


class Rpnn(Inject):
    """The default method."""

    #: The learning rate for the whole network, which only pretraining on a pair moves.
    rate = 1e-4

    def prepare(self) -> Work[None]:
        yield from super().prepare()
        with seeded(self.settings.seed):
            self.network = Corrector()
        weights.load_weights(self.network, "rpnn", self.settings.weights)
        self.network.requires_grad_(False).to(self.device)
        yield Progress("Preparing", 0.5)
        self._context = Context(self.injection)
        #: How far tuning has moved the head, and then the knobs.
        self._tuned = torch.zeros(Corrector.FEATURES + KNOBS, device=self.device, requires_grad=True)
        self.optimiser = Adam([self._tuned])
        self._initial, self._tiling = self.optimiser.state(), Tiling(self.device, 256)

    def fuse(self, band: CubeBand, settings: Settings, state: BandState, steps: int) -> Work[tuple[Tensor, BandState]]:
        pair, start = self.pair, self.injection.start(band, settings.beta)
        yield Progress("Injecting", 0)
        maps, sigma = self._context.maps(start), settings.sigma or pair.sensor.ratio
        yield Progress("Injecting", 1)
        self.optimiser.restore(state if state and settings.alpha else self._initial)
        # Seeded by the band's place among the usable ones, so that a bad band changes no other.
        rng = np.random.default_rng([settings.seed, int(pair.scene.usable[: band.index].sum())])
        windows = sample_windows(band.weight.numpy() > 0, max(_PATCH_SIDE // pair.sensor.ratio, 8), _PATCHES, rng)
        head, knobs, floor = self.network.head.data, self._tuned.detach()[-KNOBS:], 0.0
        if settings.alpha and windows:
            floor = self._floor(sigma)
            batches = yield from self._tiling.attempt(
                lambda _: self._patches(self.network, start, maps, windows, sigma, floor)
            )
            head, state = yield from self._tune(batches, start, settings, steps)
        image = yield from self._tiling.attempt(lambda side: self._correction(maps, band, head, side))
        return (yield from self._finish(start, image, knobs.cpu(), sigma, floor)), state

    def _tune(
        self, batches: list[Patches], start: Start, settings: Settings, steps: int
    ) -> Work[tuple[Tensor, BandState]]:
        """The tuned head, and the state to hand on."""
        first, count = self.network.head, sum(len(batch.start) for batch in batches)
        pretrained = [batch.change(first, torch.zeros(KNOBS, device=self.device)) for batch in batches]
        # The features differ in strength by orders of magnitude, and one rate must suit them all.
        strengths = (
            torch.cat([(batch.features * batch.valid).flatten(1) for batch in batches], 1).square().mean(1).sqrt()
        )
        detail = strengths[Corrector.WIDTH].clamp(min=1e-6)
        units = _HEAD_UNIT * detail / (strengths + 1e-3 * detail)
        # Dividing by the detail's power keeps Adam's epsilon small beside the gradients on any band.
        factors = self._factors(start, settings) / detail.square()

        def backward() -> Work[tuple[float, float]]:
            yield from ()
            head, knobs = first + units * self._tuned[:-KNOBS], self._tuned[-KNOBS:]
            losses = torch.zeros(3, device=self.device)
            for batch, anchor in zip(batches, pretrained, strict=True):
                losses = losses + batch.losses(batch.change(head, knobs), anchor) * len(batch.start) / count
            (losses @ factors).backward()
            spectral, spatial, _ = losses.detach().cpu().tolist()
            return spectral, spatial

        scene, index = self.pair.scene, start.band.index
        state = yield from tune(
            self.optimiser, backward, lambda step: _RATE * (1 - step / steps), scene, index, settings, steps
        )
        return first + units * self._tuned.detach()[:-KNOBS], state

    def _factors(self, start: Start, settings: Settings) -> Tensor:
        """The weights of the three losses."""
        # The more that the ratio leaves unknown, the more the PAN's lines have to say.
        spatial = (
            band_beta(self.pair.scene, start.band.index, settings) * _SPATIAL * (min(self.pair.sensor.ratio, 6) - 1)
        )
        spectral = start.trust / (1.01 - start.trust)
        return torch.tensor([spectral, spatial, (DEFAULTS.alpha / max(settings.alpha, 1e-3)) ** 2], device=self.device)

    def patch_loss(self, band: CubeBand, settings: Settings) -> Work[Callable[[Window], Tensor]]:
        """The loss on a window of the cube, with gradients for every layer, for pretraining."""
        start, sigma = self.injection.start(band, settings.beta), settings.sigma or self.pair.sensor.ratio
        maps, floor, knobs = (
            self._context.maps(start),
            self._floor(sigma),
            torch.zeros(KNOBS, device=self.device),
        )
        factors, anchors = self._factors(start, settings), dict[str, Tensor]()
        frozen = copy.deepcopy(self.network)
        yield from ()

        def change(network: Corrector, window: Window) -> tuple[Patches, Tensor]:
            (patch,) = finish(self._patches(network, start, maps, [window], sigma, floor))
            return patch, patch.change(network.head, knobs)

        def loss(window: Window) -> Tensor:
            if str(window) not in anchors:
                anchors[str(window)] = change(frozen, window)[1]
            patch, changed = change(self.network, window)
            return patch.losses(changed, anchors[str(window)]) @ factors

        return loss

    def _floor(self, sigma: int) -> float:
        pair, rng = self.pair, np.random.default_rng(0)
        variances = []
        for coarse in sample_windows(pair.shared.numpy(), 192 // pair.sensor.ratio, 8, rng):
            fine = pair.scene.sensor.sharp_window(coarse)
            variances.append(
                float(weighted_mean(covariances(pair.pan[fine], pair.pan[fine], sigma)[0], pair.pan_valid[fine]))
            )
        return _FLOOR * float(np.mean(variances or [0]))

    def _inputs(self, maps: Tensor, window: Window) -> tuple[tuple[Tensor, Tensor, Sensor], Window]:
        """The network's arguments for a window with all that it sees around it, and where the window lies in them."""
        sensor = self.pair.sensor
        fine = add_margin(window, sum(Corrector.dilations(sensor.ratio)), sensor.fine)
        coarse = add_margin(sensor.cube_window(fine), Corrector.COARSE_REACH, sensor.coarse)
        inputs = maps[None, :, *coarse].to(self.device), self.pair.detail[None, None, *fine].to(self.device)
        return (*inputs, sensor.crop(coarse, fine)), relative_window(window, fine)

    def _patches(
        self, network: Corrector, start: Start, maps: Tensor, windows: list[Window], sigma: int, floor: float
    ) -> Work[list[Patches]]:
        pair, groups = self.pair, defaultdict(list)
        for coarse in windows:
            fine = pair.scene.sensor.sharp_window(coarse)
            inputs, inner = self._inputs(maps, fine)
            learned, plain, scale = network.features(*inputs)
            features = (torch.cat([learned, plain], 1) * scale)[0, :, *inner]
            sharp = (self.injection.image(start, fine), pair.valid(start.band, fine).float())
            low = (start.error[coarse], start.update[coarse], start.band.weight[coarse])
            groups[pair.sensor.crop(coarse, fine)].append((features, *sharp, *low, pair.pan[fine]))
            yield Progress("Sampling patches", 0)
        batches = []
        for sensor, group in groups.items():
            features, image, valid, error, update, weight, pan = (
                torch.stack(parts).to(self.device) for parts in zip(*group, strict=True)
            )
            lines = PanLines(pan, sigma, floor)
            batches.append(
                Patches(
                    sensor,
                    features.transpose(0, 1).contiguous(),
                    image,
                    valid,
                    error,
                    update,
                    weight,
                    lines,
                    start.trust,
                )
            )
        return batches

    def _correction(self, maps: Tensor, band: CubeBand, head: Tensor, side: int) -> Work[Tensor]:
        correction = torch.zeros(self.pair.sensor.fine)

        def make(window: Window) -> None:
            if self.pair.valid(band, window).any():
                inputs, inner = self._inputs(maps, window)
                with fast_precision(self.device, self.settings.precision, correction.numel()):
                    correction[window] = self.network(*inputs, head)[0, 0, *inner].cpu()

        yield from map_tiles("Applying the network", make, tiles(correction.shape, side), self.device.type == "cpu")
        return correction

    def _finish(self, start: Start, raw: Tensor, knobs: Tensor, sigma: int, floor: float) -> Work[Tensor]:
        """The layers of `rpnn.output` on the whole band, from the network's `raw` correction."""
        pair, sensor = self.pair, self.pair.sensor
        fused, correction, windows = torch.zeros(sensor.fine), torch.zeros(sensor.fine), tiles(sensor.fine, TILE)

        def correct(window: Window) -> None:
            if pair.valid(start.band, add_margin(window, 4 * sensor.ratio, sensor.fine)).any():
                wide = add_margin(window, sigma, sensor.fine)
                image, inner = self.injection.image(start, wide), relative_window(window, wide)
                correction[window] = raw[window]
                if knobs[0]:
                    residual = PanLines(pair.pan[wide], sigma, floor).residual(image + raw[wide])
                    correction[window].sub_(residual[inner], alpha=float(knobs[0]))
                torch.add(image[inner], correction[window], out=fused[window])

        yield from map_tiles("Following the PAN", correct, windows)
        back = reprojection(degrade(correction, sensor), start.update, start.band.weight, start.trust, knobs, sensor)
        yield from map_tiles(
            "Projecting", lambda window: fused[window].add_(interpolate(back, sensor, window)), windows
        )
        return fused
