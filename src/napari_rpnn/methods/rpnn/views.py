"""The sample's sharp bands and key bands as the sensor would see them, under any shift and blur of a band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.transfer import combine, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.scene.geometry import BandModel, blur_of, mtf_of
from napari_rpnn.sensor.calibration import rounded_model
from napari_rpnn.sensor.cosine import move_with_derivatives
from napari_rpnn.sensor.estimation import MTF_RANGE
from napari_rpnn.sensor.observation import centres_inside
from napari_rpnn.sensor.resample import degrade_with_derivatives

#: Models come in such steps of a cube pixel, and of the blur. Similar bands then share their work, for under 0.01 dB.
RESOLUTION = 0.02
#: The pixels are held out in so many folds.
FOLDS = 8
_FOLD_SIDE = 4


@dataclass(frozen=True, eq=False)
class Anchor:
    """A key band on the sample: the `rest` that the sharp bands leave of it, where it is `valid`, and its `model`."""

    rest: Tensor
    valid: Tensor
    model: BandModel


class Views:
    """Shows the sample's sharp bands and anchors as the sensor would see them under any model."""

    def __init__(self, sample: Block, ordinary: Tensor) -> None:
        self.sample = sample
        self._ordinary = ordinary
        self._sharp = lru_cache(8)(self._degraded)
        self._anchor = lru_cache(32)(self._moved)
        #: Shape (folds, pixels): 1 where a pixel is held out.
        self.folds = upload(_folds(ordinary.shape), sample.device)

    def parameters_of(self, model: BandModel) -> np.ndarray:
        """Return how a model departs from the pair's: two shifts in cube pixels, and the logarithm of its blur."""
        factors = [blur_of(mtf) / blur_of(usual) for mtf, usual in zip(model.mtf, self.sample.model.mtf, strict=True)]
        return np.append(-self.sample.offset_from(model), np.log(factors).mean())

    def model_of(self, parameters: np.ndarray) -> BandModel:
        """Invert `parameters_of`, to the nearest model that bands may share."""
        usual = self.sample.model
        parameters = (parameters / RESOLUTION).round() * RESOLUTION
        shift = usual.shift + np.array(self.sample.scene.sensor.matrix) @ parameters[:2]
        mtf = np.clip([mtf_of(blur_of(mtf) * math.exp(parameters[2])) for mtf in usual.mtf], *MTF_RANGE)
        return rounded_model(shift, mtf) if parameters.any() else usual

    def view(self, model: BandModel, anchors: Sequence[Anchor]) -> tuple[Tensor, Tensor]:
        """Return the K sharp bands and the anchors with their derivatives, (G, 4, N, h, w), and where all are valid."""
        images, masks = zip(self._sharp(model), *(self._anchor(anchor, model) for anchor in anchors), strict=True)
        return torch.cat(images), torch.stack(masks).all(0)

    def _degraded(self, model: BandModel) -> tuple[Tensor, Tensor]:
        sample = self.sample
        sensors = sample.sensors_under(model)
        seen = degrade_with_derivatives(sample.sharp, sensors)
        by_shift = combine(torch.tensor(sample.scene.sensor.matrix).float().T, seen[1:3])
        kept = centres_inside(sensors, 0, seen.device) & _moved_mask(self._ordinary, -sample.offset_from(model))
        by_blur = seen[3:4] + seen[4:]
        return torch.cat([seen[:1], by_shift, by_blur]).transpose(0, 1), kept

    def _moved(self, anchor: Anchor, model: BandModel) -> tuple[Tensor, Tensor]:
        offset = self.sample.offset_from(anchor.model) - self.sample.offset_from(model)
        moved = move_with_derivatives(anchor.rest, offset, model.variance - anchor.model.variance, model.variance)
        return moved[None], _moved_mask(anchor.valid, offset)


def _folds(shape: torch.Size) -> np.ndarray:
    """Deal the pixels of (N, h, w) out in small squares, since the errors of neighbours are alike."""
    window, row, col = np.indices(shape)
    fold = (5 * window + 3 * (row // _FOLD_SIDE) + col // _FOLD_SIDE) % FOLDS
    return (fold.ravel() == np.arange(FOLDS)[:, None]).astype(np.float32)


def _moved_mask(mask: Tensor, offset: np.ndarray) -> Tensor:
    """Return, for each pixel of (N, h, w), the mask at its position plus `offset`. Past the edge it is False."""
    down, right = np.round(offset).astype(int).tolist()
    if max(abs(down), abs(right)) >= min(mask.shape[-2:]):
        return torch.zeros_like(mask)
    return functional.pad(mask, (-right, right, -down, down)) if down or right else mask
