"""The spectral side of a pair: the cube's wavelengths, the PAN's range, and the bands that are matched against it."""

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.notices import note
from napari_rpnn.scene.bands import spaced_with_contrast
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.scene import ASSUMED_SPACING_NM

#: The range in nm that stands for a sharp image of several bands.
WHOLE_SPECTRUM = (100.0, 20_000.0)
# How far a PAN is taken to reach on each side of its stated centre: if it states no width, and at least.
_USUAL_REACH_NM = 60
_LEAST_REACH_NM = 30
# The most bands that are matched against the PAN, from inside its range and from beside it.
_INSIDE_BANDS = 48
_BESIDE_BANDS = 8
# Up to here, bands come from the cube's first detector, and so share their blur and shift.
_FIRST_DETECTOR_NM = 900


def choose_wavelengths(
    cube: Raster, given: np.ndarray | None, of_sensor: tuple[float, ...], notes: list[str]
) -> np.ndarray | None:
    """Return the centres in nm: those `given`, or else the cube's own, or else its sensor's. It adds to `notes`."""
    count = len(cube.data)
    known = cube.wavelengths if given is None else given
    if known is not None:
        if len(known) != count:
            raise InputError(f"There are {len(known)} wavelengths for the {count} bands of {cube.name}.")
        return np.asarray(known, float)
    if len(of_sensor) == count:
        text = f"{cube.name} has no wavelengths, so the usual ones of its sensor are assumed."
        notes.append(note("wavelengths-of-sensor", text))
        return np.array(of_sensor, float)
    text = (
        f"{cube.name} has no wavelengths, so its bands are assumed to be in order, "
        f"{ASSUMED_SPACING_NM:g} nm apart and inside the PAN's range. Give its wavelengths if you have them."
    )
    notes.append(note("no-wavelengths", text))
    return None


def range_around(centre: float, fwhm: float | None) -> tuple[float, float]:
    """Return the range of a PAN from the centre and width that its file states, all in nm."""
    reach = _USUAL_REACH_NM if fwhm is None else max(fwhm / 2, _LEAST_REACH_NM)
    shortest, longest = WHOLE_SPECTRUM
    return max(centre - reach, shortest), min(centre + reach, longest)


def reference_bands(
    cube: LazyCube, good: np.ndarray, wavelengths: np.ndarray | None, pan_range: tuple[float, float]
) -> tuple[LazyCube, LazyCube]:
    """Pick the bands that should explain the PAN: those inside its range, and a few beside it in case that is off.

    `good` has shape (band,), and is False for a band that is marked bad.
    """
    low, high = pan_range
    centres = np.full(len(cube), low) if wavelengths is None else wavelengths
    order = np.argsort(centres, kind="stable")
    order = order[good[order]]
    centres = centres[order]
    on_first_detector = centres < _FIRST_DETECTOR_NM
    if pan_range == WHOLE_SPECTRUM:  # Most sharp bands are visible or near infrared.
        is_inside = on_first_detector
        is_beside = ~on_first_detector
    else:
        is_inside = (centres >= low) & (centres <= high)
        is_beside = ~is_inside & on_first_detector

    if inside := spaced_with_contrast(cube, order[is_inside], _INSIDE_BANDS):
        beside = spaced_with_contrast(cube, order[is_beside], _BESIDE_BANDS)
        return cube.select(inside), cube.select(beside)
    return cube.select(spaced_with_contrast(cube, order, _INSIDE_BANDS)), cube.select([])
