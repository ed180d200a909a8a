"""Pairing a cube with its PAN. Every check of the pair is made here, before any fusion starts."""

from dataclasses import replace

import numpy as np
import psutil

from napari_rpnn.errors import Doubt, InputError, SceneTooLargeError
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.axes import find_band_axis, put_bands_first
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.overlap import overlap, place
from napari_rpnn.scene.presets import FALLBACK, PRESETS
from napari_rpnn.scene.raster import Raster, check_size
from napari_rpnn.scene.scene import ASSUMED_SPACING_NM, Scene
from napari_rpnn.scene.windows import full_window
from napari_rpnn.settings import Settings

# A run's minimum memory, in bytes a pixel: five images of the PAN's size, and for `rpnn` forty of the cube's.
_PAN_BYTES, _CONTEXT_BYTES = 5 * 4, 40 * 4


def make_scene(cube: Raster, pan: Raster, settings: Settings, wavelengths: np.ndarray | None = None) -> Scene:
    """Pair a cube with its PAN, over the bands and the region that `settings` asks for.

    `wavelengths`, in nm, take the place of the cube's own.
    """
    cube, pan = _order_inputs(cube, pan)
    _check_pan(pan)
    cube = put_bands_first(cube, pan, None if wavelengths is None else len(wavelengths))
    check_size(cube.name, cube.data.shape)
    notes = list(dict.fromkeys(cube.notes + pan.notes))
    preset = PRESETS.get(settings.sensor or cube.sensor or pan.sensor or "", FALLBACK)
    wavelengths = _choose_wavelengths(cube, wavelengths, preset.centres, notes)
    if preset is FALLBACK and wavelengths is not None and not (settings.sensor or cube.sensor or settings.pan_range):
        notes.append("No sensor is named, so the PAN is taken to cover {:g}-{:g} nm.".format(*preset.pan_range))

    sensor = place(cube, pan, settings.gain or preset.gain)
    fine = overlap(sensor, cube.name, pan.name)
    if fine != full_window(sensor.fine) or sensor.cube_window(fine) != full_window(sensor.coarse):
        height, width = (span.stop - span.start for span in fine)
        notes.append(f"The cube and the PAN cover different areas; their overlap is {height} x {width} pixels.")
    if note := _paired_by_size(cube, pan, sensor.ratio):
        notes.append(note)
    fine = _clip_to_region(fine, settings.region)
    _check_memory(fine, pan.name, sensor.ratio, settings.method)
    coarse = sensor.cube_window(fine)

    chosen = np.flatnonzero(bands.select_bands(settings.bands, len(cube.data), wavelengths))
    if wavelengths is not None and (np.diff(wavelengths[chosen]) < 0).any():
        chosen = chosen[np.argsort(wavelengths[chosen], kind="stable")]
        notes.append("The bands are put in order of ascending wavelength.")
    data = nodata.masked(cube.data.select(chosen.tolist(), coarse))
    good = np.ones(len(cube.data), bool) if cube.bad is None else ~cube.bad
    usable = _usable_bands(cube, data, good[chosen])
    all_bands = nodata.masked(cube.data.select(window=coarse))
    zeros = nodata.zeros_in_all_bands(all_bands, chosen[usable], np.setdiff1d(np.flatnonzero(good), chosen))
    if zeros is not None:
        notes.append(f"{zeros.sum():,} pixels of the cube are 0 in every band, and are taken as nodata.")
        data = nodata.masked(data, zeros)
        usable = _usable_bands(cube, data, usable)
    if not usable.all():
        numbers = bands.format_ranges((chosen[~usable] + 1).tolist())
        notes.append(f"Bands that are marked bad, all nodata or constant are interpolated, not sharpened: {numbers}.")

    sensor, valid = sensor.crop(coarse, fine), nodata.valid_pixels(data, np.flatnonzero(usable))
    image = _read_pan(pan, fine, valid[sensor.rows.parents()][:, sensor.cols.parents()], sensor.ratio, notes)
    grid = pan.grid or (cube.grid and cube.grid.window(0, 0, 1 / sensor.ratio))
    if grid and not grid.crs and cube.grid:
        grid = replace(grid, crs=cube.grid.crs)
    return Scene(
        cube=data,
        pan=image,
        sensor=sensor,
        numbers=chosen + 1,
        valid=valid,
        usable=usable,
        wavelengths=None if wavelengths is None else wavelengths[chosen],
        fwhm=None if cube.fwhm is None else cube.fwhm[chosen],
        pan_range=settings.pan_range or preset.pan_range,
        grid=grid and grid.window(fine[0].start, fine[1].start),
        origin=(fine[0].start, fine[1].start),
        pan_shape=pan.data.shape[1:],
        files=tuple(dict.fromkeys(cube.files + pan.files)),
        notes=tuple(notes),
    )


