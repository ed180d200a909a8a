"""What the user is told of the sensor model."""

import numpy as np

from napari_rpnn.notices import Notice, detail, note, notices_from, warning
from napari_rpnn.scene.distances import describe_length, describe_shift
from napari_rpnn.scene.geometry import BandModel
from napari_rpnn.scene.placement import MAX_OFFSET
from napari_rpnn.scene.scene import Scene
from napari_rpnn.sensor.calibration import Calibration

_WELL = 0.15  # The most misfit of images that match well.
# In cube pixels. A step between bands suggests a change of detector.
_NOTABLE_SHIFT = 0.02
_NOTABLE_STEP = 0.1
_ADVICE = "Check that both show the same area, their georeferencing, and the wavelengths and the PAN's range."

TOO_SMALL = warning(
    "too-small-to-align",
    "Too few pixels are valid in both images to check their alignment, so it is taken as it is. "
    "Give more of the scene, or the shift if you know it.",
)


def unmatched(scene: Scene, given: bool) -> Notice:
    """Warn that no shift was found, or that the `given` one does not fit."""
    reach = describe_length(MAX_OFFSET * scene.sensor.ratio, scene.grid)
    cause = (
        "does not match the PAN under the given shift" if given else f"could not be matched to the PAN within {reach}"
    )
    return warning(
        "unmatched", f"The cube {cause}, so it is not aligned and may gain little or false detail. {_ADVICE}"
    )


def poorly_matched(explained: float) -> Notice:
    return warning(
        "poor-match",
        f"The images match poorly: the cube shows only {explained:.0%} of what the PAN shows at its scale, so the "
        f"alignment is rough. Clouds, noise or another season can cause that. {_ADVICE}",
    )


def blur_at_limit(soft: bool) -> Notice:
    """Warn that the MTF lies at an end of the range that is searched."""
    cause = "far softer than its pixel size, as if it was" if soft else "sharper than the PAN allows, as if that was"
    return warning(
        "blur-at-limit",
        f"The cube is {cause} resampled from coarser pixels. The detail may be too strong or too weak. "
        "Use both images as they were delivered.",
    )


def matched(scene: Scene, calibration: Calibration) -> Notice:
    """Say how well the images match, and what was done to align them."""
    shift = calibration.model.shift
    done = "They were aligned already."
    if np.hypot(*shift) >= _NOTABLE_SHIFT * scene.sensor.ratio:
        uneven = ", unevenly," if calibration.field else ""
        done = f"The cube was moved {describe_shift(shift, scene.grid)}{uneven} to lie on the PAN."
    elif calibration.field:
        done = "The cube lay unevenly on the PAN, and was aligned."
    match = "match well" if (calibration.misfit or 0) < _WELL else "match"
    return note("matched", f"The images {match}. {done}")


def calibration_notices(scene: Scene, calibration: Calibration) -> list[Notice]:
    """Return the report of a calibration, and its figures as a detail. The nominal one of a baseline has neither."""
    if not calibration.report:
        return []
    model = calibration.model
    grid = scene.grid
    mtf_down, mtf_across = model.mtf
    mtf = f"{mtf_down:.2f}" if mtf_down == mtf_across else f"{mtf_down:.2f} down and {mtf_across:.2f} across"
    down, right = model.shift
    text = f"Sensor model: MTF {mtf} at Nyquist, shift {down:+z.2f} down and {right:+z.2f} right in PAN pixels"
    if calibration.field:
        text += f", varying by up to {describe_length(largest_departure(scene, calibration), grid)} over the scene"
    if calibration.misfit is not None:
        text += f". The cube explains {1 - calibration.misfit:.1%} of the PAN's detail at its own scale"
    return [calibration.report, detail("sensor-model", f"{text}.")]


def largest_departure(scene: Scene, calibration: Calibration) -> float:
    """Return how far the field departs from the mean shift on valid ground, in PAN pixels."""
    if not calibration.field:
        return 0.0
    step = 1 + max(scene.valid.shape) // 64
    rows, cols = (np.arange(0, size, step) for size in scene.valid.shape)
    return float((np.hypot(*calibration.field.on_lattice(rows, cols)) * scene.valid[::step, ::step]).max())


def band_notices(scene: Scene, usual: BandModel, models: dict[int, BandModel]) -> list[Notice]:
    """Say how the bands' own `models` depart from the pair's, if any does."""
    indices = [index for index in sorted(models) if scene.usable[index]]
    if all(models[index] == usual for index in indices):
        return []
    shifts = np.subtract([models[index].shift for index in indices], usual.shift).T
    found = []
    jump = None
    if shifts.any():
        found.append(f"lie up to {describe_length(np.hypot(*shifts).max(), scene.grid)} from the others")
    if any(models[index].mtf != usual.mtf for index in indices):
        mtfs = [models[index].mtf_nyquist for index in indices]
        low = f"{min(mtfs):.2f}"
        high = f"{max(mtfs):.2f}"
        found.append(f"have an MTF of {low}" if low == high else f"have an MTF of {low} to {high}")
    steps = np.hypot(*np.diff(shifts))
    if steps.size and steps.max() >= _NOTABLE_STEP * scene.sensor.ratio:
        before, after = (scene.label(indices[steps.argmax() + at]) for at in (0, 1))
        jump = note(
            "bands-aligned",
            f"The cube's bands do not all lie on each other, and each was aligned. The largest step, "
            f"{describe_length(steps.max(), scene.grid)}, is from {before} to {after}, as between two detectors.",
        )
    return notices_from([jump, detail("band-models", f"Single bands {', and '.join(found)}.")])
