"""Where a cube nominally lies on its PAN: by their geotransforms and CRS, or else by their sizes."""

import math
from dataclasses import replace

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.scene.axes import size_slack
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
_MAX_STEP = 32  # The largest ratio along one axis.
_SAME_SHAPE = 0.12  # By how much two aspect ratios may differ, as a logarithm, and still be one view.
_NEGLIGIBLE = 0.01  # PAN pixels.
# How many points along each side find a footprint, and are fitted between two CRS.
_OUTLINE_POINTS = 65
_BOUNDS_POINTS = 9
_FITTED_POINTS = 25
_BEND_CELLS = 4  # Along each side of the field that holds the bend between two CRS.


def placements(cube: Raster, pan: Raster, mtf_nyquist: float) -> list[Sensor]:
    """Return the nominal models of the whole cube on the whole PAN: one, or two where sizes leave a choice."""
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
    one_pixel = min(1 / h + 1 / w, 2 * _SAME_SHAPE)  # Cropping a tiny cube by a pixel changes its shape by more.
    same_shape = abs(math.log(down / across)) <= max(_SAME_SHAPE, one_pixel)
    if same_shape and _in_range(same_view) and not down == across == ratio:
        found.append(same_view)
    if not found:
        remedy = _remedy(math.sqrt(down * across)) if same_shape else "crop both to the same view"
        raise InputError(
            f"Without geotransforms, {pan.name} ({height} x {width}) must have nearly the shape of {cube.name} "
            f"({h} x {w}) and be {MIN_RATIO} to {MAX_RATIO} times as large, not {down:.3g} x {across:.3g}: {remedy}."
        )
    return found


def overlap(sensor: Sensor, cube: str, pan: str) -> Window:
    """Return the smallest window of the PAN that holds all its pixels whose centres lie on the cube."""
    rows, cols = (np.linspace(0, size, _OUTLINE_POINTS) - 0.5 for size in sensor.coarse)
    footprint = sensor.positions(rows, cols).reshape(2, -1)
    starts = np.ceil(footprint.min(1) - _NEGLIGIBLE).clip(0).astype(int)
    stops = np.minimum(np.floor(footprint.max(1) + _NEGLIGIBLE) + 1, sensor.fine).astype(int)
    one_cube_pixel = np.minimum(sensor.whole_ratio, sensor.fine)
    is_shared = (stops - starts >= one_cube_pixel).all()
    if is_shared and not sensor.separable:  # A rotated cube does not fill its bounding box.
        rows, cols = np.linspace(starts, stops - 1, _OUTLINE_POINTS).T
        sources = sensor.sources(rows, cols).reshape(2, -1).T + 0.5
        is_shared = ((sources > 0) & (sources < sensor.coarse)).all(1).any()
    if not is_shared:
        row, col = footprint[:, 0]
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


def check_transform(name: str, grid: Grid) -> None:
    """Refuse a geotransform that cannot be inverted."""
    if not (np.isfinite(grid.transform).all() and np.linalg.det(_affine(grid))):
        raise InputError(f"{name} has a geotransform with pixels of no size.")


def reproject_pixels(places: np.ndarray, source: Grid, target: Grid, shape: tuple[int, ...]) -> np.ndarray | None:
    """Convert `places` (2, ...) of rows and columns from one grid to that of an image of this `shape`.

    Both count from the outer corner. The result is None if some place cannot be converted between their CRS.
    """
    x, y = source.on_map(places[0].ravel(), places[1].ravel())
    if not same_crs(source, target):
        try:
            x, y = np.array(warp.transform(source.crs, target.crs, x, y))
        except Exception:  # rasterio does not export the classes of GDAL's errors.
            return None
    if not np.isfinite([x, y]).all():
        return None
    x = wrap_longitudes(x, target, shape)
    cols, rows, _ = np.linalg.solve(_affine(target), [x, y, np.ones(len(x))])
    return np.reshape([rows, cols], places.shape)


def _affine(grid: Grid) -> np.ndarray:
    return np.array([*grid.transform, 0, 0, 1], float).reshape(3, 3)


def _whole_ratio(coarse: tuple[int, ...], fine: tuple[int, ...]) -> int | None:
    """Return the whole ratio that two (row, col) sizes have, give or take a few PAN pixels."""
    ratio = round(sum(fine) / sum(coarse))
    sides = zip(coarse, fine, strict=True)
    fits = all(abs(large - ratio * small) <= size_slack(small, ratio) for small, large in sides)
    return ratio if fits and MIN_RATIO <= ratio <= MAX_RATIO else None


def _in_range(sensor: Sensor) -> bool:
    within = MIN_RATIO / _RATIO_SLACK <= sensor.ratio <= MAX_RATIO * _RATIO_SLACK
    return within and min(sensor.steps) >= 1 and max(sensor.steps) <= _MAX_STEP


