"""Reading PRISMA products at levels 1, 2B, 2C and 2D."""

import itertools
import re
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats import gdal, hdf5
from napari_rpnn.formats.guard import reading
from napari_rpnn.formats.pixels import Coding, StoredBands, Triple, drop_flagged, guarded_cube, split_by_block
from napari_rpnn.scene.lazy import LazyCube, Reader
from napari_rpnn.scene.raster import Grid, Product, Raster, check_size

PIXEL_METRES = 30.0
_SWATHS = "HDFEOS/SWATHS"


def prisma_level(file: hdf5.Hdf5File) -> str | None:
    """Return the processing level (L1, L2B, L2C or L2D) from the names of the swaths, or None."""
    swaths = file.find(_SWATHS)
    names = map(str, swaths) if isinstance(swaths, h5py.Group) else ()
    return next((match[1] for name in names if (match := re.fullmatch(r"PRS_(L1|L2[BCD])_HCO", name))), None)


def read_prisma(path: Path, file: hdf5.Hdf5File) -> Product:
    """Open the merged VNIR and SWIR cube and the PAN, without reading their pixels."""
    name, found = path.name, prisma_level(file) or ""
    notes: list[str] = []
    #: For each band: its centre, its width, and where and how it is stored.
    bands: list[tuple[float, float, StoredBands, int, Coding]] = []
    errors: dict[StoredBands, Reader] = {}
    for detector in ("Vnir", "Swir"):
        key = f"PRS_{found}_HCO/Data Fields/{detector.upper()}_Cube"
        dataset = file.find(f"{_SWATHS}/{key}")
        if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 3:
            raise InputError(f"{name} is not a complete PRISMA product: it lacks the cube {key}.")
        stored = file.stored(dataset, (1, 0, 2))
        count = stored.shape[0]
        errors[stored] = _error_matrix(file, found, dataset, f"{detector.upper()}_", (1, 0, 2))
        centres = _numbers(file, f"List_Cw_{detector}", count)
        widths = _numbers(file, f"List_Fwhm_{detector}", count, np.nan)
        present = (_numbers(file, f"List_Cw_{detector}_Flags", count, 1) == 1) & (centres > 0)
        coding = _coding(file, found, detector, notes) if present.any() else Coding()
        bands += [(centres[i], widths[i], stored, int(i), coding) for i in np.flatnonzero(present)]
        if detector == "Vnir":
            vnir, edge = stored, max((band[0] for band in bands), default=0.0)
        elif stored.shape[1:] != vnir.shape[1:]:
            raise InputError(f"{name} is damaged: its VNIR and SWIR cubes differ in size.")
    footprint = _Footprint([(band[2], band[3]) for band in bands], vnir.shape[1:])
    kept = sorted((band for band in bands if band[2] is vnir or band[0] > edge), key=lambda band: band[0])
    if len(kept) < len(bands):
        notes.append(f"The {len(bands) - len(kept)} SWIR bands of {name} that overlap the VNIR are left out.")
    shape = (len(kept), *vnir.shape[1:])
    check_size(name, shape)

    def values(band: int, rows: slice, cols: slice) -> np.ndarray:
        _, _, stored, index, coding = kept[band]
        numbers = stored.read(index, rows, cols)
        part = coding.decode(numbers)
        footprint.mask(part, numbers, rows, cols)
        part[errors[stored](index, rows, cols)] = np.nan
        return part

    grid = _grid(file, notes) if found == "L2D" else None
    pan = None
    dataset = file.find(f"{_SWATHS}/PRS_{found}_PCO/Data Fields/Cube")
    if isinstance(dataset, h5py.Dataset) and dataset.ndim == 2:
        coding = _coding(file, found, "Pan", notes)
        data = file.stored(dataset, (0, 1, 2)).cube(Coding(coding.scale, coding.offset, 0))
        data = drop_flagged(data, _error_matrix(file, found, dataset, "", (0, 1, 2)))
        ratio = max(1, round(max(dataset.shape) / max(shape[1:])))
        fine = grid.window(0, 0, 1 / ratio) if grid else None
        points = () if grid else _control_points(file, f"PRS_{found}_PCO", dataset.shape)
        pan = Raster(data, f"the PAN of {name}", (path,), grid=fine, sensor="prisma", control_points=points)
    centres, widths = np.array([band[:2] for band in kept]).T
    fwhm = widths if np.isfinite(widths).all() else None
    cube = Raster(guarded_cube(name, shape, values), name, (path,), centres, fwhm, grid=grid, sensor="prisma")
    points = () if grid else _control_points(file, f"PRS_{found}_HCO", shape[1:])
    acquired = hdf5.attribute_text(file.root.attrs.get("Product_StartTime", "")) or None
    scale = vnir.shared_scale([band[4] for band in kept])
    cube = replace(cube, notes=tuple(notes), control_points=points, acquired=acquired, scale=scale)
    return Product(replace(cube, mask=_clouds(file, shape[1:])), pan)


def _clouds(file: hdf5.Hdf5File, size: tuple[int, ...]) -> Raster | None:
    """Return the cloud mask, which only level 1 has. Its other values than 1 are clear or unclassified ground."""
    layer = file.find(f"{_SWATHS}/PRS_L1_HCO/Data Fields/Cloud_Mask")
    if getattr(layer, "shape", None) != size:
        return None
    return Raster(LazyCube.wrap(layer[()][None] == 1), "Cloud_Mask")


