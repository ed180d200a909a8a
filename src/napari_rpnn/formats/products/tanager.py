"""Planet's Tanager: HDF-EOS 5, on a UTM grid or as a swath."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import h5py

from napari_rpnn.formats.io.gdal import parse_crs
from napari_rpnn.formats.io.hdf5 import Hdf5File, attribute_text
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.products.vendor import Reading, Vendor, time_in, with_mask
from napari_rpnn.formats.readers.arrays import open_variables, sampled_geolocation
from napari_rpnn.formats.readers.flags import is_one, mask_where
from napari_rpnn.formats.readers.roles import StoredImage
from napari_rpnn.formats.readers.variables import hdf5_variables
from napari_rpnn.notices import warning
from napari_rpnn.scene.raster import Grid, Product, with_geolocation, with_notes

_GRID = "HDFEOS/GRIDS/HYP"
_SWATH = "HDFEOS/SWATHS/HYP"
_CUBES = ("surface_reflectance", "toa_radiance")
# A UTM zone's EPSG code is its number and one of these.
_UTM_NORTH = 32600
_UTM_SOUTH = 32700
_NUMBER = r"\s*([-+.\deE]+)\s*"


def _cube_path(file: Hdf5File) -> str | None:
    paths = (f"{top}/Data Fields/{key}" for top in (_GRID, _SWATH) for key in _CUBES)
    return next((path for path in paths if getattr(file.find(path), "ndim", 0) == 3), None)


def _read(path: Path, _: Reading) -> Product:
    file = Hdf5File(path)
    variables = list(hdf5_variables(file))
    cube_variable = next(variable for variable in variables if variable.path == _cube_path(file))
    cube = open_variables(path, path.name, StoredImage([replace(cube_variable, dims=("band", "y", "x"))]), [], None)
    size = cube.data.shape[1:]
    if cube_variable.path.startswith(_SWATH):
        layers = [file.find(f"{_SWATH}/Geolocation Fields/{key}") for key in ("Longitude", "Latitude")]
        cube = with_geolocation(cube, sampled_geolocation(layers, size))
    elif grid := _grid(file, size):
        cube = replace(cube, grid=grid)
    else:
        text = f"{path.name} has no usable corners and CRS, so it is read without a geotransform."
        cube = with_notes(cube, warning("no-map", f"{text} Download it again, or place the result in your GIS."))
    clouds = file.find(f"{cube_variable.path.rpartition('/')[0]}/beta_cloud_mask")
    if getattr(clouds, "shape", None) == size:
        flags = replace(file.stored(clouds, "yx").raster(Coding(), grid=cube.grid), name="beta_cloud_mask")
        cube = with_mask(cube, mask_where(flags, is_one))
    return Product(replace(cube, acquired=time_in(path.name) or cube.acquired))


def _grid(file: Hdf5File, size: tuple[int, ...]) -> Grid | None:
    """Read the outer corners from the structural metadata. The zone is negative in the south."""
    node = file.find("HDFEOS INFORMATION/StructMetadata.0")
    text = attribute_text(node[()]) if isinstance(node, h5py.Dataset) and node.size == 1 else ""
    corners = [re.search(rf"{key}=\({_NUMBER},{_NUMBER}\)", text) for key in ("UpperLeftPointMtrs", "LowerRightMtrs")]
    codes = [attribute_text(file.find(_GRID).attrs.get("epsg_code", ""))]
    if zone := re.search(r"ZoneCode=(-?)(\d+)", text):
        codes.append(str((_UTM_SOUTH if zone[1] else _UTM_NORTH) + int(zone[2])))
    with contextlib.suppress(ValueError):
        west, north, east, south = (float(term) for corner in corners if corner for term in corner.groups())
        if east > west and north > south and (crs := parse_crs(*codes)):
            rows, cols = size
            return Grid(((east - west) / cols, 0.0, west, 0.0, (south - north) / rows, north), crs)
    return None


TANAGER = Vendor("Tanager", _read, holds=lambda file: bool(_cube_path(file)), download=r".*_(ortho|basic)_\w+_hdf5\.h5")
