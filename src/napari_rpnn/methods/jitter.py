"""Jitter: what resampling onto a map's grid has added to the cube.

It moves and blurs each pixel by an amount of its own, which no smooth model follows. All bands share those amounts, so
jitter is also in the cube's prediction of the sharp bands, where it can be seen. In each canonical mix of those bands,

    fine part of the prediction = slope * (fine part of the degraded mix + jitter) + a residual of the spectra

Jitter is the same share of every mix, so the one that is predicted best shows how large it is. Unlike the residual of
the spectra, it is a far smaller share at the next scale.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from napari_rpnn.backend.transfer import combine, download, upload
from napari_rpnn.methods.agreement import predicted_sharp, prediction_of
from napari_rpnn.methods.pair import Pair
from napari_rpnn.methods.reconciling import Prediction
from napari_rpnn.sensor.filters import local_mean
from napari_rpnn.sensor.matching import canonical_axes
from napari_rpnn.sensor.observation import fine_part
from napari_rpnn.sensor.resample import shift_cube
from napari_rpnn.settings import DEFAULTS

_SHARE = (0.01, 0.02)  # Jitter counts from the first share of the finest scale's power, and fully from the second.
_FINER = 7  # A residual of the spectra may be this many times as large a share there as at the next scale.
_MOST_DOUBT = 0.75
_OVER_LEAST = 1.25  # The least of several measured shares falls short of the true one.


@dataclass(frozen=True, eq=False)
class Jitter:
    """A Wiener filter for a cube's jitter.

    Attributes:
        prediction: Of the sharp bands from the cube.
        weights: Shape (K, 2 K), for the fine parts of the predicted and of the degraded sharp bands.
        share: The jitter's power at the finest scale, over the ground's.
        doubt: The part of it that could still be a residual of the spectra, from 0 to 1.
    """

    prediction: Prediction
    weights: Tensor
    share: float
    doubt: float

    def removed(self, beta: float) -> float:
        """Return the part that is taken out: at the default beta, all that is beyond doubt."""
        return 1 - self.doubt ** (beta / DEFAULTS.beta)


def jitter_of(sample: Pair) -> Jitter | None:
    """Measure a cube's jitter, if it has any."""
    return sample.remember("jitter", lambda: _measure(sample))


def jitter_in(pair: Pair) -> Tensor | None:
    """Return the jitter that the degraded sharp bands would have, (K, ..., h, w), if the cube has any."""
    if (jitter := jitter_of(pair.sample)) is None:
        return None

    def find() -> Tensor:
        return combine(jitter.weights, fine_part(*_both(pair.reference, jitter.prediction)).flatten(0, 1))

    return pair.remember("moved jitter", lambda: shift_cube(pair.reference.remember("own jitter", find), pair.offset))


def _both(pair: Pair, prediction: Prediction) -> tuple[Tensor, Tensor]:
    """Return the sharp bands as predicted and as degraded, (2, K, ..., h, w), and 1 where both are known."""
    predicted, valid = predicted_sharp(pair, prediction)
    return torch.stack([predicted, pair.sharp_low]), (valid & pair.covered).float() * pair.unchanged


def _measure(sample: Pair) -> Jitter | None:
    if not sample.calibration.matched or (prediction := prediction_of(sample)) is None:
        return None
    images, weight = _both(sample, prediction)
    weight = weight * sample.shared
    near, middle, far = (local_mean(images, weight, std) for std in (0.5, 1, 3))
    scales = torch.stack([images - near, middle - far, fine_part(images, weight)]) * weight
    axes = canonical_axes(scales[2, 0] - scales[2, 1], scales[2, 1])
    predicted, own = combine(axes, scales.movedim(2, 0)).flatten(3).unbind(2)
    both, power = download(torch.stack([predicted * own, own.square()]).sum(3)) + 1e-20
    # A regression on bands with jitter has too low a slope.
    slope = np.clip(both[:, 2:] / power[:, 2:], 1e-3, 1)
    left = (predicted - upload(slope[..., None], own.device) * own).square().sum(2)
    finest, next_scale, _ = (download(left) / (slope**2 * power) + 1e-9).T
    notable, doubt = np.interp(finest.min(), _SHARE, (0, 1)), _FINER / (finest / next_scale).max()
    if not notable or doubt > _MOST_DOUBT:
        return None
    kept, mixes = notable * np.minimum(_OVER_LEAST * finest.min() / finest, 1)[:, None], axes.double().numpy()
    weights = np.linalg.solve(mixes, np.hstack([kept / slope * mixes, -kept * mixes]))
    return Jitter(prediction, upload(weights, sample.device), float(finest.min()), float(doubt))
