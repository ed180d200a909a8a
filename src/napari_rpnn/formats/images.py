"""Opening one file of pixels, and putting the bands of several such files together."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import Doubt, InputError
from napari_rpnn.formats import envi, gdal
from napari_rpnn.formats.generic import read_with_gdal
from napari_rpnn.formats.guard import reading
from napari_rpnn.formats.header import NON_DATA_SUFFIXES, find_headers
from napari_rpnn.formats.offline import driver_of
from napari_rpnn.formats.pixels import Coding
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, check_size

#: macOS lets a process open 256 files, and a product may have one for each of 242 bands.
_MAX_OPEN_FILES = 32


def is_envi(path: Path) -> bool:
    """Check for raw pixels with a header. They can start with any bytes, so the header takes precedence."""
    return path.suffix.lower() not in (".tif", ".tiff", *NON_DATA_SUFFIXES) and bool(find_headers(path))


def open_image(path: Path, vendor: Sequence[Coding] = (), pan_shape: Sequence[int] | None = None) -> Raster:
    """Open an ENVI file or any raster of GDAL's. `vendor` has a product's coding for each band, or one for all."""
    with reading(path.name):
        header = path if path.suffix.lower() == ".hdr" else None
        path = envi.find_data_file(header) if header else path
        if not path.stat().st_size:
            raise InputError(f"{path.name} is empty.")
        if is_envi(path):
            return envi.read_envi(path, header or find_headers(path)[0], vendor)
        driver = driver_of(path)
        if path.suffix.lower() in (".tif", ".tiff") and driver in (None, "VRT"):
            raise InputError(f"{path.name} is damaged, or is not a TIFF file as its name says.")
        return read_with_gdal(path, driver, pan_shape, vendor)


def on_one_grid(one: Raster, other: Raster) -> bool:
    """Check whether two rasters have the same pixels, to a hundredth of one."""
    size = one.data.shape[1:]
    return size == other.data.shape[1:] and gdal.same_grid(one.grid, other.grid, size)


def stack_band_files(name: str, openers: Sequence[Callable[[], Raster]]) -> Raster:
    """Stack files of one band each, in the order given, keeping only a few of them open."""
    opened = functools.lru_cache(_MAX_OPEN_FILES)(lambda index: openers[index]())
    bands = []
    for index in range(len(openers)):
        if len((band := opened(index)).data) != 1:
            raise InputError(f"{band.name} has {len(band.data)} bands, and a band's file should have one.")
        data = LazyCube(band.data.shape, functools.partial(lambda i, *key: opened(i).data.read_window(*key), index))
        bands.append(replace(band, data=data))
    return stack_rasters(name, bands)


def stack_rasters(name: str, parts: Sequence[Raster]) -> Raster:
    """Stack the bands of rasters that share a grid, in the order given."""
    first = parts[0]
    for part in parts[1:]:
        if not on_one_grid(first, part):
            raise InputError(f"{part.name} does not lie on the same grid as {first.name}.")
    places = [(part.data, band) for part in parts for band in range(len(part.data))]
    check_size(name, shape := (len(places), *first.data.shape[1:]))
    notes = [note for part in parts for note in part.notes]
    unknown = [part.name for part in parts if part.wavelengths is None]
    if 0 < len(unknown) < len(parts):
        notes.append(Doubt(f"{unknown[0]} has no wavelengths, so those of the files stacked with it are ignored."))

    def joined(lists: list[np.ndarray | None]) -> np.ndarray | None:
        known = [values for values in lists if values is not None]
        return np.concatenate(known) if len(known) == len(parts) else None

    bad = np.concatenate([np.zeros(len(part.data), bool) if part.bad is None else part.bad for part in parts])
    return replace(
        first,
        data=LazyCube(shape, lambda band, rows, cols: places[band][0].read_window(places[band][1], rows, cols)),
        name=name,
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        wavelengths=joined([part.wavelengths for part in parts]),
        fwhm=joined([part.fwhm for part in parts]),
        bad=bad if bad.any() else None,
        notes=tuple(dict.fromkeys(notes)),
        recipe=None,
        provenance=None,
    )


def select_bands(raster: Raster, bands: np.ndarray) -> Raster:
    """Keep the bands with these indices, with their metadata."""
    centres, fwhm, bad = (None if row is None else row[bands] for row in (raster.wavelengths, raster.fwhm, raster.bad))
    return replace(raster, data=raster.data.select(bands.tolist()), wavelengths=centres, fwhm=fwhm, bad=bad)
