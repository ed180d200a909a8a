"""Writing GeoTIFF through GDAL, and ImageJ stacks through tifffile."""

import contextlib
import errno
import io
import itertools
import json
import math
import tempfile
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio.shutil
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, Resampling
from rasterio.io import MemoryFile
from rasterio.rpc import RPC
from rasterio.windows import Window

from napari_rpnn.errors import InputError
from napari_rpnn.formats.io import gdal
from napari_rpnn.formats.io.aliases import Alias
from napari_rpnn.formats.io.guard import DamagedFileError, reading
from napari_rpnn.formats.io.pixels import Coding
from napari_rpnn.formats.metadata import record
from napari_rpnn.formats.metadata.labels import band_labels
from napari_rpnn.formats.readers.pages import open_strictly
from napari_rpnn.formats.writers.encoding import TIFF_TILE_SIDE, Encoded, nodata_of, true_colour_bands
from napari_rpnn.scene.raster import Grid, Raster, geolocation_of

#: Past this, with room for the tags, offsets no longer fit in 32 bits.
CLASSIC_BYTES = 2**32 - 2**25
#: The tags of the geotransform, the CRS, GDAL's metadata and nodata.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)

_COMPRESSED = {"compress": "deflate", "predictor": 2}
# The most that a file outgrows its pixels, with overviews or by a compression that fails.
_WITH_OVERVIEWS = 1.5
_INCOMPRESSIBLE = 1.01
_MOST_OVERVIEWS = 8  # Each halves the one before, until the image fits one tile.
_PROBE_BYTES = 8 << 20  # More than GDAL writes at a time.


def tiled_shape(shape: tuple[int, int, int]) -> tuple[tuple[int, int], tuple[int, int, int]]:
    """Return the (row, col) size of a tile, and the (band, row, col) shape padded to whole tiles."""
    bands, rows, cols = shape
    # TIFF asks for multiples of 16.
    high, wide = (min(TIFF_TILE_SIDE, 16 * math.ceil(side / 16)) for side in (rows, cols))
    return (high, wide), (bands, high * math.ceil(rows / high), wide * math.ceil(cols / wide))


def create_geotiff(path: Path, shape: tuple[int, int, int], dtype: np.dtype, compress: bool, overviews: bool) -> None:
    """Create one tiled page of shape (band, row, col), with a plane for each band, and no tiles or metadata yet."""
    layout = _layout(shape, dtype, compress, overviews)
    with _writing(path):
        _create(path, shape, dtype, sparse_ok=True, **layout).close()
        gdal.GdalArray.open(path)  # GDAL only logs a failure on closing.


def _layout(shape: tuple[int, int, int], dtype: np.dtype, compress: bool, overviews: bool = False) -> dict[str, Any]:
    """Return GDAL's options for a tiled file with a plane for each band."""
    (high, wide), padded = tiled_shape(shape)
    size: float = math.prod(padded) * dtype.itemsize
    if overviews:
        size *= _WITH_OVERVIEWS
    elif compress:
        size *= _INCOMPRESSIBLE
    layout = {"tiled": True, "blockysize": high, "blockxsize": wide, "interleave": "band"}
    layout["bigtiff"] = "YES" if size > CLASSIC_BYTES else "NO"
    return layout | _COMPRESSED if compress else layout


def write_tiles(path: Path, encoded: Encoded, first: int = 0) -> Generator[float, None, None]:
    """Append the tiles of some bands, from the one of index `first` on, yielding the fraction done."""
    # Between two such pieces, another thread can read its input.
    high = TIFF_TILE_SIDE
    wide = 4 * TIFF_TILE_SIDE
    with _writing(path):
        target = gdal.dataset(path, "r+")
    try:
        for band, top, values, done in encoded.strips():
            for row, col in itertools.product(range(0, len(values), high), range(0, target.width, wide)):
                piece = values[None, row : row + high, col : col + wide]
                window = Window(col, top + row, width=piece.shape[2], height=piece.shape[1])
                with _writing(path):
                    target.write(piece, [first + band + 1], window=window)
            yield done
    finally:
        with _writing(path):
            target.close()
    with _writing(path):
        _check_tiles(path, slice(first, first + len(encoded.cube)), 1)


