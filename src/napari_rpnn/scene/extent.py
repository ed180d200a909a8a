"""The ground that is to be fused, and where the result lies on the map. No pixel is read for either."""

from dataclasses import dataclass, replace

import shapely

from napari_rpnn.errors import InputError
from napari_rpnn.notices import Notice
from napari_rpnn.scene.area import Area, clip_to_outline, outline_of
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.geometry import Sensor, window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.placement import overlap
from napari_rpnn.scene.raster import Grid, Raster, geolocation_of
from napari_rpnn.scene.windows import intersection
from napari_rpnn.settings import Settings


@dataclass(frozen=True)
class Extent:
    """The window of the PAN that is `shared` with the cube, the result's `window`, and the study area's `outline`."""

    shared: Window
    window: Window
    outline: shapely.Geometry | None
    notes: list[Notice]


def extent_of(
    cube: Raster, pan: Raster, sensor: Sensor, settings: Settings, area: Area | shapely.Geometry | None
) -> Extent:
    """Find the ground that is to be fused. `area` is the study area on the ground, or its outline on the PAN."""
    shared = overlap(sensor, cube.name, pan.name)
    outline = area
    notes: list[Notice] = []
    if isinstance(area, Area):
        outline, notes = outline_of(area, result_grid(cube, pan, sensor), shared)
    window = _clip_to_region(shared, settings.region)
    window = clip_to_outline(window, outline)
    return Extent(shared, window, outline, notes)


def result_grid(cube: Raster, pan: Raster, sensor: Sensor) -> Grid | None:
    """Return the geotransform and CRS of the whole PAN: its own, or what follows from the cube's."""
    if not cube.grid:
        return pan.grid
    if pan.grid:
        return replace(pan.grid, crs=pan.grid.crs or cube.grid.crs)
    a, b, c, d, e, f = cube.grid.transform
    down, across = (1 / step for step in sensor.steps)
    return Grid((a * across, b * down, c, d * across, e * down, f), cube.grid.crs)


def result_geolocation(cube: Raster, pan: Raster, sensor: Sensor) -> Geolocation | None:
    """Return the control points and RPCs of the whole PAN: its own, or the cube's. A geotransform outranks points."""
    of_pan = geolocation_of(pan)
    if cube.grid or pan.grid:
        return Geolocation(rpcs=of_pan.rpcs) if of_pan and of_pan.rpcs else None
    if of_pan:
        return of_pan
    of_cube = geolocation_of(cube)
    return of_cube.resampled(sensor.matrix, sensor.offset) if of_cube else None


def _clip_to_region(window: Window, region: tuple[int, int, int, int] | None) -> Window:
    if region is None:
        return window
    top, left, height, width = region
    inside = intersection(window, (slice(top, top + height), slice(left, left + width)))
    if min(window_shape(inside)) < 1:
        rows, cols = window
        raise InputError(
            f"region {region} holds none of the pair, which covers rows {rows.start} to "
            f"{rows.stop - 1} and columns {cols.start} to {cols.stop - 1} of the PAN."
        )
    return inside
