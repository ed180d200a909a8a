"""Measuring the cube's shift, its field of shifts and its blur against the PAN, from the pair alone."""

from dataclasses import replace

import numpy as np
import torch

from napari_rpnn.backend.devices import CPU
from napari_rpnn.backend.threads import one_thread
from napari_rpnn.errors import Doubt
from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import BandModel, Sensor, Vector, blur_of, mtf_of
from napari_rpnn.scene.placement import MAX_OFFSET
from napari_rpnn.scene.scene import Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.sensor.calibration import Calibration, rounded_model
from napari_rpnn.sensor.matching import Match, Residual, band_groups
from napari_rpnn.sensor.screening import Screening
from napari_rpnn.sensor.search import search
from napari_rpnn.sensor.smoothing import FieldFitter
from napari_rpnn.sensor.stacks import spread_windows

#: The MTFs at Nyquist that are searched.
MTF_RANGE = (0.02, 0.95)
_CELL, _MOST_CELLS = 4, 16  # Of the field, in cube pixels and along a side.
_POOR = 0.4  # With more of the PAN unexplained, the fit still places the cube, but cannot tell its blur.
_SETTLED = 0.002  # A step that moves less, in cube pixels or as a share of the blur, ends the fit.
_LEAST_FIELD = 0.05  # A field with a smaller RMS, in cube pixels, is dropped as likely overfitting.
_AXES_IMPROVEMENT = 0.15  # The share of the cost that a blur of its own along each axis must remove.
_ADVICE = "Check that both show the same area, their georeferencing, and the wavelengths and the PAN's range."


@one_thread()
def calibrate(
    scene: Scene, mtf_nyquist: float | None = None, shift: Vector | None = None, device: torch.device = CPU
) -> Calibration:
    """Measure whichever of the MTF and the shift is not given, or fall back to the nominal model with a doubt."""
    scene = Screening(scene).scene
    nominal = BandModel(shift or (0.0, 0.0), (mtf_nyquist, mtf_nyquist) if mtf_nyquist else scene.sensor.mtf)
    fit = _Fit(scene, device, nominal, shift is None, mtf_nyquist is None)
    if shift and mtf_nyquist:
        return fit.result("Sensor model, as given")
    fit.solve()
    if not (shift or fit.matched):  # The search may have found a false match, as on a very small scene.
        fit = _Fit(scene, device, nominal, True, mtf_nyquist is None, far=False)
        fit.solve()
    if not fit.possible:
        fit = _Fit(scene, device, nominal, False, False)
        return fit.result(Doubt("Too few valid pixels to measure the sensor model, so it is the nominal one"))
    explained = 1 - fit.residual.robust_misfit
    if not fit.matched:
        cause = f"The cube could not be matched to the PAN within {MAX_OFFSET} cube pixels"
        cause = "The cube does not match the PAN under the given shift" if shift else cause
        how = f"{cause} (its bands explain {explained:.0%}), so the sensor model is the nominal one"
        return _Fit(scene, device, nominal, False, False).result(Doubt(how), _ADVICE)
    if fit.residual.robust_misfit > _POOR:
        fit.mtf = nominal.mtf
        how = f"The bands explain only {explained:.0%} of the PAN's detail, so the sensor model is rough"
        return fit.result(Doubt(how), _ADVICE)
    at_limit = not mtf_nyquist and not MTF_RANGE[0] + 1e-4 < min(fit.mtf) <= max(fit.mtf) < MTF_RANGE[1] - 1e-4
    how = f"Sensor model, measured with a fit of {1 - fit.residual.misfit:.1%}"
    return (
        fit.result(Doubt(how), "The blur is at the end of the range that is searched.") if at_limit else fit.result(how)
    )


@one_thread()
def rigid_misfit(scene: Scene) -> float | None:
    """Return the share of the PAN that one shift and one blur leave unexplained, or None where nothing matches."""
    fit = _Fit(Screening(scene).scene, CPU, BandModel((0.0, 0.0), scene.sensor.mtf), True, True)
    fit.descend(np.inf, 8)
    return fit.residual.misfit if fit.matched else None