def _error_matrix(file: hdf5.Hdf5File, found: str, image: h5py.Dataset, prefix: str, axes: Triple) -> Reader:
    """Return the function that says where a window of a band is invalid or saturated."""
    matrix = file.find(f"{image.parent.name}/{prefix}PIXEL_{'SAT' if found == 'L1' else 'L2'}_ERR_MATRIX")
    if not isinstance(matrix, h5py.Dataset) or matrix.shape != image.shape:
        return lambda *_: np.array(False)
    stored = file.stored(matrix, axes)

    def flagged(band: int, rows: slice, cols: slice) -> np.ndarray:
        with reading(file.name):
            flags = stored.read(band, rows, cols)
        # What is kept is a lower confidence at level 1, and a negative value, such as dark water, at level 2.
        return (flags != 0) & (flags != (3 if found == "L1" else 2))

    return flagged


def _control_points(file: hdf5.Hdf5File, swath: str, size: tuple[int, ...]) -> tuple[Any, ...]:
    """Sample a swath's longitudes and latitudes at 11 x 11 pixel centres."""
    folder = f"{_SWATHS}/{swath}/Geolocation Fields"
    layers = [file.find(f"{folder}/{key}") or file.find(f"{folder}/{key}_VNIR") for key in ("Longitude", "Latitude")]
    if any(getattr(layer, "shape", None) != size for layer in layers):
        return ()
    rows, cols = (np.unique(np.linspace(0, side - 1, 11).astype(int)).tolist() for side in size)
    east, north = (np.array([layer[row][cols] for row in rows], float).ravel().tolist() for layer in layers)
    points = zip(itertools.product(rows, cols), east, north, strict=True)
    return tuple(
        (row + 0.5, col + 0.5, x, y) for (row, col), x, y in points if abs(x) <= 360 and abs(y) <= 90 and (x or y)
    )


class _Footprint:
    """The pixels that are 0 in every band, found strip by strip when a 0 is first met there."""

    ROWS = 128

    def __init__(self, bands: list[tuple[StoredBands, int]], size: tuple[int, ...]) -> None:
        self._bands, self._size, self._lock = bands, size, threading.Lock()
        self._strips: dict[int, np.ndarray] = {}

    def mask(self, values: np.ndarray, numbers: np.ndarray, rows: slice, cols: slice) -> None:
        """Set a window's `values` (row, col) to NaN outside the footprint, given its stored `numbers`."""
        for top, share, inner in split_by_block(range(self._size[0])[rows], self.ROWS):
            if not numbers[share].all():
                values[share][self._strip(top)[inner, cols]] = np.nan

    def _strip(self, top: int) -> np.ndarray:
        with self._lock:
            if top not in self._strips:
                rows = slice(top, min(top + self.ROWS, self._size[0]))
                zero = np.ones((rows.stop - top, self._size[1]), bool)
                for stored, index in self._bands:
                    zero &= stored.read(index, rows, slice(0, self._size[1])) == 0
                    if not zero.any():
                        break
                self._strips[top] = zero
            return self._strips[top]


def _numbers(file: hdf5.Hdf5File, key: str, count: int = 1, default: float | None = None) -> np.ndarray:
    """Read a root attribute, as float64 of shape (count,)."""
    if key not in file.root.attrs:
        if default is None:
            raise InputError(f"{file.name} is not a complete PRISMA product: it lacks the attribute {key}.")
        return np.full(count, default, float)
    try:
        values = np.ravel(file.root.attrs[key]).astype(float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.size != count or not np.isfinite(values).all():
        raise InputError(f"{file.name} is damaged: its attribute {key} is not {count} finite number(s).")
    return values


def _coding(file: hdf5.Hdf5File, found: str, detector: str, notes: list[str]) -> Coding:
    if found != "L1":
        low, high = (float(_numbers(file, f"L2Scale{detector}{end}")[0]) for end in ("Min", "Max"))
        if high <= low:
            raise InputError(f"{file.name} is damaged: its {detector.upper()} scale runs from {low:g} to {high:g}.")
        return Coding((high - low) / 65535, low)
    factor = float(_numbers(file, f"ScaleFactor_{detector}")[0])
    offset = float(_numbers(file, f"Offset_{detector}", default=0)[0])
    if factor <= 0:
        raise InputError(f"{file.name} is damaged: its ScaleFactor_{detector} is {factor:g}.")
    if offset:
        notes.append(
            Doubt(f"The {detector.upper()} offset of {file.name}, {offset:g}, is subtracted; some readers add it.")
        )
    return Coding(1 / factor, -offset)


def _grid(file: hdf5.Hdf5File, notes: list[str]) -> Grid | None:
    """Return the geotransform and CRS of an L2D product. Its corner attributes give the centre of the first pixel."""
    try:
        keys = ("Epsg_Code", "Product_ULcorner_easting", "Product_ULcorner_northing")
        code, east, north = (float(_numbers(file, key)[0]) for key in keys)
        with gdal.session():
            crs = CRS.from_epsg(int(code)).to_wkt()
    except ValueError:
        notes.append(Doubt(f"{file.name} has no usable EPSG code and corner, so it is read without a geotransform."))
        return None
    half = PIXEL_METRES / 2
    return Grid((PIXEL_METRES, 0.0, east - half, 0.0, -PIXEL_METRES, north + half), crs)
