"""A study area: from polygons on the ground to an outline on the sharp image, and the pixels inside it.

An outline is a shapely geometry in the (col, row) of the whole sharp image, counted from its outer corner. A pixel is
inside if its centre is, as in GDAL and QGIS.
"""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from rasterio import warp
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.notices import Notice, note
from napari_rpnn.scene.features import (
    Feature,
    describe_bounds,
    describe_extent,
    in_pixels,
    on_map,
    with_known_crs,
)
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.raster import Grid

# Outlines are rounded to this part of a pixel, so that a record holds them exactly, and in few digits.
_PRECISION = 1e-4
_MOST_VERTICES = 60_000  # What an export's record has room for.
_SEGMENTS = 256  # A straight edge bends in another CRS, so one across the scene is split into so many.
_WHOLE = 0.999  # An area that keeps this share of itself was only rounded, and not cut.
# In pixels: the first and the last tolerance with which an outline of too many vertices is simplified.
_FINEST_TOLERANCE = 0.01
_COARSEST_TOLERANCE = 1
_SURROUNDINGS = 0.01  # Of the scene's size.

NO_PIXEL_INSIDE = "The study area holds no pixel's centre: make it larger than a pixel."


@dataclass(frozen=True)
class Area:
    """Some `polygons`, and the `name` by which messages call them."""

    name: str
    polygons: tuple[Feature, ...]


def outline_of(area: Area, grid: Grid | None, shared: Window) -> tuple[shapely.Geometry, list[Notice]]:
    """Return the part of an area in the `shared` window of a sharp image on this `grid`, and what to tell the user."""
    if grid is None:
        raise InputError(f"The images have no geotransform, so {area.name} cannot be placed: give a region in pixels.")
    rows, cols = shared
    shared_grid = grid.window(rows.start, cols.start)
    shape = window_shape(shared)
    polygons = with_known_crs(area.polygons, shared_grid)
    parts = []
    is_cut = False
    for crs in dict.fromkeys(polygon.crs for polygon in polygons):
        whole = _merged([polygon.geometry for polygon in polygons if polygon.crs == crs])
        near = _near_scene(whole, crs, shared_grid, shape)
        is_cut |= near.area < _WHOLE * whole.area
        parts.append(in_pixels(on_map(near, crs, shared_grid), grid))
    placed = _merged(parts)
    outline = _rounded(placed & shapely.box(cols.start, rows.start, cols.stop, rows.stop))
    if outline.is_empty:
        crs = polygons[0].crs
        bounds = shapely.total_bounds([polygon.geometry for polygon in polygons if polygon.crs == crs])
        raise InputError(
            f"The study area is off the scene: {area.name} covers {describe_bounds(bounds, crs)}, and the scene "
            f"{describe_extent(shared_grid, shape)}."
        )
    notes = []
    if is_cut or outline.area < _WHOLE * placed.area:
        notes.append(note("area-cut", f"Part of {area.name} lies off the scene, and is left out."))
    outline, tolerance = _simplified(outline, area.name)
    if tolerance:
        text = f"The outline of {area.name} was simplified, by at most {2 * tolerance:g} pixels."
        notes.append(note("area-simplified", text))
    return outline, notes


def clip_to_outline(window: Window, outline: shapely.Geometry | None) -> Window:
    """Return the smallest part of a window of the sharp image that holds the centres within the outline's bounds."""
    if outline is None:
        return window
    rows, cols = window
    inside = outline & shapely.box(cols.start, rows.start, cols.stop, rows.stop)
    if not inside.area:
        raise InputError("The study area and the region share no ground: give only one of them.")
    left, top, right, bottom = (math.ceil(edge - 0.5) for edge in inside.bounds)
    if top >= bottom or left >= right:
        raise InputError(NO_PIXEL_INSIDE)
    return slice(top, bottom), slice(left, right)


def outline_to_text(outline: shapely.Geometry) -> str:
    """Return the WKT from which `shapely.from_wkt` makes the very same outline."""
    return shapely.to_wkt(outline, rounding_precision=round(-math.log10(_PRECISION)))


def _simplified(outline: shapely.Geometry, name: str) -> tuple[shapely.Geometry, float]:
    """Return an outline of at most `_MOST_VERTICES`, and the last of the doubling tolerances that it took, or 0."""
    tolerance = 0.0
    while shapely.get_num_coordinates(outline) > _MOST_VERTICES:
        tolerance = max(2 * tolerance, _FINEST_TOLERANCE)
        if tolerance > _COARSEST_TOLERANCE:
            raise InputError(f"The study area {name} has over {_MOST_VERTICES:,} corners: use fewer polygons.")
        outline = _rounded(outline.simplify(tolerance))
    return outline, tolerance


def _merged(geometries: list[shapely.Geometry]) -> shapely.Geometry:
    """Join polygons. Those drawn by hand often cross themselves or each other."""
    return shapely.union_all(shapely.make_valid(geometries, method="structure", keep_collapsed=False))


def _rounded(geometry: shapely.Geometry) -> shapely.Geometry:
    """Return the polygons of a geometry in the one form that they also have after a trip through a record."""
    parts = shapely.get_parts(shapely.set_precision(geometry, _PRECISION))
    polygons = shapely.MultiPolygon([part for part in parts if part.area]).simplify(0)
    return shapely.from_wkt(outline_to_text(shapely.normalize(polygons)))


def _near_scene(polygon: shapely.Geometry, crs: str | None, grid: Grid, shape: tuple[int, int]) -> shapely.Geometry:
    """Cut a polygon to the scene's surroundings, since a projection fails far from its zone."""
    if not (crs and grid.crs):
        return polygon
    try:
        bounds = warp.transform_bounds(grid.crs, crs, *grid.bounds(shape))
    except Exception as error:  # rasterio does not export the classes of GDAL's errors.
        raise InputError("The study area's CRS cannot be converted to the scene's: check both.") from error
    if not np.isfinite(bounds).all():
        return shapely.Polygon()
    west, south, east, north = bounds
    if east < west:  # The scene crosses the antimeridian.
        east += 360
    turns = (-360, 0, 360) if CRS.from_user_input(crs).is_geographic else (0,)
    size = max(east - west, north - south)
    around = [shapely.box(west + turn, south, east + turn, north).buffer(_SURROUNDINGS * size) for turn in turns]
    return shapely.segmentize(polygon & shapely.union_all(around), size / _SEGMENTS)
