"""`rpnn`: a network fuses a few key bands, and each band in turn is tuned as a mix of those.

Tuning sees the scene's sample, so it costs the same on any scene. The band is then made in tiles.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine
from napari_rpnn.events import Iteration, Work
from napari_rpnn.methods.base import BandFit, BandState, Canvas, Method
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.optimiser import seeded
from napari_rpnn.methods.rpnn.calm import calmed_sharp
from napari_rpnn.methods.rpnn.guidance import colours_of, guidance_of
from napari_rpnn.methods.rpnn.key_fusion import fuse_key
from napari_rpnn.methods.rpnn.keys import guided_key, keys_for, read_keys
from napari_rpnn.methods.rpnn.mixing import Mix, agreement_of, fit_mix, remainder_of
from napari_rpnn.methods.rpnn.modelling import anchor_of, measure_keys, overlapping
from napari_rpnn.methods.rpnn.network import KeyNetwork
from napari_rpnn.methods.rpnn.positivity import raised
from napari_rpnn.methods.rpnn.registration import Registration, sigma_of
from napari_rpnn.methods.rpnn.terms import terms_of
from napari_rpnn.methods.rpnn.views import Anchor, Views
from napari_rpnn.methods.rpnn.weights import load_weights
from napari_rpnn.methods.tiling import tiled
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.lazy import Window
from napari_rpnn.sensor.resample import upsample
from napari_rpnn.settings import Settings


@dataclass(frozen=True)
class _Source:
    """All that makes a fused key band again: its place among the keys, its model, and sigma in cube pixels."""

    key: int
    model: BandModel
    window: float


@dataclass(frozen=True, eq=False)
class _Plan:
    """The key bands that a band is mixed from, and its weights."""

    sources: list[_Source]
    mix: Mix


class Rpnn(Method):
    """The default method. Fitting a band changes nothing in it, so previews can share it with a run."""

    #: Whether bands are tuned, and the corrector is used.
    whole = True

    def prepare(self) -> Work[None]:
        with seeded(self.settings.seed):
            self.network = KeyNetwork()
        load_weights(self.network, "rpnn", self.settings.weights if self.whole else None)
        self.network.requires_grad_(False).to(self.device)
        sample = self.sample
        prediction = self.model.prediction
        ordinary = sample.covered * sample.unchanged > 0
        glare = prediction.glare if prediction else None
        self._views = Views(sample, ordinary if glare is None else ordinary & ~glare)
        if not self.model.keys:
            self.model = yield from measure_keys(self._views, self.model, self.settings if self.whole else None)
        self._keys = read_keys(sample, self.model.keys)
        self._agreement = agreement_of(sample)
        self._under = lru_cache(8)(sample.under)
        self._anchor = lru_cache(32)(self._split)

    def fit(self, index: int, settings: Settings, state: BandState, steps: int) -> Work[BandFit]:
        sample = self.sample
        keys = self.model.keys
        band = sample.band(index)
        tuned = self.whole and settings.alpha > 0
        window = sigma_of(sample, settings)
        sources = [
            _Source(at, keys[at].model if tuned else sample.model, window) for at in keys_for(sample.scene, keys, index)
        ]
        usable = overlapping(band, [self._anchor(source) for source in sources])
        sources = [source for source, kept in zip(sources, usable, strict=True) if kept]
        anchors = [self._anchor(source) for source in sources]

        start = _last_model(state) if tuned and "models" in state else sample.model
        registration = Registration(self._views, band, anchors, start, settings)
        steps = max(steps, 1) if tuned else 0
        for step in range(steps):
            yield Iteration(index, step, steps, *registration.trial.losses)
            registration.step()
            if registration.settled:
                break
        model = registration.trial.model

        on_sharp = sample.sharp.new_empty(len(sources), len(sample.sharp))
        for row, source in zip(on_sharp, sources, strict=True):
            row.copy_(keys[source.key].on_sharp)
        mix = fit_mix(self._under(model), band, anchors, on_sharp, self._agreement, settings.beta)
        if tuned:
            state = {"models": np.array([(index, *model.shift, *model.mtf)])}
        return BandFit(model, state, band, _Plan(sources, mix))

    def apply(self, canvas: Canvas, band: CubeBand, fit: BandFit) -> Work[Tensor]:
        plan: _Plan = fit.parameters
        block = canvas.moved
        shelf = canvas.shelf
        sensor = block.sensor
        of_keys = [(name, source) for source in plan.sources for name in ("fused", "rest")]
        shelf.keep(["colours", "sharp", "calming", *of_keys])
        if "sharp" not in shelf:
            assert self.model.components is not None
            shelf["sharp"], shelf["calming"] = calmed_sharp(canvas.block, self.model.components.calmest)
        for source in plan.sources:
            if ("fused", source) not in shelf:
                yield from self._fuse_key(canvas, source)
        anchors = [Anchor(shelf["rest", source], band.valid, source.model) for source in plan.sources]
        remainder = remainder_of(block, band, anchors, plan.mix, shelf["calming"])
        sharp = shelf["sharp"]
        fused_keys = [shelf["fused", source] for source in plan.sources]

        def make(tile: Window) -> Tensor:
            image = upsample(remainder, sensor, tile).add_(combine(plan.mix.of_sharp, sharp[:, *tile]))
            for weight, fused in zip(plan.mix.of_keys, fused_keys, strict=True):
                image.add_(fused[tile], alpha=weight)
            return image

        return tiled(block.sharp[0], make)

    def above(self, zero: float, image: Tensor, window: Window) -> Tensor:
        return raised(image, zero, window, self.sample.scene.sensor.ratio)

    def _split(self, source: _Source) -> Anchor:
        return anchor_of(self._under(source.model), self.model.keys[source.key], self._keys[source.key])

    def _fuse_key(self, canvas: Canvas, source: _Source) -> Work[None]:
        """Put a key band on the shelf, fused and as the sensor saw it, each without its share of the sharp bands."""
        keys = self.model.keys
        components = self.model.components
        shelf = canvas.shelf
        assert components is not None
        if "colours" not in shelf:
            shelf["colours"] = colours_of(canvas.block, components, keys, read_keys(canvas.block, keys))
        key = keys[source.key]
        ties = self.model.ties[source.key]
        block = canvas.moved if canvas.moved.model == source.model else canvas.block.under(source.model)
        band = guided_key(block, key, read_keys(block, [key])[0])
        terms = terms_of(guidance_of(block, components, shelf["colours"]), band, ties, source.window)
        fused = yield from fuse_key(
            self.network, block, terms, ties.summary, self.workspace, self.settings.precision, self.whole
        )
        shelf["rest", source] = anchor_of(block, key, band).rest
        shelf["fused", source] = fused.sub_(combine(key.on_sharp, shelf["sharp"])).to(torch.float16)


class Inject(Rpnn):
    """`inject`: the default's linear terms alone, with no correction and no tuning."""

    whole = False


def _last_model(state: BandState) -> BandModel:
    _, down, right, along, across = state["models"][-1].tolist()
    return BandModel((down, right), (along, across))
