"""Writing GeoTIFF and ImageJ stacks.

GDAL composes the tags, tifffile lays out the file, and the pixels go through Python's own files. GDAL would
hold them in its cache, and only log a full disk.
"""

import io
import itertools
import math
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from rasterio.io import MemoryFile

from napari_rpnn.formats import gdal, record
from napari_rpnn.formats.encoding import TIFF_TILE_SIDE, Encoded
from napari_rpnn.formats.pixels import Coding
from napari_rpnn.formats.units import band_label
from napari_rpnn.scene.raster import Raster

#: Past this, with room for the tags, offsets no longer fit in 32 bits.
CLASSIC_BYTES = 2**32 - 2**25
#: The tags of the geotransform, the CRS, GDAL's metadata and nodata.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)


def tiled_shape(shape: tuple[int, int, int]) -> tuple[tuple[int, int], tuple[int, int, int]]:
    """Return the (row, col) size of a tile, and the (band, row, col) shape padded to whole tiles."""
    bands, rows, cols = shape
    high, wide = (min(TIFF_TILE_SIDE, 16 * math.ceil(side / 16)) for side in (rows, cols))
    return (high, wide), (bands, high * math.ceil(rows / high), wide * math.ceil(cols / wide))


class _Skipping(io.BufferedRandom):
    """A file that steps over one placeholder, so that laying out 48 GB of tiles does not write them twice."""

    def __init__(self, path: Path, placeholder: bytes) -> None:
        super().__init__(io.FileIO(str(path), "r+"))
        self._placeholder = placeholder

    def write(self, data: Any, /) -> int:
        if data is not self._placeholder:
            return super().write(data)
        self.seek(len(data), io.SEEK_CUR)
        return len(data)


def write_geotiff(path: Path, raster: Raster, encoded: Encoded) -> Generator[float, None, None]:
    """Write one tiled page with a plane for each band, yielding the fraction done."""
    bands, _, cols = shape = raster.data.shape
    (high, wide), padded = tiled_shape(shape)
    blank = bytes(high * wide * encoded.dtype.itemsize)
    with _Skipping(path, blank) as layout:
        tifffile.imwrite(
            layout,
            itertools.repeat(blank, math.prod(padded) // (high * wide)),
            shape=shape[1:] if bands == cols == 1 else shape,  # tifffile takes a third axis of one for samples.
            dtype=encoded.dtype,
            byteorder="<",
            bigtiff=math.prod(padded) * encoded.dtype.itemsize > CLASSIC_BYTES,
            photometric="minisblack",
            planarconfig="separate" if bands > 1 else None,
            extrasamples=[0] * (bands - 1) or None,
            tile=(high, wide),
            software="napari-rpnn",
            metadata={} if bands == 1 else None,  # Without it, tifffile would drop a band axis of one.
            extratags=_tags(raster, encoded, stack=False),
        )
    with tifffile.TiffFile(path) as tiff:
        offsets = iter(tiff.pages.first.dataoffsets)
    tile = np.empty((high, wide), encoded.dtype)
    with path.open("r+b") as file:
        for _, _, values, done in encoded.strips():
            for top in range(0, len(values), high):
                for left in range(0, cols, wide):
                    part = values[top : top + high, left : left + wide]
                    if part.shape != tile.shape:
                        tile.fill(0)
                    tile[: part.shape[0], : part.shape[1]] = part
                    file.seek(next(offsets))
                    file.write(tile.data)
            yield done


def write_stack(path: Path, raster: Raster, encoded: Encoded) -> Generator[float, None, None]:
    """Write an ImageJ stack with a slice for each band, yielding the fraction done."""
    metadata: dict[str, Any] = {"axes": "TZCYXS"}  # All six, or a width of one is taken for samples.
    bands, rows, cols = raster.data.shape
    if raster.wavelengths is not None:
        metadata["Labels"] = [band_label(wavelength) for wavelength in raster.wavelengths]
    if encoded.dtype.kind == "u":  # ImageJ uses its calibration for the sign of signed values.
        metadata |= {
            "cf": 0,
            "c0": encoded.codings[0].offset,
            "c1": encoded.codings[0].scale,
            "vunit": "value",
        }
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
        extratags=_tags(raster, encoded, stack=True),
        returnoffset=True,
    )
    assert place is not None
    with path.open("r+b") as file:
        file.seek(place[0])
        for _, _, values, done in encoded.strips():
            file.write(values.data)
            yield done


def _tags(raster: Raster, encoded: Encoded, stack: bool) -> list[Any]:
    """Return the tags that GDAL writes for a GeoTIFF of one pixel. A stack has one set, on its first page."""
    codings = encoded.codings[:1] if stack else encoded.codings
    for grid_in_record in (False, True):
        text = record.dump_record(raster, grid=grid_in_record, codings=codings if stack else ())
        data = _template(raster, encoded.dtype, codings, text, stack)
        with gdal.session(), MemoryFile(data) as memory, gdal.dataset(memory.name) as check:
            if gdal.same_grid(raster.grid, gdal.grid_of(check)):  # GeoTIFF's keys cannot hold every CRS.
                break
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        tags = [tag for tag in tiff.pages.first.tags.values() if tag.code in _GEO_TAGS]
        spans = [data[tag.valueoffset : tag.valueoffset + tag.valuebytecount] for tag in tags]
        return [(tag.code, tag.dtype, tag.count, span, True) for tag, span in zip(tags, spans, strict=True)]


def _template(raster: Raster, dtype: np.dtype, codings: list[Coding], text: str, stack: bool) -> bytes:
    profile: dict[str, Any] = {
        "width": 1,
        "height": 1,
        "count": len(codings),
        "dtype": dtype.name,
        "nodata": codings[0].nodata,
    }
    profile |= {"photometric": "MINISBLACK", "endianness": "LITTLE"} | gdal.georeferencing_profile(raster.grid)
    with gdal.session(), MemoryFile() as memory:
        with gdal.dataset(memory.name, "w", **profile) as target:
            target.update_tags(**{record.RECORD_NAME: text})
            if dtype.kind != "f":
                target.scales = [coding.scale for coding in codings]
                target.offsets = [coding.offset for coding in codings]
            for band in range(0 if stack else len(codings)):
                _tag_band(target, raster, band)
        return bytes(memory.getbuffer())


def _tag_band(target: Any, raster: Raster, band: int) -> None:
    if raster.wavelengths is not None:
        centre = float(raster.wavelengths[band])
        target.set_band_description(band + 1, band_label(centre))
        target.update_tags(band + 1, wavelength=repr(centre), wavelength_units="Nanometers")
        target.update_tags(band + 1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=f"{centre / 1000:.10g}")
    if raster.fwhm is not None:
        target.update_tags(band + 1, fwhm=repr(float(raster.fwhm[band])))
        target.update_tags(band + 1, ns="IMAGERY", FWHM_UM=f"{raster.fwhm[band] / 1000:.10g}")
    if raster.bad is not None:
        target.update_tags(band + 1, bbl=int(not raster.bad[band]))
