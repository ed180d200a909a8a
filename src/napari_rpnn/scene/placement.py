"""Where a cube nominally lies on its PAN: by their geotransforms and CRS, or else by their sizes."""

import math
from dataclasses import replace

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.scene.field import ShiftField
from napari_rpnn.scene.geometry import Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.orientation import Orientation, reorient
from napari_rpnn.scene.raster import Grid, Raster

MIN_RATIO = 1.5
MAX_RATIO = 20
#: How many cube pixels from its nominal position a cube is looked for.
MAX_OFFSET = 15
# Pixel sizes are often rounded, and pixels in degrees are oblong on the ground.
_RATIO_SLACK = 1.05
_MAX_STEP = 32
_SAME_SHAPE = 0.12  # By how much two aspect ratios may differ, as a logarithm, and still be one view.
_NEGLIGIBLE = 0.01  # PAN pixels.


def placements(cube: Raster, pan: Raster, mtf_nyquist: float) -> list[Sensor]:
    """Return the nominal models of the whole cube on the whole PAN: one, or two where sizes allow two readings."""
    _, h, w = cube.data.shape
    _, height, width = pan.data.shape
    sensor = Sensor((h, w), (height, width), ((1, 0), (0, 1)), (0, 0), (mtf_nyquist, mtf_nyquist))
    if cube.grid and pan.grid:
        return [_by_grids(sensor, cube, cube.grid, pan, pan.grid)]
    found = []
    if ratio := _whole_ratio((h, w), (height, width)):
        centre = ratio // 2 if cube.toolbox_phase else (ratio - 1) / 2
        found.append(replace(sensor, matrix=((ratio, 0), (0, ratio)), offset=(centre, centre)))
    down, across = height / h, width / w
    same_view = replace(sensor, matrix=((down, 0), (0, across)), offset=((down - 1) / 2, (across - 1) / 2))
    same_shape = abs(math.log(down / across)) <= max(_SAME_SHAPE, min(1 / h + 1 / w, 2 * _SAME_SHAPE))
    if same_shape and _in_range(same_view) and not down == across == ratio:
        found.append(same_view)
    if not found:
        raise InputError(
            f"Without geotransforms, {pan.name} ({height} x {width}) must have nearly the shape of {cube.name} "
            f"({h} x {w}) and be {MIN_RATIO} to {MAX_RATIO} times as large, not {down:.3g} x {across:.3g}"
            f"{_remedy(math.sqrt(down * across)) if same_shape else ': crop both to the same view'}."
        )
    return found


def overlap(sensor: Sensor, cube: str, pan: str) -> Window:
    """Return the smallest window of the PAN that holds all its pixels whose centres lie on the cube."""
    outline = sensor.positions(*(np.linspace(0, size, 65) - 0.5 for size in sensor.coarse)).reshape(2, -1)
    starts = np.ceil(outline.min(1) - _NEGLIGIBLE).clip(0).astype(int)
    stops = np.minimum(np.floor(outline.max(1) + _NEGLIGIBLE) + 1, sensor.fine).astype(int)
    shared = (stops - starts >= np.minimum(sensor.whole_ratio, sensor.fine)).all()
    if shared and not sensor.separable:  # A rotated cube does not fill its bounding box.
        sources = sensor.sources(*np.linspace(starts, stops - 1, 65).T)
        shared = (np.abs(sources.T - np.subtract(sensor.coarse, 1) / 2) < np.divide(sensor.coarse, 2)).all(-1).any()
    if not shared:
        row, col = outline[:, 0]
        raise InputError(
            f"{cube} and {pan} do not overlap: the cube starts at row {row:.0f}, column {col:.0f} of a PAN of "
            f"{sensor.fine[0]} x {sensor.fine[1]} pixels."
        )
    return slice(int(starts[0]), int(stops[0])), slice(int(starts[1]), int(stops[1]))


