"""The numeric arrays of a NetCDF or HDF5 file, and what their attributes and coordinates say."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError

from napari_rpnn.formats import gdal
from napari_rpnn.formats.envi import header_grid
from napari_rpnn.formats.guard import DamagedFileError
from napari_rpnn.formats.hdf5 import Hdf5File, attribute_text
from napari_rpnn.formats.pixels import Coding, StoredBands, Triple
from napari_rpnn.scene.raster import Grid

#: The names of the dimensions along rows and along columns.
ROW_DIMENSION = r"y|lat(itude)?|northing|rows?|lines?|downtrack"
COL_DIMENSION = r"x|lon(gitude)?|easting|col(umn)?s?|samples?|crosstrack"
#: The attributes of a file that hold for each of its variables.
_INHERITED = r"wavelengths?|fwhm|time_coverage_start|crs"


@dataclass(frozen=True)
class NamedArray:
    """A variable of the file. Its `key`, `dims` and the keys of `attrs` are in lower case."""

    key: str
    path: str
    array: Any
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    #: Opens it as an image, given the place of band, row and column among its last three axes, and the index
    #: along a fourth.
    stored: Callable[[Triple, int], StoredBands]

    def number(self, *keys: str) -> float | None:
        """Return the first of these attributes that it has."""
        key = next((key for key in keys if key in self.attrs), None)
        try:
            return None if key is None else float(attribute_text(self.attrs[key]))
        except ValueError as error:
            raise DamagedFileError(f"the attribute {key} of {self.path} is not a number") from error

    def coding(self) -> Coding:
        """Return its scale and nodata, by the CF conventions or by NEON's, whose scale factor divides."""
        scale = self.number("scale_factor") or 1
        scale = 1 / scale if "data_ignore_value" in self.attrs and scale > 1 else scale
        nodata, missing = self.number("_fillvalue", "data_ignore_value", "nodata"), self.number("missing_value")
        unsigned = attribute_text(self.attrs.get("_unsigned", "")).lower() == "true"
        return Coding(scale, self.number("add_offset") or 0, nodata, () if missing is None else (missing,), unsigned)


def hdf5_arrays(file: Hdf5File) -> Iterator[NamedArray]:
    """Yield the datasets of an HDF5 or NetCDF 4 file."""
    paths: list[str] = []
    file.root.visit(paths.append)
    inherited = _attributes(file.root.attrs, _INHERITED)
    for path in paths:
        if isinstance(path, str) and isinstance(node := file.find(path), h5py.Dataset) and node.shape is not None:
            attrs, dims = inherited | _attributes(node.attrs), [""] * node.ndim
            with contextlib.suppress(RuntimeError):
                dims = [(dim[0].name or "").rpartition("/")[2] if len(dim) else dim.label for dim in node.dims]
            key = path.rpartition("/")[2].lower()
            yield NamedArray(key, path, node, tuple(map(str.lower, dims)), attrs, partial(file.stored, node))


def classic_arrays(path: Path) -> Iterator[NamedArray]:
    """Yield the variables of a NetCDF 3 file, which is read whole."""
    from scipy.io import netcdf_file  # Slow to import, and needed only here.

    def stored(array: np.ndarray, axes: Triple, index: int) -> StoredBands:
        return StoredBands(path.name, array[index] if array.ndim == 4 else np.array(array, ndmin=3), axes)

    with netcdf_file(path, mmap=False) as file:
        for key, variable in file.variables.items():
            attrs = _attributes(vars(file), _INHERITED) | _attributes(vars(variable))
            dims = tuple(map(str.lower, variable.dimensions))
            yield NamedArray(key.lower(), key, variable.data, dims, attrs, partial(stored, variable.data))


def _attributes(stored: Mapping[str, Any], pattern: str = ".*") -> dict[str, Any]:
    found = {}
    for key in stored:
        with contextlib.suppress(OSError, TypeError):  # A type that h5py cannot read.
            if re.fullmatch(pattern, str(key).lower()):
                found[str(key).lower()] = stored[key]
    return found


def find_list(arrays: list[NamedArray], pattern: str, length: int) -> NamedArray | None:
    """Find a list of numbers by its name and length."""
    lists = (a for a in arrays if a.array.dtype.kind in "biuf" and a.array.size in a.array.shape)
    return next((a for a in lists if re.fullmatch(pattern, a.key) and a.array.size == length), None)


def coordinate_grid(
    arrays: list[NamedArray], image: NamedArray, dims: tuple[str, str], size: tuple[int, ...]
) -> Grid | None:
    """Return the geotransform and CRS of an image of `size` (rows, cols), whose axes have the names `dims`."""
    texts = {a.key: attribute_text(a.array[()]) for a in arrays if a.array.dtype.kind in "SO" and a.array.size == 1}
    if "map_info" in texts:  # NEON keeps the field of an ENVI header.
        return header_grid({"map info": texts["map_info"]}, image.path)
    terms = []
    for dim, pattern, length in zip(dims, (ROW_DIMENSION, COL_DIMENSION), size, strict=True):
        if not (axis := find_list(arrays, re.escape(dim) or pattern, length)) or length < 2:
            return None
        stored = np.ravel(axis.array[...])
        step = (float(stored[-1]) - float(stored[0])) / (length - 1)
        error = np.abs(stored[0] + step * np.arange(length) - stored).max()
        if not (step and error <= max(0.05 * abs(step), 2 * np.spacing(abs(stored[0])))) or stored[0] == step - 1 == 0:
            return None
        terms.append((step, float(stored[0]) - step / 2, axis.key))
    (down, top, _), (right, left, key) = terms
    mapping = attribute_text(image.attrs.get("grid_mapping", "")).lower()
    holders = [*(a for a in arrays if a.key in (mapping, "spatial_ref", "crs")), image]
    named = [attribute_text(a.attrs[k]) for a in holders for k in ("crs_wkt", "spatial_ref", "crs") if k in a.attrs]
    return Grid((right, 0.0, left, 0.0, down, top), parse_crs(*named, "EPSG:4326" if key.startswith("lon") else ""))


def parse_crs(*texts: str) -> str | None:
    """Return as WKT the first text that is WKT or an EPSG code. GDAL would take any other for a file or a URL."""
    for text in texts:
        code = re.fullmatch(r"(?:EPSG:)?(\d{4,6})", text, re.IGNORECASE)
        with gdal.session(), contextlib.suppress(CRSError):
            return str((CRS.from_epsg(int(code[1])) if code else CRS.from_wkt(text)).to_wkt())
    return None
