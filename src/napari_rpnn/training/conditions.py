"""The conditions under which users' pairs were taken, applied at random to ground with a known truth.

Each is drawn on its own, so they come in every combination. Images are (band, row, col).
"""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.sensor.resample import degrade
from napari_rpnn.training.synthetic import fractal

_SENTINEL = ((450, 525), (530, 590), (630, 695), (775, 900))
_WORLDVIEW = ((400, 450), (450, 510), (510, 580), (585, 625), (630, 690), (705, 745), (770, 895), (860, 1040))
_LANDSAT = ((430, 455), (450, 515), (525, 600), (630, 680), (845, 885), (1560, 1660), (2100, 2300))
_SHARP_RANGES: dict[int, list[tuple[tuple[int, int], ...]]] = {
    1: [((400, 700),), ((400, 700),), ((480, 690),), ((450, 900),), ((520, 720),)],
    3: [((430, 500), (500, 590), (590, 690)), ((520, 600), (630, 695), (760, 900))],
    4: [_SENTINEL, _SENTINEL, _SENTINEL, ((450, 600), (620, 700), (775, 900), (1500, 1800))],
    7: [_LANDSAT],
    8: [_WORLDVIEW],
}
_CLEAN = 0.35  # The share of the pairs that have nothing but ordinary noise.
_OWN_OPTICS = 0.4  # The share whose sharp image is from another instrument.
_SQUARE = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


