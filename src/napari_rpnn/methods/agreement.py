"""Where, in a part of the scene, the cube predicts the sharp image."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from napari_rpnn.methods.reconciling import LEAST_PIXELS, Prediction, predictors

if TYPE_CHECKING:
    from napari_rpnn.methods.pair import Pair


def prediction_of(sample: "Pair") -> Prediction | None:
    """Return the regression of the degraded sharp bands on the cube, unless too few pixels are valid."""

    def fit() -> Prediction | None:
        (bands, valid), shape = _predictors(sample), (len(sample.windows.coarse), *sample.window_sensor.coarse)
        low, bands, mask = sample.sharp_low.reshape(-1, *shape), bands.reshape(-1, *shape), sample.shared & valid
        return Prediction.fit(low, bands, mask.float().reshape(shape)) if mask.sum() >= LEAST_PIXELS else None

    return sample.remember("prediction", fit)


def predicted_sharp(pair: "Pair", prediction: Prediction) -> tuple[Tensor, Tensor]:
    """Return the degraded sharp bands as the cube predicts them, (K, ..., h, w), and where it can."""
    bands, valid = _predictors(pair)
    return prediction.of(bands), valid


def ordinary_ground(sample: "Pair") -> Tensor:
    """Return which of the sample's cube pixels see valid PAN, and are clear of changes and of glare: (N, h, w)."""

    def find() -> Tensor:
        kept, prediction = sample.covered * sample.unchanged > 0, prediction_of(sample)
        return kept if prediction is None or prediction.glare is None else kept & ~prediction.glare

    return sample.remember("ordinary", find)


def _predictors(pair: "Pair") -> tuple[Tensor, Tensor]:
    """Return the bands that predict the sharp image, standardised and inpainted, and where all are valid."""
    images, masks = zip(*(pair.standardised(cube, at) for cube, at in predictors(pair.scene)), strict=True)
    return torch.stack(images), torch.stack(masks).all(0)
