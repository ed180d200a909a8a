"""Opening one file of pixels, and putting the bands of several such files together."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.archives import is_compressed_file
from napari_rpnn.formats.io.folders import find_beside
from napari_rpnn.formats.io.guard import reading
from napari_rpnn.formats.io.offline import UnknownFormatError, driver_of
from napari_rpnn.formats.io.pixels import Coding, any_band
from napari_rpnn.formats.metadata.header import NON_DATA_SUFFIXES, find_headers, read_header
from napari_rpnn.formats.metadata.wavelengths import read_wavelengths
from napari_rpnn.formats.readers import envi
from napari_rpnn.formats.readers.generic import read_with_gdal
from napari_rpnn.notices import note, warning
from napari_rpnn.scene.lazy import LazyCube
from napari_rpnn.scene.raster import Raster, check_size, take_bands

#: Says of an array of integer flags which are set.
FlagTest = Callable[[np.ndarray], np.ndarray]
#: macOS lets a process open 256 files, and a product may have one for each of 242 bands.
_MAX_OPEN_FILES = 32
_EXPECTED = {
    ".he5": "HDF5", ".h5": "HDF5", ".nc": "NetCDF", ".zip": "zip", ".mat": "MATLAB 5 or 7.3", ".jp2": "JPEG 2000",
    ".png": "PNG", ".jpg": "JPEG", ".npy": "NumPy", ".npz": "NumPy", ".vrt": "VRT",
}  # fmt: skip


def is_envi(path: Path) -> bool:
    """Check for raw pixels with a header. They can start with any bytes, so the header takes precedence."""
    headers = [] if path.suffix.lower() in (".tif", ".tiff", *NON_DATA_SUFFIXES) else find_headers(path)
    # A header without that field describes what the file unpacks to.
    return bool(headers) and (not is_compressed_file(path) or read_header(headers[0]).get("file compression") == "1")


def open_image(path: Path, vendor: Sequence[Coding] = (), pan_shape: Sequence[int] | None = None) -> Raster:
    """Open an ENVI file or any raster of GDAL's. `vendor` has a product's coding for each band, or one for all."""
    with reading(path.name):
        header = path if path.suffix.lower() == ".hdr" else None
        if header and header not in find_headers(header.with_suffix("")):  # ESRI's header has the same suffix.
            beside = find_beside(header, *(header.stem + suffix for suffix in (".bil", ".bip", ".bsq", ".flt")))
            path, header = (beside[0], None) if beside else (path, header)
        path = envi.find_data_file(header) if header else path
        if not (path.stat().st_size or path.is_dir()):
            raise InputError(f"{path.name} is empty.")
        if is_envi(path):
            return envi.read_envi(path, header or find_headers(path)[0], vendor)
        if path.suffix.lower() == ".wvl":  # GDAL would try it as a list of points.
            raise InputError(f"{path.name} is a table and not an image: give it as the list of wavelengths.")
        driver = driver_of(path)
        if path.suffix.lower() in (".tif", ".tiff") and driver in (None, "VRT"):
            raise InputError(f"{path.name} is damaged, or is not a TIFF file as its name says.")
        try:
            return read_with_gdal(path, driver, pan_shape, vendor)
        except UnknownFormatError as error:
            raise InputError(_likely_cause(path) or str(error)) from None


def _likely_cause(path: Path) -> str | None:
    """Say what is wrong with a file that nothing recognises, going by its suffix."""
    name = path.name
    suffix = path.suffix.lower()
    if suffix in _EXPECTED:
        return f"{name} is damaged, or is not a {_EXPECTED[suffix]} file as its name says."
    if suffix not in NON_DATA_SUFFIXES and (headers := find_beside(path, f"{name}.hdr", f"{path.stem}.hdr")):
        return f"{headers[0].name}, the header of {name}, is empty or does not start with ENVI."
    if suffix in envi.DATA_SUFFIXES:
        return f"{name} has no ENVI header: {path.stem}.hdr is not beside it."
    return None


def open_flags(path: Path) -> Raster:
    """Open a quality layer as numbers, even if it has a palette."""
    return open_image(path, [Coding()])


def open_mask(layers: Sequence[tuple[Path, FlagTest]]) -> Raster | None:
    """Join the first bands of quality layers of one grid into a mask of 0 and 1. Each comes with its test."""
    return join_masks([mask_where(open_flags(path), test) for path, test in layers])


def mask_where(layer: Raster, test: FlagTest, bands: Sequence[int] = (0,)) -> Raster:
    """Return a mask that is 1 where the integers in any of some `bands` of a quality layer pass a `test`."""
    if max(bands) >= len(layer.data):
        raise InputError(
            f"{layer.name} has {len(layer.data)} bands, and its clouds should be in band {max(bands) + 1}."
        )
    flags = layer.data.select(bands)

    def passed(band: int, rows: slice, cols: slice) -> np.ndarray:
        return test(np.nan_to_num(flags.read_window(band, rows, cols)).astype(np.int32))

    return Raster(any_band([LazyCube(flags.shape, passed)]), layer.name, layer.files, grid=layer.grid)


def is_one(flags: np.ndarray) -> np.ndarray:
    return flags == 1


def join_masks(masks: Sequence[Raster]) -> Raster | None:
    if not masks:
        return None
    stack = stack_rasters(masks[0].name, masks)
    return Raster(any_band([stack.data]), stack.name, stack.files, grid=stack.grid)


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
        data=LazyCube(shape, lambda band, rows, cols: places[band][0].read_window(places[band][1], rows, cols)),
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


def with_listed_wavelengths(raster: Raster, path: Path) -> Raster:
    """Give a raster without wavelengths those of a .wvl table beside the file that it was opened by."""
    tables = find_beside(path, f"{path.stem}.wvl", f"{path.name}.wvl") if raster.wavelengths is None else []
    if not tables:
        return raster
    try:
        listed = read_wavelengths(tables[0], empty_slots=True)
        if len(listed) != len(raster.data):
            raise InputError(f"{tables[0].name} lists {len(listed)} wavelengths for {len(raster.data)} bands.")
    except InputError as error:
        text = f"{str(error).rstrip('.')}, so it is ignored. Correct that list, or give the wavelengths yourself."
        return replace(raster, notes=(*raster.notes, warning("wavelengths-faulty", text)))
    return replace(raster, wavelengths=listed, files=(*raster.files, tables[0]))


def drop_empty_slots(raster: Raster) -> Raster:
    """Leave out the bands of wavelength 0, which PRISMA's exports keep for unused rows of the detector."""
    if raster.wavelengths is None or raster.wavelengths.all():
        return raster
    count = np.sum(raster.wavelengths == 0)
    said = note("empty-slots", f"The {count} bands of wavelength 0 in {raster.name} are empty slots, and left out.")
    return replace(take_bands(raster, np.flatnonzero(raster.wavelengths)), notes=(*raster.notes, said))
