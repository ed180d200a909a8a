"""Cubes in NetCDF and HDF5 files: which variable is the image, and which of its axes holds the bands."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats.datasets import COL_DIMENSION, ROW_DIMENSION, NamedArray, coordinate_grid, find_list
from napari_rpnn.formats.hdf5 import attribute_text
from napari_rpnn.formats.images import stack_rasters, take_bands
from napari_rpnn.formats.mat import CENTRE_NAMES, CUBE_NAMES, PAN_NAMES, SHARP_NAMES, TRUTH_NAMES
from napari_rpnn.formats.units import parse_bands
from napari_rpnn.scene.axes import find_band_axis
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Product, Raster

_CUBES = (
    "reflectance",
    "reflectancedata",
    "surfacereflectance",
    "rfl",
    "rhos",
    "radiance",
    "toaradiance",
    *CUBE_NAMES,
    "data",
)
_CENTRES = f"(radiation_)?{CENTRE_NAMES}(3d)?"
_NOT_IMAGES = r"lat(itude)?|lon(gitude)?|glt_.|.*_(bnds|bounds)"


def read_netcdf(
    path: Path, arrays: list[NamedArray], image: int | str | None, pan_shape: Sequence[int] | None
) -> Product:
    """Open the cube, and any PAN and truth. `image` is a variable's name, or a number from 1 along a fourth axis."""
    name, notes = path.name, list[str]()
    images = [a for a in arrays if a.array.dtype.kind in "iuf" and 2 <= a.array.ndim <= 4]
    images = [a for a in images if min(a.array.shape[-2:]) > 1 or (a.key in PAN_NAMES and a.array.ndim > 2)]
    images = [a for a in images if not re.fullmatch(_NOT_IMAGES, a.key)]
    if not images:
        raise InputError(f"{name} holds no image: none of its variables is a cube or a PAN.")
    pan = _named(images, PAN_NAMES) if len(images) > 1 else None
    if pan is None and (known := _named(images, _CUBES)):  # An RGB image of the cube's own size is a preview.
        larger = [a for a in images if len(set(a.array.shape[-3:]) - set(known.array.shape[-3:])) > 1]
        pan = _named(larger, SHARP_NAMES)
    parts = _choose(name, [a for a in images if a is not pan or isinstance(image, str)], image, notes)
    pan = None if pan is parts[0] else pan
    count = parts[0].array.shape[0] if parts[0].array.ndim == 4 else 1
    if count > 1 and re.fullmatch(f"bands?|{_CENTRES}", parts[0].dims[0]):
        raise InputError(f"{name} has its bands on the first of four axes: save one date of it, with three axes.")
    number = image if isinstance(image, int) else 1
    if not 1 <= number <= count:
        raise InputError(f"{name} has no image {number}: its images are numbered from 1 to {count}.")
    if count > 1 and not isinstance(image, int):
        notes.append(f"{name} holds {count} images, and the first is read: --image chooses another.")

    def opened(variable: NamedArray, title: str, size: Sequence[int] | None) -> Raster:
        if variable.array.ndim == 4 and variable.array.shape[0] < number:
            raise InputError(f"{name} has no image {number} in {variable.path}.")
        if pan and not any(variable.dims) and variable.array.ndim == pan.array.ndim == 4 and 1 in pan.array.shape[1::2]:
            variable = replace(variable, dims=("", "y", "x") if pan.array.shape[1] == 1 else ("y", "x", ""))
        return _open_variable(path, title, arrays, variable, number - 1, size)

    sharp = opened(pan, f"{pan.path} in {name}", None) if pan else None
    if sharp and pan and pan.array.ndim == 3 and len(sharp.data) == count > 1:  # Images without an axis of bands.
        sharp = take_bands(sharp, np.array([number - 1]))
    size = sharp.data.shape[1:] if sharp else pan_shape
    cube = stack_rasters(name, list(map(partial(opened, title=name, size=size), parts)))
    truth = _named([a for a in images if a is not parts[0]], TRUTH_NAMES) if pan else None
    reference = opened(truth, f"{truth.path} in {name}", size) if truth else None
    return Product(replace(cube, notes=(*cube.notes, *notes)), sharp, reference)


def _named(images: list[NamedArray], names: Sequence[str]) -> NamedArray | None:
    return next((image for name in names for image in images if image.key.replace("_", "") == name), None)


