"""Points, lines and polygons on the ground, and bringing them onto an image's map and pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS
from rasterio.features import geometry_mask
from shapely.affinity import translate

from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.placement import crs_name, same_crs, wrap_longitudes
from napari_rpnn.scene.raster import MAX_SIDE, Grid

#: Longitude and latitude on WGS 84, in that order.
DEGREES = "EPSG:4326"
#: In place of a CRS: the (col, row) of the image at hand, with 0 at the centre of its first pixel.
PIXELS = "pixels"
#: West, south, east and north.
Bounds = Sequence[float]


@dataclass(frozen=True)
class Feature:
    """A shapely `geometry` with its `name`, which may be empty, and its `crs`, if its source states one."""

    geometry: shapely.Geometry
    name: str = ""
    crs: str | None = None


def with_known_crs(features: Sequence[Feature], grid: Grid) -> list[Feature]:
    """Give the features that state no CRS either longitude and latitude, or else the CRS of the `grid`."""
    places = shapely.get_coordinates([feature.geometry for feature in features if not feature.crs])
    crs = DEGREES if len(places) and _is_in_degrees(np.median(places, axis=0), grid) else grid.crs
    return [feature if feature.crs else replace(feature, crs=crs) for feature in features]


def _is_in_degrees(place: np.ndarray, grid: Grid) -> bool:
    """Take small numbers for degrees, unless the image lies by the origin of its map, and they are nearer so."""
    if not grid.crs or abs(place[0]) > 360 or abs(place[1]) > 90:
        return False
    # How many pixels from the image's corner the place lies, under each reading.
    as_map_units = np.hypot(*grid.in_pixels(*place))
    as_degrees = np.hypot(*grid.in_pixels(*converted(place[None], DEGREES, grid.crs)[0]))
    return not (as_map_units < MAX_SIDE and as_map_units < as_degrees)


def converted(places: np.ndarray, source: str, target: str) -> np.ndarray:
    """Convert (n, 2) places of x and y to another CRS. Those that it cannot hold become infinite."""
    try:
        return np.transpose(warp.transform(source, target, places[:, 0], places[:, 1]))
    except Exception:  # rasterio does not export the classes of GDAL's errors.
        if len(places) <= 1:
            return np.full(places.shape, np.inf)
        # One bad place fails the whole call, so it is found by halving.
        return np.concatenate([converted(half, source, target) for half in np.array_split(places, 2)])


def on_map(geometry: shapely.Geometry, crs: str | None, grid: Grid) -> shapely.Geometry:
    """Convert a geometry to the CRS of a grid. Where either names none, they are taken to share one."""
    is_same = same_crs(Grid(grid.transform, crs), grid)

    def convert(places: np.ndarray) -> np.ndarray:
        places = places if is_same else converted(places, str(crs), str(grid.crs))
        with np.errstate(invalid="ignore"):
            return np.column_stack([wrap_longitudes(places[:, 0], grid, (1, 1)), places[:, 1]])

    return shapely.transform(geometry, convert)


def in_pixels(geometry: shapely.Geometry, grid: Grid) -> shapely.Geometry:
    """Convert a geometry on a grid's map to (col, row), counted from the outer corner."""

    def convert(places: np.ndarray) -> np.ndarray:
        rows, cols = grid.in_pixels(places[:, 0], places[:, 1])
        return np.column_stack([cols, rows])

    return shapely.transform(geometry, convert)


def pixels_inside(outline: shapely.Geometry, window: Window) -> np.ndarray:
    """Mark the pixels of a window that a geometry in (col, row) covers: for a polygon, those whose centres it holds."""
    rows, cols = window
    # Both are moved by a pixel, since rasterio warns of a transform that is the identity.
    corner = Affine.translation(cols.start + 1, rows.start + 1)
    return geometry_mask([translate(outline, 1, 1)], window_shape(window), corner, invert=True)


def describe_bounds(bounds: Bounds, crs: str | None) -> str:
    """Word an extent, such as "longitude 13.03 to 13.04 and latitude 52.39 to 52.4"."""
    west, south, east, north = bounds
    if crs and CRS.from_user_input(crs).is_geographic:
        return f"longitude {west:.7g} to {east:.7g} and latitude {south:.7g} to {north:.7g}"
    extent = f"x {west:.9g} to {east:.9g} and y {south:.9g} to {north:.9g}"
    return f"{extent} in {crs_name(CRS.from_user_input(crs))}" if crs else extent


def describe_extent(grid: Grid, shape: tuple[int, ...]) -> str:
    """Word the extent of an image in its map's units, and also in degrees where those differ."""
    bounds = grid.bounds(shape)
    extent = describe_bounds(bounds, grid.crs)
    if not (grid.crs and CRS.from_user_input(grid.crs).is_projected):
        return extent
    return f"{describe_bounds(warp.transform_bounds(grid.crs, DEGREES, *bounds), DEGREES)} ({extent})"
