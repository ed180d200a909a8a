"""The coarse search: matching windows of the cube to the degraded PAN at every whole shift, as tie points."""

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.placement import MAX_OFFSET
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.observation import degraded, fine_part
from napari_rpnn.sensor.smoothing import FieldFitter, LocalShifts

RADIUS = MAX_OFFSET + 3
_COMPONENTS = 3
_LEAST_PIXELS = 30
_LOCAL_RANGE = 6  # How many cube pixels a tie point may lie from the shift that most windows agree on.
_LEAST_TIES, _LEAST_SCORE = 9, 60
_NEAR = 0.6  # Tie points that agree to within this many cube pixels need no field to start from.


def match_scores(bands: Tensor, images: Tensor) -> np.ndarray:
    """Score each whole shift of the `bands` (G, h, w) over the larger `images` (K, h + 2r, w + 2r). Nodata is NaN.

    The score, of shape (2r + 1, 2r + 1), is -n ln(1 - R^2) for the regression of the images on the bands over the n
    pixels that they share. Unlike R^2 itself, it does not favour a small overlap.
    """
    (own, own_mask), (other, other_mask) = _components(bands), _components(images)

    def correlate(large: np.ndarray, small: np.ndarray) -> np.ndarray:
        size, (rows, cols) = large.shape[1:], np.subtract(large.shape, small.shape)[1:] + 1
        return fft.irfft2(fft.rfft2(large)[:, None] * fft.rfft2(small, size).conj(), size)[..., :rows, :cols]

    count = correlate(other_mask, own_mask)[0, 0]
    powers = correlate(other**2, own_mask).clip(0) * correlate(other_mask, own**2).clip(0)
    explained = (correlate(other, own) ** 2 / (powers + 1e-4)).sum(1).clip(0, 0.95).max(0)
    return np.where(count > _LEAST_PIXELS - 0.5, -count * np.log1p(-explained), 0)


def search(windows: list[Window], bands: Tensor, sharp: LazyCube, sensor: Sensor, template: ShiftField) -> ShiftField:
    """Find the cube's shift to about half a pixel, from its `bands` (G, N, h, w) in N `windows`."""
    wide = tuple(slice(-RADIUS, size + RADIUS) for size in sensor.coarse)
    seen = degraded(sharp, sensor.crop((wide[0], wide[1]), full_window(sensor.fine)))
    scores = np.stack(
        [
            match_scores(own, torch.from_numpy(seen[:, *(slice(at.start, at.stop + 2 * RADIUS) for at in window)]))
            for window, own in zip(windows, bands.transpose(0, 1), strict=True)
        ]
    )
    overall = peak_of(scores.sum(0)) if scores.any() else np.zeros(2)
    level = template.with_points(template.array + (np.array(sensor.matrix) @ overall)[:, None, None])
    # A window votes for all shifts near its own, so that the windows of an unevenly shifted cube still agree.
    votes = ndimage.maximum_filter(scores, (1, 5, 5))
    agreed = peak_of(ndimage.gaussian_filter((votes / (votes.max((1, 2), keepdims=True) + _LEAST_SCORE)).sum(0), 1))
    near = np.abs(np.indices(scores.shape[1:]) - RADIUS - agreed[:, None, None]).max(0) <= _LOCAL_RANGE
    ties, places = [], []
    for window, own in zip(windows, scores * near, strict=True):
        if own.max() >= _LEAST_SCORE and own.max() >= 1.3 * _second_peak(own):
            ties.append(peak_of(own))
            places.append([(span.start + span.stop - 1) / 2 for span in window])
    if len(ties) < _LEAST_TIES or np.quantile(np.abs(ties - overall).max(1), 0.9) < _NEAR:
        return level
    return _through_ties(np.array(places).T, np.array(ties), np.array(sensor.matrix), template)


def _through_ties(places: np.ndarray, ties: np.ndarray, matrix: np.ndarray, template: ShiftField) -> ShiftField:
    """Fit a field to M `ties` (M, 2) in cube pixels, ever less stiffly, with ever less weight on those that stray."""
    shifts = ties @ matrix.T
    missed = ties - np.median(ties, axis=0)
    for stiffness, tolerance in ((1e4, 4), (1e4, 2), (1, 2), (0.1, 2), (0.03, 1), (0.01, 1), (0.01, 0.5)):
        weight = 1 / (1 + (missed**2).sum(1) / tolerance**2) ** 2
        measured = LocalShifts(places, weight[:, None, None] * np.eye(2), weight[:, None] * shifts)
        field = FieldFitter(template, measured).fit(stiffness)
        missed = ties - np.linalg.solve(matrix, field.at(places)).T
    return field


def _components(images: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading principal components of the fine part of (G, h, w), whitened, and their mask (1, h, w)."""
    mask = images.isfinite().all(0).double()
    parts = fine_part(images.double().nan_to_num(), mask)
    # Strong edges are compressed, so that a cloud edge in one image cannot dominate the match.
    power = parts.square().sum(0)
    parts = parts * torch.rsqrt(power + 2 * power.sum() / mask.sum().clamp(min=1) + 1e-300)
    _, strengths, axes = torch.linalg.svd(parts.flatten(1), full_matrices=False)
    kept = axes[:_COMPONENTS] * (strengths[:_COMPONENTS, None] > 1e-3 * strengths[0]) * mask.sum().sqrt()
    return kept.reshape(-1, *mask.shape).numpy() * mask.numpy(), mask[None].numpy()


def peak_of(scores: np.ndarray) -> np.ndarray:
    """Return the place of the highest score from the centre, as the centroid of the 3 x 3 scores about it."""
    top = np.array(np.unravel_index(scores.argmax(), scores.shape))
    around = np.pad(scores, 1)[top[0] : top[0] + 3, top[1] : top[1] + 3]
    return top - np.array(scores.shape) // 2 + np.array(ndimage.center_of_mass(around + 1e-12)) - 1


def _second_peak(scores: np.ndarray) -> float:
    distance = np.abs(np.indices(scores.shape).T - np.unravel_index(scores.argmax(), scores.shape)).max(-1).T
    return float(scores[distance > 2].max())
