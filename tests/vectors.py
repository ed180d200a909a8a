"""Points and polygons as other software writes them, placed by the pixels of the test pairs."""

import json

import numpy as np
import pyogrio.raw
import shapely
from rasterio import warp

from tests.formats.builders import UTM

DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".kml": "KML", ".geojson": "GeoJSON"}


def on_ground(geometry, epsg=4326, pixel=10):
    """Convert a geometry in (col, row), counted from the outer corner."""

    def convert(places):
        x, y = UTM[1] + pixel * places[:, 0], UTM[2] - pixel * places[:, 1]
        return np.transpose(warp.transform(f"EPSG:{UTM[0]}", f"EPSG:{epsg}", x, y))

    return shapely.transform(geometry, convert)


def vector_file(path, named, epsg=4326, pixel=10):
    """Write geometries in (col, row), by their names."""
    geometries = [on_ground(geometry, epsg, pixel) for geometry in named.values()]
    names = [np.array(list(named), object)]
    options = {"driver": DRIVERS[path.suffix], "crs": f"EPSG:{epsg}", "geometry_type": geometries[0].geom_type}
    if len({geometry.geom_type for geometry in geometries}) > 1:
        options["geometry_type"] = "Unknown"
    pyogrio.raw.write(path, shapely.to_wkb(geometries), names, ["Name"], **options)
    return path


def geojson_text(geometry):
    return json.dumps(shapely.geometry.mapping(on_ground(geometry)))
