"""Pairing a cube with its PAN. Every check of the pair is made here, before any fusion starts."""

from dataclasses import replace
from functools import partial

import numpy as np
import shapely

from napari_rpnn.backend.memory import memory_limit
from napari_rpnn.errors import InputError, SceneTooLargeError
from napari_rpnn.notices import Notice, note
from napari_rpnn.presets import FALLBACK, PRESETS, Preset
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.area import NO_PIXEL_INSIDE, Area
from napari_rpnn.scene.arranging import arranged
from napari_rpnn.scene.collars import cube_collar_notice, find_collars, may_have_collar
from napari_rpnn.scene.extent import Extent, extent_of, result_geolocation, result_grid
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.masks import on_grid_of, with_masks
from napari_rpnn.scene.placement import MAX_OFFSET, placements, upright
from napari_rpnn.scene.raster import Raster
from napari_rpnn.scene.rims import rims_notice, without_rims
from napari_rpnn.scene.scene import ASSUMED_SPACING_NM, Scene
from napari_rpnn.scene.sharp import open_sharp
from napari_rpnn.scene.spectrum import WHOLE_SPECTRUM, choose_wavelengths, range_around, reference_bands
from napari_rpnn.scene.windows import add_margin, full_window, tiles_in
from napari_rpnn.settings import Settings

_BYTES_PER_PIXEL = 3 * 4  # A run's minimum memory: three float32 images of the result's size.
_CUBE_MARGIN = MAX_OFFSET + 3  # In cube pixels around the PAN: room for a shift, and for interpolation.
_SPECTRUM_BANDS = 48  # The most bands that stand for the whole spectrum.
_WITNESS_BANDS = 8  # How many of the cube's bands are asked whether a flat patch of the PAN is ground.
_DETAIL_TILE_SIDE = 256


def make_scenes(
    cube: Raster,
    pan: Raster,
    settings: Settings,
    wavelengths: np.ndarray | None = None,
    mask: Raster | None = None,
    area: Area | shapely.Geometry | None = None,
) -> list[Scene]:
    """Pair a cube with its PAN, over the bands and the region that `settings` asks for.

    It returns one scene, or two where the images lack geotransforms and their sizes allow two placements.
    `wavelengths`, in nm, take the place of the cube's own. `mask` is nonzero on ground to leave out. `area` is the
    study area on the ground, or its outline on the PAN.
    """
    cube, pan, mask = arranged(cube, pan, settings, wavelengths, mask, for_fusion=True)
    notes = list(dict.fromkeys(cube.notes + pan.notes))
    preset = PRESETS.get(settings.sensor or cube.sensor or pan.sensor or "", FALLBACK)
    cube = replace(cube, wavelengths=choose_wavelengths(cube, wavelengths, preset.centres, notes))
    settings = replace(settings, pan_range=_pan_range(cube, pan, settings, preset, notes))

    mask = on_grid_of(mask, cube)
    cube = replace(cube, mask=on_grid_of(cube.mask, cube))
    cube = upright(cube, placements(cube, pan, preset.mtf_nyquist)[0])
    sensors = placements(cube, pan, settings.gain or preset.mtf_nyquist)
    extents = [extent_of(cube, pan, sensor, settings, area) for sensor in sensors]
    _check_memory(extents[0].window, pan.name)

    one_cube_pixel = sensors[0].whole_ratio ** 2
    sharp, on_collars = open_sharp(pan.data, one_cube_pixel, partial(_cube_on_sharp, cube, sensors[0]))
    pan = replace(pan, data=sharp)
    return [
        _scene(cube, pan, mask, sensor, extent, settings, [*notes, *on_collars])
        for sensor, extent in zip(sensors, extents, strict=True)
    ]


def _pan_range(cube: Raster, pan: Raster, settings: Settings, preset: Preset, notes: list[str]) -> tuple[float, float]:
    """Return the PAN's range in nm: the user's, or else a named sensor's, or else its file's. It adds to `notes`."""
    if settings.pan_range:
        return settings.pan_range
    if len(pan.data) > 1:
        return WHOLE_SPECTRUM
    if settings.sensor or cube.sensor:
        return preset.pan_range
    if pan.wavelengths is not None:
        return range_around(float(pan.wavelengths[0]), None if pan.fwhm is None else float(pan.fwhm[0]))
    if preset is FALLBACK and cube.wavelengths is not None:
        low, high = preset.pan_range
        text = f"No sensor is named, so the PAN is taken to cover {low:g}-{high:g} nm."
        notes.append(note("pan-range-assumed", f"{text} If it does not, set the PAN's range."))
    return preset.pan_range