@dataclass
class Capture:
    """A pair in the making: the `truth`, the `sharp` image on the same pixels, and the `cube` that was seen of it."""

    rng: np.random.Generator
    ratio: int
    truth: np.ndarray
    wavelengths: np.ndarray
    sharp: np.ndarray
    cube: np.ndarray
    mtf: float

    def between(self, low: float, high: float) -> float:
        """Draw a number whose logarithm is uniform."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def seen(self, image: np.ndarray) -> np.ndarray:
        sensor = Sensor.nested((image.shape[1] // self.ratio,) * 2, self.ratio, self.mtf)
        return degrade(torch.from_numpy(np.ascontiguousarray(image, np.float32)), sensor).numpy()

    def noisy(self, image: np.ndarray, snr: float) -> np.ndarray:
        """Add noise that is alike everywhere, or that grows with the root of the signal."""
        mean = np.abs(image).mean((1, 2), keepdims=True)
        level = np.sqrt(np.abs(image) * mean) if self.rng.random() < 0.3 else mean
        return image + self.rng.standard_normal(image.shape, np.float32) * level / snr

    def spots(self, most: int, largest: int) -> np.ndarray:
        """Return a mask of from 1 to `most` small rectangles."""
        mask = np.zeros(self.truth.shape[1:], bool)
        count = 1 + int(self.rng.integers(most))
        corners = self.rng.integers(len(mask), size=(count, 2))
        sizes = self.rng.integers(1, largest + 1, (count, 2))
        for (row, col), (rows, cols) in zip(corners, sizes, strict=True):
            mask[row : row + rows, col : col + cols] = True
        return mask


Condition = Callable[[Capture], None]
_CONDITIONS: list[tuple[str, float, Condition]] = []


def _condition(stage: str, chance: float) -> Callable[[Condition], Condition]:
    def register(function: Condition) -> Condition:
        _CONDITIONS.append((stage, chance, function))
        return function

    return register


def capture(rng: np.random.Generator, truth: np.ndarray, wavelengths: np.ndarray, ratio: int, count: int) -> Capture:
    """Take a cube, and a sharp image of `count` bands (1, 3, 4, 7 or 8), of a square `truth`."""
    ranges = _SHARP_RANGES[count][rng.integers(len(_SHARP_RANGES[count]))]
    distances = [np.maximum(np.abs(wavelengths - (low + high) / 2) - (high - low) / 2, 0) for low, high in ranges]
    sharp = np.stack([truth[distance == distance.min()].mean(0) for distance in distances])
    some = np.unique(np.linspace(0, len(truth) - 1, rng.choice([5, 8, 16, 24, 24, 32, 48])).round().astype(int))
    mtf = 0.3 if rng.random() < 0.4 else rng.uniform(0.1, 0.5)
    pair = Capture(rng, ratio, truth[some], wavelengths[some], sharp, truth[:0], mtf)
    if rng.random() < _OWN_OPTICS:
        _own_optics(pair)
    harshness = 0 if rng.random() < _CLEAN else rng.uniform(0.6, 1.6)
    for stage in ("ground", "optics", "cube", "sharp"):
        if stage == "optics":
            pair.cube = pair.seen(pair.truth)
        for condition_stage, chance, change in _CONDITIONS:
            likely = change is _camera and count == 3
            if condition_stage == stage and rng.random() < harshness * (0.6 if likely else chance):
                change(pair)
    if rng.random() < 0.8:
        pair.cube, pair.sharp = (pair.noisy(image, pair.between(70, 600)) for image in (pair.cube, pair.sharp))
    return pair


def _warped(image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    places = np.indices(image.shape[1:]) + shifts
    return np.stack([ndimage.map_coordinates(band, places, order=3, mode="nearest") for band in image])


@_condition("ground", 0.14)
def _periodic(pair: Capture) -> None:
    """Crop rows, panels or terraces, which the cube aliases."""
    rows, cols = np.indices(pair.truth.shape[1:])
    turn = pair.rng.uniform(0, np.pi)
    period = max(pair.ratio * pair.between(0.7, 2.5), 2.6)
    wave = np.tanh(pair.between(1, 8) * np.sin(2 * np.pi * (rows * np.cos(turn) + cols * np.sin(turn)) / period))
    where = fractal(pair.rng, pair.truth.shape[1], 5) > pair.rng.uniform(-1.2, 0.5)
    pattern = ndimage.gaussian_filter(1 + pair.between(0.05, 0.4) * wave * where, 0.45)
    pair.truth = pair.truth * pattern
    pair.sharp = pair.sharp * pattern


@_condition("ground", 0.2)
def _water(pair: Capture) -> None:
    """Dark, flat water with a few boats."""
    both = np.concatenate([pair.truth, pair.sharp])
    dark = np.percentile(both, 1, (1, 2), keepdims=True).clip(0)
    sea = fractal(pair.rng, both.shape[1], pair.rng.uniform(3.5, 6)) > pair.rng.uniform(-1.3, 0.7)
    sea = ndimage.gaussian_filter(1.0 * (sea & ~pair.spots(11, 4)), pair.rng.uniform(0, 0.7))
    both = both * (1 - sea) + sea * (pair.rng.uniform(0.2, 1) * dark + pair.between(0.0005, 0.05) * (both - dark))
    pair.truth, pair.sharp = np.split(both, [len(pair.truth)])


@_condition("ground", 0.15)
def _shadows(pair: Capture) -> None:
    """Deep shadows, as in a canopy or a town, in reflectance that is near 0 there."""
    both = np.concatenate([pair.truth, pair.sharp])
    both = (both - pair.rng.uniform(0.6, 1) * both.min((1, 2), keepdims=True)).clip(0)
    relief = fractal(pair.rng, both.shape[1], pair.rng.uniform(2, 3.5)) + pair.rng.uniform(0, 1.2)
    sunlit = (1 + np.tanh(pair.between(1, 5) * relief)) / 2
    skylight = pair.between(0.02, 0.3) * pair.rng.uniform(0.6, 1.4, (len(both), 1, 1)) ** (pair.rng.random() < 0.2)
    pair.truth, pair.sharp = np.split(both * (sunlit + skylight * (1 - sunlit)), [len(pair.truth)])


@_condition("ground", 0.22)
def _bright_roofs(pair: Capture) -> None:
    """Roofs that are far brighter than the ground, in the infrared by another factor."""
    for _ in range(pair.rng.integers(1, 5)):
        roofs = ndimage.gaussian_filter(1.0 * pair.spots(3, 7), pair.rng.uniform(0.4, 0.9))
        visible = pair.between(0.5, 6)
        factors = np.interp(pair.wavelengths, [900, 2200], [visible, visible * pair.between(0.1, 3)])
        pair.truth = pair.truth + roofs * (factors * pair.truth.mean((1, 2)))[:, None, None]
        pair.sharp = pair.sharp + roofs * visible * pair.sharp.mean((1, 2), keepdims=True)


@_condition("ground", 0.15)
def _plume(pair: Capture) -> None:
    """A gas or a fire that only some bands of the cube show."""
    spot = ndimage.gaussian_filter(1.0 * pair.spots(3, 3), pair.between(0.3, 2) * pair.ratio)
    bands = np.exp(-(((pair.wavelengths - pair.rng.uniform(950, 2400)) / pair.between(30, 400)) ** 2))
    strength = pair.rng.choice([-0.5, 2]) * pair.rng.uniform(0.2, 1)
    pair.truth = pair.truth * (1 + strength * bands[:, None, None] * spot / spot.max())


@_condition("ground", 0.12)
def _hot_spots(pair: Capture) -> None:
    """Flares or glints: points that outshine all ground in the short-wave infrared, and are faint in the visible."""
    spots = ndimage.gaussian_filter(1.0 * pair.spots(3, 2), pair.rng.uniform(0.5, 1.2))
    faint = pair.between(0.05, 2)
    factors = np.interp(pair.wavelengths, [900, 2200], [faint, pair.between(2, 25)])
    pair.truth = pair.truth + spots / spots.max() * (factors * pair.truth.mean((1, 2)))[:, None, None]
    pair.sharp = pair.sharp + spots / spots.max() * faint * pair.sharp.mean((1, 2), keepdims=True)


@_condition("ground", 0.1)
def _unrelated(pair: Capture) -> None:
    """Some bands that show little or nothing of the ground, as those of cirrus and of water vapour do."""
    for at in np.flatnonzero((pair.wavelengths > 900) & (pair.rng.random(len(pair.truth)) < 0.2)):
        band = pair.truth[at]
        ground = pair.between(0.001, 0.3)
        air = 1 + pair.between(0.02, 0.3) * fractal(pair.rng, len(band), pair.rng.uniform(3, 8))
        pair.truth[at] = ground * band + band.mean() * air


@_condition("optics", 0.12)
def _square_pixels(pair: Capture) -> None:
    blurred = ndimage.gaussian_filter(pair.truth, (0, *pair.rng.uniform(-0.3, 0.35, 2).clip(0) * pair.ratio))
    side = pair.cube.shape[1]
    pair.cube = blurred.reshape(-1, side, pair.ratio, side, pair.ratio).mean((2, 4))


@_condition("optics", 0.1)
def _second_detector(pair: Capture) -> None:
    """Bands past 1000 nm that are softer or crisper than those which the blur is measured on."""
    far = pair.wavelengths > 1000
    mtf = min(pair.mtf * pair.between(0.4, 1.4), 0.7)
    pair.cube[far] = replace(pair, mtf=mtf).seen(pair.truth[far])


@_condition("optics", 0.12)
def _misregistered(pair: Capture) -> None:
    """What registration leaves: a small shift that varies over the scene."""
    side = pair.truth.shape[1]
    shifts = np.stack([fractal(pair.rng, side, 6) + pair.rng.normal() for _ in range(2)])
    pair.cube = pair.seen(_warped(pair.truth, shifts * pair.ratio * pair.between(0.015, 0.12)))


@_condition("optics", 0.16)
def _resampled(pair: Capture) -> None:
    """Taken on a turned grid, and put on the map's by nearest neighbour or linearly."""
    turn = pair.rng.uniform(-0.7, 0.7)
    side = pair.cube.shape[1]
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * pair.rng.uniform(0.93, 1.07)
    wanted = np.tensordot(rotation, np.indices((side, side)), 1)
    blurred = ndimage.gaussian_filter(pair.truth, (0, *Sensor.nested((side, side), pair.ratio, pair.mtf).blur))
    corners = [wanted.round()] if pair.rng.random() < 0.75 else [np.floor(wanted) + at[:, None, None] for at in _SQUARE]
    pair.cube = np.zeros_like(pair.cube)
    for corner in corners:
        places = np.tensordot(np.linalg.inv(rotation), corner, 1) * pair.ratio + (pair.ratio - 1) / 2
        share = 1 if len(corners) == 1 else (1 - np.abs(wanted - corner)).prod(0)
        pair.cube += share * np.stack([ndimage.map_coordinates(band, places, mode="nearest") for band in blurred])