def upright(cube: Raster, sensor: Sensor) -> Raster:
    """Return the cube transposed and flipped, unread, so that its axes are the nearest to the PAN's."""
    if not cube.grid:
        return cube
    matrix = np.array(sensor.matrix)
    transpose = bool(abs(matrix[0, 1] * matrix[1, 0]) > abs(matrix[0, 0] * matrix[1, 1]))
    down, across = np.diag(matrix[:, ::-1] if transpose else matrix).tolist()
    return reorient(cube, Orientation(transpose, flip_rows=down < 0, flip_cols=across < 0))


def pixel_transform(grid: Grid, to: Grid) -> np.ndarray:
    """Return the 3 x 3 matrix from (col, row, 1) on `grid` to the same on another of the same CRS."""
    return np.linalg.solve(_affine(to), _affine(grid))


def _affine(grid: Grid) -> np.ndarray:
    return np.array([*grid.transform, 0, 0, 1], float).reshape(3, 3)


def _whole_ratio(coarse: tuple[int, ...], fine: tuple[int, ...]) -> int | None:
    """Return the whole ratio that two (row, col) sizes have, give or take a few PAN pixels."""
    ratio = round(sum(fine) / sum(coarse))
    # A few pixels are at most a quarter of a pixel for each cube pixel, or less than one cube pixel in all.
    fits = all(
        abs(large - ratio * small) <= max(min(small / 4, max(2 * ratio, 12)), ratio - 1)
        for small, large in zip(coarse, fine, strict=True)
    )
    return ratio if fits and MIN_RATIO <= ratio <= MAX_RATIO else None


def _in_range(sensor: Sensor) -> bool:
    within = MIN_RATIO / _RATIO_SLACK <= sensor.ratio <= MAX_RATIO * _RATIO_SLACK
    return within and min(sensor.steps) >= 1 and max(sensor.steps) <= _MAX_STEP


def _by_grids(sensor: Sensor, cube: Raster, cube_grid: Grid, pan: Raster, pan_grid: Grid) -> Sensor:
    for raster, grid in ((cube, cube_grid), (pan, pan_grid)):
        if not (np.isfinite(grid.transform).all() and np.linalg.det(_affine(grid))):
            raise InputError(f"{raster.name} has a geotransform with pixels of no size.")
    fields: tuple[ShiftField, ...] = ()
    if same_crs(cube_grid, pan_grid):
        west, _, east, _ = pan_grid.bounds(sensor.fine)
        centre = (west + east) / 2
        turns = float(wrap_longitudes(np.array(centre), cube_grid, sensor.coarse)) - centre
        pixels = pixel_transform(cube_grid, Grid.of(Affine.translation(turns, 0) @ pan_grid.affine, pan_grid.crs))
    else:
        pixels, fields = _across_crs(sensor, cube, cube_grid, pan, pan_grid)
    (across, skew_x, left), (skew_y, down, top), _ = pixels.round(9).tolist()
    if max(abs(skew_x), abs(skew_y)) * max(sensor.coarse) < _NEGLIGIBLE:
        skew_x = skew_y = 0
    offset = top + (down + skew_y - 1) / 2, left + (across + skew_x - 1) / 2
    sensor = replace(sensor, matrix=((down, skew_y), (skew_x, across)), offset=offset, fields=fields)
    if not _in_range(sensor):
        raise InputError(
            f"The pixels of {cube.name} are {sensor.steps[0]:.3g} x {sensor.steps[1]:.3g} times as large as those of "
            f"{pan.name}, and the ratio must be from {MIN_RATIO} to {MAX_RATIO}{_remedy(max(sensor.steps))}."
        )
    return sensor


