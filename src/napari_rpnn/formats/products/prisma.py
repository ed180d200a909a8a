"""Reading PRISMA products at levels 1, 2B, 2C and 2D."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from rasterio.crs import CRS

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal, hdf5
from napari_rpnn.formats.io.pixels import Coding, StoredBands, any_band, drop_flagged, guarded_cube, split_by_block
from napari_rpnn.formats.products.vendor import Reading, Vendor
from napari_rpnn.formats.readers.arrays import sampled_geolocation
from napari_rpnn.formats.readers.bands import stack_rasters
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.lazy import LazyCube, Reader
from napari_rpnn.scene.raster import Grid, Product, Raster, take_bands, with_geolocation, with_notes

_PIXEL_METRES = 30.0
_STRIP_ROWS = 128
_SWATHS = "HDFEOS/SWATHS"
_LARGEST_COUNT = 65535  # At level 2, it stands for the top of a detector's scale.
# The codes of an error matrix whose pixels are kept: a lower confidence, and a negative value such as dark water.
_KEPT_AT_LEVEL_1 = 3
_KEPT_AT_LEVEL_2 = 2


def _level(file: hdf5.Hdf5File) -> str | None:
    """Return the processing level (L1, L2B, L2C or L2D) from the names of the swaths, or None."""
    swaths = file.find(_SWATHS)
    names = map(str, swaths) if isinstance(swaths, h5py.Group) else ()
    return next((match[1] for name in names if (match := re.fullmatch(r"PRS_(L1|L2[BCD])_HCO", name))), None)


def _read(path: Path, _: Reading) -> Product:
    """Open the merged VNIR and SWIR cube and the PAN, without reading their pixels."""
    file = hdf5.Hdf5File(path)
    level = _level(file) or ""
    notes = list[str]()
    grid = _grid(file, notes) if level == "L2D" else None

    def placed(raster: Raster, swath: str, ratio: int) -> Raster:
        raster = replace(raster, files=(path,), sensor="prisma")
        if grid:
            return replace(raster, grid=grid.window(0, 0, 1 / ratio))
        folder = f"{_SWATHS}/PRS_{level}_{swath}/Geolocation Fields"
        keys = (f"{folder}/Longitude", f"{folder}/Latitude")
        layers = [file.find(key) or file.find(f"{key}_VNIR") for key in keys]
        return with_geolocation(raster, sampled_geolocation(layers, raster.data.shape[1:]))

    cube = placed(_open_cube(file, level, notes), "HCO", ratio=1)
    size = cube.data.shape[1:]
    if pan := _open_pan(file, level, notes):
        ratio = round(max(pan.data.shape[1:]) / max(size))
        pan = placed(pan, "PCO", max(ratio, 1))
    # Only level 1 has a cloud mask. Its other values than 1 are clear or unclassified ground.
    clouds = file.find(f"{_SWATHS}/PRS_L1_HCO/Data Fields/Cloud_Mask")
    if getattr(clouds, "shape", None) == size:
        cube = replace(cube, mask=Raster(LazyCube.wrap(clouds[()][None] == 1), "Cloud_Mask"))
    acquired = hdf5.attribute_text(file.root.attrs.get("Product_StartTime", "")) or None
    return Product(replace(cube, notes=(*notes, *cube.notes), acquired=acquired), pan)


def _open_cube(file: hdf5.Hdf5File, level: str, notes: list[str]) -> Raster:
    """Merge the filled slots of the two detectors, each stored as (row, band, col). It adds to `notes`."""
    detectors = []
    stored_bands = []
    for detector in ("Vnir", "Swir"):
        key = f"PRS_{level}_HCO/Data Fields/{detector.upper()}_Cube"
        dataset = file.find(f"{_SWATHS}/{key}")
        if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 3:
            raise InputError(f"{file.name} is not a complete PRISMA product: it lacks the cube {key}.")
        stored = file.stored(dataset, "ybx")
        slots = dataset.shape[1]
        centres = _numbers(file, f"List_Cw_{detector}", slots)
        widths = _numbers(file, f"List_Fwhm_{detector}", slots, default=0)
        is_used = _numbers(file, f"List_Cw_{detector}_Flags", slots, default=1) == 1
        filled = np.flatnonzero(is_used & (centres > 0))
        if not filled.size:
            continue
        coding = _coding(file, level, detector, notes)
        raster = stored.raster(coding, wavelengths=centres, fwhm=widths if widths.any() else None)
        raster = _apply_error_matrix(raster, file, level, dataset, f"{detector.upper()}_")
        detectors.append(take_bands(raster, filled))
        stored_bands += [(stored, slot) for slot in filled.tolist()]
    if len({raster.data.shape[1:] for raster in detectors}) != 1:
        raise InputError(f"{file.name} is damaged: its VNIR and SWIR cubes are empty or differ in size.")
    cube = drop_flagged(stack_rasters(file.name, detectors), _outside_footprint(stored_bands))
    in_vnir = np.arange(len(cube.data)) < len(detectors[0].data)
    return without_overlap(cube, in_vnir)


def _open_pan(file: hdf5.Hdf5File, level: str, notes: list[str]) -> Raster | None:
    dataset = file.find(f"{_SWATHS}/PRS_{level}_PCO/Data Fields/Cube")
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 2:
        return None
    stored = file.stored(dataset, "yx")
    pan = stored.raster(replace(_coding(file, level, "Pan", notes), nodata=0))
    pan = _apply_error_matrix(pan, file, level, dataset, prefix="")
    return replace(pan, name=f"the PAN of {file.name}")


def _apply_error_matrix(raster: Raster, file: hdf5.Hdf5File, level: str, image: h5py.Dataset, prefix: str) -> Raster:
    """Make nodata of the pixels that an image's error matrix flags as invalid or saturated."""
    matrix = file.find(f"{image.parent.name}/{prefix}PIXEL_{'SAT' if level == 'L1' else 'L2'}_ERR_MATRIX")
    if not isinstance(matrix, h5py.Dataset) or matrix.shape != image.shape:
        return raster
    flags = file.stored(matrix, "ybx" if prefix else "yx")
    return without_errors(raster, flags.read, level == "L1")