def _order_inputs(cube: Raster, pan: Raster) -> tuple[Raster, Raster]:
    """Return (cube, PAN), swapping the two if the first is a single band with the finer pixels."""
    if len(cube.data) == 1 and all(a >= 1.5 * b for a, b in zip(cube.data.shape[1:], pan.data.shape[1:], strict=True)):
        areas = [abs(np.linalg.det(np.reshape(r.grid.transform, (2, 3))[:, :2])) for r in (cube, pan) if r.grid]
        if len(areas) < 2 or areas[0] < areas[1]:
            return pan, replace(cube, notes=(*cube.notes, f"The inputs were swapped: {cube.name} is taken as the PAN."))
    return cube, pan


def _check_pan(pan: Raster) -> None:
    if len(pan.data) != 1:
        count = pan.data.shape[2 if find_band_axis(pan.name, pan.data.shape, band_count=3).last else 0]
        raise InputError(f"{pan.name} has {count} bands, like a colour picture or a cube, and a PAN must have one.")
    check_size(pan.name, pan.data.shape)


def _paired_by_size(cube: Raster, pan: Raster, ratio: int) -> str | None:
    """Return the note, if one is needed, for a pair in which a geotransform is missing."""
    if cube.grid and pan.grid:
        return None
    (_, rows, cols), (_, height, width) = cube.data.shape, pan.data.shape
    cause = f"Neither {cube.name} nor {pan.name} has a geotransform"
    if cube.grid or pan.grid:
        cause = f"{(pan if cube.grid else cube).name} has no geotransform"
    if (height, width) != (ratio * rows, ratio * cols):
        return Doubt(
            f"{cause}, and {height} x {width} pixels are not exactly {ratio} times {rows} x {cols}, "
            "so the two are assumed to share their top left corner."
        )
    return f"{cause}, so the two are paired by size." if cube.grid or pan.grid else None


def _choose_wavelengths(
    cube: Raster, given: np.ndarray | None, centres: tuple[float, ...], notes: list[str]
) -> np.ndarray | None:
    count, known = len(cube.data), cube.wavelengths if given is None else given
    if known is not None:
        if len(known) != count:
            raise InputError(f"There are {len(known)} wavelengths for the {count} bands of {cube.name}.")
        return np.asarray(known, float)
    if len(centres) == count:
        notes.append(f"{cube.name} has no wavelengths, so those of the sensor's preset are assumed.")
        return np.array(centres, float)
    notes.append(
        f"{cube.name} has no wavelengths, so its bands are assumed to be in order, "
        f"{ASSUMED_SPACING_NM:g} nm apart and inside the PAN's range."
    )
    return None


def _clip_to_region(window: Window, region: tuple[int, int, int, int] | None) -> Window:
    if region is None:
        return window
    rows, cols = (
        slice(max(span.start, start), min(span.stop, start + size))
        for span, start, size in zip(window, region[:2], region[2:], strict=True)
    )
    if rows.start >= rows.stop or cols.start >= cols.stop:
        raise InputError(
            f"region {region} holds none of the pair, which covers rows {window[0].start} to "
            f"{window[0].stop - 1} and columns {window[1].start} to {window[1].stop - 1} of the PAN."
        )
    return rows, cols


def _check_memory(window: Window, name: str, ratio: int, method: str) -> None:
    """Refuse a PAN that cannot fit in this machine's memory, since the system would kill the run with no message."""
    height, width = (span.stop - span.start for span in window)
    per_pixel = _PAN_BYTES + (_CONTEXT_BYTES / ratio**2 if method == "rpnn" else 0)
    needed, present = per_pixel * height * width, psutil.virtual_memory().total
    if needed > present:
        raise SceneTooLargeError(
            f"{name} needs over {needed / 1e9:.0f} GB of memory for its {height} x {width} pixels, and this machine "
            f"has {present / 1e9:.0f} GB"
        )


def _usable_bands(cube: Raster, data: LazyCube, candidates: np.ndarray) -> np.ndarray:
    usable = np.array([candidate and bands.has_contrast(data, index) for index, candidate in enumerate(candidates)])
    if not usable.any():
        raise InputError(f"{cube.name} has no band to sharpen: each one is marked bad, all nodata or constant.")
    return usable


def _read_pan(pan: Raster, window: Window, on_cube: np.ndarray, ratio: int, notes: list[str]) -> np.ndarray:
    image = nodata.mask_markers(pan.data[(0, *window)])
    if (outside := nodata.edge_zeros(image == 0, ratio**2)) is not None:
        image[outside] = np.nan
        notes.append(f"{outside.sum():,} pixels at the PAN's edge are 0, and are taken as nodata.")
    shared = on_cube & np.isfinite(image)
    if not image.min(where=shared, initial=np.inf) < image.max(where=shared, initial=-np.inf):
        raise InputError(f"{pan.name} has no detail: where the cube has values, it is all nodata or constant.")
    return image
