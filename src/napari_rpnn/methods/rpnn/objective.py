"""The loss of the default's output layers on a few patches of the sample, under one sensor model.

loss = w_spectral * spectral + beta * w_ratio * spatial + (1.5 / alpha)^2 * distance from the pretrained output
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import download, masked_quantile, upload
from napari_rpnn.methods.cube_band import weighted_mean
from napari_rpnn.methods.guide import Guide
from napari_rpnn.methods.injection import Injected
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.rpnn.losses import LocalPanRegression, covariances
from napari_rpnn.methods.rpnn.network import Corrector, corrector_inputs
from napari_rpnn.methods.rpnn.output import COEFFICIENT_COUNT, Patches
from napari_rpnn.methods.rpnn.tuning import band_beta
from napari_rpnn.scene.geometry import SensorStack, window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.windows import full_window, sample_windows
from napari_rpnn.sensor.stacks import fit_window
from napari_rpnn.settings import DEFAULTS, Settings

#: The index of one of the sample's windows, and a window of the cube inside it.
Patch = tuple[int, Window]
_PATCHES, _PATCH_SIDE = 4, 72
_FLOOR = 0.03  # Of the PAN's mean local variance, under which the spatial loss takes the PAN to be flat.
_MOST_MEDIANS = 4
_HEAD_UNIT = 0.1  # A tuned value of 1 adds a feature at this share of the strength of the band's detail.
_SPATIAL = 0.15


@dataclass(frozen=True, eq=False)
class OutputLayers:
    """A band's tuned layers: the `head`, the `coefficients`, and the local regression's window and floor."""

    head: tuple[float, ...]
    coefficients: tuple[float, float, float]
    sigma: int
    floor: float


def choose_patches(sample: Pair, weight: Tensor, rng: np.random.Generator) -> list[Patch]:
    """Draw patches of one size about pixels of the sample that have `weight`, (N, h, w)."""
    valid, side = download(weight > 0), max(round(_PATCH_SIDE / sample.window_sensor.ratio), 8)
    if not valid.any():
        return []
    if len(valid) == 1:
        return [(0, window) for window in sample_windows(valid[0], side, _PATCHES, rng)]
    parts = rng.choice(len(valid), _PATCHES, p=valid.sum((1, 2)) / valid.sum()).tolist()
    return [(part, sample_windows(valid[part], side, 1, rng)[0]) for part in parts]


class Objective:
    """Runs the network once on the patches. Its losses then cost only the output layers.

    With a `pretrained` change, the head is held and the losses have gradients for every layer, for pretraining.
    """

    def __init__(
        self,
        network: Corrector,
        start: Injected,
        maps: Tensor,
        patches: list[Patch],
        settings: Settings,
        pretrained: Tensor | None = None,
    ) -> None:
        pair, device = start.pair, network.head.device
        self.start = start
        self._head: Tensor = network.head
        self._sigma = settings.sigma or pair.window_sensor.whole_ratio
        self._floor = start.guide.statistics.get(f"floor {self._sigma}", lambda: _floor(start.guide, self._sigma))
        self._patches = _patches(network, start, maps, patches, self._sigma, self._floor)
        self._zero_coefficients = torch.zeros(COEFFICIENT_COUNT, device=device)
        # The features differ in strength by orders of magnitude, and one rate must suit them all.
        strengths = (self._patches.features.detach() * self._patches.valid).flatten(1).square().mean(1).sqrt()
        self._detail = strengths[Corrector.WIDTH].clamp(min=1e-6)
        self._units = _HEAD_UNIT * self._detail / (strengths + 1e-3 * self._detail)
        if pretrained is None:
            pretrained = self._patches.change(network.head, self._zero_coefficients)
        else:
            self._patches.features = torch.tensordot(network.head, self._patches.features, 1)[None]
            self._head = torch.ones(1, device=device)
        #: What the pretrained output layers add to the start.
        self.pretrained = self._patches.pretrained = pretrained.detach()
        # A larger ratio leaves more detail unconstrained by the cube, so the spatial loss weighs more.
        spatial = band_beta(pair.scene, start.band.index, settings) * _SPATIAL * (min(pair.window_sensor.ratio, 6) - 1)
        spectral = start.projection_strength / (1.01 - start.projection_strength)
        self._weights = upload(np.array([spectral, spatial, (DEFAULTS.alpha / max(settings.alpha, 1e-3)) ** 2]), device)

    def backward(self, tuned: Tensor) -> Tensor:
        """Leave the gradient for the `tuned` values, and return the spectral and the spatial loss."""
        losses = self._patches.losses(self._head + self._units * tuned[:-COEFFICIENT_COUNT], tuned[-COEFFICIENT_COUNT:])
        # Dividing by the detail's power keeps Adam's epsilon small beside the gradients on any band.
        (losses @ self._weights / self._detail.square()).backward()
        return losses.detach()[:2].clamp(min=0)

    def layers(self, tuned: Tensor) -> OutputLayers:
        head = self._head.data + self._units * tuned.detach()[:-COEFFICIENT_COUNT]
        *own, gamma, extra, dropped = torch.cat([head, tuned.detach()[-COEFFICIENT_COUNT:]]).tolist()
        return OutputLayers(tuple(own), (gamma, extra, dropped), self._sigma, self._floor)

    def loss(self) -> Tensor:
        """Return the whole loss under the network's own head."""
        return self._patches.losses(self._head, self._zero_coefficients) @ self._weights


def _floor(guide: Guide, sigma: int) -> float:
    sample = guide.pair
    pan = torch.stack([guide.image(full_window(sample.window_sensor.fine), part) for part in range(len(guide.low))])
    variance, valid = covariances(pan, pan, sigma)[0], sample.pan_valid
    # Snow and cloud would raise the mean until all other ground passed for flat.
    usual = torch.minimum(weighted_mean(variance, valid), _MOST_MEDIANS * masked_quantile(variance[None], valid)[0])
    return _FLOOR * float(usual)


def _patches(
    network: Corrector, start: Injected, maps: Tensor, patches: list[Patch], sigma: int, floor: float
) -> Patches:
    pair, sensors = start.pair, start.pair.sensor.parts
    seen = [sensors[part].sharp_window(coarse) for part, coarse in patches]
    size = np.max([window_shape(window) for window in seen], axis=0)
    parts, columns = [], []
    for (part, coarse), window in zip(patches, seen, strict=True):
        fine = fit_window(window, size, pair.window_sensor.fine)
        inputs, unpadded = corrector_inputs(maps[:, part], start.guide.detail[part], sensors[part], fine)
        learned, plain, scale = network.features(*inputs)
        features = (torch.cat([learned, plain], 1) * scale)[0, :, *unpadded]
        sharp = (start.image(fine, part), pair.valid(start.band, fine)[part].float(), start.guide.image(fine, part))
        columns.append((features, *sharp, *(x[part][coarse] for x in (start.error, start.update, start.band.weight))))
        parts.append(sensors[part].crop(coarse, fine))
    features, image, valid, pan, error, update, weight = (torch.stack(x) for x in zip(*columns, strict=True))
    features, lines = features.transpose(0, 1).contiguous(), LocalPanRegression(pan, sigma, floor)
    return Patches(
        SensorStack(tuple(parts)), features, image, valid, error, update, weight, lines, start.projection_strength
    )
