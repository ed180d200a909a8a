"""The coarse search: matching windows of the cube to the degraded PAN at every whole shift, as tie points."""

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.placement import MAX_OFFSET
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.observation import degraded, masked_high_pass
from napari_rpnn.sensor.regression import band_groups
from napari_rpnn.sensor.smoothing import LocalCosts, fit_field, uniform_field
from napari_rpnn.sensor.stacks import spread_windows

RADIUS = MAX_OFFSET + 3
_COMPONENTS = 3
_LEAST_PIXELS = 30
_WINDOW_SIDES = (24, 32)
_MOST_WINDOWS = 85
_LEAST_TIES = 9
#: A lower score may be chance.
LEAST_SCORE = 60
# A peak is clear if all scores within this factor of it lie within so many pixels of each other.
_NEARLY_AS_HIGH = 1.3
_PEAK_WIDTH = 4
_NEAR = 0.5  # Tie points that agree to within this many cube pixels need no field to start from.
# The stiffness of each round of the fit to the ties, and how many cube pixels a tie may then stray.
_ROUNDS = ((1e4, 4), (1e4, 2), (1, 2), (0.1, 2), (0.03, 1), (0.01, 1), (0.01, 0.5))


def match_scores(bands: Tensor, images: Tensor) -> np.ndarray:
    """Score each whole shift of the `bands` (G, h, w) over the larger `images` (K, h + 2r, w + 2r). Nodata is NaN.

    The score, of shape (2r + 1, 2r + 1), is -n ln(1 - R^2) for the regression of the images on the bands over the n
    pixels that they share. Unlike R^2 itself, it does not favour a small overlap. The masked correlations
    come from Fourier transforms (Padfield 2012).
    """
    band_parts, band_mask = _components(bands)
    image_parts, image_mask = _components(images)
    count = _correlate(image_mask, band_mask)[0, 0]
    image_powers = _correlate(image_parts**2, band_mask).clip(0)
    band_powers = _correlate(image_mask, band_parts**2).clip(0)
    squared_correlations = _correlate(image_parts, band_parts) ** 2 / (image_powers * band_powers + 1e-4)
    explained = squared_correlations.sum(1).clip(0, 0.95).max(0)
    return np.where(count > _LEAST_PIXELS - 0.5, -count * np.log1p(-explained), 0)


def search(scene: Scene, detail: np.ndarray, template: ShiftField) -> ShiftField:
    """Find the cube's shift to about half a pixel. It varies only if most windows lie far from any one shift."""
    sensor = scene.sensor
    side = int(np.clip(min(sensor.coarse) // 3, *_WINDOW_SIDES))
    windows = spread_windows(full_window(sensor.coarse), scene.valid, side, _MOST_WINDOWS, detail=detail)
    scores = _window_scores(scene, windows)
    overall = peak_of(scores.sum(0)) if scores.any() else np.zeros(2)
    clear = [_has_clear_peak(score_map) for score_map in scores]
    ties = np.array([peak_of(score_map) for score_map in scores[clear]])
    if len(ties) < _LEAST_TIES or np.median(np.abs(ties - overall).max(1)) < _NEAR:
        return uniform_field(template, sensor.matrix @ overall)
    centres = np.array([[(span.start + span.stop - 1) / 2 for span in window] for window in windows])
    return _field_through(ties, centres[clear].T, sensor, template)


def _window_scores(scene: Scene, windows: list[Window]) -> np.ndarray:
    """Return the `match_scores` of each window of the cube."""
    sensor = scene.sensor
    rows, cols = (slice(-RADIUS, size + RADIUS) for size in sensor.coarse)
    seen = degraded(scene.sharp, sensor.crop((rows, cols), full_window(sensor.fine)))
    groups = band_groups(scene, windows, full_window(sensor.coarse))
    scores = []
    for window, bands in zip(windows, groups.transpose(0, 1), strict=True):
        around = (slice(span.start, span.stop + 2 * RADIUS) for span in window)
        scores.append(match_scores(bands, torch.from_numpy(seen[:, *around])))
    return np.stack(scores)


def _has_clear_peak(scores: np.ndarray) -> bool:
    """A tie needs one clear peak, which a straight road or rows of crops do not give."""
    if scores.max() < LEAST_SCORE:
        return False
    high_places = np.argwhere(_NEARLY_AS_HIGH * scores > scores.max())
    return bool(np.ptp(high_places, 0).max() < _PEAK_WIDTH)


def _field_through(ties: np.ndarray, places: np.ndarray, sensor: Sensor, template: ShiftField) -> ShiftField:
    """Fit a field to M `ties` (M, 2) at `places` (2, M), with little weight on strays (Geman and McClure 1987)."""
    missed = ties - np.median(ties, axis=0)
    for stiffness, tolerance in _ROUNDS:
        weight = 1 / (1 + (missed**2).sum(1, keepdims=True) / tolerance**2) ** 2
        shifts = LocalCosts(places, weight[:, None] * np.eye(2), weight * np.inner(ties, sensor.matrix))
        field = fit_field(template, shifts, stiffness)
        missed = ties - sensor.in_cube_pixels(field.at(places)).T
    return field


def _correlate(large: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Correlate each of K `large` images with each of G `small` ones, wherever that fits inside: (K, G, rows, cols)."""
    size = large.shape[1:]
    rows, cols = np.subtract(large.shape, small.shape)[1:] + 1
    products = fft.rfft2(large)[:, None] * fft.rfft2(small, size).conj()
    return fft.irfft2(products, size)[..., :rows, :cols]


def _components(images: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading principal components of the fine part of (G, h, w), whitened, and their mask (1, h, w)."""
    mask = images.isfinite().all(0).double()
    parts = masked_high_pass(images.double().nan_to_num(), mask)
    # Strong edges are compressed, so that a cloud edge in one image cannot dominate the match.
    power = parts.square().sum(0)
    parts = parts * torch.rsqrt(power + 2 * power.sum() / mask.sum().clamp(min=1) + 1e-300)
    _, strengths, axes = torch.linalg.svd(parts.flatten(1), full_matrices=False)
    significant = strengths[:_COMPONENTS, None] > 1e-3 * strengths[0]
    kept = axes[:_COMPONENTS] * significant * mask.sum().sqrt()
    return kept.reshape(-1, *mask.shape).numpy() * mask.numpy(), mask[None].numpy()


def peak_of(scores: np.ndarray) -> np.ndarray:
    """Return the place of the highest score from the centre, as the centroid of the 3 x 3 scores about it."""
    top = np.array(np.unravel_index(scores.argmax(), scores.shape))
    around = np.pad(scores, 1)[top[0] : top[0] + 3, top[1] : top[1] + 3]
    return top - np.array(scores.shape) // 2 + np.array(ndimage.center_of_mass(around + 1e-12)) - 1
