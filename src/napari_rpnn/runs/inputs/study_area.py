"""From the setting `area` to its polygons, or to the outline that a recipe has recorded of them."""

import math
import re
from contextlib import suppress
from pathlib import Path

import shapely

from napari_rpnn.errors import InputError
from napari_rpnn.formats.vectors import parse_geojson, read_vectors
from napari_rpnn.notices import Notice, note
from napari_rpnn.runs.inputs.images import path_of
from napari_rpnn.scene.area import Area
from napari_rpnn.scene.features import Feature


def area_file(area: str | None) -> Path | None:
    """Return the absolute path of the setting, unless it is a box or GeoJSON."""
    if not area or area.startswith("{") or re.fullmatch(r"[-+\d.,;\s()\[\]eE]+", area):
        return None
    return path_of(area)


def read_area(area: str) -> tuple[Area, list[Notice]]:
    """Return the polygons that the setting stands for, and what to tell the user."""
    if path := area_file(area):
        name = path.name
        layers = read_vectors(path)
    elif area.startswith("{"):
        name = "the given outline"
        layers = {name: parse_geojson(area, "The study area")}
    else:
        name = "the box"
        layers = {name: [Feature(_box(area))]}
    used = {}
    for layer, features in layers.items():
        polygons = [Feature(part, crs=feature.crs) for feature in features for part in _polygons(feature.geometry)]
        if polygons:
            used[layer] = polygons
    if not used:
        raise InputError(f"A study area needs polygons, and {name} has none.")
    notes = []
    if len(used) > 1:
        notes.append(note("area-layers", f"The study area joins these layers of {name}: {', '.join(used)}."))
    return Area(name, tuple(polygon for polygons in used.values() for polygon in polygons)), notes


def _polygons(geometry: shapely.Geometry) -> list[shapely.Geometry]:
    if hasattr(geometry, "geoms"):
        return [polygon for part in geometry.geoms for polygon in _polygons(part)]
    return [geometry] if isinstance(geometry, shapely.Polygon) and not geometry.is_empty else []


def _box(text: str) -> shapely.Geometry:
    with suppress(ValueError):
        edges = [float(edge) for edge in re.split(r"[,;\s]+", text.strip("()[] "))]
        west, south, east, north = edges
        if 90 < west <= 180 and -180 <= east < -90:  # It crosses the antimeridian.
            east += 360
        if all(map(math.isfinite, edges)) and west < east and south < north:
            return shapely.box(west, south, east, north)
    raise InputError(f"A box takes four numbers, as west,south,east,north, each low before high, not {text!r}.")
