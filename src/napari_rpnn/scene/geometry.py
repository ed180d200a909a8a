"""The sensor model: where the cube's pixels lie on the PAN, and how blurred they are.

    position of cube pixel (i, j) = matrix (i, j) + offset + the sum of the fields at (i, j)

Positions are (row, col) in PAN pixels, with pixel centres at whole numbers. Each cube pixel is the mean of the scene
under a Gaussian about its position, whose width follows from the MTF at Nyquist (Aiazzi et al. 2006,
doi:10.14358/PERS.72.5.591).
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.lazy import Window

Vector = tuple[float, float]

_REACH = 4  # In standard deviations: where the Gaussian is cut off.
# The fields are inverted by fixed-point iteration, for so many steps or until one is of so many cube pixels.
_MOST_ITERATIONS = 20
_CONVERGED = 1e-3
# Positions are rounded to so many, or rounding errors would decide on which side of a pixel's edge they lie.
_DIGITS = 9


def blur_of(mtf_nyquist: float) -> float:
    """Return the standard deviation, in cube pixels, of the Gaussian with this MTF: sqrt(-2 ln MTF) / pi."""
    return math.sqrt(-2 * math.log(mtf_nyquist)) / math.pi


def mtf_of(blur: float) -> float:
    """Return the MTF at Nyquist of a Gaussian whose standard deviation is `blur` cube pixels."""
    return math.exp(-((math.pi * blur) ** 2) / 2)


@dataclass(frozen=True)
class BandModel:
    """What one band adds to the geometry that all bands share.

    Attributes:
        shift: In PAN pixels, down and right of the nominal position, and on top of any field.
        mtf: The MTF at the cube's Nyquist frequency, down and across the PAN.
    """

    shift: Vector
    mtf: Vector

    @property
    def mtf_nyquist(self) -> float:
        """The geometric mean of the two MTFs."""
        return math.sqrt(self.mtf[0] * self.mtf[1])

    @property
    def variance(self) -> np.ndarray:
        """The variance of the blur down and across, in squared cube pixels."""
        return np.square([blur_of(mtf) for mtf in self.mtf])


@dataclass(frozen=True)
class Sensor:
    """The model of a cube of `coarse` (h, w) pixels on a PAN of `fine` (H, W).

    Attributes:
        matrix: The PAN pixels per cube pixel: ((row by row, row by col), (col by row, col by col)).
        offset: The position of cube pixel (0, 0), without the fields.
        mtf: The MTF at the cube's Nyquist frequency, down and across the PAN.
        fields: Smooth departures from the matrix: the bend between two CRS, and the measured misregistration.
        origin: The pixel of the input PAN at which this window of it starts.
    """

    coarse: tuple[int, int]
    fine: tuple[int, int]
    matrix: tuple[Vector, Vector]
    offset: Vector
    mtf: Vector
    fields: tuple[ShiftField, ...] = ()
    origin: tuple[int, int] = field(default=(0, 0), compare=False)

    @classmethod
    def nested(cls, coarse: tuple[int, int], ratio: float, mtf_nyquist: float) -> "Sensor":
        """Centre each cube pixel on its own block of `ratio` x `ratio` PAN pixels."""
        fine = (round(coarse[0] * ratio), round(coarse[1] * ratio))
        centre = (ratio - 1) / 2
        return cls(coarse, fine, ((ratio, 0), (0, ratio)), (centre, centre), (mtf_nyquist, mtf_nyquist))

    @property
    def parts(self) -> tuple["Sensor", ...]:
        return (self,)

    @property
    def steps(self) -> Vector:
        """The size of a cube pixel in PAN pixels, down and across the PAN."""
        return math.hypot(*self.matrix[0]), math.hypot(*self.matrix[1])

    @property
    def ratio(self) -> float:
        """The resolution ratio: the geometric mean of the `steps`."""
        return math.sqrt(self.steps[0] * self.steps[1])

    @property
    def whole_ratio(self) -> int:
        """The nearest whole ratio of at least 2, for the sides of windows."""
        return max(round(self.ratio), 2)

    @property
    def blur(self) -> Vector:
        """The Gaussian's standard deviation in PAN pixels, down and across."""
        return self.steps[0] * blur_of(self.mtf[0]), self.steps[1] * blur_of(self.mtf[1])

    @property
    def reach(self) -> int:
        """How many PAN pixels from its own a cube pixel still sees."""
        return math.ceil(_REACH * max(self.blur))

    @property
    def separable(self) -> bool:
        """Whether rows map to rows and columns to columns, so that each axis can be resampled alone."""
        return not (self.fields or self.matrix[0][1] or self.matrix[1][0])

    def adjusted(self, model: BandModel) -> "Sensor":
        """Return the sensor with a band's shift added, and under its blur."""
        offset = self.offset[0] + model.shift[0], self.offset[1] + model.shift[1]
        return replace(self, offset=offset, mtf=model.mtf)

    def in_cube_pixels(self, shift: Vector | np.ndarray) -> np.ndarray:
        """Convert shifts of shape (2, ...) in PAN pixels to the cube's own pixels and axes."""
        (a, b), (c, d) = self.matrix
        down, right = shift
        return np.array([d * down - b * right, a * right - c * down]) / (a * d - b * c)

    def positions(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return where each of n cube `rows` and m `cols` lies on the PAN: shape (2, n, m)."""
        linear = np.array(
            [np.add.outer(a * rows + offset, b * cols) for (a, b), offset in zip(self.matrix, self.offset, strict=True)]
        )
        return linear + sum(field.on_lattice(rows, cols) for field in self.fields)

    def sources(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return where each of n PAN `rows` and m `cols` lies on the cube: shape (2, n, m)."""
        wanted = np.stack(np.meshgrid(rows - self.offset[0], cols - self.offset[1], indexing="ij"))
        found = self.in_cube_pixels(wanted)
        if not self.fields:
            return found
        for _ in range(_MOST_ITERATIONS):  # It converges since a field changes far less than a pixel a pixel.
            previous = found
            found = self.in_cube_pixels(wanted - sum(field.at(previous) for field in self.fields))
            if np.abs(found - previous).max() < _CONVERGED:
                break
        return found

    def cube_window(self, fine: Window) -> Window:
        """Return the cube pixels that a window of the PAN falls in, or the nearest ones."""
        return _cube_window(self, *((span.start, span.stop) for span in fine))

    def sharp_window(self, coarse: Window) -> Window:
        """Return the PAN pixels that fall in a window of the cube, or the nearest ones."""
        rows, cols = (np.linspace(span.start, span.stop, _points_a_side(self)) - 0.5 for span in coarse)
        edges = np.ceil(self.positions(rows, cols).reshape(2, -1).round(_DIGITS))
        return _window(edges.min(1), edges.max(1), self.fine)

    def crop(self, coarse: Window, fine: Window) -> "Sensor":
        """Return the model of a window of the cube against a window of the PAN."""
        top, left = coarse[0].start, coarse[1].start
        # Rounded, so that like windows get equal models, which share their matrices.
        down, right = (
            round(offset + by_row * top + by_col * left - span.start, _DIGITS)
            for offset, (by_row, by_col), span in zip(self.offset, self.matrix, fine, strict=True)
        )
        fields = tuple(field.crop(top, left) for field in self.fields)
        origin = self.origin[0] + fine[0].start, self.origin[1] + fine[1].start
        return Sensor(window_shape(coarse), window_shape(fine), self.matrix, (down, right), self.mtf, fields, origin)


@dataclass(frozen=True)
class SensorStack:
    """The models of N windows of one size, for images stacked as (..., N, row, col)."""

    parts: tuple[Sensor, ...]

    @property
    def separable(self) -> bool:
        return self.parts[0].separable and len(set(self.parts)) == 1


AnySensor = Sensor | SensorStack


def window_shape(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def _points_a_side(sensor: Sensor) -> int:
    """Return how many points along a window's side find its extent. Without fields, its corners do."""
    return 17 if sensor.fields else 2


@lru_cache(maxsize=4096)
def _cube_window(sensor: Sensor, *spans: tuple[int, int]) -> Window:
    rows, cols = (np.linspace(start, stop - 1, _points_a_side(sensor)) for start, stop in spans)
    nearest = np.floor(sensor.sources(rows, cols).reshape(2, -1).round(_DIGITS) + 0.5)
    return _window(nearest.min(1), nearest.max(1) + 1, sensor.coarse)


def _window(starts: np.ndarray, stops: np.ndarray, shape: tuple[int, int]) -> Window:
    """Return a window of at least one pixel inside an image, from its (top, left) and (bottom, right)."""
    starts = starts.clip(0, np.subtract(shape, 1))
    top, left = starts.astype(int).tolist()
    bottom, right = stops.clip(starts + 1, shape).astype(int).tolist()
    return slice(top, bottom), slice(left, right)
