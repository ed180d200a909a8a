"""`rpnn`: a pretrained network corrects injection. Each band's shift, blur and output layers are tuned and rolled.

Tuning sees the scene's sample, so an iteration costs the same on any scene. The band is then made in tiles.
"""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.devices import Tiling, fast_precision
from napari_rpnn.backend.threads import map_tiles
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.base import BandFit, BandState, Method
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.exact import exact_mix
from napari_rpnn.methods.injection import TILE, Injected, inject
from napari_rpnn.methods.optimiser import Adam, seeded
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.rpnn.anchors import history_from, history_to
from napari_rpnn.methods.rpnn.context import Components, component_bands, context_maps
from napari_rpnn.methods.rpnn.losses import LocalPanRegression
from napari_rpnn.methods.rpnn.network import Corrector, corrector_inputs
from napari_rpnn.methods.rpnn.objective import Objective, OutputLayers, choose_patches
from napari_rpnn.methods.rpnn.output import COEFFICIENT_COUNT, reprojection
from napari_rpnn.methods.rpnn.registration import Registration, register_bands
from napari_rpnn.methods.rpnn.tuning import tune
from napari_rpnn.methods.rpnn.weights import load_weights
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin, relative_window, tiles_in
from napari_rpnn.sensor.resample import degrade, upsample
from napari_rpnn.settings import Settings

_RATE = 0.03
_PROJECTION_REACH = 6  # Cube pixels past the wanted window in which the correction still counts.
_SKIPPED_BANDS = 8


