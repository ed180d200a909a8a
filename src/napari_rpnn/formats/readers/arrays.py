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
from napari_rpnn.formats.readers.bands import stack_rasters
from napari_rpnn.formats.readers.envi import header_grid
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
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "wkt", "crs")
_CONTROL_POINTS = 11  # Along each side.
_EVEN = 0.05  # In pixels: how far from even steps coordinates may lie.
_OPTICAL_NM = (300, 15_000)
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
    number = image if isinstance(image, int) else 1
    count = _image_count(cube)
    if not 1 <= number <= count:
        raise InputError(f"{name} has no image {number}: its images are numbered from 1 to {count}.")
    if count > 1 and not isinstance(image, int):
        text = f"{name} holds {count} images, and the first is read. The option image chooses another."
        notes.append(note("first-image", text))
    index = number - 1

    sharp = None
    axes = None
    if pan:
        stored_shape = pan.parts[0].shape
        pan_axes = "ibyx" if pan.shape[0] < pan.shape[2] else "iyxb"  # A sharp image has few bands.
        if len(stored_shape) == len(cube.parts[0].shape) == 4:
            axes = pan_axes  # In a collection of images, the cube has its bands on the same axis.
        if len(stored_shape) == 3 and stored_shape[0] == count > 1:
            pan_axes = "iyx"
        sharp = open_variables(path, f"{pan.title} in {name}", pan, variables, None, index, pan_axes)
        pan_shape = sharp.data.shape[1:]

    main = open_variables(path, name, cube, variables, pan_shape, index, axes)
    band_count = len(main.data)
    if main.wavelengths is None and (unused := find_list(variables, _CENTRES)):  # Say why it is not used.
        notes += parse_bands(name, band_count, unused.values()).notes

    reference = None
    if truth and band_count in ([1] if truth.flat else [truth.shape[0], truth.shape[2]]):
        if truth.shape[0] != truth.shape[2]:
            axes = "ibyx" if truth.shape[0] == band_count else "iyxb"
        reference = open_variables(path, f"{truth.title} in {name}", truth, variables, pan_shape, index, axes)
    return Product(replace(main, notes=tuple(dict.fromkeys((*main.notes, *notes)))), sharp, reference)


def _image_count(image: StoredImage) -> int:
    """Return how many images, such as dates, lie along an axis of their own."""
    variable = image.parts[0]
    axes_of_one = 2 if image.is_split else 3
    if len(variable.shape) != axes_of_one + 1:
        return 1
    return variable.shape[_images_and_bands(variable).index("i")]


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
        if image.is_split:  # Each variable is one band, so any third axis holds images.
            axis_order = axis_order.replace("b", "i")
        if "i" in axis_order and variable.shape[axis_order.index("i")] <= index:
            raise InputError(f"{path.name} has no image {index + 1} in {variable.path}.")
        raster = variable.stored(name, axis_order, index).raster(variable.coding(), files=(path,), notes=notes)
        grid = _grid(variables, variable, axis_order)
        raster = replace(raster, grid=grid, acquired=variable.text("time_coverage_start") or None)
        south_up = grid is not None and grid.transform[4] > 0
        parts.append(reorient(raster, Orientation(flip_rows=south_up and north_up)))
    stack = stack_rasters(name, parts)
    count = len(stack.data)
    centres, unit = _centres(variables, image.parts, count)
    fwhm = _listed(variables, image.parts, "fwhm|bandwidth", count)
    good = _listed(variables, image.parts, "good_wavelengths|bbl", count)
    return with_bands(stack, parse_bands(name, count, centres, unit, fwhm, good))


def sampled_geolocation(layers: Sequence[Any], size: tuple[int, ...]) -> Geolocation | None:
    """Sample two `layers` of longitudes and latitudes at some pixel centres, if both have this (row, col) size."""
    if any(getattr(layer, "shape", None) != size for layer in layers):
        return None
    rows, cols = (np.unique(np.linspace(0, side - 1, _CONTROL_POINTS).astype(int)).tolist() for side in size)
    longitudes, latitudes = (np.ravel([layer[row][cols] for row in rows]).astype(float).tolist() for layer in layers)
    points = []
    for (row, col), x, y in zip(itertools.product(rows, cols), longitudes, latitudes, strict=True):
        is_known = abs(x) <= 360 and abs(y) <= 90 and (x, y) != (0, 0)
        if is_known:
            points.append((row + 0.5, col + 0.5, x, y))
    return Geolocation.in_degrees(points)


