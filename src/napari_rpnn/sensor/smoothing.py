"""Fitting a smooth field to local shift measurements, with its stiffness chosen by cross-validation."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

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
        down, across = (template.basis(axis, shifts.places[axis]) for axis in (0, 1))
        self._shape = down.shape[1], across.shape[1]
        self._basis = sparse.csr_array((down[:, :, None] * across[:, None]).reshape(len(down), -1))
        # As strong, at a stiffness of 1, as the measurements in a mean cell.
        cells = (self._shape[0] - 3) * (self._shape[1] - 3)
        self._penalty = _bending(*self._shape) * (np.einsum("mii", shifts.information).sum() / 2 / cells)

    def fit(self, stiffness: float) -> ShiftField:
        everywhere = np.ones(len(self._shifts.evidence))
        return self._template.with_points(self._solve(*self._normal(everywhere), stiffness).reshape(2, *self._shape))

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
        basis, shifts = self._basis, self._shifts
        blocks = [
            [(basis.T @ (basis * (weight * shifts.information[:, a, b])[:, None])).toarray() for b in (0, 1)]
            for a in (0, 1)
        ]
        return np.block(blocks), (basis.T @ (weight[:, None] * shifts.evidence)).T.ravel()

    def _solve(self, matrix: np.ndarray, vector: np.ndarray, stiffness: float) -> np.ndarray:
        if stiffness == np.inf:
            same = np.kron(np.eye(2), np.ones((len(vector) // 2, 1)))
            return same @ np.linalg.lstsq(same.T @ matrix @ same, same.T @ vector, rcond=1e-9)[0]
        # The small weight on the slope keeps a field level where the measurements lie along one line.
        penalty = stiffness * self._penalty + min(stiffness, 1) * 1e-4 * self._penalty.max() * _slope(*self._shape)
        system = matrix + np.kron(np.eye(2), penalty)
        system[np.diag_indices_from(system)] += 1e-10 * np.trace(matrix) / len(matrix) + 1e-30
        return linalg.lu_solve(linalg.lu_factor(system, check_finite=False), vector, check_finite=False)


def _differences(count: int, order: int) -> np.ndarray:
    steps = np.diff(np.eye(count), order, axis=0)
    return steps.T @ steps


def _bending(rows: int, cols: int) -> np.ndarray:
    """Return the thin-plate energy of a (rows, cols) lattice of control points, as a quadratic form."""
    across, mixed, down = (np.kron(_differences(rows, order), _differences(cols, 2 - order)) for order in (0, 1, 2))
    return across + 2 * mixed + down


def _slope(rows: int, cols: int) -> np.ndarray:
    return np.kron(_differences(rows, 1), np.eye(cols)) + np.kron(np.eye(rows), _differences(cols, 1))
