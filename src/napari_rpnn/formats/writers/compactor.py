"""Reducing a cube, one band after another, to a few fine components and a coarse remainder of each band.

    band = sum over k of weight[k] component[k] + U remainder V'

U and V interpolate down and across by Lanczos' kernel, as GDAL does. An image's coarse part is its least-squares fit
under them, and its detail is what that leaves. Where the components so far do not explain a band's detail, what they
miss of the band becomes the next one (Gram-Schmidt). The weights are fitted at the end, to the detail on a lattice of
pixels. So no band is kept whole.
"""

import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, sparse

from napari_rpnn.formats.io.atomic import atomic

#: The end of the name of each band's working file.
SKETCH_SUFFIX = ".sketch.npz"
_LOBES = 3  # Of GDAL's Lanczos kernel.
# The lattice takes one in so many rows and columns, but no fewer and no more than these.
_LATTICE_SPACING = 4
_LATTICE_SIDES = (32, 256)
# Of a band's texture: what may stay unexplained without a further component, and the step of its remainder.
_TOLERANCE = 0.05
_REMAINDER_STEP = 0.05
_COMPONENT_STEP = 1 / 8  # Of the RMS of its detail, if that is finer than the tolerance.
# The default method mixes up to 12 key bands and usually up to 4 sharp ones, however few bands the cube has. Further
# components are allowed as the bands arrive, so that the first bands cannot use up those of the last.
_FIRST_COMPONENTS = 16
_BANDS_PER_COMPONENT = 12
_MOST_COUNTS = 60_000  # The steps that an image's range may span, which leaves int16 room for Lanczos' overshoot.
_COARSE_TEXTURE = 0.25  # A band that was only interpolated has no detail, so this share of its coarse steps counts.


def coarse_step(ratio: float | None) -> int:
    """Return how many fine pixels a coarse one spans. It is less than the cube's, whose grid may lie any way."""
    return max(2, round((ratio or 2) / 1.5))


def most_bytes(shape: tuple[int, int, int]) -> float:
    """Return the most room that the working files and the result take together, for a step of 2."""
    bands, rows, cols = shape
    components = min(bands, _FIRST_COMPONENTS + bands / _BANDS_PER_COMPONENT)
    remainders = bands / 2**2
    image_bytes = np.dtype(np.int16).itemsize * rows * cols
    return 2 * (components + remainders) * image_bytes


@dataclass(frozen=True)
class Quantised:
    """An image as int16 `counts`, whose values are `offset + step * counts`."""

    counts: np.ndarray
    step: float
    offset: float

    @classmethod
    def of(cls, image: np.ndarray, step: float) -> "Quantised":
        """Round to this `step`, or to a larger one if the range needs it."""
        low = float(image.min())
        high = float(image.max())
        step = max(step, (high - low) / _MOST_COUNTS) or 1.0
        offset = (low + high) / 2
        return cls(np.rint((image - offset) / step).astype(np.int16), step, offset)

    def values(self) -> np.ndarray:
        return self.counts * np.float32(self.step) + np.float32(self.offset)


@dataclass(frozen=True)
class Sketch:
    """What is held in memory of a band.

    Attributes:
        sample: Its values on the lattice, with NaN for nodata.
        detail: Its detail there.
        texture: The RMS of its local variation, by which errors are judged.
        holes: A hash of which pixels are nodata, or 0 if none is.
    """

    sample: np.ndarray
    detail: np.ndarray
    texture: float
    holes: int


@dataclass(frozen=True)
class Component:
    """What is held in memory of a component: its `coarse` part, its `sample` and `detail` on the lattice, and the
    `step` and `offset` of its counts."""

    coarse: np.ndarray
    sample: np.ndarray
    detail: np.ndarray
    step: float
    offset: float


@dataclass(frozen=True)
class Formula:
    """How a band is put together, and how well.

    Attributes:
        weights: Those of the components, by their keys.
        step: That of the remainder's counts.
        offset: Their offset.
        difference: The RMS difference from the band, on pixels that no weight was fitted to.
        spread: The band's standard deviation.
    """

    weights: dict[int, float]
    step: float
    offset: float
    difference: float
    spread: float


