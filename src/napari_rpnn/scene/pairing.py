"""Pairing a cube with its PAN. Every check of the pair is made here, before any fusion starts."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from napari_rpnn.backend.memory import memory_limit
from napari_rpnn.errors import InputError, SceneTooLargeError
from napari_rpnn.notices import Notice, note
from napari_rpnn.presets import FALLBACK, PRESETS
from napari_rpnn.scene import bands, nodata
from napari_rpnn.scene.area import Area, clip_to_outline, outline_of
from napari_rpnn.scene.axes import MAX_SHARP_BANDS, put_bands_first
from napari_rpnn.scene.coarser import with_coarser_bands
from napari_rpnn.scene.collars import cube_collar_notice, find_collars, may_have_collar, rims_notice, without_rims
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import LazyCube, Window
from napari_rpnn.scene.masks import on_grid_of, with_masks
from napari_rpnn.scene.orientation import facing
from napari_rpnn.scene.placement import MAX_OFFSET, overlap, placements, upright
from napari_rpnn.scene.raster import Grid, Raster, check_size, geolocation_of
from napari_rpnn.scene.repeated import without_repeats
from napari_rpnn.scene.scene import ASSUMED_SPACING_NM, Scene
from napari_rpnn.scene.sharp import choose_bands, open_sharp
from napari_rpnn.scene.windows import add_margin, full_window, tiles
from napari_rpnn.settings import Settings

_WHOLE_SPECTRUM = (100.0, 20_000.0)
_BYTES_PER_PIXEL = 3 * 4  # A run's minimum memory: three images of the result's size.
# The most bands that are matched against the PAN, from inside its range and from beside it, up to a wavelength in nm.
_REFERENCE_BANDS = 48
_BESIDE_BANDS = 8
_BESIDE_NM = 900
_SPECTRUM_BANDS = 48
_WITNESS_BANDS = 8


@dataclass(frozen=True)
class Extent:
    """The window of the PAN that is `shared` with the cube, the result's `window`, and the study area's `outline`."""

    shared: Window
    window: Window
    outline: shapely.Geometry | None
    notes: list[Notice]


def arranged(
    cube: Raster, pan: Raster, settings: Settings, wavelengths: np.ndarray | None = None, mask: Raster | None = None
) -> tuple[Raster, Raster, Raster | None]:
    """Return the cube, the chosen sharp bands and the mask, with what was swapped, turned or repeated set right."""
    cube, pan = _order_inputs(cube, pan)
    if pan.coarser and cube.grid:
        pan = with_coarser_bands(pan, cube, placements(cube, pan, FALLBACK.mtf_nyquist)[0], settings.pan_bands)
    pan = choose_bands(pan, settings.pan_bands)
    cube = put_bands_first(cube, pan, None if wavelengths is None else len(wavelengths))
    check_size(cube.name, cube.data.shape)
    cube, mask = facing(cube, pan, mask)
    try:
        placements(cube, pan, FALLBACK.mtf_nyquist)
    except InputError:
        cube = without_repeats(cube) or cube
    return cube, pan, mask


def make_scenes(
    cube: Raster,
    pan: Raster,
    settings: Settings,
    wavelengths: np.ndarray | None = None,
    mask: Raster | None = None,
    area: Area | shapely.Geometry | None = None,
) -> list[Scene]:
    """Pair a cube with its PAN, over the bands and the region that `settings` asks for.

    It returns one scene, or two where the images lack geotransforms and their sizes allow two readings.
    `wavelengths`, in nm, take the place of the cube's own. `mask` is nonzero on ground to leave out. `area` is the
    study area on the ground, or its outline on the PAN.
    """
    cube, pan, mask = arranged(cube, pan, settings, wavelengths, mask)
    notes = list(dict.fromkeys(cube.notes + pan.notes))
    preset = PRESETS.get(settings.sensor or cube.sensor or pan.sensor or "", FALLBACK)
    wavelengths = _choose_wavelengths(cube, wavelengths, preset.centres, notes)
    pan_range = settings.pan_range
    if not pan_range and len(pan.data) > 1:
        pan_range = _WHOLE_SPECTRUM
    elif not pan_range and pan.wavelengths is not None and not (settings.sensor or cube.sensor):
        reach = max(60 if pan.fwhm is None else float(pan.fwhm[0]) / 2, 30)
        pan_range = max(float(pan.wavelengths[0]) - reach, 100), min(float(pan.wavelengths[0]) + reach, 20_000)
    elif not pan_range and preset is FALLBACK and wavelengths is not None and not (settings.sensor or cube.sensor):
        covered = "{:g}-{:g} nm".format(*preset.pan_range)
        text = f"No sensor is named, so the PAN is taken to cover {covered}. If it does not, set the PAN's range."
        notes.append(note("pan-range-assumed", text))
    settings = replace(settings, pan_range=pan_range or preset.pan_range)
    mask = on_grid_of(mask, cube)
    cube = replace(cube, mask=on_grid_of(cube.mask, cube))
    cube = upright(replace(cube, wavelengths=wavelengths), placements(cube, pan, preset.mtf_nyquist)[0])

    sensors = placements(cube, pan, settings.gain or preset.mtf_nyquist)
    extents = [extent_of(cube, pan, sensor, settings, area) for sensor in sensors]
    _check_memory(extents[0].window, pan.name)
    sharp, collars = open_sharp(pan.data, sensors[0].whole_ratio ** 2, partial(_cube_on_sharp, cube, sensors[0]))
    notes += collars
    pan = replace(pan, data=sharp)
    return [_scene(cube, pan, mask, *reading, settings, [*notes]) for reading in zip(sensors, extents, strict=True)]


def extent_of(
    cube: Raster, pan: Raster, sensor: Sensor, settings: Settings, area: Area | shapely.Geometry | None
) -> Extent:
    """Find the ground that is to be fused, from the two images' geotransforms alone."""
    shared = overlap(sensor, cube.name, pan.name)
    outline, notes = outline_of(area, _result_grid(cube, pan, sensor), shared) if isinstance(area, Area) else (area, [])
    return Extent(shared, clip_to_outline(clip_to_region(shared, settings.region), outline), outline, notes)