def _by_grids(sensor: Sensor, cube: Raster, cube_grid: Grid, pan: Raster, pan_grid: Grid) -> Sensor:
    check_transform(cube.name, cube_grid)
    check_transform(pan.name, pan_grid)
    fields: tuple[ShiftField, ...] = ()
    if same_crs(cube_grid, pan_grid):
        west, _, east, _ = pan_grid.bounds(sensor.fine)
        centre = (west + east) / 2
        # One image's longitudes may run from 0 to 360, and the other's from -180 to 180.
        turns = float(wrap_longitudes(np.array(centre), cube_grid, sensor.coarse)) - centre
        wrapped = Grid.of(Affine.translation(turns, 0) @ pan_grid.affine, pan_grid.crs)
        pixels = pixel_transform(cube_grid, wrapped)
    else:
        pixels, fields = _across_crs(sensor, cube, cube_grid, pan, pan_grid)
    (across, skew_x, left), (skew_y, down, top), _ = pixels.round(9).tolist()
    if max(abs(skew_x), abs(skew_y)) * max(sensor.coarse) < _NEGLIGIBLE:
        skew_x = skew_y = 0
    # From outer corners to pixel centres.
    offset = top + (down + skew_y - 1) / 2, left + (across + skew_x - 1) / 2
    sensor = replace(sensor, matrix=((down, skew_y), (skew_x, across)), offset=offset, fields=fields)
    if not _in_range(sensor):
        raise InputError(
            f"The pixels of {cube.name} are {sensor.steps[0]:.3g} x {sensor.steps[1]:.3g} times as large as those of "
            f"{pan.name}, and the ratio must be from {MIN_RATIO} to {MAX_RATIO}: {_remedy(max(sensor.steps))}."
        )
    return sensor


def _remedy(ratio: float) -> str:
    """Say what to do about a ratio that is refused."""
    if ratio > MAX_RATIO:
        percent = math.floor(100 * MAX_RATIO / ratio * 10) / 10
        return f"reduce the sharp image first, as by gdal_translate -r average -outsize {percent:g}% {percent:g}%"
    if ratio < 1 / MIN_RATIO:
        return "give the cube first, and the sharp image second"
    return (
        "if the cube was resampled to the sharp image's pixels, give it as it was delivered, "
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

    def reprojected(places: np.ndarray, source: Grid, target: Grid, shape: tuple[int, int]) -> np.ndarray:
        converted = reproject_pixels(places, source, target, shape)
        if converted is None:
            cube_crs, pan_crs = (crs_name(CRS.from_user_input(grid.crs)) for grid in (cube_grid, pan_grid))
            raise InputError(
                f"{cube.name} is in {cube_crs} and {pan.name} in {pan_crs}, and their coordinates cannot be "
                "converted into each other: check that each CRS is right."
            )
        return converted

    # Only the part of the cube near the PAN is fitted, since a projection bends without limit far from its zone.
    over_pan = _lattice(*np.linspace((0, 0), sensor.fine, _BOUNDS_POINTS).T)
    pan_on_cube = reprojected(over_pan, pan_grid, cube_grid, sensor.coarse)
    low = np.floor(pan_on_cube.min((1, 2)) - 2 * MAX_OFFSET).clip(0, np.subtract(sensor.coarse, 1))
    high = np.ceil(pan_on_cube.max((1, 2)) + 2 * MAX_OFFSET).clip(low + 1, sensor.coarse)
    rows, cols = np.linspace(low, high, _FITTED_POINTS).T
    on_cube = _lattice(rows, cols)
    on_pan = reprojected(on_cube, cube_grid, pan_grid, sensor.fine)

    sources = _homogeneous(on_cube)
    targets = _homogeneous(on_pan)
    pixels = np.linalg.lstsq(sources.T, targets.T, rcond=None)[0].T
    missed_across, missed_down, _ = targets - pixels @ sources
    missed = np.reshape([missed_down, missed_across], on_pan.shape)
    if np.abs(missed).max() < _NEGLIGIBLE:
        return pixels.round(7), ()
    field = ShiftField.zero(tuple(high - low), 1, _BEND_CELLS).crop(*-low)
    fit_down = np.linalg.pinv(field.basis(0, rows - 0.5))
    fit_across = np.linalg.pinv(field.basis(1, cols - 0.5))
    return pixels, (field.with_points(fit_down @ missed @ fit_across.T),)


def _lattice(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the crossings of n `rows` and m `cols`: shape (2, n, m)."""
    return np.stack(np.meshgrid(rows, cols, indexing="ij"))


def _homogeneous(places: np.ndarray) -> np.ndarray:
    """Convert n places of rows and columns, (2, ...), to (col, row, 1) of shape (3, n)."""
    rows, cols = places.reshape(2, -1)
    return np.stack([cols, rows, np.ones(len(rows))])


def crs_name(crs: CRS) -> str:
    code = crs.to_epsg(confidence_threshold=50)
    return f"EPSG:{code}" if code else crs.to_proj4() or crs.to_wkt()
