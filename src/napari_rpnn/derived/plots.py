"""Field plots: reading them from a file, and finding their pixels in an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.formats.tables import read_points
from napari_rpnn.formats.vectors import VECTOR_SUFFIXES, crs_by_code, read_vectors
from napari_rpnn.scene.features import (
    DEGREES,
    PIXELS,
    Feature,
    converted,
    in_pixels,
    on_map,
    pixels_inside,
    with_known_crs,
)
from napari_rpnn.scene.geometry import window_shape
from napari_rpnn.scene.lazy import Window
from napari_rpnn.scene.raster import Grid
from napari_rpnn.scene.windows import full_window, intersection

# A map whose scale is this near to the ground's, as UTM's is, is measured in its own units, as a GIS does.
_TRUE_SCALE = 0.01
# A plot that lies further off than so many times the image's side, plus so many pixels, is not measured on the
# ground, since the map's projection may not hold there.
_FAR_SIDES = 10
_FAR_PIXELS = 1000


@dataclass(frozen=True, eq=False)
class Plot:
    """A plot on an image.

    Attributes:
        name: As its file has it, or else its number there.
        outline: Its geometry in (col, row), counted from the image's outer corner. Empty if it has no place.
        window: The pixels around it, or None if it is off the image.
        inside: Which of those belong to it, (row, col).
        is_cut: Whether part of it is off the image.
    """

    name: str
    outline: shapely.Geometry
    window: Window | None = None
    inside: np.ndarray | None = None
    is_cut: bool = False


def read_plots(path: Path, crs: str | int | None = None) -> list[Feature]:
    """Read the points and polygons of a vector file or a table. `crs` is that of those that state none."""
    if path.suffix.lower() in VECTOR_SUFFIXES:
        features = [feature for layer in read_vectors(path).values() for feature in layer]
    else:
        features = read_points(path)
    if not features:
        raise InputError(f"{path.name} holds no plots.")
    stated = None if crs is None else crs_by_code(str(crs))
    if crs is not None and stated is None:
        raise InputError(f"The CRS {str(crs)[:40]!r} is not an EPSG code, such as EPSG:32633.")
    return [
        replace(feature, name=feature.name or str(number), crs=feature.crs or stated)
        for number, feature in enumerate(features, 1)
    ]


def place_plots(features: Sequence[Feature], grid: Grid | None, shape: tuple[int, int], radius: float) -> list[Plot]:
    """Find the pixels of each plot in an image of this (row, col) `shape`.

    A polygon has those whose centres it holds. A point has the one that it lies in, and with a `radius` in metres
    all whose centres are that near.
    """
    if not (math.isfinite(radius) and radius >= 0):
        raise InputError(f"The radius must be 0 or more metres, not {radius}.")
    if grid is None and any(radius or feature.crs != PIXELS for feature in features):
        raise InputError("The result has no geotransform: give the plots by row and col, without a radius.")
    plots = []
    for feature in with_known_crs(features, grid) if grid else features:
        if grid is None or feature.crs == PIXELS:
            outline = shapely.transform(feature.geometry, lambda places: places + 0.5)
        else:
            with np.errstate(invalid="ignore"):  # A place that no map holds becomes infinite.
                outline = in_pixels(on_map(feature.geometry, feature.crs, grid), grid)
        if not np.isfinite(shapely.get_coordinates(outline)).all():
            plots.append(Plot(feature.name, shapely.Point()))
        else:
            plots.append(_with_pixels(Plot(feature.name, outline), grid, shape, 0 if outline.area else radius))
    return plots


def _with_pixels(plot: Plot, grid: Grid | None, shape: tuple[int, int], radius: float) -> Plot:
    outline = plot.outline
    height, width = shape
    if outline.is_empty or outline.distance(shapely.box(0, 0, width, height)) > _FAR_SIDES * max(shape) + _FAR_PIXELS:
        return plot
    metres = _metres_per_pixel(grid, outline.centroid) if grid and radius else np.eye(2)
    reach = radius / np.linalg.svd(metres, compute_uv=False).min()  # In pixels, along their shorter side.
    left, top, right, bottom = np.add(outline.bounds, (-reach, -reach, reach, reach)).tolist()
    around = slice(math.floor(top), math.floor(bottom) + 1), slice(math.floor(left), math.floor(right) + 1)
    window = intersection(around, full_window(shape))
    if min(window_shape(window)) <= 0:
        return plot
    inside = pixels_inside(outline, window)
    if radius:
        rows, cols = window
        centres = np.stack(np.meshgrid(np.arange(cols.start, cols.stop), np.arange(rows.start, rows.stop)), -1) + 0.5
        on_ground = shapely.transform(outline, lambda places: places @ metres.T)
        inside |= shapely.dwithin(on_ground, shapely.points(centres @ metres.T), radius + 1e-6)
    if not inside.any():  # A polygon may be smaller than a pixel.
        inside = pixels_inside(outline.representative_point(), window)
    if not inside.any():
        return plot
    # The centres of the first pixels that the image lacks lie half a pixel outside it.
    is_cut = min(left, top) < -0.5 or right > width + 0.5 or bottom > height + 0.5
    return replace(plot, window=window, inside=inside, is_cut=is_cut)


def _metres_per_pixel(grid: Grid, place: shapely.Point) -> np.ndarray:
    """Return the (2, 2) matrix from a step in (col, row) at some place to a step on the ground."""
    on_paper = np.reshape(grid.transform, (2, 3))[:, :2]
    if not grid.crs:
        return on_paper
    crs = CRS.from_user_input(grid.crs)
    # The place, and those one column and one row on.
    steps = np.column_stack(grid.on_map(place.y + np.array([0, 0, 1]), place.x + np.array([0, 1, 0])))
    longitude, latitude = converted(steps[:1], grid.crs, DEGREES)[0]
    nominal = on_paper * crs.units_factor[1]
    if not math.isfinite(longitude + latitude):  # A site's own grid.
        return nominal
    # The azimuthal equidistant projection keeps distances from its centre true.
    local = converted(steps, grid.crs, f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84")
    on_ground = (local[1:] - local[0]).T
    scales = np.linalg.norm(on_ground, axis=0) / np.linalg.norm(nominal, axis=0)
    return nominal if crs.is_projected and np.abs(scales - 1).max() < _TRUE_SCALE else on_ground