def _remedy(ratio: float) -> str:
    """Return the end of a sentence that refuses a ratio."""
    if ratio > MAX_RATIO:
        percent = math.floor(100 * MAX_RATIO / ratio * 10) / 10
        return f": reduce the sharp image first, as by gdal_translate -r average -outsize {percent:g}% {percent:g}%"
    if ratio < 1 / MIN_RATIO:
        return ": give the cube first, and the sharp image second"
    return (
        ": if the cube was resampled to the sharp image's pixels, give it as it was delivered, "
        "or bring it back to its own pixel size, as by gdalwarp -r average -tr"
    )


def wrap_longitudes(x: np.ndarray, grid: Grid, shape: tuple[int, ...]) -> np.ndarray:
    """Move longitudes by whole turns, to where an image of this `shape` on a `grid` in degrees has them."""
    if not (grid.crs and CRS.from_user_input(grid.crs).is_geographic):
        return x
    west, _, east, _ = grid.bounds(shape)
    return x - 360 * np.round((x - (west + east) / 2) / 360)


def same_crs(first: Grid, second: Grid) -> bool:
    """Check whether two grids share their CRS. One that names none is taken to have the other's."""
    if not (first.crs and second.crs):
        return True
    one = CRS.from_user_input(first.crs)
    other = CRS.from_user_input(second.crs)
    return one == other or crs_name(one) == crs_name(other)


def _across_crs(
    sensor: Sensor, cube: Raster, cube_grid: Grid, pan: Raster, pan_grid: Grid
) -> tuple[np.ndarray, tuple[ShiftField, ...]]:
    """Return the affine map that is nearest to the reprojection, as `pixel_transform` does, and what it misses."""

    def reproject(cols: np.ndarray, rows: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
        cols, rows = (axis.ravel() for axis in np.meshgrid(cols, rows))
        x, y, ones = _affine(source) @ [cols, rows, np.ones(len(rows))]
        try:
            x, y = map(np.array, warp.transform(source.crs, target.crs, x, y))
            if not np.isfinite([x, y]).all():
                raise ValueError
        except Exception as error:  # rasterio does not export the classes of GDAL's errors.
            names = [crs_name(CRS.from_user_input(grid.crs)) for grid in (cube_grid, pan_grid)]
            raise InputError(
                f"{cube.name} is in {names[0]} and {pan.name} in {names[1]}, and their coordinates cannot be "
                "converted into each other: check that each CRS is right."
            ) from error
        x = wrap_longitudes(x, target, sensor.coarse if target is cube_grid else sensor.fine)
        return np.linalg.solve(_affine(target), [x, y, ones])

    # Only the part of the cube near the PAN is fitted, since a projection bends without limit far from its zone.
    seen = reproject(np.linspace(0, sensor.fine[1], 9), np.linspace(0, sensor.fine[0], 9), pan_grid, cube_grid)[1::-1]
    low = np.floor(seen.min(1) - 2 * MAX_OFFSET).clip(0, np.subtract(sensor.coarse, 1))
    high = np.ceil(seen.max(1) + 2 * MAX_OFFSET).clip(low + 1, sensor.coarse)
    rows, cols = np.linspace(low, high, 25).T
    places = reproject(cols, rows, cube_grid, pan_grid)
    corners = np.stack([*(axis.ravel() for axis in np.meshgrid(cols, rows)), np.ones(places.shape[1])])
    pixels = np.linalg.lstsq(corners.T, places.T, rcond=None)[0].T
    missed = (places - pixels @ corners)[1::-1].reshape(2, len(rows), len(cols))
    if np.abs(missed).max() < _NEGLIGIBLE:
        return pixels.round(7), ()
    field = ShiftField.zero(tuple(high - low), 1, 4).crop(*-low)
    down, across = (np.linalg.pinv(field.basis(axis, at - 0.5)) for axis, at in enumerate((rows, cols)))
    return pixels, (field.with_points(down @ missed @ across.T),)


def crs_name(crs: CRS) -> str:
    code = crs.to_epsg(confidence_threshold=50)
    return f"EPSG:{code}" if code else crs.to_proj4() or crs.to_wkt()
