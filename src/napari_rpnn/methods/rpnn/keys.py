"""Key bands: on a large scene, the network runs only on a band that the last few key bands do not explain.

A cube has few independent bands. What injection leaves of a band's high pass is regressed on what it leaves of the key
bands', and the band takes the same mix of the network's corrections to those. The key bands roll with the tuned state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from napari_rpnn.backend import devices
from napari_rpnn.backend.transfer import gram
from napari_rpnn.methods.base import BandState
from napari_rpnn.methods.injection import NOISE_THROUGH_HIGH_PASS, Injected
from napari_rpnn.methods.parts import spare_bytes
from napari_rpnn.scene.geometry import BandModel, window_shape
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.observation import erode
from napari_rpnn.sensor.resample import shift_cube

_MOST_KEYS = 6
_FEW_BANDS = 8  # So few bands, as Landsat's, are mostly independent, and each gets the network.
_UNEXPLAINED = 0.1  # A band with more of its residual left, noise apart, becomes a key.
# Just after a key band, so much more is allowed. That fades over such a share of the cube's bands, which bounds the
# number of keys where every band has noise or detail of its own.
_JUST_AFTER, _FADING = 0.5, 0.1
_RIDGE = 0.01
_NEGLIGIBLE = 0.01  # A key band that explains less of a band is left out of its mix.


@dataclass(frozen=True)
class Key:
    """All that makes the network's correction to a band again."""

    index: int
    model: BandModel
    beta: float
    head: tuple[float, ...]


def keys_from(state: BandState) -> list[Key]:
    """Return the key bands in a state, the most recently used last."""
    rows = state["keys"].tolist() if "keys" in state else []
    return [Key(int(i), BandModel((a, b), (c, d)), beta, tuple(head)) for i, a, b, c, d, beta, *head in rows]


def keys_to(keys: list[Key]) -> BandState:
    return {"keys": np.array([(key.index, *key.model.shift, *key.model.mtf, key.beta, *key.head) for key in keys])}


def key_count(scene: Scene) -> int:
    """Return how many key bands' corrections are held, at 2 bytes a pixel, whatever the region. 0 is to use none."""
    pixels = math.prod(window_shape(scene.sensor.sharp_window(full_window(scene.sensor.coarse))))
    count = min(int(spare_bytes(scene, pixels, pixels) / (2 * pixels)), _MOST_KEYS)
    return count if pixels >= devices.LARGE_SCENE and count > 1 and len(scene.cube) > _FEW_BANDS else 0


def _allowed(start: Injected, keys: list[Key]) -> float:
    """Return the share of a band that the key bands may leave unexplained."""
    apart = min(abs(start.band.index - key.index) for key in keys) / len(start.pair.scene.cube)
    return _UNEXPLAINED + _JUST_AFTER * max(1 - apart / _FADING, 0)


def mix_of_keys(start: Injected, keys: list[Key], start_of: Callable[[Key], Injected]) -> dict[Key, float] | None:
    """Return the weights of the key bands that explain a band on the sample, or None if they leave too much."""
    if not keys:
        return None
    pair, others = start.pair, [start_of(key) for key in keys]
    images = [shift_cube(other.residual, pair.offset - other.pair.offset) for other in others]
    kept = erode(start.band.weight * pair.unchanged > 0)
    products = gram(torch.stack([*images, start.residual, torch.ones_like(start.residual)]) * kept).numpy()
    power, noise = products[-2, -2], products[-1, -1] * (start.noise * NOISE_THROUGH_HIGH_PASS) ** 2

    def fit(chosen: list[int]) -> tuple[float, np.ndarray]:
        own, target = products[np.ix_(chosen, chosen)], products[chosen, -2]
        weights = np.linalg.solve(own + np.diag(_RIDGE * own.diagonal() + 1e-20), target)
        return power - 2 * weights @ target + weights @ own @ weights, weights

    chosen, left = list[int](), power
    while rest := [at for at in range(len(keys)) if at not in chosen]:
        least, best = min((fit([*chosen, at])[0], at) for at in rest)
        if left - least <= _NEGLIGIBLE * power:
            break
        chosen, left = [*chosen, best], least
    if left - noise > _allowed(start, keys) * power:
        return None
    return {keys[at]: float(weight) for at, weight in zip(chosen, fit(chosen)[1], strict=True)}
