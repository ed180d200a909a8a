"""Finding the values of one band that a sensor is unlikely to have measured: spikes, saturation and dead lines.

A sensor's blur spreads a real object over the pixels beside it. An extreme value without such wings is suspect.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

#: The most that a suspect's neighbours show of its height. A point shows 13% under an MTF of 0.3 at Nyquist.
MOST_WINGS = 0.08
_SAMPLE = 100_000
_BULK = (0.02, 0.5, 0.98)
_EXTREME = 0.5  # How far outside the bulk of the values, as a share of its range.
_SURE = 2  # Within so many such ranges of the median, texture can hide an object's wings, and only saturation counts.
_WIDEST_LINE = 3
_SHORTEST_LINE = 10
_RING = np.argwhere(np.pad(np.zeros((3, 3)), 1, constant_values=1)).T - 2
_BESIDE = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])


@dataclass(frozen=True, eq=False)
class Suspects:
    """The n suspect values of a band.

    Attributes:
        places: Shape (2, n): their rows and columns.
        heights: Their distances from the band's median, in ranges of its bulk. A dead pixel's is infinite.
        wings: The most that their neighbours may show of their height above the ground, as a share.
    """

    places: np.ndarray
    heights: np.ndarray
    wings: np.ndarray


def finite_sample(image: np.ndarray) -> np.ndarray:
    """Return some of an image's finite values, from all over it."""
    values = image.ravel()[:: (image.size // _SAMPLE) | 1]
    return values[np.isfinite(values)]


def quantiles(values: np.ndarray, shares: float | tuple[float, ...]) -> np.ndarray:
    """Do as `np.quantile` for n values, several times as fast, since numpy sorts faster than it selects."""
    ordered = np.sort(values)
    at = np.multiply(shares, len(values) - 1)
    below = ordered[np.floor(at).astype(int)]
    above = ordered[np.ceil(at).astype(int)]
    return below + at % 1 * (above - below)


def bulk(values: np.ndarray) -> tuple[float, float, float]:
    """Return the low end, the median and the high end of all but the extreme `values`."""
    values = values[values < values.max(initial=-np.inf)]  # A saturated area may be larger than the tail.
    low, middle, high = quantiles(values, _BULK).tolist() if values.size else (0, 0, 0)
    return low, middle, high


def find_suspects(image: np.ndarray) -> Suspects:
    """Search a band of (row, col), with NaN for nodata."""
    rows = image[:: 1 + image.size // _SAMPLE]
    steps = finite_sample(np.abs(np.diff(rows)))
    step = float(quantiles(steps[steps > 0], 0.5)) if steps.any() else np.inf
    dead = _dead_columns(image, step) | _dead_columns(image.T, step).T
    low, middle, high = bulk(finite_sample(np.where(dead, np.nan, image) if dead.any() else image))
    dead |= _lone_zeros(image, max(middle / 2, 8 * step))
    reach = _EXTREME * (high - low) or np.inf
    extreme = _places(((image > high + reach) | (image < low - reach)) & ~dead)
    wings = _wings(image, extreme, middle)
    lost = _places(dead)
    heights = np.abs(image[*extreme] - middle) / (high - low or 1)
    suspect = (wings == 0) | ((wings < MOST_WINGS) & (heights > _SURE))
    extreme = extreme[:, suspect]
    heights = heights[suspect]
    wings = wings[suspect]
    count = lost.shape[1]
    return Suspects(np.hstack([extreme, lost]), np.r_[heights, np.full(count, np.inf)], np.r_[wings, np.zeros(count)])


def _places(mask: np.ndarray) -> np.ndarray:
    return np.stack(np.divmod(np.flatnonzero(mask), mask.shape[1]))


def _dead_columns(image: np.ndarray, step: float) -> np.ndarray:
    """Mark the value that fills most of a column, where those beside it vary and lie well over a usual `step` away."""
    dead = np.zeros_like(image, bool)
    repeats = (image[1:] == image[:-1]).sum(0)
    if repeats.max() < _SHORTEST_LINE:
        return dead
    share = repeats / np.isfinite(image).sum(0).clip(1)
    around = ndimage.grey_opening(np.pad(share, _WIDEST_LINE), _WIDEST_LINE + 1)[_WIDEST_LINE:-_WIDEST_LINE]
    for col in np.flatnonzero((share - around > 0.4) & (repeats >= _SHORTEST_LINE)):
        value = np.median(image[1:, col][image[1:, col] == image[:-1, col]])
        stuck = image[:, col] == value
        near = image[stuck, max(col - _WIDEST_LINE, 0) : col + _WIDEST_LINE + 1]
        steps = np.abs(np.diff(near))
        at_edge = np.diff(near == value)
        jumps = steps[at_edge & (steps > 0)]
        others = steps[~at_edge & (steps > 0)]
        if jumps.size and np.median(jumps) > 1.5 * max(step, np.median(others) if others.size else 0):
            dead[:, col] = stuck
    return dead


def _lone_zeros(image: np.ndarray, bright: float) -> np.ndarray:
    """Mark each 0 between two `bright` pixels, as in a dead column that was slanted by map projection."""
    zero = image == 0
    between = np.zeros_like(image, bool)
    if zero.any():
        lit = image > bright
        between[1:-1] = lit[:-2] & lit[2:]
        between[:, 1:-1] |= lit[:, :-2] & lit[:, 2:]
    return zero & between


def _wings(image: np.ndarray, places: np.ndarray, middle: float) -> np.ndarray:
    """Return the most that the neighbours of n `places` (2, n) may show of their height, allowing for the texture.

    It is 1 for a value that is nearer to the ground around it than that is to the band's `middle`, as in a large roof.
    """

    def around(offsets: np.ndarray) -> np.ndarray:
        at = places[:, None] + offsets[:, :, None]
        limits = np.reshape(image.shape, (2, 1, 1)) - 1
        at = np.where((at < 0) | (at > limits), places[:, None] - offsets[:, :, None], at).clip(0, limits)
        return np.ma.masked_invalid(image[*at])

    if not (values := image[*places].astype(float)).size:
        return values
    ring = around(_RING)
    ground = np.ma.median(ring, axis=0)
    height = values - ground
    texture = 1.48 * np.ma.median(np.abs(ring - ground), axis=0) / np.abs(height)
    axes = ((around(_BESIDE) - ground) / height).reshape(2, 2, -1).mean(1)
    # One axis alone is less sure, but tells a line of bad values too.
    wings = np.ma.filled(np.ma.minimum(axes.mean(0) + texture / 3, axes.min(0) + 2 * texture), 1)
    wings[np.ma.filled(np.abs(height) < np.abs(ground - middle), False)] = 1
    for end in (np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)):
        if np.count_nonzero(values == end) > 1:  # Saturation, whose neighbours may be saturated too.
            wings[values == end] = 0
    return wings
