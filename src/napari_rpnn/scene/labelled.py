"""A raster as xarray's labelled array, under the CF conventions. xarray is optional."""

import json
from typing import Any

import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import InputError

_CHUNK_SIDE = 2048


def data_array(raster: Any) -> Any:
    """Return a `Raster` as a DataArray of dask's, which reads only the parts that are computed."""
    try:
        import dask.array
        import xarray
    except ImportError:
        raise InputError('xarray is not installed: add it with pip install "napari-rpnn[xarray]".') from None

    band_dim = "band" if raster.wavelengths is None else "wavelength"
    coords: dict[str, Any] = {"band": (band_dim, np.arange(1, len(raster.data) + 1))}
    for name, values in (("wavelength", raster.wavelengths), ("fwhm", raster.fwhm)):
        if values is not None:
            coords[name] = (band_dim, np.asarray(values, float), {"units": "nm"})
    if raster.bad is not None:
        coords["bad"] = (band_dim, np.asarray(raster.bad, bool))
    if raster.band_names:
        coords["band_name"] = (band_dim, np.array(raster.band_names, object))
    # NetCDF holds neither None nor a nested attribute.
    attrs = {
        "acquired": raster.acquired,
        "napari_rpnn_recipe": raster.recipe,
        "napari_rpnn_provenance": raster.provenance and json.dumps(raster.provenance),
    }
    if raster.grid:
        coords |= _map_coordinates(raster.grid, raster.data.shape)
        attrs["grid_mapping"] = "spatial_ref"
    chunks = (1, _CHUNK_SIDE, _CHUNK_SIDE)
    data = dask.array.from_array(raster.data, chunks, name=False, fancy=False, meta=np.empty((0, 0, 0), np.float32))
    known = {key: value for key, value in attrs.items() if value}
    array = xarray.DataArray(data, coords, (band_dim, "y", "x"), name="cube", attrs=known)
    array.encoding["_FillValue"] = np.float32("nan")
    return array


def _map_coordinates(grid: Any, shape: tuple[int, int, int]) -> dict[str, Any]:
    """Return the grid mapping, and x and y unless the grid is rotated, when its transform alone can place it."""
    mapping = {"GeoTransform": " ".join(str(float(term)) for term in grid.affine.to_gdal())}
    x_attrs = {"axis": "X"}
    y_attrs = {"axis": "Y"}
    if grid.crs:
        crs = CRS.from_user_input(grid.crs)
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), crs.to_wkt())
        if crs.is_geographic:
            x_attrs |= {"standard_name": "longitude", "units": "degrees_east"}
            y_attrs |= {"standard_name": "latitude", "units": "degrees_north"}
        else:
            x_attrs |= {"standard_name": "projection_x_coordinate", "units": crs.linear_units}
            y_attrs |= {"standard_name": "projection_y_coordinate", "units": crs.linear_units}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, mapping)}
    if not (grid.affine.b or grid.affine.d):
        coords["y"] = ("y", grid.on_map(np.arange(shape[1]) + 0.5, 0.5)[1], y_attrs)
        coords["x"] = ("x", grid.on_map(0.5, np.arange(shape[2]) + 0.5)[0], x_attrs)
    return coords
