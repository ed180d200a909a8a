"""Finding the values of one band that a sensor is unlikely to have measured: spikes, saturation and dead lines.

A sensor's blur spreads a real object over the pixels beside it. An extreme value without such wings is suspect.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

#: The most that a suspect's neighbours show of its height. A point shows 13% under an MTF of 0.3 at Nyquist.
MOST_WINGS = 0.08
_SAMPLE = 100_000  # About so many values stand for a band.
_BULK = (0.02, 0.5, 0.98)
_EXTREME = 0.5  # How far outside the bulk of the values, as a share of its range.
_SURE = 2  # Within so many such ranges of the median, texture can hide an object's wings, and only saturation counts.
_BRIGHT = 8  # In usual steps between neighbours: a pixel that is brighter cannot border on real ground of 0.
# A dead line is at most so many pixels wide, and repeats one value at least so many times. The share of its pixels that
# do so exceeds that of the lines around it by this much, and the step to those is so many times the usual one.
_WIDEST_LINE = 3
_SHORTEST_LINE = 10
_LINE_SHARE = 0.4
_LINE_STEP = 1.5
_MAD_TO_SIGMA = 1.48  # For Gaussian noise, the standard deviation is so many median absolute deviations.
# Offsets of shape (2, n): to the 16 pixels two steps away, and to those above, below, left and right.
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
    step = (image.size // _SAMPLE) | 1  # An even step could stay in the same few columns.
    values = image.ravel()[::step]
    return values[np.isfinite(values)]


def quantiles(values: np.ndarray, shares: float | tuple[float, ...]) -> np.ndarray:
    """Do as `np.quantile` for n values, several times as fast, since numpy sorts faster than it selects."""
    ordered = np.sort(values)
    ranks = np.multiply(shares, len(values) - 1)
    below = ordered[np.floor(ranks).astype(int)]
    above = ordered[np.ceil(ranks).astype(int)]
    return below + ranks % 1 * (above - below)


def bulk(values: np.ndarray) -> tuple[float, float, float]:
    """Return the low end, the median and the high end of all but the extreme `values`."""
    values = values[values < values.max(initial=-np.inf)]  # A saturated area may be larger than the tail.
    low, middle, high = quantiles(values, _BULK).tolist() if values.size else (0, 0, 0)
    return low, middle, high


def find_suspects(image: np.ndarray) -> Suspects:
    """Search a band of (row, col), with NaN for nodata."""
    step = _usual_step(image)
    dead = _dead_columns(image, step) | _dead_columns(image.T, step).T
    live = np.where(dead, np.nan, image) if dead.any() else image
    low, middle, high = bulk(finite_sample(live))
    dead |= _lone_zeros(image, bright=max(middle / 2, _BRIGHT * step))

    reach = _EXTREME * (high - low) or np.inf
    is_extreme = (image > high + reach) | (image < low - reach)
    extremes = _places(is_extreme & ~dead)
    wings = _wings(image, extremes, middle)
    heights = np.abs(image[*extremes] - middle) / (high - low or 1)
    is_saturated = wings == 0
    is_spike = (wings < MOST_WINGS) & (heights > _SURE)
    is_suspect = is_saturated | is_spike

    dead_places = _places(dead)
    dead_count = dead_places.shape[1]
    return Suspects(
        places=np.hstack([extremes[:, is_suspect], dead_places]),
        heights=np.r_[heights[is_suspect], np.full(dead_count, np.inf)],
        wings=np.r_[wings[is_suspect], np.zeros(dead_count)],
    )


def _usual_step(image: np.ndarray) -> float:
    """Return the median difference between neighbours in a row, where they differ. It is infinite if none do."""
    rows = image[:: 1 + image.size // _SAMPLE]
    steps = finite_sample(np.abs(np.diff(rows)))
    return float(quantiles(steps[steps > 0], 0.5)) if steps.any() else np.inf


def _places(mask: np.ndarray) -> np.ndarray:
    """Return the rows and columns of a mask's n pixels: shape (2, n)."""
    return np.stack(np.divmod(np.flatnonzero(mask), mask.shape[1]))


def _dead_columns(image: np.ndarray, step: float) -> np.ndarray:
    """Mark the value that fills most of a column, where those beside it vary and lie well over a usual `step` away."""
    dead = np.zeros_like(image, bool)
    repeats = (image[1:] == image[:-1]).sum(0)
    if repeats.max() < _SHORTEST_LINE:
        return dead
    share = repeats / np.isfinite(image).sum(0).clip(1)
    # The opening removes the narrow peaks, and leaves what flat ground accounts for.
    around = ndimage.grey_opening(np.pad(share, _WIDEST_LINE), _WIDEST_LINE + 1)[_WIDEST_LINE:-_WIDEST_LINE]
    for col in np.flatnonzero((share - around > _LINE_SHARE) & (repeats >= _SHORTEST_LINE)):
        column = image[:, col]
        value = np.median(column[1:][column[1:] == column[:-1]])
        stuck = column == value
        near = image[stuck, max(col - _WIDEST_LINE, 0) : col + _WIDEST_LINE + 1]
        steps = np.abs(np.diff(near))
        at_edge = np.diff(near == value)
        jumps = steps[at_edge & (steps > 0)]
        others = steps[~at_edge & (steps > 0)]
        local_step = np.median(others) if others.size else 0
        if jumps.size and np.median(jumps) > _LINE_STEP * max(step, local_step):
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
    values = image[*places].astype(float)
    if not values.size:
        return values
    ring = _neighbours(image, places, _RING)
    ground = _median(ring)
    height = values - ground
    texture = _MAD_TO_SIGMA * _median(np.abs(ring - ground)) / np.abs(height)
    shares = (_neighbours(image, places, _BESIDE) - ground) / height
    by_axis = shares.reshape(2, 2, -1).mean(1)
    on_both_axes = by_axis.mean(0) + texture / 3
    on_one_axis = by_axis.min(0) + 2 * texture  # That is less sure, but tells a line of bad values too.
    wings = np.ma.filled(np.ma.minimum(on_both_axes, on_one_axis), 1)
    in_large_object = np.ma.filled(np.abs(height) < np.abs(ground - middle), False)
    wings[in_large_object] = 1
    for end in (np.fmin.reduce(image, axis=None), np.fmax.reduce(image, axis=None)):
        if np.count_nonzero(values == end) > 1:  # Saturation, whose neighbours may be saturated too.
            wings[values == end] = 0
    return wings


def _median(values: np.ndarray) -> np.ndarray:
    """Do as `np.ma.median` along the first axis of (m, n), several times as fast."""
    ordered = np.sort(np.ma.filled(values, np.nan), axis=0)
    count = np.ma.count(values, 0)
    columns = np.arange(ordered.shape[1])
    return np.ma.masked_invalid((ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2)


def _neighbours(image: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the masked values at m `offsets` from n `places`: (m, n). Off the image, the opposite one is taken."""
    last = np.reshape(image.shape, (2, 1, 1)) - 1
    ahead = places[:, None] + offsets[:, :, None]
    opposite = places[:, None] - offsets[:, :, None]
    inside = np.where((ahead < 0) | (ahead > last), opposite, ahead).clip(0, last)
    return np.ma.masked_invalid(image[*inside])