def finish_geotiff(path: Path, raster: Raster, encoded: Encoded, overviews: bool) -> None:
    """Append the metadata and any overviews to a file that has all its tiles."""
    side = max(raster.data.shape[1:])
    levels = range(_MOST_OVERVIEWS if overviews else 0)
    factors = [2 ** (level + 1) for level in levels if side > TIFF_TILE_SIDE * 2**level]
    with _writing(path):
        with gdal.dataset(path, "r+") as target:
            _describe(target, raster, encoded, stack=False)
        if factors:
            with gdal.dataset(path, "r+") as target:
                target.build_overviews(factors, Resampling.average)
        _check_tiles(path, slice(None), 1 + len(factors))
        with gdal.dataset(path) as source:
            source.read(source.count, window=((source.height - 1, source.height), (source.width - 1, source.width)))
            if record.RECORD_NAME not in source.tags():
                raise DamagedFileError("it lacks its metadata")


def copy_as_cog(source: Path, target: Path) -> None:
    """Copy a finished GeoTIFF with its overviews in the order of a Cloud Optimized GeoTIFF, and compress it.

    Before GDAL 3.11 the driver COG interleaves by pixel, so that reading one band would fetch and decode them all.
    """
    options = {"tiled": "YES", "interleave": "BAND", "bigtiff": "IF_SAFER", **_COMPRESSED}
    alias = Alias(target)
    try:
        with _writing(target), gdal.dataset(source) as finished:
            levels = 1 + len(finished.overviews(1))
            rasterio.shutil.copy(finished, alias.name, driver="GTiff", copy_src_overviews="YES", **options)
            _check_tiles(target, slice(None), levels)
    finally:
        alias.remove()


def write_part(
    path: Path, images: Iterable[np.ndarray], shape: tuple[int, int, int], dtype: str, grid: Grid | None
) -> Generator[float, None, None]:
    """Write a compressed part of a compact result, yielding the fraction done. Without images it has one empty one."""
    layout = _layout(shape, np.dtype(dtype), compress=True)
    layout |= {"photometric": "MINISBLACK", "sparse_ok": not shape[0]}
    layout |= {"count": max(shape[0], 1), "height": shape[1], "width": shape[2], "dtype": dtype}
    with _writing(path):
        target = gdal.dataset(path, "w", **layout, **gdal.georeferencing_profile(grid))
    try:
        for number, image in enumerate(images, 1):
            with _writing(path):
                target.write(image, number)
            yield number / shape[0]
    finally:
        with _writing(path):
            target.close()
    with _writing(path):
        _check_tiles(path, slice(None), int(shape[0] > 0))


def describe_as_vrt(raster: Raster) -> ElementTree.Element:
    """Return the XML of a float32 VRT with all the metadata that a GeoTIFF would have, and no sources."""
    count, height, width = raster.data.shape
    with gdal.session(), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "metadata.vrt")
        size = {"count": count, "height": height, "width": width, "dtype": "float32", "nodata": math.nan}
        with gdal.dataset(path, "w", "VRT", **size) as target:
            _describe(target, raster, Encoded(raster.data, np.dtype("<f4"), Coding()), stack=False)
        return ElementTree.parse(path).getroot()


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Open a GDAL session, and report a failure in it as the system's own error, which GDAL does not pass on."""
    try:
        with reading(path.name), gdal.session():
            yield
    except InputError as error:
        if error.__cause__ is None:  # A refusal of our own.
            raise
        with path.open("ab") as file:  # This fails for the same reason as GDAL did.
            file.write(bytes(_PROBE_BYTES))
        raise OSError(errno.EIO, "The file is incomplete after writing", str(path)) from error


def _check_tiles(path: Path, bands: slice, levels: int) -> None:
    """Check that each tile of some bands is in the file, at every level. GDAL only logs a failure on closing."""
    whole_levels = 0
    with open_strictly(path) as tiff:
        by_band = tiff.pages.first.samplesperpixel, -1
        for page in tiff.pages:
            starts = np.reshape(page.dataoffsets, by_band)[bands]
            sizes = np.reshape(page.databytecounts, by_band)[bands]
            if starts.all() and sizes.all() and (starts + sizes).max() <= tiff.filehandle.size:
                whole_levels += 1
    if whole_levels != levels:
        raise DamagedFileError("it lacks tiles")


