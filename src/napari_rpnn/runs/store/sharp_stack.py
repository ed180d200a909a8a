"""Stacking the sharp image's own bands with the fused ones."""

from dataclasses import replace

import numpy as np

from napari_rpnn.notices import Notice, warning, with_notices
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, take_bands
from napari_rpnn.scene.scene import Scene

# The sharp image is taken to be in other units if its values are this many times the cube's, or the reverse.
_OTHER_UNITS = 3
# Between bands that are further apart than this, in nm, vegetation alone makes a further factor.
_NEAR_NM = 40
_VEGETATION_FACTOR = 10
_SAMPLE_SIDE = 256  # So many pixels a side are enough to tell a band's usual value.


def stack_with_sharp(fused: Raster, scene: Scene) -> tuple[Raster, list[Notice]]:
    """Return both images' bands in order of wavelength, and what to tell the user.

    A sharp band of unknown wavelength is given the middle of the PAN's range, is marked bad, and comes last.
    """
    count = len(fused.data)
    added = len(scene.sharp)
    low, high = scene.pan_range
    is_guess = scene.sharp_wavelengths is None
    by_wavelength = fused.wavelengths is not None and not is_guess
    centres = np.full(added, (low + high) / 2) if scene.sharp_wavelengths is None else scene.sharp_wavelengths
    widths = np.full(added, high - low) if scene.sharp_fwhm is None else scene.sharp_fwhm
    has_widths = fused.fwhm is not None and (is_guess or scene.sharp_fwhm is not None)
    fused_bad = np.zeros(count, bool) if fused.bad is None else fused.bad
    bad = np.r_[fused_bad, np.full(added, is_guess)]
    names = scene.sharp_names or (["PAN"] if added == 1 else [f"sharp {number + 1}" for number in range(added)])
    stack = replace(
        fused,
        data=followed_by_sharp(fused.data, scene),
        wavelengths=None if fused.wavelengths is None else np.r_[fused.wavelengths, centres],
        fwhm=np.r_[fused.fwhm, widths] if has_widths else None,
        bad=bad if bad.any() and fused.wavelengths is not None else None,
        band_names=(*(fused.band_names or [""] * count), *names),
        colours=None,
    )
    order = np.argsort(np.r_[fused.wavelengths, centres], kind="stable") if by_wavelength else np.arange(count + added)
    notices = _unit_warnings(scene, centres)
    provenance = with_notices(fused.provenance or {}, notices)
    provenance["sharp_bands"] = np.flatnonzero(order >= count).tolist()
    return replace(take_bands(stack, order), provenance=provenance), notices


def followed_by_sharp(cube: LazyCube, scene: Scene) -> LazyCube:
    """Return some bands on the result's pixels, and after them the sharp image's, unread."""
    sharp = scene.sharp.select(window=scene.window)

    def read(band: int, rows: slice, cols: slice) -> np.ndarray:
        if band < len(cube):
            return cube.read_window(band, rows, cols)
        image = sharp.read_window(band - len(cube), rows, cols)
        return image if scene.outside is None else np.where(scene.outside[rows, cols], np.float32("nan"), image)

    return LazyCube((len(cube) + len(sharp), *sharp.shape[1:]), read)


def _unit_warnings(scene: Scene, centres: np.ndarray) -> list[Notice]:
    """Compare the sharp band and the cube's band that are nearest in wavelength."""
    distances = np.abs(centres[:, None] - scene.spectrum_centres)
    sharp_band, cube_band = np.unravel_index(distances.argmin(), distances.shape)
    sharp = _usual_value(scene.sharp.select([int(sharp_band)], scene.window))
    cube = _usual_value(scene.spectrum.select([int(cube_band)], scene.sensor.cube_window(scene.window)))
    limit = _OTHER_UNITS if distances.min() < _NEAR_NM else _VEGETATION_FACTOR * _OTHER_UNITS
    if not max(sharp, cube) > limit * min(sharp, cube):
        return []
    text = f"The sharp bands seem to be in other units than the cube: {sharp:.3g} where that has {cube:.3g}."
    return [warning("sharp-units", f"{text} Do not mix the two in an index or a spectrum.")]


def _usual_value(image: LazyCube) -> float:
    step = 1 + max(image.shape[1:]) // _SAMPLE_SIDE
    values = np.abs(image[0, ::step, ::step])
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