class _Fit:
    """The state of one estimation: the whole shift as a field, the two MTFs, and the residual under them.

    With `far`, a free shift starts from the coarse search.
    """

    def __init__(
        self, scene: Scene, device: torch.device, start: BandModel, free_shift: bool, free_blur: bool, far: bool = True
    ) -> None:
        self._scene, self._device, self._free_shift, self._free_blur = scene, device, free_shift, free_blur
        zero = ShiftField.zero(scene.sensor.coarse, _CELL, _MOST_CELLS)
        self.field, self.mtf = zero.with_points(zero.array + np.reshape(start.shift, (2, 1, 1))), start.mtf
        if free_shift and far:
            everywhere = full_window(scene.sensor.coarse)
            windows = spread_windows(everywhere, scene.valid, min(max(min(scene.sensor.coarse) // 3, 24), 32), 144)
            self.field = search(windows, band_groups(scene, windows, everywhere), scene.sharp, scene.sensor, zero)
        self._match = Match(scene, self._sensor, device)
        self.residual: Residual = self._match.residual(self._sensor)

    @property
    def possible(self) -> bool:
        return self.residual.pixels >= self._match.least_pixels

    @property
    def matched(self) -> bool:
        """Whether the bands explain more of the PAN than they would of an unrelated scene after such a search."""
        chance = 0.15 + 20 * (self._match.groups + 3) / max(self.residual.pixels, 1)
        return self.possible and 1 - self.residual.robust_misfit > min(chance, 0.75)

    def solve(self) -> None:
        """Descend from smooth images and a stiff field to sharp ones and the field that held-out pixels prefer."""
        if not self._free_shift:
            self.descend(np.inf, 12)
            return
        for stiffness, smoothing in ((0.3, 1.0), (0.03, 0.5), (0.01, 0)):
            self.descend(stiffness, 2, smoothing)
        if not self.possible:
            return
        stiffness = self._fitter().best_stiffness(4)
        self._match = Match(self._scene, self._sensor, self._device)
        self.descend(stiffness, 4)
        if stiffness < np.inf and self.possible:
            stiffness = self._fitter().best_stiffness(4)
            if np.sqrt(np.square(self._variation()).sum(0).mean()) < _LEAST_FIELD * self._scene.sensor.ratio:
                stiffness = np.inf
        self.descend(stiffness, 8)

    def descend(self, stiffness: float, steps: int, smoothing: float = 0) -> None:
        """Take up to `steps` Gauss-Newton steps. The blur is updated only when `smoothing` is 0."""
        self.residual = self._match.residual(self._sensor, smoothing)
        for _ in range(steps):
            if not self.possible:
                return
            moved = 0.0
            if self._free_shift:
                field = self._fitter().fit(stiffness)
                moved = np.abs(field.array - self.field.array).mean() / self._scene.sensor.ratio
                self.field = field
            if self._free_blur and not smoothing:
                moved = max(moved, self._step_blur())
            self.residual = self._match.residual(self._sensor, smoothing)
            if moved < _SETTLED:
                return

    def result(self, how: str, more: str = "") -> Calibration:
        """Split the field into its mean and its variation, with a report that starts with `how`."""
        variation = self._variation()
        mean = self.field.at(self._places[:, :1])[:, 0] - variation[:, 0]
        model, largest = rounded_model(mean, self.mtf), np.hypot(*variation).max()
        field = self.field.with_points((self.field.array - np.reshape(model.shift, (2, 1, 1))).round(3))
        mtf = " down and ".join(f"{value:.2f}" for value in dict.fromkeys(model.mtf)) + " across" * (
            len({*model.mtf}) > 1
        )
        report = "{}: MTF {} at Nyquist, shift {:+z.2f} down and {:+z.2f} right in PAN pixels".format(
            how, mtf, *model.shift
        )
        report += f", varying by up to {largest:.1f} over the scene. " if largest > 1e-6 else ". "
        misfit = round(self.residual.misfit, 6) if self.possible else None
        return Calibration(
            model,
            field if largest > 1e-6 else None,
            misfit,
            type(how)((report + more).strip()),
            self.matched,
        )

    @property
    def _sensor(self) -> Sensor:
        nominal = self._scene.sensor
        return replace(nominal, fields=(*nominal.fields, self.field), mtf=self.mtf)

    @property
    def _places(self) -> np.ndarray:
        """A sample of the cube's valid pixels over the PAN: (2, n)."""
        rows, cols = self._sensor.cube_window(full_window(self._sensor.fine))
        step = 1 + max(rows.stop - rows.start, cols.stop - cols.start) // 64
        places = np.mgrid[rows.start : rows.stop : step, cols.start : cols.stop : step].reshape(2, -1)
        valid = self._scene.valid[places[0], places[1]]
        return places[:, valid] if valid.any() else places

    def _variation(self) -> np.ndarray:
        shifts = self.field.at(self._places)
        return shifts - shifts.mean(1, keepdims=True)

    def _fitter(self) -> FieldFitter:
        return FieldFitter(self.field, self._match.local_shifts(self.residual, self.field.at))

    def _step_blur(self) -> float:
        """Step to one blur for both axes, or to one for each if that explains clearly more. Return the step's size."""
        matrix, vector = self.residual.blur_step()
        now = np.log([blur_of(mtf) for mtf in self.mtf])
        apart = now + np.linalg.lstsq(matrix, vector, rcond=1e-9)[0]
        same = np.full(2, (matrix @ apart).sum() / (matrix.sum() + 1e-30))
        penalty, least = (same - apart) @ matrix @ (same - apart), 1 - vector @ (apart - now)
        wanted = apart if penalty > _AXES_IMPROVEMENT * least and abs(apart[0] - apart[1]) > 0.03 else same
        wanted = wanted - (wanted.mean() - now.mean()) + np.clip(wanted.mean() - now.mean(), -0.5, 0.3)
        low, high = (np.log(blur_of(mtf)) for mtf in MTF_RANGE[::-1])
        wanted = wanted.clip(wanted.mean() - 0.4, wanted.mean() + 0.4).clip(low, high)
        self.mtf = mtf_of(np.exp(wanted[0])), mtf_of(np.exp(wanted[1]))
        return float(np.abs(wanted - now).max())
