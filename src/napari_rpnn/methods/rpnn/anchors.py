"""Anchors, the earlier bands that a band is registered to, and the history of their shifts and MTFs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, regress
from napari_rpnn.methods.agreement import ordinary_ground
from napari_rpnn.methods.base import BandState
from napari_rpnn.methods.pair import Pair
from napari_rpnn.scene.bands import evenly_spaced
from napari_rpnn.scene.geometry import BandModel, blur_of, mtf_of
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.sensor.estimation import MTF_RANGE
from napari_rpnn.sensor.observation import fine_part
from napari_rpnn.sensor.resample import degrade

#: The models of the bands that are tuned so far, by index, in the order of tuning.
History = dict[int, BandModel]
# The latest bands resemble a band most. Those spread over the whole history keep errors from adding up.
_LATEST, _SPREAD, _IN_RANGE = 3, 4, 3


def history_from(state: BandState) -> History:
    rows = state["models"].tolist() if "models" in state else []
    return {int(index): BandModel((down, right), (along, across)) for index, down, right, along, across in rows}


def history_to(history: History) -> BandState:
    return {"models": np.array([(index, *model.shift, *model.mtf) for index, model in history.items()]).reshape(-1, 5)}


def parameters_of(sample: Pair, model: BandModel) -> np.ndarray:
    """Return how a model departs from the pair's: two shifts in cube pixels, and the logarithm of a factor of blur."""
    shift = sample.window_sensor.in_cube_pixels(np.subtract(model.shift, sample.model.shift))
    factors = [blur_of(own) / blur_of(usual) for own, usual in zip(model.mtf, sample.model.mtf, strict=True)]
    return np.append(shift, np.log(factors).mean())


def model_of(sample: Pair, parameters: np.ndarray) -> BandModel:
    """Invert `parameters_of`."""
    down, right = (sample.model.shift + np.array(sample.window_sensor.matrix) @ parameters[:2]).tolist()
    mtfs = [mtf_of(blur_of(mtf) * math.exp(parameters[2])) for mtf in sample.model.mtf]
    along, across = np.clip(mtfs, *MTF_RANGE).tolist()
    return BandModel((down, right), (along, across))


@dataclass(frozen=True, eq=False)
class Anchor:
    """A band's residual from the degraded PAN, (N, h, w), its `valid` mask, and the `parameters` of its model."""

    rest: Tensor
    valid: Tensor
    valid_on_cpu: np.ndarray
    parameters: np.ndarray


def anchors_for(sample: Pair, index: int, history: History) -> list[Anchor]:
    """Pick the anchors of a band. One outside the PAN's range always gets some from inside it."""
    scene, earlier = sample.scene, list(history)
    chosen = sorted({*earlier[-_LATEST:], *evenly_spaced(np.array(earlier, int), _SPREAD).tolist()})
    anchors = [_anchor(sample, scene.cube, other, history[other]) for other in chosen]
    if not scene.inside[[index, *chosen]].any():
        picks = evenly_spaced(np.arange(len(scene.reference[0])), _IN_RANGE).tolist()
        anchors += [_anchor(sample, scene.reference[0], at, sample.model) for at in picks]
    return anchors


def _anchor(sample: Pair, cube: LazyCube, index: int, model: BandModel) -> Anchor:
    def make() -> Anchor:
        values, valid = sample.standardised(cube, index)
        pan = sample.remember(("degraded PAN", model), lambda: degrade(sample.sharp, sample.sensors_under(model)))
        parts = fine_part(torch.cat([values[None], pan]), (valid & sample.shared & ordinary_ground(sample)).float())
        rest = values - combine(regress(parts[:1], parts[1:], 1e-6)[0], pan)
        return Anchor(rest, valid, ~np.isnan(sample.read(cube, index)[0]), parameters_of(sample, model))

    return sample.remember(("anchor", id(cube), index, model), make)
