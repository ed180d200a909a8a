"""Fitting a smooth field to local shift measurements, with its stiffness chosen by cross-validation."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from napari_rpnn.scene.field import ShiftField

#: The weights of the penalty on bending, from a plane to a field that can change within a cell. inf is one shift.
STIFFNESS = (np.inf, 1e4, 0.3, 0.03, 3e-3, 3e-4, 3e-5)
_FOLDS = 4
# The share of the held-out error to remove: for any field against one shift, and for each lower stiffness.
_FIELD_GAIN, _STEP_GAIN = 0.08, 0.01


@dataclass(frozen=True, eq=False)
class LocalShifts:
    """M measurements. At each place, a shift s has the cost s' G s - 2 b' s, plus a constant.

    Attributes:
        places: Shape (2, M), in cube pixels.
        information: G, of shape (M, 2, 2).
        evidence: b, of shape (M, 2).
        constant: The sum of the constants, so that the cost is a sum of squared residuals.
    """

    places: np.ndarray
    information: np.ndarray
    evidence: np.ndarray
    constant: float = 0.0


class FieldFitter:
    """Penalised least squares for the control points of a field with the cells of `template`."""

    def __init__(self, template: ShiftField, shifts: LocalShifts) -> None:
        self._template, self._shifts = template, shifts
        # The places lie on few rows and columns, so the sums over them are taken one axis after the other.
        (rows, self._row), (cols, self._col) = (np.unique(own, return_inverse=True) for own in shifts.places)
        self._down, self._across = template.basis(0, rows), template.basis(1, cols)
        self._shape = self._down.shape[1], self._across.shape[1]
        # As strong, at a stiffness of 1, as the measurements in a mean cell.
        cells = (self._shape[0] - 3) * (self._shape[1] - 3)
        self._penalty = _bending(*self._shape) * (np.einsum("mii", shifts.information).sum() / 2 / cells)

    def fit(self, stiffness: float) -> ShiftField:
        everywhere = np.ones(len(self._shifts.evidence))
        points = self._solve(*self._normal(everywhere), stiffness).reshape(*self._shape, 2)
        return self._template.with_points(points.transpose(2, 0, 1))

    def best_stiffness(self, block: float) -> float:
        """Choose the stiffness by cross-validation over squares of `block` cube pixels."""
        rows, cols = (self._shifts.places // block).astype(int)
        folds = [self._normal((2 * rows + cols) % _FOLDS == fold) for fold in range(_FOLDS)]
        matrix, vector = (sum(parts) for parts in zip(*folds, strict=True))

        def held_out(stiffness: float) -> float:
            cost = self._shifts.constant
            for own_matrix, own_vector in folds:
                points = self._solve(matrix - own_matrix, vector - own_vector, stiffness)
                cost += points @ own_matrix @ points - 2 * own_vector @ points
            return max(cost, 0)

        rigid, *costs = map(held_out, STIFFNESS)
        if min(costs) >= (1 - _FIELD_GAIN) * rigid:
            return np.inf
        return STIFFNESS[1 + int(np.argmin(np.multiply(costs, (1 + _STEP_GAIN) ** np.arange(len(costs)))))]

    def _normal(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal equations under a `weight` for each measurement. The unknowns are (row, col, axis)."""
        down, across, (rows, cols) = self._down, self._across, self._shape
        values = np.hstack([self._shifts.information.reshape(-1, 4), self._shifts.evidence]).T * weight
        places = self._row * len(across) + self._col
        sums = np.array([np.bincount(places, own, len(down) * len(across)) for own in values]).reshape(6, len(down), -1)
        by_row, by_col = ((own[:, :, None] * own[:, None]).reshape(len(own), -1) for own in (down, across))
        matrix = (by_row.T @ sums[:4] @ by_col).reshape(2, 2, rows, rows, cols, cols).transpose(2, 4, 0, 3, 5, 1)
        return matrix.reshape(2 * rows * cols, -1), (down.T @ sums[4:] @ across).transpose(1, 2, 0).ravel()

    def _solve(self, matrix: np.ndarray, vector: np.ndarray, stiffness: float) -> np.ndarray:
        if stiffness == np.inf:
            same = np.tile(np.eye(2), (len(vector) // 2, 1))
            return same @ np.linalg.lstsq(same.T @ matrix @ same, same.T @ vector, rcond=1e-9)[0]
        # The small weight on the slope keeps a field level where the measurements lie along one line.
        penalty = stiffness * self._penalty + min(stiffness, 1) * 1e-4 * self._penalty.max() * _slope(*self._shape)
        system = matrix.copy()
        for axis in (0, 1):
            system[axis::2, axis::2] += penalty
        system[np.diag_indices_from(system)] += 1e-10 * np.trace(matrix) / len(matrix) + 1e-30
        reach = 6 * self._shape[1] + 7  # A control point shares measurements with those up to 3 rows and columns away.
        diagonals = np.zeros((2 * reach + 1, len(vector)))
        for by in range(reach + 1):
            diagonals[reach - by, by:] = diagonals[reach + by, : len(vector) - by] = system.diagonal(by)
        return linalg.solve_banded((reach, reach), diagonals, vector, check_finite=False)


def _differences(count: int, order: int) -> np.ndarray:
    steps = np.diff(np.eye(count), order, axis=0)
    return steps.T @ steps


@lru_cache(maxsize=4)
def _bending(rows: int, cols: int) -> np.ndarray:
    """Return the thin-plate energy of a (rows, cols) lattice of control points, as a quadratic form."""
    across, mixed, down = (np.kron(_differences(rows, order), _differences(cols, 2 - order)) for order in (0, 1, 2))
    return across + 2 * mixed + down


@lru_cache(maxsize=4)
def _slope(rows: int, cols: int) -> np.ndarray:
    return np.kron(_differences(rows, 1), np.eye(cols)) + np.kron(np.eye(rows), _differences(cols, 1))