def without_errors(raster: Raster, codes: Reader, is_level_1: bool) -> Raster:
    """Make nodata of the pixels with error `codes`, and mark them as flagged if the raster is the PAN."""
    kept = _KEPT_AT_LEVEL_1 if is_level_1 else _KEPT_AT_LEVEL_2

    def faulty(band: int, rows: slice, cols: slice) -> np.ndarray:
        found = codes(band, rows, cols)
        return (found > 0) & (found != kept)

    if len(raster.data) == 1:
        flags = any_band([guarded_cube(raster.name, raster.data.shape, faulty)])
        raster = replace(raster, flagged=Raster(flags, raster.name))
    return drop_flagged(raster, faulty)


def without_overlap(cube: Raster, in_vnir: np.ndarray) -> Raster:
    """Sort the bands by wavelength, without those of the SWIR that overlap the VNIR, where spectra would jump."""
    centres = np.asarray(cube.wavelengths)
    kept = np.flatnonzero(in_vnir | (centres > centres[in_vnir].max(initial=0)))
    if len(kept) < len(centres):
        text = f"The {len(centres) - len(kept)} SWIR bands of {cube.name} that overlap the VNIR are left out."
        cube = with_notes(cube, note("bands-left-out", text))
    return take_bands(cube, kept[np.argsort(centres[kept], kind="stable")])


def _outside_footprint(bands: list[tuple[StoredBands, int]]) -> Reader:
    """Return the function that says which pixels are 0 in every band. It finds them strip by strip."""
    _, height, width = bands[0][0].shape

    @functools.cache
    def strip(top: int) -> np.ndarray:
        zero = np.ones((min(_STRIP_ROWS, height - top), width), bool)
        for stored, band in bands:
            if zero.any():
                zero &= stored.read(band, slice(top, top + len(zero)), slice(0, width)) == 0
        return zero

    def is_outside(_: int, rows: slice, cols: slice) -> np.ndarray:
        strips = split_by_block(range(height)[rows], _STRIP_ROWS)
        return np.concatenate([strip(top)[in_strip, cols] for top, _, in_strip in strips])

    return is_outside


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


def _coding(file: hdf5.Hdf5File, level: str, detector: str, notes: list[str]) -> Coding:
    if level != "L1":
        low, high = (float(_numbers(file, f"L2Scale{detector}{end}")[0]) for end in ("Min", "Max"))
        if high <= low:
            raise InputError(f"{file.name} is damaged: its {detector.upper()} scale runs from {low:g} to {high:g}.")
        return Coding((high - low) / _LARGEST_COUNT, low)
    factor = float(_numbers(file, f"ScaleFactor_{detector}")[0])
    offset = float(_numbers(file, f"Offset_{detector}", default=0)[0])
    if factor <= 0:
        raise InputError(f"{file.name} is damaged: its ScaleFactor_{detector} is {factor:g}.")
    if offset:
        text = f"The {detector.upper()} offset of {file.name}, {offset:g}, is subtracted; some readers add it."
        notes.append(warning("offset-sign", f"{text} Compare a spectrum with one that you trust."))
    return Coding(1 / factor, -offset)


def _grid(file: hdf5.Hdf5File, notes: list[str]) -> Grid | None:
    """Return the geotransform and CRS of an L2D product. Its corner attributes give the centre of the first pixel."""
    try:
        keys = ("Epsg_Code", "Product_ULcorner_easting", "Product_ULcorner_northing")
        code, east, north = (float(_numbers(file, key)[0]) for key in keys)
        with gdal.session():
            crs = CRS.from_epsg(int(code)).to_wkt()
    except ValueError:
        text = f"{file.name} has no usable EPSG code and corner, so it is read without a geotransform."
        notes.append(warning("no-map", f"{text} Download it again, or place the result in your GIS."))
        return None
    half = _PIXEL_METRES / 2
    return Grid((_PIXEL_METRES, 0.0, east - half, 0.0, -_PIXEL_METRES, north + half), crs)


PRISMA = Vendor(
    "PRISMA",
    _read,
    holds=lambda file: bool(_level(file)),
    ancillary=r"PRS_.*_(LATLON|ANG|CLD|LC|GLINT|ERR)\.\w+",  # As prismaread exports them.
    download=r"PRS_L[12].*\.zip|.*\.he5",
    gives="pair",
)