def _cube_on_sharp(cube: Raster, sensor: Sensor, step: int) -> np.ndarray:
    """Return some of the cube's bands at every `step` pixels of the sharp image, with NaN off it and in its collar."""
    good = np.arange(len(cube.data)) if cube.bad is None or cube.bad.all() else np.flatnonzero(~cube.bad)
    first_half = good[: max(len(good) // 2, _WITNESS_BANDS)]  # Most sharp images see that half of the spectrum.
    values = nodata.masked(cube.data)[bands.evenly_spaced(first_half, _WITNESS_BANDS).tolist()]
    values = values[np.isfinite(values).any((1, 2))]
    if len(values) > 1:
        for collar in find_collars(LazyCube.wrap(values), range(len(values))):
            values = collar.removed_from(LazyCube.wrap(values))[:]

    rows, cols = (np.arange(0, size, step) for size in sensor.fine)
    nearest = np.floor(sensor.sources(rows, cols) + 0.5).astype(int)
    # Every place off the cube falls on a frame of NaN.
    framed = np.pad(values, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    nearest = nearest.clip(-1, np.reshape(sensor.coarse, (2, 1, 1)))
    return framed[:, *(nearest + 1)]


def _scene(
    cube: Raster, pan: Raster, mask: Raster | None, sensor: Sensor, extent: Extent, settings: Settings, notes: list[str]
) -> Scene:
    """Make the scene for one nominal `sensor`."""
    notes += _placement_notes(cube, pan, sensor, extent.shared)
    notes += extent.notes
    coarse = add_margin(sensor.cube_window(extent.shared), _CUBE_MARGIN, sensor.coarse)
    good = np.ones(len(cube.data), bool) if cube.bad is None else ~cube.bad
    chosen = _chosen_bands(cube, settings.bands, notes)
    data, usable = _without_fill(cube, coarse, good, chosen, notes)

    wavelengths = cube.wavelengths
    centres = np.arange(1, len(data) + 1) * ASSUMED_SPACING_NM if wavelengths is None else wavelengths
    order = np.argsort(centres, kind="stable")
    spectrum = bands.spaced_with_contrast(data, order[good[order]], _SPECTRUM_BANDS) or chosen[usable].tolist()
    pan_range = settings.pan_range or FALLBACK.pan_range
    grid = result_grid(cube, pan, sensor)
    rows, cols = extent.window
    scene = Scene(
        cube=data.select(chosen.tolist()),
        sharp=pan.data,
        window=extent.window,
        sensor=sensor.crop(coarse, full_window(sensor.fine)),
        numbers=chosen + 1,
        valid=nodata.valid_pixels(data, chosen[usable]),
        usable=usable,
        wavelengths=None if wavelengths is None else wavelengths[chosen],
        fwhm=None if cube.fwhm is None else cube.fwhm[chosen],
        pan_range=pan_range,
        reference=reference_bands(data, good, wavelengths, pan_range),
        spectrum=data.select(spectrum),
        spectrum_centres=centres[spectrum],
        grid=grid and grid.window(rows.start, cols.start),
        files=tuple(dict.fromkeys(cube.files + pan.files)),
        notes=tuple(notes),
        sharp_wavelengths=pan.wavelengths,
        sharp_fwhm=pan.fwhm,
        sharp_names=pan.band_names,
        acquired=cube.acquired,
        scale=cube.scale,
        geolocation=result_geolocation(cube, pan, sensor),
        flagged=pan.flagged.data if pan.flagged else None,
        band_names=cube.band_names and tuple(cube.band_names[band] for band in chosen),
        colours=cube.colours and tuple(cube.colours[band] for band in chosen),
        outline=extent.outline,
    )
    _check_area(scene, cube.name)
    _check_detail(scene, extent.shared, pan.name)
    return with_masks(scene, extent.shared, cube, pan, coarse, mask)


def _chosen_bands(cube: Raster, spec: str | None, notes: list[str]) -> np.ndarray:
    """Return the indices of the bands that `spec` selects, by ascending wavelength. It adds to `notes`."""
    chosen = np.flatnonzero(bands.select_bands(spec, len(cube.data), cube.wavelengths, cube.band_names))
    if cube.wavelengths is None or not (np.diff(cube.wavelengths[chosen]) < 0).any():
        return chosen
    notes.append(note("bands-sorted", "The bands are put in order of ascending wavelength."))
    return chosen[np.argsort(cube.wavelengths[chosen], kind="stable")]


def _without_fill(
    cube: Raster, window: Window, good: np.ndarray, chosen: np.ndarray, notes: list[str]
) -> tuple[LazyCube, np.ndarray]:
    """Return a window of all bands with NaN for undeclared nodata, and whether each `chosen` one can be sharpened.

    `good` has shape (band,), and is False for a band that is marked bad. It adds to `notes`.
    """
    data = nodata.masked(cube.data.select(window=window))
    usable = _usable_bands(data.select(chosen.tolist()), good[chosen], cube.name)
    if may_have_collar(data, chosen[usable].tolist()):
        # Water can be 0 in every chosen band, so the others are asked too.
        spectrum = bands.spaced_with_contrast(data, np.flatnonzero(good), _SPECTRUM_BANDS)
        for collar in find_collars(data, spectrum or chosen[usable].tolist()):
            notes.append(cube_collar_notice("the cube", collar))
            data = collar.removed_from(data)
            usable = _usable_bands(data.select(chosen.tolist()), usable, cube.name)
    data, with_rims = without_rims(data, chosen[usable].tolist())
    if with_rims:
        notes.append(rims_notice("the cube", with_rims))
    if not usable.all():
        numbers = bands.format_ranges((chosen[~usable] + 1).tolist())
        text = f"Bands that are marked bad, all nodata or constant are interpolated, not sharpened: {numbers}."
        notes.append(note("bad-bands", text))
    return data, usable


def _usable_bands(data: LazyCube, candidates: np.ndarray, name: str) -> np.ndarray:
    """Return for each band whether it is among the `candidates` (band,), and neither empty nor constant."""
    usable = np.array([candidate and bands.has_contrast(data, index) for index, candidate in enumerate(candidates)])
    if not usable.any():
        raise InputError(f"{name} has no band to sharpen: each one is marked bad, all nodata or constant.")
    return usable


def _placement_notes(cube: Raster, pan: Raster, sensor: Sensor, shared: Window) -> list[Notice]:
    notes = []
    if shared != full_window(sensor.fine) or sensor.cube_window(shared) != full_window(sensor.coarse):
        height, width = window_shape(shared)
        text = f"The cube and the PAN cover different areas; their overlap is {height} x {width} pixels."
        notes.append(note("overlap", text))
    if assumption := _paired_by_size(cube, pan, sensor):
        notes.append(note("paired-by-size", assumption))
    return notes


def _paired_by_size(cube: Raster, pan: Raster, sensor: Sensor) -> str | None:
    """Say what is assumed for a pair in which a geotransform is missing. Two plain arrays that nest need no word."""
    if cube.grid and pan.grid:
        return None
    cause = f"Neither {cube.name} nor {pan.name} has a geotransform"
    if cube.grid or pan.grid:
        cause = f"{(pan if cube.grid else cube).name} has no geotransform"
    down, across = sensor.steps
    spanned = np.multiply(sensor.steps, sensor.coarse)
    if not np.allclose(spanned, sensor.fine):
        return f"{cause}, so the two are taken to share their top left corner, at a ratio of {down:g}."
    if down != across or down % 1:
        return f"{cause}, so the two are taken to show the same view, at a ratio of {down:.3g} x {across:.3g}."
    return f"{cause}, so the two are paired by size." if cube.grid or pan.grid else None


def _check_memory(window: Window, name: str) -> None:
    """Refuse a result that cannot fit in this machine's memory, since the system would kill the run with no message."""
    height, width = window_shape(window)
    needed = _BYTES_PER_PIXEL * height * width
    present = memory_limit()
    if needed > present:
        raise SceneTooLargeError(
            f"{name} needs over {needed / 1e9:.0f} GB of memory for its {height} x {width} pixels, and this machine "
            f"allows {present / 1e9:.0f} GB"
        )


def _check_area(scene: Scene, name: str) -> None:
    """Refuse a study area with nothing to fuse in it."""
    if scene.outside is None:
        return
    if scene.outside.all():
        raise InputError(NO_PIXEL_INSIDE)
    if not scene.valid[scene.sensor.cube_window(scene.window)].any():
        raise InputError(f"The study area lies where {name} has only nodata.")


def _check_detail(scene: Scene, shared: Window, name: str) -> None:
    """Refuse a PAN that does not vary anywhere under the cube's valid pixels. Most pass at their first tile."""
    low = np.inf
    high = -np.inf
    last_pixel = np.reshape(scene.valid.shape, (2, 1, 1)) - 1
    for tile in tiles_in(shared, _DETAIL_TILE_SIDE):
        if not scene.valid[scene.sensor.cube_window(tile)].any():
            continue
        rows, cols = (np.arange(span.start, span.stop) for span in tile)
        nearest = np.floor(scene.sensor.sources(rows, cols) + 0.5).astype(int)
        under_valid = scene.valid[*nearest.clip(0, last_pixel)]
        values = scene.sharp[0, *tile][under_valid]
        low = np.fmin.reduce(values, initial=low)
        high = np.fmax.reduce(values, initial=high)
        if low < high:
            return
    raise InputError(f"{name} has no detail: where the cube has values, it is all nodata or constant.")
