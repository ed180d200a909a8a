"""Opening the images among a file's variables: their axes, wavelengths and coordinates."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io.gdal import parse_crs
from napari_rpnn.formats.io.hdf5 import attribute_text
from napari_rpnn.formats.metadata.units import parse_bands, with_bands
from napari_rpnn.formats.readers.envi import header_grid
from napari_rpnn.formats.readers.images import stack_rasters
from napari_rpnn.formats.readers.roles import StoredImage, find_roles, numbers_in
from napari_rpnn.formats.readers.variables import Variable, find_list, npy_variable
from napari_rpnn.notices import note
from napari_rpnn.scene.axes import find_band_axis
from napari_rpnn.scene.geolocation import Geolocation
from napari_rpnn.scene.orientation import Orientation, reorient
from napari_rpnn.scene.raster import Grid, Product, Raster

_CENTRES = (
    r"(radiation_)?(band|cent(er|re|ral))?_?(wave_?lengths?|wave|wvl|wls?|lambdas?|cwl?|cent(er|re)s)_?(nm|um|3d)?"
)
_DIMENSIONS = {
    "y": r"y|lat(itude)?|northing|rows?|lines?|downtrack",
    "x": r"x|lon(gitude)?|easting|col(umn)?s?|samples?|crosstrack",
}
_Size = Sequence[int] | None


def read_npy(path: Path, pan_shape: _Size) -> Raster:
    """Open an array. The PAN's (rows, cols) settle whether its bands come first or last."""
    variable = npy_variable(path)
    if (dtype := variable.array.dtype).kind not in "biuf" or len(variable.shape) not in (2, 3):
        raise InputError(f"{path.name} must hold real numbers on 2 or 3 axes, not {dtype} of shape {variable.shape}.")
    return open_variables(path, path.name, StoredImage([variable]), [], pan_shape)


def read_npz(folder: Path, image: int | str | None, pan_shape: _Size) -> Product:
    """Open the arrays that a .npz file was unpacked to."""
    return read_variables(folder, map(npy_variable, sorted(folder.rglob("*.npy"))), image, pan_shape)


def read_variables(path: Path, found: Iterable[Variable], image: int | str | None, pan_shape: _Size) -> Product:
    """Open the cube, and any PAN and truth. `image` is a variable's name, or a number from 1 along a fourth axis."""
    name = path.name
    variables = list(found)
    notes = list[str]()
    cube, pan, truth = find_roles(name, variables, image if isinstance(image, str) else None, notes)
    first = cube.parts[0]
    number = image if isinstance(image, int) else 1
    count = first.shape[_images_and_bands(first).index("i")] if len(first.shape) == (3 if cube.parts[1:] else 4) else 1
    if not 1 <= number <= count:
        raise InputError(f"{name} has no image {number}: its images are numbered from 1 to {count}.")
    if count > 1 and not isinstance(image, int):
        text = f"{name} holds {count} images, and the first is read. The option image chooses another."
        notes.append(note("first-image", text))
    sharp = reference = axes = None
    if pan:  # A sharp image has few bands. In a collection of images, the cube has them on the same axis.
        stored = pan.parts[0].shape
        order = "ibyx" if pan.shape[0] < pan.shape[2] else "iyxb"
        axes = order if len(stored) == len(first.shape) == 4 else None
        order = "iyx" if len(stored) == 3 and stored[0] == count > 1 else order
        sharp = open_variables(path, f"{pan.title} in {name}", pan, variables, None, number - 1, order)
    size = sharp.data.shape[1:] if sharp else pan_shape
    main = open_variables(path, name, cube, variables, size, number - 1, axes)
    if main.wavelengths is None and (other := find_list(variables, _CENTRES)):  # Say why it is not used.
        notes += parse_bands(name, len(main.data), other.values()).notes
    if truth and len(main.data) in ([1] if truth.flat else truth.shape[::2]):
        if truth.shape[0] != truth.shape[2]:
            axes = "ibyx" if truth.shape[0] == len(main.data) else "iyxb"
        reference = open_variables(path, f"{truth.title} in {name}", truth, variables, size, number - 1, axes)
    return Product(replace(main, notes=tuple(dict.fromkeys((*main.notes, *notes)))), sharp, reference)


def open_variables(
    path: Path,
    name: str,
    image: StoredImage,
    variables: list[Variable],
    pan_shape: _Size,
    index: int = 0,
    axes: str | None = None,
    north_up: bool = True,
) -> Raster:
    """Open an image, or the one at `index` along a fourth axis. `axes` are those of `StoredBands`, if known.

    With `north_up`, one that is stored from south to north is flipped.
    """
    parts = []
    for variable in image.parts:
        axis_order, notes = _axes(name, variable, variables, pan_shape, axes)
        axis_order = axis_order.replace("b", "i") if image.parts[1:] else axis_order
        if "i" in axis_order and variable.shape[axis_order.index("i")] <= index:
            raise InputError(f"{path.name} has no image {index + 1} in {variable.path}.")
        raster = variable.stored(name, axis_order, index).raster(variable.coding(), files=(path,), notes=notes)
        grid = _grid(variables, variable, axis_order)
        raster = replace(raster, grid=grid, acquired=variable.text("time_coverage_start") or None)
        south_up = grid is not None and grid.transform[4] > 0
        parts.append(reorient(raster, Orientation(flip_rows=south_up and north_up)))
    stack = stack_rasters(name, parts)
    count = len(stack.data)
    fwhm, good = (_listed(variables, image.parts, key, count) for key in ("fwhm|bandwidth", "good_wavelengths|bbl"))
    return with_bands(stack, parse_bands(name, count, *_centres(variables, image.parts, count), fwhm, good))