def _axes(
    name: str, variable: Variable, variables: list[Variable], pan_shape: _Size, usual: str | None
) -> tuple[str, tuple[str, ...]]:
    """Return the letter of each axis, and any note on how they were chosen."""
    shape = variable.shape
    matlab = variable.matlab
    letters = [_letter_of(dimension) for dimension in variable.dims]
    if letters.count("y") == letters.count("x") == 1:
        others = iter(_images_and_bands(variable)[4 - len(shape) :])
        return "".join(letter or next(others) for letter in letters), ()
    if _images_and_bands(variable) == "bi":
        return "biyx", ()
    if len(shape) > 2 and usual:
        return usual[-len(shape) :], ()
    bands_first = "ibyx"[-len(shape) :]
    bands_last = "iyxb"[-len(shape) :]
    if len(shape) == 2 or (shape[-3] == 1 and not (matlab and pan_shape)):
        return bands_first, ()
    if shape[-1] == 1:
        return bands_last, ()

    listed = [count for count in (shape[-3], shape[-1]) if _centres(variables, [variable], count)[0] is not None]
    default: Literal["first", "last"] | None = None
    if matlab:
        default = "last"
    elif len(shape) == 4:
        default = "first"
    axis = find_band_axis(name, shape[-3:], pan_shape=pan_shape, band_count=next(iter(listed), None), default=default)
    order = bands_last if axis.last else bands_first
    if axis.doubt:
        return order, (axis.doubt,)
    if matlab and not axis.last:
        return order, (note("axes-order", f"In {name}, {variable.path} is read with its bands first."),)
    return order, ()


def _letter_of(dimension: str) -> str:
    """Return "y" or "x" for a dimension that is named as the rows or the columns, and else nothing."""
    return next((letter for letter, names in _DIMENSIONS.items() if re.fullmatch(names, dimension)), "")


def _images_and_bands(variable: Variable) -> str:
    """Return the order of the axes of images and of bands. The bands come first only where their name says so."""
    named = len(variable.dims) == 4 and re.fullmatch(f"bands?|{_CENTRES}", variable.dims[0])
    return "bi" if named else "ib"


def _listed(variables: list[Variable], parts: Sequence[Variable], pattern: str, count: int) -> Any:
    """Find a value for each of `count` bands: in an attribute of each band's variable or of all, or in a list."""
    of_each = [_attribute(part, pattern, 1) for part in parts]
    values = [attribute[0] for attribute in of_each if attribute is not None]
    # Bands may share a width, but one centre for all is an attribute of the whole file.
    is_shared_centre = pattern == _CENTRES and len(set(values)) == 1
    if len(values) == len(parts) > 1 and not is_shared_centre:
        return values
    if listed := find_list(variables, pattern, count):
        return listed.values().astype(float)
    return _attribute(parts[0], pattern, count)


def _attribute(variable: Variable, pattern: str, size: int) -> np.ndarray | None:
    """Find an attribute of so many values by its name."""
    named = (np.ravel(value) for key, value in variable.attrs.items() if re.fullmatch(pattern, key))
    return next((values for values in named if values.size == size), None)


def _centres(variables: list[Variable], parts: Sequence[Variable], count: int) -> tuple[Any, str]:
    """Find the wavelengths of `count` bands, and their unit."""
    if (values := _listed(variables, parts, _CENTRES, count)) is not None:
        centre_list = find_list(variables, _CENTRES, count)
        return values, centre_list.text("units") if centre_list else ""
    # A coordinate called band, and the names of the variables, hold either wavelengths or band numbers.
    band = find_list(variables, "bands?", count)
    values = band.values().astype(float) if band else np.array([max(numbers_in(part), default=0) for part in parts])
    shortest, longest = _OPTICAL_NM
    are_fractions = (values % 1).any()
    are_nanometres = values.min() > shortest and values.max() < longest and np.ptp(values) >= count
    return values if len(values) > 1 and (are_fractions or are_nanometres) else None, ""


def _grid(variables: list[Variable], image: Variable, axes: str) -> Grid | None:
    """Return the geotransform and CRS that an image's coordinates give, if they are evenly spaced."""
    for other in variables:  # NEON keeps the field of an ENVI header.
        if other.key == "map_info" and other.array.dtype.kind in "SO" and other.size == 1:
            return header_grid({"map info": attribute_text(other.values())}, image.path)
    if not image.dims:
        return None
    y, x = (_coordinate(variables, image, axes.index(letter), names) for letter, names in _DIMENSIONS.items())
    if not (y and x):
        return None
    vertical = _even_steps(y.values())
    horizontal = _even_steps(x.values())
    if not (vertical and horizontal):
        return None
    top, down = vertical
    left, right = horizontal
    mapping_names = (image.text("grid_mapping").lower(), "spatial_ref", "crs")
    holders = [variable for variable in variables if variable.key in mapping_names] + [image]
    stated = [holder.text(key) for holder in holders for key in _CRS_ATTRIBUTES if key in holder.attrs]
    implied = "EPSG:4326" if x.key.startswith("lon") else ""
    return Grid((right, 0.0, left, 0.0, down, top), parse_crs(*stated, implied))


def _coordinate(variables: list[Variable], image: Variable, axis: int, usual_names: str) -> Variable | None:
    """Find the coordinates along an image's axis: by that axis's name, or if it has none by the usual ones."""
    return find_list(variables, re.escape(image.dims[axis]) or usual_names, image.shape[axis])


def _even_steps(centres: np.ndarray) -> tuple[float, float] | None:
    """Return the outer edge and the step of some pixel centres, unless they are uneven or only number the pixels."""
    if len(centres) < 2:
        return None
    step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1)
    error = np.abs(centres[0] + step * np.arange(len(centres)) - centres).max()
    rounding = 2 * np.spacing(abs(centres[0]))
    is_even = step != 0 and error <= max(_EVEN * abs(step), rounding)
    numbers_pixels = centres[0] == 0 and step == 1
    return (float(centres[0]) - step / 2, step) if is_even and not numbers_pixels else None