@_condition("cube", 0.12)
def _scattered(pair: Capture) -> None:
    share = pair.rng.uniform(0.03, 0.25)
    width = pair.between(1, 6)
    pair.cube = (1 - share) * pair.cube + share * ndimage.gaussian_filter(pair.cube, (0, width, width))


@_condition("cube", 0.14)
def _striped(pair: Capture) -> None:
    """Detectors of unequal gain, in part the same for all bands."""
    count, side = pair.cube.shape[:2]
    shared = pair.between(0.003, 0.04)
    per_band = pair.between(0.002, 0.02)
    gains = 1 + pair.rng.normal(0, shared, side) + pair.rng.normal(0, per_band, (count, side))
    pair.cube = pair.cube * np.expand_dims(gains, 1 if pair.rng.random() < 0.7 else 2)


@_condition("cube", 0.2)
def _dim(pair: Capture) -> None:
    """A poor signal, and some bands that are mostly noise."""
    pair.cube = pair.noisy(pair.cube, pair.between(15, 100))
    poor = pair.rng.random(len(pair.cube)) < 0.12 * (pair.wavelengths > 760)
    pair.cube[poor] = pair.noisy(pair.cube, pair.between(2, 15))[poor]


def _own_optics(pair: Capture) -> None:
    """A sharp image from another instrument: crisper than the truth or softer, and with some detail of its own."""
    blur = (0, *[pair.rng.uniform(0.3, 0.75)] * 2)
    if pair.rng.random() < (0.9 if len(pair.sharp) == 1 else 0.5):
        pair.truth = pair.noisy(ndimage.gaussian_filter(pair.truth, blur), pair.between(25, 500))
    else:
        pair.sharp = ndimage.gaussian_filter(pair.sharp, blur)
    texture = np.stack([fractal(pair.rng, len(band), pair.rng.uniform(-1, 2)) for band in pair.sharp])
    pair.sharp = pair.sharp + pair.between(0.02, 0.25) * texture * pair.sharp.std((1, 2), keepdims=True)


