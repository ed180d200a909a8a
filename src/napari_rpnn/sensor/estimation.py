"""Measuring the cube's blur and its shift against the PAN, from the pair alone.

Under the right model the degraded PAN is a weighted sum of the bands that the PAN covers. So the gain and
the shift are those that leave the least of it unexplained: least squares, inside Nelder-Mead.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from scipy import ndimage, optimize

from napari_rpnn.backend.threads import one_thread
from napari_rpnn.errors import Doubt
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import sample_windows
from napari_rpnn.sensor.resample import degrade, gaussian

_GAINS = (0.08, 0.75)
_POOR = 0.4  # A fit that leaves more of the PAN unexplained is no measurement.
_PIXELS_PER_UNKNOWN = 5


@dataclass(frozen=True)
class Calibration:
    """A sensor model and how it was found.

    Attributes:
        gain: The blur's gain at Nyquist.
        shift: The cube's place from the nominal one, in PAN pixels down and right.
        misfit: The share of the degraded PAN's fine variance that the bands leave unexplained, if it is known.
        report: A sentence that says all this.
    """

    gain: float
    shift: tuple[float, float]
    misfit: float | None
    report: str

    def applied(self, nominal: Sensor) -> Sensor:
        return nominal.shifted(*self.shift, self.gain)


@one_thread()
def calibrate(scene: Scene, gain: float | None = None, shift: tuple[float, float] | None = None) -> Calibration:
    """Measure whichever of `gain` and `shift` is not given, or fall back to the nominal model."""
    start = np.array([*(shift or (0.0, 0.0)), gain or scene.sensor.gain])
    free = np.array([shift is None, shift is None, gain is None])

    def result(model: np.ndarray, misfit: float | None, how: str) -> Calibration:
        # Rounded far below what can be measured, so that a change of units leaves the model as it is.
        down, right, found = (float(value) + 0.0 for value in model.round(3))
        report = f"{how}: gain {found:.2f} at Nyquist, shift {down:+z.2f} down and {right:+z.2f} right in PAN pixels."
        return Calibration(found, (down, right), misfit, type(how)(report))

    fit = _Fit(scene)
    if not free.any():
        return result(start, fit.misfit(start) if fit.possible else None, "Sensor model, as given")
    if not fit.possible:
        return result(start, None, Doubt("Too few valid pixels to measure the sensor model, so it is the nominal one"))
    model, reach = fit.solve(start, free)
    misfit = fit.misfit(model)
    at_limit = (free & np.array([*(np.abs(model[:2]) >= reach), not _GAINS[0] < model[2] < _GAINS[1]])).any()
    if misfit > _POOR or at_limit:
        how = f"The bands explain the PAN poorly ({1 - misfit:.0%} at best), so the sensor model is the nominal one"
        return result(start, fit.misfit(start), Doubt(how))
    return result(model, misfit, f"Sensor model, measured with a fit of {1 - misfit:.1%}")


class _Fit:
    """The regression of the degraded PAN on groups of bands, in a few windows of the scene."""

    def __init__(self, scene: Scene) -> None:
        self.ratio = scene.sensor.ratio
        self.parts: list[tuple[torch.Tensor, Sensor, np.ndarray]] = []
        columns = []
        groups = _groups(scene)
        for coarse in sample_windows(scene.valid, min(64, 288 // self.ratio), 6, np.random.default_rng(0)):
            fine = scene.sensor.sharp_window(coarse)
            sensor, pan = scene.sensor.crop(coarse, fine), torch.tensor(scene.pan[fine], dtype=torch.float64)
            means = np.stack([_mean(scene.cube[(group, *coarse)]) for group in groups])
            kept = np.isfinite(means).all(axis=0) & (degrade(pan.isnan().double(), sensor).numpy() < 0.01)
            # Beside fill and at the edge, the blur takes in ground that the PAN does not show.
            kept = ndimage.binary_erosion(kept, np.ones((3, 3)))
            if kept.any():
                self.parts.append((pan.nan_to_num(float(pan.nanmean())), sensor, kept))
                columns.append(_fine_part(torch.from_numpy(np.nan_to_num(means)), kept).T)
        self.possible = sum(map(len, columns)) >= max(_PIXELS_PER_UNKNOWN * (len(groups) + 3), 40)
        if self.possible:
            design = np.concatenate(columns)
            design = np.column_stack([design / (design.std(axis=0) + 1e-300), np.ones(len(design))])
            basis, strengths, _ = torch.linalg.svd(torch.from_numpy(design), full_matrices=False)
            self.basis = basis[:, strengths > 1e-5 * strengths[0]]

    def misfit(self, model: np.ndarray) -> float:
        """1 - R^2 under (down, right, gain)."""
        target = torch.from_numpy(
            np.concatenate([_fine_part(degrade(pan, sensor.shifted(*model)), kept) for pan, sensor, kept in self.parts])
        )
        total = float((target - target.mean()).square().sum())
        left = float((target - self.basis @ (self.basis.T @ target)).square().sum())
        return min(left / total, 1.0) if total > 0 else 1.0

    def solve(self, start: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float]:
        """The best model with only the `free` values changed, and the largest shift that was allowed."""
        reach = max(1.5 * self.ratio, 4.0)
        if free[0]:
            steps = np.arange(-2, 3) * self.ratio / 2
            start = min((np.array([*at, start[2]]) for at in product(steps, steps)), key=self.misfit)

        def filled(values: np.ndarray) -> np.ndarray:
            model = start.copy()
            model[free] = values
            return model

        strides = np.diag([self.ratio / 6, self.ratio / 6, -0.08 if start[2] > 0.4 else 0.08])[free][:, free]
        found = optimize.minimize(
            lambda values: self.misfit(filled(values)),
            start[free],
            method="Nelder-Mead",
            bounds=np.array([(-reach, reach), (-reach, reach), _GAINS])[free],
            options={
                "initial_simplex": [start[free], *(start[free] + strides)],
                "xatol": 2e-4,
                "maxfev": 250,
            },
        )
        return filled(found.x), reach


def _groups(scene: Scene) -> list[np.ndarray]:
    """Bands to average into regressors: most inside the PAN's range, and a few beside it in case that is off."""
    usable = np.flatnonzero(scene.usable)
    inside = usable[scene.inside[usable]]
    outside = usable[~scene.inside[usable] & ((scene.centres[usable] < 1100) | (len(inside) == 0))]
    room = max(np.prod(np.subtract(scene.sensor.coarse, 2).clip(0)) // (2 * _PIXELS_PER_UNKNOWN) - 3, 3)
    groups = []
    for indices, count in ((inside, min(10, room)), (outside, min(2 if len(inside) else 10, room))):
        if len(indices):
            groups += np.array_split(indices[:: 1 + len(indices) // 49], min(count, len(indices)))
    return groups


def _mean(bands: np.ndarray) -> np.ndarray:
    """The mean of (band, row, col), leaving out any band that has far more fill than the others."""
    valid = np.isfinite(bands).sum(axis=(1, 2))
    return bands[valid >= 0.9 * valid.max()].mean(axis=0, dtype=np.float64)


def _fine_part(image: torch.Tensor, kept: np.ndarray) -> np.ndarray:
    """The `kept` pixels of (..., h, w) less their local mean. Blur and shift show there, and haze does not."""
    weight = torch.from_numpy(kept).double()
    return (image - gaussian(image * weight, 1.5) / gaussian(weight, 1.5)).numpy()[..., kept]