class Rpnn(Method):
    """The default method."""

    #: The learning rate for the whole network, which only pretraining on a pair moves.
    rate = 1e-4

    def prepare(self) -> Work[None]:
        with seeded(self.settings.seed):
            self.network = Corrector()
        load_weights(self.network, "rpnn", self.settings.weights, multiband=len(self.pair.sharp) > 1)
        self.network.requires_grad_(False).to(self.device)
        models = yield from register_bands(self.pair, component_bands(self.pair.scene), {}, self.settings)
        self._components = Components(self.pair, models)
        #: How far tuning has moved the head, and then the coefficients.
        self._tuned = torch.zeros(Corrector.FEATURES + COEFFICIENT_COUNT, device=self.device, requires_grad=True)
        self.optimiser = Adam([self._tuned])
        self._initial, self.tiling = self.optimiser.state(), Tiling(self.device, 256)

    def skip(self, indices: list[int], state: BandState) -> Work[BandState]:
        some = evenly_spaced(np.arange(len(indices)), _SKIPPED_BANDS)
        history = yield from register_bands(self.pair, [indices[at] for at in some], history_from(state), self.settings)
        return {**(state or self._initial), **history_to(history)}

    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        sample = self.pair
        if exact := exact_mix(sample, sample.band(index, guided=False)):
            return BandFit(sample.model, state, exact=exact)
        # Seeded by the band's place among the usable ones, so that a bad band changes no other.
        rng = np.random.default_rng([settings.seed, int(sample.scene.usable[:index].sum())])
        patches = choose_patches(sample, sample.band(index, guided=False).weight, rng) if settings.alpha else []
        if not patches:
            start, _ = self._prepare_band(index, sample.model, settings)
            untuned = OutputLayers(self.network.head.data, torch.zeros(COEFFICIENT_COUNT), 0, 0)
            return BandFit(sample.model, state, start.band.statistics, untuned)

        def objective_under(model: BandModel) -> Work[Objective]:
            start, maps = self._prepare_band(index, model, settings)
            yield Progress("Sampling patches", 0)
            return Objective(self.network, start, maps, patches, settings)

        history = history_from(state)
        registration = Registration(sample, index, history, settings)
        objective = first = yield from self.tiling.attempt(lambda _: objective_under(registration.model))

        def backward() -> Work[tuple[float, float]]:
            nonlocal objective
            if registration.model != objective.model:
                objective = yield from self.tiling.attempt(lambda _: objective_under(registration.model))
            spectral, spatial = objective.backward(self._tuned)
            spectral += registration.loss
            registration.step()
            return spectral, spatial

        self.optimiser.restore(state or self._initial)
        tuned = yield from tune(
            self.optimiser, backward, lambda step: _RATE * (1 - step / steps), sample.scene, index, settings, steps
        )
        if tuned is None:
            return BandFit(first.model, state, first.statistics, first.layers(self._tuned))
        if registration.model != objective.model:
            objective = yield from self.tiling.attempt(lambda _: objective_under(registration.model))
        after = {**tuned, **history_to({**history, index: registration.unrounded})}
        return BandFit(objective.model, after, objective.statistics, objective.layers(self._tuned))

    def apply(self, block: Pair, band: CubeBand, fit: BandFit, window: Window) -> Work[Tensor]:
        start = inject(block, band)
        yield Progress("Injecting", 0)
        maps = context_maps(start, self._components)
        yield Progress("Injecting", 1)
        area = add_margin(window, _PROJECTION_REACH * block.window_sensor.whole_ratio, block.window_sensor.fine)
        raw = yield from self.tiling.attempt(
            lambda side: self._correction(start, maps, fit.parameters.head, area, side)
        )
        return (yield from _output_layers(start, raw, fit.parameters, area))

    def patch_loss(self, index: int, settings: Settings) -> Work[Callable[[Window], Tensor]]:
        """Return the loss on a window of the cube, with gradients for every layer, for pretraining."""
        start, maps = self._prepare_band(index, self.pair.model, settings)
        frozen, anchors = copy.deepcopy(self.network), dict[str, Tensor]()
        yield from ()

        def loss(window: Window) -> Tensor:
            if str(window) not in anchors:
                anchors[str(window)] = Objective(frozen, start, maps, [(0, window)], settings).pretrained
            return Objective(self.network, start, maps, [(0, window)], settings).loss_against(anchors[str(window)])

        return loss

    def _prepare_band(self, index: int, model: BandModel, settings: Settings) -> tuple[Injected, Tensor]:
        """Inject a band on the sample and make its maps, which also computes its statistics."""
        pair = self.pair.under(model)
        start = inject(pair, pair.band(index), settings.beta)
        return start, context_maps(start, self._components)

    def _correction(self, start: Injected, maps: Tensor, head: Tensor, area: Window, side: int) -> Work[Tensor]:
        pair = start.pair
        correction, pixels = torch.zeros(pair.window_sensor.fine), math.prod(pair.scene.sensor.fine)

        def make(window: Window) -> None:
            if pair.valid(start.band, window).any():
                inputs, unpadded = corrector_inputs(maps, start.guide.detail, pair.window_sensor, window, self.device)
                with fast_precision(self.device, self.settings.precision, pixels):
                    correction[window] = self.network(*inputs, head)[0, 0, *unpadded].cpu()

        yield from map_tiles("Applying the network", make, tiles_in(area, side), self.device.type == "cpu")
        return correction


def _output_layers(start: Injected, raw: Tensor, layers: OutputLayers, area: Window) -> Work[Tensor]:
    """Apply the layers of `rpnn.output` to an `area` of a block, from the network's `raw` correction."""
    pair, sensor, coefficients = start.pair, start.pair.window_sensor, layers.coefficients
    fused, correction = torch.zeros(sensor.fine), torch.zeros(sensor.fine)

    def correct(window: Window) -> None:
        if pair.valid(start.band, add_margin(window, 4 * sensor.whole_ratio, sensor.fine)).any():
            wide = add_margin(window, layers.sigma, sensor.fine)
            image, unpadded = start.image(wide), relative_window(window, wide)
            correction[window] = raw[window]
            if coefficients[0]:
                residual = LocalPanRegression(start.guide.image(wide), layers.sigma, layers.floor).residual(
                    image + raw[wide]
                )
                correction[window].sub_(residual[unpadded], alpha=float(coefficients[0]))
            torch.add(image[unpadded], correction[window], out=fused[window])

    windows = tiles_in(area, TILE)
    yield from map_tiles("Following the PAN", correct, windows)
    back = reprojection(
        degrade(correction, sensor), start.update, start.band.weight, start.projection_strength, coefficients, sensor
    )
    yield from map_tiles("Projecting", lambda window: fused[window].add_(upsample(back, sensor, window)), windows)
    return fused
