"""EMIT: a NetCDF cube in sensor geometry, with a lookup table that puts it on the map."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.gdal import parse_crs
from napari_rpnn.formats.io.guard import DamagedFileError, reading
from napari_rpnn.formats.io.hdf5 import Hdf5File, attribute_text
from napari_rpnn.formats.io.pixels import guarded_cube
from napari_rpnn.formats.products.vendor import Reading, Vendor, files_matching, with_mask
from napari_rpnn.formats.readers.arrays import open_variables
from napari_rpnn.formats.readers.flags import is_one, mask_where
from napari_rpnn.formats.readers.roles import StoredImage
from napari_rpnn.formats.readers.variables import hdf5_variables
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid, Product, Raster

_TABLES = ("location/glt_y", "location/glt_x")
_MOST_MASK_BANDS = 32


def _read(path: Path, _: Reading) -> Product:
    """Open the reflectance or radiance on the map, with the clouds of the newest mask of its time beside it."""
    cube = _on_the_map(path, Hdf5File(path), ("reflectance", "radiance"))
    time = re.search(r"_(\d{8}T\d{6})", path.name)
    masks = files_matching(rf"EMIT_L2A_MASK_\d+_{time[1]}.*\.nc", path.parent) if time else []
    if not masks and "_RFL_" in path.name:  # The user has renamed them.
        masks = find_beside(path, path.name.replace("_RFL_", "_MASK_"))
    if masks:
        newest = masks[-1]
        with reading(newest.name):
            file = Hdf5File(newest)
            flags = _on_the_map(newest, file, ("mask",))
            cube = with_mask(cube, mask_where(flags, is_one, [_cloud_layer(file)]))
    return Product(cube)


def _cloud_layer(file: Hdf5File) -> int:
    """Find SpecTf's flag, or else the older one, which is first and errs on desert and snow."""
    names = file.find("sensor_band_parameters/mask_bands")
    if names is None:
        return 0
    words = [re.sub(r"[\W_]", "", attribute_text(name)).lower() for name in names[:_MOST_MASK_BANDS]]
    return next((words.index(word) for word in ("spectfcloudflag", "cloudflag") if word in words), 0)


def _on_the_map(path: Path, file: Hdf5File, keys: tuple[str, ...]) -> Raster:
    variables = list(hdf5_variables(file))
    cubes = [variable for variable in variables if variable.path in keys and len(variable.shape) == 3]
    if not cubes:
        raise InputError(f"{path.name} is an EMIT file without {' or '.join(keys)}: open the RFL or RAD file.")
    cube = replace(cubes[0], dims=("y", "x", "band"))
    swath = open_variables(path, path.name, StoredImage([cube]), variables, None)
    shapes = {getattr(file.find(table), "shape", ()) for table in _TABLES}
    if len(shapes) > 1 or len(shapes.pop()) != 2:
        raise DamagedFileError("its lookup tables are not two images of one size")
    tables = [file.stored(file.find(table), "yx") for table in _TABLES]

    def values(band: int, rows: slice, cols: slice) -> np.ndarray:
        swath_rows, swath_cols = (np.nan_to_num(table.read(0, rows, cols)).astype(int) for table in tables)
        return _look_up(swath.data, band, swath_rows, swath_cols)

    attrs = file.root.attrs
    grid = None
    if (terms := np.ravel(attrs.get("geotransform", ()))).size == 6 and terms.dtype.kind in "if":
        c, a, b, f, d, e = map(float, terms)
        grid = Grid((a, b, c, d, e, f), parse_crs(attribute_text(attrs.get("spatial_ref", "")), "EPSG:4326"))
    data = guarded_cube(path.name, (len(swath.data), *tables[0].shape[1:]), values)
    return replace(swath, data=data, grid=grid)


def _look_up(swath: LazyCube, band: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return a band's values at rows and columns that count from 1. The tables have 0 outside the swath."""
    out = np.full(rows.shape, np.nan, np.float32)
    inside = (rows > 0) & (rows <= swath.shape[1]) & (cols > 0) & (cols <= swath.shape[2])
    if inside.any():
        rows = rows[inside] - 1
        cols = cols[inside] - 1
        window = swath[band, rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]
        out[inside] = window[rows - rows.min(), cols - cols.min()]
    return out


EMIT = Vendor(
    "EMIT",
    _read,
    holds=lambda file: all(file.find(table) is not None for table in _TABLES),
    ancillary=r"EMIT_.*_(RFLUNCERT|MASK|OBS)_.*\.nc|EMIT_.*\.png",
    download=r"EMIT.*\.(nc|zip)",
)