def _cube_on_sharp(cube: Raster, sensor: Sensor, step: int) -> np.ndarray:
    """Return some of the cube's bands at every `step` pixels of the sharp image, with NaN off it and in its collar."""
    good = np.arange(len(cube.data)) if cube.bad is None or cube.bad.all() else np.flatnonzero(~cube.bad)
    near = good[: max(len(good) // 2, _WITNESS_BANDS)]  # Most sharp images see the first half of the spectrum.
    values = nodata.masked(cube.data)[bands.evenly_spaced(near, _WITNESS_BANDS).tolist()]
    values = values[np.isfinite(values).any((1, 2))]
    for collar in find_collars(LazyCube.wrap(values), range(len(values))) if len(values) > 1 else ():
        values = collar.removed_from(LazyCube.wrap(values))[:]
    places = np.floor(sensor.sources(*(np.arange(0, size, step) for size in sensor.fine)) + 0.5).astype(int)
    places = places.clip(-1, np.reshape(sensor.coarse, (2, 1, 1))) + 1
    return np.pad(values, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)[:, *places]


def _scene(
    cube: Raster, pan: Raster, mask: Raster | None, sensor: Sensor, extent: Extent, settings: Settings, notes: list[str]
) -> Scene:
    """Make the scene for one nominal `sensor`."""
    shared = extent.shared
    window = extent.window
    if shared != full_window(sensor.fine) or sensor.cube_window(shared) != full_window(sensor.coarse):
        size = "{} x {} pixels".format(*window_shape(shared))
        notes.append(note("overlap", f"The cube and the PAN cover different areas; their overlap is {size}."))
    if text := _paired_by_size(cube, pan, sensor):
        notes.append(note("paired-by-size", text))
    notes += extent.notes
    coarse = add_margin(sensor.cube_window(shared), MAX_OFFSET + 3, sensor.coarse)
    wavelengths = cube.wavelengths
    pan_range = settings.pan_range or FALLBACK.pan_range

    chosen = np.flatnonzero(bands.select_bands(settings.bands, len(cube.data), wavelengths, cube.band_names))
    if wavelengths is not None and (np.diff(wavelengths[chosen]) < 0).any():
        chosen = chosen[np.argsort(wavelengths[chosen], kind="stable")]
        notes.append(note("bands-sorted", "The bands are put in order of ascending wavelength."))
    data = nodata.masked(cube.data.select(window=coarse))
    good = np.ones(len(cube.data), bool) if cube.bad is None else ~cube.bad
    usable = _usable_bands(cube, data.select(chosen.tolist()), good[chosen])
    # Water can be 0 in every chosen band, so the others are asked too.
    telling = _spaced_bands(data, np.flatnonzero(good), _SPECTRUM_BANDS) or chosen[usable].tolist()
    for collar in find_collars(data, telling) if may_have_collar(data, chosen[usable].tolist()) else ():
        notes.append(cube_collar_notice("the cube", collar))
        data = collar.removed_from(data)
        usable = _usable_bands(cube, data.select(chosen.tolist()), usable)
    data, rims = without_rims(data, chosen[usable].tolist())
    notes += [rims_notice("the cube", rims)] if rims else []
    if not usable.all():
        numbers = bands.format_ranges((chosen[~usable] + 1).tolist())
        text = f"Bands that are marked bad, all nodata or constant are interpolated, not sharpened: {numbers}."
        notes.append(note("bad-bands", text))

    grid = _result_grid(cube, pan, sensor)
    centres = np.arange(1, len(data) + 1) * ASSUMED_SPACING_NM if wavelengths is None else wavelengths
    order = np.argsort(centres, kind="stable")
    spectrum = _spaced_bands(data, order[good[order]], _SPECTRUM_BANDS) or chosen[usable].tolist()
    scene = Scene(
        cube=data.select(chosen.tolist()),
        sharp=pan.data,
        window=window,
        sensor=sensor.crop(coarse, full_window(sensor.fine)),
        numbers=chosen + 1,
        valid=nodata.valid_pixels(data, chosen[usable]),
        usable=usable,
        wavelengths=None if wavelengths is None else wavelengths[chosen],
        fwhm=None if cube.fwhm is None else cube.fwhm[chosen],
        pan_range=pan_range,
        reference=_reference_bands(data, good, wavelengths, pan_range),
        spectrum=data.select(spectrum),
        spectrum_centres=centres[spectrum],
        grid=grid and grid.window(window[0].start, window[1].start),
        files=tuple(dict.fromkeys(cube.files + pan.files)),
        notes=tuple(notes),
        sharp_wavelengths=pan.wavelengths,
        sharp_fwhm=pan.fwhm,
        sharp_names=pan.band_names,
        acquired=cube.acquired,
        scale=cube.scale,
        geolocation=_result_geolocation(cube, pan, sensor, grid),
        flagged=pan.flagged.data if pan.flagged else None,
        band_names=cube.band_names and tuple(cube.band_names[band] for band in chosen),
        colours=cube.colours and tuple(cube.colours[band] for band in chosen),
        outline=extent.outline,
    )
    if scene.outside is not None and scene.outside.all():
        raise InputError("The study area holds no pixel's centre: make it larger than a pixel.")
    if scene.outside is not None and not scene.valid[scene.sensor.cube_window(window)].any():
        raise InputError(f"The study area lies where {cube.name} has only nodata.")
    _check_detail(scene, shared, pan.name)
    return with_masks(scene, shared, cube, pan, coarse, mask)


def _result_geolocation(cube: Raster, pan: Raster, sensor: Sensor, grid: Grid | None) -> Geolocation | None:
    """Return the control points and RPCs of the whole PAN: its own, or the cube's. A geotransform outranks points."""
    of_cube = geolocation_of(cube)
    found = geolocation_of(pan) or (of_cube.resampled(sensor.matrix, sensor.offset) if of_cube and not grid else None)
    if found and grid:
        return Geolocation(rpcs=found.rpcs) if found.rpcs else None
    return found


def _reference_bands(
    data: LazyCube, good: np.ndarray, wavelengths: np.ndarray | None, pan_range: tuple[float, float]
) -> tuple[LazyCube, LazyCube]:
    """Pick the bands that should explain the PAN: those inside its range, and a few beside it in case that is off."""
    order = np.arange(len(data)) if wavelengths is None else np.argsort(wavelengths, kind="stable")
    order = order[good[order]]
    centres = np.full(len(order), pan_range[0]) if wavelengths is None else wavelengths[order]
    inside = (centres >= pan_range[0]) & (centres <= pan_range[1])
    beside = ~inside & (centres < _BESIDE_NM)
    if pan_range == _WHOLE_SPECTRUM:  # Most sharp bands are visible or near infrared, and so on the first detector.
        inside = centres < _BESIDE_NM
        beside = centres >= _BESIDE_NM

    if within := _spaced_bands(data, order[inside], _REFERENCE_BANDS):
        return data.select(within), data.select(_spaced_bands(data, order[beside], _BESIDE_BANDS))
    return data.select(_spaced_bands(data, order, _REFERENCE_BANDS)), data.select([])


def _spaced_bands(data: LazyCube, indices: np.ndarray, count: int) -> list[int]:
    """Pick at most `count` evenly spaced bands of some `indices`, without those that are empty or constant."""
    spaced = bands.evenly_spaced(np.arange(len(indices)), count)
    return [int(index) for index in indices[spaced] if bands.has_contrast(data, int(index))]


def _result_grid(cube: Raster, pan: Raster, sensor: Sensor) -> Grid | None:
    """Return the geotransform and CRS of the whole PAN: its own, or what follows from the cube's."""
    if pan.grid or not cube.grid:
        return pan.grid and replace(pan.grid, crs=pan.grid.crs or (cube.grid.crs if cube.grid else None))
    a, b, c, d, e, f = cube.grid.transform
    down, across = (1 / step for step in sensor.steps)
    return Grid((a * across, b * down, c, d * across, e * down, f), cube.grid.crs)


def _order_inputs(cube: Raster, pan: Raster) -> tuple[Raster, Raster]:
    """Return (cube, sharp image), swapping the two if the first has few bands and the finer pixels."""
    larger = all(a >= 1.5 * b for a, b in zip(cube.data.shape[1:], pan.data.shape[1:], strict=True))
    if (
        len(cube.data) <= MAX_SHARP_BANDS
        and larger
        and (len(cube.data) == 1 or pan.data.shape[2] > MAX_SHARP_BANDS or pan.grid)
    ):
        try:
            placements(pan, cube, FALLBACK.mtf_nyquist)
        except InputError:
            return cube, pan
        swapped = note("inputs-swapped", f"The inputs were swapped: {cube.name} is taken as the PAN.")
        return pan, replace(cube, notes=(*cube.notes, swapped))
    return cube, pan


def _paired_by_size(cube: Raster, pan: Raster, sensor: Sensor) -> str | None:
    """Return the note, if one is needed, for a pair in which a geotransform is missing."""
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


def _choose_wavelengths(
    cube: Raster, given: np.ndarray | None, centres: tuple[float, ...], notes: list[str]
) -> np.ndarray | None:
    count = len(cube.data)
    known = cube.wavelengths if given is None else given
    if known is not None:
        if len(known) != count:
            raise InputError(f"There are {len(known)} wavelengths for the {count} bands of {cube.name}.")
        return np.asarray(known, float)
    if len(centres) == count:
        text = f"{cube.name} has no wavelengths, so the usual ones of its sensor are assumed."
        notes.append(note("wavelengths-of-sensor", text))
        return np.array(centres, float)
    text = (
        f"{cube.name} has no wavelengths, so its bands are assumed to be in order, "
        f"{ASSUMED_SPACING_NM:g} nm apart and inside the PAN's range. Give its wavelengths if you have them."
    )
    notes.append(note("no-wavelengths", text))
    return None


def clip_to_region(window: Window, region: tuple[int, int, int, int] | None) -> Window:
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


def _usable_bands(cube: Raster, data: LazyCube, candidates: np.ndarray) -> np.ndarray:
    usable = np.array([candidate and bands.has_contrast(data, index) for index, candidate in enumerate(candidates)])
    if not usable.any():
        raise InputError(f"{cube.name} has no band to sharpen: each one is marked bad, all nodata or constant.")
    return usable


def _check_detail(scene: Scene, shared: Window, name: str) -> None:
    """Refuse a PAN that does not vary anywhere under the cube's valid pixels. Most pass at their first tile."""
    low, high = np.inf, -np.inf
    for part in tiles(window_shape(shared), 256):
        window = replace(scene, window=shared).on_pan(part)
        coarse = scene.sensor.cube_window(window)
        if scene.valid[coarse].any():
            under = scene.sensor.sources(*(np.arange(span.start, span.stop) for span in window))
            rows, cols = (
                np.floor(at + 0.5).astype(int).clip(0, size - 1)
                for at, size in zip(under, scene.valid.shape, strict=True)
            )
            values = scene.sharp[(0, *window)][scene.valid[rows, cols]]
            low = np.fmin.reduce(values, initial=low)
            high = np.fmax.reduce(values, initial=high)
            if low < high:
                return
    raise InputError(f"{name} has no detail: where the cube has values, it is all nodata or constant.")