@_condition("sharp", 0.14)
def _other_date(pair: Capture) -> None:
    """Parcels that are brighter or darker, some that hold other ground, and haze."""
    shape = pair.truth.shape[1:]
    seeds = ndimage.distance_transform_edt(pair.rng.random(shape) > pair.between(0.001, 0.02), return_indices=True)[1]
    parcels = np.ravel_multi_index(seeds, shape, mode="clip")
    other = (pair.rng.random(parcels.size) < pair.rng.uniform(0, 0.14))[parcels]
    pair.sharp = np.where(other, np.rot90(pair.sharp, int(pair.rng.integers(1, 4)), (1, 2)), pair.sharp)
    gains = pair.rng.normal(1, pair.between(0.01, 0.08), (len(pair.sharp), parcels.size))
    pair.sharp = pair.sharp * gains[:, parcels] * (1 + pair.between(0.005, 0.08) * fractal(pair.rng, shape[0], 4))


@_condition("sharp", 0.25)
def _unequal_bands(pair: Capture) -> None:
    """Sharp bands that each have a slight shift and a blur of their own."""
    if len(pair.sharp) > 1:
        shifts = pair.rng.normal(0, pair.between(0.03, 0.25), (len(pair.sharp), 2))
        moved = (ndimage.shift(band, by, mode="nearest") for band, by in zip(pair.sharp, shifts, strict=True))
        pair.sharp = np.stack([ndimage.gaussian_filter(band, pair.rng.uniform(0.2, 0.5)) for band in moved])


@_condition("sharp", 0.15)
def _interpolated(pair: Capture) -> None:
    """A sharp image that was resampled onto its grid, and so lacks the finest detail of the ground."""
    shift = pair.rng.uniform(0.2, 0.5, 2)
    order = int(pair.rng.choice([1, 3, 3]))
    for by in (shift, -shift):
        pair.sharp = np.stack([ndimage.shift(band, by, order=order, mode="nearest") for band in pair.sharp])


@_condition("sharp", 0.16)
def _grainy(pair: Capture) -> None:
    pair.sharp = pair.noisy(pair.sharp, pair.between(10, 70))


@_condition("sharp", 0.1)
def _blemished(pair: Capture) -> None:
    """Hot pixels, or a few detectors that are off."""
    level = pair.sharp.std((1, 2), keepdims=True)
    if pair.rng.random() < 0.5:
        pair.sharp = pair.sharp + level * pair.between(3, 60) * pair.spots(5, 1)
    else:
        off = pair.rng.standard_normal(pair.sharp.shape[2:])
        off *= pair.rng.random(off.shape) < pair.between(0.01, 1)
        pair.sharp = pair.sharp + level * 0.3 * pair.between(0.1, 1) * off / (off.std() + 1e-3)


@_condition("sharp", 0.13)
def _camera(pair: Capture) -> None:
    """Eight bits with gamma and saturation. A colour picture is demosaiced, and a JPEG."""
    image = pair.noisy(pair.sharp, pair.between(30, 150))
    if len(image) == 3:
        grey = image.mean(0) / image.mean() * image.mean((1, 2), keepdims=True)
        colour = ndimage.gaussian_filter(image - grey, (0, *[pair.rng.uniform(0.3, 1)] * 2))
        image = ndimage.gaussian_filter(grey, (0, *[pair.rng.uniform(0, 0.6)] * 2)) + colour
    white = np.percentile(image, 100 - pair.between(0.05, 2), (1, 2), keepdims=True)
    counts = ((image / white).clip(0, 1) ** (1 / pair.rng.uniform(1.4, 2.6)) * 255).round().astype(np.uint8)
    if len(counts) in (1, 3) and pair.rng.random() < 0.8:
        file = io.BytesIO()
        quality = int(pair.rng.integers(70, 98))
        picture = Image.fromarray(counts.transpose(1, 2, 0).squeeze())
        picture.save(file, "JPEG", quality=quality, subsampling=int(pair.rng.choice([0, 2])))
        counts = np.atleast_3d(np.asarray(Image.open(file))).transpose(2, 0, 1)
    pair.sharp = counts.astype(np.float32)
