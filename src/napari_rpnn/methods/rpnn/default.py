"""`rpnn`: a pretrained network corrects injection. Each band's shift, blur and output layers are tuned and rolled.

Tuning sees the scene's sample, so an iteration costs the same on any scene. The band is then made in tiles.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.base import BandFit, BandState, Method
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.exact import exact_mix
from napari_rpnn.methods.injection import Injected, inject
from napari_rpnn.methods.optimiser import Adam, seeded
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.rpnn.anchors import history_from, history_to
from napari_rpnn.methods.rpnn.context import Components, component_bands, context_maps
from napari_rpnn.methods.rpnn.correction import network_correction, output_layers
from napari_rpnn.methods.rpnn.keys import Key, key_count, keys_from, keys_to, mix_of_keys
from napari_rpnn.methods.rpnn.network import Corrector
from napari_rpnn.methods.rpnn.objective import Objective, OutputLayers, choose_patches
from napari_rpnn.methods.rpnn.output import COEFFICIENT_COUNT
from napari_rpnn.methods.rpnn.registration import Registration, register_bands
from napari_rpnn.methods.rpnn.tuning import tune
from napari_rpnn.methods.rpnn.weights import load_weights
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import add_margin
from napari_rpnn.settings import Settings

_RATE = 0.03
_PROJECTION_REACH = 6  # Cube pixels past the wanted window in which the correction still counts.
_SKIPPED_BANDS = 8
_SAME_PATCHES = 10  # So many bands in a row are tuned on the same patches, and share their sampling grids.


@dataclass(frozen=True, eq=False)
class _Plan:
    """A band's output `layers`, the `mix` of key bands that makes its correction, and the keys that are `held`."""

    layers: OutputLayers
    mix: dict[Key, float]
    held: list[Key]


class Rpnn(Method):
    """The default method. Fitting a band changes nothing in it, so previews can share it with a run."""

    #: The learning rate for the whole network, which only pretraining on a pair moves.
    rate = 1e-4

    def prepare(self) -> Work[None]:
        with seeded(self.settings.seed):
            self.network = Corrector()
        load_weights(self.network, "rpnn", self.settings.weights, multiband=len(self.pair.sharp) > 1)
        self._untuned = OutputLayers(tuple(self.network.head.tolist()), (0, 0, 0), 0, 0)
        self.network.requires_grad_(False).to(self.device)
        models = yield from register_bands(self.pair, component_bands(self.pair.scene), {}, self.settings)
        self._components, self._key_count = Components(self.pair, models), key_count(self.pair.scene)
        self._key_start = lru_cache(2 * self._key_count + 2)(lambda key: self._start(key.index, key.model, key.beta)[0])

    def skip(self, indices: list[int], state: BandState) -> Work[BandState]:
        some = evenly_spaced(np.arange(len(indices)), _SKIPPED_BANDS)
        history = yield from register_bands(self.pair, [indices[at] for at in some], history_from(state), self.settings)
        return {**state, **history_to(history)}

    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        sample, band = self.pair, self.pair.band(index, guided=False)
        if exact := exact_mix(sample, band):
            return BandFit(sample.model, state, exact=exact)
        # Seeded by the band's place among the usable ones, so that a bad band changes no other.
        rng = np.random.default_rng([settings.seed, int(sample.scene.usable[:index].sum()) // _SAME_PATCHES])
        if patches := choose_patches(sample, band.weight, rng) if settings.alpha else []:
            start, layers, state = yield from self._tune(index, settings, state, steps, patches)
        else:
            start, layers = self._start(index, sample.model, settings.beta)[0], self._untuned
        held, own = keys_from(state), Key(index, start.pair.model, settings.beta, layers.head)
        mix = mix_of_keys(start, held, self._key_start) if self._key_count else None
        mix = {own: 1.0} if mix is None else mix
        held = [*(key for key in held if key not in mix), *mix][-max(self._key_count, 1) :]
        state = {**state, **keys_to(held)} if self._key_count else state
        return BandFit(own.model, state, start.band.statistics, _Plan(layers, mix, held if self._key_count else []))

    def apply(self, block: Pair, band: CubeBand, fit: BandFit, window: Window) -> Work[Tensor]:
        plan: _Plan = fit.parameters
        area = add_margin(window, _PROJECTION_REACH * block.window_sensor.whole_ratio, block.window_sensor.fine)
        start, terms = inject(block, band), []
        yield Progress("Injecting", 1)
        corrections = block.reference.remember("key bands", dict[Key, Tensor])
        for key in [key for key in corrections if key not in plan.held]:
            del corrections[key]
        for key, weight in plan.mix.items():
            if (correction := corrections.get(key)) is None:
                source = start
                if key.index != band.index:  # As after resuming, or in a preview.
                    other = block.under(key.model)
                    source = inject(other, other.band(key.index, self._key_start(key).band.statistics))
                correction = yield from network_correction(
                    self.network, self._components, source, key.head, area, self.workspace, self.settings.precision
                )
                if key in plan.held:
                    correction = corrections[key] = correction.half()
            terms.append((weight, correction))
        return (yield from output_layers(start, terms, plan.layers, area, self.workspace))

    def patch_loss(self, index: int, settings: Settings) -> Work[Callable[[Window], Tensor]]:
        """Return the loss on a window of the cube, with gradients for every layer, for pretraining."""
        start, maps = self._start(index, self.pair.model, settings.beta)
        frozen, anchors = copy.deepcopy(self.network), dict[str, Tensor]()
        yield from ()

        def loss(window: Window) -> Tensor:
            if str(window) not in anchors:
                anchors[str(window)] = Objective(frozen, start, maps, [(0, window)], settings).pretrained
            return Objective(self.network, start, maps, [(0, window)], settings, anchors[str(window)]).loss()

        return loss

    def _start(self, index: int, model: BandModel, beta: float) -> tuple[Injected, Tensor]:
        """Inject a band on the sample and make its maps, which measures all of its scene-wide statistics."""
        pair = self.pair.under(model)
        start = inject(pair, pair.band(index), beta)
        return start, context_maps(start, self._components)

    def _tune(
        self, index: int, settings: Settings, state: BandState, steps: int, patches: list[tuple[int, Window]]
    ) -> Work[tuple[Injected, OutputLayers, BandState]]:
        """Tune a band's model and output layers. Return it injected under that model, the layers and the state."""

        def objective_under(model: BandModel) -> Objective:
            return Objective(self.network, *self._start(index, model, settings.beta), patches, settings)

        history = history_from(state)
        registration = Registration(self.pair, index, history, settings)
        yield Progress("Sampling patches", 0)
        objective = first = objective_under(registration.model)
        # How far tuning has moved the head, and then the coefficients.
        moved = torch.zeros(Corrector.FEATURES + COEFFICIENT_COUNT, device=self.device, requires_grad=True)
        optimiser = Adam([moved])
        if "weights" in state:
            optimiser.restore(state)

        def backward() -> Work[Tensor]:
            nonlocal objective
            if registration.model != objective.start.pair.model:
                yield Progress("Sampling patches", 0)
                objective = objective_under(registration.model)
            losses = objective.backward(moved)
            losses[0] += registration.loss
            registration.step()
            return losses

        scene = self.pair.scene
        tuned = yield from tune(
            optimiser, backward, lambda step: _RATE * (1 - step / steps), scene, index, settings, steps
        )
        if tuned is None:
            return first.start, first.layers(moved), state
        if registration.model != objective.start.pair.model:
            objective = objective_under(registration.model)
        after = {**state, **tuned, **history_to({**history, index: registration.unrounded})}
        return objective.start, objective.layers(moved), after
