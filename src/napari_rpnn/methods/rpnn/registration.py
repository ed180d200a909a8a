"""Tuning one band's own shift and blur without a truth, by Gauss-Newton steps from those of the band before.

    loss = log(spectral loss) + beta * log(spatial loss)

The spectral loss is what the band's fine part differs from the fused band as the sensor would see it: a mix of the
sharp bands and of key bands, the anchors. The spatial loss is what a regression on the sharp image alone leaves, in
windows of sigma. A change is taken only if pixels that were held out of its fit prefer it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.transfer import combine, download, regress, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.scene.geometry import BandModel, blur_of, mtf_of
from napari_rpnn.sensor.calibration import rounded_model
from napari_rpnn.sensor.cosine import move_with_derivatives
from napari_rpnn.sensor.estimation import MTF_RANGE
from napari_rpnn.sensor.filters import gaussian
from napari_rpnn.sensor.matching import robust_weight, unexplained
from napari_rpnn.sensor.observation import centres_inside, erode, masked_high_pass
from napari_rpnn.sensor.resample import degrade_with_derivatives
from napari_rpnn.sensor.search import match_scores, peak_of
from napari_rpnn.settings import Settings

_LEAST_PIXELS = 36
_SEARCHED = 4  # The cube pixels from the start within which the first step looks for a jump.
_NEAR = 0.1  # A model that is no further is left to the descent.
_LONGEST_STEP = np.array([0.5, 0.5, 0.2])
# Models come in such steps of a cube pixel, and of the blur. Similar bands then share their work, for under 0.01 dB.
_RESOLUTION = 0.02
_FOLDS = 8
_FOLD_SIDE = 4
_BY_CHANCE = 0.8  # The share of an unrelated band that a regression in small windows leaves.
_STANDARD_ERRORS = 2  # By which the pixels held out must prefer a change.
# Ground that differs between two bands can pass for a shift or a blur, however many pixels there are. For a share s
# that is unexplained, that error has a variance of this times s in a shift, and of this + (s / (1 - s))^2 / 2 in the
# logarithm of the blur.
_SYSTEMATIC = 0.02
# The logarithm of how much a band's blur may differ from the pair's. A fit that asks for more is smoothing away noise
# or detail that the band lacks, and undoing a blur that is not there would ring.
_MOST_BLUR = 0.35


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
        self._sharp, self._anchor = lru_cache(8)(self._degraded), lru_cache(32)(self._moved)
        cells = np.indices(ordinary.shape) // np.array([1, _FOLD_SIDE, _FOLD_SIDE])[:, None, None, None]
        folds = np.tensordot([5, 3, 1], cells, 1).ravel() % _FOLDS == np.arange(_FOLDS)[:, None]
        #: Shape (folds, pixels): 1 where a pixel is held out. Neighbours go together, since their errors are alike.
        self.folds = upload(folds.astype(np.float32), sample.device)

    def parameters_of(self, model: BandModel) -> np.ndarray:
        """Return how a model departs from the pair's: two shifts in cube pixels, and the logarithm of its blur."""
        factors = [blur_of(mtf) / blur_of(usual) for mtf, usual in zip(model.mtf, self.sample.model.mtf, strict=True)]
        return np.append(-self.sample.offset_from(model), np.log(factors).mean())

    def model_of(self, parameters: np.ndarray) -> BandModel:
        """Invert `parameters_of`, to the nearest model that bands may share."""
        usual = self.sample.model
        parameters = (parameters / _RESOLUTION).round() * _RESOLUTION
        shift = usual.shift + np.array(self.sample.scene.sensor.matrix) @ parameters[:2]
        mtf = np.clip([mtf_of(blur_of(mtf) * math.exp(parameters[2])) for mtf in usual.mtf], *MTF_RANGE)
        return rounded_model(shift, mtf) if parameters.any() else usual

    def view(self, model: BandModel, anchors: Sequence[Anchor]) -> tuple[Tensor, Tensor]:
        """Return the K sharp bands and the anchors with their derivatives, (G, 4, N, h, w), and where all are valid."""
        images, masks = zip(self._sharp(model), *(self._anchor(anchor, model) for anchor in anchors), strict=True)
        return torch.cat(images), torch.stack(masks).all(0)

    def _degraded(self, model: BandModel) -> tuple[Tensor, Tensor]:
        sample = self.sample
        sensors = self.sample.sensors_under(model)
        seen = degrade_with_derivatives(sample.sharp, sensors)
        by_shift = combine(torch.tensor(sample.scene.sensor.matrix).float().T, seen[1:3])
        kept = centres_inside(sensors, 0, seen.device) & _moved_mask(self._ordinary, -sample.offset_from(model))
        return torch.cat([seen[:1], by_shift, seen[3:4] + seen[4:]]).transpose(0, 1), kept

    def _moved(self, anchor: Anchor, model: BandModel) -> tuple[Tensor, Tensor]:
        offset = self.sample.offset_from(anchor.model) - self.sample.offset_from(model)
        moved = move_with_derivatives(anchor.rest, offset, model.variance - anchor.model.variance, model.variance)
        return moved[None], _moved_mask(anchor.valid, offset)