class Compactor:
    """Takes bands of one (row, col) `shape`, each under a key, and keeps a working file for each in a `folder`."""

    def __init__(self, folder: Path, shape: tuple[int, int], step: int) -> None:
        self.shape = shape
        self.step = step
        self.coarse_shape = math.ceil(shape[0] / step), math.ceil(shape[1] / step)
        self.sketches: dict[int, Sketch] = {}
        #: Each is under the key of the band that added it.
        self.components: dict[int, Component] = {}
        self._folder = folder
        self._down, self._across = (_lanczos_matrix(size, step) for size in shape)
        self._rows, self._cols = map(_lattice, shape)
        # Every other column of the lattice takes no part in any fit, and measures the loss.
        self._fitted = np.arange(len(self._cols)) % 2 == 0

    def add(self, key: int, image: np.ndarray, *, unlike: bool = False) -> None:
        """Reduce a band, with NaN for nodata. One that is `unlike` the others may always add a component."""
        self.sketches.pop(key, None)
        self.components.pop(key, None)
        holes = ~np.isfinite(image)
        filled = _filled(image, holes)
        coarse = self._coarse_part(filled)
        sample = np.where(self._on_lattice(holes), np.float32("nan"), self._on_lattice(image))
        detail = sample - self._enlarged_on_lattice(coarse)
        coarse_steps = np.diff(coarse[self._rows // self.step])
        texture = max(_rms(detail), _COARSE_TEXTURE * _rms(coarse_steps))
        # The coarse part is kept more finely than the remainder that is later taken from it.
        stored = {"sample": sample, "detail": detail, **_entries("coarse", coarse, _REMAINDER_STEP / 4 * texture)}

        weights = self._fit(detail)
        missed = _rms(detail - sum(weight * self.components[other].detail for other, weight in weights.items()))
        allowed = _FIRST_COMPONENTS + len(self.sketches) // _BANDS_PER_COMPONENT
        if missed > _TOLERANCE * texture and (unlike or len(self.components) < allowed):
            step = min(_COMPONENT_STEP * missed, _TOLERANCE * texture)
            stored |= _entries("component", filled - self._mix(weights), step)

        packed = np.packbits(holes)
        hole_hash = zlib.crc32(packed.data) + 1 if holes.any() else 0
        if hole_hash and all(sketch.holes != hole_hash for sketch in self.sketches.values()):
            stored["holes"] = packed
        with atomic(self._path(key), overwrite=True) as path:
            np.savez(path, texture=texture, hole_hash=hole_hash, **stored)
        self.load(key)

    def load(self, key: int) -> None:
        """Take up a band from its working file."""
        with np.load(self._path(key)) as stored:
            texture = float(stored["texture"])
            self.sketches[key] = Sketch(stored["sample"], stored["detail"], texture, int(stored["hole_hash"]))
            if "component" not in stored:
                return
        counted = self.component_image(key)
        image = counted.values()
        coarse = self._coarse_part(image)
        sample = self._on_lattice(image)
        component = Component(coarse, sample, sample - self._enlarged_on_lattice(coarse), counted.step, counted.offset)
        self.components = dict(sorted({**self.components, key: component}.items()))

    def verify(self, key: int) -> None:
        """Read all of a band's working file, which raises if a checksum in it fails."""
        with np.load(self._path(key)) as stored:
            dict(stored)

    def component_image(self, key: int) -> Quantised:
        return self._stored(key, "component")

    def holes(self, hole_hash: int) -> np.ndarray:
        """Return the (row, col) mask that has this hash."""
        for key in (key for key, sketch in self.sketches.items() if sketch.holes == hole_hash):
            with np.load(self._path(key)) as stored:
                if "holes" in stored:
                    return np.unpackbits(stored["holes"], count=math.prod(self.shape)).reshape(self.shape).view(bool)
        raise LookupError(hole_hash)

    def express(self, key: int) -> tuple[Formula, Quantised]:
        """Return a band in terms of all the components so far, and its remainder."""
        sketch = self.sketches[key]
        weights = self._fewest_weights(sketch)
        coarse = self._stored(key, "coarse").values()
        for other, weight in weights.items():
            coarse -= np.float32(weight) * self.components[other].coarse
        remainder = Quantised.of(coarse, _REMAINDER_STEP * sketch.texture)
        # GDAL rounds what it interpolates to the integers of its source.
        made = np.rint(self._enlarged_on_lattice(remainder.counts)) * remainder.step + remainder.offset
        made += sum(weight * self.components[other].sample for other, weight in weights.items())
        difference = _rms((sketch.sample - made)[:, ~self._fitted])
        known = sketch.sample[np.isfinite(sketch.sample)]
        spread = float(known.std()) if known.size else 0.0
        return Formula(weights, remainder.step, remainder.offset, difference, spread), remainder

    def read(self, key: int) -> np.ndarray:
        """Put a band together again, (row, col)."""
        formula, remainder = self.express(key)
        image = self._down @ (self._across @ remainder.values().T).T + self._mix(formula.weights)
        if hole_hash := self.sketches[key].holes:
            image[self.holes(hole_hash)] = np.nan
        return image

    def _fewest_weights(self, sketch: Sketch) -> dict[int, float]:
        """Fit a band without the components that add little to it, since each costs GDAL a read."""
        least = _TOLERANCE / 4 * sketch.texture
        weights = self._fit(sketch.detail)
        needed = [key for key, weight in weights.items() if abs(weight) * _rms(self.components[key].detail) > least]
        return self._fit(sketch.detail, needed)

    def _fit(self, detail: np.ndarray, keys: list[int] | None = None) -> dict[int, float]:
        keys = list(self.components) if keys is None else keys
        used = np.isfinite(detail) & self._fitted
        if not (keys and used.any()):
            return {}
        basis = np.column_stack([self.components[key].detail[used] for key in keys]).astype(float)
        norms = np.linalg.norm(basis, axis=0) + 1e-30
        weights = np.linalg.lstsq(basis / norms, detail[used], rcond=1e-3)[0] / norms
        return dict(zip(keys, weights.tolist(), strict=True))

    def _mix(self, weights: dict[int, float]) -> np.ndarray:
        image = np.zeros(self.shape, np.float32)
        for key, weight in weights.items():
            image += np.float32(weight) * self.component_image(key).values()
        return image

    def _coarse_part(self, image: np.ndarray) -> np.ndarray:
        return _solve(self._across, _solve(self._down, image).T).T

    def _on_lattice(self, image: np.ndarray) -> np.ndarray:
        return image[np.ix_(self._rows, self._cols)]

    def _enlarged_on_lattice(self, coarse: np.ndarray) -> np.ndarray:
        return self._down[self._rows] @ coarse @ self._across[self._cols].T

    def _stored(self, key: int, name: str) -> Quantised:
        with np.load(self._path(key)) as stored:
            return Quantised(stored[name], *stored[f"{name}_scale"].tolist())

    def _path(self, key: int) -> Path:
        return self._folder / f"{key:04d}{SKETCH_SUFFIX}"


def _entries(name: str, image: np.ndarray, step: float) -> dict[str, Any]:
    """Return what a working file holds of an image."""
    counted = Quantised.of(image, step)
    return {name: counted.counts, f"{name}_scale": (counted.step, counted.offset)}


def _lattice(size: int) -> np.ndarray:
    """Pick rows or columns at random, since a regular lattice would meet the coarse pixels at one phase."""
    count = min(size, int(np.clip(size // _LATTICE_SPACING, *_LATTICE_SIDES)))
    return np.sort(np.random.default_rng(0).choice(size, count, replace=False))


def _lanczos_matrix(size: int, step: int) -> sparse.csr_array:
    """Return the matrix (fine, coarse) that interpolates one axis. At the edges its rows still sum to 1."""
    count = math.ceil(size / step)
    places = (np.arange(size)[:, None] + 0.5) / step - 0.5
    taps = np.floor(places).astype(int) + np.arange(1 - _LOBES, _LOBES + 1)
    weights = np.sinc(places - taps) * np.sinc((places - taps) / _LOBES) * ((taps >= 0) & (taps < count))
    weights /= weights.sum(axis=1, keepdims=True)
    entries = np.arange(size).repeat(2 * _LOBES), taps.clip(0, count - 1).ravel()
    return sparse.csr_array((weights.ravel().astype(np.float32), entries), (size, count))


def _solve(matrix: sparse.csr_array, image: np.ndarray) -> np.ndarray:
    """Return the least-squares solution of `matrix @ solution = image`, by the banded normal equations."""
    normal = (matrix.T @ matrix).astype(float)
    lags = range(min(2 * _LOBES, matrix.shape[1]))
    bands = np.array([np.pad(normal.diagonal(lag), (0, lag)) for lag in lags])
    factor = linalg.cholesky_banded(bands, lower=True).astype(np.float32)
    return linalg.cho_solve_banded((factor, True), matrix.T @ image, check_finite=False)


def _filled(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Fill holes with the mean of the smallest block around them that has values (Gortler et al. 1996, pull-push)."""
    if not holes.any():
        return image
    if holes.all():
        return np.zeros_like(image)
    padding = [(0, size % 2) for size in image.shape]

    def sums_of_four(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, padding)
        return padded[::2, ::2] + padded[::2, 1::2] + padded[1::2, ::2] + padded[1::2, 1::2]

    sums = sums_of_four(np.where(holes, np.float32(0), image))
    counts = sums_of_four((~holes).astype(np.uint8))
    means = _filled(sums / np.maximum(counts, 1), counts == 0)
    return np.where(holes, means.repeat(2, 0).repeat(2, 1)[: len(image), : image.shape[1]], image)


def _rms(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.sqrt(np.square(known, dtype=float).mean())) if known.size else 0.0
