"""Predicting the error of the default's bands in any block of a scene."""

import math
from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.model import SceneModel, Units
from napari_rpnn.methods.optimiser import seeded
from napari_rpnn.methods.rpnn.keys import aligned_keys, read_keys
from napari_rpnn.methods.rpnn.mixing import strength_of
from napari_rpnn.methods.rpnn.weights import load_weights
from napari_rpnn.methods.uncertainty.evidence import BandTraits, Evidence, evidence_of, pair_facts, traits_of
from napari_rpnn.methods.uncertainty.network import ErrorNetwork
from napari_rpnn.scene.geometry import BandModel, Vector
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.sensor.filters import gradient

_PLACE_DOUBT = 1.0  # About how far a sharp image lies from its true place, in its own pixels.


class ErrorModel:
    """Predicts errors from what it measures on the `sample`.

    The `cube` is the scene's with its masked ground, which was interpolated and has an error too.
    """

    def __init__(self, sample: Block, model: SceneModel, cube: LazyCube) -> None:
        assert model.components is not None
        self._sample = sample
        self._components = model.components
        self._keys = model.keys
        self._cube = cube
        self._facts = pair_facts(sample, model.components)
        self._traits = lru_cache(256)(self._measure_band)
        self._key_bands = WeakKeyDictionary[Block, list[CubeBand]]()

    def error(self, block: Block, index: int, model: BandModel, beta: float, fused: Tensor) -> Tensor:
        """Return the standard error (H, W) of a band that was `fused` in a block, both in the band's units."""
        evidence, scale = self.evidence(block, index, model, beta, fused)
        sensor = block.sensors_under(model).parts[0]
        error = self._network(evidence, sensor)[0].sqrt_().mul_(scale)
        return error.hypot(_error_of_place(fused, block.calibration.model.shift))

    def evidence(
        self, block: Block, index: int, model: BandModel, beta: float, fused: Tensor
    ) -> tuple[Evidence, float]:
        """Return what `error` is predicted from, and the band's standard deviation, which is its unit."""
        (mean, scale), traits = self._traits(index, model, beta)
        moved, keys = self._under(block, model)
        band = moved.band(index, (mean, scale), self._cube)
        return evidence_of(moved, self._components, band, keys, traits, (fused - mean) / scale), scale

    @cached_property
    def _network(self) -> ErrorNetwork:
        with seeded(0):
            network = ErrorNetwork()
        load_weights(network, "rpnn-error", None)
        return network.requires_grad_(False).to(self._sample.device)

    def _under(self, block: Block, model: BandModel) -> tuple[Block, Tensor]:
        """Return a block and its key bands, (keys, ..., h, w), under a band's model."""
        if block not in self._key_bands:
            self._key_bands[block] = read_keys(block, self._keys)
        moved = block.under(model)
        return moved, aligned_keys(moved, self._keys, self._key_bands[block])

    def _measure_band(self, index: int, model: BandModel, beta: float) -> tuple[Units, BandTraits]:
        sample, keys = self._under(self._sample, model)
        band = sample.band(index)
        strength = strength_of(beta) if sample.scene.usable[index] else 0.0
        traits = traits_of(sample, self._components, band, keys, [*self._facts, strength - 1])
        return (band.mean, band.scale), traits


def _error_of_place(fused: Tensor, shift: Vector) -> Tensor:
    """Return the standard error (H, W) that comes from not knowing which of the two images lay in the right place.

    The result lies on the sharp image, `shift` of its pixels from where the cube's own map put it. A large shift must
    be the cube's. A small one may as well be the sharp image's, and then each value is off by its slope times that.
    """
    chance = math.exp(-(math.hypot(*shift) ** 2) / (2 * _PLACE_DOUBT**2))
    moved_by = combine(torch.tensor(shift), gradient(fused).nan_to_num_())
    return moved_by.abs_().mul_(math.sqrt(chance))
