"""Where a cube lies on its PAN: the ratio, the offset and the overlap."""

import math

import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.scene.geometry import Axis, Sensor
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.raster import Grid, Raster

RATIOS = range(2, 13)


def place(cube: Raster, pan: Raster, gain: float) -> Sensor:
    """The nominal model of the whole cube on the whole PAN, by their map grids or else by their sizes."""
    if cube.grid and pan.grid:
        steps, corners = _by_grids(cube, cube.grid, pan, pan.grid)
        offsets = [corner + (step - 1) / 2 for corner, step in zip(corners, steps, strict=True)]
    else:
        (_, h, w), (_, height, width) = cube.data.shape, pan.data.shape
        if not (ratio := ratio_of((h, w), (height, width))):
            raise InputError(
                f"{pan.name} ({height} x {width}) must be a whole number of times, from {RATIOS[0]} to "
                f"{RATIOS[-1]}, as large as {cube.name} ({h} x {w}), not {height / h:.3g} x {width / w:.3g}."
            )
        steps, offsets = (ratio, ratio), [ratio // 2 if cube.toolbox_phase else (ratio - 1) / 2] * 2
    rows, cols = map(Axis, cube.data.shape[1:], pan.data.shape[1:], steps, offsets)
    return Sensor(rows, cols, gain)


def ratio_of(coarse: tuple[int, ...], fine: tuple[int, ...]) -> int | None:
    """The whole ratio that two (row, col) sizes have, give or take a few PAN pixels."""
    ratio = round(sum(fine) / sum(coarse))
    # A few pixels are at most a quarter of a pixel for each cube pixel, or less than one cube pixel in all.
    fits = all(
        abs(large - ratio * small) <= max(min(small / 4, max(2 * ratio, 12)), ratio - 1)
        for small, large in zip(coarse, fine, strict=True)
    )
    return ratio if fits and ratio in RATIOS else None


def overlap(sensor: Sensor, cube: str, pan: str) -> Window:
    """The PAN pixels whose centres lie on the cube."""
    spans = []
    for axis in (sensor.rows, sensor.cols):
        edge = axis.offset - axis.step / 2
        start = max(math.ceil(edge - 0.01), 0)
        stop = min(math.floor(edge + axis.step * axis.coarse + 0.01) + 1, axis.fine)
        if stop - start < min(sensor.ratio, axis.fine):
            raise InputError(
                f"{cube} and {pan} do not overlap: the cube starts at row {sensor.rows.offset:.0f}, column "
                f"{sensor.cols.offset:.0f} of a PAN of {sensor.rows.fine} x {sensor.cols.fine} pixels."
            )
        spans.append(slice(start, stop))
    return spans[0], spans[1]


def on_pixels(grid: Grid, of: Grid) -> np.ndarray:
    """The 3 x 3 matrix from (col, row, 1) on `grid` to the same on `of`."""
    first, second = (np.array([*g.transform, 0, 0, 1], float).reshape(3, 3) for g in (grid, of))
    return np.linalg.solve(second, first)


def _by_grids(
    cube: Raster, cube_grid: Grid, pan: Raster, pan_grid: Grid
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The cube's pixel size and outer corner in PAN pixels, each as (row, col)."""
    if cube_grid.crs and pan_grid.crs:
        first, second = CRS.from_user_input(cube_grid.crs), CRS.from_user_input(pan_grid.crs)
        if first != second and _name(first) != _name(second):
            raise InputError(
                f"{cube.name} is in {_name(first)} and {pan.name} in {_name(second)}: reproject one to the other's CRS."
            )
    try:
        (across, skew_x, left), (skew_y, down, top), _ = on_pixels(cube_grid, pan_grid).round(9).tolist()
    except np.linalg.LinAlgError:
        raise InputError(f"{pan.name} has a map grid with pixels of no size.") from None
    if max(abs(skew_x), abs(skew_y)) * max(cube.data.shape[1:]) > 0.5 or min(down, across) <= 0:
        raise InputError(
            f"The grids of {cube.name} and {pan.name} are turned or flipped against each other "
            f"({cube_grid.transform} and {pan_grid.transform}): warp one to the other's orientation."
        )
    ratio = round(down)
    if ratio not in RATIOS or not all(abs(step - ratio) <= 0.1 for step in (down, across)):
        sizes = [math.hypot(grid.transform[0], grid.transform[3]) for grid in (cube_grid, pan_grid)]
        raise InputError(
            f"{cube.name} has pixels of {sizes[0]:g} and {pan.name} of {sizes[1]:g}: their ratio, "
            f"{down:.3g} x {across:.3g}, must be a whole number from {RATIOS[0]} to {RATIOS[-1]}."
        )
    return (down, across), (top, left)


def _name(crs: CRS) -> str:
    code = crs.to_epsg(confidence_threshold=50)
    return f"EPSG:{code}" if code else crs.to_proj4() or crs.to_wkt()
