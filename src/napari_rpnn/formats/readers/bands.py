"""Putting the bands of several files on one grid together."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.pixels import any_band
from napari_rpnn.notices import warning
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, check_size

#: macOS lets a process open 256 files, and a product may have one for each of 242 bands.
_MAX_OPEN_FILES = 32


def on_one_grid(one: Raster, other: Raster) -> bool:
    """Check whether two rasters have the same pixels, to a hundredth of one."""
    size = one.data.shape[1:]
    return size == other.data.shape[1:] and gdal.same_grid(one.grid, other.grid, size)


def stack_band_files(name: str, openers: Sequence[Callable[[], Raster]]) -> Raster:
    """Stack files of one band each, in the order given, keeping only a few of them open."""

    @functools.lru_cache(_MAX_OPEN_FILES)
    def opened(index: int) -> Raster:
        return openers[index]()

    def read(index: int, band: int, rows: slice, cols: slice) -> np.ndarray:
        return opened(index).data.read_window(band, rows, cols)

    bands = []
    for index in range(len(openers)):
        band = opened(index)
        if len(band.data) != 1:
            raise InputError(f"{band.name} has {len(band.data)} bands, and a band's file should have one.")
        bands.append(replace(band, data=LazyCube(band.data.shape, functools.partial(read, index))))
    return stack_rasters(name, bands)


def stack_rasters(name: str, parts: Sequence[Raster]) -> Raster:
    """Stack the bands of rasters that share a grid, in the order given."""
    first = parts[0]
    for part in parts[1:]:
        if not on_one_grid(first, part):
            raise InputError(f"{part.name} does not lie on the same grid as {first.name}.")
    data = LazyCube.concatenate([part.data for part in parts])
    check_size(name, data.shape)
    notes = [note for part in parts for note in part.notes]
    unknown = [part.name for part in parts if part.wavelengths is None]
    if 0 < len(unknown) < len(parts):
        text = f"{unknown[0]} has no wavelengths, so those of the files stacked with it are ignored."
        notes.append(warning("wavelengths-partial", f"{text} Leave that file out, or give the wavelengths yourself."))

    def joined(lists: list[np.ndarray | None]) -> np.ndarray | None:
        known = [values for values in lists if values is not None]
        return np.concatenate(known) if len(known) == len(parts) else None

    def texts(lists: list[tuple[str, ...] | None]) -> tuple[str, ...] | None:
        filled = (values or [""] * len(part.data) for values, part in zip(lists, parts, strict=True))
        return tuple(text for values in filled for text in values) if any(lists) else None

    flags = [part.flagged.data for part in parts if part.flagged]
    bad = np.concatenate([np.zeros(len(part.data), bool) if part.bad is None else part.bad for part in parts])
    return replace(
        first,
        data=data,
        name=name,
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        wavelengths=joined([part.wavelengths for part in parts]),
        fwhm=joined([part.fwhm for part in parts]),
        bad=bad if bad.any() else None,
        band_names=texts([part.band_names for part in parts]),
        colours=texts([part.colours for part in parts]),
        flagged=Raster(any_band(flags), name) if flags else None,
        notes=tuple(dict.fromkeys(notes)),
        scale=first.scale if all(part.scale == first.scale for part in parts) else None,
        recipe=None,
        provenance=None,
    )
