"""Measuring the cube's shift, its field of shifts and its blur against the PAN, from the pair alone."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from napari_rpnn.backend.devices import CPU
from napari_rpnn.backend.threads import one_thread
from napari_rpnn.notices import Notice, note
from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import BandModel, Sensor, Vector, blur_of, mtf_of
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor import describing
from napari_rpnn.sensor.calibration import NO_REPORT, Calibration, rounded_model
from napari_rpnn.sensor.matching import Match
from napari_rpnn.sensor.screening import Screening
from napari_rpnn.sensor.search import search
from napari_rpnn.sensor.smoothing import LEAST_GAIN, LocalCosts, best_stiffness, fit_field, uniform_field
from napari_rpnn.sensor.stacks import detail_map

#: The MTFs at Nyquist that are searched.
MTF_RANGE = (0.02, 0.95)
_CELL = 4  # The least side of a cell of the field, in cube pixels.
_MOST_CELLS = 16  # Along a side.
_RIGID = np.inf  # The stiffness of a field that is one shift.
_POOR = 0.4  # With more of the PAN unexplained, the fit still places the cube, but cannot tell its blur.
_SETTLED = 0.002  # A step that moves less, in cube pixels or as a share of the blur, ends the fit.
_LEAST_FIELD = 0.05  # A field with a smaller RMS, in cube pixels, is dropped as likely overfitting.
# The shares of the cost that a fitted field and a blur per axis must remove.
_FIELD_GAIN = 0.08
_AXES_GAIN = 0.15
_DECISIVE = 0.2  # The share of one shift's misfit that a field may leave, if held-out blocks did not ask for it.
_BEST_MISFIT = 0.02  # No field is expected to leave less.
_BLUR_STEP = (-0.5, 0.3)  # The longest steps down and up in the logarithm of the blur.


@one_thread()
def calibrate(
    scene: Scene, mtf_nyquist: float | None = None, shift: Vector | None = None, device: torch.device = CPU
) -> Calibration:
    """Measure whichever of the MTF and the shift is not given, or fall back to the nominal model with a doubt."""
    nominal = BandModel(shift or (0.0, 0.0), (mtf_nyquist, mtf_nyquist) if mtf_nyquist else scene.sensor.mtf)
    start = partial(_Fit, Screening(scene).scene, device, nominal)
    free_shift = not shift
    free_blur = not mtf_nyquist
    if not (free_shift or free_blur):
        return start().result(note("alignment-given", "The cube's shift and blur are taken as given."))
    fit = start(searched=free_shift).solve(free_shift, free_blur)
    if free_shift and not fit.residual.matched:  # The search may have found a false match, as on a very small scene.
        fit = start().solve(free_shift, free_blur)
    if not fit.residual.enough_pixels:
        return start().result(describing.TOO_SMALL)
    if not fit.residual.matched:
        return start().result(describing.unmatched(scene, given=not free_shift))
    if fit.residual.robust_misfit > _POOR:
        fit.mtf = nominal.mtf
        return fit.result(describing.poorly_matched(1 - fit.residual.robust_misfit))
    at_limit = min(fit.mtf) <= MTF_RANGE[0] + 1e-4 or max(fit.mtf) >= MTF_RANGE[1] - 1e-4
    if free_blur and at_limit:
        return fit.result(describing.blur_at_limit(soft=min(fit.mtf) < nominal.mtf[0]))
    measured = fit.result(NO_REPORT)
    return replace(measured, report=describing.matched(scene, measured))


@one_thread()
def rigid_misfit(scene: Scene) -> float | None:
    """Return the share of the PAN that one shift and one blur leave unexplained, or None where nothing matches."""
    fit = _Fit(Screening(scene).scene, CPU, BandModel((0.0, 0.0), scene.sensor.mtf), searched=True)
    fit.descend(8, _RIGID, blur=True)
    return fit.residual.misfit if fit.residual.matched else None


class _Fit:
    """The whole shift as a field, the two MTFs, and the residual under them.

    It begins at the model `start`, or with `searched` at the shift that the coarse search finds.
    """

    def __init__(self, scene: Scene, device: torch.device, start: BandModel, searched: bool = False) -> None:
        self._scene = scene
        self._nominal_mtf = start.mtf
        self.mtf = start.mtf
        zero = ShiftField.zero(scene.sensor.coarse, _CELL, _MOST_CELLS)
        detail = detail_map(scene)
        self.field = search(scene, detail, zero) if searched else uniform_field(zero, start.shift)
        self._place_windows = partial(Match, scene, detail, device)
        self._match = self._place_windows(self._sensor)
        self.residual = self._match.first

    @property
    def _sensor(self) -> Sensor:
        return replace(self._scene.sensor, fields=(*self._scene.sensor.fields, self.field), mtf=self.mtf)

    def solve(self, shift: bool, blur: bool) -> "_Fit":
        """Fit what is free. The shift stays 0, and the same all over, unless held-out blocks prefer otherwise."""
        stiffness = self._choose_stiffness(blur) if shift else None
        self.descend(10, stiffness, blur)
        shifts = self._shifts()
        if stiffness == _RIGID and not shifts.prefers(shifts.held_out(shifts.uniform), np.zeros(2)):
            self.field = uniform_field(self.field, (0, 0))
        return self

    def _choose_stiffness(self, blur: bool) -> float:
        """Descend from smooth images to sharp ones, with a field only if the search or held-out blocks ask for it."""
        to_beat = np.inf
        is_uniform = not np.ptp(self.field.array, axis=(1, 2)).any()
        if is_uniform:
            self._descend_rigidly(blur)
            # Only here is the test fair. About a fitted field, the weights and slopes have seen the held-out pixels.
            asked = self.residual.enough_pixels and best_stiffness(self.field, self._shifts()) < _RIGID
            if not asked:
                # A field of over a pixel is out of the test's reach, but it removes nearly all of a large misfit.
                to_beat = _DECISIVE * self.residual.robust_misfit
            if to_beat < _BEST_MISFIT:
                return _RIGID
        self._descend_with_field(blur)
        shifts = self._shifts()
        least = _LEAST_FIELD * self._scene.sensor.ratio
        varies = self.residual.enough_pixels and self.field.at(shifts.places).var(1).sum() > least**2
        decisive = self.residual.robust_misfit < to_beat
        return best_stiffness(self.field, shifts, _FIELD_GAIN) if varies and decisive else _RIGID

    def _descend_rigidly(self, blur: bool) -> None:
        for smoothing in (1.0, 0.5, 0):
            self.descend(1, _RIGID, smoothing=smoothing)
        self.residual = self._match.align_bands(self._sensor, self.residual)
        self.descend(2, _RIGID, blur)

    def _descend_with_field(self, blur: bool) -> None:
        """Loosen the field as the images get sharper, and then place the windows anew under it."""
        self.mtf = self._nominal_mtf
        self.descend(2, stiffness=0.3, smoothing=1.0)
        self.descend(2, stiffness=0.03, smoothing=0.5)
        self.descend(1, stiffness=0.01)
        self._match = self._place_windows(self._sensor)
        self.residual = self._match.align_bands(self._sensor, self._match.first)
        self.descend(3, stiffness=0.01, blur=blur)

    def descend(self, steps: int, stiffness: float | None, blur: bool = False, smoothing: float = 0) -> None:
        """Take up to `steps` Gauss-Newton steps: in the field, if it has a `stiffness`, and in the `blur`."""
        moved = np.inf
        for _ in range(steps):
            if moved < _SETTLED or not self.residual.enough_pixels:
                return
            before = self.field.array
            if stiffness:
                self.field = fit_field(self.field, self._shifts(), stiffness)
            moved = np.abs(self.field.array - before).mean() / self._scene.sensor.ratio
            if blur and not self._match.offsets.any():  # Aligning softens the bands.
                moved = max(moved, self._step_blur())
            self.residual = self._match.residual(self._sensor, smoothing)

    def result(self, report: Notice) -> Calibration:
        """Split the field into its mean and its variation."""
        places = self._shifts().places if self.residual.slopes.any() else np.zeros((2, 1))
        shifts = self.field.at(places)
        model = rounded_model(shifts.mean(1), self.mtf)
        largest_departure = np.hypot(*(shifts - shifts.mean(1, keepdims=True))).max().round(6)
        variation = (self.field.array - np.reshape(model.shift, (2, 1, 1))).round(3)
        field = self.field.with_points(variation) if largest_departure else None
        misfit = round(self.residual.misfit, 6) if self.residual.enough_pixels else None
        return Calibration(model, field, misfit, report, self.residual.matched)

    def _shifts(self) -> LocalCosts:
        return self._match.local_costs(self.residual, self.residual.slopes[:2], self.field.at)

    def _step_blur(self) -> float:
        """Step to the nominal blur, a measured one or one for each axis, as held-out blocks prefer. Return how far."""
        now = _log_blurs(self.mtf)
        blurs = self._match.local_costs(self.residual, self.residual.slopes[2:], lambda _: now)
        wanted = _log_blurs(self._nominal_mtf)
        best_held_out = wanted
        for equal, least_gain in ((True, LEAST_GAIN), (False, _AXES_GAIN)):
            held_out = blurs.held_out(partial(blurs.uniform, equal=equal))
            if blurs.prefers(held_out, best_held_out, least_gain):
                wanted = blurs.uniform(equal=equal)
                best_held_out = held_out
        widest, narrowest = _log_blurs(MTF_RANGE)
        reached = (now + np.clip(wanted - now, *_BLUR_STEP)).clip(narrowest, widest)
        self.mtf = mtf_of(np.exp(reached[0])), mtf_of(np.exp(reached[1]))
        return float(np.abs(reached - now).max())


def _log_blurs(mtfs: Vector) -> np.ndarray:
    return np.log([blur_of(mtf) for mtf in mtfs])