def sampled_geolocation(layers: Sequence[Any], size: tuple[int, ...]) -> Geolocation | None:
    """Sample two `layers` of longitudes and latitudes at 11 x 11 pixel centres, if both have this (row, col) size."""
    if any(getattr(layer, "shape", None) != size for layer in layers):
        return None
    rows, cols = (np.unique(np.linspace(0, side - 1, 11).astype(int)).tolist() for side in size)
    east, north = (np.array([layer[row][cols] for row in rows], float).ravel().tolist() for layer in layers)
    points = zip(itertools.product(rows, cols), east, north, strict=True)
    return Geolocation.in_degrees(
        [(row + 0.5, col + 0.5, x, y) for (row, col), x, y in points if abs(x) <= 360 and abs(y) <= 90 and (x or y)]
    )


def _axes(
    name: str, variable: Variable, variables: list[Variable], pan_shape: _Size, usual: str | None
) -> tuple[str, tuple[str, ...]]:
    """Return the letter of each axis, and any note on how they were chosen."""
    shape = variable.shape
    matlab = variable.matlab
    letters = [next((a for a, names in _DIMENSIONS.items() if re.fullmatch(names, d)), "") for d in variable.dims]
    if letters.count("y") == letters.count("x") == 1:
        others = iter(_images_and_bands(variable)[4 - len(shape) :])
        return "".join(letter or next(others) for letter in letters), ()
    if _images_and_bands(variable) == "bi":
        return "biyx", ()
    if len(shape) > 2 and usual:
        return usual[-len(shape) :], ()
    if len(shape) == 2 or (shape[-3] == 1 and not (matlab and pan_shape)):
        return "ibyx"[-len(shape) :], ()
    if shape[-1] == 1:
        return "iyxb"[-len(shape) :], ()
    count = next((n for n in (shape[-3], shape[-1]) if _centres(variables, [variable], n)[0] is not None), None)
    default: Literal["first", "last"] | None = "last" if matlab else "first" if len(shape) == 4 else None
    axis = find_band_axis(name, shape[-3:], pan_shape=pan_shape, band_count=count, default=default)
    bands_first = note("axes-order", f"In {name}, {variable.path} is read with its bands first.")
    said = axis.doubt or (matlab and not axis.last and bands_first)
    return ("iyxb" if axis.last else "ibyx")[-len(shape) :], (said,) if said else ()


def _images_and_bands(variable: Variable) -> str:
    """Return the order of the axes of images and of bands. The bands come first only where their name says so."""
    named = len(variable.dims) == 4 and re.fullmatch(f"bands?|{_CENTRES}", variable.dims[0])
    return "bi" if named else "ib"


def _listed(variables: list[Variable], parts: Sequence[Variable], pattern: str, count: int) -> Any:
    """Find a value for each of `count` bands: in an attribute of each band's variable or of all, or in a list."""
    rows = [[np.ravel(value) for key, value in part.attrs.items() if re.fullmatch(pattern, key)] for part in parts]
    each = [next((row[0] for row in candidates if row.size == 1), None) for candidates in rows]
    if len(parts) > 1 and None not in each and len(set(each)) > (pattern == _CENTRES):
        return each
    found = find_list(variables, pattern, count)
    return found.values().astype(float) if found else next((row for row in rows[0] if row.size == count), None)


def _centres(variables: list[Variable], parts: Sequence[Variable], count: int) -> tuple[Any, str]:
    """Find the wavelengths of `count` bands, and their unit."""
    if (values := _listed(variables, parts, _CENTRES, count)) is not None:
        centre_list = find_list(variables, _CENTRES, count)
        return values, centre_list.text("units") if centre_list else ""
    # A coordinate called band, and the names of the variables, hold either wavelengths or band numbers.
    band = find_list(variables, "bands?", count)
    values = band.values().astype(float) if band else np.array([max(numbers_in(part), default=0) for part in parts])
    lengths = (values % 1).any() or (values.min() > 300 and values.max() < 15_000 and np.ptp(values) >= count)
    return values if len(values) > 1 and lengths else None, ""


def _grid(variables: list[Variable], image: Variable, axes: str) -> Grid | None:
    """Return the geotransform and CRS that an image's coordinates give, if they are evenly spaced."""
    for other in variables:  # NEON keeps the field of an ENVI header.
        if other.key == "map_info" and other.array.dtype.kind in "SO" and other.size == 1:
            return header_grid({"map info": attribute_text(other.values())}, image.path)
    if not image.dims:
        return None
    terms = []
    for letter, names in _DIMENSIONS.items():
        dim = image.dims[axes.index(letter)]
        length = image.shape[axes.index(letter)]
        if not (axis := find_list(variables, re.escape(dim) or names, length)) or length < 2:
            return None
        stored = axis.values()
        step = (float(stored[-1]) - float(stored[0])) / (length - 1)
        error = np.abs(stored[0] + step * np.arange(length) - stored).max()
        if not (step and error <= max(0.05 * abs(step), 2 * np.spacing(abs(stored[0])))) or stored[0] == step - 1 == 0:
            return None
        terms.append((step, float(stored[0]) - step / 2, axis.key))
    (down, top, _), (right, left, key) = terms
    holders = [*(v for v in variables if v.key in (image.text("grid_mapping").lower(), "spatial_ref", "crs")), image]
    named = [v.text(k) for v in holders for k in ("crs_wkt", "spatial_ref", "wkt", "crs") if k in v.attrs]
    return Grid((right, 0.0, left, 0.0, down, top), parse_crs(*named, "EPSG:4326" if key.startswith("lon") else ""))