def write_stack(path: Path, raster: Raster, encoded: Encoded) -> Generator[float, None, None]:
    """Write an ImageJ stack with a slice for each band, yielding the fraction done."""
    metadata: dict[str, Any] = {"axes": "TZCYXS"}  # All six, or a width of one is taken for samples.
    bands, rows, cols = raster.data.shape
    if labels := band_labels(raster):
        metadata["Labels"] = labels
    if encoded.dtype.kind == "u":  # ImageJ uses its calibration for the sign of signed values.
        metadata |= {"cf": 0, "c0": encoded.coding.offset, "c1": encoded.coding.scale, "vunit": "value"}
    place = tifffile.imwrite(
        path,
        shape=(1, bands, 1, rows, cols, 1),
        dtype=encoded.dtype,
        byteorder="<",
        imagej=True,
        photometric="minisblack",
        truncate=encoded.nbytes > CLASSIC_BYTES,  # ImageJ reads no BigTIFF, but needs only the first directory.
        software="napari-rpnn",
        metadata=metadata,
        extratags=_stack_tags(raster, encoded),
        returnoffset=True,
    )
    assert place is not None
    with path.open("r+b") as file:
        file.seek(place[0])
        for _, _, values, done in encoded.strips():
            file.write(values.data)
            yield done


def _stack_tags(raster: Raster, encoded: Encoded) -> list[Any]:
    """Return the tags that GDAL writes for a GeoTIFF of one pixel. A stack has one set, on its first page."""
    with gdal.session(), MemoryFile() as memory:
        with _create(memory.name, (1, 1, 1), encoded.dtype) as target:
            _describe(target, raster, encoded, stack=True)
        data = bytes(memory.getbuffer())
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        tags = [tag for tag in tiff.pages.first.tags.values() if tag.code in _GEO_TAGS]
        spans = [data[tag.valueoffset : tag.valueoffset + tag.valuebytecount] for tag in tags]
        return [(tag.code, tag.dtype, tag.count, span, True) for tag, span in zip(tags, spans, strict=True)]


def _create(path: Path | str, shape: tuple[int, ...], dtype: np.dtype, **options: Any) -> Any:
    """Create a GeoTIFF of this (band, row, col) shape inside a GDAL session, and return it open."""
    options |= {"dtype": dtype.name, "nodata": nodata_of(dtype), "photometric": "MINISBLACK", "endianness": "LITTLE"}
    return gdal.dataset(path, "w", count=shape[0], height=shape[1], width=shape[2], **options)


def _describe(target: Any, raster: Raster, encoded: Encoded, stack: bool) -> None:
    """Set all the metadata of an open GeoTIFF."""
    count = target.count
    coding = encoded.coding
    profile = gdal.georeferencing_profile(raster.grid)
    with MemoryFile() as memory:  # GeoTIFF's keys cannot hold every CRS. The record then keeps it.
        _create(memory.name, (1, 1, 1), encoded.dtype, **profile).close()
        with gdal.dataset(memory.name) as check:
            lost = not gdal.same_grid(raster.grid, gdal.grid_of(check))
    for key, value in profile.items():
        if value is not None:
            setattr(target, key, value)
    target.update_tags(**{record.RECORD_NAME: record.dump_record(raster, grid=lost, coding=coding if stack else None)})
    if encoded.dtype.kind != "f":
        target.scales = [coding.scale] * count
        target.offsets = [coding.offset] * count
    located = geolocation_of(raster)
    if located and located.points and not raster.grid:
        crs = CRS.from_wkt(located.crs) if located.crs else CRS()
        target.gcps = [GroundControlPoint(*point) for point in located.points], crs
    if located and located.rpcs:
        target.rpcs = RPC(**located.rpcs)
    if stack:
        return
    if count == 1:  # Without it, tifffile would drop a band axis of one.
        target.update_tags(TIFFTAG_IMAGEDESCRIPTION=json.dumps({"shape": raster.data.shape}))
    if raster.acquired:
        target.update_tags(start_time=raster.acquired)
        target.update_tags(ns="IMAGERY", ACQUISITIONDATETIME=raster.acquired)
    if colours := dict(zip(true_colour_bands(raster), ("red", "green", "blue"), strict=False)):
        target.colorinterp = [ColorInterp[colours.get(band, "undefined")] for band in range(count)]
    if labels := band_labels(raster):
        target.descriptions = labels
    for band in range(count):
        _tag_band(target, raster, band)


def _tag_band(target: Any, raster: Raster, band: int) -> None:
    if raster.wavelengths is not None:
        centre = float(raster.wavelengths[band])
        target.update_tags(band + 1, wavelength=repr(centre), wavelength_units="Nanometers")
        target.update_tags(band + 1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=f"{centre / 1000:.10g}")
    if raster.fwhm is not None:
        target.update_tags(band + 1, fwhm=repr(float(raster.fwhm[band])))
        target.update_tags(band + 1, ns="IMAGERY", FWHM_UM=f"{raster.fwhm[band] / 1000:.10g}")
    if raster.bad is not None:
        target.update_tags(band + 1, bbl=int(not raster.bad[band]))
