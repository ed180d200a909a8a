"""Tuning one band's own shift and blur without a truth, by Gauss-Newton steps from those of the band before.

A change is taken only if pixels that were held out of its fit prefer it. The three parameters are those of
`Views.parameters_of`.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from napari_rpnn.backend.transfer import download, upload
from napari_rpnn.methods.block import Block
from napari_rpnn.methods.cube_band import CubeBand
from napari_rpnn.methods.rpnn.trial import Trial, try_model
from napari_rpnn.methods.rpnn.views import FOLDS, RESOLUTION, Anchor, Views
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.sensor.search import LEAST_SCORE, match_scores, peak_of
from napari_rpnn.settings import Settings

# Places among the parameters.
_SHIFT = [0, 1]
_BLUR = [2]
_LEAST_PIXELS = 36
_LONGEST_STEP = np.array([0.5, 0.5, 0.2])
_NEAR = 0.1  # A model that is no further is left to the descent.
# The unexplained shares of a band from which the anchors' own models are tried, and a jump is searched for.
_WORTH_A_LEAP = 0.003
_WORTH_A_SEARCH = 0.1
_SEARCHED = 4  # The cube pixels from the start within which a jump is searched for.
_SEARCHED_WINDOWS = 4
_LEAST_JUMP = 0.6
_STANDARD_ERRORS = 2  # By which the pixels held out must prefer a change.
# Ground that differs between two bands can pass for a shift or a blur, however many pixels there are. For a share s
# that is unexplained, that error has a variance of this times s in a shift, and of this + (s / (1 - s))^2 / 2 in the
# logarithm of the blur.
_SYSTEMATIC = 0.02
# The logarithm of how much a band's blur may differ from the pair's. A fit that asks for more is smoothing away noise
# or detail that the band lacks, and undoing a blur that is not there would ring.
_MOST_BLUR = 0.35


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
        self._free = []
        if matched and not settings.shift:
            self._free.append(_SHIFT)
        if matched and not settings.gain:
            self._free.append(_BLUR)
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
        excess = max((np.abs(move) / _LONGEST_STEP).max(), 1)
        model = self._views.model_of(now + move / excess)
        self.settled = model in self._tried or np.abs(move).max() < RESOLUTION or self.trial.pixels < _LEAST_PIXELS
        blur_given_up = self._views.parameters_of(model)[2] == self._start[2] != now[2]
        if not self.settled or blur_given_up:
            self._tried.add(model)
            self.trial = self._try(model)

    def _leap(self) -> bool:
        """Start afresh from a model that fits clearly better, as at a change of detector, which descent may miss."""
        first = self.trial
        if first.share < _WORTH_A_LEAP:
            return False
        models = dict.fromkeys([*(anchor.model for anchor in self._anchors), *self._jump()])
        trials = [self._try(model) for model in models if self._is_far(model)]
        sound = [trial for trial in trials if trial.pixels >= _LEAST_PIXELS]
        best = min([first, *sound], key=lambda trial: trial.share)
        by_chance = _LEAST_PIXELS / 2 / max(best.pixels, 1)
        if best.share >= first.share * (0.9 - by_chance):
            return False
        self.trial = best
        self._start = self._views.parameters_of(best.model)
        self._tried.add(best.model)
        return True

    def _is_far(self, model: BandModel) -> bool:
        return np.abs(self._views.parameters_of(model) - self._start).max() > _NEAR

    def _jump(self) -> list[BandModel]:
        """Return the model at a whole shift that matches clearly better, if there is one."""
        if self.trial.share < _WORTH_A_SEARCH or _SHIFT not in self._free:
            return []
        scores = self._match_scores()
        jump = peak_of(scores)
        score_here = scores[_SEARCHED, _SEARCHED]
        if np.abs(jump).max() < _LEAST_JUMP or scores.max() < 1.5 * score_here + LEAST_SCORE:
            return []
        return [self._views.model_of(self._views.parameters_of(self.trial.model) + np.append(jump, 0))]

    def _match_scores(self) -> np.ndarray:
        """Score each whole shift of the band, in the windows that have the most valid pixels."""
        regressors, kept = self._views.view(self.trial.model, self._anchors)
        band = self._band.values.masked_fill(~self._band.valid, torch.nan)
        images = torch.cat([band[None], regressors[:, 0].masked_fill(~kept, torch.nan)])
        fullest = download((~kept).sum((1, 2))).argsort(kind="stable")[:_SEARCHED_WINDOWS]
        windows = images.index_select(1, upload(fullest, images.device)).cpu().transpose(0, 1)
        others = functional.pad(windows[:, 1:], (_SEARCHED,) * 4, value=torch.nan)
        return np.sum(list(map(match_scores, windows[:, :1], others)), axis=0)

    def _wanted(self, now: np.ndarray) -> np.ndarray:
        """Return the least-squares parameters, drawn back toward the start as far as they are in doubt."""
        wanted = self._start.copy()
        products = self.trial.products
        share = self.trial.share
        shift_doubt = _SYSTEMATIC * share
        blur_doubt = _SYSTEMATIC + (share / max(1 - share, 1e-3)) ** 2 / 2
        doubts = np.array([shift_doubt, shift_doubt, blur_doubt])
        for part in self._free:
            matrices = products[:, 1:, 1:][:, part][:, :, part]
            vectors = products[:, 1:, 0][:, part] + matrices @ (now - self._start)[part]
            change = _confirmed_solution(matrices, vectors)
            if change is not None:
                wanted[part] += change * max(1 - (doubts[part].sum() / (change @ change)) ** 3, 0)
        if abs(wanted[2]) >= _MOST_BLUR:
            wanted[2] = self._start[2]
        return wanted

    def _try(self, model: BandModel) -> Trial:
        return try_model(self._views, self._band, self._anchors, model, self._beta, self._window)


def sigma_of(block: Block, settings: Settings) -> float:
    """Return sigma in cube pixels: 1 by default."""
    return settings.sigma / block.scene.sensor.whole_ratio if settings.sigma else 1.0


def _confirmed_solution(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray | None:
    """Solve the sum of each fold's normal equations, if each fold gains on the whole from the others' solution."""
    ridge = 1e-9 * np.eye(vectors.shape[1])
    matrix = matrices.sum(0)
    vector = vectors.sum(0)
    of_others = np.linalg.solve(matrix - matrices + ridge, (vector - vectors)[..., None])
    gains = (of_others.mT @ (2 * vectors[..., None] - matrices @ of_others)).ravel()
    standard_error = gains.std(ddof=1) / math.sqrt(FOLDS)
    return np.linalg.solve(matrix + ridge, vector) if gains.mean() > _STANDARD_ERRORS * standard_error else None
