"""A smooth field of shifts over the cube, as a bicubic B-spline (Unser 1999, doi:10.1109/79.799930).

A control point at a distance of t cells has the weight (max(2 - t, 0)³ - 4 max(1 - t, 0)³) / 6 along each axis.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class ShiftField:
    """Shifts in PAN pixels, down and right, as a function of the cube's (row, col). It is constant past its edges.

    Attributes:
        points: The bytes of `array`, so that fields compare and hash quickly.
        columns: How many control points lie along a row.
        spacing: The size of a cell in cube pixels.
        corner: The cube coordinates of the first cell's top left corner.
    """

    points: bytes = field(repr=False)
    columns: int
    spacing: tuple[float, float]
    corner: tuple[float, float] = (-0.5, -0.5)

    @classmethod
    def zero(cls, shape: tuple[int, int], cell: float, most_cells: int) -> "ShiftField":
        """Make a field of no shift over (h, w) cube pixels, in cells of at least `cell` pixels where they fit."""
        rows, cols = (max(min(math.floor(size / cell), most_cells), 1) for size in shape)
        return cls.of(np.zeros((2, rows + 3, cols + 3)), (shape[0] / rows, shape[1] / cols))

    @classmethod
    def of(cls, points: np.ndarray, spacing: tuple[float, float]) -> "ShiftField":
        return cls(np.asarray(points, float).tobytes(), points.shape[2], spacing)

    @property
    def array(self) -> np.ndarray:
        """The control points, of shape (2, cells + 3, cells + 3)."""
        return np.frombuffer(self.points).reshape(2, -1, self.columns)

    def with_points(self, points: np.ndarray) -> "ShiftField":
        return replace(self.of(points, self.spacing), corner=self.corner)

    def crop(self, top: int, left: int) -> "ShiftField":
        """Return the same field for a cube that starts at pixel (top, left)."""
        return replace(self, corner=(self.corner[0] - top, self.corner[1] - left))

    def basis(self, axis: int, coordinates: np.ndarray) -> np.ndarray:
        """Return the weight of each control point along an axis at n coordinates: shape (n, cells + 3)."""
        count = self.array.shape[1 + axis]
        distance = np.abs(self._index(axis, coordinates, count)[:, None] - np.arange(count))
        outer = np.maximum(2 - distance, 0)
        inner = np.maximum(1 - distance, 0)
        return 1 / 6 * (outer * outer * outer - 4 * inner * inner * inner)

    def on_lattice(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return the shifts at each of n `rows` and m `cols`: shape (2, n, m)."""
        return self.basis(0, rows) @ self.array @ self.basis(1, cols).T

    def at(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the shifts at scattered cube `coordinates` of shape (2, ...), in that shape."""
        points = self.array
        indices = [self._index(axis, coordinates[axis], points.shape[1 + axis]) for axis in (0, 1)]
        return np.stack([ndimage.map_coordinates(plane, indices, prefilter=False, mode="nearest") for plane in points])

    def _index(self, axis: int, coordinates: np.ndarray, count: int) -> np.ndarray:
        """Convert cube coordinates to fractional indices among `count` control points, of which one lies before."""
        cells = (coordinates - self.corner[axis]) / self.spacing[axis]
        return 1 + cells.clip(0, count - 3)
