"""Fitting a constant or a smooth field to local measurements, and judging fits on blocks that were held out.

The field is a penalised B-spline (Eilers and Marx 1996).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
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
        matrix = np.tensordot(self.without(fold), self.information, 1)
        vector = np.tensordot(self.without(fold), self.evidence, 1)
        return basis @ np.linalg.lstsq(basis.T @ matrix @ basis, basis.T @ vector, rcond=1e-9)[0]

    def held_out(self, fit: Callable[[int], np.ndarray | list[np.ndarray]]) -> np.ndarray:
        """Return at each place, (..., M, 2), the values that a `fit` gives without that place's fold."""
        return np.sum([~self.without(fold)[:, None] * np.asarray(fit(fold)) for fold in range(_FOLDS)], axis=0)

    def cost(self, values: np.ndarray) -> float:
        return self.constant + ((self.weighted(values) - 2 * self.evidence) * values).sum()

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Return G s at each place, (M, 2), for values s of shape (2,) or (M, 2)."""
        return (self.information * values[..., None]).sum(1)

    def prefers(self, rich: np.ndarray, plain: np.ndarray, share: float = LEAST_GAIN) -> bool:
        """Whether held-out values (M, 2) remove a `share` of the cost of `plain` ones, beyond their standard error.

        It is a paired test, with errors clustered by block (Liang and Zeger 1986). Only the part of a block's gain
        that is due to its residual counts as error, so ground with no detail does not weaken the test.
        """
        chance = 2 * ((rich - plain) * (self.weighted(rich) - self.evidence)).sum(1)
        rows, cols = self.places // self.block
        blocks = np.unique(2**20 * rows + cols, return_inverse=True)[1]
        error = np.linalg.norm(np.bincount(blocks, chance))
        return bool(self.cost(rich) + _ERRORS * error < (1 - share) * self.cost(plain))


def uniform_field(template: ShiftField, shift: ArrayLike) -> ShiftField:
    """Return the field with the cells of `template` that is one `shift` (2,) all over."""
    return template.with_points(np.zeros_like(template.array) + np.reshape(shift, (2, 1, 1)))


def fit_field(template: ShiftField, shifts: LocalCosts, stiffness: float) -> ShiftField:
    """Fit a field with the cells of `template`. An infinite `stiffness` gives one shift."""
    if stiffness == np.inf:
        return uniform_field(template, shifts.uniform())
    return _fields(template, shifts, [stiffness])[0]


def best_stiffness(template: ShiftField, shifts: LocalCosts, share: float = LEAST_GAIN) -> float:
    """Choose the stiffness by cross-validation. It is infinite unless a field is preferred to one shift."""

    def fit_each(fold: int) -> list[np.ndarray]:
        return [field.at(shifts.places).T for field in _fields(template, shifts, STIFFNESS, fold)]

    fits = shifts.held_out(fit_each)
    costs = [max(shifts.cost(fit), 0) * (1 + _STEP_GAIN) ** step for step, fit in enumerate(fits)]
    best = np.argmin(costs)
    return STIFFNESS[best] if shifts.prefers(fits[best], shifts.held_out(shifts.uniform), share) else np.inf


def _fields(template: ShiftField, shifts: LocalCosts, stiffnesses: list[float], fold: int = -1) -> list[ShiftField]:
    """Solve the penalised least squares without a fold, for each stiffness."""
    rows, cols = template.array.shape[1:]
    matrix, vector = _normal_equations(template, shifts, fold)
    # The penalty is as strong, at a stiffness of 1, as the measurements in a mean cell.
    cells = (rows - 3) * (cols - 3)
    strength = np.einsum("mii", shifts.information).sum() / 2 / cells + 1e-30
    bending, slope, size = (strength * _roughness(rows, cols, order) for order in (2, 1, 0))
    fields = []
    for stiffness in stiffnesses:
        # The small weight on the slope levels a field where nothing is measured, as at sea.
        system = matrix + stiffness * bending + min(stiffness / 2, 4e-3) * slope + 1e-9 * size
        points = linalg.solveh_banded(system, vector, lower=True).reshape(rows, cols, 2)
        fields.append(template.with_points(points.transpose(2, 0, 1)))
    return fields


def _normal_equations(template: ShiftField, shifts: LocalCosts, fold: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix, by diagonals, and the right-hand side. The unknowns are ordered as (row, col, axis)."""
    # The places lie on few rows and columns, so the sums over them are taken one axis after the other.
    ys, row = np.unique(shifts.places[0], return_inverse=True)
    xs, col = np.unique(shifts.places[1], return_inverse=True)
    values = np.hstack([shifts.information.reshape(-1, 4), shifts.evidence]).T * shifts.without(fold)
    sums = np.array([np.bincount(row * len(xs) + col, entry, len(ys) * len(xs)) for entry in values])
    information, evidence = np.split(sums.reshape(6, len(ys), len(xs)), [4])

    rows, cols = template.array.shape[1:]
    down = template.basis(0, ys)
    across = template.basis(1, xs)
    matrix = _pair_products(down).T @ information @ _pair_products(across)
    matrix = matrix.reshape(2, 2, rows, rows, cols, cols).transpose(2, 4, 0, 3, 5, 1)
    vector = (down.T @ evidence @ across).transpose(1, 2, 0)
    return _diagonals(matrix.reshape(2 * rows * cols, -1), cols), vector.ravel()


def _pair_products(basis: np.ndarray) -> np.ndarray:
    """Return the products of each two of n basis functions at M places: (M, n n)."""
    return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)


def _diagonals(matrix: np.ndarray, cols: int) -> np.ndarray:
    """Return the lower diagonals. A control point shares measurements with those up to 3 rows and columns away."""
    return np.array([np.append(matrix.diagonal(by), np.zeros(by)) for by in range(6 * cols + 8)])


@lru_cache(maxsize=12)
def _roughness(rows: int, cols: int, order: int) -> np.ndarray:
    """Return the energy of a lattice's differences of an `order`, by diagonals. Order 2 is that of a thin plate."""

    def energy(count: int, differences: int) -> np.ndarray:
        operator = np.diff(np.eye(count), differences, axis=0)
        return operator.T @ operator

    terms = (
        special.comb(order, down) * np.kron(energy(rows, down), energy(cols, order - down)) for down in range(order + 1)
    )
    return _diagonals(np.kron(sum(terms), np.eye(2)), cols)
