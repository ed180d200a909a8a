"""Fitting a constant or a smooth field to local measurements, and judging fits on blocks that were held out.

The field is a penalised B-spline (Eilers and Marx 1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from napari_rpnn.scene.field import ShiftField

#: The weights of the penalty on bending, from a plane to a field that can change within a cell.
STIFFNESS = [1e4, 0.3, 0.03, 3e-3, 3e-4, 3e-5]
_FOLDS = 4
# A richer fit must remove this share of the held-out cost, and this many standard errors more. A value that lies z of
# its own standard errors from the plainer fit's gains z / 2 of these, so the test is one of about 2.5.
LEAST_GAIN = 0.02
_ERRORS = 1.25
_STEP_GAIN = 0.01  # The share of the held-out cost that each lower stiffness must remove.


@dataclass(frozen=True, eq=False)
class LocalCosts:
    """M measurements of two values, such as a shift. At each place, values s cost s' G s - 2 b' s, plus a constant.

    Attributes:
        places: Shape (2, M), in cube pixels.
        information: G, of shape (M, 2, 2).
        evidence: b, of shape (M, 2).
        constant: The sum of the constants, so that the cost is a sum of squared residuals.
        block: The side in cube pixels of the squares that are held out whole, since neighbours share their errors.
    """

    places: np.ndarray
    information: np.ndarray
    evidence: np.ndarray
    constant: float = 0.0
    block: float = 1.0

    def without(self, fold: int) -> np.ndarray:
        """Return the mask (M,) of the places outside a fold of blocks. Fold -1 is empty."""
        rows, cols = self.places // self.block
        return (2 * rows + cols) % _FOLDS != fold

    def uniform(self, fold: int = -1, equal: bool = False) -> np.ndarray:
        """Return the two values (2,) that cost least outside a fold, or the best `equal` ones."""
        basis = np.ones((2, 1)) if equal else np.eye(2)
        matrix, vector = (
            np.tensordot(self.without(fold), per_fold, 1) for per_fold in (self.information, self.evidence)
        )
        return basis @ np.linalg.lstsq(basis.T @ matrix @ basis, basis.T @ vector, rcond=1e-9)[0]

    def held_out(self, fit: Callable[[int], np.ndarray | list[np.ndarray]]) -> np.ndarray:
        """Return at each place, (..., M, 2), the values that a `fit` gives without that place's fold."""
        return np.sum([~self.without(fold)[:, None] * np.asarray(fit(fold)) for fold in range(_FOLDS)], axis=0)

    def cost(self, values: np.ndarray) -> float:
        return self.constant + (((self.information * values[..., None]).sum(1) - 2 * self.evidence) * values).sum()

    def prefers(self, rich: np.ndarray, plain: np.ndarray, share: float = LEAST_GAIN) -> bool:
        """Whether held-out values (M, 2) remove a `share` of the cost of `plain` ones, beyond their standard error.

        It is a paired test, with errors clustered by block (Liang and Zeger 1986). Only the part of a block's gain
        that is due to its residual counts as error, so ground with no detail does not weaken the test.
        """
        chance = 2 * ((rich - plain) * ((self.information * rich[..., None]).sum(1) - self.evidence)).sum(1)
        blocks = np.unique([2**20, 1] @ (self.places // self.block), return_inverse=True)[1]
        error = np.linalg.norm(np.bincount(blocks, chance))
        return bool(self.cost(rich) + _ERRORS * error < (1 - share) * self.cost(plain))


def fit_field(template: ShiftField, shifts: LocalCosts, stiffness: float) -> ShiftField:
    """Fit a field with the cells of `template`. An infinite `stiffness` gives one shift."""
    if stiffness == np.inf:
        return template.with_points(np.zeros_like(template.array) + shifts.uniform()[:, None, None])
    return _fields(template, shifts, [stiffness])[0]


def best_stiffness(template: ShiftField, shifts: LocalCosts, share: float = LEAST_GAIN) -> float:
    """Choose the stiffness by cross-validation. It is infinite unless a field is preferred to one shift."""
    fits = shifts.held_out(
        lambda fold: [field.at(shifts.places).T for field in _fields(template, shifts, STIFFNESS, fold)]
    )
    best = np.argmin([max(shifts.cost(fit), 0) * (1 + _STEP_GAIN) ** step for step, fit in enumerate(fits)])
    return STIFFNESS[best] if shifts.prefers(fits[best], shifts.held_out(shifts.uniform), share) else np.inf


def _fields(template: ShiftField, shifts: LocalCosts, stiffnesses: list[float], fold: int = -1) -> list[ShiftField]:
    """Solve the penalised least squares without a fold, for each stiffness. The unknowns are (row, col, axis)."""
    # The places lie on few rows and columns, so the sums over them are taken one axis after the other.
    (ys, row), (xs, col) = (np.unique(along_axis, return_inverse=True) for along_axis in shifts.places)
    down = template.basis(0, ys)
    across = template.basis(1, xs)
    rows, cols = template.array.shape[1:]
    values = np.hstack([shifts.information.reshape(-1, 4), shifts.evidence]).T * shifts.without(fold)
    sums = np.array([np.bincount(row * len(xs) + col, row_of_values, len(ys) * len(xs)) for row_of_values in values])
    sums = sums.reshape(6, len(ys), len(xs))
    by_row, by_col = ((basis[:, :, None] * basis[:, None]).reshape(len(basis), -1) for basis in (down, across))
    matrix = (by_row.T @ sums[:4] @ by_col).reshape(2, 2, rows, rows, cols, cols).transpose(2, 4, 0, 3, 5, 1)
    matrix = _diagonals(matrix.reshape(2 * rows * cols, -1), cols)
    vector = (down.T @ sums[4:] @ across).transpose(1, 2, 0).ravel()
    # As strong, at a stiffness of 1, as the measurements in a mean cell.
    strength = np.einsum("mii", shifts.information).sum() / 2 / ((rows - 3) * (cols - 3)) + 1e-30
    bending, slope, size = (strength * _roughness(rows, cols, order) for order in (2, 1, 0))
    # The small weight on the slope levels a field where nothing is measured, as at sea.
    systems = (
        matrix + stiffness * bending + min(stiffness / 2, 4e-3) * slope + 1e-9 * size for stiffness in stiffnesses
    )
    points = (linalg.solveh_banded(system, vector, lower=True).reshape(rows, cols, 2) for system in systems)
    return [template.with_points(solution.transpose(2, 0, 1)) for solution in points]


def _diagonals(matrix: np.ndarray, cols: int) -> np.ndarray:
    """Return the lower diagonals. A control point shares measurements with those up to 3 rows and columns away."""
    return np.array([np.append(matrix.diagonal(by), np.zeros(by)) for by in range(6 * cols + 8)])


@lru_cache(maxsize=12)
def _roughness(rows: int, cols: int, order: int) -> np.ndarray:
    """Return the energy of a lattice's differences of an `order`, by diagonals. Order 2 is that of a thin plate."""
    down, across = ([np.diff(np.eye(count), by, axis=0) for by in range(order + 1)] for count in (rows, cols))
    terms = (special.comb(order, by) * np.kron(down[by].T @ down[by], x.T @ x) for by, x in enumerate(across[::-1]))
    return _diagonals(np.kron(sum(terms), np.eye(2)), cols)