@dataclass(frozen=True, eq=False)
class Trial:
    """A band under one model.

    Attributes:
        model: That model.
        losses: The spectral and the spatial loss: mean squares in the band's standardised units.
        share: The share of the band's fine part that is unexplained, by the better of the two.
        pixels: How many took part.
        products: Shape (folds, 4, 4): of the residual and its three slopes in each fold, as shares of the loss.
    """

    model: BandModel
    losses: tuple[float, float]
    share: float
    pixels: int
    products: np.ndarray


class Registration:
    """Tunes a band from the model `start`, against some `anchors`.

    Attributes:
        trial: The best model so far.
        settled: Whether a further step would change nothing.
    """

    def __init__(
        self, views: Views, band: CubeBand, anchors: Sequence[Anchor], start: BandModel, settings: Settings
    ) -> None:
        self._views = views
        self._band = band
        self._anchors = anchors
        self._beta = settings.beta
        self._window = sigma_of(views.sample, settings)
        matched = views.sample.calibration.matched
        self._free = [part for part, given in (([0, 1], settings.shift), ([2], settings.gain)) if matched and not given]
        self.trial = self._try(start)
        self._start = views.parameters_of(start)
        self._tried = {start}
        self.settled = not self._free

    def step(self) -> None:
        """Move toward the best model. The first step also tries the anchors' own, and a jump."""
        if self.settled:
            return
        if len(self._tried) == 1 and self._leap():
            return
        now = self._views.parameters_of(self.trial.model)
        move = self._wanted(now) - now
        model = self._views.model_of(now + move / max((np.abs(move) / _LONGEST_STEP).max(), 1))
        self.settled = model in self._tried or np.abs(move).max() < _RESOLUTION or self.trial.pixels < _LEAST_PIXELS
        if not self.settled:
            self._tried.add(model)
            self.trial = self._try(model)
        elif self._views.parameters_of(model)[2] == self._start[2] != now[2]:  # The blur was given up.
            self.trial = self._try(model)

    def _leap(self) -> bool:
        """Start afresh from a model that fits clearly better, as at a change of detector, which descent may miss."""
        first = self.trial
        if first.share < 0.003:
            return False
        models = dict.fromkeys([*(anchor.model for anchor in self._anchors), *self._jump()])
        far = (
            candidate
            for candidate in models
            if np.abs(self._views.parameters_of(candidate) - self._start).max() > _NEAR
        )
        trials = [self._try(model) for model in far]
        best = min(
            [first, *(trial for trial in trials if trial.pixels >= _LEAST_PIXELS)], key=lambda trial: trial.share
        )
        if best.share >= first.share * (0.9 - _LEAST_PIXELS / 2 / max(best.pixels, 1)):
            return False
        self.trial, self._start = best, self._views.parameters_of(best.model)
        self._tried.add(best.model)
        return True

    def _jump(self) -> list[BandModel]:
        """Return the model at a whole shift that matches clearly better, if there is one."""
        if self.trial.share < 0.1 or [0, 1] not in self._free:
            return []
        regressors, kept = self._views.view(self.trial.model, self._anchors)
        band = self._band.values.masked_fill(~self._band.valid, torch.nan)
        images = torch.cat([band[None], regressors[:, 0].masked_fill(~kept, torch.nan)])
        parts = download((~kept).sum((1, 2))).argsort(kind="stable")[:4]
        chosen = images.index_select(1, upload(parts, images.device)).cpu().transpose(0, 1)
        padded = functional.pad(chosen[:, 1:], (_SEARCHED,) * 4, value=torch.nan)
        scores = np.sum(
            [match_scores(window_image[:1], others) for window_image, others in zip(chosen, padded, strict=True)],
            axis=0,
        )
        found = peak_of(scores)
        if np.abs(found).max() < 0.6 or scores.max() < 1.5 * scores[_SEARCHED, _SEARCHED] + 60:
            return []
        return [self._views.model_of(self._views.parameters_of(self.trial.model) + np.append(found, 0))]

    def _wanted(self, now: np.ndarray) -> np.ndarray:
        """Return the least-squares parameters, drawn back toward the start as far as they are in doubt."""
        wanted = self._start.copy()
        products = self.trial.products
        share = self.trial.share
        doubts = np.array([_SYSTEMATIC * share] * 2 + [_SYSTEMATIC + (share / max(1 - share, 1e-3)) ** 2 / 2])
        for part in self._free:
            matrices = products[:, 1:, 1:][:, part][:, :, part]
            vectors = products[:, 1:, 0][:, part] + matrices @ (now - self._start)[part]
            ridge = 1e-9 * np.eye(len(part))
            change = np.linalg.solve(matrices.sum(0) + ridge, vectors.sum(0))
            others = np.linalg.solve(matrices.sum(0) - matrices + ridge, (vectors.sum(0) - vectors)[..., None])
            gains = (others.mT @ (2 * vectors[..., None] - matrices @ others)).ravel()
            if gains.mean() > _STANDARD_ERRORS * gains.std(ddof=1) / math.sqrt(_FOLDS):
                wanted[part] += change * max(1 - (doubts[part].sum() / (change @ change)) ** 3, 0)
        return np.append(wanted[:2], wanted[2] if abs(wanted[2]) < _MOST_BLUR else self._start[2])

    def _try(self, model: BandModel) -> Trial:
        columns, kept = self._views.view(model, self._anchors)
        mask = erode(kept & self._band.valid).float()
        band = masked_high_pass(self._band.values[None], mask)
        columns = masked_high_pass(columns, mask)
        left = unexplained(band, columns[:, 0])
        root = robust_weight(left, band, mask).sqrt() * mask
        weighted = band * root
        columns = columns * root

        fused = combine(regress(weighted, columns[:, 0], 1e-7)[0], columns)
        spectral = unexplained(torch.cat([weighted, fused[1:]]), columns[:, 0])

        sharp = columns[: len(self._views.sample.sharp)]
        guide = combine(regress(weighted, sharp[:, 0], 1e-7)[0], sharp)
        pull = 0.05 * guide[0].square().mean() + 1e-20
        cross, power = gaussian(torch.cat([weighted, guide[:1]]) * guide[0], self._window) + pull
        tied = guide * cross / power
        spatial = torch.cat([weighted - tied[0], tied[1:3], torch.zeros_like(band)])  # It cannot tell the blur.

        both = torch.stack([spectral, spatial]).flatten(2)
        products = download((both[:, :, None] * both[:, None]) @ self._views.folds.T).transpose(0, 3, 1, 2)
        # The losses are shown without the weights, which differ from one model to the next.
        images = torch.cat([mask[None], weighted, band, left, spatial[:1] / root.clamp(min=1e-6)])
        pixels, weighted_power, whole_power, spectral_sum, spatial_sum = images.square().sum((1, 2, 3)).tolist()
        costs = products[:, :, 0, 0].sum(1).astype(float)
        # No fit is taken to be more exact than 1% of the band.
        weights = np.array([1, self._beta]) / (costs + 1e-4 * weighted_power + 1e-30)
        losses = (spectral_sum / max(pixels, 1), spatial_sum / max(pixels, 1))
        share = min(spectral_sum / max(whole_power, 1e-20), costs[1] / max(_BY_CHANCE * weighted_power, 1e-20))
        return Trial(model, losses, share, int(pixels), np.tensordot(weights, products, 1))


def sigma_of(block: Block, settings: Settings) -> float:
    """Return sigma in cube pixels: 1 by default."""
    return settings.sigma / block.scene.sensor.whole_ratio if settings.sigma else 1.0


def _moved_mask(mask: Tensor, offset: np.ndarray) -> Tensor:
    """Return, for each pixel of (N, h, w), the mask at its position plus `offset`. Past the edge it is False."""
    down, right = np.round(offset).astype(int).tolist()
    if max(abs(down), abs(right)) >= min(mask.shape[-2:]):
        return torch.zeros_like(mask)
    return functional.pad(mask, (-right, right, -down, down)) if down or right else mask