def _choose(name: str, images: list[NamedArray], wanted: int | str | None, notes: list[str]) -> list[NamedArray]:
    """Return the cube's variable, or one variable for each of its bands."""
    listed = ", ".join(image.path for image in images[:8])
    if isinstance(wanted, str):
        if chosen := [image for image in images if wanted.strip("/").lower() in (image.path.lower(), image.key)]:
            return chosen[:1]
        raise InputError(f"{name} has no image called {wanted!r}: it has {listed}.")
    cubes = [image for image in images if image.array.ndim > 2]
    if known := _named(cubes, _CUBES):
        return [known]
    families: dict[str, list[NamedArray]] = {}
    for image in cubes or images:  # Such as Band1, Band2 or rhos_443, rhos_483.
        families.setdefault(image.path if cubes else re.sub(r"\d+a?$", "", image.key), []).append(image)
    sizes = {key: sum(image.array.size for image in family) for key, family in families.items()}
    largest = [family for key, family in families.items() if sizes[key] == max(sizes.values())]
    if len(largest) > 1 and cubes:
        raise InputError(f"{name} has several variables that may be the image ({listed}): choose one by its name.")
    bands = sorted(largest[0], key=lambda image: int(re.sub(r"\D", "", image.key) or 0))
    if len(families) > 1:
        notes.append(Doubt(f"In {name}, {bands[0].path}{' and the like' * (len(bands) > 1)} is taken as the image."))
    return bands


def _open_variable(
    path: Path, name: str, arrays: list[NamedArray], variable: NamedArray, index: int, pan_shape: Sequence[int] | None
) -> Raster:
    shape, dims = (1, *variable.array.shape)[-3:], ("", *variable.dims)[-3:]
    centres, units = _centres(arrays, variable, (shape[0], shape[2], shape[1]))
    places = [[at for at in range(3) if re.fullmatch(p, dims[at])] for p in (ROW_DIMENSION, COL_DIMENSION)]
    axes, notes = (0, 1, 2), []
    if all(places):
        axes = (3 - places[0][0] - places[1][0], places[0][0], places[1][0])
    elif shape[0] > 1:
        default: Literal["first"] | None = "first" if variable.array.ndim == 4 else None
        count = None if centres is None else len(centres)
        axis = find_band_axis(name, shape, pan_shape=pan_shape, band_count=count, default=default)
        axes, notes = (2, 0, 1) if axis.last else axes, [axis.doubt] if axis.doubt else []
    stored, coding = variable.stored(axes, index), variable.coding()
    data, count = stored.cube(coding), stored.shape[0]
    grid = coordinate_grid(arrays, variable, (dims[axes[1]], dims[axes[2]]), stored.shape[1:])
    if grid and grid.transform[4] > 0:  # Stored from south to north.
        a, b, c, d, e, f = grid.transform
        grid, upturned = replace(grid, transform=(a, b, c, d, -e, f + e * stored.shape[1])), data
        data = LazyCube(data.shape, lambda band, rows, cols: upturned[band, _mirrored(rows, stored.shape[1]), cols])
    centres, units = _centres(arrays, variable, [count])
    fwhm, good = (_listed(arrays, variable, key, count) for key in ("fwhm|bandwidth", "good_wavelengths|bbl"))
    fields = parse_bands(name, count, centres, units, fwhm, good).fields(*notes)
    acquired = attribute_text(variable.attrs.get("time_coverage_start", "")) or None
    return Raster(data, name, (path,), grid=grid, scale=stored.shared_scale([coding]), acquired=acquired, **fields)


def _listed(arrays: list[NamedArray], variable: NamedArray, pattern: str, count: int) -> np.ndarray | None:
    """Find a value for each of `count` bands, in another variable or in an attribute."""
    if found := find_list(arrays, pattern, count):
        return np.ravel(found.array[...]).astype(float)
    values = (np.ravel(value) for key, value in variable.attrs.items() if re.fullmatch(pattern, key))
    return next((row for row in values if row.size == count), None)


def _centres(arrays: list[NamedArray], variable: NamedArray, counts: Sequence[int]) -> tuple[np.ndarray | None, str]:
    """Find the wavelengths and their unit, for the first of these numbers of bands that has any."""
    for count in counts:
        if (values := _listed(arrays, variable, _CENTRES, count)) is not None:
            own = find_list(arrays, _CENTRES, count)
            return values, attribute_text(own.attrs.get("units", "")) if own else ""
        # A coordinate called band holds either wavelengths or band numbers.
        if (band := find_list(arrays, "bands?", count)) and count > 1:
            values = np.ravel(band.array[...]).astype(float)
            if (values % 1).any() or (values.min() > 300 and np.ptp(values) >= count):
                return values, ""
    return None, ""


def _mirrored(rows: slice, height: int) -> slice:
    span = range(height)[::-1][rows]
    return slice(span.start, span.stop if span.stop >= 0 else None, span.step)
