"""Tuning one band's own shift and blur, from those of the band before.

The loss is the band's high-pass residual variance after a regression. The regressors are the PAN and a few
earlier bands, each as the sensor would see it under the band's model. An earlier band is split, as in injection, into
a share of the PAN, which is degraded afresh, and a rest, which is moved at the cube's scale.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_rpnn.backend.transfer import combine, download, gram, regress, upload
from napari_rpnn.events import Progress, Work
from napari_rpnn.methods.agreement import ordinary_ground
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.rpnn.anchors import History, anchors_for, model_of, parameters_of
from napari_rpnn.scene.geometry import BandModel, blur_of
from napari_rpnn.sensor.calibration import rounded_model
from napari_rpnn.sensor.cosine import move_with_derivatives
from napari_rpnn.sensor.matching import robust_weight, unexplained
from napari_rpnn.sensor.observation import centres_inside, erode, fine_part
from napari_rpnn.sensor.resample import degrade_with_derivatives
from napari_rpnn.sensor.search import match_scores, peak_of
from napari_rpnn.settings import Settings

_LEAST_PIXELS = 36
_SEARCHED = 4  # The cube pixels from the start within which the first step looks for a jump.
_LONGEST_STEP, _SETTLED = np.array([0.5, 0.5, 0.2]), 0.003
# A change from the band before must remove a share a + b / pixels of the loss, or chance could explain it. Noise in
# the regressors looks like blur, so a blur needs more than a shift.
_NEEDED = ((0.002, 15), (0.06, 25))
_UNLIKE = 0.4  # With more of a band unexplained, as for the NIR beside red alone, its blur cannot be told.
# Bands are fused under models in such steps, and under the pair's own if that is this near. Similar bands then share
# the PAN's work, at a cost of under 0.01 dB.
_RESOLUTION, _NEAR = 0.02, 0.035


class Registration:
    """Gauss-Newton steps on a band's `parameters_of`, from those of the last band in `history`.

    Attributes:
        loss: The mean square that the regression leaves, in the band's standardised units.
        moves: How many steps have moved the model.
    """

    def __init__(self, sample: Pair, index: int, history: History, settings: Settings) -> None:
        self._sample, self._band = sample, sample.band(index, guided=False)
        self._free = [sample.calibration.matched and given is None for given in (settings.shift, settings.gain)]
        self._start = self._parameters = parameters_of(sample, [sample.model, *history.values()][-1])
        valid = ~np.isnan(sample.read(sample.scene.cube, index)[0])
        anchors = anchors_for(sample, index, history)
        self._anchors = [anchor for anchor in anchors if (anchor.valid_on_cpu & valid).sum() >= 0.7 * valid.sum()]
        self.moves, self._searched, self._settled = 0, not self._free[0], not any(self._free)
        self._evaluate()

    @property
    def unrounded(self) -> BandModel:
        """The model that is reached, which the next band starts from."""
        return model_of(self._sample, self._parameters)

    @property
    def model(self) -> BandModel:
        """The model to fuse the band under."""
        apart = np.array([*[np.hypot(*self._parameters[:2])] * 2, abs(self._parameters[2])]) >= _NEAR
        if not apart.any():
            return self._sample.model
        model = model_of(self._sample, (self._parameters * apart / _RESOLUTION).round() * _RESOLUTION)
        return rounded_model(model.shift, model.mtf)

    def step(self) -> None:
        """Move toward the best model. Once it is reached, further steps cost nothing."""
        if self._settled or self._pixels < _LEAST_PIXELS:
            return
        jumped = not self._searched and self._search()
        move = self._wanted() - self._parameters
        self._searched, self._settled = True, np.abs(move).max() < _SETTLED
        self.moves += jumped or not self._settled
        if np.abs(move).max() > 1e-4:
            self._parameters = self._parameters + move / max((np.abs(move) / _LONGEST_STEP).max(), 1)
            self._evaluate()

    def _wanted(self) -> np.ndarray:
        """Return the least-squares parameters, drawn back toward the start as far as chance could explain them."""
        wanted = self._start.copy()
        frees = self._free[0], self._free[1] and self._share < _UNLIKE
        for free, part, (share, count) in zip(frees, (slice(0, 2), slice(2, 3)), _NEEDED, strict=True):
            if free:
                matrix = self._matrix[part, part]
                step = np.linalg.lstsq(matrix, self._vector[part], rcond=1e-6)[0]
                change = (self._parameters - self._start)[part] + step
                improvement = change @ matrix @ change / max(1 - step @ matrix @ step, 0.05)
                wanted[part] += change * max(1 - (share + count / self._pixels) / (improvement + 1e-30), 0)
        return wanted

    def _search(self) -> bool:
        """Jump to a whole shift that matches clearly better, as at a change of detector, which descent would miss."""
        if self._share < 0.1:
            return False
        images = torch.cat([self._band.values.masked_fill(~self._band.valid, torch.nan)[None], self._regressors])
        parts = download(images[1].isnan().sum((1, 2))).argsort(kind="stable")[:4]
        chosen = images.index_select(1, upload(parts, images.device)).cpu().transpose(0, 1)
        scores = np.sum(
            [match_scores(own[:1], functional.pad(own[1:], (_SEARCHED,) * 4, value=torch.nan)) for own in chosen],
            axis=0,
        )
        found = peak_of(scores)
        if np.abs(found).max() < 0.6 or scores.max() < 1.5 * scores[_SEARCHED, _SEARCHED] + 60:
            return False
        before, share = self._parameters, self._share
        self._parameters = before + np.append(found, 0)
        self._evaluate()
        if not (better := self._share < 0.9 * share and self._pixels >= _LEAST_PIXELS):
            self._parameters = before
            self._evaluate()
        return better

    def _observe(self) -> tuple[Tensor, Tensor]:
        """Return each regressor with its three derivatives, (G, 4, N, h, w), and where all are valid."""
        sample = self._sample
        sensors = sample.sensors_under(model := self.unrounded)
        seen = sample.remember(
            ("derivatives", model), lambda: degrade_with_derivatives(sample.sharp, sensors), last=True
        )
        by_shift = combine(torch.tensor(sample.window_sensor.matrix).float().T, seen[1:3])
        columns = list(torch.cat([seen[:1], by_shift, seen[3:4] + seen[4:]]).unbind(1))
        kept = (
            self._band.valid
            & centres_inside(sensors, 0, seen.device)
            & _moved_mask(ordinary_ground(sample), self._parameters[:2])
        )
        usual = np.square([blur_of(mtf) for mtf in sample.model.mtf])
        for anchor in self._anchors:
            offset = (self._parameters - anchor.parameters)[:2]
            own, other = (usual * math.exp(2 * parameters[2]) for parameters in (self._parameters, anchor.parameters))
            columns.append(move_with_derivatives(anchor.rest, offset, own - other, own))
            kept &= _moved_mask(anchor.valid, offset)
        return torch.stack(columns), kept

    def _evaluate(self) -> None:
        """Regress under the current parameters, and keep the loss and the normal equations as shares of it."""
        columns, kept = self._observe()
        self._regressors, mask = columns[:, 0].masked_fill(~kept, torch.nan), erode(kept).float()
        band, columns = fine_part(self._band.values[None], mask), fine_part(columns, mask)
        left = unexplained(band, columns[:, 0])
        pixels, left_power, power = torch.stack([mask.sum(), left.square().sum(), band.square().sum()]).tolist()
        self._pixels, self.loss, self._share = int(pixels), left_power / max(pixels, 1), left_power / max(power, 1e-20)
        root = robust_weight(left, band, mask).sqrt()
        columns, band = columns * root, band * root
        weights = regress(band, columns[:, 0], 1e-7)[0]
        # The products of the residual and the three slopes, once the regressors are taken out of each.
        predicted = combine(weights, columns)
        products = gram(torch.cat([band - predicted[0], predicted[1:], band, columns[:, 0]]))
        inverse = torch.linalg.pinv(products[5:, 5:], rtol=1e-7, hermitian=True)
        own = (products[:4, :4] - products[:4, 5:] @ inverse @ products[5:, :4]).numpy()
        cost = own[0, 0] + 1e-4 * float(products[4, 4]) + 1e-30  # No fit is taken to be more exact than that.
        self._matrix, self._vector = own[1:, 1:] / cost, own[1:, 0] / cost


def register_bands(sample: Pair, indices: list[int], history: History, settings: Settings) -> Work[History]:
    """Tune the models of some bands in turn, after those in `history`, and return them all."""
    history = dict(history)
    for done, index in enumerate(indices):
        registration = Registration(sample, index, history, settings)
        for _ in range(6):
            registration.step()
        history[index] = registration.unrounded
        yield Progress("Registering the bands", done / len(indices))
    return history


def _moved_mask(mask: Tensor, offset: np.ndarray) -> Tensor:
    """Return, for each pixel of (N, h, w), the mask at its position plus `offset`. Past the edge it is False."""
    down, right = np.round(offset).astype(int).tolist()
    if max(abs(down), abs(right)) >= min(mask.shape[-2:]):
        return torch.zeros_like(mask)
    return functional.pad(mask, (-right, right, -down, down)) if down or right else mask
