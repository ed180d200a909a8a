"""Images that other libraries have opened: xarray, rasterio and Spectral Python. None of them is imported for this."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.io import DatasetReader

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.metadata.header import header_bands, header_names
from napari_rpnn.formats.metadata.labels import names_in
from napari_rpnn.formats.metadata.units import BandMetadata, from_labels, with_bands
from napari_rpnn.formats.readers.arrays import open_variables
from napari_rpnn.formats.readers.envi import header_grid
from napari_rpnn.formats.readers.generic import read_dataset
from napari_rpnn.formats.readers.roles import StoredImage, find_roles
from napari_rpnn.formats.readers.variables import Variable
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Grid, Product, Raster, take_bands, with_notes

#: Opens a file, as `formats.read` does.
Opener = Callable[[Path], Product]


def read_object(image: Any, name: str, open_file: Opener) -> Product | None:
    """Take another library's image with its metadata, or return None for anything else."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(image).__mro__}
    if "xarray" in libraries and hasattr(image, "coords"):
        return _from_xarray(image, name, open_file)
    if "rasterio" in libraries and hasattr(image, "read_masks"):
        return _from_rasterio(image, name, open_file)
    if "spectral" in libraries and hasattr(image, "read_band"):
        return _from_spectral(image, name, open_file)
    return None


class _Values:
    """The values of an xarray variable, which are computed where they are sliced."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self._variable[key].values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._variable.values)


def _variable(key: object, variable: Any) -> Variable:
    attrs = {str(name).lower(): value for name, value in variable.attrs.items() if value is not None}
    if "nodatavals" in attrs:
        attrs.setdefault("nodata", np.ravel(attrs["nodatavals"])[0])
    return Variable(str(key), _Values(variable), tuple(str(dim).lower() for dim in variable.dims), attrs)


def _from_xarray(image: Any, name: str, open_file: Opener) -> Product | None:
    """Take a DataArray or a Dataset. It stays the way up that it is, so a result lies on its sharp image's pixels."""
    coordinates = [_variable(key, coordinate.variable) for key, coordinate in image.coords.items()]
    notes: list[str] = []
    is_dataset = hasattr(image, "data_vars")
    if is_dataset:
        variables = [_variable(key, array.variable) for key, array in image.data_vars.items()]
        coordinates += variables
        cube, sharp, _ = find_roles(name, variables, None, notes)
    elif image.ndim < 2 or all(str(dim).startswith("dim_") for dim in image.dims):
        return None
    else:
        image = image.squeeze([dim for dim in image.dims[:-3] if image.sizes[dim] == 1])
        if image.ndim > 3:
            raise InputError(f"{name} has the dimensions {', '.join(map(str, image.dims))}: select one image of them.")
        cube = StoredImage([_variable(name, image.variable)])
        sharp = None

    def opened(stored: StoredImage, title: str) -> Raster:
        raster = open_variables(Path(), title, stored, coordinates, None, north_up=False)
        return replace(raster, files=(), grid=_checked_grid(raster.grid, coordinates))

    raster = opened(cube, name)
    if not is_dataset:
        raster = _described(raster, image, open_file)
    pan = opened(sharp, f"{sharp.title} in {name}") if sharp else None
    return Product(with_notes(raster, *notes), pan)


def _checked_grid(grid: Grid | None, coordinates: list[Variable]) -> Grid | None:
    """Drop the pixel numbers that rioxarray gives an image without a map, and take its transform of a rotated one."""
    if grid:
        a, _, c, _, e, f = grid.transform
        numbers_pixels = not grid.crs and (abs(a), c, abs(e), f) == (1, 0, 1, 0)
        return None if numbers_pixels else grid
    for holder in coordinates:
        with contextlib.suppress(ValueError):
            c, a, b, f, d, e = map(float, holder.text("geotransform").split())
            if b or d:
                return Grid((a, b, c, d, e, f), gdal.parse_crs(holder.text("crs_wkt")))
    return None


def _described(raster: Raster, image: Any, open_file: Opener) -> Raster:
    """Add the band names, and the wavelengths that rioxarray leaves behind in the file."""
    count = len(raster.data)
    bands = np.atleast_1d(image.coords["band"].values) if "band" in image.coords else np.empty(0)
    labels: Any = bands.tolist() if bands.dtype.kind in "UO" else image.attrs.get("long_name")
    source = image.encoding.get("source")
    are_band_numbers = bands.dtype.kind in "iu" and len(bands) == count and bands.min() > 0
    if raster.wavelengths is None and source and are_band_numbers:
        with contextlib.suppress(InputError, IndexError, TypeError):
            known = take_bands(open_file(Path(source)).cube, bands - 1)
            raster = with_bands(raster, BandMetadata(known.wavelengths, known.fwhm, known.bad))
    if isinstance(labels, list | tuple) and len(labels) == count:
        labels = list(map(str, labels))
        raster = replace(with_bands(raster, from_labels(raster.name, labels)), band_names=names_in(labels))
    return raster


def _from_rasterio(source: Any, name: str, open_file: Opener) -> Product:
    """Open a file afresh, so that its owner may close it. A dataset in memory, or a warped one, must stay open."""
    if type(source) is DatasetReader and not source.options and Path(source.name).is_file():
        product = open_file(Path(source.name))
        if source.closed or product.cube.data.shape[1:] == source.shape:
            return product
    if source.closed:
        raise InputError(f"{name} is a rasterio dataset that is closed.")
    raster = read_dataset(gdal.GdalArray(source, []), Path(name))
    return Product(replace(raster, files=()))


def _from_spectral(image: Any, name: str, open_file: Opener) -> Product:
    """Take a file, a part of one, or a loaded array. All are (row, col, band)."""
    rows, cols, count = image.shape
    is_loaded = isinstance(image, np.ndarray)
    if not (is_loaded or hasattr(image, "parent") or hasattr(image, "image")):
        with contextlib.suppress(InputError):
            return open_file(Path(image.filename))
    metadata = getattr(image, "metadata", None) or {}
    header = {
        key: ", ".join(map(str, value)) if isinstance(value, list) else str(value) for key, value in metadata.items()
    }
    divisor = float(header.get("reflectance scale factor", 1))  # Spectral Python has applied it.
    nodata = np.float32(float(header.get("data ignore value", "nan")) / divisor)

    def read(band: int, down: slice, across: slice) -> np.ndarray:
        whole = np.asarray(image)[:, :, band] if is_loaded else image.read_band(band)
        values = np.asarray(whole, np.float32).reshape(rows, cols)[down, across]
        return np.where(np.isclose(values, nodata, rtol=1e-6, atol=0), np.float32("nan"), values)

    is_whole = (header.get("lines"), header.get("samples")) == (str(rows), str(cols))
    grid = header_grid(header, name) if is_whole else None
    raster = Raster(LazyCube((count, rows, cols), read), name, grid=grid, band_names=header_names(header, count))
    return Product(with_bands(raster, header_bands(header, name, count)))
