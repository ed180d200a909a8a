"""Making a scene of two rasters: everything about a pair is checked here, once and up front."""

from dataclasses import replace

import numpy as np
import psutil

from napari_rpnn.errors import InputError, SceneTooLargeError
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.overlap import overlap, place, ratio_of
from napari_rpnn.scene.presets import FALLBACK, PRESETS
from napari_rpnn.scene.raster import Raster, check_size
from napari_rpnn.scene.scene import ASSUMED_SPACING_NM, Scene
from napari_rpnn.scene.windows import whole
from napari_rpnn.settings import Settings

# The least that a run holds: five images on the PAN's grid, and for `rpnn` forty maps on the cube's.
_PAN_BYTES, _CONTEXT_BYTES = 5 * 4, 40 * 4


def make_scene(cube: Raster, pan: Raster, settings: Settings, wavelengths: np.ndarray | None = None) -> Scene:
    """Pair a cube with its PAN, over the bands and the region that `settings` asks for.

    `wavelengths`, in nm, take the place of the cube's own.
    """
    notes = list(dict.fromkeys(cube.notes + pan.notes))
    cube, pan = _put_right(cube, pan, notes)
    preset = PRESETS.get(settings.sensor or cube.sensor or pan.sensor or "", FALLBACK)
    wavelengths = _wavelengths(cube, wavelengths, preset.centres, notes)
    if preset is FALLBACK and wavelengths is not None and not (settings.sensor or cube.sensor or settings.pan_range):
        notes.append("No sensor is named, so the PAN is taken to cover {:g}-{:g} nm.".format(*preset.pan_range))

    sensor = place(cube, pan, settings.gain or preset.gain)
    fine = overlap(sensor, cube.name, pan.name)
    if fine != whole(sensor.fine) or sensor.cube_window(fine) != whole(sensor.coarse):
        height, width = (span.stop - span.start for span in fine)
        notes.append(f"The cube and the PAN cover different ground; their overlap is {height} x {width} pixels.")
    if bool(cube.grid) != bool(pan.grid):
        notes.append(f"{(pan if cube.grid else cube).name} has no map grid, so the two are paired by size.")
    fine = _in_region(fine, settings.region)
    _check_memory(fine, pan.name, sensor.ratio, settings.method)
    coarse = sensor.cube_window(fine)

    chosen = np.flatnonzero(bands.choose(settings.bands, len(cube.data), wavelengths))
    if wavelengths is not None and (np.diff(wavelengths[chosen]) < 0).any():
        chosen = chosen[np.argsort(wavelengths[chosen], kind="stable")]
        notes.append("The bands are put in order of ascending wavelength.")
    data = nodata.masked(cube.data.select(chosen.tolist(), coarse))
    usable = _usable(cube, data, np.ones(len(chosen), bool) if cube.bad is None else ~cube.bad[chosen])
    footprint = nodata.footprint(data, np.flatnonzero(usable))
    if footprint is not None:
        notes.append(f"{footprint.sum():,} pixels of the cube are 0 in every band, and are taken as fill.")
        data = nodata.masked(data, footprint)
        usable = _usable(cube, data, usable)
    if not usable.all():
        numbers = bands.format_ranges((chosen[~usable] + 1).tolist())
        notes.append(f"Bands that are marked bad, all fill or constant are interpolated, not sharpened: {numbers}.")

    sensor, valid = sensor.crop(coarse, fine), nodata.ground(data, np.flatnonzero(usable))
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


def _put_right(cube: Raster, pan: Raster, notes: list[str]) -> tuple[Raster, Raster]:
    """Undo the two mix-ups that leave no doubt: a swapped pair, and a cube with its bands last."""
    if len(cube.data) == 1 and all(a >= 1.5 * b for a, b in zip(cube.data.shape[1:], pan.data.shape[1:], strict=True)):
        areas = [abs(np.linalg.det(np.reshape(r.grid.transform, (2, 3))[:, :2])) for r in (cube, pan) if r.grid]
        if len(areas) < 2 or areas[0] < areas[1]:
            cube, pan = pan, cube
            notes.append(f"The inputs were swapped: {pan.name} is taken as the PAN.")
    if len(pan.data) != 1:
        count = 3 if pan.data.shape[2] == 3 < len(pan.data) else len(pan.data)
        raise InputError(f"{pan.name} has {count} bands, like a colour picture or a cube, and a PAN must have one.")
    shape, fine = cube.data.shape, pan.data.shape[1:]
    check_size(pan.name, pan.data.shape)
    told = cube.grid or cube.wavelengths is not None
    if not told and min(shape) > 0 and not ratio_of(shape[1:], fine) and ratio_of(shape[:2], fine):
        cube = replace(cube, data=LazyCube.wrap(np.moveaxis(cube.data[:], 2, 0)))
        notes.append(f"{cube.name} fits the PAN only with its bands on the last axis, and is read so.")
    check_size(cube.name, cube.data.shape)
    return cube, pan


def _wavelengths(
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


def _in_region(window: Window, region: tuple[int, int, int, int] | None) -> Window:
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
    """Refuse a PAN that this machine could never hold, since the system would end the run without a word."""
    height, width = (span.stop - span.start for span in window)
    per_pixel = _PAN_BYTES + (_CONTEXT_BYTES / ratio**2 if method == "rpnn" else 0)
    needed, present = per_pixel * height * width, psutil.virtual_memory().total
    if needed > present:
        raise SceneTooLargeError(
            f"{name} needs over {needed / 1e9:.0f} GB of memory for its {height} x {width} pixels, and this machine "
            f"has {present / 1e9:.0f} GB"
        )


def _usable(cube: Raster, data: LazyCube, candidates: np.ndarray) -> np.ndarray:
    usable = np.array([candidate and bands.varies(data, index) for index, candidate in enumerate(candidates)])
    if not usable.any():
        raise InputError(f"{cube.name} has no band to sharpen: each one is marked bad, all fill or constant.")
    return usable


def _read_pan(pan: Raster, window: Window, on_cube: np.ndarray, ratio: int, notes: list[str]) -> np.ndarray:
    image = nodata.without_markers(pan.data[(0, *window)])
    if (outside := nodata.outer_zeros(image == 0, ratio**2)) is not None:
        image[outside] = np.nan
        notes.append(f"{outside.sum():,} pixels at the PAN's edge are 0, and are taken as fill.")
    shared = on_cube & np.isfinite(image)
    if not image.min(where=shared, initial=np.inf) < image.max(where=shared, initial=-np.inf):
        raise InputError(f"{pan.name} has no detail to give: where the cube has values, it is all fill or constant.")
    return image
